//! What the view answers when it is asked to route a key, and what it needs from the members in
//! turn.

use super::epoch::EpochId;
use super::format::hash_of;
use super::journal::JournalTarget;
use super::rule::Rule;
use crate::membership::Identity;
use crate::protocol::cas;
use crate::time::Time;

/// A view's own number for a member. The number is used again once the member is forgotten.
pub type MemberId = usize;

/// The number that a member's cas values are shifted by, where there are keepers. Two members'
/// counters can coincide, and a cas from a key's old owner must not match at its new one.
pub fn salt_of(member: &Identity) -> u64 {
    cas::salt(hash_of(member))
}

/// What a request does with its key. Whatever may change the item is a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
}

/// What a proxy is to do with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Send(Grant),
    /// The answer is not known yet. Ask again after the next reply to a [`ControlRequest`], or the
    /// next tick.
    Hold,
    /// The key is unavailable. The id is that of the key's owner, if it has one.
    Fail(Option<MemberId>),
}

/// The right to send one request to a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grant {
    pub member: MemberId,
    pub(super) lease_end: Time,
    pub cover: Cover,
    /// The lease has lapsed. The request follows a read of the record's cas, and `lease_end` holds
    /// only if that shows the record unchanged.
    pub needs_record_guard: bool,
    /// The member's [salt](salt_of), or zero without keepers.
    pub salt: u64,
}

/// What keeps the key from changing its owner unnoticed while the request is on its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cover {
    /// The key is not moving, so the lease is enough.
    Lease,
    /// A read of a moving key follows a read of this handoff's gate, and counts only if the gate
    /// [allows reads](super::allows_reads). No keeper waits for a guarded read, so a proxy that is
    /// paused with one delays nobody.
    Guard(EpochId),
    /// The gate has counted a permit, so the keeper waits for its return or its end before it
    /// releases.
    Permit(Permit),
}

/// The right to write a member's moving keys until `end`, if each write is entered in `journal`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Permit {
    pub journal: JournalTarget,
    pub(super) end: Time,
}

impl Grant {
    /// A grant for a request whose reply is good whenever it comes.
    pub(super) fn unlimited(member: MemberId) -> Self {
        Self {
            member,
            lease_end: Time::NEVER,
            cover: Cover::Lease,
            needs_record_guard: false,
            salt: 0,
        }
    }

    /// A reply that comes after this time must not reach the client, because the member may no
    /// longer have owned the key.
    #[inline]
    pub fn deadline(&self) -> Time {
        if !Rule::Deadline.holds() {
            return Time::NEVER;
        }
        match self.cover {
            Cover::Permit(permit) => permit.end.min(self.lease_end),
            Cover::Lease | Cover::Guard(_) => self.lease_end,
        }
    }

    /// The deadline of a write, which is later than a read's. `None` if the write too must keep the
    /// earlier [`Self::deadline`].
    ///
    /// A write that the journal's tally has counted may outlast its permit, until the lease ends.
    /// The keeper deletes the tally before it releases, so a write that still found the tally is
    /// certain to be copied.
    #[inline]
    pub fn write_deadline(&self) -> Option<Time> {
        let lacks_journal =
            matches!(self.cover, Cover::Permit(permit) if permit.journal == JournalTarget::Lost);
        if lacks_journal || !Rule::Deadline.holds() {
            return None;
        }
        Some(self.lease_end)
    }
}

/// What is to become of a write that no lease has covered until its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Confirmation {
    Confirmed,
    /// The key is moving. The write counts once the key is in the journal under this grant.
    NeedsJournal(Grant),
    /// Ask again after the next tick.
    Unknown,
    /// The member may not have owned the key throughout.
    Refused,
}

/// A request of the view's own, which is sent on the member's connection in order with the clients'
/// requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ControlRequest {
    /// Read the member's record.
    Record(MemberId),
    /// Read the serial in the member's settings.
    Serial(MemberId),
    /// Add one to the gate of the handoff to this epoch.
    TakePermit(MemberId, EpochId),
    /// Subtract one from the gate. This request follows those that the permit covered, so the
    /// keeper knows that they have run.
    ReturnPermit(MemberId, EpochId),
}

impl ControlRequest {
    pub fn member(self) -> MemberId {
        match self {
            Self::Record(id)
            | Self::Serial(id)
            | Self::TakePermit(id, _)
            | Self::ReturnPermit(id, _) => id,
        }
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
