//! The pools that are replicas of one cache, and what this thread knows of their marks.
//!
//! A replica is named by its place in the configured list.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::ops::{Deref, Range};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tracing::{info, warn};

use super::placeholder;
use crate::engine::event::PoolId;
use crate::engine::pool_status::{PoolStatus, ReplicaStatus};
use crate::engine::pools::Pools;
use crate::protocol::Query;
use crate::replication::{Missed, Quorum, Trust, intent};
use crate::ring::Ring;
use crate::time::Time;

/// Writes wait for a new home only this soon after the last one. A longer gap is an outage, in
/// which they fail at once.
const HOME_CHANGE_TIME: Duration = Duration::from_secs(4);

/// A ring's digest, kept because every write needs it while a member is down.
#[derive(Clone, Default)]
struct KnownDigest {
    ring: Weak<Ring>,
    digest: u64,
}

/// All the operations on one cache's replicas share its set.
pub struct ReplicaSet {
    pools: Vec<Arc<PoolStatus>>,
    local: Option<usize>,
    trust: RefCell<Trust>,
    /// When the set last had a home, or could not tell.
    had_home: Cell<Time>,
    /// By replica.
    digests: RefCell<Vec<KnownDigest>>,
    next_intent_slot: Cell<u16>,
    /// How many [`SetInUse`] there are.
    requests: Cell<usize>,
    /// Whether this thread is the one that reports which replicas are trusted.
    reports: bool,
}

impl ReplicaSet {
    pub fn new(pools: Vec<Arc<PoolStatus>>, reports: bool, now: Time) -> Self {
        let replicas = || pools.iter().flat_map(|pool| &pool.replica);
        let quorum = Quorum::new(replicas().map(|replica| replica.is_standby).collect());
        Self {
            local: replicas().position(|replica| replica.is_local),
            trust: RefCell::new(Trust::new(quorum, now)),
            had_home: Cell::new(now),
            digests: RefCell::new(vec![KnownDigest::default(); pools.len()]),
            next_intent_slot: Cell::new(fastrand::u16(..intent::SLOTS)),
            requests: Cell::new(0),
            reports,
            pools,
        }
    }

    #[inline]
    pub fn trust(&self) -> Ref<'_, Trust> {
        self.trust.borrow()
    }

    pub fn trust_mut(&self) -> RefMut<'_, Trust> {
        self.trust.borrow_mut()
    }

    pub fn replicas(&self) -> Range<usize> {
        0..self.pools.len()
    }

    /// The replica in this process's zone.
    pub fn local(&self) -> Option<usize> {
        self.local
    }

    #[inline]
    pub fn pool(&self, replica: usize) -> PoolId {
        self.pools[replica].id
    }

    pub fn pools(&self) -> impl Iterator<Item = PoolId> {
        self.pools.iter().map(|pool| pool.id)
    }

    #[inline]
    pub fn replica_of(&self, pool: PoolId) -> Option<usize> {
        self.pools.iter().position(|other| other.id == pool)
    }

    pub fn status(&self, replica: usize) -> Option<&ReplicaStatus> {
        self.pools[replica].replica.as_ref()
    }

    /// The local replica, and then the others in their order.
    #[inline]
    pub fn nearest_first(&self) -> impl Iterator<Item = usize> {
        let is_remote = |&replica: &usize| Some(replica) != self.local;
        self.local
            .into_iter()
            .chain(self.replicas().filter(is_remote))
    }

    #[inline]
    pub fn is_trusted(&self, replica: usize, now: Time) -> bool {
        self.trust().is_trusted(replica, now)
    }

    #[inline]
    pub fn nearest_trusted(&self, now: Time) -> Option<usize> {
        self.nearest_first()
            .find(|&replica| self.is_trusted(replica, now))
    }

    pub fn first_trusted(&self, now: Time) -> Option<usize> {
        self.replicas()
            .find(|&replica| self.is_trusted(replica, now))
    }

    /// Where a session's read can be sent as a plain request. `None` if it needs an operation.
    #[inline]
    pub fn pool_for_plain_read(&self, query: &Query, now: Time) -> Option<PoolId> {
        self.trust_mut().handle_use(now);
        if !placeholder::shows_in_reply_to(query) {
            return None;
        }
        Some(self.pool(self.nearest_trusted(now)?))
    }

    /// Whether a key that `replica` lacks counts as absent. That holds for the home, and for the
    /// replica that is about to be the home.
    pub fn has_last_word(&self, replica: usize, now: Time) -> bool {
        self.first_trusted(now) == Some(replica) && (replica == 0 || self.trust().is_informed(now))
    }

    /// Whether `replica` has been the home from `since` until `now`.
    pub fn has_been_home(&self, replica: usize, since: Time, now: Time) -> bool {
        let home = self.trust().home(now);
        home.is_some_and(|home| home.replica == replica && home.since <= since)
    }

    /// Whether a write that finds no home should wait for one.
    pub fn expects_home(&self, now: Time) -> bool {
        let trust = self.trust();
        let is_changing = now < self.had_home.get() + HOME_CHANGE_TIME;
        !trust.is_cut_off() && (is_changing || !trust.is_informed(now))
    }

    /// What `replica` misses if a write of `key` skips it.
    pub fn missed(&self, replica: usize, key: &[u8], pools: &Pools) -> Missed {
        let pool = pools.get(self.pool(replica));
        let Some((ring, _)) = pool.and_then(|pool| pool.view().ring()) else {
            return Missed::All;
        };
        let Some(owner) = ring.owner_identity(key) else {
            return Missed::All;
        };
        let known = &mut self.digests.borrow_mut()[replica];
        if known.ring.as_ptr() != Arc::as_ptr(ring) {
            known.ring = Arc::downgrade(ring);
            known.digest = ring.roster().digest();
        }
        Missed::share(known.digest, &owner.name)
    }

    /// The slots are taken in turn, so that two of this thread's writes want the same one only if
    /// as many run at once as there are slots.
    pub(super) fn take_intent_slot(&self) -> u16 {
        let slot = self.next_intent_slot.get();
        self.next_intent_slot.set((slot + 1) % intent::SLOTS);
        slot
    }

    pub(super) fn begin_request(self: &Rc<Self>) -> SetInUse {
        self.requests.set(self.requests.get() + 1);
        SetInUse(self.clone())
    }

    pub(super) fn has_requests(&self) -> bool {
        self.requests.get() > 0
    }

    /// Brings the status and the log up to date with a new reading of a mark.
    pub(super) fn handle_poll(&self, now: Time) {
        let trust = self.trust();
        let home = trust.home(now).map(|home| home.replica);
        let is_informed = trust.is_informed(now);
        if home.is_some() || !is_informed {
            self.had_home.set(now);
        }

        // After a pause of this process every lease has ended, which says nothing of the replicas.
        let is_known = is_informed || trust.is_cut_off();
        if !self.reports || !is_known {
            return;
        }
        for (replica, pool) in self.pools.iter().enumerate() {
            report(pool, trust.is_trusted(replica, now), home == Some(replica));
        }
    }
}

fn report(pool: &PoolStatus, is_trusted: bool, is_home: bool) {
    let Some(replica) = &pool.replica else {
        return;
    };
    let zone = &replica.zone;
    let was_trusted = replica.is_trusted.swap(is_trusted, Relaxed);
    if is_trusted && !was_trusted {
        info!(pool = pool.name, zone, "replica is trusted");
    }
    if was_trusted && !is_trusted {
        warn!(
            pool = pool.name,
            zone, "replica is not trusted, so not read"
        );
    }
    replica.is_home.store(is_home, Relaxed);
}

/// A set, as the operation for a client's request holds it. The set does not retire, and the proxy
/// does not stop, before the operation has ended.
pub struct SetInUse(Rc<ReplicaSet>);

impl SetInUse {
    /// The set, for a function that reads a response and so cannot borrow it.
    pub fn shared(&self) -> Rc<ReplicaSet> {
        self.0.clone()
    }
}

impl Deref for SetInUse {
    type Target = ReplicaSet;

    fn deref(&self) -> &ReplicaSet {
        &self.0
    }
}

impl Drop for SetInUse {
    fn drop(&mut self) {
        self.requests.set(self.requests.get() - 1);
    }
}
