//! The commands that a keeper gives to a memcached, mostly its own.
//!
//! - `options` checks at the start whether this memcached can be kept at all.
//! - `control` writes the items that steer a handoff, such as the record.
//! - `record_reader` reads the record and the pulse, of this member or of a peer.
//! - `dump` lists the applications' keys, and `heat` decides in which order.
//! - `batch` stores and deletes the applications' keys.
//! - `purge` deletes the keys that the member must not hold.

pub mod batch;
pub mod control;
pub mod dump;
pub mod heat;
pub mod options;
pub mod purge;
pub mod record_reader;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use self::options::MemcachedOptions;
use crate::net::{Connection, Endpoint, Meter};

/// With `-o idle_timeout`, memcached may have closed a connection that has been idle for longer.
pub const MAX_IDLE_TIME: Duration = Duration::from_millis(500);

/// The keeper's own memcached.
#[derive(Clone)]
pub struct Memcached {
    pub endpoint: Endpoint,
    pub options: MemcachedOptions,
    /// Counts the keeper's commands, so that they can be told from the applications'.
    pub meter: Arc<Meter>,
}

impl Memcached {
    pub fn new(endpoint: Endpoint, options: MemcachedOptions) -> Self {
        Self {
            endpoint,
            options,
            meter: Arc::default(),
        }
    }

    /// Opens a connection whose commands are counted on the meter.
    pub async fn connect(&self, timeout: Duration) -> io::Result<Connection> {
        let connection = self.endpoint.connect(timeout).await?;
        Ok(connection.metered(self.meter.clone()))
    }
}
