//! The proxy's side of the handoff: which member may be sent a key, and until when its reply can be trusted.

mod admission;
mod lease;
mod members;
mod permit;
mod rings;

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use self::admission::{Admission, KEEPER_HOLD_TIME, MissingRecord};
use self::members::{MemberState, Members};
use self::rings::Rings;
use super::claim::Claim;
use super::grant::{Access, ControlRequest, GateReply, Grant, MemberId, Route};
use super::record::{EpochId, Phase, Standing};
use super::rule::Rule;
use super::serial::Serial;
use super::timing::RECORD_POLL_INTERVAL;
use crate::membership::Identity;
use crate::ring::Ring;
use crate::time::Time;

/// A permit is returned after this long, so that the switch need not wait for it to expire.
const PERMIT_USE_TIME: Duration = Duration::from_millis(20);
/// How often records are polled once the switch has begun.
const SWITCH_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// The longest that requests wait for a refresh, and at the start for discovery's first listing.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(250);
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(1);
/// A longer gap between two ticks means that the process was paused.
const MAX_TICK_GAP: Duration = RECORD_POLL_INTERVAL.saturating_mul(2);

/// A reading of every member's record, for which all requests wait. It follows the start and each pause.
#[derive(Clone, Copy, Debug)]
struct Refresh {
    start: Time,
    deadline: Time,
}

/// What one proxy thread knows of the ring and of the members' records.
///
/// Its driver asks [`View::route`] about each key, sends what [`View::poll_request`] gives, reports the replies to
/// the `handle_` methods, and calls [`View::tick`] at least once a second.
#[derive(Debug, Default)]
pub struct View {
    members: Members,
    rings: Rings,
    missing_record: Option<MissingRecord>,
    refresh: Option<Refresh>,
    last_tick: Time,
    last_poll: Time,
    revision: u64,
}

impl View {
    pub fn new(now: Time) -> Self {
        let refresh = Some(Refresh {
            start: now,
            deadline: now + DISCOVERY_TIMEOUT,
        });
        Self {
            last_tick: now,
            refresh,
            ..Self::default()
        }
    }

    #[inline(always)]
    pub fn route(&mut self, key: &[u8], access: Access, now: Time) -> Route {
        if self.must_hold(now) {
            return Route::Hold;
        }
        let owner = self
            .ring()
            .and_then(|(ring, members)| Some(members[ring.owner(key)?]));
        let Some(owner) = owner else {
            return Route::Fail(None);
        };
        if self.rings.decided_handoff().is_some()
            && let Some(route) = self.admission(now).admit_at_new_owner(owner, key, access)
        {
            return route;
        }
        self.admission(now).admit(owner, Some(key), access)
    }

    /// Routes a flush to every member that stores keys now, or is being given some.
    pub fn route_all(&mut self, now: Time) -> Vec<Route> {
        if self.must_hold(now) {
            return vec![Route::Hold];
        }
        let members = self
            .ring()
            .map(|(_, members)| members.to_vec())
            .unwrap_or_default();
        // After a flush an old owner deletes its copies itself. So only a delayed flush matters to a joining member.
        let next = self
            .handoff()
            .into_iter()
            .flat_map(|(to, _)| to.roster().identities());
        let joining = next.filter_map(|identity| self.members.find(identity));
        let joining = joining.filter(|&member| !members.contains(&member) && self.is_up(member));
        let joining: Vec<_> = joining
            .map(|member| Route::Send(Grant::unlimited(member)))
            .collect();
        members
            .into_iter()
            .map(|member| self.admission(now).admit(member, None, Access::Write))
            .chain(joining)
            .collect()
    }

    /// Whether a write that was `sent` under a lease, and `answered` after its end, may be acknowledged after all. It
    /// may if a later reading shows that nothing has changed since before it was sent. `None` until that reading.
    pub fn confirm(&mut self, id: MemberId, sent: Time, answered: Time, now: Time) -> Option<bool> {
        if self.must_hold(now) {
            return None;
        }
        let Some(MemberState { lease, .. }) = self.members.get(id) else {
            return Some(false);
        };
        let is_same_ring = self
            .rings
            .in_force
            .as_ref()
            .is_some_and(|in_force| in_force.since < sent);
        if !is_same_ring || lease.changed >= sent || self.rings.decided_handoff().is_some() {
            return Some(false);
        }
        if lease.asked > answered {
            return Some(true);
        }
        self.members.read_record(id, now);
        None
    }

    /// A process that was paused may have missed a whole handoff, so it routes nothing before it has refreshed.
    #[inline]
    fn must_hold(&mut self, now: Time) -> bool {
        if now > self.last_tick + MAX_TICK_GAP {
            self.tick(now);
        }
        self.refresh.is_some()
    }

    #[inline]
    fn admission(&mut self, now: Time) -> Admission<'_> {
        Admission {
            members: &mut self.members,
            rings: &self.rings,
            missing_record: self.missing_record,
            now,
        }
    }

    #[inline]
    pub fn poll_request(&mut self) -> Option<ControlRequest> {
        self.members.pop_request()
    }

    /// Takes discovery's ring, and the members that are leaving it. Those may still be on the ring in force.
    pub fn handle_listing(&mut self, ring: Arc<Ring>, leaving: Vec<Identity>, now: Time) {
        if self.rings.listed.replace((ring, leaving)).is_none() {
            self.refresh = Some(Refresh {
                start: now,
                deadline: now + REFRESH_TIMEOUT,
            });
        }
        self.rings.update(&mut self.members, now);
        self.choose_members();
        self.find_missing_record(now);
        self.members.read_records_older_than(Time::NEVER, now);
        self.continue_refresh(now);
    }

    /// Takes a member's record, or `None` if it cannot be used. `asked` is no later than when the read was sent.
    pub fn handle_record(&mut self, id: MemberId, claim: Option<Claim>, asked: Time, now: Time) {
        let Some(member) = self.members.get_mut(id) else {
            return;
        };
        // The keeper is putting a lost record back. The serial tells whether that is still the known one.
        if claim
            .as_ref()
            .is_some_and(|claim| claim.standing == Standing::Recovering)
            && member.lease.knows_serial()
        {
            return self.members.push_request(ControlRequest::Serial(id));
        }
        member.lease.claim = claim;
        member.lease.changed = now;
        member.lease.has_serial |= member.lease.knows_serial();
        member.permit.handle_record(&member.lease);
        member.renew(asked, now);
        self.update_rings(now);
        self.continue_refresh(now);
    }

    /// A record has come whose ring is still being fetched or built. It may replace the ring in force, so a refresh waits for it.
    pub fn handle_record_pending(&mut self, now: Time) {
        if let Some(refresh) = &mut self.refresh {
            refresh.deadline = refresh.deadline.max(now + REFRESH_TIMEOUT);
        }
    }

    pub fn handle_record_unchanged(&mut self, id: MemberId, asked: Time, now: Time) {
        self.members
            .get_mut(id)
            .into_iter()
            .for_each(|member| member.renew(asked, now));
        self.continue_refresh(now);
    }

    /// The member has no record. It may have been flushed or evicted, which its serial will tell.
    pub fn handle_record_missing(&mut self, id: MemberId, asked: Time, now: Time) {
        let Some(member) = self.members.get(id) else {
            return;
        };
        if self.epoch().is_some() || member.lease.has_serial || !member.was_serial_read {
            self.members.push_request(ControlRequest::Serial(id));
        } else {
            self.handle_serial(id, None, asked, now);
        }
    }

    /// An unchanged serial renews the lease on a missing record, because every new record comes with a new serial.
    pub fn handle_serial(&mut self, id: MemberId, serial: Option<Serial>, asked: Time, now: Time) {
        let Some(MemberState {
            lease,
            was_serial_read,
            ..
        }) = self.members.get_mut(id)
        else {
            return;
        };
        let had_serial = mem::replace(&mut lease.has_serial, serial.is_some());
        *was_serial_read = true;
        let is_unchanged = match &lease.claim {
            Some(claim) => serial.is_some() && claim.serial == serial || !Rule::Serial.holds(),
            None => lease.was_read() && lease.has_serial == had_serial,
        };
        if is_unchanged {
            self.handle_record_unchanged(id, asked, now)
        } else {
            self.handle_record(id, None, asked, now)
        }
    }

    pub fn handle_permit(
        &mut self,
        id: MemberId,
        handoff: EpochId,
        reply: GateReply,
        asked: Time,
        now: Time,
    ) {
        self.members.handle_permit(id, handoff, reply, asked, now);
    }

    pub fn handle_permit_returned(&mut self, id: MemberId) {
        if let Some(member) = self.members.get_mut(id) {
            member.permit.handle_returned();
        }
    }

    /// The gate of `handoff` did not allow the reads that followed it, so they will be routed again.
    pub fn handle_failed_guard(&mut self, id: MemberId, handoff: EpochId) {
        if let Some(member) = self.members.get_mut(id) {
            member.permit.handle_failed_guard(handoff);
        }
    }

    /// Whether some keeper would wait for a permit to expire if this proxy stopped now.
    pub fn owes_permits(&self) -> bool {
        self.members
            .iter()
            .any(|(_, member)| member.permit.is_owed())
    }

    /// A new connection starts by reading the record.
    pub fn handle_connect(&mut self, id: MemberId) {
        self.members.push_request(ControlRequest::Record(id));
    }

    /// Until the next connection has read the record, the member's requests fail if it `is_down`, and otherwise wait.
    pub fn handle_disconnect(&mut self, id: MemberId, is_down: bool, now: Time) {
        if self.members.disconnect(id, is_down) {
            self.update_rings(now);
            self.members.poll_records(now);
        }
        self.find_missing_record(now);
        self.continue_refresh(now);
    }

    /// A flush takes the journals with it, so later writes need new permits.
    pub fn handle_flush(&mut self, now: Time) {
        self.members.return_permits(Duration::ZERO, now);
    }

    pub fn tick(&mut self, now: Time) {
        if now.since(mem::replace(&mut self.last_tick, now)) > MAX_TICK_GAP
            && self.rings.listed.is_some()
        {
            self.refresh = Some(Refresh {
                start: now,
                deadline: now + REFRESH_TIMEOUT,
            });
            self.members.read_records_older_than(Time::NEVER, now);
        }
        // A leaving member can be gone moments after the switch, so the new ring must be found before that.
        let is_decided = self.rings.decided_handoff().is_some();
        if now.since(self.last_poll)
            >= if is_decided {
                SWITCH_POLL_INTERVAL
            } else {
                RECORD_POLL_INTERVAL
            }
        {
            self.last_poll = now;
            self.members.poll_records(now);
            if self.epoch().is_some()
                && !is_decided
                && self.rings.drop_if_orphaned(&self.members, now)
            {
                self.update_rings(now);
            }
        }
        self.continue_refresh(now);
        self.members.return_permits(PERMIT_USE_TIME, now);
    }

    /// Whether the next tick should come within milliseconds.
    pub fn needs_early_tick(&self) -> bool {
        self.members.may_hold_permits() || self.refresh.is_some()
    }

    /// The ring in force, and the ids of its members in the order of its roster.
    #[inline]
    pub fn ring(&self) -> Option<(&Arc<Ring>, &[MemberId])> {
        self.rings
            .in_force
            .as_ref()
            .map(|in_force| (&in_force.ring, &in_force.members[..]))
    }

    /// `None` without keepers.
    pub fn epoch(&self) -> Option<EpochId> {
        self.rings.epoch()
    }

    /// The ring that a running handoff leads to, and how far that has got.
    pub fn handoff(&self) -> Option<(&Arc<Ring>, Phase)> {
        self.rings
            .handoff
            .as_ref()
            .map(|handoff| (&handoff.to.ring, handoff.phase))
    }

    /// Changes with the members, the ring in force and the handoff.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn is_refreshing(&self) -> bool {
        self.refresh.is_some()
    }

    /// Whether discovery has been heard, and the members' records have been read.
    pub fn is_settled(&self) -> bool {
        self.rings.listed.is_some() && self.refresh.is_none()
    }

    /// Every member that needs a connection, and those that did until they are [forgotten](Self::forget).
    pub fn members(&self) -> impl Iterator<Item = (MemberId, &Identity)> {
        self.members
            .iter()
            .map(|(id, member)| (id, &member.identity))
    }

    pub fn is_wanted(&self, id: MemberId) -> bool {
        self.members.get(id).is_some_and(|member| member.is_wanted)
    }

    /// Frees the id of a member that is no longer wanted.
    pub fn forget(&mut self, id: MemberId) {
        self.members.remove(id);
    }

    pub fn is_up(&self, id: MemberId) -> bool {
        self.members.get(id).is_some_and(MemberState::is_up)
    }

    /// Whether the member answers, and its record says that it has its keys.
    pub fn is_holding(&self, id: MemberId) -> bool {
        let claim = self
            .members
            .get(id)
            .and_then(|member| member.lease.claim.as_ref());
        claim.is_some_and(|claim| claim.standing == Standing::Holding)
    }

    /// A member that gets no requests has its record read only now and then, unless this asks for it.
    pub fn read_record(&mut self, id: MemberId, now: Time) {
        self.members.read_record(id, now);
    }

    /// Whether discovery has been heard, and lists no member that is ready or leaving.
    pub fn is_unlisted(&self) -> bool {
        self.rings
            .listed
            .as_ref()
            .is_some_and(|(ring, leaving)| ring.roster().members.is_empty() && leaving.is_empty())
    }

    /// Whether a keeper later than the first version has been at work on the member.
    pub fn has_serial(&self, id: MemberId) -> bool {
        self.members
            .get(id)
            .is_some_and(|member| member.lease.has_serial)
    }

    /// Whether the member's keeper may still be reading the journal of `handoff`.
    pub fn is_journaling(&self, id: MemberId, handoff: EpochId) -> bool {
        let is_unreleased = |claim: &Claim| {
            claim
                .phase_in(handoff)
                .is_some_and(|phase| phase < Phase::Released)
        };
        self.members.get(id).is_some_and(|member| {
            !member.is_down && member.lease.claim.as_ref().is_none_or(is_unreleased)
        })
    }

    /// The member whose missing record makes every key unavailable, because that record may name a ring.
    pub fn awaited_record(&self, now: Time) -> Option<&Identity> {
        let missing = self
            .missing_record
            .filter(|missing| now.since(missing.since) >= KEEPER_HOLD_TIME)?;
        self.members
            .get(missing.member)
            .map(|member| &member.identity)
    }

    fn update_rings(&mut self, now: Time) {
        // Most records only repeat what another has said, and a large ring has many.
        if self.rings.update(&mut self.members, now) {
            self.choose_members();
        }
        self.find_missing_record(now);
    }

    fn choose_members(&mut self) {
        self.revision += 1;
        self.members.set_wanted(self.rings.identities());
    }

    fn find_missing_record(&mut self, now: Time) {
        let lacks_record = |member: &MemberState| {
            member.is_wanted && member.lease.has_serial && member.lease.claim.is_none()
        };
        let found = self
            .epoch()
            .is_none()
            .then(|| self.members.iter().find(|(_, member)| lacks_record(member)));
        let since = self.missing_record.map_or(now, |missing| missing.since);
        self.missing_record = found
            .flatten()
            .map(|(member, _)| MissingRecord { member, since });
    }

    fn continue_refresh(&mut self, now: Time) {
        let Some(Refresh { start, deadline }) = self.refresh else {
            return;
        };
        let are_all_read = self
            .members
            .iter()
            .all(|(_, member)| member.is_down || member.lease.asked >= start);
        if now >= deadline || are_all_read && self.rings.listed.is_some() {
            self.refresh = None;
        } else {
            self.members.read_records_older_than(start, now);
        }
    }
}
