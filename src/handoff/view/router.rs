//! Decides whether a key's owner may be sent a request now, by that member's own record.

use std::time::Duration;

use super::lease::MAX_REFUSAL_AGE;
use super::members::{KnownMembers, MemberState};
use super::permit::SWITCH_HOLD_TIME;
use super::rings::Rings;
use crate::handoff::claim::KeyVerdict;
use crate::handoff::epoch::EpochId;
use crate::handoff::grant::{Access, Cover, Grant, MemberId, Route};
use crate::handoff::timing::LEASE;
use crate::time::Time;

/// The longest that a request waits for a missing record, if the member has no serial.
const RECORD_HOLD_TIME: Duration = Duration::from_millis(300);
/// The longest wait if the member has a serial, and so a keeper. A delayed flush makes memcached
/// drop every store for a second, the keeper's too.
pub(super) const KEEPER_HOLD_TIME: Duration = Duration::from_millis(1500);

/// A member that has a serial but no record, while the view knows no epoch. The lost record may
/// name a ring.
#[derive(Clone, Copy, Debug)]
pub(super) struct MissingRecord {
    pub member: MemberId,
    pub since: Time,
}

/// The parts of a view that routing one request needs.
pub(super) struct KeyRouter<'a> {
    pub members: &'a mut KnownMembers,
    pub rings: &'a Rings,
    pub missing_record: Option<MissingRecord>,
    /// When the view last began a refresh.
    pub resumed: Time,
    pub now: Time,
}

impl KeyRouter<'_> {
    /// Routes a `key` that the ring in force gives to `member`. With no key, the request concerns
    /// all that the member stores.
    #[inline(always)]
    pub fn route_to(&mut self, member: MemberId, key: Option<&[u8]>, access: Access) -> Route {
        if self.members[member].is_down {
            return Route::Fail(Some(member));
        }
        if self.members[member].lease.needs_renewal(self.now) {
            return self.renew_and_route(member, key, access);
        }
        self.route_by_record(member, key, access)
    }

    #[inline(always)]
    fn route_by_record(&mut self, member: MemberId, key: Option<&[u8]>, access: Access) -> Route {
        let Some(epoch) = self.rings.epoch() else {
            return self.route_without_keepers(member);
        };

        let state = &self.members[member];
        let grant = Grant {
            member,
            lease_end: state.lease.end(),
            cover: Cover::Lease,
            needs_record_guard: false,
            salt: state.salt,
        };
        match self.judge(state, epoch, key) {
            KeyVerdict::Serves => Route::Send(grant),
            KeyVerdict::Moving(handoff)
                if access == Access::Read && state.permit.allows_reads(handoff) =>
            {
                Route::Send(Grant {
                    cover: Cover::Guard(handoff),
                    ..grant
                })
            }
            KeyVerdict::Moving(handoff) => self.members.add_permit(grant, handoff, self.now),
            KeyVerdict::Switching => self.hold(member, SWITCH_HOLD_TIME),
            KeyVerdict::Unrecorded if state.lease.has_serial() => {
                self.hold(member, KEEPER_HOLD_TIME)
            }
            KeyVerdict::Unrecorded => self.hold(member, RECORD_HOLD_TIME),
            KeyVerdict::Refuses => self.hold(member, Duration::ZERO),
        }
    }

    /// Routes a key of `old_owner` to its new owner while a handoff is decided. Returns `None`
    /// unless the new owner serves the key early, or is down, so that waiting would not help.
    #[inline(never)]
    pub fn route_to_new_owner(
        &mut self,
        old_owner: MemberId,
        key: &[u8],
        access: Access,
    ) -> Option<Route> {
        let handoff = self.rings.decided_handoff()?;
        // Two handoffs from one ring may name different new owners, so neither is used early.
        if handoff.is_contested {
            return None;
        }
        let member = self.members.find(handoff.to.ring.owner_identity(key)?)?;
        if member == old_owner {
            return None;
        }

        let MemberState { is_down, lease, .. } = &self.members[member];
        let serves_early = lease
            .claim()
            .is_some_and(|claim| claim.serves_early(handoff.to.id, Some(key)));
        if *is_down || serves_early {
            return Some(self.route_to(member, Some(key), access));
        }
        self.members.read_record(member, self.now);
        None
    }

    /// Asks for the member's record. The request waits for that only if the last reading is no
    /// good guess at it.
    #[inline(never)]
    fn renew_and_route(&mut self, member: MemberId, key: Option<&[u8]>, access: Access) -> Route {
        self.members.read_record(member, self.now);

        let lease = &self.members[member].lease;
        if lease.is_usable(self.now) {
            return self.route_by_record(member, key, access);
        }
        let is_too_slow = lease.is_too_slow();
        if !lease.is_dependable(self.resumed) && !is_too_slow {
            return Route::Hold;
        }
        if self.rings.epoch().is_none() {
            // No lease is needed. The polls of the records will show any keepers that start.
            return self.route_without_keepers(member);
        }
        if is_too_slow {
            // Waiting for a member that never answers in time would have no end.
            return Route::Fail(Some(member));
        }

        // A request that needs a permit has then asked for that too.
        match self.route_by_record(member, key, access) {
            Route::Send(grant) if key.is_some() && self.may_follow_guard(grant, access) => {
                Route::Send(Grant {
                    lease_end: self.now + LEASE,
                    needs_record_guard: true,
                    ..grant
                })
            }
            _ => Route::Hold,
        }
    }

    /// Whether a request may be sent before its lease is renewed. A read can be sent again. A write
    /// cannot, so it goes only while no handoff is known. The polls show one long before its
    /// switch, so the write will still find its key's owner.
    fn may_follow_guard(&self, grant: Grant, access: Access) -> bool {
        if matches!(grant.cover, Cover::Permit(_)) {
            return false;
        }
        let claim = self.members[grant.member].lease.claim();
        let is_at_rest = claim.is_some_and(|claim| claim.handoff.is_none());
        access == Access::Read || (is_at_rest && self.rings.handoff().is_none())
    }

    fn route_without_keepers(&mut self, member: MemberId) -> Route {
        match self.missing_record {
            None => Route::Send(Grant::unlimited(member)),
            // Other proxies may still route by the lost record, whose ring may differ from
            // discovery's. So the request waits for that record to return.
            Some(missing) if self.now.since(missing.since) < KEEPER_HOLD_TIME => {
                self.members.read_record(missing.member, self.now);
                Route::Hold
            }
            Some(_) => Route::Fail(Some(member)),
        }
    }

    /// The verdict of the member's own record, corrected by what the other records show.
    #[inline]
    fn judge(&self, member: &MemberState, epoch: EpochId, key: Option<&[u8]>) -> KeyVerdict {
        let Some(claim) = member.lease.claim() else {
            return KeyVerdict::Unrecorded;
        };
        let verdict = claim.judge(epoch, key);

        // A decided handoff will finish even if this member is cut off from the other keepers, and
        // never hears of it. So the member gets no more moving keys, whatever its record says.
        if let Some(handoff) = self.rings.decided_handoff()
            && matches!(verdict, KeyVerdict::Serves | KeyVerdict::Moving(_))
        {
            let new_owner = key.and_then(|key| handoff.to.ring.owner_identity(key));
            if new_owner != Some(&member.identity) {
                return KeyVerdict::Switching;
            }
        }
        verdict
    }

    /// Holds the request until `limit` after the last change of the record, the ring or the switch.
    /// After that the request fails.
    fn hold(&mut self, member: MemberId, limit: Duration) -> Route {
        let lease = &self.members[member].lease;
        let now = self.now;
        let ring_since = self
            .rings
            .in_force()
            .map_or(Time::NEVER, |in_force| in_force.since);
        let handoff = self.rings.decided_handoff();
        let since = handoff.map_or(ring_since, |handoff| handoff.since);
        let has_waited = now.since(since.max(lease.changed())) >= limit;

        // Another member can name the new ring while this one is still switching to it. So a
        // request fails only on a recent reading, from after the ring came into force.
        let is_reading_current =
            lease.asked() >= ring_since && now.since(lease.answered()) <= MAX_REFUSAL_AGE;
        if has_waited && is_reading_current {
            return Route::Fail(Some(member));
        }
        self.members.read_record(member, now);
        Route::Hold
    }
}
