//! Looks at a proxy once a second, off the requests' path, and keeps the list of its problems.

mod failures;
mod hit_rate;
mod lost_members;
mod open_problems;

use std::sync::Arc;

use self::failures::Failures;
use self::hit_rate::UsualHitRate;
use self::lost_members::LostMembers;
use self::open_problems::OpenProblems;
use super::activity::Activity;
use super::problems::members::Observed;
use super::problems::{self, Problem, ProblemKind};
use super::report::{PoolReport, RingReport};
use super::window::{Recent, Window};
use crate::clock;
use crate::engine::ProxyStatus;
use crate::pools::RunningPool;

pub struct Monitor {
    status: Arc<ProxyStatus>,
    window: Window,
    failures: Failures,
    hit_rate: UsualHitRate,
    lost_members: LostMembers,
    open: OpenProblems,
}

impl Monitor {
    pub fn new(status: Arc<ProxyStatus>) -> Self {
        Self {
            status,
            window: Window::new(),
            failures: Failures::default(),
            hit_rate: UsualHitRate::default(),
            lost_members: LostMembers::default(),
            open: OpenProblems::default(),
        }
    }

    /// Brings the problems up to date, and logs those that have begun or ended. `report` must be
    /// that of these `pools`. Returns the recent counts.
    pub fn look(&mut self, pools: &[RunningPool], report: &RingReport) -> Recent {
        let now = clock::now();
        let recent = self.window.advance(&self.status, pools, now);

        let mut found = problems::ring::find(report);
        for (pool, report) in pools.iter().zip(&report.pools) {
            let members = self.observe_members(pool, report, &recent);
            found.extend(problems::members::find(&members, &recent));
        }
        found.extend(self.lost_members.find(pools, &report.pools, now));
        found.extend(problems::requests::find(&recent));
        found.extend(self.failures.find(&self.status.traffic, now));
        let traffic = &recent.traffic;
        found.extend(self.hit_rate.find(traffic.hits(), traffic.reads(), now));

        self.open.update(found, now, clock::wall_clock());
        recent
    }

    fn observe_members(
        &self,
        pool: &RunningPool,
        report: &PoolReport,
        recent: &Recent,
    ) -> Vec<Observed> {
        let mut members = Vec::new();
        for member in &report.members {
            let identity = &member.member.identity;
            let label = report.label_of(identity);
            members.push(Observed {
                counts: recent.member(pool.status.id, identity),
                is_up: member.up == Some(true),
                is_stalling: self.open.has(ProblemKind::MemberStalls, &label),
                label,
            });
        }
        members
    }

    pub fn activity(&mut self, pools: &[RunningPool], report: &RingReport) -> Activity {
        let recent = self.look(pools, report);
        Activity::new(self.problems(), &recent, pools)
    }

    /// How many members have been seen to lose all their keys.
    pub fn lost_members(&self) -> u64 {
        self.lost_members.count
    }

    /// The problems as of the last look.
    pub fn problems(&self) -> Vec<Problem> {
        self.open.reported()
    }
}
