//! Notices members that lose all their keys, by restarting or by leaving the ring while down.
//!
//! Keepers count such keys too. But there may be no keepers, or none may be left.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::admin::problems::keepers::EVENT_SECONDS;
use crate::admin::problems::{Problem, members};
use crate::admin::report::PoolReport;
use crate::engine::PoolId;
use crate::membership::Identity;
use crate::pools::RunningPool;
use crate::time::Time;

/// A proxy that was paused can find a member gone just before it learns of its orderly departure.
const MIN_DOWN_TIME: Duration = Duration::from_secs(1);

/// A member of a ring, as of the last look.
#[derive(Clone, Copy, Default)]
struct LastSeen {
    has_been_up: bool,
    down_since: Option<Time>,
    is_dead: bool,
    restarts: u64,
}

#[derive(Default)]
pub struct LostMembers {
    members: BTreeMap<(PoolId, Identity), LastSeen>,
    /// The losses of the last minutes, by their subjects.
    losses: BTreeMap<String, (Time, Problem)>,
    pub count: u64,
}

impl LostMembers {
    /// `reports` are those of the `pools`.
    pub fn find(
        &mut self,
        pools: &[RunningPool],
        reports: &[PoolReport],
        now: Time,
    ) -> Vec<Problem> {
        let mut earlier = std::mem::take(&mut self.members);
        for (pool, report) in pools.iter().zip(reports) {
            let id = pool.status.id;
            for (member, metrics) in pool.members() {
                let key = (id, member);
                let last = earlier.remove(&key).unwrap_or_default();
                let is_up = metrics.up.load(Relaxed);
                let down_since = (!is_up).then(|| last.down_since.unwrap_or(now));
                let seen = LastSeen {
                    has_been_up: last.has_been_up || is_up,
                    down_since,
                    is_dead: down_since.is_some_and(|since| now.since(since) >= MIN_DOWN_TIME),
                    restarts: metrics.restarts.load(Relaxed),
                };
                if last.has_been_up && seen.restarts > last.restarts {
                    self.add(members::lost(report, &key.1, "has restarted"), now);
                }
                self.members.insert(key, seen);
            }

            for ((_, member), last) in earlier.extract_if(.., |(pool, _), _| *pool == id) {
                if last.has_been_up && last.is_dead {
                    self.add(
                        members::lost(report, &member, "has left while it was down"),
                        now,
                    );
                }
            }
        }

        self.losses
            .retain(|_, (at, _)| now.since(*at).as_secs() <= EVENT_SECONDS);
        self.losses.values().map(|(_, it)| it.clone()).collect()
    }

    fn add(&mut self, problem: Problem, now: Time) {
        self.count += 1;
        self.losses.insert(problem.subject.clone(), (now, problem));
    }
}
