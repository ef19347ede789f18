//! A pool's members: which have output to send, and when their health is next checked.
//!
//! A check that comes late shows that this process was paused, throttled or busy. Its requests may
//! then have been unwritten, or their replies unread, so the delay does not count towards a
//! member's time-out.

use std::net::SocketAddr;
use std::time::Duration;

use super::member::{OpenConnection, TrackedMember};
use super::pipeline::{PARTS, Pipeline};
use crate::engine::completion::Waiter;
use crate::engine::event::{ConnectionId, PoolId};
use crate::handoff::MemberId;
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
    /// The members that the driver is to write to.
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
    fn get(&self, id: MemberId) -> Option<&TrackedMember> {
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

    pub(super) fn new_connection_id(&mut self, pool: PoolId, member: MemberId) -> ConnectionId {
        self.connections_opened += 1;
        ConnectionId {
            pool,
            member,
            number: self.connections_opened,
        }
    }

    pub fn take_unreported_reads(&self, member: MemberId) -> Option<[u64; 2]> {
        Some(self.get(member)?.metrics().take_unreported_reads())
    }

    /// The highest cas that the member is known to have given out.
    pub fn highest_cas(&self, member: MemberId) -> Option<u64> {
        Some(self.get(member)?.highest_cas())
    }

    /// The member's present connection.
    pub fn connection_id(&self, member: MemberId) -> Option<ConnectionId> {
        Some(self.get(member)?.connection.as_ref()?.id)
    }

    /// The member that has the connection `id`, or `None` if that connection has been dropped.
    #[inline]
    pub(super) fn connected(&mut self, id: ConnectionId) -> Option<&mut TrackedMember> {
        let member = self.get_mut(id.member)?;
        if member.connection.as_ref()?.id == id {
            Some(member)
        } else {
            None
        }
    }

    #[inline]
    pub(super) fn connection(&mut self, id: ConnectionId) -> Option<&mut OpenConnection> {
        self.connected(id)?.connection.as_mut()
    }

    /// The member's connection, for pushing requests. The driver will be told to transmit them.
    #[inline(always)]
    pub(super) fn for_requests(&mut self, id: MemberId) -> Option<&mut OpenConnection> {
        let connection = self.members.get_mut(id)?.as_mut()?.connection.as_mut()?;
        self.with_output.push(id);
        Some(connection)
    }

    /// Like [`Self::for_requests`], for a caller that needs only the pipeline.
    pub(super) fn pipeline(&mut self, id: MemberId) -> Option<&mut Pipeline<Waiter>> {
        Some(&mut self.for_requests(id)?.pipeline)
    }

    /// See [`TrackedMember::record_cas`].
    pub(super) fn record_cas(&self, id: MemberId) -> Option<u64> {
        self.get(id)?.record_cas
    }

    /// Whether the read would share one that is about to be written to the member.
    pub fn would_share(&self, id: MemberId, read: &Query) -> bool {
        let connection = self.get(id).and_then(|member| member.connection.as_ref());
        connection.is_some_and(|connection| connection.pipeline.would_share(read))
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
            let id = self.with_output.pop()?;
            self.check_soon(now);
            if let Some(member) = self.get_mut(id)
                && let Some(connection) = &mut member.connection
            {
                if !connection.pipeline.is_idle() {
                    connection.watchdog.start(now);
                }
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

    pub fn connection_ids(&self) -> impl Iterator<Item = ConnectionId> {
        self.ids().filter_map(|id| self.connection_id(id))
    }

    /// The connections that have made no progress within the time-out.
    pub fn stalled(&self, now: Time) -> Vec<ConnectionId> {
        let watched_until = now.min(self.latest_check());
        let connections = self
            .members
            .iter()
            .flatten()
            .filter_map(|member| member.connection.as_ref());
        connections
            .filter(|connection| connection.watchdog.has_expired(self.timeout, watched_until))
            .map(|connection| connection.id)
            .collect()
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
                if let Some(connection) = &mut member.connection {
                    connection.watchdog.excuse(delay, now);
                }
            }
        }

        self.next_check = Time::NEVER;
        let needs_check = |member: &TrackedMember| member.connection.is_none() || !member.is_idle();
        if self.members.iter().flatten().any(needs_check) {
            self.check_soon(now);
        }
    }
}
