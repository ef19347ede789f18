//! Turns a cas that a client has read from a copy into that of the original at the home.
//!
//! A copy that still has its cas has seen no acknowledged write since. One that is not acknowledged yet shows as a
//! difference between the copy and the original. The copy is deleted under that cas, so no second client can use it.

use super::lookup::{Lookup, send_meta};
use super::set::ReplicaSet;
use crate::engine::completion::Submitted;
use crate::engine::inflight::Requester;
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::protocol::Code;
use crate::protocol::words::Line;
use crate::protocol::{Expect, MetaVerb};
use crate::time::Time;

struct Candidate {
    lookup: Lookup,
    is_delete_due: bool,
    is_claimed: bool,
}

pub struct CasLookup {
    cas: u64,
    pub original: Lookup,
    /// The copy that is being tried.
    candidate: Option<Candidate>,
    /// The next is last.
    untried: Vec<usize>,
}

impl CasLookup {
    pub fn new(set: &ReplicaSet, home: usize, cas: u64, now: Time) -> Self {
        let is_copy = |&replica: &usize| replica != home && set.trust().trusts(replica, now, now);
        let mut untried = Vec::from_iter(set.nearest_first().filter(is_copy));
        untried.reverse();
        // Most clients read and write through the same proxy, so the local copy is tried at once.
        let candidate = untried
            .pop_if(|replica| Some(*replica) == set.local)
            .map(|local| Candidate::new(set, local));
        Self {
            cas,
            original: Lookup::keeping_a_win(set.pool(home)),
            candidate,
            untried,
        }
    }

    /// The cas to send to the home, once that is known. If nothing matches it is the client's, which the home refuses.
    pub fn advance(
        &mut self,
        set: &ReplicaSet,
        key: &[u8],
        requester: &mut Requester,
    ) -> Option<u64> {
        loop {
            let is_tried = self
                .candidate
                .as_mut()
                .is_none_or(|candidate| candidate.advance(self.cas, key, requester));
            (self.original.advance(key, requester) && is_tried).then_some(())?;
            let Some(original) = self.original.item().filter(|item| item.cas != self.cas) else {
                return Some(self.cas);
            };
            let claimed = self
                .candidate
                .as_ref()
                .filter(|candidate| candidate.is_claimed);
            if let Some(copy) = claimed.and_then(|candidate| candidate.lookup.item()) {
                return Some(if copy.is_same(original) {
                    original.cas
                } else {
                    self.cas
                });
            }
            let Some(next) = self.untried.pop() else {
                return Some(self.cas);
            };
            self.candidate = Some(Candidate::new(set, next));
        }
    }

    pub fn handle_response(&mut self, response: &Response) {
        self.original.handle_response(response);
        if let Some(candidate) = &mut self.candidate {
            candidate.lookup.handle_response(response);
            candidate.is_claimed |= response.query.expect == Expect::Meta(MetaVerb::Delete)
                && matches!(response.answer, Answer::Reply(reply) if reply.code() == Code::Done);
        }
    }
}

impl Candidate {
    fn new(set: &ReplicaSet, replica: usize) -> Self {
        Self {
            lookup: Lookup::new(set.pool(replica), true),
            is_delete_due: true,
            is_claimed: false,
        }
    }

    /// Returns whether it has finished. The delete follows the read without waiting for it.
    fn advance(&mut self, cas: u64, key: &[u8], requester: &mut Requester) -> bool {
        let is_read = self.lookup.advance(key, requester);
        if !self.is_delete_due || !self.lookup.is_sent {
            return is_read;
        }
        let submitted = send_meta(
            requester,
            self.lookup.pool,
            MetaVerb::Delete,
            key,
            None,
            |it| it.number(b"C", cas),
        );
        self.is_delete_due = submitted == Submitted::Held;
        is_read && submitted == Submitted::Unavailable
    }
}
