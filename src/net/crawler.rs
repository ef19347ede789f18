//! Asks a memcached for a key dump, at a moment when that cannot block it.
//!
//! memcached has one crawler, which keeps its lock while a dump's reader lags. A second request then gets no `BUSY`:
//! it stalls a worker thread, and every connection on it.

use std::io;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode;
use tokio::time::sleep;
use tracing::debug;

use super::connection::{Connection, refusal};
use super::connector::Endpoint;
use crate::protocol::words::{self, Words};
use crate::time::Backoff;

/// The crawler is silent while it passes over empty buckets, or waits for the hash table to grow.
const TIMEOUT: Duration = Duration::from_secs(60);
/// memcached starts to grow its hash table within a second of the need, unless that is turned off.
const GROWTH_TIMEOUT: Duration = Duration::from_secs(2);
/// A dump of this many items fits in the buffers on its way, so it never waits for its reader.
const FEW_ITEMS: u64 = 300;
const MAX_WALKS: usize = 4;
/// The pause before a walk that looks for items which were in use during the last one.
const IN_USE_DELAY: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Walk {
    /// Misses no key. memcached 1.6.18 holds an item lock while the reader lags.
    Hash,
    /// Blocks nothing, but passes over a few of the items that are used meanwhile, and all that a reply still holds.
    Lru,
}

/// What a dump says of an item.
pub struct Entry<'a> {
    pub key: &'a [u8],
    /// Without its ending.
    pub line: &'a [u8],
}

impl<'a> Entry<'a> {
    /// `key` is room for the decoded key.
    pub fn parse(line: &'a [u8], key: &'a mut Vec<u8>) -> Option<Self> {
        key.clear();
        key.extend(percent_decode(Words(line).next()?.strip_prefix(b"key=")?));
        Some(Self { key, line })
    }

    pub fn detail(&self, name: &[u8]) -> Option<&[u8]> {
        Words(self.line)
            .skip(1)
            .find_map(|word| word.strip_prefix(name))
    }

    pub fn number(&self, name: &[u8]) -> u64 {
        self.detail(name).and_then(words::digits).unwrap_or(0)
    }
}

/// The most complete walk that cannot stall the member, even if this process is paused meanwhile.
pub async fn harmless_walk(connection: &mut Connection) -> io::Result<Walk> {
    let stats = connection.stats("stats").await?;
    let holds_a_lock = stats
        .get("version")
        .is_some_and(|version| version.starts_with("1.6.18"));
    let is_small = stats
        .get("curr_items")
        .and_then(|items| items.parse::<u64>().ok())
        <= Some(FEW_ITEMS);
    Ok(if holds_a_lock && !is_small {
        Walk::Lru
    } else {
        Walk::Hash
    })
}

/// Gives `each` the items that exist throughout the call, and tells it whether this is a repeated walk. `each` returns
/// whether the item was new to it. A walk of the LRU is repeated while it finds new items that are not recent. Until
/// `patience` has run out, it is also repeated while it passes over items.
///
/// `each` must not wait for memcached, which may hold a lock meanwhile.
pub async fn list(
    member: &Endpoint,
    walk: Walk,
    busy_timeout: Duration,
    patience: Duration,
    mut each: impl FnMut(&Entry, bool) -> io::Result<bool>,
) -> io::Result<()> {
    if walk == Walk::Hash {
        return dump(member, walk, busy_timeout, |entry| {
            each(&entry, false).map(drop)
        })
        .await;
    }
    let mut newest = 0;
    let mut has_met_all = false;
    let began = Instant::now();
    for round in 0.. {
        let mut missed = 0;
        let count = |entry: Entry| {
            if each(&entry, round > 0)? {
                // A key with a later cas was most likely written since the first walk. A busy cache always has more of
                // those.
                let cas = entry.number(b"cas=");
                newest = if round == 0 { newest.max(cas) } else { newest };
                missed += u64::from(cas <= newest);
            }
            Ok(())
        };
        let before = if has_met_all || patience.is_zero() {
            None
        } else {
            Some(Census::take(member).await?)
        };
        dump(member, walk, busy_timeout, count).await?;
        if let Some(before) = before {
            has_met_all = Census::take(member).await?.passed_over_since(before) == 0;
        }
        debug!(round, missed, has_met_all, "walked the LRU");
        let is_settled = round > 0 && missed == 0;
        let is_patient = began.elapsed() < patience;
        if is_settled && (has_met_all || !is_patient) || round + 1 >= MAX_WALKS && !is_patient {
            break;
        } else if round > 0 && is_patient {
            sleep(IN_USE_DELAY).await;
        }
    }
    Ok(())
}

/// How many items a member has, and how many its crawler has ever looked at. Both count expired items too.
#[derive(Clone, Copy)]
struct Census {
    items: u64,
    checked: u64,
}

impl Census {
    async fn take(member: &Endpoint) -> io::Result<Self> {
        let [items, checked] = member
            .connect(TIMEOUT)
            .await?
            .counters(["curr_items", "crawler_items_checked"])
            .await?;
        Ok(Self { items, checked })
    }

    fn passed_over_since(self, before: Self) -> u64 {
        self.items
            .min(before.items)
            .saturating_sub(self.checked.saturating_sub(before.checked))
    }
}

async fn dump(
    member: &Endpoint,
    walk: Walk,
    busy_timeout: Duration,
    mut each: impl FnMut(Entry) -> io::Result<()>,
) -> io::Result<()> {
    let mut backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(500));
    let began = Instant::now();
    while began.elapsed() < busy_timeout {
        let mut connection = member.connect(TIMEOUT).await?;
        let awaits_growth = walk == Walk::Hash
            && began.elapsed() < GROWTH_TIMEOUT
            && is_about_to_grow(&mut connection).await?;
        if !awaits_growth && !is_dumping(&mut connection).await? {
            connection.push(
                if walk == Walk::Hash {
                    "lru_crawler metadump hash"
                } else {
                    "lru_crawler metadump all"
                },
                None,
            );
            if read(Unfinished(Some(connection)), &mut each).await? {
                return Ok(());
            }
        }
        sleep(backoff.next_delay()).await;
    }
    Err(io::Error::other("its crawler is busy with another dump"))
}

/// memcached 1.6.18 deadlocks if a dump of its hash table begins just as that begins to grow.
async fn is_about_to_grow(connection: &mut Connection) -> io::Result<bool> {
    let [items, power] = connection
        .counters(["curr_items", "hash_power_level"])
        .await?;
    Ok(items > (3 << power.min(32)) / 2)
}

/// memcached's own crawl for expired items is no obstacle: it answers `BUSY`, and then makes way.
async fn is_dumping(connection: &mut Connection) -> io::Result<bool> {
    if connection.counters(["lru_crawler_running"]).await? == [0] {
        return Ok(false);
    }
    connection.push("stats conns", None);
    let mut has_reader = false;
    loop {
        match connection.line().await? {
            b"END" => return Ok(has_reader),
            line if line.starts_with(b"STAT ") => {
                has_reader |= line.ends_with(b":state conn_watch")
            }
            line => return Err(refusal(line)),
        }
    }
}

/// Returns `false` if the crawler was busy.
async fn read(
    mut unfinished: Unfinished,
    each: &mut impl FnMut(Entry) -> io::Result<()>,
) -> io::Result<bool> {
    let mut key = Vec::new();
    while let Some(connection) = &mut unfinished.0 {
        let line = connection.line().await?;
        if let Some(entry) = Entry::parse(line, &mut key) {
            each(entry)?;
            continue;
        }
        let result = match Words(line).next().unwrap_or_default() {
            b"OK" => continue,
            b"END" => Ok(true),
            word if word == b"BUSY" || line.starts_with(b"ERROR locked") => Ok(false),
            _ => Err(refusal(line)),
        };
        unfinished.0 = None;
        return result;
    }
    Ok(false)
}

/// Reads a dump that was given up to its end. When the reader of an LRU walk leaves, memcached 1.6.18 releases locks
/// that its crawler does not hold.
struct Unfinished(Option<Connection>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let (Some(mut connection), Ok(runtime)) =
            (self.0.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(async move {
                while connection
                    .line()
                    .await
                    .is_ok_and(|line| line.starts_with(b"key="))
                {}
            });
        }
    }
}
