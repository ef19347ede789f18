//! Finds the members that one thread has been unable to use for long enough to say so.

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use super::set::ReplicaSet;
use crate::engine::pools::Pools;
use crate::handoff::View;
use crate::replication::{MemberSet, Missed};
use crate::time::Time;

/// A member whose connection has failed counts as unreachable after this long.
const DOWN_TIME: Duration = Duration::from_millis(50);
/// A member that answers, but does not serve its keys, counts as unreachable after this long.
const REFUSING_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct MemberAbsences {
    /// Since when each member has not served its keys.
    absences: BTreeMap<(usize, Missed), Time>,
}

impl MemberAbsences {
    pub fn is_empty(&self) -> bool {
        self.absences.is_empty()
    }

    /// A thread that is cut off itself blames nobody.
    pub fn find_unreachable(&mut self, set: &ReplicaSet, pools: &Pools, now: Time) -> MemberSet {
        let earlier = mem::take(&mut self.absences);
        let mut unreachable = MemberSet::new();
        if set.trust().witnesses().is_cut_off() {
            return unreachable;
        }
        for replica in set.replicas() {
            let Some(pool) = pools.get(set.pool(replica)) else {
                continue;
            };
            for (share, patience) in absent_members(pool.view()) {
                let since = earlier.get(&(replica, share)).copied().unwrap_or(now);
                self.absences.insert((replica, share), since);
                if now >= since + patience {
                    unreachable.insert((replica, share));
                }
            }
        }
        unreachable
    }
}

/// The shares of the members that do not serve their keys, each with how long that may last.
fn absent_members(view: &View) -> Vec<(Missed, Duration)> {
    let mut absent = Vec::new();
    let Some((ring, ids)) = view.ring() else {
        return absent;
    };
    for (&id, member) in ids.iter().zip(ring.roster().identities()) {
        if !view.is_holding(id) {
            let patience = if view.is_down(id) {
                DOWN_TIME
            } else {
                REFUSING_TIME
            };
            absent.push((
                Missed::share(ring.roster().digest(), &member.name),
                patience,
            ));
        }
    }
    absent
}
