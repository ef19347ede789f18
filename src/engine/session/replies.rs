//! One client's replies, put back in request order.
//!
//! Each request has a [`Slot`] and a sequence number. A reply that is next goes straight to the
//! output. Any other is parked in its slot until those before it are done.

use std::collections::VecDeque;
use std::mem;

use super::observer::Observer;
use super::open_requests::OpenRequests;
use super::reply_sizes::ReplySizes;
use super::slot::{Reread, Slot, SlotState, Surplus, Win};
use crate::buffer::{Buffer, Reservation};
use crate::engine::budget::{BASIC_WINDOW, Budget, MAX_REPLY_LINE, SMALL};
use crate::engine::call::MAX_RETRIES;
use crate::engine::completion::Completion;
use crate::engine::event::Lane;
use crate::engine::traffic::{ErrorReason, Visit};
use crate::protocol::reply::Reply;
use crate::protocol::{END, Effect, Failure, Outcome, Query, Request, Shape, Verb, render};

/// The slots that an idle session keeps. This many are not charged to the memory cap.
const IDLE_SLOTS: usize = 4;
/// Stands for the hash of the key in a command that has none.
const NO_KEY: u64 = 0;

/// A read to be sent again.
pub struct Retry<'a> {
    pub sequence: u32,
    pub hash: u64,
    pub request: Request<'a>,
    /// The room that its reply needs.
    pub size: Option<usize>,
}

/// The slots of one client's requests, and the bytes that are ready to be written to it.
pub struct Replies {
    budget: Budget,
    is_ordered: bool,
    /// One for each request whose reply is not in `output` yet.
    slots: VecDeque<Slot>,
    /// The storage of `slots`, as of the last [`Self::shrink`].
    slot_memory: Reservation,
    /// The sequence number of the first slot.
    first: u32,
    output: Buffer,
    /// Whether `output` should be written without waiting for more.
    is_due: bool,
    pub sizes: ReplySizes,
    /// The capacity of all the slots' buffers.
    parked: usize,
    /// The room that is set aside for the first slot's reply.
    reserved: Reservation,
    open: OpenRequests,
    /// How many slots wait to be sent again.
    retries: u32,
    /// The worst failure among the keys of the classic retrieval that is being written.
    retrieval_failure: Failure,
    pub observer: Observer,
}

impl Replies {
    /// `is_ordered` is [`Settings::ordered`](crate::engine::Settings::ordered).
    pub fn new(budget: Budget, is_ordered: bool, observer: Observer) -> Self {
        Self {
            budget,
            is_ordered,
            // Most clients have one request at a time, and a first push would allocate for four.
            slots: VecDeque::with_capacity(1),
            slot_memory: Reservation::default(),
            first: 0,
            output: Buffer::default(),
            is_due: false,
            sizes: ReplySizes::default(),
            parked: 0,
            reserved: Reservation::default(),
            open: OpenRequests::default(),
            retries: 0,
            retrieval_failure: Failure::default(),
            observer,
        }
    }

    /// Whether all replies have been written.
    pub fn is_drained(&self) -> bool {
        self.slots.is_empty() && self.output.is_empty()
    }

    /// The most requests that the client may have in flight now, while the engine has `unanswered`
    /// in all.
    #[inline]
    pub fn window(&self, unanswered: usize) -> usize {
        self.budget
            .window(self.sizes.in_batch(), self.len(), unanswered)
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// The sequence number that the next request will get.
    pub fn next_sequence(&self) -> u32 {
        self.first.wrapping_add(self.slots.len() as u32)
    }

    /// The memory of the replies that the client has yet to take.
    pub fn bytes_held(&self) -> usize {
        self.output.len() + self.parked
    }

    /// What the slots themselves count against the memory cap.
    pub fn slot_bytes(&self) -> usize {
        self.slot_memory.bytes()
    }

    /// Sets aside `size` bytes for the next reply, which is then taken whatever the budget says.
    pub fn reserve_for_next(&mut self, size: usize) {
        self.reserved.resize(size);
    }

    pub fn reserved(&self) -> usize {
        self.reserved.bytes()
    }

    /// How many requests wait for an answer.
    pub fn in_flight(&self) -> usize {
        self.slots
            .iter()
            .filter(|slot| slot.state == SlotState::InFlight)
            .count()
    }

    pub fn has_retries(&self) -> bool {
        self.retries > 0
    }

    #[inline]
    pub fn is_ordered(&self) -> bool {
        self.is_ordered
    }

    /// The sequence number of the first request whose reply is not in the output.
    pub fn first_sequence(&self) -> u32 {
        self.first
    }

    /// The lane for the client's next read.
    #[inline(always)]
    pub fn lane(&self) -> Lane {
        self.sizes.lane(self.len())
    }

    /// Notes that a read of the key with `hash` wants `lane`. Returns whether the client may have
    /// an open read of that key on another.
    #[inline(always)]
    pub fn is_reading_beside(&mut self, lane: Lane, hash: u64) -> bool {
        self.open.add_lane(lane) && self.is_reading(hash)
    }

    /// How many of the client's writes are unanswered.
    #[inline]
    pub fn writes(&self) -> u32 {
        self.open.total().writes
    }

    /// Whether the client has a read of the key with `hash` that may have to be sent again.
    #[inline]
    pub fn is_reading(&mut self, hash: u64) -> bool {
        self.open.total().reads > 0 && self.open.of_key(hash, &self.slots).reads > 0
    }

    /// Whether the client has an unanswered write of the key with `hash`.
    pub fn is_writing(&mut self, hash: u64) -> bool {
        self.writes() > 0 && self.open.of_key(hash, &self.slots).writes > 0
    }

    /// Whether the client has an unanswered broadcast.
    pub fn is_broadcasting(&self) -> bool {
        let first = self.slots.front();
        first.is_some_and(|slot| slot.hash == NO_KEY && slot.writes())
    }

    /// Keeps the place of a command without a key, whose reply is under way. If it writes, it must
    /// be the client's only request.
    pub fn push_keyless(&mut self, shape: Shape, effect: Effect, verb: Option<Verb>) {
        self.push_held(shape, NO_KEY);
        self.begin(self.slots.len() - 1, effect, verb);
    }

    /// Keeps the place of a request that is to be sent later.
    #[inline(always)]
    pub fn push_held(&mut self, shape: Shape, hash: u64) {
        // The slot is filled in its place, since copying what has just been written is slow.
        let index = self.slots.len();
        self.slots.resize_with(index + 1, Slot::blank);
        let slot = &mut self.slots[index];
        slot.shape = shape;
        slot.hash = hash;
        slot.received = self.observer.received;
    }

    /// Notes that a request has been sent: a held one, or that with the next sequence number.
    #[inline(always)]
    pub fn mark_sent(&mut self, sequence: u32, request: &Request, hash: u64, effect: Effect) {
        let index = self.index_of(sequence);
        if index == self.slots.len() {
            self.push_held(request.shape, hash);
        }
        let verb = Verb::of_request(&request.query, request.shape, effect);
        self.begin(index, effect, Some(verb));
    }

    #[inline(always)]
    fn begin(&mut self, index: usize, effect: Effect, verb: Option<Verb>) {
        if let Some(slot) = self.slots.get_mut(index) {
            slot.state = SlotState::InFlight;
            slot.effect = Some(effect);
            slot.verb = verb;
            self.open.add(slot);
        }
    }

    /// Adds a reply that the proxy makes itself.
    pub fn push_answer(&mut self, answer: &[u8]) {
        self.answer(answer, Some(Verb::Other));
    }

    /// Like [`Self::push_answer`], for a step of a login. Those have counters of their own.
    pub fn push_uncounted_answer(&mut self, answer: &[u8]) {
        self.answer(answer, None);
    }

    fn answer(&mut self, answer: &[u8], verb: Option<Verb>) {
        let sequence = self.next_sequence();
        self.push_keyless(Shape::Line { noreply: false }, Effect::Read, verb);
        self.complete(sequence, &Query::NONE, Completion::Bytes(answer));
    }

    /// Adds a member's response to the trace of a request, unless that has ended.
    pub fn add_visit(&mut self, sequence: u32, visit: &Visit) {
        if let Some(slot) = self.slots.get(self.index_of(sequence))
            && slot.state == SlotState::InFlight
            && slot.verb.is_some()
        {
            self.observer.add_visit(sequence, visit);
        }
    }

    /// Notes that the requests since the last call were read together. Their replies are written
    /// together too, to save system calls.
    pub fn end_batch(&mut self) {
        match self.slots.back_mut() {
            Some(last) => last.ends_batch = true,
            None => self.is_due = true,
        }
    }

    /// The bytes to write now. A few bytes wait for the rest of their batch.
    #[inline]
    pub fn output(&mut self) -> &[u8] {
        self.retire();
        self.is_due &= !self.output.is_empty();
        if self.is_lingering() && self.output.len() < SMALL {
            &[]
        } else {
            self.output.bytes()
        }
    }

    /// Drops `count` bytes that the client has taken. Returns whether that was all of the output.
    #[inline]
    pub fn handle_written(&mut self, count: usize) -> bool {
        self.output.consume(count);
        self.is_due = !self.output.is_empty();
        self.output.is_empty()
    }

    /// Whether some output waits for the rest of its batch.
    #[inline]
    pub fn is_lingering(&self) -> bool {
        !self.is_due && !self.output.is_empty()
    }

    pub fn stop_lingering(&mut self) {
        self.is_due = true;
    }

    /// Offers a large value to `write` straight from its member's buffer, and keeps only what that
    /// does not take. Returns `false`, and does nothing, unless the value is the next thing that
    /// the client is to get.
    pub fn write_through(
        &mut self,
        sequence: u32,
        query: &Query,
        reply: &Reply,
        salt: u64,
        write: impl FnOnce([&[u8]; 3]) -> usize,
    ) -> bool {
        let is_next = sequence == self.first
            && self.output.is_empty()
            && self.retrieval_failure == Failure::Miss;
        let shape = match self.slots.front() {
            Some(slot) if is_next && slot.win == Win::No => slot.shape,
            _ => return false,
        };
        let mut head = Buffer::default();
        let Some(value) = render::render_head(shape, query, reply, salt, &mut head) else {
            return false;
        };
        let ends_retrieval = shape == Shape::Value { last: true };
        let end = if ends_retrieval { END } else { b"" };
        let written = write([head.bytes(), value, end]);

        // Whatever was not written goes to the output.
        let written_of_value = written.saturating_sub(head.len());
        let rest_of_head = head.bytes().get(written..).unwrap_or_default();
        let rest_of_value = value.get(written_of_value..).unwrap_or_default();
        self.output.put(rest_of_head);
        self.sizes.add(reply.size());
        if let Some(slot) = self.slots.front_mut() {
            let hit = Completion::Outcome(Outcome::Reply {
                reply: *reply,
                salt,
            });
            self.observer.handle_end(sequence, slot, query, &hit);
            self.observer.handle_delivery(slot);
            slot.verb = None;
        }
        self.complete(sequence, query, Completion::Bytes(rest_of_value));

        // Completing has added the whole `END`, of which a part may be written already.
        let written_of_end = written_of_value.saturating_sub(value.len());
        self.output.consume(written_of_end);
        true
    }

    /// Whether the client may have a reply of `size` now.
    ///
    /// A read with a side effect may exceed the client's quota. Any other reply beyond the quota is
    /// taken only as a [`Surplus`], while memory can be spared.
    pub fn has_room(&mut self, sequence: u32, size: usize, wins: bool) -> bool {
        let budget = self.budget;
        let index = self.index_of(sequence);
        let held = if index == 0 {
            self.output.len()
        } else {
            self.bytes_held() + size
        };
        let is_reserved = index == 0 && size <= self.reserved.bytes();
        let Some(slot) = self.slots.get_mut(index) else {
            return false;
        };
        if !budget.allows_reply(size) || !(is_reserved || budget.has_room(size)) {
            return false;
        }

        slot.surplus = None;
        if held <= budget.quota() || wins || slot.writes() {
            return true;
        }
        if !budget.can_spare(size) {
            return false;
        }
        slot.surplus = Some(Box::new(Surplus {
            size,
            if_dropped: None,
        }));
        true
    }

    /// The index in `slots` of the request with that sequence number.
    #[inline(always)]
    fn index_of(&self, sequence: u32) -> usize {
        sequence.wrapping_sub(self.first) as usize
    }

    /// Drops the replies beyond the client's quota, to be read again when it has caught up. Returns
    /// whether there were any.
    pub fn drop_surplus(&mut self) -> bool {
        let before = self.retries;
        for slot in &mut self.slots {
            if slot.state == SlotState::Done
                && let Some(surplus) = slot.surplus.take()
                && let Some(reread) = surplus.if_dropped
            {
                self.parked -= slot.bytes.capacity();
                slot.bytes.clear();
                slot.bytes.put(&reread.asked);
                self.parked += slot.bytes.capacity();
                slot.state = reread.state;
                slot.verb = None;
                self.retries += 1;
            }
        }
        self.retries > before
    }

    /// Ends the request with that sequence number, or has it sent again.
    #[inline(always)]
    pub fn complete(&mut self, sequence: u32, query: &Query, completion: Completion) {
        let index = self.index_of(sequence);
        let Some(slot) = self.slots.get_mut(index) else {
            return;
        };
        if let Some(size) = completion.reply_size() {
            self.sizes.add(size);
        }
        if index == 0 {
            self.reserved.resize(0);
        }

        let mut surplus = slot.surplus.take();
        let completion = match completion {
            Completion::Retry { size, won } => match self.retry(index, query, size, won) {
                Some(failure) => failure,
                None => return,
            },
            Completion::Withdrawn => return self.plan_retry(index, query, None, Win::Possible),
            _ => completion,
        };
        let slot = &mut self.slots[index];
        let completion = slot.failure_of_touch(&completion).unwrap_or(completion);
        self.observer.handle_end(sequence, slot, query, &completion);

        if !matches!(completion, Completion::Outcome(Outcome::Reply { .. })) {
            surplus = None;
        }
        if let Some(surplus) = &surplus {
            slot.bytes = Buffer::fitted(surplus.size + MAX_REPLY_LINE);
        }
        let is_next = index == 0 && surplus.is_none();
        let output = is_next.then_some(&mut self.output);

        match completion {
            Completion::Outcome(outcome) => slot.render(query, &outcome, output),
            Completion::CopyHit(item) => {
                render::render_hit(slot.shape, query, item, output.unwrap_or(&mut slot.bytes));
            }
            Completion::Bytes(bytes) => output.unwrap_or(&mut slot.bytes).put(bytes),
            Completion::Failed(failure, _) => {
                slot.render(query, &Outcome::Unavailable(failure), output);
            }
            Completion::Retry { .. } | Completion::Withdrawn => {}
        }

        self.parked += slot.bytes.capacity();
        slot.state = SlotState::Done;
        if let Some(mut surplus) = surplus {
            // The reply may still be dropped, so the slot goes on counting as a read.
            surplus.if_dropped = Some(Reread {
                state: SlotState::retry(query, Some(surplus.size)),
                asked: [query.key, query.line].concat(),
            });
            slot.surplus = Some(surplus);
        } else {
            self.open.remove(slot);
            slot.effect = None;
        }
        if index == 0 {
            self.retire();
        }
    }

    /// Has a read sent again, or returns its failure if that would not help. With a `size`, its
    /// reply found no room. Without one, it was unconfirmed.
    #[inline(never)]
    fn retry(
        &mut self,
        index: usize,
        query: &Query,
        size: Option<usize>,
        won: bool,
    ) -> Option<Completion<'static>> {
        let slot = &mut self.slots[index];
        match size {
            Some(size) if !self.budget.allows_reply(size) => {
                return Some(Completion::Failed(Failure::Read, ErrorReason::TooLarge));
            }
            Some(_) => {}
            None if slot.late_replies >= MAX_RETRIES => {
                return Some(Completion::Failed(Failure::Miss, ErrorReason::NotServing));
            }
            None => slot.late_replies += 1,
        }
        let win = if won { Win::Yes } else { Win::No };
        self.plan_retry(index, query, size, win);
        None
    }

    #[inline(never)]
    fn plan_retry(&mut self, index: usize, query: &Query, size: Option<usize>, win: Win) {
        let slot = &mut self.slots[index];
        slot.plan_retry(query, size, win);
        self.parked += slot.bytes.capacity();
        self.retries += 1;
        self.is_due = true;
    }

    /// Moves the finished replies at the front to the output. A reply beyond the quota waits until
    /// the output is empty.
    #[inline]
    fn retire(&mut self) {
        let is_next = |slot: &Slot, output: &Buffer| {
            slot.state == SlotState::Done && (slot.surplus.is_none() || output.is_empty())
        };
        // The slots are dropped together, which saves moving each one out.
        let mut count = 0;
        while let Some(slot) = self.slots.get_mut(count)
            && is_next(slot, &self.output)
        {
            count += 1;
            self.observer.handle_delivery(slot);
            if slot.effect.is_some() {
                self.open.remove(slot);
            }
            self.first = self.first.wrapping_add(1);
            self.parked -= slot.bytes.capacity();
            self.is_due |= slot.ends_batch || slot.surplus.is_some();
            if !slot.bytes.is_empty() {
                self.output.append(&mut slot.bytes);
            }
            if let Shape::Value { last } = slot.shape {
                self.retrieval_failure = self.retrieval_failure.max(slot.failure);
                if last {
                    let worst = mem::take(&mut self.retrieval_failure);
                    self.output.put(worst.ending());
                }
            }
        }
        if count > 0 {
            self.slots.drain(..count);
        }
    }

    /// The first read that is to be sent again now, `from` that sequence number on and within the
    /// client's `window`.
    pub fn next_retry(&self, from: u32, window: usize) -> Option<Retry<'_>> {
        let has_retired = from.wrapping_sub(self.first) > u32::MAX / 2;
        let start = if has_retired { 0 } else { self.index_of(from) };
        (start..window.min(self.len())).find_map(|index| self.retry_at(index))
    }

    /// A read whose reply found no room waits until it is next, and the client has taken all
    /// output.
    fn retry_at(&self, index: usize) -> Option<Retry<'_>> {
        let slot = self.slots.get(index)?;
        let SlotState::Retry {
            expect,
            key_length,
            size,
        } = slot.state
        else {
            return None;
        };
        let is_next = index == 0 && self.output.is_empty();
        if size.is_some() && !is_next {
            return None;
        }

        let (key, line) = slot.bytes.bytes().split_at(key_length.into());
        Some(Retry {
            sequence: self.first.wrapping_add(index as u32),
            hash: slot.hash,
            request: Request {
                query: Query { key, line, expect },
                body: None,
                shape: slot.shape,
            },
            size: size.map(|size| size as usize),
        })
    }

    /// Notes that a read has been sent again, and returns its key and line.
    pub fn mark_retried(&mut self, sequence: u32) -> Buffer {
        let index = self.index_of(sequence);
        let Some(slot) = self.slots.get_mut(index) else {
            return Buffer::default();
        };
        slot.state = SlotState::InFlight;
        slot.ends_batch = true;
        self.retries -= 1;
        self.parked -= slot.bytes.capacity();
        mem::take(&mut slot.bytes)
    }

    /// Whether the slots take so much memory that it must be charged at once.
    #[inline]
    pub fn has_many_slots(&self) -> bool {
        self.slots.capacity() > 2 * BASIC_WINDOW
    }

    /// Gives back what a burst left allocated, and charges the rest to the memory cap.
    pub fn shrink(&mut self) {
        if self.slots.is_empty() {
            self.slots.shrink_to(IDLE_SLOTS);
        }
        let charged_slots = self.slots.capacity().saturating_sub(IDLE_SLOTS);
        self.slot_memory.resize(charged_slots * size_of::<Slot>());
    }
}
