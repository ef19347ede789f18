//! The read of a member's gate that goes before reads of its moving keys.
//!
//! A guard leaves the proxy after the clients' reads have arrived there, and ahead of them on the
//! connection. If the gate still allows reads then, no new owner can have acknowledged a write
//! before those reads began. So the member's values are fresh for them.

use super::pipeline::{Answer, Entry, Pipeline};
use crate::engine::completion::Waiter;
use crate::handoff::{EpochId, Rule, allows_reads};
use crate::protocol::{MetaLine, words};
use crate::time::Time;

/// The guards of one connection.
#[derive(Debug, Default)]
pub struct Guard {
    handoff: EpochId,
    /// The last guard has not been written yet, so it can cover further reads.
    is_unsent: bool,
    /// Whether the guard that was answered last has allowed reads. Replies come in order, so that
    /// guard covers the reads that are being answered now.
    holds: bool,
    /// Some guard has failed, and the view has not been told yet.
    has_failed: bool,
}

impl Guard {
    /// Makes sure that a guard precedes the read of a key that is moving in `handoff`.
    #[inline(never)]
    pub fn push(&mut self, handoff: EpochId, pipeline: &mut Pipeline<Waiter>, now: Time) {
        if self.is_unsent && self.handoff == handoff {
            return;
        }
        self.handoff = handoff;
        self.is_unsent = true;
        // Unlike a get, adding zero leaves the member's hit rate alone.
        let line = MetaLine::arithmetic(handoff.gate_key())
            .return_value()
            .delta(0);
        pipeline.push(Entry::unlimited(Waiter::Guard, now), &line.query(), None);
    }

    #[inline]
    pub fn handle_written(&mut self) {
        self.is_unsent = false;
    }

    pub fn handle_answer(&mut self, answer: Answer) {
        let count = if let Answer::Reply(reply) = answer {
            reply.value.and_then(words::digits)
        } else {
            None
        };
        self.holds = count.is_some_and(allows_reads) || !Rule::Guard.holds();
        self.has_failed |= !self.holds;
    }

    pub fn holds(&self) -> bool {
        self.holds
    }

    /// The handoff whose guard has failed since the last call.
    #[inline]
    pub fn take_failure(&mut self) -> Option<EpochId> {
        std::mem::take(&mut self.has_failed).then_some(self.handoff)
    }
}
