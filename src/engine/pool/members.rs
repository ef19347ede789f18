//! A pool's members: which have output to send, and when their health is next checked.
//!
//! A check that comes late shows that this process was paused, throttled or busy. Its requests may
//! then have been unwritten, or their replies unread, so the delay does not count towards a
//! member's time-out.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::connection::OpenConnection;
use super::member::TrackedMember;
use super::pipeline::{PARTS, Pipeline};
use crate::engine::completion::Waiter;
use crate::engine::event::{ConnectionId, Lane, PoolId};
use crate::engine::silences::STALL_THRESHOLD;
use crate::handoff::MemberId;
use crate::membership::Identity;
use crate::protocol::Query;
use crate::queue::IdQueue;
use crate::time::Time;

/// A busy member's health is checked eight times per time-out, within these bounds.
const MIN_CHECK_INTERVAL: Duration = Duration::from_millis(2);
const MAX_CHECK_INTERVAL: Duration = Duration::from_millis(50);
/// Even the timers of an idle process can be this late.
const TIMER_SLACK: Duration = Duration::from_millis(2);

/// The members of one pool, by id.
pub struct MemberTable {
    /// Indexed by [`MemberId`].
    members: Vec<Option<TrackedMember>>,
    /// The connections that the driver is to write to, by member and then by lane.
    with_output: IdQueue,
    connections_opened: u64,
    timeout: Duration,
    /// When the members' health is next checked. [`Time::NEVER`] while all are connected and idle.
    next_check: Time,
}

impl MemberTable {
    pub(super) fn new(timeout: Duration) -> Self {
        Self {
            members: Vec::new(),
            with_output: IdQueue::default(),
            connections_opened: 0,
            timeout,
            next_check: Time::NEVER,
        }
    }

    #[inline]
    pub(super) fn get(&self, id: MemberId) -> Option<&TrackedMember> {
        self.members.get(id)?.as_ref()
    }

    #[inline]
    pub(super) fn get_mut(&mut self, id: MemberId) -> Option<&mut TrackedMember> {
        self.members.get_mut(id)?.as_mut()
    }

    pub(super) fn add_if_new(&mut self, id: MemberId, new: impl FnOnce() -> TrackedMember) {
        if id >= self.members.len() {
            self.members.resize_with(id + 1, || None);
        }
        self.members[id].get_or_insert_with(new);
    }

    pub(super) fn remove(&mut self, id: MemberId) -> Option<TrackedMember> {
        self.members.get_mut(id)?.take()
    }

    /// Every id in use, and perhaps some that are not.
    pub(super) fn ids(&self) -> std::ops::Range<MemberId> {
        0..self.members.len()
    }

    /// Gives the member a connection for `lane`. Returns its id, and where the driver must open it.
    pub(super) fn connect(
        &mut self,
        pool: PoolId,
        member: MemberId,
        lane: Lane,
    ) -> Option<(ConnectionId, SocketAddr)> {
        self.connections_opened += 1;
        let id = ConnectionId {
            pool,
            member,
            lane,
            number: self.connections_opened,
        };
        let member = self.get_mut(member)?;
        member.connect(id);
        Some((id, member.identity.address))
    }

    pub fn take_unreported_reads(&self, member: MemberId) -> Option<[u64; 2]> {
        Some(self.get(member)?.metrics().take_unreported_reads())
    }

    /// The highest cas that the member is known to have given out.
    pub fn highest_cas(&self, member: MemberId) -> Option<u64> {
        Some(self.get(member)?.highest_cas())
    }

    /// The member's present main connection.
    pub fn connection_id(&self, member: MemberId) -> Option<ConnectionId> {
        Some(self.get(member)?.connection(Lane::Main)?.id)
    }

    /// The member that has the connection `id`, or `None` if that connection has been dropped.
    #[inline]
    pub(super) fn connected(&mut self, id: ConnectionId) -> Option<&mut TrackedMember> {
        let member = self.get_mut(id.member)?;
        if member.connection(id.lane)?.id == id {
            Some(member)
        } else {
            None
        }
    }

    #[inline]
    pub(super) fn connection(&mut self, id: ConnectionId) -> Option<&mut OpenConnection> {
        self.connected(id)?.connection_mut(id.lane)
    }

    /// The member's connection, for pushing requests. The driver will be told to transmit them.
    #[inline(always)]
    pub(super) fn for_requests(&mut self, id: MemberId, lane: Lane) -> Option<&mut OpenConnection> {
        let connection = self.members.get_mut(id)?.as_mut()?.connection_mut(lane)?;
        self.with_output.push(id * Lane::ALL.len() + lane as usize);
        Some(connection)
    }

    /// Like [`Self::for_requests`], for the pipeline of the main connection.
    pub(super) fn pipeline(&mut self, id: MemberId) -> Option<&mut Pipeline<Waiter>> {
        Some(&mut self.for_requests(id, Lane::Main)?.pipeline)
    }

    /// The cas that a guard on the member's record must find, if `lane` can have such a guard. A
    /// connection that has not been answered yet may lead to another memcached than the main one.
    pub(super) fn cas_for_guard(&self, id: MemberId, lane: Lane) -> Option<u64> {
        let member = self.get(id)?;
        member.connection(lane)?.last_heard?;
        member.record_cas
    }

    /// Whether the read would share one that is about to be written to the member.
    pub fn would_share(&self, id: MemberId, read: &Query) -> bool {
        let mut connections = self
            .get(id)
            .into_iter()
            .flat_map(TrackedMember::connections);
        connections.any(|connection| connection.pipeline.would_share(read))
    }

    #[inline]
    pub(super) fn has_output(&self) -> bool {
        !self.with_output.is_empty()
    }

    /// The next connection that has output. Its time-out runs from now, even if its socket takes
    /// nothing.
    #[inline]
    pub fn poll_transmit(&mut self, now: Time) -> Option<ConnectionId> {
        loop {
            let index = self.with_output.pop()?;
            let lane = Lane::ALL[index % Lane::ALL.len()];
            self.check_soon(now);
            if let Some(member) = self.get_mut(index / Lane::ALL.len())
                && let Some(connection) = member.connection_mut(lane)
            {
                if !connection.pipeline.is_idle() {
                    connection.watchdog.start(now);
                }
                let backlog = connection.pipeline.backlog();
                connection.write_times.handle_offer(backlog, now);
                return Some(connection.id);
            }
        }
    }

    /// The connection's unwritten bytes, or `None` if it has none.
    #[inline]
    pub fn output(&mut self, id: ConnectionId) -> Option<[&[u8]; PARTS]> {
        let output = self.connection(id)?.pipeline.output();
        if output.len() == 0 {
            return None;
        }
        Some(output.parts())
    }

    pub fn allow_vectored_writes(&mut self, id: ConnectionId) {
        if let Some(connection) = self.connection(id) {
            connection.pipeline.output().allow_vectored_writes();
        }
    }

    pub fn label(&self, id: MemberId) -> Option<&Arc<str>> {
        Some(self.get(id)?.label())
    }

    pub fn identity(&self, id: MemberId) -> Option<&Identity> {
        Some(&self.get(id)?.identity)
    }

    pub(super) fn address(&self, id: MemberId) -> Option<SocketAddr> {
        Some(self.get(id)?.identity.address)
    }

    /// The addresses of the members that owe a reply.
    pub fn busy(&self) -> impl Iterator<Item = SocketAddr> {
        self.members
            .iter()
            .flatten()
            .filter(|member| !member.is_idle())
            .map(|member| member.identity.address)
    }

    fn connections(&self) -> impl Iterator<Item = &OpenConnection> {
        let members = self.members.iter().flatten();
        members.flat_map(TrackedMember::connections)
    }

    pub fn connection_ids(&self) -> impl Iterator<Item = ConnectionId> {
        self.connections().map(|connection| connection.id)
    }

    /// The connections beside the main ones.
    pub(super) fn read_lanes(&self) -> Vec<ConnectionId> {
        let ids = self.connection_ids();
        ids.filter(|id| id.lane != Lane::Main).collect()
    }

    /// The connections that have made no progress within the time-out.
    pub fn stalled(&self, now: Time) -> Vec<ConnectionId> {
        let watched_until = now.min(self.latest_check());
        self.connections()
            .filter(|connection| connection.watchdog.has_expired(self.timeout, watched_until))
            .map(|connection| connection.id)
            .collect()
    }

    /// Counts the time in which members have kept requests waiting, as far as this process was
    /// watching.
    pub(super) fn count_stalls(&self, now: Time) {
        let watched_until = now.min(self.latest_check());
        for member in self.members.iter().flatten() {
            for connection in member.connections() {
                if !member.health.is_down()
                    && let Some(since) = connection.watchdog.silent_since()
                    && watched_until.since(since) >= STALL_THRESHOLD
                {
                    member.metrics().stalls.add(since, watched_until);
                }
            }
        }
    }

    pub(super) fn check_flaps(&mut self, now: Time) {
        for member in self.members.iter_mut().flatten() {
            member.check_flaps(now);
        }
    }

    /// Whether a connection for reads has been silent for a part of the time-out, and the main one
    /// too. A request on that will show whether the member is at fault.
    pub(super) fn is_in_doubt(&self, id: ConnectionId, now: Time) -> bool {
        let Some(member) = self.get(id.member) else {
            return false;
        };
        let connection = member.connection(id.lane);
        let silent_since = connection.and_then(|it| it.watchdog.silent_since());
        silent_since
            .is_some_and(|it| now.since(it) >= self.timeout / 4 && member.is_silent_since(it))
    }

    pub fn restart_watchdog(&mut self, id: ConnectionId, now: Time) {
        if let Some(connection) = self.connection(id) {
            connection.watchdog.restart(now);
        }
    }

    #[inline]
    pub(super) fn next_check(&self) -> Time {
        self.next_check
    }

    /// The last moment at which the next check is still on time.
    fn latest_check(&self) -> Time {
        self.next_check + TIMER_SLACK
    }

    /// Plans a check of the members' health, unless one is planned.
    #[inline]
    pub(super) fn check_soon(&mut self, now: Time) {
        if self.next_check == Time::NEVER {
            let interval = (self.timeout / 8).clamp(MIN_CHECK_INTERVAL, MAX_CHECK_INTERVAL);
            self.next_check = now + interval;
        }
    }

    /// Ends a check. Another is needed only while some member owes a reply or awaits a reconnect.
    pub(super) fn plan_next_check(&mut self, now: Time) {
        let delay = now.since(self.latest_check());
        if !delay.is_zero() {
            for member in self.members.iter_mut().flatten() {
                for connection in member.connections_mut() {
                    connection.watchdog.excuse(delay, now);
                }
            }
        }

        self.next_check = Time::NEVER;
        let needs_check =
            |member: &TrackedMember| member.connection(Lane::Main).is_none() || !member.is_idle();
        if self.members.iter().flatten().any(needs_check) {
            self.check_soon(now);
        }
    }
}
