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

/// What outlasts a job, for as long as the keeper's member has the same identity.
pub struct JobContext {
    pub me: Identity,
    pub memcached: Memcached,
    /// The most listed keys to copy in a second.
    pub copy_rate: Option<NonZeroU32>,
    pub port: Arc<Port>,
    pub inbox: Arc<Inbox>,
    pub status: Arc<KeeperStatus>,
    /// The latest pulse of each other keeper, during a handoff.
    pulses: Mutex<BTreeMap<Identity, Pulse>>,
    /// Keeps the last job's rings in the cache, since the next job needs one of them again.
    last_ownership: Mutex<Option<Ownership>>,
}

impl JobContext {
    pub fn new(
        me: Identity,
        memcached: Memcached,
        copy_rate: Option<NonZeroU32>,
        port: Arc<Port>,
        status: Arc<KeeperStatus>,
    ) -> Self {
        let inbox = Inbox::new(memcached.clone(), port.clone(), status.clone());
        Self {
            me,
            memcached,
            copy_rate,
            port,
            inbox: Arc::new(inbox),
            status,
            pulses: Mutex::default(),
            last_ownership: Mutex::default(),
        }
    }

    pub fn set_pulses(&self, pulses: BTreeMap<Identity, Pulse>) {
        *lock(&self.pulses) = pulses;
    }

    /// The latest pulse of the keeper of `member`, if that keeper is alive.
    pub fn pulse_of(&self, member: &Identity) -> Option<Pulse> {
        lock(&self.pulses).get(member).cloned()
    }

    pub fn has_pulse(&self, member: &Identity) -> bool {
        lock(&self.pulses).contains_key(member)
    }

    /// Builds the record's rings on another thread. That can take seconds, in which the pulse must
    /// go on.
    pub async fn ownership(&self, record: &Record) -> io::Result<Ownership> {
        let record = record.clone();
        let rings = self.status.rings.clone();
        let build = move || Ownership::new(&record, |roster| rings.build(roster));
        let ownership = tokio::task::spawn_blocking(build).await?;
        *lock(&self.last_ownership) = Some(ownership.clone());
        Ok(ownership)
    }
}
