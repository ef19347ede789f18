//! The pools that are replicas of one cache, and what this thread knows of their marks.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tracing::{info, warn};

use crate::engine::event::PoolId;
use crate::engine::pool_status::{PoolStatus, ReplicaStatus};
use crate::engine::pools::Pools;
use crate::replication::{Missed, Quorum, Trust, intent};
use crate::ring::Ring;
use crate::time::Time;

/// Writes wait for a new home only this soon after the last. A longer gap is an outage, in which they fail at once.
const HOME_CHANGE_TIME: Duration = Duration::from_secs(4);

/// Its operations share it.
pub struct ReplicaSet {
    pools: Vec<Arc<PoolStatus>>,
    /// The replica in this process's zone.
    pub local: Option<usize>,
    trust: RefCell<Trust>,
    /// When it last had a home, or could not tell.
    had_home: Cell<Time>,
    /// The digest of each replica's latest ring. Every write needs one while a member is down.
    digests: RefCell<Vec<(Weak<Ring>, u64)>>,
    last_slot: Cell<u16>,
    /// Each operation for a client's request holds a clone.
    requests: Rc<()>,
}

impl ReplicaSet {
    pub fn new(pools: Vec<Arc<PoolStatus>>, now: Time) -> Self {
        let replicas = || pools.iter().flat_map(|pool| &pool.replica);
        Self {
            local: replicas().position(|replica| replica.is_local),
            trust: RefCell::new(Trust::new(
                Quorum::new(replicas().map(|replica| replica.is_standby).collect()),
                now,
            )),
            had_home: Cell::new(now),
            digests: RefCell::new(vec![Default::default(); pools.len()]),
            last_slot: Cell::new(fastrand::u16(..intent::SLOTS)),
            requests: Rc::default(),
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

    pub fn replicas(&self) -> std::ops::Range<usize> {
        0..self.pools.len()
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
        self.local.into_iter().chain(
            self.replicas()
                .filter(|&replica| Some(replica) != self.local),
        )
    }

    #[inline]
    pub fn nearest_trusted(&self, now: Time) -> Option<usize> {
        let trust = self.trust();
        self.nearest_first()
            .find(|&replica| trust.trusts(replica, now, now))
    }

    pub fn first_trusted(&self, now: Time) -> Option<usize> {
        self.replicas()
            .find(|&replica| self.trust().trusts(replica, now, now))
    }

    /// Whether a key that `replica` lacks counts as absent. That holds for the home, or what is about to be the home.
    pub fn has_last_word(&self, replica: usize, now: Time) -> bool {
        self.first_trusted(now) == Some(replica) && (replica == 0 || self.trust().is_informed(now))
    }

    /// Whether `replica` has been the home from `since` until `now`.
    pub fn has_been_home(&self, replica: usize, since: Time, now: Time) -> bool {
        self.trust()
            .home(now)
            .is_some_and(|home| home.replica == replica && home.since <= since)
    }

    pub fn expects_home(&self, now: Time) -> bool {
        !self.trust().is_cut_off()
            && (now < self.had_home.get() + HOME_CHANGE_TIME || !self.trust().is_informed(now))
    }

    /// What `replica` misses if a write of `key` skips it.
    pub fn missed(&self, replica: usize, key: &[u8], pools: &Pools) -> Missed {
        let ring = pools
            .get(self.pool(replica))
            .and_then(|pool| pool.view().ring());
        let Some((ring, owner)) =
            ring.and_then(|(ring, _)| Some((ring, ring.owner_identity(key)?)))
        else {
            return Missed::All;
        };
        let known = &mut self.digests.borrow_mut()[replica];
        if known.0.as_ptr() != Arc::as_ptr(ring) {
            *known = (Arc::downgrade(ring), ring.roster().digest());
        }
        Missed::share(known.1, &owner.name)
    }

    /// The slots are taken in turn, so that this thread's own writes never want the same one.
    pub(super) fn next_intent_slot(&self) -> u16 {
        self.last_slot
            .replace((self.last_slot.get() + 1) % intent::SLOTS)
    }

    pub(super) fn count_request(&self) -> Rc<()> {
        self.requests.clone()
    }

    pub(super) fn has_requests(&self) -> bool {
        Rc::strong_count(&self.requests) > 1
    }

    /// Due after each poll. Only one of the threads `reports` what it sees.
    pub(super) fn publish(&self, reports: bool, now: Time) {
        let trust = self.trust();
        let home = trust.home(now).map(|home| home.replica);
        if home.is_some() || !trust.is_informed(now) {
            self.had_home.set(now);
        }
        // After a pause of this process every lease has ended, which says nothing of the replicas.
        if !reports || !trust.is_informed(now) && !trust.is_cut_off() {
            return;
        }
        for (index, pool) in self.pools.iter().enumerate() {
            let (Some(replica), is_trusted) = (&pool.replica, trust.trusts(index, now, now)) else {
                continue;
            };
            match (replica.is_trusted.swap(is_trusted, Relaxed), is_trusted) {
                (false, true) => info!(pool = pool.name, zone = replica.zone, "replica is trusted"),
                (true, false) => warn!(
                    pool = pool.name,
                    zone = replica.zone,
                    "replica is not trusted, so not read"
                ),
                _ => {}
            }
            replica.is_home.store(home == Some(index), Relaxed);
        }
    }
}
