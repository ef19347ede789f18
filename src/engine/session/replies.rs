//! One client's replies, put back in request order.
//!
//! Each request has a [`Slot`] and a sequence number. A reply that is next goes straight to the
//! output. Any other is parked in its slot until those before it are done.

use std::collections::VecDeque;
use std::mem;

use super::slot::{Reread, Slot, SlotState, Surplus};
use crate::buffer::{Buffer, Reservation};
use crate::engine::budget::{Budget, MAX_REPLY_LINE, SMALL};
use crate::engine::call::MAX_RETRIES;
use crate::engine::completion::Completion;
use crate::protocol::reply::Reply;
use crate::protocol::{END, Effect, Failure, Outcome, Query, Request, Shape, render};

/// The slots that an idle session keeps. This many are not charged to the memory cap.
const IDLE_SLOTS: usize = 4;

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
    /// About the largest of the recent replies.
    reply_size: usize,
    /// The capacity of all the slots' buffers.
    parked: usize,
    /// The room that is set aside for the first slot's reply.
    reserved: Reservation,
    /// How many slots [read](Slot::reads).
    reads: u32,
    /// How many slots [write](Slot::writes).
    writes: u32,
    /// How many slots wait to be sent again.
    retries: u32,
    /// The worst failure among the keys of the classic retrieval that is being written.
    retrieval_failure: Failure,
}

impl Replies {
    /// `is_ordered` is [`Settings::ordered`](crate::engine::Settings::ordered).
    pub fn new(budget: Budget, is_ordered: bool) -> Self {
        Self {
            budget,
            is_ordered,
            // Most clients have one request at a time, and a first push would allocate for four.
            slots: VecDeque::with_capacity(1),
            slot_memory: Reservation::default(),
            first: 0,
            output: Buffer::default(),
            is_due: false,
            reply_size: 0,
            parked: 0,
            reserved: Reservation::default(),
            reads: 0,
            writes: 0,
            retries: 0,
            retrieval_failure: Failure::default(),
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
        self.budget.window(self.reply_size, unanswered)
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

    /// Whether a request with `effect`, for the key with `hash`, must wait for the client's earlier
    /// requests.
    #[inline]
    pub fn must_wait(&self, hash: u64, effect: Effect) -> bool {
        let is_read = effect == Effect::Read;
        if self.is_ordered {
            let has_earlier = !self.slots.is_empty();
            return self.writes > 0 || (!is_read && has_earlier);
        }
        if is_read || self.reads == 0 {
            return false;
        }
        // An earlier read of the key may have to be sent again, and must not see this write then.
        self.slots
            .iter()
            .any(|slot| slot.hash == hash && slot.reads())
    }

    /// Whether the client has an unanswered write of the key with `hash`.
    pub fn is_writing(&self, hash: u64) -> bool {
        let writes_key = |slot: &Slot| slot.hash == hash && slot.writes();
        self.writes > 0 && self.slots.iter().any(writes_key)
    }

    /// Keeps the place of a request that has been sent.
    #[inline]
    pub fn push_sent(&mut self, shape: Shape, hash: u64, effect: Effect) {
        let slot = Slot::in_flight(shape, hash, effect);
        self.reads += u32::from(slot.reads());
        self.writes += u32::from(slot.writes());
        self.slots.push_back(slot);
    }

    /// Adds a reply that the proxy makes itself.
    pub fn push_answer(&mut self, answer: &[u8]) {
        let sequence = self.next_sequence();
        self.push_sent(Shape::Line { noreply: false }, 0, Effect::Read);
        self.complete(sequence, &Query::NONE, Completion::Bytes(answer));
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
            Some(slot) if is_next && !slot.has_won => slot.shape,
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
        self.reply_size = self.reply_size.max(size);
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
        self.reply_size -= self.reply_size / 32;
        if index == 0 {
            self.reserved.resize(0);
        }

        let mut surplus = slot.surplus.take();
        if !matches!(completion, Completion::Outcome(Outcome::Reply { .. })) {
            surplus = None;
        }
        let mut parked = match &surplus {
            Some(surplus) => Buffer::fitted(surplus.size + MAX_REPLY_LINE),
            None => Buffer::default(),
        };
        let is_next = index == 0 && surplus.is_none();
        let out = if is_next {
            &mut self.output
        } else {
            &mut parked
        };

        match completion {
            Completion::Outcome(outcome) => slot.render(query, &outcome, out),
            Completion::CopyHit { flags, value } => render::render_hit(query, flags, value, out),
            Completion::Bytes(bytes) => out.put(bytes),
            Completion::Retry { size, won } => {
                // With a size, the reply found no room. Without one, it was unconfirmed.
                let (may_retry, failure) = match size {
                    Some(size) => (self.budget.allows_reply(size), Failure::Read),
                    None => (slot.late_replies < MAX_RETRIES, Failure::Miss),
                };
                if may_retry {
                    slot.plan_retry(query, size, won);
                    self.parked += slot.bytes.capacity();
                    self.retries += 1;
                    self.is_due = true;
                    return;
                }
                slot.render(query, &Outcome::Unavailable(failure), out);
            }
            Completion::Withdrawn => {
                slot.plan_retry(query, None, false);
                self.parked += slot.bytes.capacity();
                self.retries += 1;
                return;
            }
        }

        self.parked += parked.capacity();
        slot.state = SlotState::Done;
        slot.bytes = parked;
        if let Some(mut surplus) = surplus {
            // The reply may still be dropped, so the slot goes on counting as a read.
            surplus.if_dropped = Some(Reread {
                state: SlotState::retry(query, Some(surplus.size)),
                asked: [query.key, query.line].concat(),
            });
            slot.surplus = Some(surplus);
        } else {
            self.reads -= u32::from(slot.reads());
            self.writes -= u32::from(slot.writes());
            slot.effect = None;
        }
        if index == 0 {
            self.retire();
        }
    }

    /// Moves the finished replies at the front to the output. A reply beyond the quota waits until
    /// the output is empty.
    #[inline]
    fn retire(&mut self) {
        let is_next = |slot: &Slot, output: &Buffer| {
            slot.state == SlotState::Done && (slot.surplus.is_none() || output.is_empty())
        };
        while let Some(slot) = self.slots.pop_front_if(|slot| is_next(slot, &self.output)) {
            self.reads -= u32::from(slot.reads());
            self.first = self.first.wrapping_add(1);
            self.parked -= slot.bytes.capacity();
            self.is_due |= slot.ends_batch || slot.surplus.is_some();
            if !slot.bytes.is_empty() {
                self.output.append(slot.bytes);
            }
            if let Shape::Value { last } = slot.shape {
                self.retrieval_failure = self.retrieval_failure.max(slot.failure);
                if last {
                    let worst = mem::take(&mut self.retrieval_failure);
                    self.output.put(worst.ending());
                }
            }
        }
    }

    /// The first read to send again. A read whose reply found no room waits until it is next, and
    /// the client has taken all output.
    pub fn next_retry(&self) -> Option<Retry<'_>> {
        for (index, slot) in self.slots.iter().enumerate() {
            let SlotState::Retry {
                expect,
                key_length,
                size,
            } = slot.state
            else {
                continue;
            };
            let is_next = index == 0 && self.output.is_empty();
            if size.is_some() && !is_next {
                continue;
            }

            let (key, line) = slot.bytes.bytes().split_at(key_length.into());
            return Some(Retry {
                sequence: self.first.wrapping_add(index as u32),
                hash: slot.hash,
                request: Request {
                    query: Query { key, line, expect },
                    body: None,
                    shape: slot.shape,
                },
                size: size.map(|size| size as usize),
            });
        }
        None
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

    /// Gives back what a burst left allocated, and charges the rest to the memory cap.
    pub fn shrink(&mut self) {
        if self.slots.is_empty() {
            self.slots.shrink_to(IDLE_SLOTS);
        }
        let charged_slots = self.slots.capacity().saturating_sub(IDLE_SLOTS);
        self.slot_memory.resize(charged_slots * size_of::<Slot>());
    }
}
