//! What a pipeline remembers of a request, and how it tells the waiter how the request ended.

use crate::protocol::Query;
use crate::protocol::reply::Reply;
use crate::time::Time;

/// A reply up to this size always has room, since asking for it again would cost more.
pub const ALWAYS_ADMITTED: usize = 512;

/// What is remembered of a request until its reply.
#[derive(Clone, Copy, Debug)]
pub struct Entry<T> {
    /// Who gets the answer.
    pub waiter: T,
    pub sent: Time,
    /// A reply that arrives later is not passed on, unless the `check` confirms it.
    pub deadline: Time,
    /// What the cas values in the request and its reply are shifted by.
    pub salt: u64,
    pub check: Check,
    pub guarded: Guarded,
}

impl<T> Entry<T> {
    /// The entry for a request of the proxy's own, whose reply is good whenever it comes.
    pub const fn unlimited(waiter: T, sent: Time) -> Self {
        Self {
            waiter,
            sent,
            deadline: Time::NEVER,
            salt: 0,
            check: Check::Deadline,
            guarded: Guarded::NOT,
        }
    }
}

/// What becomes of a reply that is late, or behind a guard that has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Check {
    /// The reply is not passed on.
    Deadline,
    /// For a write, which cannot be sent again: the member's record is to decide. The pipeline
    /// leaves that to its sink.
    Record,
}

/// The guards that a request has followed. Its sink checks them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Guarded {
    pub by_gate: bool,
    pub by_record: bool,
}

impl Guarded {
    pub const NOT: Self = Self {
        by_gate: false,
        by_record: false,
    };
}

/// How a request ended.
///
/// `won` means that a reply which is not passed on had memcached's `W` (win) flag. That flag tells
/// exactly one client to recompute the item.
#[derive(Clone, Copy, Debug)]
pub enum Answer<'a> {
    Reply(Reply<'a>),
    /// A classic retrieval did not find the key.
    Miss,
    /// The sink had no room for a reply of this size, so it is being discarded.
    NoRoom {
        size: usize,
        won: bool,
    },
    /// The member answered, but may no longer have owned the key.
    Unconfirmed {
        won: bool,
    },
    /// The connection failed. The request may or may not have run.
    Lost,
    /// A connection that carries only reads was closed, and another can take them.
    Withdrawn,
}

impl Answer<'_> {
    /// A reply that comes after its deadline is not passed on.
    #[inline]
    pub(super) fn checked<T>(self, entry: &Entry<T>, now: Time) -> Self {
        if now > entry.deadline && entry.check != Check::Record {
            self.unconfirmed()
        } else {
            self
        }
    }

    /// The answer if the member may no longer have owned the key.
    pub fn unconfirmed(self) -> Self {
        match self {
            Self::Reply(reply) => Self::Unconfirmed { won: reply.wins() },
            Self::Miss => Self::Unconfirmed { won: false },
            answer => answer,
        }
    }

    /// The answer for a read that shares another's reply. Only one client may win the right to
    /// refresh an item, so the followers of a winner ask again.
    pub(super) fn for_follower(self, has_room: impl FnOnce(usize) -> bool) -> Self {
        match self {
            Self::Reply(reply) if reply.wins() => Self::Unconfirmed { won: false },
            Self::Reply(reply) => {
                let size = reply.size();
                if size <= ALWAYS_ADMITTED || has_room(size) {
                    self
                } else {
                    Self::NoRoom { size, won: false }
                }
            }
            Self::NoRoom { size, .. } => Self::NoRoom { size, won: false },
            answer => answer,
        }
    }
}

/// Takes a pipeline's answers.
pub trait Sink<T> {
    /// Whether `waiter` can take a large reply of `size` bytes. `wins` if the reply has the `W`
    /// flag, which a second read would not get.
    fn has_room(&mut self, waiter: T, size: usize, wins: bool) -> bool;

    fn handle_answer(&mut self, entry: &Entry<T>, query: &Query, answer: Answer, now: Time);
}
