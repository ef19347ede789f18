//! The second half of a write: every replica but the home drops its copy, or is marked as having missed the write.

use std::sync::atomic::Ordering::Relaxed;

use super::lookup::{is_deleted, send_meta, send_placeholder, token_in};
use super::set::ReplicaSet;
use crate::engine::completion::Submitted;
use crate::engine::inflight::Requester;
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::protocol::MetaVerb;
use crate::time::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The copy is to be replaced by a placeholder, for a fill to follow.
    Replace,
    Delete,
    /// With the placeholder's token, if there is one.
    Done(Option<u64>),
}

/// The state is by replica.
pub struct Invalidation(Vec<State>);

impl Invalidation {
    pub fn new(set: &ReplicaSet, home: usize, will_fill: bool) -> Self {
        let first = if will_fill {
            State::Replace
        } else {
            State::Delete
        };
        Self(
            set.replicas()
                .map(|replica| {
                    if replica == home {
                        State::Done(None)
                    } else {
                        first
                    }
                })
                .collect(),
        )
    }

    /// Returns whether the write may be acknowledged at `now`, as far as the copies go.
    pub fn advance(
        &mut self,
        set: &ReplicaSet,
        key: &[u8],
        requester: &mut Requester,
        now: Time,
    ) -> bool {
        let mut is_done = true;
        for (replica, state) in self.0.iter().enumerate() {
            let submitted = match state {
                State::Replace => send_placeholder(requester, set.pool(replica), key, true),
                State::Delete => send_meta(
                    requester,
                    set.pool(replica),
                    MetaVerb::Delete,
                    key,
                    None,
                    |line| line,
                ),
                State::Done(_) => continue,
            };
            let may_skip = || {
                set.trust_mut()
                    .may_skip(replica, set.missed(replica, key, requester.pools), now)
            };
            is_done &= submitted == Submitted::Unavailable && may_skip();
        }
        let quorum = &set.trust().quorum;
        is_done
            && quorum
                .active()
                .filter(|&replica| self.has_reached(replica))
                .count()
                >= quorum.for_write()
    }

    fn has_reached(&self, replica: usize) -> bool {
        matches!(self.0[replica], State::Done(_))
    }

    /// A request that was lost or late is sent again, since that can do no harm.
    pub fn handle_response(&mut self, set: &ReplicaSet, response: &Response) {
        let Some(state) = set
            .replica_of(response.member.pool)
            .map(|replica| &mut self.0[replica])
        else {
            return;
        };
        *state = match (*state, token_in(response), response.answer) {
            (State::Replace, token @ Some(_), _) => State::Done(token),
            // A member that has no memory for the placeholder may have kept the old copy.
            (State::Replace, None, Answer::Reply(_)) => State::Delete,
            (State::Delete, ..) if is_deleted(response) => State::Done(None),
            (state, ..) => state,
        };
    }

    /// Counts the replicas that were skipped, and gives those to fill with their tokens.
    pub fn finish(&self, set: &ReplicaSet) -> Vec<(usize, u64)> {
        for replica in set
            .replicas()
            .filter(|&replica| !self.has_reached(replica))
            .filter_map(|at| set.status(at))
        {
            replica.skipped_writes.fetch_add(1, Relaxed);
        }
        let token = |(replica, state): (_, &State)| {
            if let State::Done(token) = *state {
                Some((replica, token?))
            } else {
                None
            }
        };
        self.0.iter().enumerate().filter_map(token).collect()
    }
}
