//! Which members are witnesses of the list of marks, and how many of them are a majority.
//!
//! Each replica has one vote, which its members share equally. So a majority is left after the
//! loss of a whole zone, or of any two pods that are not most of the cache.

use super::rule::ReplicaRule;
use crate::handoff::MemberId;

/// A replica's vote. No replica has so many members that rounding down would matter.
const WHOLE_VOTE: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WitnessId {
    pub replica: usize,
    pub member: MemberId,
}

/// The members of one replica, as its view has them.
#[derive(Clone, Debug, Default)]
pub struct Voters {
    /// The members of the ring in force.
    pub ring: Vec<MemberId>,
    /// The members of the ring that a running handoff leads to.
    pub next_ring: Option<Vec<MemberId>>,
    /// These, and any others that are listed. All are given the list, to have it when they join.
    pub all: Vec<MemberId>,
}

#[derive(Debug, Default)]
pub(super) struct Electorate {
    pub replicas: Vec<Voters>,
}

impl Electorate {
    /// During a handoff a replica's vote counts only as far as both its rings give it. So a thread
    /// that knows only one of them shares a witness with one that knows both.
    pub fn is_majority(&self, agrees: impl Fn(WitnessId) -> bool) -> bool {
        self.is_over_half(self.votes(true, agrees))
    }

    /// Like [`Self::is_majority`], but without the members that are still joining.
    pub fn is_majority_in_force(&self, agrees: impl Fn(WitnessId) -> bool) -> bool {
        self.is_over_half(self.votes(false, agrees))
    }

    /// Whether these witnesses have one in common with every majority.
    pub fn is_half_in_force(&self, agrees: impl Fn(WitnessId) -> bool) -> bool {
        2 * self.votes(false, agrees) >= WHOLE_VOTE * self.replicas.len()
    }

    fn is_over_half(&self, votes: usize) -> bool {
        if !ReplicaRule::Majority.holds() {
            return votes > 0;
        }
        2 * votes > WHOLE_VOTE * self.replicas.len()
    }

    fn votes(&self, counts_next_ring: bool, agrees: impl Fn(WitnessId) -> bool) -> usize {
        let mut votes = 0;
        for (replica, voters) in self.replicas.iter().enumerate() {
            let vote_of = |members: &[MemberId]| {
                let is_agreeing = |&&member: &&MemberId| agrees(WitnessId { replica, member });
                WHOLE_VOTE * members.iter().filter(is_agreeing).count() / members.len().max(1)
            };
            let mut vote = vote_of(&voters.ring);
            if counts_next_ring && let Some(next_ring) = &voters.next_ring {
                vote = vote.min(vote_of(next_ring));
            }
            votes += vote;
        }
        votes
    }
}
