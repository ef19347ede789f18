//! The place of one request in its client's order of replies.

use crate::buffer::Buffer;
use crate::protocol::Code;
use crate::protocol::{Effect, Expect, Failure, Outcome, Query, Shape, render};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    InFlight,
    /// `bytes` has the reply.
    Done,
    /// `bytes` has the read's key and line, to be sent again. `size` is that of a reply that found no room.
    Retry {
        expect: Expect,
        key_length: u8,
        size: Option<u32>,
    },
}

impl State {
    pub fn retry(query: &Query, size: Option<usize>) -> Self {
        Self::Retry {
            expect: query.expect,
            key_length: query.key.len() as u8,
            size: size.map(|size| size as u32),
        }
    }
}

pub(super) struct Slot {
    pub state: State,
    pub shape: Shape,
    /// The XXH3 of the key.
    pub hash: u64,
    /// The effect of the client's request. It is `None` once the reply is final.
    pub effect: Option<Effect>,
    /// An earlier reply, which was not passed on, had the right to refresh the item.
    pub won: bool,
    /// The item is being read again, after a reply that was a hit.
    pub was_hit: bool,
    pub failure: Failure,
    /// It is the last of the requests that were read together.
    pub ends_batch: bool,
    pub late_replies: u8,
    pub bytes: Buffer,
    /// Set if the reply exceeds the client's quota. It is kept while memory allows, and dropped if the client stops reading.
    pub surplus: Option<Box<Surplus>>,
}

/// What is needed to drop a reply, and to read its item again later.
pub(super) struct Surplus {
    pub size: usize,
    /// The slot's state and bytes if the reply is dropped. `None` until it has come.
    pub if_dropped: Option<(State, Vec<u8>)>,
}

impl Slot {
    /// Whether its item may have to be read again.
    pub fn reads(&self) -> bool {
        matches!(self.effect, Some(Effect::Read | Effect::ReadAndTouch))
    }

    pub fn writes(&self) -> bool {
        matches!(self.effect, Some(Effect::ReadAndTouch | Effect::Write))
    }

    /// Writes the reply to the client's own request. After a retry, `outcome` is that of a plain read of the same item.
    #[inline(always)]
    pub fn render(&mut self, query: &Query, outcome: &Outcome, out: &mut Buffer) {
        let is_hit = matches!(outcome, Outcome::Reply { reply, .. } if reply.code() != Code::Miss);
        let outcome = if self.was_hit && self.writes() && !is_hit {
            &Outcome::Unavailable(Failure::Write)
        } else {
            outcome
        };
        match outcome {
            Outcome::Reply { reply, salt } if self.won => {
                render::render_won(self.shape, query, reply, *salt, out)
            }
            _ => render::render(self.shape, query, outcome, out),
        }
        if let Outcome::Unavailable(failure) = outcome {
            self.failure = *failure;
        }
    }
}
