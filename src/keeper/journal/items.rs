//! The commands on the journal's items.

use std::io;
use std::time::Duration;

use crate::handoff::JOURNAL_TTL;
use crate::keeper::memcached::Memcached;
use crate::keeper::memcached::control::{self, ControlItem, Pinning, StoreCondition};
use crate::net::Connection;
use crate::protocol::{Code, Expect, MetaLine, MetaVerb, words};

pub const TIMEOUT: Duration = Duration::from_secs(5);

/// The state of a gate or a tally.
pub struct CounterReading {
    pub count: u64,
    pub cas: u64,
}

/// The journal's connection to the keeper's own memcached. A command that returns a `bool` says
/// whether it took effect.
pub struct JournalItems {
    pub connection: Connection,
    pinning: Pinning,
}

impl JournalItems {
    pub async fn connect(memcached: &Memcached) -> io::Result<Self> {
        Ok(Self {
            connection: memcached.connect(TIMEOUT).await?,
            pinning: memcached.options.pinning,
        })
    }

    /// Stores an item that holds only padding.
    pub async fn store_empty(&mut self, key: &str, condition: StoreCondition) -> io::Result<bool> {
        let item = ControlItem {
            condition,
            ..ControlItem::new(key, b"", JOURNAL_TTL)
        };
        control::store(&mut self.connection, self.pinning, item).await
    }

    /// Stores a counter. Its padding leaves room for any number, so memcached can count in place.
    pub async fn store_counter(&mut self, key: &str, count: u64) -> io::Result<bool> {
        let digits = count.to_string();
        let item = ControlItem::new(key, digits.as_bytes(), JOURNAL_TTL);
        control::store(&mut self.connection, self.pinning, item).await
    }

    /// Returns `None` if the counter is missing, or memcached could not change it.
    pub async fn read_counter(&mut self, key: &str) -> io::Result<Option<CounterReading>> {
        self.add_and_read(key, 0).await
    }

    pub async fn add(&mut self, key: &str, amount: u64) -> io::Result<bool> {
        Ok(self.add_and_read(key, amount).await?.is_some())
    }

    async fn add_and_read(&mut self, key: &str, amount: u64) -> io::Result<Option<CounterReading>> {
        let line = MetaLine::arithmetic(key).return_value().return_cas();
        self.connection
            .push(line.delta(amount).exptime(JOURNAL_TTL), None);
        let reply = self
            .connection
            .reply(Expect::Meta(MetaVerb::Arithmetic))
            .await?;
        let cas = reply.cas();
        let count = reply.value.and_then(words::digits);
        Ok(count.map(|count| CounterReading { count, cas }))
    }

    pub async fn subtract(&mut self, key: &str, amount: u64) -> io::Result<bool> {
        let line = MetaLine::arithmetic(key).decrement().delta(amount);
        self.connection.push(line, None);
        let reply = self
            .connection
            .reply(Expect::Meta(MetaVerb::Arithmetic))
            .await?;
        Ok(reply.code() == Code::Done)
    }

    pub async fn delete(&mut self, key: &str) -> io::Result<bool> {
        self.send_delete(MetaLine::delete(key)).await
    }

    /// Deletes an item only if nobody has changed it since it had this cas.
    pub async fn delete_unchanged(&mut self, key: &str, cas: u64) -> io::Result<bool> {
        self.send_delete(MetaLine::delete(key).if_cas(cas)).await
    }

    async fn send_delete(&mut self, line: MetaLine) -> io::Result<bool> {
        self.connection.push(line, None);
        let reply = self.connection.meta(MetaVerb::Delete).await?;
        Ok(reply.code() == Code::Done)
    }
}
