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
    /// Only a moving key has one.
    pub permit: Option<Permit>,
    /// Zero without keepers.
    pub salt: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permit {
    pub journal: JournalTarget,
    pub(super) end: Time,
}

impl Grant {
    /// For a request whose reply is good whenever it comes.
    pub(super) fn unlimited(member: MemberId) -> Self {
        Self { member, lease_end: Time::NEVER, permit: None, salt: 0 }
    }

    /// A later reply must not reach the client, because the member may no longer have owned the key.
    #[inline]
    pub fn deadline(&self) -> Time {
        match self.permit {
            _ if !Rule::Deadline.holds() => Time::NEVER,
            Some(permit) => permit.end.min(self.lease_end),
            None => self.lease_end,
        }
    }

    /// The deadline of a write that the journal has counted. It may outlast its permit: the keeper removes the
    /// journal before it releases, so a write that was counted came before the release.
    #[inline]
    pub fn journaled_deadline(&self) -> Time {
        match self.permit {
            Some(permit) if permit.journal != JournalTarget::Lost && Rule::Deadline.holds() => self.lease_end,
            _ => self.deadline(),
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
        let (Self::Record(id) | Self::Serial(id) | Self::TakePermit(id, _) | Self::ReturnPermit(id, _)) = self;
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
