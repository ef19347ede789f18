//! In format 1, a keeper sets the mark of a replica that has a member away.

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use super::set::ReplicaSet;
use crate::engine::pools::Pools;
use crate::handoff::{MemberId, View};
use crate::replication::Missed;
use crate::time::Time;

/// A member that has not served for this long may come back empty, or never.
const ABSENCE_TIME: Duration = Duration::from_secs(1);
/// Replicas that lose members together are reported in turn, so that the last one stays trusted.
const ABSENCE_STAGGER: Duration = Duration::from_millis(250);

/// A member that does not serve its keys.
#[derive(Clone, Copy)]
enum Absence {
    Unreported { since: Time },
    Reported,
}

#[derive(Default)]
pub struct ZoneAbsences {
    /// By replica, and by the keys that the member has.
    absences: BTreeMap<(usize, Missed), Absence>,
}

impl ZoneAbsences {
    /// Without these reports, a replica that loses a member while nobody writes would stay trusted,
    /// and lack its keys.
    pub fn report(&mut self, set: &ReplicaSet, pools: &mut Pools, now: Time) {
        let earlier = mem::take(&mut self.absences);
        let mut trust = set.trust_mut();
        let trust = trust.zones_mut();
        if trust.is_cut_off() {
            return;
        }
        for replica in set.replicas() {
            let Some(pool) = pools.get_mut(set.pool(replica)) else {
                continue;
            };
            let patience = ABSENCE_TIME + ABSENCE_STAGGER * replica as u32;
            for (member, missed) in absent_members(pool.view()) {
                pool.update_view(now, |view| view.read_record(member, now));
                let known = earlier.get(&(replica, missed)).copied();
                let mut absence = known.unwrap_or(Absence::Unreported { since: now });
                if let Absence::Unreported { since } = absence
                    && now >= since + patience
                    && trust.report(replica, missed, now)
                {
                    absence = Absence::Reported;
                }
                self.absences.insert((replica, missed), absence);
            }
        }
    }
}

/// The members of the keepers' ring that do not serve their keys, each with those keys.
fn absent_members(view: &View) -> Vec<(MemberId, Missed)> {
    let mut absent = Vec::new();
    let (Some((ring, ids)), Some(_)) = (view.ring(), view.epoch()) else {
        return absent;
    };
    for (&id, member) in ids.iter().zip(ring.roster().identities()) {
        if !view.is_holding(id) {
            absent.push((id, Missed::share(ring.roster().digest(), &member.name)));
        }
    }
    absent
}
