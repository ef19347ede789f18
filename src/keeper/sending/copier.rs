//! Reads moving keys from the keeper's own memcached, and passes them to their new owners.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::ledger::Ledger;
use super::owner_streams::OwnerStreams;
use super::sent::{Sent, delete_claimed};
use crate::handoff::{Expiry, Version};
use crate::keeper::context::JobContext;
use crate::keeper::link::transfer::{MessageHeader, MessageKind, Usage};
use crate::keeper::memcached::MAX_IDLE_TIME;
use crate::net::Connection;
use crate::protocol::reply::Reply;
use crate::protocol::reply::TimeLeft;
use crate::protocol::words::Line;
use crate::protocol::{Expect, MetaVerb, key};

pub const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BATCH_KEYS: usize = 512;
/// Batches shrink to about this size where values are large, so that a copy can stop soon.
const BATCH_BYTES: usize = 1 << 20;

/// Why a key is copied.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Listed,
    Written,
}

pub struct Copier {
    pub streams: OwnerStreams,
    /// It has every key that has been sent to a new owner.
    pub ledger: Ledger,
    /// `None` once they are too many to be worth checking.
    pub sent: Option<Sent>,
    /// The connection to the keeper's own memcached, and when it was last used.
    connection: Option<(Connection, Instant)>,
    batch: usize,
    context: Arc<JobContext>,
}

impl Copier {
    pub fn new(context: Arc<JobContext>, streams: OwnerStreams) -> Self {
        Self {
            streams,
            ledger: Ledger::default(),
            sent: Some(Sent::default()),
            connection: None,
            batch: 8,
            context,
        }
    }

    /// How many keys to give to the next [`Self::copy`].
    pub fn batch(&self) -> usize {
        self.batch
    }

    /// Sends each key's value to its new owner, or a delete if the key is absent. `skip` is given each value's size,
    /// and the keys that it rejects are returned unsent.
    pub async fn copy(
        &mut self,
        keys: Vec<Vec<u8>>,
        reason: Reason,
        skip: impl Fn(usize) -> bool,
    ) -> io::Result<Vec<Vec<u8>>> {
        let mut connection = match self
            .connection
            .take()
            .filter(|(_, used)| used.elapsed() < MAX_IDLE_TIME)
        {
            Some((connection, _)) => connection,
            None => self.context.memcached.connect(TIMEOUT).await?,
        };
        let mut line = Vec::new();
        let opaque = fastrand::u32(..);
        for key in &keys {
            key::begin_meta(&mut line, b"mg", key, None);
            line.number(b"O", opaque);
            // `k` shows whether the key was stored in base64. A key that needs it could come back raw.
            connection.push(
                line.word(if key::is_plain(key) {
                    b"v f t h l c k u"
                } else {
                    b"v f t h l c u"
                }),
                None,
            );
        }
        let count = keys.len();
        let mut bytes = 0;
        let mut claimed = Vec::new();
        let mut skipped = Vec::new();
        for key in keys {
            connection.skip_false_hit().await?;
            let reply = connection.reply(Expect::Meta(MetaVerb::Get)).await?;
            bytes += reply.raw.len();
            claimed.extend(reply.token(b'W').map(|_| (key.clone(), reply.cas())));
            match item(&reply) {
                Some((_, value)) if skip(value.len()) => skipped.push(key),
                Some((mut header, value)) => {
                    // The key was written lately, however long it then waited here. So a full new owner must not turn
                    // it away.
                    header
                        .usage
                        .iter_mut()
                        .filter(|_| reason == Reason::Written)
                        .for_each(|usage| usage.idle = 0);
                    let expiry = if header.ttl == 0 {
                        Expiry::Never
                    } else {
                        Expiry::Unknown
                    };
                    self.ledger.push(
                        &key,
                        Version {
                            cas: reply.cas(),
                            expiry,
                        },
                    );
                    if let Some(sent) = &mut self.sent {
                        sent.push(&key, &reply);
                    }
                    self.streams.store(header, &key, value).await;
                    self.context.status.keys_moved.fetch_add(1, Relaxed);
                }
                // An item that memcached cannot read now is absent, like a miss.
                None => self.streams.delete(&key).await,
            }
        }
        self.batch =
            (count * BATCH_BYTES / bytes.max(1)).clamp(1, MAX_BATCH_KEYS.min(2 * self.batch));
        delete_claimed(&mut connection, &claimed).await?;
        self.connection = Some((connection, Instant::now()));
        Ok(skipped)
    }
}

/// The item to copy. `None` for a miss, and also for an invalidated item or a placeholder, which a copy would turn into
/// an ordinary hit.
fn item<'a>(reply: &Reply<'a>) -> Option<(MessageHeader, &'a [u8])> {
    let value = reply
        .value
        .filter(|value| !reply.is_stale() && !(value.is_empty() && reply.is_won_by_another()))?;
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
    let idle = reply
        .idle_seconds()
        .and_then(|idle| idle.try_into().ok())
        .unwrap_or(0);
    let usage = Some(Usage {
        was_read: reply.was_read(),
        idle,
    });
    Some((
        MessageHeader {
            kind,
            ttl,
            flags: reply.flags(),
            usage,
            ..MessageHeader::of(kind)
        },
        value,
    ))
}
