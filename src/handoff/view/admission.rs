//! Decides whether a key's owner may be sent a request now.

use std::time::Duration;

use super::lease::MAX_REFUSAL_AGE;
use super::members::{MemberState, Members};
use super::permit::SWITCH_HOLD_TIME;
use super::rings::Rings;
use crate::handoff::claim::Verdict;
use crate::handoff::grant::{Access, Cover, Grant, MemberId, Route};
use crate::handoff::record::EpochId;
use crate::time::Time;

/// The longest that a request waits for a missing record, if the member has no serial.
const RECORD_HOLD_TIME: Duration = Duration::from_millis(300);
/// The same if it has one. A delayed flush makes memcached drop every store for a second, the keeper's too.
pub(super) const KEEPER_HOLD_TIME: Duration = Duration::from_millis(1500);

/// While no epoch is known: a member that has a serial but no record. That record may name a ring.
#[derive(Clone, Copy, Debug)]
pub(super) struct MissingRecord {
    pub member: MemberId,
    pub since: Time,
}

/// The parts of a view that one decision needs.
pub(super) struct Admission<'a> {
    pub members: &'a mut Members,
    pub rings: &'a Rings,
    pub missing_record: Option<MissingRecord>,
    pub now: Time,
}

impl Admission<'_> {
    /// For a `key` that the ring in force gives to `member`, or with no key for all that the member stores.
    #[inline(always)]
    pub fn admit(&mut self, member: MemberId, key: Option<&[u8]>, access: Access) -> Route {
        if self.members[member].is_down {
            return Route::Fail(Some(member));
        }
        if self.members[member].lease.needs_renewal(self.now)
            && let Some(route) = self.renew_lease(member)
        {
            return route;
        }
        let Some(epoch) = self.rings.epoch() else {
            return self.admit_without_keepers(member);
        };
        let state = &self.members[member];
        let grant = Grant {
            member,
            lease_end: state.lease.end(),
            cover: Cover::Lease,
            salt: state.salt,
        };
        match self.judge(state, epoch, key) {
            Verdict::Serves => Route::Send(grant),
            Verdict::Moving(handoff)
                if access == Access::Read && state.permit.allows_reads(handoff) =>
            {
                Route::Send(Grant {
                    cover: Cover::Guard(handoff),
                    ..grant
                })
            }
            Verdict::Moving(handoff) => self.members.add_permit(grant, handoff, self.now),
            Verdict::Switching => self.hold(member, SWITCH_HOLD_TIME),
            Verdict::Unrecorded if state.lease.has_serial => self.hold(member, KEEPER_HOLD_TIME),
            Verdict::Unrecorded => self.hold(member, RECORD_HOLD_TIME),
            Verdict::Refuses => self.hold(member, Duration::ZERO),
        }
    }

    /// For a key of `old_owner` while a handoff is decided. `None` unless the key's new owner has the answer.
    #[inline(never)]
    pub fn admit_at_new_owner(
        &mut self,
        old_owner: MemberId,
        key: &[u8],
        access: Access,
    ) -> Option<Route> {
        let to = &self
            .rings
            .decided_handoff()
            .filter(|handoff| !handoff.is_contested)?
            .to;
        let member = self
            .members
            .find(to.ring.owner_identity(key)?)
            .filter(|&member| member != old_owner)?;
        let MemberState { is_down, lease, .. } = &self.members[member];
        if *is_down
            || lease
                .claim
                .as_ref()
                .is_some_and(|claim| claim.serves_early(to.id, Some(key)))
        {
            return Some(self.admit(member, Some(key), access));
        }
        self.members.read_record(member, self.now);
        None
    }

    /// `None` if the request can go ahead under the old lease.
    fn renew_lease(&mut self, member: MemberId) -> Option<Route> {
        self.members.read_record(member, self.now);
        match &self.members[member].lease {
            lease if lease.is_usable(self.now) => None,
            // Waiting for a member that never answers in time would have no end. Without keepers no lease is needed.
            lease if lease.is_too_slow() => self.rings.epoch().map(|_| Route::Fail(Some(member))),
            _ => Some(Route::Hold),
        }
    }

    fn admit_without_keepers(&mut self, member: MemberId) -> Route {
        match self.missing_record {
            None => Route::Send(Grant::unlimited(member)),
            // Other proxies may still route by the lost record, whose ring may differ from discovery's. So the
            // request waits for that record to return.
            Some(missing) if self.now.since(missing.since) < KEEPER_HOLD_TIME => {
                self.members.read_record(missing.member, self.now);
                Route::Hold
            }
            Some(_) => Route::Fail(Some(member)),
        }
    }

    #[inline]
    fn judge(&self, member: &MemberState, epoch: EpochId, key: Option<&[u8]>) -> Verdict {
        let Some(claim) = &member.lease.claim else {
            return Verdict::Unrecorded;
        };
        match (claim.judge(epoch, key), self.rings.decided_handoff()) {
            // The handoff will finish even if this member is cut off from the other keepers, and never hears of it.
            (Verdict::Serves | Verdict::Moving(_), Some(handoff))
                if key.is_none_or(|key| {
                    handoff.to.ring.owner_identity(key) != Some(&member.identity)
                }) =>
            {
                Verdict::Switching
            }
            (verdict, _) => verdict,
        }
    }

    /// Holds the request until `limit` after the last change of the record, the ring or the switch. Then it fails.
    fn hold(&mut self, member: MemberId, limit: Duration) -> Route {
        let lease = &self.members[member].lease;
        let now = self.now;
        // Another member can name the new ring while this one is still switching to it.
        let ring_since = self
            .rings
            .in_force
            .as_ref()
            .map_or(Time::NEVER, |in_force| in_force.since);
        let since = self
            .rings
            .decided_handoff()
            .map_or(ring_since, |handoff| handoff.since)
            .max(lease.changed);
        if lease.asked >= ring_since
            && now.since(since) >= limit
            && now.since(lease.answered) <= MAX_REFUSAL_AGE
        {
            return Route::Fail(Some(member));
        }
        self.members.read_record(member, now);
        Route::Hold
    }
}
