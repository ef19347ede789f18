//! The members that share one ring: the view that says who may be sent a key, and the connections
//! to each.

mod bulk;
mod confirmer;
mod connection;
mod flaps;
mod guard;
mod health;
mod journal;
mod late_write;
mod member;
mod members;
pub mod pipeline;
mod read_lanes;
mod relay;
mod response;
mod rings;
mod submission;
mod write_times;
mod zone_check;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slab::Slab;
use tracing::{debug, warn};

use self::confirmer::Confirmer;
pub use self::connection::Received;
pub use self::member::Fault;
use self::member::TrackedMember;
use self::members::MemberTable;
use self::pipeline::{Body, Entry};
use self::relay::OpenWrites;
pub use self::response::{FetchedOverhead, Handler, Response};
use self::rings::RingLoader;
pub use self::submission::Submission;
use self::submission::{entry, may_pass_backlog};
use self::zone_check::ZoneCheck;
use super::completion::{Submitted, Waiter};
use super::event::{ConnectionId, Event, Lane, PoolId, PoolMember};
use super::pool_status::{PoolStatus, RingStatus};
use super::status::ProxyStatus;
use crate::handoff::{
    self, Access, ControlRequest, Cover, Expansion, Grant, JournalWriter, MemberId, Published,
    Route, Summary, View, ZoneList,
};
use crate::protocol::{Expect, Query};
use crate::ring::{Ring, RingCache};
use crate::time::Time;

/// Requests for a member are held while this many bytes wait to be written to it.
const MAX_BACKLOG: usize = 512 << 10;
/// The time between ticks while permits, notes or late writes are out, or the view is being
/// refreshed.
const FAST_TICK: Duration = Duration::from_millis(2);

#[derive(Debug)]
pub enum PoolEvent {
    /// Requests that were held may now have a route.
    Unblocked,
    ForDriver(Event),
}

pub struct Pool {
    pub id: PoolId,
    pub members: MemberTable,
    /// Requests for members at these addresses wait, because a retiring pool still has earlier ones
    /// there.
    held_addresses: Vec<SocketAddr>,
    /// A pool that has left the routes opens no more connections.
    is_retiring: bool,
    view: View,
    /// The revision of the view that the connections and the status are in line with.
    followed_revision: u64,
    writes: OpenWrites,
    rings: RingLoader,
    pub zones: ZoneCheck,
    events: VecDeque<PoolEvent>,
    pub status: Arc<PoolStatus>,
    proxy_status: Arc<ProxyStatus>,
    /// Of the engines that share the status, one reports the ring.
    reports_ring: bool,
    has_logged_missing_record: bool,
}

impl Pool {
    pub fn new(
        timeout: Duration,
        status: Arc<PoolStatus>,
        proxy_status: Arc<ProxyStatus>,
        reports_ring: bool,
        rings: RingCache,
        now: Time,
    ) -> Self {
        Self {
            id: status.id,
            members: MemberTable::new(timeout),
            held_addresses: Vec::new(),
            is_retiring: false,
            view: View::new(now),
            followed_revision: 0,
            writes: OpenWrites {
                journal: JournalWriter::new(fastrand::u64(..)),
                late: Slab::new(),
            },
            rings: RingLoader::new(rings),
            zones: ZoneCheck::default(),
            events: VecDeque::new(),
            status,
            proxy_status,
            reports_ring,
            has_logged_missing_record: false,
        }
    }

    #[inline]
    pub fn view(&self) -> &View {
        &self.view
    }

    /// Takes the zones that the settings give the pool's cache.
    pub fn set_zones(&mut self, zones: Option<ZoneList>) {
        self.zones.set_own(zones);
        self.zones.update(&self.view, &self.status);
    }

    pub fn is_retiring(&self) -> bool {
        self.is_retiring
    }

    pub fn begin_retiring(&mut self) {
        self.is_retiring = true;
    }

    /// Holds the requests for members at `addresses`, and no others. Returns whether that is a
    /// change.
    pub fn hold_addresses(&mut self, addresses: &[SocketAddr]) -> bool {
        if self.held_addresses == addresses {
            return false;
        }
        self.held_addresses = addresses.to_vec();
        true
    }

    pub fn ring_size(&self) -> usize {
        self.view.ring().map_or(0, |(_, members)| members.len())
    }

    /// The owner of `key` in the ring in force, whether or not it may be sent a request.
    pub fn owner(&self, key: &[u8]) -> Option<MemberId> {
        let (ring, members) = self.view.ring()?;
        Some(members[ring.owner(key)?])
    }

    /// The members of the ring in force that are up.
    pub fn members_up(&self) -> Vec<PoolMember> {
        let mut up = Vec::new();
        if let Some((_, members)) = self.view.ring() {
            for &member in members {
                if self.view.is_up(member) {
                    up.push(PoolMember {
                        pool: self.id,
                        member,
                    });
                }
            }
        }
        up
    }

    #[inline(always)]
    pub fn route(&mut self, key: &[u8], access: Access, now: Time) -> Route {
        let route = if handoff::is_reserved(key) || self.zones.is_outdated() {
            Route::Fail(None)
        } else {
            self.view.route(key, access, now)
        };
        if self.held_addresses.is_empty() {
            route
        } else {
            self.hold_if_draining(route)
        }
    }

    /// See [`View::is_current_at`].
    pub fn is_current_at(&mut self, member: MemberId, now: Time) -> Option<bool> {
        self.view.is_current_at(member, now)
    }

    /// Has the held requests tried again, since something that the pool does not know has changed.
    pub fn unblock(&mut self) {
        self.events.push_back(PoolEvent::Unblocked);
    }

    /// Routes a flush, which goes to every member.
    pub fn route_all(&mut self, now: Time) -> Vec<Route> {
        if self.zones.is_outdated() {
            return Vec::new();
        }
        let mut routes = self.view.route_all(now);
        for route in &mut routes {
            *route = self.hold_if_draining(*route);
        }
        routes
    }

    #[cold]
    fn hold_if_draining(&self, route: Route) -> Route {
        if let Route::Send(grant) = route
            && let Some(address) = self.members.address(grant.member)
            && self.held_addresses.contains(&address)
        {
            return Route::Hold;
        }
        route
    }

    /// Sends a client's request along its `route`, behind the guards that it needs. A write of a
    /// moving key is followed by its entry in the journal.
    #[inline(always)]
    pub fn send(
        &mut self,
        route: Route,
        submission: Submission,
        waiter: Waiter,
        now: Time,
    ) -> Submitted {
        let Submission {
            query,
            body,
            hash,
            access,
            lane,
        } = submission;
        let grant = match route {
            Route::Send(grant) => grant,
            Route::Hold => return Submitted::Held,
            Route::Fail(owner) => {
                self.count_failure(owner, access);
                return Submitted::Unavailable;
            }
        };
        if self.cannot_take(grant.member, query) {
            self.count_failure(Some(grant.member), access);
            return Submitted::Unavailable;
        }
        let lane = self.open_lane(&grant, lane, now);
        let mut record_cas = None;
        if grant.needs_record_guard {
            record_cas = self.members.cas_for_guard(grant.member, lane);
            if record_cas.is_none() {
                return Submitted::Held;
            }
        }
        let Some(connection) = self.members.for_requests(grant.member, lane) else {
            return Submitted::Held;
        };
        let pipeline = &mut connection.pipeline;
        if pipeline.backlog() >= MAX_BACKLOG && !may_pass_backlog(waiter, body.as_ref()) {
            return Submitted::Held;
        }

        if let Some(cas) = record_cas {
            connection.guards.push_for_record(cas, pipeline, now);
        }
        if let Cover::Guard(handoff) = grant.cover {
            connection.guards.push_for_gate(handoff, pipeline, now);
        }
        pipeline.push_hashed(entry(&grant, access, waiter, now), query, hash, body);
        if access == Access::Write && grant.cover != Cover::Lease {
            journal::push_write(pipeline, &mut self.writes.journal, grant, query.key);
        }
        Submitted::Sent
    }

    /// A member without the meta commands would take the value of an `ms` for commands.
    #[inline(always)]
    fn cannot_take(&self, member: MemberId, query: &Query) -> bool {
        matches!(query.expect, Expect::Meta(_)) && self.lacks_meta_commands(member)
    }

    pub fn lacks_meta_commands(&self, member: MemberId) -> bool {
        let member = self.members.get(member);
        member.is_some_and(|member| member.lacks_meta_commands())
    }

    /// The lane for a request that has asked for `wanted`. Its connection is opened if need be.
    #[inline(always)]
    fn open_lane(&mut self, grant: &Grant, wanted: Lane, now: Time) -> Lane {
        // A permit is returned on the main connection, behind the requests that it has covered.
        if wanted == Lane::Main || matches!(grant.cover, Cover::Permit(_)) {
            return Lane::Main;
        }
        let member = self.members.get(grant.member);
        let is_open = member.is_some_and(|member| member.connection(wanted).is_some());
        if is_open || self.connect_read_lane(grant.member, wanted, now) {
            wanted
        } else {
            Lane::Main
        }
    }

    /// Returns whether the member may be given that connection now.
    #[cold]
    fn connect_read_lane(&mut self, id: MemberId, lane: Lane, now: Time) -> bool {
        let may_connect = self.members.get(id).is_some_and(|member| {
            member.connection(Lane::Main).is_some() && member.read_lanes.may_connect(now)
        });
        if may_connect {
            self.connect(id, lane);
        }
        may_connect
    }

    #[cold]
    fn count_failure(&mut self, owner: Option<MemberId>, access: Access) {
        if let Some(owner) = owner.and_then(|owner| self.members.get_mut(owner)) {
            owner.count_failure(access == Access::Read);
        } else {
            self.proxy_status.unrouted.fetch_add(1, Relaxed);
        }
    }

    /// Sends a request of the proxy's own, whatever the view says. Returns whether the member has a
    /// connection, and knows the command.
    pub fn send_to(
        &mut self,
        member: MemberId,
        entry: Entry<Waiter>,
        query: &Query,
        body: Option<&[u8]>,
    ) -> bool {
        if self.cannot_take(member, query) {
            return false;
        }
        let Some(pipeline) = self.members.pipeline(member) else {
            return false;
        };
        pipeline.push(entry, query, body.map(Body::Bytes));
        true
    }

    #[inline]
    pub fn handle_written(&mut self, id: ConnectionId, count: usize, takes_more: bool, now: Time) {
        let Some(connection) = self.members.connection(id) else {
            return;
        };
        connection.guards.handle_written();
        let output = connection.pipeline.output();
        let was_congested = output.len() >= MAX_BACKLOG;
        output.consume(count);
        connection.write_times.handle_written(count, now);
        if let Some(replica) = &self.status.replica {
            replica.bytes_sent.fetch_add(count as u64, Relaxed);
        }
        connection.watchdog.handle_written(count, takes_more, now);
        if was_congested && output.len() < MAX_BACKLOG {
            self.events.push_back(PoolEvent::Unblocked);
        }
    }

    #[inline]
    pub fn receive(
        &mut self,
        id: ConnectionId,
        input: &[u8],
        handler: &mut impl Handler,
        now: Time,
    ) -> Received {
        let discarded = Received {
            consumed: input.len(),
            missing: 0,
        };
        let Some(member) = self.members.connected(id) else {
            return discarded;
        };
        let received = match member.receive(id.lane, input, &mut self.writes, handler, now) {
            Ok(received) => received,
            Err(garbled) => {
                self.fail(id, &garbled.into(), handler, now);
                return discarded;
            }
        };

        if let Some(replica) = &self.status.replica {
            let count = received.consumed as u64;
            replica.bytes_received.fetch_add(count, Relaxed);
        }
        let Some(connection) = self.members.connection(id) else {
            return received;
        };
        if let Some(handoff) = connection.guards.take_closed_gate() {
            self.view.handle_failed_guard(id.member, handoff);
        }
        if connection.carries_bulk {
            debug!("withdrawing the reads that wait behind large values");
            self.disconnect(id.member, id.lane, handler, now);
            return discarded;
        }
        received
    }

    /// Drops a connection, and ends all the requests on it.
    pub fn fail(&mut self, id: ConnectionId, fault: &Fault, handler: &mut impl Handler, now: Time) {
        let Some(member) = self.members.connected(id) else {
            return;
        };
        if id.lane != Lane::Main && !member.handle_read_lane_fault(id.lane, fault, now) {
            self.disconnect(id.member, id.lane, handler, now);
            return;
        }

        // The other connections rest on the lease, which ends with the main one.
        for lane in Lane::ALL {
            self.disconnect(id.member, lane, handler, now);
        }
        let has_left = self.has_left(id.member);
        let Some(member) = self.members.get_mut(id.member) else {
            return;
        };
        member.handle_fault(fault, has_left, now);
        self.writes.late.retain(|_, write| {
            let is_lost = write.connection.member == id.member;
            if is_lost {
                member.answer_late_write(write, write.answer().unconfirmed(), handler, now);
            }
            !is_lost
        });
        let is_down = member.health.is_down();
        self.update_view(now, |view| view.handle_disconnect(id.member, is_down, now));
        self.connect_or_remove(id.member, now);
        self.members.check_soon(now);
    }

    /// Whether the member is on neither the ring in force nor the next.
    fn has_left(&self, id: MemberId) -> bool {
        let is_off_ring = self.view.ring().is_some_and(|(_, on)| !on.contains(&id));
        is_off_ring
            && self
                .view
                .next_members()
                .is_none_or(|next| !next.contains(&id))
    }

    fn disconnect(&mut self, id: MemberId, lane: Lane, handler: &mut impl Handler, now: Time) {
        if let Some(member) = self.members.get_mut(id)
            && let Some(connection) = member.disconnect(lane, &mut self.writes, handler, now)
        {
            self.tell_driver(Event::Disconnect(connection));
        }
    }

    /// Tells the view something, and then brings the connections and the status in line with it.
    pub fn update_view(&mut self, now: Time, update: impl FnOnce(&mut View)) {
        update(&mut self.view);
        self.events.push_back(PoolEvent::Unblocked);
        // Routing can change the view too, after a pause.
        if self.followed_revision != self.view.revision() {
            self.followed_revision = self.view.revision();
            self.follow_view(now);
        }
        if self.view.is_ready() {
            self.status.ready.store(true, Relaxed);
        }
    }

    fn follow_view(&mut self, now: Time) {
        for (id, identity) in self.view.members() {
            self.members.add_if_new(id, || {
                TrackedMember::new(identity.clone(), self.status.clone())
            });
        }
        self.zones.update(&self.view, &self.status);
        self.connect_or_remove_all(now);
        if self.reports_ring {
            self.report_ring();
        }
    }

    fn report_ring(&self) {
        let Some((ring, _)) = self.view.ring() else {
            return;
        };
        let epoch = self.view.epoch();
        let handoff = self.view.handoff();
        let phase = handoff.map(|(_, phase)| phase);
        debug!(?epoch, ?phase, "the view has changed");
        self.status.publish_ring(RingStatus {
            ring: ring.clone(),
            epoch,
            handoff: handoff.map(|(to, phase)| (to.roster().clone(), phase)),
        });
    }

    fn connect_or_remove_all(&mut self, now: Time) {
        for id in self.members.ids() {
            self.connect_or_remove(id, now);
        }
    }

    fn connect_or_remove(&mut self, id: MemberId, now: Time) {
        if self.view.is_wanted(id) {
            self.connect_if_due(id, now);
        } else {
            self.remove_if_idle(id);
        }
    }

    fn connect_if_due(&mut self, id: MemberId, now: Time) {
        let Some(member) = self.members.get_mut(id) else {
            return;
        };
        let is_connected = member.connection(Lane::Main).is_some();
        if is_connected || !member.health.may_connect(now) || self.is_retiring {
            return;
        }
        self.connect(id, Lane::Main);
        self.view.handle_connect(id);
    }

    fn connect(&mut self, id: MemberId, lane: Lane) {
        if let Some((connection, address)) = self.members.connect(self.id, id, lane) {
            self.tell_driver(Event::Connect(connection, address));
        }
    }

    /// A member that the view no longer wants stays until it owes no reply.
    fn remove_if_idle(&mut self, id: MemberId) {
        let is_idle = self
            .members
            .get_mut(id)
            .is_some_and(|member| member.is_idle());
        let mut late_writes = self.writes.late.iter();
        if !is_idle || late_writes.any(|(_, write)| write.connection.member == id) {
            return;
        }
        if let Some(member) = self.members.remove(id) {
            for connection in member.connections() {
                self.tell_driver(Event::Disconnect(connection.id));
            }
        }
        self.view.forget(id);
    }

    fn tell_driver(&mut self, event: Event) {
        self.events.push_back(PoolEvent::ForDriver(event));
    }

    /// Takes the cas of a member's record. Returns whether the record has changed, and so must be
    /// fetched.
    pub fn handle_record_cas(
        &mut self,
        id: ConnectionId,
        cas: Option<u64>,
        asked: Time,
        now: Time,
    ) -> bool {
        let Some(member) = self.members.connected(id) else {
            return false;
        };
        member.mark_up(now);
        if cas.is_none() {
            self.handle_record(id, None, None, asked, now);
            return false;
        }
        if cas != member.record_cas {
            member.record_cas = None;
            return true;
        }
        self.update_view(now, |view| {
            view.handle_record_unchanged(id.member, asked, now);
        });
        false
    }

    /// Works a member's record out from the `flags` of its item and the `summary` in its pulse.
    pub fn expand_summary(
        &mut self,
        id: ConnectionId,
        flags: u64,
        summary: Option<Summary>,
        now: Time,
    ) -> Expansion {
        let Some(member) = self.members.connected(id) else {
            return Expansion::Fetch;
        };
        // The record may replace the ring in force, so a refresh must not end without it.
        self.view.handle_record_pending(now);
        self.rings
            .epochs
            .expand(&member.identity, flags, summary, now)
    }

    /// Takes a member's record: there is a `cas` if the item exists, and a `record` if it could be
    /// read. Returns `false` if its rings are still being built, and it must be offered again.
    pub fn handle_record(
        &mut self,
        id: ConnectionId,
        record: Option<&Published>,
        cas: Option<u64>,
        asked: Time,
        now: Time,
    ) -> bool {
        let Some(member) = self.members.connected(id) else {
            return true;
        };
        // The address may have passed to another member.
        let record = record.filter(|published| published.record.member == member.identity);
        let mut claim = None;
        if let Some(record) = record {
            if record.record.is_holding() {
                self.zones.handle_record(id.member, record.zones.clone());
                self.zones.update(&self.view, &self.status);
            }
            claim = self.rings.claim(record, |roster| {
                let event = Event::BuildRing(self.id, roster);
                self.events.push_back(PoolEvent::ForDriver(event));
            });
            if claim.is_none() {
                self.view.handle_record_pending(now);
                return false;
            }
        }

        // Guards compare with this cas, so it must not get ahead of the view.
        member.record_cas = cas;
        let is_missing = claim.is_none() && cas.is_none();
        self.update_view(now, |view| {
            if is_missing {
                view.handle_record_missing(id.member, asked, now);
            } else {
                view.handle_record(id.member, claim, asked, now);
            }
        });
        true
    }

    pub fn handle_ring(&mut self, ring: Arc<Ring>) {
        self.rings.handle_ring(ring);
        self.events.push_back(PoolEvent::Unblocked);
    }

    /// Follows [`Self::handle_ring`], once the waiting records have been offered again.
    pub fn release_built_rings(&mut self) {
        self.rings.release_built();
    }

    #[inline]
    pub fn poll_control_request(&mut self) -> Option<ControlRequest> {
        self.view.poll_request()
    }

    #[inline]
    pub fn poll_event(&mut self) -> Option<PoolEvent> {
        self.events.pop_front()
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        !self.events.is_empty() || self.members.has_output()
    }

    /// Sends the journal's notes for this turn's writes, and those that found their slot taken when
    /// it is time to try again.
    #[inline]
    pub fn send_notes(&mut self, now: Time) {
        while let Some(note) = self.writes.journal.poll(now) {
            match self.members.pipeline(note.member) {
                Some(pipeline) => journal::push_note(pipeline, &note, now),
                None => self.writes.journal.handle_reply(note.id, Some(false), now),
            }
        }
    }

    /// Whether some keeper has yet to get a note of the journal, or a permit back.
    pub fn owes_keepers(&self) -> bool {
        !self.writes.journal.is_empty() || self.view.owes_permits()
    }

    #[inline]
    pub fn has_late_writes(&self) -> bool {
        !self.writes.late.is_empty()
    }

    #[inline]
    pub fn next_tick(&self, last_tick: Time) -> Time {
        let is_urgent = self.view.needs_early_tick()
            || !self.writes.journal.is_empty()
            || self.has_late_writes();
        let next_check = self.members.next_check();
        if is_urgent {
            next_check.min(last_tick + FAST_TICK)
        } else {
            next_check
        }
    }

    pub fn tick(&mut self, handler: &mut impl Handler, now: Time) {
        self.update_view(now, |view| view.tick(now));
        if self.has_late_writes() {
            let confirmer = Confirmer {
                view: &mut self.view,
                members: &mut self.members,
                journal: &mut self.writes.journal,
                is_outdated: self.zones.is_outdated(),
                now,
            };
            confirmer.answer(&mut self.writes.late, handler);
        }
        self.drop_useless_notes();
        self.log_missing_record(now);
        for id in self.members.read_lanes() {
            self.check_read_lane(id, handler, now);
        }
        self.members.count_stalls(now);
        self.members.check_flaps(now);
        for id in self.members.stalled(now) {
            self.fail(id, &Fault::TimedOut, handler, now);
        }
        self.connect_or_remove_all(now);
        self.members.plan_next_check(now);
    }

    fn check_read_lane(&mut self, id: ConnectionId, handler: &mut impl Handler, now: Time) {
        if self.members.is_in_doubt(id, now) {
            self.view.read_record(id.member, now);
        }
        let Some(member) = self.members.connected(id) else {
            return;
        };
        if member.check_crowd(now) {
            for lane in [Lane::Batch, Lane::Bulk] {
                self.disconnect(id.member, lane, handler, now);
            }
        } else if member
            .connection(id.lane)
            .is_some_and(|it| it.is_unused(now))
        {
            self.disconnect(id.member, id.lane, handler, now);
        } else if member.read_lanes.begin_count(now) {
            let entry = Entry::unlimited(Waiter::ConnectionCount, now);
            self.send_to(
                id.member,
                entry,
                &Query::line(b"stats", Expect::Stats),
                None,
            );
        }
    }

    fn drop_useless_notes(&mut self) {
        let journal = &mut self.writes.journal;
        journal.retain(|member, handoff| self.view.is_journaling(member, handoff));
        let writes = journal.take_given_up();
        if writes > 0 {
            warn!(
                writes,
                "a keeper fell too far behind its journal, and will find these writes in a key dump"
            );
        }
    }

    fn log_missing_record(&mut self, now: Time) {
        let awaited = self.view.awaited_record(now);
        if let Some(member) = awaited
            && !self.has_logged_missing_record
        {
            warn!(
                %member,
                "no keeper has put its record back, so the ring is unknown: start the keepers, or \
                 restart memcached"
            );
        }
        self.has_logged_missing_record = awaited.is_some();
        if self.reports_ring {
            self.status.awaits_keepers.store(awaited.is_some(), Relaxed);
        }
    }
}
