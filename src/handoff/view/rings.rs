//! Works out the ring in force and the running handoff, from discovery and from the members' records.

use std::sync::Arc;
use std::time::Duration;

use super::members::Members;
use crate::handoff::claim::Share;
use crate::handoff::grant::MemberId;
use crate::handoff::record::{EpochId, Phase};
use crate::membership::Identity;
use crate::ring::Ring;
use crate::time::Time;

/// How long the ring in force outlives the last record that names it.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug)]
pub(super) struct InForce {
    pub ring: Arc<Ring>,
    /// In the order of the ring's roster.
    pub members: Vec<MemberId>,
    /// `None` without keepers, when the ring is discovery's.
    pub epoch: Option<EpochId>,
    pub since: Time,
}

/// A handoff away from the ring in force.
#[derive(Debug)]
pub(super) struct RunningHandoff {
    pub to: Share,
    /// The furthest that any member has got, and since when.
    pub phase: Phase,
    pub since: Time,
    /// Some member has released in another handoff from the same ring, as can happen in a partition.
    pub is_contested: bool,
}

#[derive(Debug, Default)]
pub(super) struct Rings {
    /// Discovery's ring, and the members that are leaving it.
    pub listed: Option<(Arc<Ring>, Vec<Identity>)>,
    pub in_force: Option<InForce>,
    pub handoff: Option<RunningHandoff>,
    /// Since when no record has named the ring in force.
    orphaned_since: Option<Time>,
}

impl Rings {
    #[inline]
    pub fn epoch(&self) -> Option<EpochId> {
        self.in_force.as_ref()?.epoch
    }

    /// The running handoff, once some member has released its keys. From then on it is bound to finish.
    #[inline]
    pub fn decided_handoff(&self) -> Option<&RunningHandoff> {
        self.handoff
            .as_ref()
            .filter(|handoff| handoff.phase == Phase::Released)
    }

    /// The members of every ring that matters, and those that are leaving.
    pub fn identities(&self) -> impl Iterator<Item = &Identity> {
        let listed = self.listed.iter().map(|(ring, _)| ring);
        let rings = listed.chain(self.in_force.iter().map(|in_force| &in_force.ring));
        let rings = rings.chain(self.handoff.iter().map(|handoff| &handoff.to.ring));
        rings
            .flat_map(|ring| ring.roster().identities())
            .chain(self.listed.iter().flat_map(|(_, leaving)| leaving))
    }

    /// Returns whether the ring in force or the handoff has changed.
    pub fn update(&mut self, members: &mut Members, now: Time) -> bool {
        let before = self.progress();
        let next = self.next_ring(members);
        let has_new_ring = next.is_some();
        if let Some((ring, epoch)) = next {
            let members = ring
                .roster()
                .identities()
                .map(|identity| members.find_or_add(identity))
                .collect();
            self.in_force = Some(InForce {
                ring,
                members,
                epoch,
                since: now,
            });
            self.handoff = None;
        }
        self.handoff = self.furthest_handoff(members).map(|(to, phase)| {
            let unchanged = self.handoff.as_ref().filter(|handoff| handoff.phase == phase);
            let mut from_this_ring = members.claims().filter(|(_, claim)| claim.ring_id() == self.epoch());
            let is_contested = from_this_ring
                .any(|(_, claim)| matches!(&claim.handoff, Some((other, Phase::Released)) if other.id != to.id));
            RunningHandoff { to, phase, since: unchanged.map_or(now, |handoff| handoff.since), is_contested }
        });
        has_new_ring || self.progress() != before
    }

    fn progress(&self) -> Option<(EpochId, Phase)> {
        self.handoff
            .as_ref()
            .map(|handoff| (handoff.to.id, handoff.phase))
    }

    /// The latest epoch that any record names is in force. Discovery's ring counts only while there is none.
    fn next_ring(&self, members: &Members) -> Option<(Arc<Ring>, Option<EpochId>)> {
        let latest = members
            .claims()
            .filter_map(|(_, claim)| claim.ring.as_ref())
            .max_by_key(|share| share.id);
        match (latest, &self.listed) {
            (Some(share), _) if Some(share.id) > self.epoch() => {
                Some((share.ring.clone(), Some(share.id)))
            }
            (_, Some((ring, _))) if self.epoch().is_none() => {
                let is_new = self
                    .in_force
                    .as_ref()
                    .is_none_or(|in_force| !Arc::ptr_eq(&in_force.ring, ring));
                is_new.then(|| (ring.clone(), None))
            }
            _ => None,
        }
    }

    fn furthest_handoff(&self, members: &Members) -> Option<(Share, Phase)> {
        let in_force = self
            .in_force
            .as_ref()
            .filter(|in_force| in_force.epoch.is_some())?;
        let current = members
            .claims()
            .filter(|(_, claim)| claim.ring_id() == in_force.epoch);
        let handoffs = current.filter_map(|(identity, claim)| {
            // A member that is not on the ring yet may propose a handoff that nobody joins. So its phase counts only
            // once it has released.
            let counts =
                |phase| phase == Phase::Released || in_force.ring.roster().contains(identity);
            claim.handoff.as_ref().filter(|(_, phase)| counts(*phase))
        });
        handoffs
            .max_by_key(|(to, phase)| (*phase == Phase::Released, to.id, *phase))
            .cloned()
    }

    /// Drops a ring that no member names any more, because its keepers were removed or have started afresh. Returns
    /// whether it did.
    pub fn drop_if_orphaned(&mut self, members: &Members, now: Time) -> bool {
        let is_named = members
            .claims()
            .any(|(_, claim)| claim.ring_id() >= self.epoch());
        let is_any_up = members.iter().any(|(_, member)| member.is_up());
        self.orphaned_since = (is_any_up && !is_named).then(|| self.orphaned_since.unwrap_or(now));
        let is_over = self
            .orphaned_since
            .take_if(|since| now.since(*since) >= ORPHAN_TIMEOUT)
            .is_some();
        self.in_force.take_if(|_| is_over).is_some()
    }
}
