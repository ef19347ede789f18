//! The operation that runs for as long as a keeper's engine has its replicas. It gives the keeper
//! its job, and exchanges the receipts.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::notes;
use super::set::ReplicaSet;
use super::zone_absences::ZoneAbsences;
use crate::engine::inflight::{MemberRequest, Offer, Operation};
use crate::engine::pool::Response;
use crate::engine::pools::Pools;
use crate::handoff::LEASE_WAIT;
use crate::protocol::MetaLine;
use crate::replication::{
    MemberRepair, Missed, OwnMember, Repair, RepairJob, RepairLink, RepairState, ZoneTrust,
    is_format_1_in_force, receipt_key,
};
use crate::time::Time;

const STEP_INTERVAL: Duration = Duration::from_millis(50);
const RECEIPT_INTERVAL: Duration = Duration::from_millis(250);
/// In seconds. A keeper stores its receipt again and again until the mark is cleared.
const RECEIPT_TTL: u8 = 10;

pub struct Repairer {
    set: Weak<ReplicaSet>,
    /// The keeper's own replica.
    replica: usize,
    link: Arc<RepairLink>,
    own: OwnMember,
    // Format 2.
    member_repair: MemberRepair,
    /// What the operation that changes the list is to know.
    state: Rc<Cell<RepairState>>,
    // Format 1.
    zone_repair: Repair,
    absences: ZoneAbsences,
    next_exchange: Time,
    /// Until then some proxies may skip the keeper's replica as one that they do not know.
    ignored_until: Time,
}

impl Repairer {
    pub fn new(
        set: &Rc<ReplicaSet>,
        replica: usize,
        link: Arc<RepairLink>,
        state: Rc<Cell<RepairState>>,
    ) -> Self {
        Self {
            set: Rc::downgrade(set),
            replica,
            own: OwnMember::new(link.member.clone()),
            link,
            next_exchange: Time::LONG_AGO,
            ignored_until: Time::LONG_AGO,
            member_repair: MemberRepair::default(),
            state,
            zone_repair: Repair::default(),
            absences: ZoneAbsences::default(),
        }
    }

    pub async fn run(mut self, operation: Operation) {
        while let Some(set) = self.set.upgrade() {
            let now = operation.now();
            set.trust_mut().handle_use(now);
            if let Some(pool) = operation.pools().get(set.pool(self.replica))
                && let Some((ring, _)) = pool.view().ring()
                && let Some(epoch) = pool.view().epoch()
            {
                self.own.set_ring(ring, epoch);
            }

            if set.trust().uses_list() {
                self.zone_repair = Repair::default();
                self.repair_member(&operation, &set).await;
            } else {
                if self.member_repair.abandon() {
                    self.link.has_lost_keys.store(true, Relaxed);
                }
                self.repair_zone(&operation, &set).await;
            }
            self.state.set(self.member_repair.state());
            drop(set);
            operation.sleep_until(now + STEP_INTERVAL).await;
        }
    }

    async fn repair_member(&mut self, operation: &Operation, set: &ReplicaSet) {
        let repair = &mut self.member_repair;
        if self.link.has_lost_keys.swap(false, Relaxed) {
            repair.handle_loss();
        }
        let to_read = repair.step(&set.trust(), self.replica, &self.own, operation.now());
        if let Some(book) = to_read {
            let keys = notes::read_all(operation, set, self.replica, book).await;
            repair.handle_notes(keys, &self.own);
        }

        let job = repair.job().cloned();
        if self.post(job).is_some() {
            self.member_repair.handle_job_done();
        }
    }

    async fn repair_zone(&mut self, operation: &Operation, set: &ReplicaSet) {
        let now = operation.now();
        if is_format_1_in_force(&set.trust(), now) {
            self.absences.report(set, &mut operation.pools(), now);
            if self.may_be_ignored(set, &operation.pools()) {
                self.ignored_until = now + LEASE_WAIT;
            }
            self.step_zone_repair(set.trust_mut().zones_mut(), now);
        } else {
            self.zone_repair = Repair::default();
        }

        if let Some(job) = self.post(self.zone_repair.job().cloned())
            && let Some(receipt) = self.zone_repair.receipt()
            && self.exchange_receipts(operation, set, &job, receipt).await
        {
            let mut trust = set.trust_mut();
            self.zone_repair
                .clear_mark(trust.zones_mut(), self.replica, operation.now());
        }
    }

    /// Whether some member still serves proxies that do not know of the keeper's replica.
    fn may_be_ignored(&self, set: &ReplicaSet, pools: &Pools) -> bool {
        let Some(own) = set.status(self.replica) else {
            return false;
        };
        let others = set.replicas().filter(|&replica| replica != self.replica);
        let mut others = others.filter_map(|replica| pools.get(set.pool(replica)));
        others.any(|pool| pool.zones.tolerates_ignoring(&own.zone))
    }

    fn step_zone_repair(&mut self, trust: &mut ZoneTrust, now: Time) {
        // The keeper's own memcached has lost keys. Reporting that is tried until it is allowed.
        if self.link.has_lost_keys.swap(false, Relaxed) {
            let mut shares = self.own.latest_shares();
            if !shares.all(|share| trust.report(self.replica, share, now)) {
                self.link.has_lost_keys.store(true, Relaxed);
            }
        }
        if trust.quorum().is_standby(self.replica) || now < self.ignored_until {
            // Some proxies may not know of a standby, and so skip it without saying so.
            trust.report(self.replica, Missed::All, now);
        } else {
            self.zone_repair.step(trust, self.replica, &self.own, now);
        }
    }

    /// Gives the keeper its `job`. Returns the job once the keeper has finished it.
    fn post(&self, job: Option<Arc<RepairJob>>) -> Option<Arc<RepairJob>> {
        self.link.set_job(job.clone().filter(|job| !job.is_empty()));
        job.filter(|_| self.link.job().is_none())
    }

    /// Stores the keeper's receipt, and returns whether every member has the same. A receipt that
    /// cannot be stored or read just now is looked for again in the next exchange.
    async fn exchange_receipts(
        &mut self,
        operation: &Operation,
        set: &ReplicaSet,
        job: &RepairJob,
        receipt: String,
    ) -> bool {
        if operation.now() < self.next_exchange {
            return false;
        }
        self.next_exchange = operation.now() + RECEIPT_INTERVAL;
        let pool = set.pool(self.replica);
        let own = MetaLine::set(receipt_key(&self.link.member), receipt.len()).exptime(RECEIPT_TTL);
        let store = MemberRequest::meta(&own).with_body(receipt.as_bytes());
        operation.offer(pool, store, |_| ());

        let mut offers = Vec::new();
        for member in job.members() {
            let line = MetaLine::get(receipt_key(member)).return_value();
            let read = |response: Response| Some(response.hit()?.value?.to_vec());
            offers.push(operation.offer(pool, MemberRequest::meta(&line), read));
        }
        for offer in offers {
            let Offer::Sent(found) = offer else {
                return false;
            };
            if found.await.as_deref() != Some(receipt.as_bytes()) {
                return false;
            }
        }
        true
    }
}
