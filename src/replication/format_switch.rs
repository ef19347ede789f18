//! How keepers put the list of marks in force, and take it out again. At no time can one thread
//! write by format 1 while another writes by format 2.
//!
//! A process that cannot use format 2 shows itself without knowing so. Its reads leave memcached's
//! flag for a fetched item on the marks of format 1, and it puts back those that are missing.

use std::rc::Rc;
use std::time::Duration;

use tracing::{info, warn};

use super::mark::{Mark, MarkState};
use super::mark_list::MarkList;
use super::sighting::Sighting;
use super::trust::Trust;
use super::zone_trust::ZoneTrust;
use crate::time::Time;

/// An idle proxy of format 1 reads the marks once a second.
const UNREAD_TIME: Duration = Duration::from_millis(1500);
/// Marks that have been read are stored anew this often, to see whether they still are.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(5);
/// By this time no thread has a lease on the list from before it came into force.
const DELETION_DELAY: Duration = Duration::from_millis(600);
/// For this long after the list has left force, format 1 cannot have skipped a replica and then
/// lost the marks that say so.
const HANDOVER_TIME: Duration = Duration::from_millis(1500);

#[derive(Debug, Default)]
pub struct FormatSwitch {
    /// Since when the marks of format 1 have been unread, or read.
    unread_since: Option<Time>,
    read_since: Option<Time>,
    /// Since when the list has been in force.
    in_force_since: Option<Time>,
    /// The last time at which the list was seen in force.
    last_in_force: Option<Time>,
}

impl FormatSwitch {
    pub fn step(&mut self, trust: &mut Trust, now: Time) {
        let Some(lease) = trust.witnesses().lease(now) else {
            self.unread_since = None;
            return;
        };
        let list = lease.list.clone();
        if list.is_in_force {
            self.unread_since = None;
            self.last_in_force = Some(lease.asked);
            self.keep_or_withdraw(trust, &list, now);
            return;
        }

        self.in_force_since = None;
        if trust.witnesses().has_stood(now) {
            self.hand_over(trust, &list, now);
        }
        if trust.quorum().allows_list() {
            self.upgrade(trust, &list, now);
        }
    }

    fn keep_or_withdraw(&mut self, trust: &mut Trust, list: &Rc<MarkList>, now: Time) {
        if !trust.uses_list() {
            warn!("some process goes by replica format 1, so whole zones are trusted again");
            let mut next = list.successor();
            next.is_in_force = false;
            trust.change_lists(now, |all| all.propose_narrower(next, now));
            return;
        }
        if now < *self.in_force_since.get_or_insert(now) + DELETION_DELAY {
            return;
        }
        let zones = trust.zones_mut();
        for replica in zones.quorum().replicas() {
            if let Some(cas) = cas_where(zones, replica, now, Mark::is_bare) {
                zones.delete_marks(replica, &cas, now);
            }
        }
    }

    /// Clears the new marks of the replicas that had missed nothing, which spares them a repair.
    fn hand_over(&self, trust: &mut Trust, list: &MarkList, now: Time) {
        if self
            .last_in_force
            .is_none_or(|at| now >= at + HANDOVER_TIME)
        {
            return;
        }
        for replica in trust.quorum().replicas() {
            let is_whole = list.zones.get(replica) == trust.names().get(replica)
                && list.marks_of(replica).next().is_none()
                && !trust.quorum().is_standby(replica);
            let is_new = |mark: &Mark| !mark.is_complete && mark.missed.is_empty();
            if is_whole && let Some(cas) = cas_where(trust.zones(), replica, now, is_new) {
                trust.zones_mut().handle_repair(replica, &cas, now);
            }
        }
    }

    /// Sets all the marks of format 1, so that it has no home, and then puts the list in force.
    fn upgrade(&mut self, trust: &mut Trust, list: &MarkList, now: Time) {
        if is_fenced(trust.zones(), now) && trust.witnesses().has_stood(now) {
            info!("every process knows replica format 2, so members are trusted one by one");
            let mut next = list.successor();
            next.is_in_force = true;
            next.zones = trust.names().into();
            next.marks.clear();
            trust.change_lists(now, |all| all.propose_step(next, now));
            return;
        }

        let zones = trust.zones_mut();
        let replicas = zones.quorum().replicas();
        let is_read = replicas
            .clone()
            .any(|it| zones.sightings(it).any(Sighting::was_read));
        if is_read {
            self.unread_since = None;
        } else if now >= *self.unread_since.get_or_insert(now) + UNREAD_TIME
            && replicas.clone().all(|it| zones.is_trusted(it, now))
        {
            zones.set_all_marks(now);
        }

        if !is_read {
            self.read_since = None;
        } else if now >= *self.read_since.get_or_insert(now) + RENEWAL_INTERVAL {
            self.read_since = None;
            for replica in replicas {
                let is_clear = |mark: &Mark| mark.state == MarkState::Clear;
                if let Some(cas) = cas_where(zones, replica, now, is_clear) {
                    zones.handle_repair(replica, &cas, now);
                }
            }
        }
    }
}

/// Whether format 1 may be repaired, and so trusted. Nobody may still go by a list.
pub fn is_format_1_in_force(trust: &Trust, now: Time) -> bool {
    let witnesses = trust.witnesses();
    match witnesses.lease(now) {
        Some(lease) => {
            let has_been_out_of_force = now >= lease.since + HANDOVER_TIME;
            !lease.list.is_in_force && (has_been_out_of_force || witnesses.has_stood(now))
        }
        None => {
            let mut lists = witnesses.readings(now).flat_map(|(_, it)| &it.list);
            let was_in_force = witnesses.last_lease().is_some_and(|it| it.list.is_in_force);
            !was_in_force && !lists.any(|list| list.is_in_force)
        }
    }
}

/// Whether a repair by format 1 would still take the replicas for complete. No member may be
/// skipped until those marks have been deleted.
pub(super) fn has_old_marks(zones: &ZoneTrust) -> bool {
    let is_old = |sighting: &Sighting| !sighting.is_down() && sighting.mark().is_some();
    let mut replicas = zones.quorum().replicas();
    replicas.any(|replica| zones.is_quorum(replica, is_old))
}

/// Whether no replica has missed a write, and none can be the home by format 1.
fn is_fenced(zones: &ZoneTrust, now: Time) -> bool {
    let has_stood = |sighting: &Sighting| {
        sighting.set_span(now).is_some() && sighting.mark().is_some_and(Mark::is_bare)
    };
    let mut replicas = zones.quorum().replicas();
    !zones.is_in_use(now) && replicas.all(|replica| zones.is_quorum(replica, has_stood))
}

/// The cas of each witness's mark of `replica`, where that `is_wanted`. `None` if none is.
fn cas_where(
    zones: &ZoneTrust,
    replica: usize,
    now: Time,
    is_wanted: impl Fn(&Mark) -> bool,
) -> Option<Vec<Option<u64>>> {
    let mut cas = Vec::new();
    for sighting in zones.sightings(replica) {
        let is_found = sighting.is_recent(now) && sighting.mark().is_some_and(&is_wanted);
        cas.push(is_found.then(|| sighting.cas()));
    }
    cas.iter().any(Option::is_some).then_some(cas)
}
