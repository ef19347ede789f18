//! Stores and deletes on the keeper's own memcached, each confirmed by its reply.

use std::io;
use std::time::{Duration, Instant};

use super::{MAX_IDLE_TIME, Memcached};
use crate::clock;
use crate::handoff::{Awaited, Confirmed, Receipts};
use crate::keeper::link::transfer::{MessageHeader, MessageKind};
use crate::net::{Connection, Endpoint, refusal};
use crate::protocol::Code;
use crate::protocol::words::Line;
use crate::protocol::{Expect, MetaVerb, exptime_after, key};

/// A copy that was read within this time is protected from eviction. Protecting every copy that was ever read would
/// displace the member's own hot keys.
const MAX_HOT_IDLE_SECONDS: u32 = 4;

/// Commands are queued, and nothing reaches memcached before [`Batch::run`].
pub struct Batch {
    endpoint: Endpoint,
    connection: Connection,
    last_used: Instant,
    receipts: Receipts,
    line: Vec<u8>,
}

impl Batch {
    pub async fn connect(memcached: &Memcached, timeout: Duration) -> io::Result<Self> {
        let endpoint = memcached.endpoint.clone();
        let connection = memcached.connect(timeout).await?;
        Ok(Self {
            endpoint,
            connection,
            last_used: Instant::now(),
            receipts: Receipts::default(),
            line: Vec::new(),
        })
    }

    /// For other commands, while nothing is queued.
    pub fn connection(&mut self) -> &mut Connection {
        &mut self.connection
    }

    pub fn bytes(&self) -> usize {
        self.connection.queued()
    }

    pub fn store(&mut self, header: MessageHeader, key: &[u8], value: &[u8]) {
        let encoded = header.kind == MessageKind::StoreEncoded
            && key.len() <= key::MAX_ENCODED_LENGTH
            || !key::is_plain(key);
        self.line.clear();
        key::put(self.line.word(b"ms"), key, encoded);
        self.line
            .number(b"", value.len())
            .number(b"F", header.flags);
        let exptime = exptime_after(header.ttl.into(), clock::unix);
        self.line.number(b"T", exptime);
        if encoded {
            self.line.word(b"b");
        }
        self.connection.push(&self.line, Some(value));
        self.receipts.awaited.push_back(Awaited::Store(key.into()));
        // memcached marks an item as read at its first use, and moves it out of eviction's way at its second.
        let uses = header
            .usage
            .filter(|usage| usage.was_read)
            .map_or(0, |usage| 1 + u8::from(usage.idle < MAX_HOT_IDLE_SECONDS));
        for _ in 0..uses {
            key::begin_meta(&mut self.line, b"mg", key, None);
            self.connection.push(self.line.number(b"T", exptime), None);
            self.receipts.awaited.push_back(Awaited::Touch);
        }
    }

    pub fn delete(&mut self, key: &[u8]) {
        key::begin_meta(&mut self.line, b"md", key, None);
        self.connection.push(&self.line, None);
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
            if verb == MetaVerb::Delete && !matches!(reply.code(), Code::Done | Code::NotFound) {
                return Err(refusal(reply.line));
            }
            if let Some(key) = self.receipts.handle_reply(reply.code() == Code::Done) {
                self.delete(&key);
            }
        }
        self.last_used = Instant::now();
        Ok(std::mem::take(&mut self.receipts.confirmed))
    }
}
