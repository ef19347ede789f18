//! The members that share one ring: the view that says who may be sent a key, and a connection to each.

mod guard;
mod health;
mod journal;
mod late_write;
mod member;
mod members;
pub mod pipeline;
mod relay;
mod response;
mod rings;

use std::collections::VecDeque;
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::{debug, warn};

use self::member::MemberState;
pub use self::member::{Fault, Received};
use self::members::Members;
use self::pipeline::{Body, Check, Entry};
use self::relay::OpenWrites;
pub use self::response::{Handler, Response};
use self::rings::RingLoader;
use super::completion::{Submitted, Waiter};
use super::event::{ConnectionId, Event, PoolId, PoolMember};
use super::pool_status::{PoolStatus, RingStatus};
use super::status::ProxyStatus;
use crate::handoff::{
    self, Access, ControlRequest, Cover, Expansion, Grant, JournalWriter, MemberId, Published,
    Route, Summary, View,
};
use crate::protocol::{Effect, Query};
use crate::ring::{Ring, RingCache};
use crate::time::Time;

/// Requests for a member are held while this many bytes wait to be written to it.
const MAX_BACKLOG: usize = 512 << 10;
/// The time between ticks while permits, notes or late writes are out, or the view is being refreshed.
const FAST_TICK: Duration = Duration::from_millis(2);

#[inline(always)]
pub fn access_of(query: &Query) -> Access {
    if query.effect() == Effect::Read {
        Access::Read
    } else {
        Access::Write
    }
}

#[derive(Debug)]
pub enum PoolEvent {
    /// Requests that were held may now have a route.
    Unblocked,
    ForDriver(Event),
}

pub struct Pool {
    pub id: PoolId,
    pub members: Members,
    /// Requests for members at these addresses wait, because a retiring pool still has earlier ones there.
    pub held_addresses: Vec<SocketAddr>,
    /// It has left the routes, and opens no more connections.
    pub is_retiring: bool,
    view: View,
    followed_revision: u64,
    writes: OpenWrites,
    rings: RingLoader,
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
            members: Members::new(timeout),
            held_addresses: Vec::new(),
            is_retiring: false,
            view: View::new(now),
            followed_revision: 0,
            writes: OpenWrites {
                journal: JournalWriter::new(fastrand::u64(..)),
                late: Vec::new(),
            },
            rings: RingLoader::new(rings),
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

    pub fn ring_size(&self) -> usize {
        self.view.ring().map_or(0, |(_, members)| members.len())
    }

    /// Of the ring in force.
    pub fn members_up(&self) -> impl Iterator<Item = PoolMember> {
        let members = self
            .view
            .ring()
            .into_iter()
            .flat_map(|(_, members)| members);
        members
            .filter(|&&member| self.view.is_up(member))
            .map(|&member| PoolMember {
                pool: self.id,
                member,
            })
    }

    #[inline(always)]
    pub fn route(&mut self, key: &[u8], access: Access, now: Time) -> Route {
        let route = if handoff::is_reserved(key) {
            Route::Fail(None)
        } else {
            self.view.route(key, access, now)
        };
        if self.held_addresses.is_empty() {
            route
        } else {
            self.hold_if_behind(route)
        }
    }

    pub fn route_all(&mut self, now: Time) -> Vec<Route> {
        self.view
            .route_all(now)
            .into_iter()
            .map(|route| self.hold_if_behind(route))
            .collect()
    }

    #[cold]
    fn hold_if_behind(&self, route: Route) -> Route {
        let is_held = |member| {
            self.members
                .address(member)
                .is_some_and(|address| self.held_addresses.contains(&address))
        };
        if matches!(route, Route::Send(grant) if is_held(grant.member)) {
            Route::Hold
        } else {
            route
        }
    }

    /// Sends a client's request along its `route`. If the key is moving, a read follows a guard, and a write is followed
    /// by its journal entry.
    #[inline(always)]
    pub fn send(
        &mut self,
        route: Route,
        query: &Query,
        body: Option<Body>,
        waiter: Waiter,
        now: Time,
    ) -> Submitted {
        let is_read = query.effect() == Effect::Read;
        let grant = match route {
            Route::Send(grant) => grant,
            Route::Hold => return Submitted::Held,
            Route::Fail(owner) => {
                match owner.and_then(|owner| self.members.get_mut(owner)) {
                    Some(owner) => owner.count_failure(is_read),
                    None => _ = self.proxy_status.unrouted.fetch_add(1, Relaxed),
                }
                return Submitted::Unavailable;
            }
        };
        if let Cover::Guard(handoff) = grant.cover
            && let Some(id) = self.members.connection_id(grant.member)
            && let Some(connection) = self.members.connection(id)
        {
            connection
                .guard
                .push(handoff, &mut connection.pipeline, now);
        }
        let entry = self.entry(&grant, is_read, waiter, now);
        let Some(pipeline) = self
            .members
            .pipeline(grant.member)
            .filter(|pipeline| pipeline.backlog() < MAX_BACKLOG)
        else {
            return Submitted::Held;
        };
        pipeline.push(entry, query, body);
        if !is_read && grant.cover != Cover::Lease {
            journal::push_write(pipeline, &mut self.writes.journal, grant, query.key);
        }
        Submitted::Sent
    }

    #[inline(always)]
    fn entry(&self, grant: &Grant, is_read: bool, waiter: Waiter, now: Time) -> Entry<Waiter> {
        let (deadline, check) = match grant.write_deadline() {
            _ if matches!(grant.cover, Cover::Guard(_)) => (grant.deadline(), Check::Guard),
            // A replica's operations need their answers in order, so none of those may wait.
            Some(deadline) if !is_read && self.status.replica.is_some() => {
                (deadline, Check::Deadline)
            }
            Some(deadline) if !is_read => (deadline, Check::Record),
            _ => (grant.deadline(), Check::Deadline),
        };
        Entry {
            waiter,
            sent: now,
            deadline,
            salt: grant.salt,
            check,
        }
    }

    /// Sends a request of the proxy's own, whatever the view says. Returns whether the member has a connection.
    pub fn send_to(
        &mut self,
        member: MemberId,
        entry: Entry<Waiter>,
        query: &Query,
        body: Option<&[u8]>,
    ) -> bool {
        self.members
            .pipeline(member)
            .map(|pipeline| pipeline.push(entry, query, body.map(Body::Bytes)))
            .is_some()
    }

    #[inline]
    pub fn handle_written(&mut self, id: ConnectionId, count: usize, takes_more: bool, now: Time) {
        let Some(connection) = self.members.connection(id) else {
            return;
        };
        connection.guard.handle_written();
        let output = connection.pipeline.output();
        let was_congested = output.len() >= MAX_BACKLOG;
        output.consume(count);
        self.status
            .replica
            .iter()
            .for_each(|replica| _ = replica.bytes_sent.fetch_add(count as u64, Relaxed));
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
        let received = self
            .members
            .connected(id)
            .map(|member| member.receive(input, &mut self.writes, handler, now));
        match received {
            Some(Ok(received)) => {
                let count = received.consumed as u64;
                self.status
                    .replica
                    .iter()
                    .for_each(|replica| _ = replica.bytes_received.fetch_add(count, Relaxed));
                if let Some(handoff) = self
                    .members
                    .connection(id)
                    .and_then(|connection| connection.guard.take_failure())
                {
                    self.view.handle_failed_guard(id.member, handoff);
                }
                return received;
            }
            Some(Err(garbled)) => self.fail(id, &garbled.into(), handler, now),
            None => {}
        }
        Received {
            consumed: input.len(),
            missing: 0,
        }
    }

    pub fn fail(&mut self, id: ConnectionId, fault: &Fault, handler: &mut impl Handler, now: Time) {
        let Some(member) = self.members.connected(id) else {
            return;
        };
        member.fail(fault, &mut self.writes, handler, now);
        for write in self
            .writes
            .late
            .extract_if(.., |write| write.connection == id)
        {
            member.answer_late_write(&write, write.answer().unconfirmed(), handler, now);
        }
        let is_down = member.health.is_down();
        self.events
            .push_back(PoolEvent::ForDriver(Event::Disconnect(id)));
        self.update_view(now, |view| view.handle_disconnect(id.member, is_down, now));
        self.connect_or_remove(id.member, now);
        self.members.check_soon(now);
    }

    /// Tells the view something, and then brings the connections and the status in line with it.
    pub fn update_view(&mut self, now: Time, update: impl FnOnce(&mut View)) {
        update(&mut self.view);
        self.events.push_back(PoolEvent::Unblocked);
        // Routing can change the view too, after a pause.
        if mem::replace(&mut self.followed_revision, self.view.revision()) != self.view.revision() {
            self.follow_view(now);
        }
        if self.view.is_settled() {
            self.status.ready.store(true, Relaxed);
        }
    }

    fn follow_view(&mut self, now: Time) {
        for (id, identity) in self.view.members() {
            self.members.add_if_new(id, || {
                MemberState::new(identity.clone(), self.status.clone())
            });
        }
        self.members
            .ids()
            .for_each(|id| self.connect_or_remove(id, now));
        if let Some((ring, _)) = self.view.ring().filter(|_| self.reports_ring) {
            let epoch = self.view.epoch();
            let handoff = self
                .view
                .handoff()
                .map(|(to, phase)| (to.roster().clone(), phase));
            debug!(?epoch, phase = ?handoff.as_ref().map(|(_, phase)| phase), "the view has changed");
            self.status.publish_ring(RingStatus {
                ring: ring.clone(),
                epoch,
                handoff,
            });
        }
    }

    /// Connects a wanted member when that is due, and removes an unwanted one once it owes no reply.
    fn connect_or_remove(&mut self, id: MemberId, now: Time) {
        let Some(member) = self.members.get_mut(id) else {
            return;
        };
        if !self.view.is_wanted(id) {
            if member.is_idle()
                && self
                    .writes
                    .late
                    .iter()
                    .all(|write| write.connection.member != id)
            {
                let connection = self.members.remove(id).and_then(|member| member.connection);
                self.events.extend(
                    connection
                        .map(|connection| PoolEvent::ForDriver(Event::Disconnect(connection.id))),
                );
                self.view.forget(id);
            }
        } else if member.connection.is_none() && member.health.may_connect(now) && !self.is_retiring
        {
            let address = member.identity.address;
            let connection = self.members.new_connection_id(self.id, id);
            self.members
                .get_mut(id)
                .into_iter()
                .for_each(|member| member.connect(connection));
            self.events
                .push_back(PoolEvent::ForDriver(Event::Connect(connection, address)));
            self.view.handle_connect(id);
        }
    }

    /// Takes the cas of a member's record. Returns whether the record has changed, and so must be fetched.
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
        } else if member
            .connection
            .as_ref()
            .is_some_and(|connection| connection.record_cas == cas)
        {
            self.update_view(now, |view| {
                view.handle_record_unchanged(id.member, asked, now)
            });
        } else {
            return true;
        }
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

    /// Takes a member's record: there is a `cas` if the item exists, and a `record` if it could be read. Returns
    /// `false` if its rings are still being built, and it must be offered again.
    pub fn handle_record(
        &mut self,
        id: ConnectionId,
        record: Option<&Published>,
        cas: Option<u64>,
        asked: Time,
        now: Time,
    ) -> bool {
        let Some(MemberState {
            identity,
            connection: Some(connection),
            ..
        }) = self.members.connected(id)
        else {
            return true;
        };
        connection.record_cas = cas;
        // The address may have passed to another member.
        let record = record.filter(|published| published.record.member == *identity);
        let build = |roster| {
            self.events
                .push_back(PoolEvent::ForDriver(Event::BuildRing(self.id, roster)))
        };
        match record.map(|record| self.rings.claim(record, build)) {
            Some(None) => {
                self.view.handle_record_pending(now);
                return false;
            }
            None if cas.is_none() => self.update_view(now, |view| {
                view.handle_record_missing(id.member, asked, now)
            }),
            claim => self.update_view(now, |view| {
                view.handle_record(id.member, claim.flatten(), asked, now)
            }),
        }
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

    /// Sends the journal's notes for this turn's writes, and those that found their slot taken when it is time to try again.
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
        self.members.next_check().min(if is_urgent {
            last_tick + FAST_TICK
        } else {
            Time::NEVER
        })
    }

    fn answer_late_writes(&mut self, handler: &mut impl Handler, now: Time) {
        self.writes.late.retain(|write| {
            let id = write.connection.member;
            let Some(is_confirmed) = self.view.confirm(id, write.entry.sent, write.answered, now)
            else {
                return true;
            };
            let answer = if is_confirmed {
                write.answer()
            } else {
                write.answer().unconfirmed()
            };
            if let Some(member) = self.members.get_mut(id) {
                member.answer_late_write(write, answer, handler, now);
            }
            false
        });
    }

    pub fn tick(&mut self, handler: &mut impl Handler, now: Time) {
        self.update_view(now, |view| view.tick(now));
        self.answer_late_writes(handler, now);
        self.writes
            .journal
            .retain(|member, handoff| self.view.is_journaling(member, handoff));
        if let writes @ 1.. = self.writes.journal.take_given_up() {
            warn!(
                writes,
                "a keeper fell too far behind its journal, and will find these writes in a key dump"
            );
        }
        let awaited = self.view.awaited_record(now);
        let was_logged = mem::replace(&mut self.has_logged_missing_record, awaited.is_some());
        if let Some(member) = awaited.filter(|_| !was_logged) {
            warn!(%member, "no keeper has put its record back, so the ring is unknown: start the keepers, or restart memcached");
        }
        self.members
            .stalled(now)
            .into_iter()
            .for_each(|id| self.fail(id, &Fault::TimedOut, handler, now));
        self.members
            .ids()
            .for_each(|id| self.connect_or_remove(id, now));
        self.members.plan_next_check(now);
    }
}
