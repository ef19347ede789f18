//! The operation by which a keeper looks after the list of marks. It runs for as long as the
//! keeper's engine has its replicas, and waits for no member, so that none can hold it up.

use std::cell::Cell;
use std::rc::{Rc, Weak};
use std::time::Duration;

use super::notes;
use super::set::ReplicaSet;
use super::unreachable::MemberAbsences;
use crate::engine::event::PoolMember;
use crate::engine::inflight::{MemberRequest, Operation};
use crate::engine::pools::Pools;
use crate::protocol::MetaLine;
use crate::replication::{
    FormatSwitch, KeeperReport, Marker, Missed, REPORT_KEY, Reconciler, RepairState, Stage,
};
use crate::time::Time;

const CALM_INTERVAL: Duration = Duration::from_millis(50);
/// The interval while some member is away or marked.
const BUSY_INTERVAL: Duration = Duration::from_millis(10);
/// A keeper stores its report again and again, since a flush takes the item.
const REPORT_INTERVAL: Duration = Duration::from_millis(250);
/// In seconds. The report of a keeper that has died counts no longer.
const REPORT_TTL: u8 = 2;

pub struct Marking {
    set: Weak<ReplicaSet>,
    /// The keeper's own replica.
    replica: usize,
    /// The name of the keeper's own member.
    member: String,
    repair: Rc<Cell<RepairState>>,
    reconciler: Reconciler,
    switch: FormatSwitch,
    marker: Marker,
    absences: MemberAbsences,
    /// The keeper's last report, and when it was stored.
    published: Option<(KeeperReport, Time)>,
    /// The highest number of any list that this keeper has seen.
    latest_list: Option<u64>,
}

impl Marking {
    pub fn new(
        set: &Rc<ReplicaSet>,
        replica: usize,
        member: String,
        repair: Rc<Cell<RepairState>>,
    ) -> Self {
        Self {
            set: Rc::downgrade(set),
            replica,
            reconciler: Reconciler::new(&member, replica),
            member,
            repair,
            switch: FormatSwitch::default(),
            marker: Marker::new(replica),
            absences: MemberAbsences::default(),
            published: None,
            latest_list: None,
        }
    }

    pub async fn run(mut self, operation: Operation) {
        while let Some(set) = self.set.upgrade()
            && set.trust().reads_lists()
        {
            let interval = self.step(&operation, &set);
            drop(set);
            operation.sleep_until(operation.now() + interval).await;
        }
    }

    /// Returns the time until the next step.
    fn step(&mut self, operation: &Operation, set: &ReplicaSet) -> Duration {
        let now = operation.now();
        set.follow_views(&operation.pools());
        let unreachable = self.absences.find_unreachable(set, &operation.pools(), now);
        let mut report = None;
        let own = self.own_member(set, &operation.pools());
        if let Some((member, share)) = own
            && set.trust().uses_list()
        {
            let own = report.insert(KeeperReport {
                share,
                unreachable,
                repair: self.repair.get(),
            });
            self.publish(operation, member, own);
        }
        if let Some((member, _)) = own {
            self.create_counters(operation, set, member);
        }

        let epochs = set.epochs(&operation.pools());
        let mut trust = set.trust_mut();
        let do_members_agree = self.reconciler.step(&mut trust, now);
        if do_members_agree {
            self.switch.step(&mut trust, now);
        }
        if do_members_agree && let Some(report) = &report {
            self.marker.step(&mut trust, report, &epochs, now);
        }
        let has_marks = trust.lease(now).is_some_and(|it| !it.list.marks.is_empty());
        if has_marks || (trust.uses_list() && !self.absences.is_empty()) {
            BUSY_INTERVAL
        } else {
            CALM_INTERVAL
        }
    }

    /// The keeper's member and its keys, if it is on the ring.
    fn own_member(&self, set: &ReplicaSet, pools: &Pools) -> Option<(PoolMember, Missed)> {
        let (ring, ids) = pools.get(set.pool(self.replica))?.view().ring()?;
        let mut identities = ring.roster().identities();
        let index = identities.position(|identity| identity.name == self.member)?;
        let id = PoolMember {
            pool: set.pool(self.replica),
            member: ids[index],
        };
        Some((id, Missed::share(ring.roster().digest(), &self.member)))
    }

    fn publish(&mut self, operation: &Operation, own: PoolMember, report: &KeeperReport) {
        let now = operation.now();
        if let Some((last, stored)) = &self.published
            && last == report
            && now < *stored + REPORT_INTERVAL
        {
            return;
        }
        let value = serde_json::to_vec(report).unwrap_or_default();
        let line = MetaLine::set(REPORT_KEY, value.len()).exptime(REPORT_TTL);
        operation.send_unawaited_to(own, MemberRequest::meta(&line).with_body(&value[..]));
        self.published = Some((report.clone(), now));
    }

    /// A counter is created only once, since a second one would hide the loss of the first.
    fn create_counters(&mut self, operation: &Operation, set: &ReplicaSet, own: PoolMember) {
        let lease = set.trust().lease(operation.now()).cloned();
        let Some(lease) = lease else { return };
        for mark in &lease.list.marks {
            if let Some(book) = mark.notes
                && self.latest_list.is_some_and(|latest| latest < book.from)
                && mark.stage == Stage::Suspect
                && mark.replica != self.replica
            {
                notes::create_counter(operation, own, book.id);
            }
        }
        self.latest_list = self.latest_list.max(Some(lease.list.number));
    }
}
