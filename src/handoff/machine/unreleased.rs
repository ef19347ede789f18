//! Whether a handoff must wait for one member that has not released.

use std::time::Duration;

use crate::handoff::epoch::Epoch;
use crate::handoff::peer::Peer;
use crate::handoff::pulse::Seal;
use crate::handoff::record::Phase;
use crate::handoff::timing::LEASE_WAIT;
use crate::membership::Identity;
use crate::ring::Roster;
use crate::time::Time;

/// Another member of the handoff from `from` to `to`, which has not been seen to release.
#[derive(Clone, Copy)]
pub(super) struct UnreleasedPeer<'a> {
    pub identity: &'a Identity,
    pub peer: &'a Peer,
    pub from: Option<&'a Epoch>,
    pub to: &'a Epoch,
    /// The roster that the keepers agree that they want.
    pub agreed: &'a Roster,
}

impl UnreleasedPeer<'_> {
    pub fn has_voted(&self) -> bool {
        self.peer.phase_in(self.to) == Some(Phase::Copied)
    }

    /// Whether the peer has yet to seal, and is worth waiting for. A slow member is left to catch
    /// up, so that only its own keys wait.
    pub fn is_sealing(&self) -> bool {
        let is_unsealed = self.peer.seal().is_some_and(|seal| seal != Seal::Done);
        is_unsealed && self.peer.is_responsive() && !self.peer.is_slow()
    }

    pub fn is_mending(&self) -> bool {
        self.peer.seal() == Some(Seal::Mending) && self.peer.is_responsive()
    }

    /// Whether a member that is being stopped should wait for the peer no longer. Going on costs
    /// the peer its keys, so it has until the `deadline`, unless its memcached has most likely
    /// died.
    pub fn is_too_late(&self, deadline: Time, now: Time) -> bool {
        let has_died =
            self.peer.seen().refused && self.peer.silent_for(Time::LONG_AGO, now) >= LEASE_WAIT;
        // A live keeper that has not voted has the same deadline, and is about to vote.
        let is_about_to_vote = self.peer.is_responsive() && !self.has_voted();
        has_died || (now >= deadline && !is_about_to_vote)
    }

    /// Whether the peer is away, and gives no key to anybody. Whatever it may still serve, no other
    /// member is about to serve.
    pub fn is_dispensable(&self) -> bool {
        let gives_nothing = |from: &Epoch| {
            !from.roster.contains(self.identity)
                || from.roster.keeps_its_keys(self.identity, &self.to.roster)
        };
        !self.peer.is_responsive() && self.from.is_some_and(gives_nothing)
    }

    /// Whether no proxy can be using the peer any more. A peer that answers must have been fenced
    /// for a whole lease. A silent peer must have been dropped by discovery, and been silent for
    /// `silence`, counted from `start` at the earliest.
    pub fn is_out(&self, silence: Duration, start: Time, now: Time) -> bool {
        if self.peer.is_silent() {
            !self.agreed.contains(self.identity) && self.peer.silent_for(start, now) >= silence
        } else {
            self.peer.is_fenced_for(self.to) && self.peer.unchanged_for() >= LEASE_WAIT
        }
    }
}
