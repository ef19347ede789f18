//! The place of one request in its client's order of replies.

use crate::buffer::Buffer;
use crate::engine::completion::Completion;
use crate::engine::traffic::ErrorReason;
use crate::protocol::reply::Reply;
use crate::protocol::{Code, Effect, Expect, Failure, Outcome, Query, Shape, Verb, render};
use crate::time::Time;

/// How far a slot's request has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SlotState {
    /// The request has not been sent yet. The slot has no `effect` until it is.
    Held,
    InFlight,
    /// The slot's `bytes` has the reply, unless that went straight to the output.
    Done,
    /// The slot's `bytes` has the read's key and line, to be sent again. If the last reply found no
    /// room, `size` is its size.
    Retry {
        expect: Expect,
        key_length: u8,
        size: Option<u32>,
    },
}

impl SlotState {
    pub fn retry(query: &Query, size: Option<usize>) -> Self {
        Self::Retry {
            expect: query.expect,
            key_length: query.key.len() as u8,
            size: size.map(|size| size as u32),
        }
    }
}

/// Whether an earlier reply, which was not passed on, had the right to refresh the item. memcached
/// gives that only once, so the client must get it with a later reply.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Win {
    No,
    /// The read was withdrawn, and its reply never seen.
    Possible,
    Yes,
}

impl Win {
    /// A plain read can win only an invalidated item. Two winners recompute it twice, but with none
    /// it would stay stale.
    fn applies_to(self, reply: &Reply) -> bool {
        self == Self::Yes || (self == Self::Possible && reply.is_stale())
    }
}

/// One request of a client, from when it is decoded until its reply is in the output.
pub(super) struct Slot {
    pub state: SlotState,
    pub shape: Shape,
    /// The XXH3 of the key.
    pub hash: u64,
    /// The effect of the client's request, or `None` once the reply is final.
    pub effect: Option<Effect>,
    /// What the request is counted as. It is `None` if it is not to be counted, or not again.
    pub verb: Option<Verb>,
    /// When the request was read from its client.
    pub received: Time,
    pub win: Win,
    /// The item is being read again, after a reply that was a hit.
    was_hit: bool,
    /// How the request has failed. [`Failure::Miss`] also stands for no failure.
    pub failure: Failure,
    /// The request is the last of those that were read together.
    pub ends_batch: bool,
    /// How many of the request's replies were unconfirmed.
    pub late_replies: u8,
    pub bytes: Buffer,
    pub surplus: Option<Box<Surplus>>,
}

/// Marks a reply that exceeds its client's quota. Such a reply is kept while memory allows, and
/// dropped if the client stops reading.
pub(super) struct Surplus {
    pub size: usize,
    /// `None` until the reply has come.
    pub if_dropped: Option<Reread>,
}

/// What a slot becomes if its reply is dropped, so that the item is read again later.
pub(super) struct Reread {
    pub state: SlotState,
    /// The read's key and line.
    pub asked: Vec<u8>,
}

impl Slot {
    /// A slot for a request that has not been sent. Its shape and its hash are still to be set.
    #[inline(always)]
    pub fn blank() -> Self {
        Self {
            state: SlotState::Held,
            shape: Shape::Line { noreply: false },
            hash: 0,
            effect: None,
            verb: None,
            received: Time::LONG_AGO,
            win: Win::No,
            was_hit: false,
            failure: Failure::Miss,
            ends_batch: false,
            late_replies: 0,
            bytes: Buffer::default(),
            surplus: None,
        }
    }

    /// Has the item read again, by a plain read that repeats no side effect. There is a `size` if
    /// the last reply found no room.
    pub fn plan_retry(&mut self, query: &Query, size: Option<usize>, win: Win) {
        self.was_hit |= size.is_some();
        self.win = self.win.max(win);
        self.state = SlotState::retry(query, size);
        self.bytes.put_all(&[query.key, &query.plain_line()]);
    }

    /// Whether the request's item may have to be read again.
    pub fn reads(&self) -> bool {
        matches!(self.effect, Some(Effect::Read | Effect::ReadAndTouch))
    }

    /// Whether the request may change its item, and has no final reply yet.
    pub fn writes(&self) -> bool {
        matches!(self.effect, Some(Effect::ReadAndTouch | Effect::Write))
    }

    /// The failure that must stand in for a `completion`, if the request has touched an item that
    /// the retry has not found. A miss would say that it had no effect.
    #[inline(always)]
    pub fn failure_of_touch(&self, completion: &Completion) -> Option<Completion<'static>> {
        if !self.was_hit || !self.writes() {
            return None;
        }
        let reason = match completion {
            Completion::Outcome(Outcome::Reply { reply, .. }) if reply.code() != Code::Miss => {
                return None;
            }
            Completion::Outcome(_) => ErrorReason::ProxyMemory,
            Completion::Failed(_, reason) => *reason,
            _ => return None,
        };
        Some(Completion::Failed(Failure::Write, reason))
    }

    /// Writes the reply to the client's own request. After a retry, `outcome` is that of a plain
    /// read of the same item. Without an `output`, the reply is parked in the slot.
    #[inline(always)]
    pub fn render(&mut self, query: &Query, outcome: &Outcome, output: Option<&mut Buffer>) {
        let out = output.unwrap_or(&mut self.bytes);
        match outcome {
            Outcome::Reply { reply, salt } if self.win.applies_to(reply) => {
                render::render_won(self.shape, query, reply, *salt, out);
            }
            _ => render::render(self.shape, query, outcome, out),
        }
        if let Outcome::Unavailable(failure) = outcome {
            self.failure = *failure;
        }
    }
}
