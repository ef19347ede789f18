//! Reads moving keys from the keeper's own memcached, and passes them to their new owners.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::ledger::Ledger;
use super::owner_streams::OwnerStreams;
use crate::clock;
use crate::handoff::{Expiry, Version};
use crate::keeper::context::JobContext;
use crate::keeper::link::transfer::{MessageHeader, MessageKind, Usage};
use crate::keeper::memcached::MAX_IDLE_TIME;
use crate::net::Connection;
use crate::protocol::reply::{Reply, TimeLeft};
use crate::protocol::{Code, Expect, MetaLine, MetaVerb, key};

const TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_BATCH_KEYS: usize = 8;
const MAX_BATCH_KEYS: usize = 512;
/// Batches shrink to about this size where values are large, so that a copy can stop soon.
const BATCH_BYTES: usize = 1 << 20;
const CHECKS_PER_BATCH: usize = 1024;

/// Why a key is copied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CopyReason {
    /// A key dump has listed the key.
    Listed,
    /// A client has written the key during the handoff.
    Written,
}

/// A connection to the keeper's own memcached that owes no reply.
struct IdleConnection {
    connection: Connection,
    since: Instant,
}

pub struct Copier {
    pub(super) streams: OwnerStreams,
    /// The copier records every copy here.
    pub(super) ledger: Ledger,
    /// `None` while the connection is in use, so that a call which fails or is cut off drops it.
    idle: Option<IdleConnection>,
    batch_size: usize,
    context: Arc<JobContext>,
}

impl Copier {
    pub fn new(context: Arc<JobContext>, streams: OwnerStreams) -> Self {
        Self {
            streams,
            ledger: Ledger::default(),
            idle: None,
            batch_size: FIRST_BATCH_KEYS,
            context,
        }
    }

    /// How many keys to give to the next [`Self::copy`].
    pub fn batch_size(&self) -> usize {
        self.batch_size
    }

    async fn take_connection(&mut self) -> io::Result<Connection> {
        match self.idle.take() {
            Some(idle) if idle.since.elapsed() < MAX_IDLE_TIME => Ok(idle.connection),
            _ => self.context.memcached.connect(TIMEOUT).await,
        }
    }

    /// Keeps a connection that owes no reply for the next call.
    pub(super) fn keep_connection(&mut self, connection: Connection) {
        let since = Instant::now();
        self.idle = Some(IdleConnection { connection, since });
    }

    /// Sends each key's value to its new owner, or a delete if the key is absent. `skip` is given
    /// each value's size, and the keys that it picks are returned unsent.
    pub async fn copy(
        &mut self,
        keys: Vec<Vec<u8>>,
        reason: CopyReason,
        skip: impl Fn(usize) -> bool,
    ) -> io::Result<Vec<Vec<u8>>> {
        let mut connection = self.take_connection().await?;
        let opaque = fastrand::u32(..);
        for key in &keys {
            connection.push(read_for_copy(key, opaque), None);
        }

        let count = keys.len();
        let mut bytes = 0;
        let mut won = WonItems::default();
        let mut skipped = Vec::new();
        for key in keys {
            connection.skip_false_hit().await?;
            let reply = connection.reply(Expect::Meta(MetaVerb::Get)).await?;
            bytes += key.len() + reply.value.unwrap_or_default().len();
            won.handle_reply(&key, &reply);

            // An item that memcached cannot read now is absent, like a miss.
            let Some((header, value)) = copy_of(&reply, reason) else {
                self.streams.delete(&key).await;
                continue;
            };
            if skip(value.len()) {
                skipped.push(key);
                continue;
            }
            self.ledger.record_copy(&key, version_of(&reply));
            self.streams.store(header, &key, value).await;
            self.context.status.keys_moved.fetch_add(1, Relaxed);
        }

        let fitting = count * BATCH_BYTES / bytes.max(1);
        self.batch_size = fitting.clamp(1, MAX_BATCH_KEYS.min(2 * self.batch_size));
        won.delete(&mut connection).await?;
        self.keep_connection(connection);
        Ok(skipped)
    }

    /// Asks memcached for the version of each key that has been copied. Where the item is no longer
    /// the one that was sent, the key goes to `on_written` and the ledger forgets that copy.
    pub async fn check_copies(
        &mut self,
        mut on_written: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut connection = self.take_connection().await?;
        let mut unchecked = self.ledger.take_copies();
        loop {
            let batch = unchecked.pop_some(CHECKS_PER_BATCH)?;
            if batch.is_empty() {
                break;
            }
            for (key, _) in &batch {
                let line = MetaLine::get(key).return_cas().return_time_left();
                connection.push(line.no_bump(), None);
            }

            let mut won = WonItems::default();
            for (key, sent) in batch {
                let reply = connection.reply(Expect::Meta(MetaVerb::Get)).await?;
                won.handle_reply(&key, &reply);
                if reply.code() == Code::Done && is_same(sent, version_of(&reply)) {
                    self.ledger.record_copy(&key, sent);
                } else {
                    on_written(&key)?;
                }
            }
            won.delete(&mut connection).await?;
        }
        self.keep_connection(connection);
        Ok(())
    }
}

/// Reading an invalidated item wins the keeper the right to refresh it. Clients would wait for that
/// refresh in vain, so each such item is deleted.
#[derive(Default)]
struct WonItems {
    deletes: Vec<MetaLine>,
}

impl WonItems {
    fn handle_reply(&mut self, key: &[u8], reply: &Reply) {
        if reply.wins() {
            self.deletes.push(MetaLine::delete(key).if_cas(reply.cas()));
        }
    }

    async fn delete(self, connection: &mut Connection) -> io::Result<()> {
        for delete in self.deletes {
            connection.push(delete, None);
            connection.meta(MetaVerb::Delete).await?;
        }
        Ok(())
    }
}

/// Asks for all that a copy needs. [`Connection::skip_false_hit`] says what the opaque is for.
fn read_for_copy(key: &[u8], opaque: u32) -> MetaLine {
    let mut line = MetaLine::get(key)
        .opaque(opaque)
        .return_value()
        .return_flags()
        .return_time_left()
        .return_usage()
        .return_cas();
    // The returned key shows whether it was stored in base64. A key that needs base64 could come
    // back raw, and break the reply's line.
    if key::is_plain(key) {
        line = line.return_key();
    }
    line.no_bump()
}

/// The message that copies the item in `reply`. Returns `None` for a miss. It also does for an
/// invalidated item, and for the empty one that `mg N` leaves, which a copy would turn into an
/// ordinary hit.
fn copy_of<'a>(reply: &Reply<'a>, reason: CopyReason) -> Option<(MessageHeader, &'a [u8])> {
    let value = reply.value?;
    let is_vivified = value.is_empty() && reply.is_won_by_another();
    if reply.is_stale() || is_vivified {
        return None;
    }

    let ttl = match reply.time_left()? {
        TimeLeft::Unlimited => 0,
        TimeLeft::Seconds(0) => return None,
        TimeLeft::Seconds(seconds) => seconds,
    };
    let kind = if reply.has_encoded_key() {
        MessageKind::StoreEncoded
    } else {
        MessageKind::Store
    };
    let idle = match reason {
        CopyReason::Listed => reply.idle_seconds().unwrap_or(0),
        // The key was written lately, however long it then waited in the backlog. So a full new
        // owner must not turn it away.
        CopyReason::Written => 0,
    };
    let usage = Usage {
        was_read: reply.was_read(),
        idle: idle.try_into().unwrap_or(0),
    };

    let header = MessageHeader {
        ttl,
        flags: reply.flags(),
        usage: Some(usage),
        ..MessageHeader::of(kind)
    };
    Some((header, value))
}

fn version_of(reply: &Reply) -> Version {
    let expiry = match reply.time_left().and_then(TimeLeft::seconds) {
        Some(seconds_left) => Expiry::At(clock::unix().as_secs().saturating_add(seconds_left)),
        None => Expiry::Never,
    };
    Version {
        cas: reply.cas(),
        expiry,
    }
}

/// Compares two versions from reads. Each read rounds the expiry time to a second, as the copy
/// itself does.
fn is_same(sent: Version, now: Version) -> bool {
    match (sent.expiry, now.expiry) {
        (Expiry::At(one), Expiry::At(other)) => sent.cas == now.cas && one.abs_diff(other) <= 1,
        _ => sent == now,
    }
}
