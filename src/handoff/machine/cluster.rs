//! What a keeper knows of the whole cache: discovery's listing, and what it has seen of each peer.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::move_in::MoveIn;
use crate::handoff::epoch::Epoch;
use crate::handoff::observation::Observation;
use crate::handoff::peer::Peer;
use crate::handoff::pulse::Pulse;
use crate::handoff::record::Record;
use crate::membership::{Identity, Listing, Member, Status};
use crate::ring::{Placement, Roster};
use crate::time::Time;

/// The roster that a keeper's discovery asks for.
#[derive(Debug)]
struct Desired {
    roster: Arc<Roster>,
    /// The fingerprint of the members, without the placement. Every turn needs it, and in a large
    /// ring it is costly to work out.
    fingerprint: u64,
    /// The roster is that of the old cache, in a move.
    is_old: bool,
}

/// The cache as one keeper sees it. The keeper's own member is not among the `peers`.
#[derive(Debug)]
pub(super) struct KnownCluster {
    me: Identity,
    /// The placement that this keeper was started with.
    placement: Placement,
    move_in: Option<MoveIn>,
    listing: Option<Listing>,
    /// This member's pod is not ready only because it waits for its keys.
    is_warming: bool,
    /// When copying must end, if this member is being stopped.
    departure: Option<Time>,
    peers: BTreeMap<Identity, Peer>,
    /// The result of the last [`Self::update_desired`].
    desired: Option<Desired>,
}

impl KnownCluster {
    pub fn new(me: Identity, placement: Placement) -> Self {
        Self {
            me,
            placement,
            move_in: None,
            listing: None,
            is_warming: true,
            departure: None,
            peers: BTreeMap::new(),
            desired: None,
        }
    }

    pub fn me(&self) -> &Identity {
        &self.me
    }

    pub fn placement(&self) -> Placement {
        self.placement
    }

    pub fn listing(&self) -> Option<&Listing> {
        self.listing.as_ref()
    }

    pub fn departure(&self) -> Option<Time> {
        self.departure
    }

    pub fn peers(&self) -> &BTreeMap<Identity, Peer> {
        &self.peers
    }

    pub fn peer(&self, identity: &Identity) -> Option<&Peer> {
        self.peers.get(identity)
    }

    pub fn peer_mut(&mut self, identity: &Identity) -> Option<&mut Peer> {
        self.peers.get_mut(identity)
    }

    /// The pulses of the peers whose keepers do not count as dead.
    pub fn pulses(&self) -> impl Iterator<Item = &Pulse> {
        self.peers.values().filter_map(Peer::pulse)
    }

    pub fn desired_roster(&self) -> Option<&Arc<Roster>> {
        self.desired.as_ref().map(|desired| &desired.roster)
    }

    pub fn desires_old_cache(&self) -> bool {
        self.desired.as_ref().is_some_and(|desired| desired.is_old)
    }

    pub fn desired_fingerprint(&self) -> Option<u64> {
        self.desired.as_ref().map(|desired| desired.fingerprint)
    }

    pub fn is_long_silent(&self, identity: &Identity) -> bool {
        self.peer(identity).is_some_and(Peer::is_long_silent)
    }

    /// Whether `identity` is this keeper's own member, or a peer that passes `test`.
    pub fn is_me_or(&self, identity: &Identity, test: impl Fn(&Peer) -> bool) -> bool {
        match self.peer(identity) {
            Some(peer) => test(peer),
            None => *identity == self.me,
        }
    }

    pub fn is_moving_in(&self) -> bool {
        self.move_in.is_some()
    }

    pub fn set_move_in(&mut self, move_in: MoveIn) {
        self.move_in = Some(move_in);
    }

    pub fn handle_listing(&mut self, listing: Option<Listing>, is_warming: bool) {
        self.listing = listing;
        self.is_warming = is_warming;
    }

    pub fn handle_departure(&mut self, deadline: Option<Time>) {
        self.departure = deadline;
    }

    pub fn handle_observation(&mut self, identity: &Identity, observation: Observation) {
        if let Some(peer) = self.peers.get_mut(identity) {
            peer.update(observation);
        } else {
            self.peers.insert(identity.clone(), Peer::new(observation));
        }
    }

    pub fn forget(&mut self, identity: &Identity) {
        self.peers.remove(identity);
    }

    /// Works the desired roster out anew, from the listing, the pulses and the keeper's `ring`.
    pub fn update_desired(&mut self, ring: Option<&Epoch>) {
        let mut placement = self.placement;
        let mut wants_old = false;
        if let Some((move_in, listing)) = self.move_in.zip(self.listing.as_ref())
            && move_in.wants_old(ring, listing, self.wanted_members(false).count())
        {
            placement = move_in.old_placement;
            wants_old = true;
        }

        let is_unchanged = self.desired_roster().is_some_and(|roster| {
            roster.placement == placement && self.wanted_members(wants_old).eq(&roster.members)
        });
        if is_unchanged {
            return;
        }

        let roster = Roster::new(placement, self.wanted_members(wants_old).cloned());
        let is_usable = self.listing.is_some() && roster.check().is_ok();
        self.desired = is_usable.then(|| Desired {
            fingerprint: roster.members_fingerprint(),
            roster: Arc::new(roster),
            is_old: wants_old,
        });
    }

    /// The wanted members of the old cache, or else the others.
    fn wanted_members(&self, of_old_cache: bool) -> impl Iterator<Item = &Member> {
        self.listing.iter().flat_map(move |listing| {
            let is_wanted = move |(member, status): &&(Member, Status)| {
                listing.old.contains(&member.identity) == of_old_cache
                    && self.is_wanted(&member.identity, *status)
            };
            let wanted = listing.members.iter().filter(is_wanted);
            wanted.map(|(member, _)| member)
        })
    }

    /// A member is wanted if it is ready or only waits for its keys, and has not asked to leave.
    fn is_wanted(&self, identity: &Identity, status: Status) -> bool {
        let is_warming = match self.peer(identity) {
            Some(peer) => peer.pulse().is_some_and(|pulse| pulse.warming),
            None => *identity == self.me && self.is_warming,
        };
        let is_departing = match self.peer(identity) {
            Some(peer) => peer.departure().is_some(),
            None => *identity == self.me && self.departure.is_some(),
        };
        match status {
            Status::Ready => !is_departing,
            Status::NotReady => is_warming && !is_departing,
            Status::Leaving => false,
        }
    }

    /// This keeper's desired roster, if more keepers desire it than any other. Otherwise the agreed
    /// roster is the one that the keeper has, or is changing to. So a keeper whose discovery lags
    /// follows the others, and does not pull them back.
    pub fn agreed_roster(&self, own: &Record) -> Option<Arc<Roster>> {
        let current = own.next_ring().or(own.ring.as_ref());
        if let Some(Desired {
            roster,
            fingerprint,
            ..
        }) = &self.desired
            && self.is_most_desired(*fingerprint)
        {
            // Each of two caches has its own placement, so there is nothing to vote on.
            let placement = match self.move_in {
                Some(_) => roster.placement,
                None => self.agreed_placement(current),
            };
            let agreed = if placement == roster.placement {
                roster.clone()
            } else {
                Arc::new(Roster {
                    placement,
                    members: roster.members.clone(),
                })
            };
            if agreed.check().is_ok() {
                return Some(agreed);
            }
        }
        current.map(|epoch| epoch.roster.clone())
    }

    /// Whether more keepers, this one included, desire the members with `fingerprint` than any
    /// others.
    fn is_most_desired(&self, fingerprint: u64) -> bool {
        let mut counts = HashMap::<u64, usize>::new();
        for desired in self.pulses().filter_map(|pulse| pulse.desired) {
            *counts.entry(desired).or_default() += 1;
        }
        let support = 1 + counts.remove(&fingerprint).unwrap_or(0);
        counts.values().all(|&count| count < support)
    }

    /// The placement that most keepers were started with. A tie goes to the `current` one.
    /// Placements are counted apart from the members, because a rollout that changes the placement
    /// splits the keepers in two.
    fn agreed_placement(&self, current: Option<&Epoch>) -> Placement {
        let mut counts = BTreeMap::from([(self.placement, 1)]);
        for placement in self.pulses().filter_map(|pulse| pulse.placement) {
            *counts.entry(placement).or_insert(0) += 1;
        }
        let is_current =
            |placement| current.is_some_and(|epoch| epoch.roster.placement == placement);
        let best = counts
            .into_iter()
            .max_by_key(|&(placement, count)| (count, is_current(placement)));
        best.map_or(self.placement, |(placement, _)| placement)
    }

    /// Whether a member may be on the next ring. It needs a live keeper to be given keys, with two
    /// exceptions:
    ///
    /// - A silent member keeps its place on the ring, because it may still be serving.
    /// - A silent member that is joining keeps its place for a moment, since a single keeper's late
    ///   reading would otherwise make all begin again.
    pub fn can_own_keys(&self, identity: &Identity, own: &Record) -> bool {
        self.is_me_or(identity, |peer| {
            if peer.has_keeper() {
                return true;
            }
            let is_joining = own
                .next_ring()
                .is_some_and(|to| to.roster.contains(identity));
            let keeps_its_place =
                own.has_on_ring(identity) || (is_joining && peer.may_only_be_late());
            peer.is_silent() && keeps_its_place
        })
    }

    /// The members of `roster` that [may be on the next ring](Self::can_own_keys).
    pub fn able_to_own_keys(&self, roster: &Arc<Roster>, own: &Record) -> Arc<Roster> {
        let is_able = |member: &&Member| self.can_own_keys(&member.identity, own);
        if roster.members.iter().all(|member| is_able(&member)) {
            return roster.clone();
        }
        let able = roster.members.iter().filter(is_able).cloned();
        Arc::new(Roster::new(roster.placement, able))
    }

    /// Whether some ready member has no keeper.
    pub fn lacks_keepers(&self) -> bool {
        let Some(listing) = &self.listing else {
            return false;
        };
        listing
            .with(Status::Ready)
            .filter_map(|member| self.peer(&member.identity))
            .any(Peer::is_keeper_dead)
    }

    /// Whether a handoff from `ring` may go on without members that discovery still asks for. Some
    /// member must be being stopped, so that it cannot wait for them. And more than half of the
    /// ring must take part, so that no other part of the ring can do the same.
    pub fn may_leave_some_behind(&self, ring: &Epoch, takes_part: impl Fn(&Peer) -> bool) -> bool {
        if self.deadline(Some(ring)) == Time::NEVER {
            return false;
        }
        let members = ring.roster.identities();
        let taking_part = members.filter(|identity| self.is_me_or(identity, &takes_part));
        2 * taking_part.count() > ring.roster.members.len()
    }

    /// Whether the handoff from `ring` to `to` is enough for the member that must stop first: that
    /// member is not on `to`, and the others can go on whoever fails.
    pub fn lets_departures_go(&self, ring: &Epoch, to: &Epoch) -> bool {
        let first = Some(self.deadline(Some(ring)));
        let departure = |identity: &Identity| match self.peer(identity) {
            Some(peer) => peer.departure(),
            None => self.departure,
        };
        let mut leavers = ring
            .roster
            .identities()
            .filter(|identity| !to.roster.contains(identity));
        leavers.any(|identity| departure(identity) == first)
            && self.may_leave_some_behind(ring, Peer::is_responsive)
    }

    /// When copying must end, so that the members of `ring` that are being stopped live to see the
    /// switch.
    pub fn deadline(&self, ring: Option<&Epoch>) -> Time {
        let mut deadline = self.departure.unwrap_or(Time::NEVER);
        for (identity, peer) in &self.peers {
            if let Some(departure) = peer.departure()
                && peer.has_keeper()
                && ring.is_some_and(|ring| ring.roster.contains(identity))
            {
                deadline = deadline.min(departure);
            }
        }
        deadline
    }
}
