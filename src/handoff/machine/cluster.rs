//! What a keeper knows of the whole cache: discovery's listing, and what it has seen of each peer.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use crate::handoff::peers::Peer;
use crate::handoff::record::{Epoch, Record};
use crate::membership::{Identity, Listing, Status};
use crate::ring::{Placement, Roster};
use crate::time::Time;

/// The roster that a keeper's discovery asks for.
#[derive(Debug)]
pub(super) struct Desired {
    pub roster: Arc<Roster>,
    /// Of the members alone. Every turn needs it, and in a large ring it is costly to work out.
    pub fingerprint: u64,
}

#[derive(Debug)]
pub(super) struct Cluster {
    pub me: Identity,
    /// The placement that this keeper was started with.
    pub placement: Placement,
    pub listing: Option<Listing>,
    /// This member's pod is not ready only because it waits for its keys.
    pub is_warming: bool,
    /// When copying must end, if this member is being stopped.
    pub departure: Option<Time>,
    pub peers: BTreeMap<Identity, Peer>,
    /// As of the last [`Self::update_desired`].
    pub desired: Option<Desired>,
}

impl Cluster {
    pub fn new(me: Identity, placement: Placement) -> Self {
        Self {
            me,
            placement,
            listing: None,
            is_warming: true,
            departure: None,
            peers: BTreeMap::new(),
            desired: None,
        }
    }

    /// The desired roster has the ready members and those that only wait for their keys, without those that have asked
    /// to leave.
    pub fn update_desired(&mut self) {
        let is_warming = |identity: &Identity| match self.peers.get(identity) {
            Some(peer) => peer.pulse().is_some_and(|pulse| pulse.warming),
            None => *identity == self.me && self.is_warming,
        };
        let is_departing = |identity: &Identity| match self.peers.get(identity) {
            Some(peer) => peer.departure.is_some(),
            None => *identity == self.me && self.departure.is_some(),
        };
        let wanted = self
            .listing
            .iter()
            .flat_map(|listing| &listing.members)
            .filter(|(member, status)| match status {
                _ if is_departing(&member.identity) => false,
                Status::Ready => true,
                Status::NotReady => is_warming(&member.identity),
                Status::Leaving => false,
            });
        let wanted = wanted.map(|(member, _)| member);
        if self
            .desired
            .as_ref()
            .is_none_or(|desired| wanted.clone().ne(&desired.roster.members))
        {
            let roster = Roster::new(self.placement, wanted.cloned());
            self.desired = (self.listing.is_some() && roster.check().is_ok()).then(|| Desired {
                fingerprint: roster.members_fingerprint(),
                roster: Arc::new(roster),
            });
        }
    }

    /// This keeper's desired roster, if more keepers desire it than any other. Otherwise it is the roster that the
    /// keeper has, or is changing to. So a keeper whose discovery lags follows the others, and does not pull them back.
    pub fn agreed_roster(&self, own: &Record) -> Option<Arc<Roster>> {
        let mut counts = HashMap::<u64, usize>::new();
        for fingerprint in self.peers.values().filter_map(|peer| peer.pulse()?.desired) {
            *counts.entry(fingerprint).or_default() += 1;
        }
        let wins = |&&Desired { fingerprint, .. }: &&Desired| {
            let support = 1 + counts.get(&fingerprint).unwrap_or(&0);
            counts
                .iter()
                .all(|(&other, &count)| other == fingerprint || count < support)
        };
        let current = own
            .handoff
            .as_ref()
            .map(|handoff| &handoff.to)
            .or(own.ring.as_ref());
        let placement = self.agreed_placement(current);
        let desired = self
            .desired
            .as_ref()
            .filter(wins)
            .map(|Desired { roster, .. }| match placement {
                _ if placement == roster.placement => roster.clone(),
                _ => Arc::new(Roster {
                    placement,
                    members: roster.members.clone(),
                }),
            });
        desired
            .filter(|desired| desired.check().is_ok())
            .or(current.map(|epoch| epoch.roster.clone()))
    }

    /// The placement that most keepers were started with. It is counted apart from the members, because a rollout
    /// that changes it splits the keepers in two.
    fn agreed_placement(&self, current: Option<&Epoch>) -> Placement {
        let mut counts = BTreeMap::from([(self.placement, 1)]);
        for placement in self
            .peers
            .values()
            .filter_map(|peer| peer.pulse()?.placement)
        {
            *counts.entry(placement).or_insert(0) += 1;
        }
        let is_current =
            |placement| current.is_some_and(|epoch| epoch.roster.placement == placement);
        let best = counts
            .into_iter()
            .max_by_key(|&(placement, count)| (count, is_current(placement)));
        best.map_or(self.placement, |(placement, _)| placement)
    }

    /// Whether a member may be on the next ring: it needs a live keeper to be given keys. One that is silent keeps its
    /// place, because it may still be serving. One that is joining keeps it for a moment, since a single keeper's late
    /// reading would otherwise make all begin again.
    pub fn can_own_keys(&self, identity: &Identity, own: &Record) -> bool {
        let is_on_ring = || {
            own.ring
                .as_ref()
                .is_some_and(|ring| ring.roster.contains(identity))
        };
        let is_joining = || {
            own.handoff
                .as_ref()
                .is_some_and(|handoff| handoff.to.roster.contains(identity))
        };
        let keeps_its_place = |peer: &Peer| is_on_ring() || is_joining() && peer.may_only_be_late();
        let can_own = |peer: &Peer| peer.has_keeper() || peer.is_silent() && keeps_its_place(peer);
        self.peers
            .get(identity)
            .map_or(*identity == self.me, can_own)
    }

    /// The members of `roster` that [may be on the next ring](Self::can_own_keys).
    pub fn able_to_own_keys(&self, roster: &Arc<Roster>, own: &Record) -> Arc<Roster> {
        let able = || {
            roster
                .members
                .iter()
                .filter(|member| self.can_own_keys(&member.identity, own))
        };
        let are_all_able = able().count() == roster.members.len();
        if are_all_able {
            roster.clone()
        } else {
            Arc::new(Roster::new(roster.placement, able().cloned()))
        }
    }

    /// Whether some ready member has no keeper.
    pub fn lacks_keepers(&self) -> bool {
        let ready = self
            .listing
            .iter()
            .flat_map(|listing| listing.with(Status::Ready));
        ready
            .filter_map(|member| self.peers.get(&member.identity))
            .any(Peer::is_keeper_dead)
    }

    /// Whether a handoff from `ring` may go on without members that discovery still asks for. It may if some member is
    /// being stopped and cannot wait for them, and if most of the ring `takes_part`, so that no other part can do the same.
    pub fn may_leave_some_behind(&self, ring: &Epoch, takes_part: impl Fn(&Peer) -> bool) -> bool {
        if self.deadline(Some(ring)) == Time::NEVER {
            return false;
        }
        let is_there = |identity: &&Identity| {
            self.peers
                .get(identity)
                .map_or(**identity == self.me, &takes_part)
        };
        2 * ring.roster.identities().filter(is_there).count() > ring.roster.members.len()
    }

    /// Whether the member of `ring` that must stop first is not on the ring `to`, and the others can go on whoever fails.
    pub fn lets_departures_go(&self, ring: &Epoch, to: &Epoch) -> bool {
        let first = Some(self.deadline(Some(ring)));
        let departure = |identity: &Identity| {
            self.peers
                .get(identity)
                .map_or(self.departure, |peer| peer.departure)
        };
        let mut leavers = ring
            .roster
            .identities()
            .filter(|identity| !to.roster.contains(identity));
        leavers.any(|identity| departure(identity) == first)
            && self.may_leave_some_behind(ring, Peer::is_responsive)
    }

    /// When copying must end, so that the members of `ring` that are being stopped live to see the switch.
    pub fn deadline(&self, ring: Option<&Epoch>) -> Time {
        let is_on_ring = |identity| ring.is_some_and(|ring| ring.roster.contains(identity));
        let peers = self.peers.iter().filter(|&(identity, peer)| {
            peer.departure.is_some() && peer.has_keeper() && is_on_ring(identity)
        });
        peers
            .filter_map(|(_, peer)| peer.departure)
            .chain(self.departure)
            .min()
            .unwrap_or(Time::NEVER)
    }
}
