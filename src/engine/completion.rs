//! Who waits for a member's reply, and what a session is given when its request is over.

use super::traffic::{ErrorReason, Visit};
use crate::protocol::{CopiedItem, Effect, Failure, Outcome, Query};

pub type SessionId = usize;
/// One of the member requests that operations have in flight.
pub type MemberRequestId = usize;

/// One request of one session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId {
    session: u32,
    /// The request's number among those of its session, which wraps.
    pub(super) sequence: u32,
}

impl RequestId {
    #[inline]
    pub(super) fn new(session: SessionId, sequence: u32) -> Self {
        Self {
            session: session as u32,
            sequence,
        }
    }

    #[inline]
    pub fn session(self) -> SessionId {
        self.session as SessionId
    }
}

/// Who gets the reply to a member request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Waiter {
    Session(RequestId),
    /// A session's read in one replica. An operation goes on with it unless the reply is final.
    Replica(RequestId),
    /// Like `Replica`, for a read that was sent while the lease on the marks was being renewed.
    EarlyReplica(RequestId),
    Operation(MemberRequestId),
    /// The journal's writer, which names its notes by number.
    Note(usize),
    /// The connection's guard on a gate, for the reads of moving keys that follow.
    GateGuard,
    /// The connection's guard on the record, which must still have this cas.
    RecordGuard(u64),
    /// The pool's look at how many further connections the member can take.
    ConnectionCount,
    /// A late write that is being entered in the journal.
    LateWrite(usize),
    /// The request's failure needs no action, as with the store of a hot key's copy.
    Nobody,
}

impl Waiter {
    /// The session whose own request this is. `None` for that of an operation.
    pub fn session(self) -> Option<SessionId> {
        match self {
            Self::Session(id) | Self::Replica(id) | Self::EarlyReplica(id) => Some(id.session()),
            _ => None,
        }
    }

    /// Whether the pool itself takes the reply.
    #[inline(always)]
    pub fn is_pools_own(self) -> bool {
        matches!(
            self,
            Self::Note(_)
                | Self::GateGuard
                | Self::RecordGuard(_)
                | Self::ConnectionCount
                | Self::LateWrite(_)
        )
    }
}

/// What became of a request that was offered for routing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Submitted {
    /// Exactly one [`Completion`] will follow.
    Sent,
    /// The request's route is not known yet, or its member is congested. It must be offered again.
    Held,
    /// The request's key has no owner that can take it.
    Unavailable,
}

pub enum Completion<'a> {
    /// A member's reply, or a miss.
    Outcome(Outcome<'a>),
    /// No owner has given a reply that can be passed on.
    Failed(Failure, ErrorReason),
    /// A hit on a hot key's copy, on another member or in the near cache.
    CopyHit(CopiedItem<'a>),
    /// A reply that is ready to be written.
    Bytes(&'a [u8]),
    /// The item must be read again. Its reply had this `size` and found no room, or else was
    /// unconfirmed.
    Retry {
        size: Option<usize>,
        /// The reply had memcached's `W` (win) flag, which tells exactly one client to recompute
        /// the item.
        won: bool,
    },
    /// The read must be sent again, since its connection was closed.
    Withdrawn,
}

impl Completion<'_> {
    /// The size of the member's reply, if this tells it.
    #[inline(always)]
    pub fn reply_size(&self) -> Option<usize> {
        match self {
            Self::Outcome(Outcome::Reply { reply, .. }) => Some(reply.size()),
            Self::Outcome(Outcome::Miss) => Some(0),
            Self::CopyHit(item) => Some(item.value.len()),
            Self::Retry { size, .. } => *size,
            _ => None,
        }
    }

    pub fn unavailable(query: &Query, read_errors: bool, reason: ErrorReason) -> Self {
        let failure = match query.effect() {
            Effect::Read if read_errors => Failure::Read,
            Effect::Read => Failure::Miss,
            Effect::ReadAndTouch | Effect::Write => Failure::Write,
        };
        Self::Failed(failure, reason)
    }
}

/// The sessions, as the layers below them see them.
pub trait Completer {
    /// Whether the request's session may take a reply of `size` now. The reply `wins` if it has
    /// the `W` flag.
    fn has_room(&mut self, request: RequestId, size: usize, wins: bool) -> bool;
    fn complete(&mut self, request: RequestId, query: &Query, completion: Completion);
    /// Whether somebody watches the requests, and so wants to know of their visits.
    fn is_watched(&self) -> bool;
    fn add_visit(&mut self, request: RequestId, visit: &Visit);
    /// Requests that were [held](Submitted::Held) may now have a route.
    fn wake_held(&mut self);
}
