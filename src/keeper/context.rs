//! What all the jobs of one keeper share.

use std::collections::BTreeMap;
use std::io;
use std::num::NonZeroU32;
use std::sync::{Arc, Mutex};

use super::link::port::Port;
use super::memcached::Memcached;
use super::receiving::inbox::Inbox;
use super::status::KeeperStatus;
use crate::handoff::{Ownership, Pulse, Record};
use crate::membership::Identity;
use crate::sync::lock;

pub struct JobContext {
    pub me: Identity,
    pub memcached: Memcached,
    pub copy_rate: Option<NonZeroU32>,
    pub port: Arc<Port>,
    pub inbox: Arc<Inbox>,
    /// The latest pulse of each other keeper, during a handoff.
    pub pulses: Mutex<BTreeMap<Identity, Pulse>>,
    pub status: Arc<KeeperStatus>,
    /// Keeps the last job's rings in the cache, since the next job needs one of them again.
    pub last_ownership: Mutex<Option<Ownership>>,
}

impl JobContext {
    /// Builds the record's rings on another thread. That can take seconds, in which the pulse must go on.
    pub async fn ownership(&self, record: &Record) -> io::Result<Ownership> {
        let record = record.clone();
        let rings = self.status.rings.clone();
        let ownership = tokio::task::spawn_blocking(move || {
            Ownership::new(&record, |roster| rings.build(roster))
        })
        .await?;
        Ok(lock(&self.last_ownership).insert(ownership).clone())
    }
}
