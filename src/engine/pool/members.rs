//! A pool's members: which have output to send, and when their health is next checked.
//!
//! A check that comes late shows that this process was paused, throttled or busy. Its requests may then have been
//! unwritten, or their replies unread, so the delay does not count towards a member's time-out.

use std::net::SocketAddr;
use std::time::Duration;

use super::member::{Connection, Member};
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

pub struct Members {
    /// Indexed by [`MemberId`].
    members: Vec<Option<Member>>,
    with_output: IdQueue,
    connections_opened: u64,
    timeout: Duration,
    next_check: Time,
}

impl Members {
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
    pub(super) fn get_mut(&mut self, id: MemberId) -> Option<&mut Member> {
        self.members.get_mut(id)?.as_mut()
    }

    pub(super) fn add_if_new(&mut self, id: MemberId, new: impl FnOnce() -> Member) {
        self.members
            .resize_with(self.members.len().max(id + 1), || None);
        self.members[id].get_or_insert_with(new);
    }

    pub(super) fn remove(&mut self, id: MemberId) -> Option<Member> {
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

    /// The member's present connection.
    pub fn connection_id(&self, member: MemberId) -> Option<ConnectionId> {
        Some(self.members.get(member)?.as_ref()?.connection.as_ref()?.id)
    }

    /// `None` if the connection has been dropped.
    #[inline]
    pub(super) fn connected(&mut self, id: ConnectionId) -> Option<&mut Member> {
        self.get_mut(id.member).filter(|member| {
            member
                .connection
                .as_ref()
                .is_some_and(|connection| connection.id == id)
        })
    }

    #[inline]
    pub(super) fn connection(&mut self, id: ConnectionId) -> Option<&mut Connection> {
        self.connected(id)?.connection.as_mut()
    }

    /// The member's pipeline, for pushing requests. The driver will be told to transmit them.
    #[inline(always)]
    pub(super) fn pipeline(&mut self, id: MemberId) -> Option<&mut Pipeline<Waiter>> {
        let connection = self.members.get_mut(id)?.as_mut()?.connection.as_mut()?;
        self.with_output.push(id);
        Some(&mut connection.pipeline)
    }

    /// Whether the read would share one that is about to be written to the member.
    pub fn would_share(&self, id: MemberId, read: &Query) -> bool {
        let connection = self
            .members
            .get(id)
            .and_then(|member| member.as_ref()?.connection.as_ref());
        connection.is_some_and(|connection| connection.pipeline.would_share(read))
    }

    #[inline]
    pub(super) fn has_output(&self) -> bool {
        !self.with_output.is_empty()
    }

    /// The member's time-out runs from here, even if its socket takes nothing.
    #[inline]
    pub fn poll_transmit(&mut self, now: Time) -> Option<ConnectionId> {
        loop {
            let id = self.with_output.pop()?;
            self.check_soon(now);
            if let Some(connection) = self
                .get_mut(id)
                .and_then(|member| member.connection.as_mut())
            {
                if !connection.pipeline.is_idle() {
                    connection.watchdog.start(now);
                }
                return Some(connection.id);
            }
        }
    }

    #[inline]
    pub fn output(&mut self, id: ConnectionId) -> Option<[&[u8]; PARTS]> {
        let output = self.connection(id)?.pipeline.output();
        (output.len() > 0).then(|| output.parts())
    }

    pub fn allow_vectored_writes(&mut self, id: ConnectionId) {
        self.connection(id)
            .into_iter()
            .for_each(|connection| connection.pipeline.output().is_vectored = true);
    }

    pub(super) fn address(&self, id: MemberId) -> Option<SocketAddr> {
        Some(self.members.get(id)?.as_ref()?.identity.address)
    }

    /// The addresses of those that owe a reply.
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
        self.connection(id)
            .into_iter()
            .for_each(|connection| connection.watchdog.restart(now));
    }

    #[inline]
    pub(super) fn next_check(&self) -> Time {
        self.next_check
    }

    /// The next check is late after this.
    fn latest_check(&self) -> Time {
        self.next_check + TIMER_SLACK
    }

    #[inline]
    pub(super) fn check_soon(&mut self, now: Time) {
        if self.next_check == Time::NEVER {
            self.next_check =
                now + (self.timeout / 8).clamp(MIN_CHECK_INTERVAL, MAX_CHECK_INTERVAL);
        }
    }

    /// After a check. Another is needed only while some member owes a reply or awaits a reconnect.
    pub(super) fn plan_next_check(&mut self, now: Time) {
        let delay = now.since(self.latest_check());
        if !delay.is_zero() {
            for connection in self
                .members
                .iter_mut()
                .flatten()
                .filter_map(|member| member.connection.as_mut())
            {
                connection.watchdog.excuse(delay, now);
            }
        }
        self.next_check = Time::NEVER;
        if self
            .members
            .iter()
            .flatten()
            .any(|member| member.connection.is_none() || !member.is_idle())
        {
            self.check_soon(now);
        }
    }
}
