//! The pools that are replicas of one cache, and what this thread knows of their marks.
//!
//! A replica is named by its place in the configured list.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::ops::{Deref, Range};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::warn;

use super::recent_hits::RecentHits;
use super::write_failure::WriteFailure;
use super::{placeholder, status};
use crate::engine::completion::{RequestId, Waiter};
use crate::engine::event::PoolId;
use crate::engine::inflight::Operation;
use crate::engine::pool_status::{PoolStatus, ReplicaStatus};
use crate::engine::pools::Pools;
use crate::handoff::EpochId;
use crate::protocol::{Code, Query, Verb};
use crate::replication::{Home, Quorum, Trust, Voters, WitnessId, intent};
use crate::stats::{self, Counters};
use crate::time::{Throttle, Time};

/// Writes wait for a new home only this soon after the last one. A longer gap is an outage, in
/// which they fail at once.
const HOME_CHANGE_TIME: Duration = Duration::from_secs(4);

/// All the operations on one cache's replicas share its set.
pub struct ReplicaSet {
    pools: Vec<Arc<PoolStatus>>,
    local: Option<usize>,
    trust: RefCell<Trust>,
    /// When the set last had a home, or could not tell.
    had_home: Cell<Time>,
    /// By replica: the revision of the view whose ring and members `trust` has.
    revisions: RefCell<Vec<u64>>,
    /// A write has begun since the last round of polls.
    has_written: Cell<bool>,
    /// The applications' writes that no member has been told of.
    unreported_writes: RefCell<Counters>,
    /// The operation that marks members in the keepers' place is running.
    pub(super) is_standing_in: Cell<bool>,
    next_intent_slot: Cell<u16>,
    hits: RefCell<RecentHits>,
    failures: RefCell<Throttle>,
    /// How many [`SetInUse`] there are.
    requests: Cell<usize>,
    /// Whether this thread is the one that reports which replicas are trusted.
    reports: bool,
}

impl ReplicaSet {
    pub fn new(pools: Vec<Arc<PoolStatus>>, is_keeper: bool, reports: bool, now: Time) -> Self {
        let replicas = || pools.iter().flat_map(|pool| &pool.replica);
        let quorum = Quorum::new(replicas().map(|replica| replica.is_standby).collect());
        let names = replicas().map(|replica| replica.zone.clone()).collect();
        Self {
            local: replicas().position(|replica| replica.is_local),
            trust: RefCell::new(Trust::new(quorum, names, is_keeper, now)),
            had_home: Cell::new(now),
            revisions: RefCell::new(vec![0; pools.len()]),
            has_written: Cell::new(false),
            unreported_writes: RefCell::default(),
            is_standing_in: Cell::new(false),
            next_intent_slot: Cell::new(fastrand::u16(..intent::SLOTS)),
            hits: RefCell::default(),
            failures: RefCell::default(),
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

    #[inline]
    pub(super) fn hits(&self) -> RefMut<'_, RecentHits> {
        self.hits.borrow_mut()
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
    pub fn is_trusted(&self, replica: usize, key: &[u8], now: Time) -> bool {
        self.trust().is_trusted(replica, key, now)
    }

    #[inline]
    pub fn nearest_trusted(&self, key: &[u8], now: Time) -> Option<usize> {
        self.nearest_first()
            .find(|&replica| self.is_trusted(replica, key, now))
    }

    pub fn first_trusted(&self, key: &[u8], now: Time) -> Option<usize> {
        self.replicas()
            .find(|&replica| self.is_trusted(replica, key, now))
    }

    /// Where a session's read can be sent as a plain request, and who then waits for it. `None` if
    /// it needs an operation.
    #[inline]
    pub fn route_plain_read(
        &self,
        query: &Query,
        id: RequestId,
        now: Time,
    ) -> Option<(PoolId, Waiter)> {
        self.trust_mut().handle_use(now);
        if !placeholder::shows_in_reply_to(query) {
            return None;
        }
        if let Some(replica) = self.nearest_trusted(query.key, now) {
            return Some((self.pool(replica), Waiter::Replica(id)));
        }
        let may_read_early =
            |&replica: &usize| self.trust().may_read_early(replica, query.key, now);
        let replica = self.nearest_first().find(may_read_early)?;
        Some((self.pool(replica), Waiter::EarlyReplica(id)))
    }

    /// Whether `key` counts as absent if `replica` lacks it. That holds for its home, and for the
    /// holder that is about to be its home.
    ///
    /// Members evict at different moments. So while the local holder is not read, the one after the
    /// home is asked in its place, and has the last word.
    pub fn has_last_word(&self, replica: usize, key: &[u8], now: Time) -> bool {
        let mut trusted = self.replicas().filter(|&it| self.is_trusted(it, key, now));
        let mut last = trusted.next();
        if self.local.is_some_and(|it| !self.is_trusted(it, key, now)) {
            last = trusted.next().or(last);
        }
        last == Some(replica) && (replica == 0 || self.trust().is_informed(now))
    }

    pub fn home(&self, key: &[u8], now: Time) -> Option<Home> {
        self.trust().home(key, now)
    }

    pub fn is_still(&self, home: Home, key: &[u8], now: Time) -> bool {
        self.trust().is_still(home, key, now)
    }

    /// Whether the lease on `home` has ended, and waiting will not bring it back.
    pub fn has_lost_home(&self, home: Home, key: &[u8], now: Time) -> bool {
        if self.is_still(home, key, now) {
            return false;
        }
        self.home(key, now).is_some() || !self.expects_home(key, now)
    }

    /// Like [`Self::is_still`], but waits for a lease that has merely lapsed.
    pub async fn confirm_home(&self, operation: &Operation, home: Home, key: &[u8]) -> bool {
        while !self.is_still(home, key, operation.now()) {
            if self.has_lost_home(home, key, operation.now()) {
                return false;
            }
            operation.wait_for_change().await;
        }
        true
    }

    /// Whether `replica` has been the home of all keys from `since` until `now`.
    pub fn has_been_home(&self, replica: usize, since: Time, now: Time) -> bool {
        let home = self.trust().home_of_all(now);
        home.is_some_and(|home| home.replica == replica && home.since <= since)
    }

    /// Whether a write that finds no home for `key` should wait for one. The marks are then read
    /// more often.
    pub fn expects_home(&self, key: &[u8], now: Time) -> bool {
        let mut trust = self.trust_mut();
        trust.handle_wait(now);
        let is_changing = if trust.uses_list() {
            trust.is_home_changing(key, now)
        } else {
            now < self.had_home.get() + HOME_CHANGE_TIME
        };
        !trust.is_cut_off() && (is_changing || !trust.is_informed(now))
    }

    /// The holder of `key` in `replica`, if that is down or there is none.
    pub fn down_holder(&self, replica: usize, key: &[u8], pools: &Pools) -> Option<DownHolder> {
        let view = pools.get(self.pool(replica))?.view();
        let Some((ring, members)) = view.ring() else {
            return view.is_ready().then_some(DownHolder(None));
        };
        let Some(owner) = ring.owner(key) else {
            return Some(DownHolder(None));
        };
        let member = members[owner];
        let witness = WitnessId { replica, member };
        view.is_down(member).then_some(DownHolder(Some(witness)))
    }

    /// The epoch in force in each replica.
    pub fn epochs(&self, pools: &Pools) -> Vec<Option<EpochId>> {
        let epoch = |pool| pools.get(pool)?.view().epoch();
        self.pools().map(epoch).collect()
    }

    /// Gives `trust` the rings and the members of the views that have changed.
    pub fn follow_views(&self, pools: &Pools) {
        let view = |replica| Some(pools.get(self.pool(replica))?.view());
        let mut revisions = self.revisions.borrow_mut();
        let is_known = |replica| view(replica).is_none_or(|it| it.revision() == revisions[replica]);
        if self.replicas().all(is_known) {
            return;
        }

        let mut trust = self.trust_mut();
        let mut all_voters = vec![Voters::default(); self.pools.len()];
        for (replica, voters) in all_voters.iter_mut().enumerate() {
            let Some(view) = view(replica) else { continue };
            revisions[replica] = view.revision();
            let members = view.members().map(|(id, _)| id);
            voters.all = members.filter(|&id| view.is_wanted(id)).collect();
            voters.next_ring = view.next_members();
            if let Some((ring, members)) = view.ring() {
                trust.set_ring(replica, ring);
                voters.ring = members.into();
            }
        }
        trust.set_voters(all_voters);
    }

    pub(super) fn report_failed_write(&self, failure: WriteFailure, now: Time) {
        let first = &self.pools[0];
        if let Some(status) = &first.replica {
            status.failed_writes.fetch_add(1, Relaxed);
        }
        let reason = failure.to_string();
        if self.failures.borrow_mut().allows(&reason, now) {
            warn!(
                pool = first.name,
                reason, "a write to the replicas has failed"
            );
        }
    }

    /// Counts a client's write, which has been answered with `code`.
    pub(super) fn count_write(&self, query: &Query, code: Code) {
        let verb = Verb::of_query(query);
        for &counter in stats::counters_of_write(verb, code) {
            self.unreported_writes.borrow_mut()[counter] += 1;
        }
    }

    pub(super) fn take_unreported_writes(&self) -> Counters {
        self.unreported_writes.take()
    }

    pub(super) fn note_write(&self) {
        self.has_written.set(true);
    }

    /// Whether a write has begun since the last call.
    pub(super) fn take_has_written(&self) -> bool {
        self.has_written.take()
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
        let is_informed = trust.is_informed(now);
        if trust.home_of_all(now).is_some() || !is_informed {
            self.had_home.set(now);
        }

        // After a pause of this process every lease has ended, which says nothing of the replicas.
        let is_known = is_informed || trust.is_cut_off();
        if !self.reports || !is_known {
            return;
        }
        for (replica, pool) in self.pools.iter().enumerate() {
            status::report(&trust, replica, pool, now);
        }
    }
}

/// A holder that is down. `None` if its replica has no members.
pub struct DownHolder(pub Option<WitnessId>);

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
