//! What the view answers when it is asked to route a key, and what it needs from the members in turn.

use super::journal::JournalTarget;
use super::record::{EpochId, hash_of};
use super::rule::Rule;
use crate::membership::Identity;
use crate::protocol::cas;
use crate::time::Time;

/// A view's own number for a member. It is used again once the member is forgotten.
pub type MemberId = usize;

/// The number that a member's cas values are shifted by, where there are keepers.
pub fn salt_of(member: &Identity) -> u64 {
    cas::salt(hash_of(member))
}

/// What a request does with its key. Whatever may change the item is a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Send(Grant),
    /// The answer is not known yet. Ask again after the next reply to a [`ControlRequest`], or the next tick.
    Hold,
    /// The key is unavailable. Its owner is named if there is one.
    Fail(Option<MemberId>),
}

/// The right to send one request to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub member: MemberId,
    pub(super) lease_end: Time,
    pub cover: Cover,
    /// Zero without keepers.
    pub salt: u64,
}

/// What keeps the key from changing its owner unnoticed while the request is on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cover {
    /// The key is not moving, so the lease is enough.
    Lease,
    /// A read of a moving key follows a read of this handoff's gate, and counts if that [allows reads](super::allows_reads).
    /// No keeper waits for it, so a proxy that is paused delays nobody with it.
    Guard(EpochId),
    Permit(Permit),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permit {
    pub journal: JournalTarget,
    pub(super) end: Time,
}

impl Grant {
    /// For a request whose reply is good whenever it comes.
    pub(super) fn unlimited(member: MemberId) -> Self {
        Self {
            member,
            lease_end: Time::NEVER,
            cover: Cover::Lease,
            salt: 0,
        }
    }

    /// A later reply must not reach the client, because the member may no longer have owned the key.
    #[inline]
    pub fn deadline(&self) -> Time {
        match self.cover {
            _ if !Rule::Deadline.holds() => Time::NEVER,
            Cover::Permit(permit) => permit.end.min(self.lease_end),
            Cover::Lease | Cover::Guard(_) => self.lease_end,
        }
    }

    /// The deadline of a write that rests on the member's record alone, or `None` if it rests on its permit. A write
    /// that the journal has counted may outlast its permit: the keeper removes the journal before it releases.
    #[inline]
    pub fn write_deadline(&self) -> Option<Time> {
        match self.cover {
            _ if !Rule::Deadline.holds() => None,
            Cover::Permit(Permit {
                journal: JournalTarget::Lost,
                ..
            }) => None,
            _ => Some(self.lease_end),
        }
    }
}

/// A request of the view's own. It is sent on the member's connection, in order with the clients' requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ControlRequest {
    Record(MemberId),
    Serial(MemberId),
    TakePermit(MemberId, EpochId),
    /// It follows the requests that the permit covered, so the keeper knows that they have run.
    ReturnPermit(MemberId, EpochId),
}

impl ControlRequest {
    pub fn member(self) -> MemberId {
        let (Self::Record(id)
        | Self::Serial(id)
        | Self::TakePermit(id, _)
        | Self::ReturnPermit(id, _)) = self;
        id
    }
}

/// The reply to [`ControlRequest::TakePermit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GateReply {
    /// The gate's number, after this proxy added one to it.
    Count(u64),
    Missing,
    Error,
}
