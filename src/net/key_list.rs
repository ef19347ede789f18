//! Lists the keys of the whole cache for one client, off the data path.
//!
//! A member's dump is read at full speed into a [`Page`], and only then written to the client, so a slow client never
//! holds up a crawler. Keys that do not fit the page are left to a further dump.

mod output;
mod page;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::iter::repeat;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tracing::{debug, warn};

pub(super) use self::output::Output;
use self::page::Page;
use super::connection::{Connection, refusal};
use super::connector::{Connector, Endpoint};
use super::crawler::{self, Entry};
use crate::buffer::Buffer;
use crate::engine::{PoolId, PoolStatus, RingStatus, RouteTable};
use crate::handoff::{self, EpochId, Published, RECORD_KEY, RESERVED_PREFIX, Standing};
use crate::membership::Identity;
use crate::protocol::words::{self, Words};
use crate::protocol::{END, Expect, KeyList, MetaVerb, cas};
use crate::replication;

const MEMBER_TIMEOUT: Duration = Duration::from_secs(2);
const CRAWLER_TIMEOUT: Duration = Duration::from_secs(30);
const SWITCH_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// What a prefix takes in memory beyond its own bytes.
const PREFIX_OVERHEAD: usize = 128;

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error("cannot list the keys of {0}: {1}")]
    Member(Identity, io::Error),
    #[error("the ring is changing: try again")]
    Switching,
    #[error("there are too many prefixes for --memory-limit")]
    TooManyPrefixes,
    #[error("cannot write to the client: {0}")]
    Client(#[from] io::Error),
}

pub(super) struct Lister {
    pub request: KeyList,
    /// The most bytes to hold.
    pub memory: usize,
    /// Whether a member that is down is an error. Otherwise its keys are left out, as they miss.
    pub read_errors: bool,
    pub routes: Arc<RouteTable>,
    pub connectors: BTreeMap<PoolId, Connector>,
}

impl Lister {
    /// Writes the whole reply. Tools wait for `END`, so after an error the client is closed.
    pub fn run(self, client: &Output) {
        let reply = async {
            let result = match self.request {
                KeyList::Prefixes => self.list_prefixes(client).await,
                _ => self.list_keys(client).await,
            };
            match result {
                Ok(()) => client.write(END).await,
                Err(Error::Client(error)) => Err(error),
                Err(error) => {
                    warn!("{error}");
                    client.write(KeyList::error_line(&error).as_bytes()).await?;
                    Err(io::Error::other(error))
                }
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let result = runtime.and_then(|runtime| runtime.block_on(reply));
        client.finish(
            result
                .inspect_err(|error| debug!(%error, "closing a client that was listing keys"))
                .is_ok(),
        );
    }

    fn pools(&self) -> impl Iterator<Item = (&PoolStatus, &Connector)> {
        self.routes
            .pools()
            .filter_map(|pool| Some((&**pool, self.connectors.get(&pool.id)?)))
    }

    /// Goes through the shares of the ring that is in force when a pool's turn comes, so that no key comes twice.
    async fn list_keys(&self, client: &Output) -> Result<(), Error> {
        let mut left = match self.request {
            KeyList::Items {
                limit: limit @ 1.., ..
            } => limit as usize,
            _ => usize::MAX,
        };
        for (pool, connector) in self.pools() {
            let Some(first) = pool.ring() else { continue };
            for share in first.ring.roster().identities() {
                let mut next = Some(Page::new(self.memory));
                while let Some(mut page) = next.filter(|_| left > 0) {
                    self.fill(&mut page, pool, connector, &first, share).await?;
                    let (text, lines) = page.finish(left);
                    client.write(text).await?;
                    left -= lines;
                    next = page.next();
                }
            }
        }
        Ok(())
    }

    /// Fills `page` with the keys that the ring `first` gives to `share`. They are read from the members that own them
    /// now.
    async fn fill(
        &self,
        page: &mut Page,
        pool: &PoolStatus,
        connector: &Connector,
        first: &RingStatus,
        share: &Identity,
    ) -> Result<(), Error> {
        let mut switching_since = None;
        loop {
            let now = pool.ring().unwrap_or_else(|| first.clone());
            let is_unchanged = now.ring.roster() == first.ring.roster();
            let mut is_current = true;
            for member in now
                .ring
                .roster()
                .identities()
                .filter(|&member| !is_unchanged || member == share)
            {
                let is_wanted = |key: &[u8]| {
                    let is_own = handoff::is_reserved(key)
                        || pool.replica.is_some() && replication::is_own_key(key);
                    !is_own
                        && self.routes.find(key) == Some(pool.id)
                        && first.ring.owner_identity(key) == Some(share)
                        && now.ring.owner_identity(key) == Some(member)
                };
                let result = self
                    .read(
                        member,
                        connector.endpoint(member.address),
                        now.epoch,
                        page,
                        is_wanted,
                    )
                    .await;
                is_current &= self.tolerate(member, result)?.unwrap_or(true);
            }
            if is_current
                && pool
                    .ring()
                    .is_some_and(|after| after.ring.roster() == now.ring.roster())
            {
                return Ok(());
            }
            if switching_since.get_or_insert_with(Instant::now).elapsed() >= SWITCH_TIMEOUT {
                return Err(Error::Switching);
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Returns `false` if the member has left `epoch` behind, and may have purged keys.
    async fn read(
        &self,
        member: &Identity,
        endpoint: Endpoint,
        epoch: Option<EpochId>,
        page: &mut Page,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> io::Result<bool> {
        let mut connection = endpoint.connect(MEMBER_TIMEOUT).await?;
        match standing(&mut connection, epoch).await? {
            None => return Ok(false),
            Some(Standing::Empty) => return Ok(true),
            Some(_) => {}
        }
        if let KeyList::Items { class, .. } = self.request {
            read_lines(
                &mut connection,
                &format!("stats cachedump {class} 0"),
                b"ITEM ",
                |line| {
                    let key = memchr::memmem::rfind(line, b" [")
                        .and_then(|end| line.get(b"ITEM ".len()..end));
                    key.filter(|key| is_wanted(key))
                        .map(|key| page.add(key, &[line, b"\r\n"]));
                },
            )
            .await?;
        } else {
            let salt = if epoch.is_some() {
                handoff::salt_of(member)
            } else {
                0
            };
            let each = |entry: &Entry, _| {
                if !page.covers(entry.key)
                    || !self.request.covers(entry.number(b"cls="))
                    || !is_wanted(entry.key)
                {
                    return Ok(false);
                }
                let mut line = Buffer::default();
                cas::put_reply(entry.line, Expect::Debug, salt, &mut line);
                Ok(page.add(entry.key, &[line.bytes(), b"\n"]))
            };
            let walk = crawler::harmless_walk(&mut connection).await?;
            crawler::list(&endpoint, walk, CRAWLER_TIMEOUT, Duration::ZERO, each).await?;
            endpoint.reconnect(&mut connection).await?;
        }
        Ok(standing(&mut connection, epoch).await?.is_some())
    }

    async fn list_prefixes(&self, client: &Output) -> Result<(), Error> {
        let mut totals = BTreeMap::<Vec<u8>, [u64; 4]>::new();
        let mut size = 0;
        let rings: Vec<_> = self
            .pools()
            .filter_map(|(pool, connector)| Some((pool.ring()?.ring, connector)))
            .collect();
        for (member, connector) in rings
            .iter()
            .flat_map(|(ring, connector)| ring.roster().identities().zip(repeat(connector)))
        {
            let add = |line: &[u8]| {
                let Some((prefix, counts)) = parse_prefix(line).filter(|_| size <= self.memory)
                else {
                    return;
                };
                let total = totals.entry(prefix.into()).or_insert_with(|| {
                    size += prefix.len() + PREFIX_OVERHEAD;
                    [0; 4]
                });
                total
                    .iter_mut()
                    .zip(counts)
                    .for_each(|(total, count)| *total = total.saturating_add(count));
            };
            let read = async {
                read_lines(
                    &mut connector
                        .endpoint(member.address)
                        .connect(MEMBER_TIMEOUT)
                        .await?,
                    "stats detail dump",
                    b"PREFIX ",
                    add,
                )
                .await
            };
            self.tolerate(member, read.await)?;
        }
        if size > self.memory {
            return Err(Error::TooManyPrefixes);
        }
        totals.remove(RESERVED_PREFIX.trim_end_matches(':').as_bytes());
        for (prefix, [gets, hits, sets, deletes]) in totals {
            let counts = format!(" get {gets} hit {hits} set {sets} del {deletes}\r\n");
            client
                .write(&[b"PREFIX ", &prefix[..], counts.as_bytes()].concat())
                .await?;
        }
        Ok(())
    }

    /// `None` for a member that is down. One that answers with a refusal is always an error.
    fn tolerate<T>(&self, member: &Identity, result: io::Result<T>) -> Result<Option<T>, Error> {
        match result {
            Ok(value) => Ok(Some(value)),
            Err(error) if self.read_errors || error.kind() == ErrorKind::Other => {
                Err(Error::Member(member.clone(), error))
            }
            Err(error) => {
                warn!(%member, %error, "a listing of keys leaves out a member that is down");
                Ok(None)
            }
        }
    }
}

/// `None` if the member's record names a later ring than `epoch`.
async fn standing(
    connection: &mut Connection,
    epoch: Option<EpochId>,
) -> io::Result<Option<Standing>> {
    if epoch.is_none() {
        return Ok(Some(Standing::Holding));
    }
    let reply = connection
        .push(format!("mg {RECORD_KEY} v"), None)
        .meta(MetaVerb::Get)
        .await?;
    let Some(Ok(Published { record, .. })) = reply.value.map(handoff::decode) else {
        return Ok(Some(Standing::Recovering));
    };
    let is_gaining = record
        .handoff
        .as_ref()
        .is_some_and(|handoff| Some(handoff.to.id) == epoch);
    let standing = if is_gaining {
        Standing::Holding
    } else {
        record.standing
    };
    Ok((record.decided().map(|ring| ring.id) <= epoch).then_some(standing))
}

async fn read_lines(
    connection: &mut Connection,
    command: &str,
    start: &[u8],
    mut each: impl FnMut(&[u8]),
) -> io::Result<()> {
    connection.push(command, None);
    loop {
        match connection.line().await? {
            b"END" => return Ok(()),
            line if line.starts_with(start) => each(line),
            line => return Err(refusal(line)),
        }
    }
}

/// `PREFIX name get 1 hit 2 set 3 del 4`
fn parse_prefix(line: &[u8]) -> Option<(&[u8], [u64; 4])> {
    let (name, counts) = line.split_at(memchr::memmem::rfind(line, b" get ")?);
    let counts: Option<Vec<_>> = Words(counts)
        .skip(1)
        .step_by(2)
        .map(words::digits)
        .collect();
    Some((name.get(b"PREFIX ".len()..)?, counts?.try_into().ok()?))
}
