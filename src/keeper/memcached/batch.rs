//! Stores and deletes on the keeper's own memcached, each confirmed by its reply.

use std::io;
use std::time::Duration;

use tokio::time::Instant;

use super::{MAX_IDLE_TIME, Memcached};
use crate::clock;
use crate::handoff::{Awaited, Confirmed, Receipts};
use crate::keeper::link::transfer::{MessageHeader, MessageKind, Usage};
use crate::net::{Connection, Endpoint, refusal};
use crate::protocol::{Code, Expect, MetaLine, MetaVerb, exptime_after, key};

/// A copy that was read within this time is protected from eviction. Protecting every copy that was
/// ever read would displace the member's own hot keys.
const MAX_HOT_IDLE_SECONDS: u32 = 4;

/// A queue of writes. Nothing reaches memcached before [`WriteBatch::run`].
pub struct WriteBatch {
    endpoint: Endpoint,
    connection: Connection,
    last_used: Instant,
    receipts: Receipts,
}

impl WriteBatch {
    pub async fn connect(memcached: &Memcached, timeout: Duration) -> io::Result<Self> {
        let connection = memcached.connect(timeout).await?;
        Ok(Self {
            endpoint: memcached.endpoint.clone(),
            connection,
            last_used: Instant::now(),
            receipts: Receipts::default(),
        })
    }

    /// Lends the connection for other commands. Nothing may be queued.
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.connection
    }

    pub fn queued_bytes(&self) -> usize {
        self.connection.queued()
    }

    /// Queues the store of a copy, and the touches that make it look as used as its original.
    pub fn store(&mut self, header: MessageHeader, key: &[u8], value: &[u8]) {
        let was_encoded =
            header.kind == MessageKind::StoreEncoded && key.len() <= key::MAX_ENCODED_LENGTH;
        let exptime = exptime_after(header.ttl.into(), clock::unix);
        let line = MetaLine::set_copy(key, value.len(), was_encoded);
        self.connection
            .push(line.flags(header.flags).exptime(exptime), Some(value));
        self.receipts.awaited.push_back(Awaited::Store(key.into()));

        for _ in 0..touches_for(header.usage) {
            self.connection
                .push(MetaLine::get(key).exptime(exptime), None);
            self.receipts.awaited.push_back(Awaited::Touch);
        }
    }

    pub fn delete(&mut self, key: &[u8]) {
        self.connection.push(MetaLine::delete(key), None);
        self.receipts.awaited.push_back(Awaited::Delete);
    }

    /// Sends the commands and reads every reply. Afterwards each key has its new value or none.
    pub async fn run(&mut self) -> io::Result<Confirmed> {
        if self.receipts.awaited.is_empty() {
            return Ok(Confirmed::default());
        }
        if self.last_used.elapsed() >= MAX_IDLE_TIME {
            self.endpoint.reconnect(&mut self.connection).await?;
        }

        while let Some(awaited) = self.receipts.awaited.front() {
            let verb = match awaited {
                Awaited::Store(_) => MetaVerb::Set,
                Awaited::Touch => MetaVerb::Get,
                Awaited::Delete => MetaVerb::Delete,
            };
            let reply = self.connection.reply(Expect::Meta(verb)).await?;
            let code = reply.code();
            if verb == MetaVerb::Delete && !matches!(code, Code::Done | Code::NotFound) {
                return Err(refusal(reply.line));
            }
            // A store that is refused may leave the key's older copy in place.
            if let Some(refused) = self.receipts.handle_reply(code == Code::Done) {
                self.delete(&refused);
            }
        }
        self.last_used = Instant::now();
        Ok(std::mem::take(&mut self.receipts.confirmed))
    }
}

/// memcached marks an item as read at its first use, and moves it out of eviction's way at its
/// second.
fn touches_for(usage: Option<Usage>) -> usize {
    match usage {
        Some(usage) if usage.was_read && usage.idle < MAX_HOT_IDLE_SECONDS => 2,
        Some(usage) if usage.was_read => 1,
        _ => 0,
    }
}
