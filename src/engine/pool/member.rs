//! One member: its connection, its health and its metrics.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::{debug, info, warn};

use super::guard::Guards;
use super::health::{MemberHealth, Watchdog};
use super::late_write::LateWrite;
use super::pipeline::{Answer, Pipeline};
use super::relay::{OpenWrites, Relay};
use super::response::{Handler, MemberStats, Response};
use crate::engine::completion::Waiter;
use crate::engine::event::ConnectionId;
use crate::engine::metrics::{DownCause, MemberMetrics};
use crate::engine::pool_status::PoolStatus;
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

/// How much of a member's input the engine has used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Received {
    pub consumed: usize,
    /// How many more bytes the next reply is known to need.
    pub missing: usize,
}

/// The engine's state for one connection to a member. The socket itself is the driver's.
pub struct OpenConnection {
    pub id: ConnectionId,
    pub pipeline: Pipeline<Waiter>,
    pub guards: Guards,
    pub watchdog: Watchdog,
    /// How much of the input was left over the last time.
    unconsumed: usize,
}

/// What one engine knows of one member.
pub struct TrackedMember {
    pub identity: Identity,
    pool: Arc<PoolStatus>,
    pub connection: Option<OpenConnection>,
    /// The cas of the record that the view knows, unless that is known to be outdated. A memcached
    /// that restarts reuses cas values, so this must not outlive the connection.
    pub record_cas: Option<u64>,
    pub health: MemberHealth,
    stats: MemberStats,
    metrics: Arc<MemberMetrics>,
}

impl TrackedMember {
    pub fn new(identity: Identity, pool: Arc<PoolStatus>) -> Self {
        let metrics = pool.member(&identity);
        Self {
            identity,
            pool,
            connection: None,
            record_cas: None,
            health: MemberHealth::default(),
            stats: MemberStats::default(),
            metrics,
        }
    }

    pub fn connect(&mut self, id: ConnectionId) {
        debug!(member = %self.identity, "connecting");
        // A memcached that has restarted counts from one again.
        self.stats.highest_cas = 0;
        self.record_cas = None;
        self.connection = Some(OpenConnection {
            id,
            pipeline: Pipeline::default(),
            guards: Guards::default(),
            watchdog: Watchdog::default(),
            unconsumed: 0,
        });
    }

    pub fn metrics(&self) -> &MemberMetrics {
        &self.metrics
    }

    pub fn highest_cas(&self) -> u64 {
        self.stats.highest_cas
    }

    /// Whether the member owes no reply.
    pub fn is_idle(&self) -> bool {
        self.connection
            .as_ref()
            .is_none_or(|connection| connection.pipeline.is_idle())
    }

    /// Passes the whole replies in `input` to `handler`. `input` begins with what the last call
    /// left unconsumed.
    #[inline]
    pub fn receive(
        &mut self,
        input: &[u8],
        writes: &mut OpenWrites,
        handler: &mut impl Handler,
        now: Time,
    ) -> Result<Received, Garbled> {
        let Some(connection) = &mut self.connection else {
            return Ok(Received::default());
        };
        let mut relay = Relay {
            connection: connection.id,
            stats: &mut self.stats,
            guards: &mut connection.guards,
            writes,
            handler,
        };
        let result = connection.pipeline.receive(input, now, &mut relay);
        self.metrics.add(&mut self.stats.counts);
        let (consumed, missing) = result?;

        let new_bytes = input.len().saturating_sub(connection.unconsumed);
        let is_idle = connection.pipeline.is_idle();
        connection
            .watchdog
            .handle_read(new_bytes, consumed > 0, is_idle, now);
        connection.unconsumed = input.len() - consumed;
        if let Some(outdated) = connection.guards.take_outdated_cas() {
            self.record_cas.take_if(|cas| *cas == outdated);
        }
        Ok(Received { consumed, missing })
    }

    /// Drops the connection, and answers its requests as lost.
    pub fn fail(
        &mut self,
        fault: &Fault,
        writes: &mut OpenWrites,
        handler: &mut impl Handler,
        now: Time,
    ) {
        if let Some(mut connection) = self.connection.take() {
            let mut relay = Relay {
                connection: connection.id,
                stats: &mut self.stats,
                guards: &mut connection.guards,
                writes,
                handler,
            };
            connection.pipeline.abandon(now, &mut relay);
            self.metrics.add(&mut self.stats.counts);
        }

        let was_down = self.health.is_down();
        let was_closed = matches!(fault, Fault::Closed | Fault::Io(_));
        self.health.handle_fault(was_closed, now);
        self.report(fault, was_down);
    }

    /// Puts a fault in the log and the metrics. A member that stays down for one reason gets one
    /// warning.
    fn report(&self, fault: &Fault, was_down: bool) {
        let pool = &self.pool.name;
        let zone = self.pool.zone();
        let is_down = self.health.is_down();
        let has_new_cause = is_down && self.note_cause(fault);
        if is_down && !was_down {
            warn!(pool, zone, member = %self.identity, reason = %fault, "member is down");
            self.metrics.up.store(false, Relaxed);
            self.metrics.downs.fetch_add(1, Relaxed);
        } else if has_new_cause {
            warn!(pool, zone, member = %self.identity, reason = %fault, "member is still down");
        } else {
            debug!(member = %self.identity, reason = %fault, "lost the connection");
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
        if self.health.is_down() {
            let pool = &self.pool.name;
            info!(pool, zone = self.pool.zone(), member = %self.identity, "member is up again");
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
