//! Finds the clients that write to this replica's member alone, and so leave the others stale.
//!
//! A proxy of this release refuses to, but one of an earlier release with outdated settings cannot
//! know. A proxy that knows of the replicas stores an intent just before each write, and fills only
//! under a cas. So a connection with plain stores and none of memring's own gives the other away.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};
use tracing::{debug, error};

use crate::net::Endpoint;
use crate::protocol::words::{self, Words};
use crate::replication::placeholder;
use crate::sync::lock;

const TIMEOUT: Duration = Duration::from_secs(5);
/// A sample ends after this time or these many lines. A busy member is then left alone for a while.
const SAMPLE_TIME: Duration = Duration::from_secs(2);
const MAX_LINES: usize = 2000;
const PAUSE: Duration = Duration::from_secs(10);
/// Fewer stores may have had their intents just before the sample began.
const MIN_STORES: usize = 3;
/// A writer is reported for this long after it was last seen.
const REPORT_TIME: Duration = Duration::from_mins(5);
const MAX_REPORTED: usize = 20;

/// The writers that have been found, each with when it was last seen.
#[derive(Default)]
pub struct OutdatedWriters(Mutex<BTreeMap<IpAddr, Instant>>);

impl OutdatedWriters {
    pub fn addresses(&self) -> Vec<IpAddr> {
        let mut writers = lock(&self.0);
        writers.retain(|_, seen| seen.elapsed() < REPORT_TIME);
        writers.keys().copied().collect()
    }

    /// Samples the member's stores. A handoff stores keys plainly too, so `settled_epoch` must give
    /// the same epoch before and after a sample, and none during a handoff.
    pub async fn watch(
        &self,
        memcached: &Endpoint,
        settled_epoch: impl Fn() -> Option<u64>,
    ) -> Infallible {
        loop {
            let before = settled_epoch();
            let mut sample = StoreSample::default();
            let mut result = sample.take(memcached).await;
            if result.is_ok() && before.is_some() && settled_epoch() == before {
                result = self.report(memcached, &sample).await;
            }
            if let Err(error) = &result {
                debug!(%error, "cannot look for writers with outdated settings");
            }
            if result.is_err() || sample.lines >= MAX_LINES {
                sleep(PAUSE).await;
            }
        }
    }

    async fn report(&self, memcached: &Endpoint, sample: &StoreSample) -> io::Result<()> {
        let suspects = sample.suspects();
        if suspects.is_empty() {
            return Ok(());
        }
        let connections = memcached
            .connect(TIMEOUT)
            .await?
            .stats("stats conns")
            .await?;
        for descriptor in suspects {
            let address = connections.get(&format!("{descriptor}:addr"));
            let address = address.and_then(|it| it.split_once(':')?.1.parse::<SocketAddr>().ok());
            let Some(client) = address else { continue };
            let known = self.addresses();
            if !known.contains(&client.ip()) {
                if known.len() >= MAX_REPORTED {
                    continue;
                }
                error!(
                    %client,
                    "a client writes to this zone alone, so other zones serve old values: restart \
                     its sidecar with the cache's present settings, and then flush the cache"
                );
            }
            lock(&self.0).insert(client.ip(), Instant::now());
        }
        Ok(())
    }
}

/// The stores that memcached has logged, by the file descriptor of their connection.
#[derive(Default)]
struct StoreSample {
    lines: usize,
    plain_stores: BTreeMap<u64, usize>,
    /// The connections that have stored one of memring's own items.
    aware: BTreeSet<u64>,
    has_gap: bool,
}

impl StoreSample {
    async fn take(&mut self, memcached: &Endpoint) -> io::Result<()> {
        let mut connection = memcached.connect(TIMEOUT).await?;
        connection.push("watch mutations", None).ok().await?;
        let end = Instant::now() + SAMPLE_TIME;
        while self.lines < MAX_LINES
            && let Ok(line) = timeout_at(end, connection.line()).await
        {
            self.add(line?);
        }
        Ok(())
    }

    fn add(&mut self, line: &[u8]) {
        self.lines += 1;
        let field = |name: &[u8]| Words(line).find_map(|word| word.strip_prefix(name));
        // memcached drops lines rather than wait for their reader, and an intent may be among them.
        self.has_gap |= field(b"skipped=").is_some() || line.starts_with(b"[skipped");
        let (Some(key), Some(descriptor)) =
            (field(b"key="), field(b"cfd=").and_then(words::digits))
        else {
            return;
        };
        let size = field(b"size=").and_then(words::digits);
        let may_be_placeholder = size.is_none_or(|size| size == placeholder::VALUE.len() as u64);
        if key.starts_with(b"__memring") {
            self.aware.insert(descriptor);
        } else if field(b"cmd=") != Some(b"cas") && !may_be_placeholder {
            *self.plain_stores.entry(descriptor).or_default() += 1;
        }
    }

    fn suspects(&self) -> Vec<u64> {
        let mut suspects = Vec::new();
        for (descriptor, &stores) in &self.plain_stores {
            if stores >= MIN_STORES && !self.aware.contains(descriptor) && !self.has_gap {
                suspects.push(*descriptor);
            }
        }
        suspects
    }
}
