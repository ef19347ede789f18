//! One member: its connections, its health and its metrics.

use std::io::{self, ErrorKind};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::{debug, info, warn};

use super::connection::{OpenConnection, Received};
use super::flaps::Flaps;
use super::health::MemberHealth;
use super::late_write::LateWrite;
use super::pipeline::Answer;
use super::read_lanes::ReadLanes;
use super::relay::OpenWrites;
use super::response::{Handler, MemberStats, Response};
use crate::engine::event::{ConnectionId, Lane};
use crate::engine::metrics::{DownCause, MemberMetrics};
use crate::engine::pool_status::PoolStatus;
use crate::engine::silences::DELAY_THRESHOLD;
use crate::membership::Identity;
use crate::protocol::reply::Garbled;
use crate::sync::lock;
use crate::time::Time;

/// Why a connection is dropped.
#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("closed the connection")]
    Closed,
    #[error("made no progress within the time-out; if it never answers, check for a NetworkPolicy")]
    TimedOut,
    #[error(transparent)]
    Garbled(#[from] Garbled),
}

impl Fault {
    /// Whether the fault says only that the member did not answer properly, and not why.
    fn is_vague(&self) -> bool {
        match self {
            Self::Io(error) => {
                matches!(
                    error.kind(),
                    ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::InvalidData
                )
            }
            Self::Closed | Self::TimedOut => true,
            Self::Garbled(garbled) => *garbled == Garbled::Unexpected,
        }
    }
}

/// What one engine knows of one member.
pub struct TrackedMember {
    pub identity: Identity,
    pool: Arc<PoolStatus>,
    /// By lane. The others are open only while the main one is.
    connections: [Option<OpenConnection>; Lane::ALL.len()],
    /// The cas of the record that the view knows, unless that is known to be outdated. A memcached
    /// that restarts reuses cas values, so this must not outlive the main connection.
    pub record_cas: Option<u64>,
    pub health: MemberHealth,
    flaps: Flaps,
    /// The log says that the member is down.
    is_logged_as_down: bool,
    pub read_lanes: ReadLanes,
    stats: MemberStats,
    metrics: Arc<MemberMetrics>,
}

impl TrackedMember {
    pub fn new(identity: Identity, pool: Arc<PoolStatus>) -> Self {
        let metrics = pool.member(&identity);
        let stats = MemberStats {
            label: pool.label_of(&identity.name).into(),
            ..MemberStats::default()
        };
        Self {
            identity,
            pool,
            connections: Default::default(),
            record_cas: None,
            health: MemberHealth::default(),
            flaps: Flaps::default(),
            is_logged_as_down: false,
            read_lanes: ReadLanes::default(),
            stats,
            metrics,
        }
    }

    pub fn lacks_meta_commands(&self) -> bool {
        self.stats.has_meta_commands == Some(false)
    }

    pub fn connect(&mut self, id: ConnectionId) {
        debug!(member = %self.identity, lane = ?id.lane, "connecting");
        if id.lane == Lane::Main {
            // A memcached that has restarted counts from one again.
            self.stats.highest_cas = 0;
            self.stats.has_meta_commands = None;
            self.record_cas = None;
        }
        self.connections[id.lane as usize] = Some(OpenConnection::new(id));
    }

    #[inline(always)]
    pub fn connection(&self, lane: Lane) -> Option<&OpenConnection> {
        self.connections[lane as usize].as_ref()
    }

    #[inline(always)]
    pub fn connection_mut(&mut self, lane: Lane) -> Option<&mut OpenConnection> {
        self.connections[lane as usize].as_mut()
    }

    pub fn connections(&self) -> impl Iterator<Item = &OpenConnection> {
        self.connections.iter().flatten()
    }

    pub fn connections_mut(&mut self) -> impl Iterator<Item = &mut OpenConnection> {
        self.connections.iter_mut().flatten()
    }

    pub fn metrics(&self) -> &MemberMetrics {
        &self.metrics
    }

    pub fn label(&self) -> &Arc<str> {
        &self.stats.label
    }

    pub fn highest_cas(&self) -> u64 {
        self.stats.highest_cas
    }

    /// Whether the member owes no reply.
    pub fn is_idle(&self) -> bool {
        self.connections()
            .all(|connection| connection.pipeline.is_idle())
    }

    /// Passes the whole replies in `input`, which has come on `lane`, to `handler`.
    #[inline]
    pub fn receive(
        &mut self,
        lane: Lane,
        input: &[u8],
        writes: &mut OpenWrites,
        handler: &mut impl Handler,
        now: Time,
    ) -> Result<Received, Garbled> {
        let Some(connection) = &mut self.connections[lane as usize] else {
            return Ok(Received::default());
        };
        if let Some(since) = connection.watchdog.silent_since()
            && now.since(since) >= DELAY_THRESHOLD
        {
            self.metrics.delays.add(since, now);
        }
        let result = connection.receive(input, &mut self.stats, writes, handler, now);
        self.metrics.add(&mut self.stats.counts);
        if let Some(outdated) = connection.guards.take_outdated_cas() {
            self.record_cas.take_if(|cas| *cas == outdated);
        }
        result
    }

    /// Drops the connection of `lane`, and ends its requests. Returns its id, if there was one.
    pub fn disconnect(
        &mut self,
        lane: Lane,
        writes: &mut OpenWrites,
        handler: &mut impl Handler,
        now: Time,
    ) -> Option<ConnectionId> {
        let connection = self.connections[lane as usize].take()?;
        let id = connection.id;
        connection.abandon(&mut self.stats, writes, handler, now);
        self.metrics.add(&mut self.stats.counts);
        Some(id)
    }

    /// Whether nothing has come on the main connection after `time`.
    pub fn is_silent_since(&self, time: Time) -> bool {
        let last_heard = self.connection(Lane::Main).and_then(|it| it.last_heard);
        last_heard.is_none_or(|heard| heard <= time)
    }

    /// Takes the fault of a connection for reads, before that is dropped. Returns whether the fault
    /// is the member's, which has then been just as silent on its main connection.
    pub fn handle_read_lane_fault(&mut self, lane: Lane, fault: &Fault, now: Time) -> bool {
        let Some(connection) = self.connection(lane).filter(|it| !it.pipeline.is_idle()) else {
            return false;
        };
        let had_worked = connection.last_heard.is_some();
        let silent_since = connection.watchdog.silent_since();
        self.read_lanes.handle_fault(had_worked, now);

        let is_silent = silent_since.is_some_and(|since| self.is_silent_since(since));
        if is_silent && matches!(fault, Fault::TimedOut) {
            return true;
        }
        warn!(
            pool = self.pool.name,
            zone = self.pool.zone(),
            member = %self.identity,
            reason = %fault,
            "a connection for batches and large values has failed, so those share the main one \
             for a while"
        );
        false
    }

    /// Returns whether the member is short of connections, so that those for reads must be closed.
    pub fn check_crowd(&mut self, now: Time) -> bool {
        let is_crowded = mem::take(&mut self.stats.is_crowded);
        if is_crowded {
            self.read_lanes.handle_crowd(now);
            warn!(
                pool = self.pool.name,
                zone = self.pool.zone(),
                member = %self.identity,
                "the member is near its connection limit, so batches and large values share the \
                 main connection: raise the limit (memcached -c)"
            );
        }
        is_crowded
    }

    /// Takes the fault for which the main connection has been dropped. A member that `has_left` the
    /// ring is expected to stop.
    pub fn handle_fault(&mut self, fault: &Fault, has_left: bool, now: Time) {
        let was_down = self.health.is_down();
        let was_closed = matches!(fault, Fault::Closed | Fault::Io(_));
        self.health.handle_fault(was_closed, now);
        self.metrics.disconnects.fetch_add(1, Relaxed);
        debug!(member = %self.identity, reason = %fault, "lost the connection");
        if !self.health.is_down() {
            return;
        }

        let has_new_cause = self.note_cause(fault);
        if !was_down {
            self.metrics.up.store(false, Relaxed);
            self.metrics.downs.fetch_add(1, Relaxed);
        }
        if !has_left {
            let begins_to_flap = !was_down && self.flaps.handle_down(now);
            self.log_down(fault, has_new_cause, begins_to_flap);
        }
    }

    /// A member that stays down for one reason gets one warning, and so does one that flaps.
    fn log_down(&mut self, fault: &Fault, has_new_cause: bool, begins_to_flap: bool) {
        let message = if begins_to_flap {
            "member keeps going down and coming back, which is not logged until it stops"
        } else if self.flaps.is_flapping() {
            return;
        } else if !self.is_logged_as_down {
            self.is_logged_as_down = true;
            "member is down"
        } else if has_new_cause {
            "member is still down"
        } else {
            return;
        };
        let pool = &self.pool.name;
        warn!(pool, zone = self.pool.zone(), member = %self.identity, reason = %fault, "{message}");
    }

    /// Logs the end of the member's flapping, when that is due.
    pub fn check_flaps(&mut self, now: Time) {
        if let Some(times) = self.flaps.poll_end(now) {
            let pool = &self.pool.name;
            let zone = self.pool.zone();
            info!(pool, zone, member = %self.identity, times, "member has stopped flapping");
        }
    }

    /// Passes on the answer to a write that has had to wait for the member's record.
    pub fn answer_late_write(
        &mut self,
        write: &LateWrite,
        answer: Answer,
        handler: &mut impl Handler,
        now: Time,
    ) {
        handler.handle_response(Response {
            member: write.connection.pool_member(),
            stats: &mut self.stats,
            write_times: None,
            entry: &write.entry,
            query: &write.query(),
            answer,
            now,
        });
        self.metrics.add(&mut self.stats.counts);
    }

    /// Records why the member is down. Returns whether the fault names a cause that the last fault
    /// did not.
    fn note_cause(&self, fault: &Fault) -> bool {
        let cause = &mut *lock(&self.metrics.cause);
        let text = fault.to_string();
        let is_vague = fault.is_vague();
        let is_new = !is_vague && cause.as_ref().is_none_or(|cause| cause.fault != text);
        // A diagnosis explains a vague fault, and is out of date once a fault names its own cause.
        let diagnosis = match cause.take() {
            Some(earlier) if is_vague => earlier.diagnosis,
            _ => None,
        };
        *cause = Some(DownCause {
            fault: text,
            is_vague,
            diagnosis,
        });
        is_new
    }

    /// The member has answered a read of its record.
    pub fn mark_up(&mut self, now: Time) {
        if mem::take(&mut self.is_logged_as_down) {
            let pool = &self.pool.name;
            info!(pool, zone = self.pool.zone(), member = %self.identity, "member is up again");
        }
        if self.health.is_down() {
            *lock(&self.metrics.cause) = None;
        }
        self.health.handle_probe(now);
        self.metrics.up.store(true, Relaxed);
    }

    /// Counts a request that could not be sent to the member.
    pub fn count_failure(&mut self, is_read: bool) {
        self.stats.counts.fail(is_read);
        self.metrics.add(&mut self.stats.counts);
    }
}
