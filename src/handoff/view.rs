//! The proxy's side of the handoff: which member may be sent a key, and until when its reply can be
//! trusted.
//!
//! - `rings` works out the ring in force, which names each key's owner.
//! - `router` decides by that owner's record whether a request is sent, held or failed.
//! - `members` has each member's `lease` on its record and its `permit`, and queues the requests
//!   that renew them.

mod lease;
mod members;
mod permit;
mod rings;
mod router;

use std::sync::Arc;
use std::time::Duration;

use self::members::{KnownMembers, MemberState};
use self::rings::Rings;
use self::router::{KEEPER_HOLD_TIME, KeyRouter, MissingRecord};
use super::claim::Claim;
use super::epoch::EpochId;
use super::grant::{
    Access, Confirmation, ControlRequest, Cover, GateReply, Grant, MemberId, Route,
};
use super::record::{Phase, Standing};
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
/// The longest that requests wait for a refresh.
const REFRESH_TIMEOUT: Duration = Duration::from_millis(250);
/// The longest that requests wait at the start for discovery's first listing.
const DISCOVERY_TIMEOUT: Duration = Duration::from_secs(1);
/// A longer gap between two ticks means that the process was paused.
const MAX_TICK_GAP: Duration = RECORD_POLL_INTERVAL.saturating_mul(2);

/// A reading of every member's record, for which all requests wait. A refresh follows the start and
/// each pause of the process.
#[derive(Clone, Copy, Debug)]
struct Refresh {
    start: Time,
    deadline: Time,
}

/// What one proxy thread knows of the ring and of the members' records.
///
/// The driver asks [`View::route`] about each key, sends what [`View::poll_request`] gives, reports
/// the replies to the `handle_` methods, and calls [`View::tick`] at least once a second.
#[derive(Debug, Default)]
pub struct View {
    members: KnownMembers,
    rings: Rings,
    missing_record: Option<MissingRecord>,
    refresh: Option<Refresh>,
    /// When the last refresh began. An earlier reading may have missed a whole handoff.
    resumed: Time,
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
            resumed: now,
            ..Self::default()
        }
    }

    /// Decides what to do with a request for `key`.
    #[inline(always)]
    pub fn route(&mut self, key: &[u8], access: Access, now: Time) -> Route {
        if self.must_hold(now) {
            return Route::Hold;
        }
        let Some((ring, members)) = self.ring() else {
            return Route::Fail(None);
        };
        let Some(index) = ring.owner(key) else {
            return Route::Fail(None);
        };
        let owner = members[index];

        if self.rings.decided_handoff().is_some()
            && let Some(route) = self.router(now).route_to_new_owner(owner, key, access)
        {
            return route;
        }
        self.router(now).route_to(owner, Some(key), access)
    }

    /// Routes a flush to every member that stores keys now, or is being given some.
    pub fn route_all(&mut self, now: Time) -> Vec<Route> {
        if self.must_hold(now) {
            return vec![Route::Hold];
        }
        let members = match self.ring() {
            Some((_, members)) => members.to_vec(),
            None => Vec::new(),
        };
        let mut routes = Vec::new();
        for &member in &members {
            routes.push(self.router(now).route_to(member, None, Access::Write));
        }

        // After a flush an old owner deletes its copies itself. So only a delayed flush matters to
        // a joining member, and its reply needs no deadline.
        if let Some((to, _)) = self.handoff() {
            for identity in to.roster().identities() {
                if let Some(member) = self.members.find(identity)
                    && !members.contains(&member)
                    && self.is_up(member)
                {
                    routes.push(Route::Send(Grant::unlimited(member)));
                }
            }
        }
        routes
    }

    /// Judges a write of `key` that was `sent` to a member, and whose reply no lease has covered.
    ///
    /// The write counts if it could be sent to that member now, and the key cannot have had another
    /// owner meanwhile. Going away and coming back takes a key two handoffs.
    pub fn confirm(&mut self, id: MemberId, key: &[u8], sent: Time, now: Time) -> Confirmation {
        let route = self.route(key, Access::Write, now);
        let in_force = self.rings.in_force();
        if in_force.is_none_or(|in_force| in_force.previous_since >= sent) {
            return Confirmation::Refused;
        }
        match route {
            Route::Send(grant) if grant.member != id => Confirmation::Refused,
            Route::Send(grant) if grant.needs_record_guard => Confirmation::Unknown,
            Route::Send(grant) if grant.cover != Cover::Lease && Rule::LateJournal.holds() => {
                Confirmation::NeedsJournal(grant)
            }
            Route::Send(_) => Confirmation::Confirmed,
            Route::Hold => Confirmation::Unknown,
            Route::Fail(_) => Confirmation::Refused,
        }
    }

    /// A process that was paused may have missed a whole handoff, so it routes nothing before it
    /// has refreshed.
    #[inline]
    fn must_hold(&mut self, now: Time) -> bool {
        if now > self.last_tick + MAX_TICK_GAP {
            self.tick(now);
        }
        self.refresh.is_some()
    }

    #[inline]
    fn router(&mut self, now: Time) -> KeyRouter<'_> {
        KeyRouter {
            members: &mut self.members,
            rings: &self.rings,
            missing_record: self.missing_record,
            resumed: self.resumed,
            now,
        }
    }

    /// The next request that the driver is to send for the view.
    #[inline]
    pub fn poll_request(&mut self) -> Option<ControlRequest> {
        self.members.pop_request()
    }

    /// Takes discovery's ring, and the members that are leaving it. Those members may still be on
    /// the ring in force.
    pub fn handle_listing(&mut self, ring: Arc<Ring>, leaving: Vec<Identity>, now: Time) {
        if !self.rings.is_listed() {
            self.begin_refresh(now);
        }
        self.rings.set_listed(ring, leaving);
        self.rings.update(&mut self.members, now);
        self.choose_members();
        self.find_missing_record(now);
        self.members.read_records_older_than(Time::NEVER, now);
        self.continue_refresh(now);
    }

    /// Takes a member's record, or `None` if it cannot be used. `asked` is no later than when the
    /// read was sent.
    pub fn handle_record(&mut self, id: MemberId, claim: Option<Claim>, asked: Time, now: Time) {
        let Some(member) = self.members.get_mut(id) else {
            return;
        };
        // The keeper is putting a lost record back. The serial tells whether that is still the
        // known one.
        let is_recovering = claim
            .as_ref()
            .is_some_and(|claim| claim.standing == Standing::Recovering);
        if is_recovering && member.lease.knows_serial() {
            member.lease.doubt();
            self.members.push_request(ControlRequest::Serial(id));
            return;
        }

        member.handle_record(claim, asked, now);
        self.update_rings(now);
        self.continue_refresh(now);
    }

    /// A record has come whose ring is still being fetched or built. That ring may replace the ring
    /// in force, so a refresh waits for it.
    pub fn handle_record_pending(&mut self, now: Time) {
        if let Some(refresh) = &mut self.refresh {
            refresh.deadline = refresh.deadline.max(now + REFRESH_TIMEOUT);
        }
    }

    /// The member's record is still the known one, which renews the lease.
    pub fn handle_record_unchanged(&mut self, id: MemberId, asked: Time, now: Time) {
        if let Some(member) = self.members.get_mut(id) {
            member.renew(asked, now);
        }
        self.continue_refresh(now);
    }

    /// The member has no record. The record may have been flushed or evicted, which the serial will
    /// tell.
    pub fn handle_record_missing(&mut self, id: MemberId, asked: Time, now: Time) {
        let Some(member) = self.members.get(id) else {
            return;
        };
        let may_have_keeper =
            self.epoch().is_some() || member.lease.has_serial() || !member.was_serial_read;
        if may_have_keeper {
            self.members.push_request(ControlRequest::Serial(id));
        } else {
            self.handle_serial(id, None, asked, now);
        }
    }

    /// An unchanged serial renews the lease on a missing record, because every new record comes
    /// with a new serial.
    pub fn handle_serial(&mut self, id: MemberId, serial: Option<Serial>, asked: Time, now: Time) {
        let Some(member) = self.members.get_mut(id) else {
            return;
        };
        member.was_serial_read = true;
        if member.lease.handle_serial(serial) {
            self.handle_record_unchanged(id, asked, now);
        } else {
            self.handle_record(id, None, asked, now);
        }
    }

    /// Takes the gate's reply to a [`ControlRequest::TakePermit`] that was sent at `asked`.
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

    /// The gate of `handoff` did not allow the reads that followed it, so they will be routed
    /// again.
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

    /// The connection is lost. Until the next one has read the record, the member's requests fail
    /// if it `is_down`, and otherwise wait.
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

    /// Does what is due by the clock: notices a pause, polls records, and returns permits.
    pub fn tick(&mut self, now: Time) {
        let was_paused = now.since(self.last_tick) > MAX_TICK_GAP;
        self.last_tick = now;
        if was_paused && self.rings.is_listed() {
            self.begin_refresh(now);
            self.members.read_records_older_than(Time::NEVER, now);
        }

        // A leaving member can be gone moments after the switch, so the new ring must be found
        // before that.
        let is_decided = self.rings.decided_handoff().is_some();
        let interval = if is_decided {
            SWITCH_POLL_INTERVAL
        } else {
            RECORD_POLL_INTERVAL
        };
        if now.since(self.last_poll) >= interval {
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
        let in_force = self.rings.in_force()?;
        Some((&in_force.ring, &in_force.members))
    }

    /// The epoch in force, or `None` without keepers.
    pub fn epoch(&self) -> Option<EpochId> {
        self.rings.epoch()
    }

    /// The ring that a running handoff leads to, and how far that has got.
    pub fn handoff(&self) -> Option<(&Arc<Ring>, Phase)> {
        let handoff = self.rings.handoff()?;
        Some((&handoff.to.ring, handoff.phase))
    }

    /// A number that changes with the members, the ring in force and the handoff.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn is_refreshing(&self) -> bool {
        self.refresh.is_some()
    }

    /// Whether discovery has been heard, and the members' records have been read.
    pub fn is_ready(&self) -> bool {
        self.rings.is_listed() && self.refresh.is_none()
    }

    /// Every member that needs a connection, and those that did until they are
    /// [forgotten](Self::forget).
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

    pub fn is_down(&self, id: MemberId) -> bool {
        self.members.get(id).is_none_or(|member| member.is_down)
    }

    /// The members of the ring that a running handoff leads to.
    pub fn next_members(&self) -> Option<Vec<MemberId>> {
        let (ring, _) = self.handoff()?;
        let identities = ring.roster().identities();
        Some(identities.filter_map(|it| self.members.find(it)).collect())
    }

    /// Whether a recent record of the member shows that this view has missed no handoff. `None`
    /// until the record has been read. A member that is still joining has nothing to show.
    pub fn is_current_at(&mut self, id: MemberId, now: Time) -> Option<bool> {
        if self.must_hold(now) {
            return None;
        }
        if self
            .ring()
            .is_none_or(|(_, members)| !members.contains(&id))
        {
            return Some(true);
        }
        if !self.members[id].lease.is_usable(now) {
            self.members.read_record(id, now);
        }
        let lease = &self.members[id].lease;
        if now >= lease.end() {
            return None;
        }
        let is_current = |claim: &Claim| {
            let next = claim.handoff.as_ref().map(|handoff| handoff.to.id);
            self.epoch().is_some() && [claim.ring_id(), next].contains(&self.epoch())
        };
        Some(lease.claim().is_some_and(is_current))
    }

    /// Whether the member answers, and its record says that it has its keys.
    pub fn is_holding(&self, id: MemberId) -> bool {
        let claim = self.members.get(id).and_then(|member| member.lease.claim());
        claim.is_some_and(|claim| claim.standing == Standing::Holding)
    }

    /// Has the member's record read now. Otherwise a member that gets no requests is read only now
    /// and then.
    pub fn read_record(&mut self, id: MemberId, now: Time) {
        self.members.read_record(id, now);
    }

    /// Whether discovery has been heard, and lists no member that is ready or leaving.
    pub fn is_unlisted(&self) -> bool {
        self.rings.lists_nobody()
    }

    /// Whether a keeper of format 1.1 or later has been at work on the member.
    pub fn has_serial(&self, id: MemberId) -> bool {
        self.members
            .get(id)
            .is_some_and(|member| member.lease.has_serial())
    }

    /// Whether the member's keeper may still be reading the journal of `handoff`.
    pub fn is_journaling(&self, id: MemberId, handoff: EpochId) -> bool {
        let is_unreleased = |claim: &Claim| {
            claim
                .phase_in(handoff)
                .is_some_and(|phase| phase < Phase::Released)
        };
        self.members
            .get(id)
            .is_some_and(|member| !member.is_down && member.lease.claim().is_none_or(is_unreleased))
    }

    /// The member whose missing record makes every key unavailable, because that record may name a
    /// ring.
    pub fn awaited_record(&self, now: Time) -> Option<&Identity> {
        let missing = self.missing_record?;
        if now.since(missing.since) < KEEPER_HOLD_TIME {
            return None;
        }
        Some(&self.members.get(missing.member)?.identity)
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
        if self.epoch().is_some() {
            self.missing_record = None;
            return;
        }

        let lacks_record = |member: &MemberState| {
            member.is_wanted && member.lease.has_serial() && member.lease.claim().is_none()
        };
        let found = self.members.iter().find(|(_, member)| lacks_record(member));
        let since = self.missing_record.map_or(now, |missing| missing.since);
        self.missing_record = found.map(|(member, _)| MissingRecord { member, since });
    }

    fn begin_refresh(&mut self, now: Time) {
        self.resumed = now;
        self.refresh = Some(Refresh {
            start: now,
            deadline: now + REFRESH_TIMEOUT,
        });
    }

    fn continue_refresh(&mut self, now: Time) {
        let Some(Refresh { start, deadline }) = self.refresh else {
            return;
        };
        let are_all_read = self
            .members
            .iter()
            .all(|(_, member)| member.is_down || member.lease.asked() >= start);
        if now >= deadline || (are_all_read && self.rings.is_listed()) {
            self.refresh = None;
        } else {
            self.members.read_records_older_than(start, now);
        }
    }
}
