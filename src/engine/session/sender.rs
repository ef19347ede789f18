//! Sends one client's requests that have a key: new ones, those that were held, and the reads that
//! must be repeated. Requests for one key keep their order.

use xxhash_rust::xxh3::xxh3_64;

use super::held::HeldRequests;
use super::replies::Replies;
use super::wait::Wait;
use crate::engine::budget::{BASIC_WINDOW, Budget, SMALL};
use crate::engine::completion::{Completion, RequestId, SessionId, Submitted};
use crate::engine::event::Lane;
use crate::engine::pool::Submission;
use crate::engine::pool::pipeline::Body;
use crate::engine::routes::{Routes, Turn};
use crate::engine::traffic::Visit;
use crate::protocol::{Effect, Query, Request};
use crate::replication::intent;
use crate::time::Time;

/// Each replicated write takes one of the slots for intents, which others need too.
const MAX_REPLICATED_WRITES: u32 = intent::SLOTS as u32 / 2;
/// The values of touches may exceed their client's quota, so their number must bound them.
const MAX_TOUCHES: usize = 1024;

/// The parts of a session that sending needs.
pub struct Sender<'a> {
    pub session: SessionId,
    pub replies: &'a mut Replies,
    pub routes: &'a mut Routes,
    pub now: Time,
}

impl Sender<'_> {
    /// Answers a new request from the near cache or routes it, and gives it a place among the
    /// replies. `body` stands in for the request's own value.
    #[inline(always)]
    pub fn send_new(
        &mut self,
        request: &Request,
        body: Option<Body>,
        held: Option<&HeldRequests>,
    ) -> Result<(), Wait> {
        let hash = xxh3_64(request.query.key);
        if held.is_some_and(|held| held.has_key(hash)) {
            return Err(Wait::Replies);
        }
        let sequence = self.replies.next_sequence();
        self.send(sequence, hash, request, body)
    }

    /// Sends those of the `held` requests that can go now.
    pub fn send_held(&mut self, held: &mut HeldRequests) {
        let mut waits_for_route = false;
        held.release(|sequence, hash, request| {
            let result = self.send(sequence, hash, request, request.body.map(Body::Bytes));
            waits_for_route |= result == Err(Wait::Route);
            result.is_ok()
        });
        held.waits_for_route = waits_for_route;
    }

    /// Gives a new request that must `wait` its place among the replies, and keeps it in `held`.
    /// Fails if it must stay in the input instead, and so stop the session.
    #[inline(never)]
    pub fn hold(
        &mut self,
        request: &Request,
        wait: Wait,
        held: &mut Option<Box<HeldRequests>>,
        budget: Budget,
    ) -> Result<(), Wait> {
        let size = request.query.line.len() + request.body.map_or(0, <[u8]>::len);
        let is_full = held
            .as_ref()
            .is_some_and(|held| held.is_full() || held.bytes() >= budget.quota());
        let effect = request.query.effect();
        if size >= SMALL || is_full || !budget.can_spare(size) || self.stops_session(effect) {
            return Err(wait);
        }

        let hash = xxh3_64(request.query.key);
        let sequence = self.replies.next_sequence();
        let held = held.get_or_insert_default();
        held.push(sequence, hash, request);
        held.waits_for_route |= wait == Wait::Route;
        self.replies.push_held(request.shape, hash);
        Ok(())
    }

    /// Whether a request with `effect` must wait, whatever its key is. Later ones may not pass it.
    fn stops_session(&self, effect: Effect) -> bool {
        self.replies.is_ordered() && (effect != Effect::Read || self.replies.writes() > 0)
    }

    /// Whether the request with that `sequence` must wait for the client's earlier ones.
    #[inline(always)]
    fn must_wait(&mut self, sequence: u32, hash: u64, effect: Effect) -> bool {
        let replies = &mut *self.replies;
        if replies.is_ordered() {
            let has_earlier = sequence != replies.first_sequence();
            return replies.writes() > 0 || (effect != Effect::Read && has_earlier);
        }
        if effect == Effect::Read {
            return false;
        }

        if effect == Effect::ReadAndTouch {
            // A touch takes the main lane, where nothing can withdraw values that turn out large.
            let is_blind = replies.sizes.are_unknown();
            let limit = if is_blind { BASIC_WINDOW } else { MAX_TOUCHES };
            if replies.writes() as usize >= limit {
                return true;
            }
        }
        if replies.writes() >= MAX_REPLICATED_WRITES && self.routes.has_replicas() {
            return true;
        }
        // An earlier read of the key may have to be sent again, and must not see this write then.
        replies.is_reading(hash)
    }

    #[inline(always)]
    fn send(
        &mut self,
        sequence: u32,
        hash: u64,
        request: &Request,
        body: Option<Body>,
    ) -> Result<(), Wait> {
        let effect = request.query.effect();
        if self.must_wait(sequence, hash, effect) {
            return Err(Wait::Replies);
        }
        let turn = self.turn(hash, effect);
        let mut lane = Lane::Main;
        if effect == Effect::Read && turn == Turn::Free {
            lane = self.replies.lane();
        }
        // On another lane the read could overtake an earlier one, and find an older value.
        if effect == Effect::Read && self.replies.is_reading_beside(lane, hash) {
            return Err(Wait::Replies);
        }
        let Self {
            replies, routes, ..
        } = self;

        if turn == Turn::Free
            && let Some(cached) = routes.read_near(request, hash, self.now)
        {
            replies.mark_sent(sequence, request, hash, effect);
            let hit = Completion::CopyHit(cached.item());
            replies.complete(sequence, &request.query, hit);
            return Ok(());
        }

        let mut submission = Submission::with_hash(&request.query, body, hash, effect);
        submission.lane = lane;
        let id = RequestId::new(self.session, sequence);
        let submitted = routes.submit(submission, request.shape, id, turn, self.now);
        if submitted == Submitted::Held {
            return Err(Wait::Route);
        }
        replies.mark_sent(sequence, request, hash, effect);
        if submitted == Submitted::Unavailable {
            self.fail(sequence, &request.query);
        }
        Ok(())
    }

    /// Ends a request whose key is unavailable. Its trace names the owner that it would have had.
    #[cold]
    fn fail(&mut self, sequence: u32, query: &Query) {
        if let Some(member) = self.routes.pools.owner_label(query.key) {
            let visit = Visit {
                member,
                sent: self.now,
                written: self.now,
                answered: self.now,
            };
            self.replies.add_visit(sequence, &visit);
        }
        let failure = self.routes.unavailable(query);
        self.replies.complete(sequence, query, failure);
    }

    /// Neither a copy of a hot key nor another lane need have the client's own write that is still
    /// in flight.
    #[inline(always)]
    fn turn(&mut self, hash: u64, effect: Effect) -> Turn {
        let is_irrelevant = effect != Effect::Read && !self.routes.has_replicas();
        if self.replies.writes() == 0 || is_irrelevant {
            Turn::Free
        } else if self.replies.is_broadcasting() {
            Turn::BehindBroadcast
        } else if self.replies.is_writing(hash) {
            Turn::BehindWrite
        } else {
            Turn::Free
        }
    }

    /// Sends the reads that must be repeated, as far as the client's window allows. Fails with what
    /// they wait for, unless all have gone.
    pub fn repeat_reads(&mut self, budget: Budget) -> Result<(), Wait> {
        if !self.replies.has_retries() {
            return Ok(());
        }
        let window = self.replies.window(self.routes.unanswered());
        let mut wait = Wait::Replies;
        let mut from = self.replies.first_sequence();
        // A read that fails at once can move the window on.
        while let Some(retry) = self.replies.next_retry(from, window) {
            from = retry.sequence.wrapping_add(1);
            if let Some(size) = retry.size
                && size > self.replies.reserved()
                && !budget.will_have_room(size)
            {
                return Err(Wait::Memory(size));
            }

            let sequence = retry.sequence;
            let query = &retry.request.query;
            let key_length = query.key.len();
            let expect = query.expect;
            let mut submission = Submission::with_hash(query, None, retry.hash, query.effect());
            submission.lane = self.replies.lane();
            let id = RequestId::new(self.session, sequence);
            let shape = retry.request.shape;
            let submitted = self
                .routes
                .submit(submission, shape, id, Turn::Repeated, self.now);
            if submitted == Submitted::Held {
                wait = Wait::Route;
                continue;
            }

            let asked = self.replies.mark_retried(sequence);
            if submitted == Submitted::Unavailable {
                let (key, line) = asked.bytes().split_at(key_length);
                self.fail(sequence, &Query { key, line, expect });
            }
        }
        if self.replies.has_retries() {
            Err(wait)
        } else {
            Ok(())
        }
    }
}
