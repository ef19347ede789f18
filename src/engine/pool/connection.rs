//! The engine's state for one connection to a member. The socket itself is the driver's.

use std::time::Duration;

use super::bulk::{BulkDetector, Progress};
use super::guard::Guards;
use super::health::Watchdog;
use super::pipeline::{Answer, Pipeline};
use super::relay::{OpenWrites, Relay};
use super::response::{Handler, MemberStats};
use super::write_times::WriteTimes;
use crate::engine::completion::Waiter;
use crate::engine::event::{ConnectionId, Lane};
use crate::protocol::reply::Garbled;
use crate::time::Time;

/// A connection for reads is closed after this long without use, before a firewall forgets it.
const MAX_IDLE_TIME: Duration = Duration::from_secs(180);

/// How much of a member's input the engine has used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Received {
    pub consumed: usize,
    /// How many more bytes the next reply is known to need.
    pub missing: usize,
}

pub struct OpenConnection {
    pub id: ConnectionId,
    pub pipeline: Pipeline<Waiter>,
    pub guards: Guards,
    pub watchdog: Watchdog,
    pub write_times: WriteTimes,
    /// When the member last sent anything. `None` until it has.
    pub last_heard: Option<Time>,
    /// The connection is for batches, and large values keep those waiting.
    pub carries_bulk: bool,
    bulk: BulkDetector,
    /// How much of the input was left over the last time.
    unconsumed: usize,
}

impl OpenConnection {
    pub fn new(id: ConnectionId) -> Self {
        Self {
            id,
            pipeline: Pipeline::default(),
            guards: Guards::default(),
            watchdog: Watchdog::default(),
            write_times: WriteTimes::default(),
            last_heard: None,
            carries_bulk: false,
            bulk: BulkDetector::default(),
            unconsumed: 0,
        }
    }

    pub fn is_unused(&self, now: Time) -> bool {
        let is_old = |heard| now.since(heard) >= MAX_IDLE_TIME;
        self.pipeline.is_idle() && self.last_heard.is_some_and(is_old)
    }

    /// Passes the whole replies in `input` to `handler`. `input` begins with what the last call
    /// left unconsumed.
    #[inline]
    pub fn receive(
        &mut self,
        input: &[u8],
        stats: &mut MemberStats,
        writes: &mut OpenWrites,
        handler: &mut impl Handler,
        now: Time,
    ) -> Result<Received, Garbled> {
        let mut relay = Relay {
            connection: self.id,
            stats,
            guards: &mut self.guards,
            write_times: &self.write_times,
            writes,
            handler,
        };
        let asked = self.pipeline.unanswered();
        let (consumed, missing) = self.pipeline.receive(input, now, &mut relay)?;

        let bytes = input.len().saturating_sub(self.unconsumed);
        self.unconsumed = input.len() - consumed;
        self.last_heard = Some(now);
        let is_idle = self.pipeline.is_idle();
        self.watchdog.handle_read(bytes, consumed > 0, is_idle, now);
        if self.id.lane == Lane::Batch {
            let unanswered = self.pipeline.unanswered();
            let progress = Progress {
                bytes,
                replies: asked - unanswered,
                unanswered,
                next: self.pipeline.next_waiter().and_then(Waiter::session),
            };
            self.carries_bulk = self.bulk.handle_read(&progress, now);
        }
        self.write_times.forget_answered(self.pipeline.oldest());
        self.pipeline.shrink_if_idle();
        Ok(Received { consumed, missing })
    }

    /// Ends the requests that the member has not answered.
    pub fn abandon(
        mut self,
        stats: &mut MemberStats,
        writes: &mut OpenWrites,
        handler: &mut impl Handler,
        now: Time,
    ) {
        let answer = match self.id.lane {
            Lane::Main => Answer::Lost,
            Lane::Batch | Lane::Bulk => Answer::Withdrawn,
        };
        let mut relay = Relay {
            connection: self.id,
            stats,
            guards: &mut self.guards,
            write_times: &self.write_times,
            writes,
            handler,
        };
        self.pipeline.abandon(answer, now, &mut relay);
    }
}
