//! One client's replies, put back in request order.

use std::collections::VecDeque;

use super::slot::{Slot, State, Surplus};
use crate::buffer::{Buffer, Reservation};
use crate::engine::budget::{Budget, MAX_REPLY_LINE, SMALL};
use crate::engine::call::MAX_RETRIES;
use crate::engine::completion::Completion;
use crate::protocol::reply::Reply;
use crate::protocol::{END, Effect, Failure, Outcome, Query, Request, Shape, render};

/// The slots that an idle session keeps. They are not charged to the memory cap.
const IDLE_SLOTS: usize = 4;

/// A read to be sent again.
pub struct Retry<'a> {
    pub sequence: u32,
    pub hash: u64,
    pub request: Request<'a>,
    /// The room that its reply needs.
    pub size: Option<usize>,
}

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
    due: bool,
    /// About the largest of the recent replies.
    reply_size: usize,
    /// The storage of the slots' bytes.
    parked: usize,
    /// How many slots read, write, and wait to be retried.
    reads: u32,
    writes: u32,
    retries: u32,
    /// The worst failure among the keys of the classic retrieval that is being written.
    retrieval_failure: Failure,
}

impl Replies {
    /// `is_ordered` is [`Settings::ordered`](crate::engine::Settings::ordered).
    pub fn new(budget: Budget, is_ordered: bool) -> Self {
        // Most clients have one request at a time, and a first push would allocate for four.
        let slots = VecDeque::with_capacity(1);
        let (output, retrieval_failure) = Default::default();
        let (first, due, reply_size, parked, reads, writes, retries) = Default::default();
        Self {
            budget,
            is_ordered,
            slots,
            slot_memory: Reservation::default(),
            first,
            output,
            due,
            reply_size,
            parked,
            reads,
            writes,
            retries,
            retrieval_failure,
        }
    }

    /// Whether all replies have been written.
    pub fn is_drained(&self) -> bool {
        self.slots.is_empty() && self.output.is_empty()
    }

    /// The most requests that the client may have in flight now, while the engine has `unanswered` in all.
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

    pub fn next_sequence(&self) -> u32 {
        self.first.wrapping_add(self.slots.len() as u32)
    }

    pub fn bytes_held(&self) -> usize {
        self.output.len() + self.parked
    }

    pub fn in_flight(&self) -> usize {
        self.slots
            .iter()
            .filter(|slot| slot.state == State::InFlight)
            .count()
    }

    pub fn has_retries(&self) -> bool {
        self.retries > 0
    }

    /// Whether a request with `effect`, for the key with `hash`, must wait for the client's earlier requests.
    #[inline]
    pub fn must_wait(&self, hash: u64, effect: Effect) -> bool {
        let is_read = effect == Effect::Read;
        if self.is_ordered {
            return self.writes > 0 || !is_read && !self.slots.is_empty();
        }
        // An earlier read of the key may have to be sent again, and must not see this write then.
        !is_read
            && self.reads > 0
            && self
                .slots
                .iter()
                .any(|slot| slot.hash == hash && slot.reads())
    }

    pub fn is_writing(&self, hash: u64) -> bool {
        self.writes > 0
            && self
                .slots
                .iter()
                .any(|slot| slot.hash == hash && slot.writes())
    }

    #[inline]
    pub fn push_sent(&mut self, shape: Shape, hash: u64, effect: Effect) {
        let slot = Slot {
            state: State::InFlight,
            shape,
            hash,
            effect: Some(effect),
            won: false,
            was_hit: false,
            failure: Failure::Miss,
            ends_batch: false,
            late_replies: 0,
            bytes: Buffer::default(),
            surplus: None,
        };
        self.reads += u32::from(slot.reads());
        self.writes += u32::from(slot.writes());
        self.slots.push_back(slot);
    }

    /// A reply that the proxy makes itself.
    pub fn push_answer(&mut self, answer: &[u8]) {
        let sequence = self.next_sequence();
        self.push_sent(Shape::Line { noreply: false }, 0, Effect::Read);
        self.complete(sequence, &Query::NONE, Completion::Bytes(answer));
    }

    /// The requests since the last call were read together. Their replies are written together too, to save calls.
    pub fn end_batch(&mut self) {
        match self.slots.back_mut() {
            Some(last) => last.ends_batch = true,
            None => self.due = true,
        }
    }

    /// The bytes to write now. A few bytes wait for the rest of their batch.
    #[inline]
    pub fn output(&mut self) -> &[u8] {
        self.retire();
        self.due &= !self.output.is_empty();
        if self.is_lingering() && self.output.len() < SMALL {
            &[]
        } else {
            self.output.bytes()
        }
    }

    /// Returns whether that was all of the output.
    #[inline]
    pub fn handle_written(&mut self, count: usize) -> bool {
        self.output.consume(count);
        self.due = !self.output.is_empty();
        !self.due
    }

    /// Whether some output waits for the rest of its batch.
    #[inline]
    pub fn is_lingering(&self) -> bool {
        !self.due && !self.output.is_empty()
    }

    pub fn stop_lingering(&mut self) {
        self.due = true;
    }

    /// Offers a large value to `write` straight from its member's buffer, and keeps only what that does not take.
    /// Returns `None`, and does nothing, unless the value is the next thing that the client is to get.
    pub fn write_through(
        &mut self,
        sequence: u32,
        query: &Query,
        reply: &Reply,
        salt: u64,
        write: impl FnOnce([&[u8]; 3]) -> usize,
    ) -> Option<()> {
        let is_next = sequence == self.first
            && self.output.is_empty()
            && self.retrieval_failure == Failure::Miss;
        let shape = self
            .slots
            .front()
            .filter(|slot| is_next && !slot.won)?
            .shape;
        let mut head = Buffer::default();
        let value = render::render_head(shape, query, reply, salt, &mut head)?;
        let written = write([
            head.bytes(),
            value,
            if shape == (Shape::Value { last: true }) {
                END
            } else {
                b""
            },
        ]);
        self.output
            .put(head.bytes().get(written..).unwrap_or_default());
        let written = written.saturating_sub(head.len());
        self.complete(
            sequence,
            query,
            Completion::Bytes(value.get(written..).unwrap_or_default()),
        );
        self.output.consume(written.saturating_sub(value.len()));
        Some(())
    }

    /// Whether the client may have a reply of `size` now. A read with a side effect may exceed the client's quota.
    pub fn has_room(&mut self, sequence: u32, size: usize, wins: bool) -> bool {
        let budget = self.budget;
        self.reply_size = self.reply_size.max(size);
        let held = if sequence == self.first {
            self.output.len()
        } else {
            self.bytes_held() + size
        };
        let Some(slot) = self
            .slots
            .get_mut(sequence.wrapping_sub(self.first) as usize)
        else {
            return false;
        };
        if !budget.allows_reply(size) || !budget.has_room(size) {
            return false;
        }
        let is_entitled = held <= budget.quota() || wins || slot.writes();
        slot.surplus = (!is_entitled && budget.can_spare(size)).then(|| {
            Box::new(Surplus {
                size,
                if_dropped: None,
            })
        });
        is_entitled || slot.surplus.is_some()
    }

    /// Drops the replies beyond the client's quota, to be read again when it has caught up. Returns whether there were any.
    pub fn drop_surplus(&mut self) -> bool {
        let before = self.retries;
        for slot in self
            .slots
            .iter_mut()
            .filter(|slot| slot.state == State::Done)
        {
            let Some((state, asked)) = slot.surplus.take().and_then(|surplus| surplus.if_dropped)
            else {
                continue;
            };
            self.parked -= std::mem::take(&mut slot.bytes).capacity();
            slot.bytes.put(&asked);
            (slot.state, self.parked, self.retries) =
                (state, self.parked + slot.bytes.capacity(), self.retries + 1);
        }
        self.retries > before
    }

    #[inline(always)]
    pub fn complete(&mut self, sequence: u32, query: &Query, completion: Completion) {
        let index = sequence.wrapping_sub(self.first) as usize;
        let Some(slot) = self.slots.get_mut(index) else {
            return;
        };
        self.reply_size -= self.reply_size / 32;
        let surplus = slot
            .surplus
            .take()
            .filter(|_| matches!(completion, Completion::Outcome(Outcome::Reply { .. })));
        let mut parked = surplus.as_ref().map_or_else(Buffer::default, |surplus| {
            Buffer::fitted(surplus.size + MAX_REPLY_LINE)
        });
        let out = if index == 0 && surplus.is_none() {
            &mut self.output
        } else {
            &mut parked
        };
        match completion {
            Completion::Outcome(outcome) => slot.render(query, &outcome, out),
            Completion::CopyHit { flags, value } => render::render_hit(query, flags, value, out),
            Completion::Bytes(bytes) => out.put(bytes),
            Completion::Retry { size, won }
                if size.map_or(slot.late_replies < MAX_RETRIES, |size| {
                    self.budget.allows_reply(size)
                }) =>
            {
                slot.late_replies += u8::from(size.is_none());
                slot.won = slot.won || won;
                slot.was_hit = slot.was_hit || size.is_some();
                slot.state = State::retry(query, size);
                slot.bytes.put_all(&[query.key, &query.plain_line()]);
                self.parked += slot.bytes.capacity();
                self.retries += 1;
                self.due = true;
                return;
            }
            Completion::Retry { size: None, .. } => {
                slot.render(query, &Outcome::Unavailable(Failure::Miss), out)
            }
            Completion::Retry { .. } => {
                slot.render(query, &Outcome::Unavailable(Failure::Read), out)
            }
        }
        self.parked += parked.capacity();
        slot.state = State::Done;
        slot.bytes = parked;
        if let Some(mut surplus) = surplus {
            surplus.if_dropped = Some((
                State::retry(query, Some(surplus.size)),
                [query.key, query.line].concat(),
            ));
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

    /// Moves the finished replies at the front to the output. One beyond the quota waits until the output is empty.
    #[inline]
    fn retire(&mut self) {
        let is_next = |slot: &Slot, output: &Buffer| {
            slot.state == State::Done && (slot.surplus.is_none() || output.is_empty())
        };
        while let Some(slot) = self.slots.pop_front_if(|slot| is_next(slot, &self.output)) {
            self.reads -= u32::from(slot.reads());
            self.first = self.first.wrapping_add(1);
            self.parked -= slot.bytes.capacity();
            self.due |= slot.ends_batch || slot.surplus.is_some();
            if !slot.bytes.is_empty() {
                self.output.append(slot.bytes);
            }
            if let Shape::Value { last } = slot.shape {
                self.retrieval_failure = self.retrieval_failure.max(slot.failure);
                if last {
                    self.output
                        .put(std::mem::take(&mut self.retrieval_failure).ending());
                }
            }
        }
    }

    /// The first read to send again. One that found no room waits until it is next, and the client has read all.
    pub fn next_retry(&self) -> Option<Retry<'_>> {
        self.slots.iter().enumerate().find_map(|(index, slot)| {
            let State::Retry {
                expect,
                key_length,
                size,
            } = slot.state
            else {
                return None;
            };
            let (key, line) = slot.bytes.bytes().split_at(key_length.into());
            let request = Request {
                query: Query { key, line, expect },
                body: None,
                shape: slot.shape,
            };
            let sequence = self.first.wrapping_add(index as u32);
            let size = size.map(|size| size as usize);
            (size.is_none() || index == 0 && self.output.is_empty()).then_some(Retry {
                sequence,
                hash: slot.hash,
                request,
                size,
            })
        })
    }

    /// Returns the read's key and line.
    pub fn mark_retried(&mut self, sequence: u32) -> Buffer {
        let Some(slot) = self
            .slots
            .get_mut(sequence.wrapping_sub(self.first) as usize)
        else {
            return Buffer::default();
        };
        slot.state = State::InFlight;
        slot.ends_batch = true;
        self.retries -= 1;
        self.parked -= slot.bytes.capacity();
        std::mem::take(&mut slot.bytes)
    }

    /// Gives back what a burst left allocated, and charges the rest to the memory cap.
    pub fn shrink(&mut self) {
        if self.slots.is_empty() {
            self.slots.shrink_to(IDLE_SLOTS);
        }
        self.slot_memory
            .resize(self.slots.capacity().saturating_sub(IDLE_SLOTS) * size_of::<Slot>());
    }
}
