//! All of an engine's replica sets, and the operations that they need of their own accord.

use std::mem;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::abandoned::AbandonedWrites;
use super::list_poll::PollExtras;
use super::marking::Marking;
use super::repair::Repairer;
use super::reports::{report_all_reads, report_writes};
use super::set::ReplicaSet;
use super::{bump, list_poll, poll, stand_in};
use crate::engine::event::PoolId;
use crate::engine::inflight::{Caller, Inflight};
use crate::engine::pools::Pools;
use crate::engine::route_table::RouteTable;
use crate::replication::RepairLink;
use crate::time::Time;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);

/// Most engines have no replica set.
pub struct ReplicaSets {
    in_routes: Vec<Rc<ReplicaSet>>,
    /// A set that has left the routes is polled, and keeps its pools, until its requests are over.
    retiring: Vec<Rc<ReplicaSet>>,
    /// Only a keeper's engine has a link, and repairs its member through it.
    repair_link: Option<Arc<RepairLink>>,
    /// Whether this engine is the one that reports which replicas are trusted.
    reports: bool,
    /// When the members are next told of the applications' reads.
    next_report: Time,
}

impl ReplicaSets {
    pub fn new(repair_link: Option<Arc<RepairLink>>, reports: bool) -> Self {
        Self {
            in_routes: Vec::new(),
            retiring: Vec::new(),
            repair_link,
            reports,
            next_report: Time::LONG_AGO,
        }
    }

    /// A set keeps what it knows of the marks as long as it has the same pools.
    pub fn set_routes(&mut self, routes: &RouteTable, inflight: &mut Inflight, now: Time) {
        let mut old = mem::take(&mut self.in_routes);
        for pools in routes.replica_sets() {
            let ids = || pools.iter().map(|pool| pool.id);
            if let Some(index) = old.iter().position(|set| set.pools().eq(ids())) {
                self.in_routes.push(old.remove(index));
                continue;
            }
            let set = Rc::new(ReplicaSet::new(
                pools,
                self.repair_link.is_some(),
                self.reports,
                now,
            ));
            self.add_keeper_operations(&set, inflight);
            self.in_routes.push(set);
        }
        self.retiring.extend(old);
    }

    fn add_keeper_operations(&self, set: &Rc<ReplicaSet>, inflight: &mut Inflight) {
        let (Some(link), Some(replica)) = (&self.repair_link, set.local()) else {
            return;
        };
        let abandoned = AbandonedWrites::new(set, replica, link.member.clone());
        inflight.add(Caller::Nobody, |operation| abandoned.run(operation));
        let repair = Rc::default();
        let marking = Marking::new(set, replica, link.member.clone(), Rc::clone(&repair));
        inflight.add(Caller::Nobody, |operation| marking.run(operation));
        let repairer = Repairer::new(set, replica, link.clone(), repair);
        inflight.add(Caller::Nobody, |operation| repairer.run(operation));
    }

    #[inline]
    pub fn has_retiring(&self) -> bool {
        !self.retiring.is_empty()
    }

    /// Drops the retiring sets whose requests are over.
    pub fn drop_retired(&mut self) {
        self.retiring.retain(|set| set.has_requests());
    }

    /// Whether a retiring set may have further requests for `pool`.
    pub fn needs(&self, pool: PoolId) -> bool {
        let has_pool = |set: &Rc<ReplicaSet>| set.replica_of(pool).is_some();
        self.retiring.iter().any(has_pool)
    }

    pub fn in_routes(&self) -> &[Rc<ReplicaSet>] {
        &self.in_routes
    }

    #[inline]
    fn all(&self) -> impl Iterator<Item = &Rc<ReplicaSet>> {
        self.in_routes.iter().chain(&self.retiring)
    }

    /// The set that `pool` is a replica in.
    #[inline]
    pub fn find(&self, pool: PoolId) -> Option<&Rc<ReplicaSet>> {
        let (set, _) = self.find_replica(pool)?;
        Some(set)
    }

    /// The set that `pool` is a replica in, and its place there.
    #[inline]
    pub fn find_replica(&self, pool: PoolId) -> Option<(&Rc<ReplicaSet>, usize)> {
        for set in &self.in_routes {
            if let Some(replica) = set.replica_of(pool) {
                return Some((set, replica));
            }
        }
        None
    }

    /// Returns whether a flush may go ahead.
    pub fn prepare_flush(&self, now: Time) -> bool {
        let mut is_ready = true;
        for set in &self.in_routes {
            is_ready &= set.trust_mut().prepare_flush(now);
        }
        is_ready
    }

    /// Whether a client's request is still running. A write runs until it has filled its copies.
    pub fn have_requests(&self) -> bool {
        self.all().any(|set| set.has_requests())
    }

    #[inline]
    pub fn next_poll(&self) -> Time {
        let mut next = Time::NEVER;
        for set in self.all() {
            next = next.min(set.trust().next_poll());
            next = next.min(set.hits().next_batch());
        }
        next
    }

    /// Adds an operation for each reading of a mark that is due, and for the sampled hits.
    #[inline]
    pub fn add_polls(&mut self, inflight: &mut Inflight, pools: &Pools, now: Time) {
        if !self.in_routes.is_empty() && now >= self.next_report {
            self.add_reports(inflight, now);
        }
        for set in self.all() {
            if now >= set.trust().next_poll() {
                self.add_polls_of(set, inflight, pools, now);
            }
            if now >= set.hits().next_batch() {
                let hits = set.hits().take_batch();
                let set = set.clone();
                inflight.add(Caller::Nobody, |operation| bump::run(operation, set, hits));
            }
        }
    }

    #[cold]
    fn add_reports(&mut self, inflight: &mut Inflight, now: Time) {
        self.next_report = now + REPORT_INTERVAL;
        for set in self.in_routes.clone() {
            inflight.add(Caller::Nobody, |operation| async move {
                report_all_reads(&operation, &set);
                report_writes(&operation, &set);
            });
        }
    }

    #[inline(never)]
    fn add_polls_of(
        &self,
        set: &Rc<ReplicaSet>,
        inflight: &mut Inflight,
        pools: &Pools,
        now: Time,
    ) {
        set.follow_views(pools);
        let due = set.trust_mut().poll(now);
        for poll in due.marks {
            let set = set.clone();
            inflight.add(Caller::Nobody, |operation| poll::run(operation, set, poll));
        }
        let misses_keepers = set.trust().misses_keepers(now);
        if misses_keepers && !set.is_standing_in.replace(true) {
            let set = set.clone();
            inflight.add(Caller::Nobody, |operation| stand_in::run(operation, set));
        }
        let extras = PollExtras {
            reads_report: self.repair_link.is_some() || misses_keepers,
            reads_highest_cas: !due.lists.is_empty() && set.take_has_written(),
        };
        for poll in due.lists {
            let set = set.clone();
            inflight.add(Caller::Nobody, |operation| {
                list_poll::run(operation, set, poll, extras)
            });
        }
    }
}
