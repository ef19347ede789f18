//! Lists the keys of the whole cache for one client, off the data path.
//!
//! A member's dump is read at full speed into a [`KeyPage`], and only then written to the client,
//! so a slow client never holds up a crawler. Keys that do not fit the page are left to a further
//! dump.

mod page;
mod prefixes;
mod writer;

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tracing::{debug, warn};

use self::page::KeyPage;
use self::prefixes::PrefixTotals;
pub(super) use self::writer::KeyListWriter;
use super::connection::Connection;
use super::connector::{Connector, Endpoint};
use super::crawler::{self, DumpEntry};
use crate::buffer::Buffer;
use crate::engine::{PoolId, PoolStatus, RingStatus, RouteTable};
use crate::handoff::{self, EpochId, Published, RECORD_KEY, Standing};
use crate::membership::Identity;
use crate::protocol::{CRLF, END, Expect, KeyList, MetaLine, MetaVerb, cas};
use crate::replication;

/// The start of each line of `stats cachedump`.
const ITEM: &[u8] = b"ITEM ";
const MEMBER_TIMEOUT: Duration = Duration::from_secs(2);
const CRAWLER_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a list waits for a ring to stop changing.
const SWITCH_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// Why a list ends early.
#[derive(Debug, thiserror::Error)]
enum ListError {
    #[error("cannot list the keys of {0}: {1}")]
    Member(Identity, io::Error),
    #[error("the ring is changing: try again")]
    Switching,
    #[error("the replica that would be listed lacks keys just now: try again")]
    NoCompleteReplica,
    #[error("there are too many prefixes for --memory-limit")]
    TooManyPrefixes,
    #[error("cannot write to the client: {0}")]
    Client(#[from] io::Error),
}

/// Makes one list.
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
    /// Writes the whole reply, on a runtime of its own. Tools wait for `END`, so after an error the
    /// client is closed.
    pub fn run(self, client: &KeyListWriter) {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let result = runtime.and_then(|runtime| runtime.block_on(self.write_reply(client)));
        if let Err(error) = &result {
            debug!(%error, "closing a client that was listing keys");
        }
        client.finish(result.is_ok());
    }

    async fn write_reply(&self, client: &KeyListWriter) -> io::Result<()> {
        let result = match self.request {
            KeyList::Prefixes => self.list_prefixes(client).await,
            KeyList::Metadata { .. } | KeyList::Items { .. } => self.list_keys(client).await,
        };
        match result {
            Ok(()) => client.write(END).await,
            Err(ListError::Client(error)) => Err(error),
            Err(error) => {
                warn!("{error}");
                client.write(KeyList::error_line(&error).as_bytes()).await?;
                Err(io::Error::other(error))
            }
        }
    }

    /// The pools that have every key once. Of a cache's replicas that is the first complete one.
    fn pools(&self) -> Result<Vec<(&PoolStatus, &Connector)>, ListError> {
        let mut pools = Vec::new();
        for cache in self.routes.caches() {
            let mut candidates = cache.iter().map(|route| &*route.pool);
            let pool = candidates.find(|pool| is_complete(pool));
            let pool = pool.ok_or(ListError::NoCompleteReplica)?;
            pools.extend(self.connectors.get(&pool.id).map(|it| (pool, it)));
        }
        Ok(pools)
    }

    /// Goes through the shares of the ring that is in force when a pool's turn comes, so that no
    /// key comes twice.
    async fn list_keys(&self, client: &KeyListWriter) -> Result<(), ListError> {
        let mut lines_left = match self.request {
            KeyList::Items { limit, .. } if limit > 0 => limit as usize,
            _ => usize::MAX,
        };
        for (pool, connector) in self.pools()? {
            let Some(first) = pool.ring() else { continue };
            for share in first.ring.roster().identities() {
                let mut next = Some(KeyPage::new(self.memory));
                while lines_left > 0
                    && let Some(mut page) = next
                {
                    self.fill(&mut page, pool, connector, &first, share).await?;
                    let (text, lines) = page.finish(lines_left);
                    client.write(text).await?;
                    lines_left -= lines;
                    next = page.next();
                }
            }
        }
        Ok(())
    }

    /// Fills `page` with the keys that the ring `first` gives to `share`. The keys are read from
    /// the members that own them now, and again if the ring changes meanwhile.
    async fn fill(
        &self,
        page: &mut KeyPage,
        pool: &PoolStatus,
        connector: &Connector,
        first: &RingStatus,
        share: &Identity,
    ) -> Result<(), ListError> {
        let mut switching_since = None;
        loop {
            let current = pool.ring().unwrap_or_else(|| first.clone());
            let roster = current.ring.roster();
            let is_first_ring = roster == first.ring.roster();
            let mut members_agree = true;
            for member in roster.identities() {
                if is_first_ring && member != share {
                    continue;
                }
                let is_wanted = |key: &[u8]| {
                    !is_own_key(pool, key)
                        && self.routes.is_routed_to(key, pool)
                        && first.ring.owner_identity(key) == Some(share)
                        && current.ring.owner_identity(key) == Some(member)
                };
                let endpoint = connector.endpoint(member.address);
                let read = self.read(member, endpoint, current.epoch, page, is_wanted);
                match read.await {
                    Ok(is_in_epoch) => members_agree &= is_in_epoch,
                    Err(error) => self.tolerate(pool, member, error)?,
                }
            }

            if !is_complete(pool) {
                return Err(ListError::NoCompleteReplica);
            }
            let is_same_ring = |after: RingStatus| after.ring.roster() == roster;
            if members_agree && pool.ring().is_some_and(is_same_ring) {
                return Ok(());
            }
            if switching_since.get_or_insert_with(Instant::now).elapsed() >= SWITCH_TIMEOUT {
                return Err(ListError::Switching);
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Adds one member's wanted keys to `page`. Returns `false` if the member has left `epoch`
    /// behind, and may have purged keys.
    async fn read(
        &self,
        member: &Identity,
        endpoint: Endpoint,
        epoch: Option<EpochId>,
        page: &mut KeyPage,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> io::Result<bool> {
        let mut connection = endpoint.connect(MEMBER_TIMEOUT).await?;
        match standing(&mut connection, epoch).await? {
            None => return Ok(false),
            Some(Standing::Empty) => return Ok(true),
            Some(_) => {}
        }

        if let KeyList::Items { class, .. } = self.request {
            let add = |line: &[u8]| {
                if let Some(key) = key_of_item(line)
                    && is_wanted(key)
                {
                    page.add(key, &[line, CRLF]);
                }
            };
            let command = format!("stats cachedump {class} 0");
            connection.list_lines(&command, ITEM, add).await?;
        } else {
            // Only a cache with keepers has an epoch, and salts its cas values.
            let salt = if epoch.is_some() {
                handoff::salt_of(member)
            } else {
                0
            };
            let add = |entry: &DumpEntry, _| {
                let is_listed = page.covers(entry.key)
                    && self.request.covers(entry.number(b"cls="))
                    && is_wanted(entry.key);
                if !is_listed {
                    return Ok(false);
                }
                let mut line = Buffer::default();
                cas::put_reply(entry.line, Expect::Debug, salt, &mut line);
                Ok(page.add(entry.key, &[line.bytes(), b"\n"]))
            };
            let walk = crawler::harmless_walk(&mut connection).await?;
            crawler::list(&endpoint, walk, CRAWLER_TIMEOUT, Duration::ZERO, add).await?;
            endpoint.reconnect(&mut connection).await?;
        }

        Ok(standing(&mut connection, epoch).await?.is_some())
    }

    /// Answers `stats detail dump` with the sums over all members.
    async fn list_prefixes(&self, client: &KeyListWriter) -> Result<(), ListError> {
        let mut totals = PrefixTotals::new(self.memory);
        for pool in self.routes.pools() {
            let (Some(status), Some(connector)) = (pool.ring(), self.connectors.get(&pool.id))
            else {
                continue;
            };
            for member in status.ring.roster().identities() {
                let endpoint = connector.endpoint(member.address);
                if let Err(error) = totals.add_member(&endpoint, MEMBER_TIMEOUT).await {
                    self.tolerate(pool, member, error)?;
                }
            }
        }

        if totals.is_over_limit() {
            return Err(ListError::TooManyPrefixes);
        }
        for line in totals.into_lines() {
            client.write(&line).await?;
        }
        Ok(())
    }

    /// Lets the list go on without a member that is down, unless reads are to fail. A member that
    /// answers with a refusal always ends the list, and so does one of a replica, since its keys
    /// are still served.
    fn tolerate(
        &self,
        pool: &PoolStatus,
        member: &Identity,
        error: io::Error,
    ) -> Result<(), ListError> {
        if self.read_errors || pool.replica.is_some() || error.kind() == ErrorKind::Other {
            return Err(ListError::Member(member.clone(), error));
        }
        warn!(%member, %error, "a listing of keys leaves out a member that is down");
        Ok(())
    }
}

/// Whether a pool has all the keys that its cache serves.
fn is_complete(pool: &PoolStatus) -> bool {
    let Some(replica) = &pool.replica else {
        return true;
    };
    let ring = pool.ring();
    let is_up = |member| pool.member(member).up.load(Relaxed);
    replica.is_trusted.load(Relaxed)
        && ring
            .as_ref()
            .is_some_and(|it| it.ring.roster().identities().all(is_up))
}

/// Whether memring itself has stored `key`.
fn is_own_key(pool: &PoolStatus, key: &[u8]) -> bool {
    handoff::is_reserved(key) || (pool.replica.is_some() && replication::is_own_key(key))
}

/// The key in a line of `stats cachedump`: `ITEM <key> [<size> b; <expiry> s]`.
fn key_of_item(line: &[u8]) -> Option<&[u8]> {
    let end = memchr::memmem::rfind(line, b" [")?;
    line.get(ITEM.len()..end)
}

/// The member's standing in the ring of `epoch`, or `None` if its record names a later ring.
async fn standing(
    connection: &mut Connection,
    epoch: Option<EpochId>,
) -> io::Result<Option<Standing>> {
    if epoch.is_none() {
        return Ok(Some(Standing::Holding));
    }
    connection.push(MetaLine::get(RECORD_KEY).return_value(), None);
    let reply = connection.meta(MetaVerb::Get).await?;
    let Some(Ok(Published { record, .. })) = reply.value.map(handoff::decode) else {
        return Ok(Some(Standing::Recovering));
    };

    if record.decided().map(|ring| ring.id) > epoch {
        return Ok(None);
    }
    if let Some(handoff) = &record.handoff
        && Some(handoff.to.id) == epoch
    {
        // The record's standing is for the old ring, and its handoff leads to the wanted one.
        return Ok(Some(Standing::Holding));
    }
    Ok(Some(record.standing))
}
