//! Works out the ring in force and the running handoff, from discovery and from the members'
//! records.

use std::sync::Arc;
use std::time::Duration;

use super::members::KnownMembers;
use crate::handoff::claim::{Claim, ClaimedHandoff, Share};
use crate::handoff::epoch::EpochId;
use crate::handoff::grant::MemberId;
use crate::handoff::record::Phase;
use crate::membership::Identity;
use crate::ring::Ring;
use crate::time::Time;

/// How long the ring in force outlives the last record that names it.
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(5);

/// The ring that the proxy routes by.
#[derive(Debug)]
pub(super) struct InForce {
    pub ring: Arc<Ring>,
    /// The ids of the members, in the order of the ring's roster.
    pub members: Vec<MemberId>,
    /// `None` without keepers, when the ring is discovery's.
    pub epoch: Option<EpochId>,
    pub since: Time,
    /// When the ring before this one came into force, if no other can have been between the two.
    /// Otherwise it equals `since`.
    pub previous_since: Time,
}

/// A handoff away from the ring in force.
#[derive(Debug)]
pub(super) struct RunningHandoff {
    pub to: Share,
    /// The furthest that any member has got, and since when.
    pub phase: Phase,
    pub since: Time,
    /// Some member has released in another handoff from the same ring, as can happen in a
    /// partition.
    pub is_contested: bool,
}

/// What discovery has last said.
#[derive(Debug)]
struct Listed {
    ring: Arc<Ring>,
    /// The members that are leaving. They are not on `ring`, but may be on the ring in force.
    leaving: Vec<Identity>,
}

/// The rings that a view knows.
#[derive(Debug, Default)]
pub(super) struct Rings {
    listed: Option<Listed>,
    in_force: Option<InForce>,
    handoff: Option<RunningHandoff>,
    /// Since when no record has named the ring in force.
    orphaned_since: Option<Time>,
}

impl Rings {
    #[inline]
    pub fn in_force(&self) -> Option<&InForce> {
        self.in_force.as_ref()
    }

    pub fn handoff(&self) -> Option<&RunningHandoff> {
        self.handoff.as_ref()
    }

    #[inline]
    pub fn epoch(&self) -> Option<EpochId> {
        self.in_force.as_ref()?.epoch
    }

    /// The running handoff, once some member has released its keys. From then on it is bound to
    /// finish.
    #[inline]
    pub fn decided_handoff(&self) -> Option<&RunningHandoff> {
        self.handoff
            .as_ref()
            .filter(|handoff| handoff.phase == Phase::Released)
    }

    /// Whether discovery has been heard.
    pub fn is_listed(&self) -> bool {
        self.listed.is_some()
    }

    pub fn lists_nobody(&self) -> bool {
        let is_empty =
            |listed: &Listed| listed.ring.roster().members.is_empty() && listed.leaving.is_empty();
        self.listed.as_ref().is_some_and(is_empty)
    }

    pub fn set_listed(&mut self, ring: Arc<Ring>, leaving: Vec<Identity>) {
        self.listed = Some(Listed { ring, leaving });
    }

    /// The members of every ring that matters, and those that are leaving.
    pub fn identities(&self) -> impl Iterator<Item = &Identity> {
        let rings = [
            self.listed.as_ref().map(|listed| &listed.ring),
            self.in_force.as_ref().map(|in_force| &in_force.ring),
            self.handoff.as_ref().map(|handoff| &handoff.to.ring),
        ];
        let on_rings = rings
            .into_iter()
            .flatten()
            .flat_map(|ring| ring.roster().identities());
        let leaving = self.listed.iter().flat_map(|listed| &listed.leaving);
        on_rings.chain(leaving)
    }

    /// Works the ring in force and the handoff out anew. Returns whether either has changed.
    pub fn update(&mut self, members: &mut KnownMembers, now: Time) -> bool {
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
                previous_since: self.start_of_predecessor(epoch).unwrap_or(now),
            });
            self.handoff = None;
        }

        self.handoff = self.running_handoff(members, now);
        has_new_ring || self.progress() != before
    }

    /// When the ring in force came into force, if one handoff leads from it to `next`.
    fn start_of_predecessor(&self, next: Option<EpochId>) -> Option<Time> {
        let in_force = self.in_force()?;
        let next = next?;
        let is_numbered_next = in_force.epoch?.number.checked_add(1) == Some(next.number);
        let has_released = self.decided_handoff().is_some_and(|it| it.to.id == next);
        (is_numbered_next || has_released).then_some(in_force.since)
    }

    fn progress(&self) -> Option<(EpochId, Phase)> {
        self.handoff
            .as_ref()
            .map(|handoff| (handoff.to.id, handoff.phase))
    }

    /// The latest epoch that any record names is in force. Discovery's ring counts only while there
    /// is none.
    fn next_ring(&self, members: &KnownMembers) -> Option<(Arc<Ring>, Option<EpochId>)> {
        let shares = members
            .claims()
            .filter_map(|(_, claim)| claim.ring.as_ref());
        if let Some(latest) = shares.max_by_key(|share| share.id)
            && Some(latest.id) > self.epoch()
        {
            return Some((latest.ring.clone(), Some(latest.id)));
        }
        if self.epoch().is_some() {
            return None;
        }

        let listed = &self.listed.as_ref()?.ring;
        let is_in_force = self
            .in_force()
            .is_some_and(|in_force| Arc::ptr_eq(&in_force.ring, listed));
        if is_in_force {
            None
        } else {
            Some((listed.clone(), None))
        }
    }

    /// Of the handoffs away from the ring in force, a released one counts first, and then the
    /// latest.
    fn running_handoff(&self, members: &KnownMembers, now: Time) -> Option<RunningHandoff> {
        let in_force = self.in_force()?;
        let epoch = in_force.epoch?;
        let is_released = |handoff: &ClaimedHandoff| handoff.phase == Phase::Released;

        // A member that is not on the ring yet may propose a handoff that nobody joins. So its
        // phase counts only once it has released.
        let counted = || {
            members.claims().filter_map(|(identity, claim)| {
                let handoff = handoff_from(epoch, claim)?;
                let counts = is_released(handoff) || in_force.ring.roster().contains(identity);
                counts.then_some(handoff)
            })
        };
        let furthest =
            counted().max_by_key(|handoff| (is_released(handoff), handoff.to.id, handoff.phase))?;
        let is_contested =
            counted().any(|other| is_released(other) && other.to.id != furthest.to.id);

        let since = match &self.handoff {
            Some(earlier) if earlier.phase == furthest.phase => earlier.since,
            _ => now,
        };
        Some(RunningHandoff {
            to: furthest.to.clone(),
            phase: furthest.phase,
            since,
            is_contested,
        })
    }

    /// Drops a ring that no member names any more, because its keepers were removed or have started
    /// afresh. Returns whether it did.
    pub fn drop_if_orphaned(&mut self, members: &KnownMembers, now: Time) -> bool {
        let is_named = members
            .claims()
            .any(|(_, claim)| claim.ring_id() >= self.epoch());
        let is_any_up = members.iter().any(|(_, member)| member.is_up());
        if is_named || !is_any_up {
            self.orphaned_since = None;
            return false;
        }

        let since = *self.orphaned_since.get_or_insert(now);
        if now.since(since) < ORPHAN_TIMEOUT {
            return false;
        }
        self.orphaned_since = None;
        self.in_force.take().is_some()
    }
}

/// The handoff in `claim`, if it leads away from `epoch`.
fn handoff_from(epoch: EpochId, claim: &Claim) -> Option<&ClaimedHandoff> {
    if claim.ring_id() == Some(epoch) {
        claim.handoff.as_ref()
    } else {
        None
    }
}
