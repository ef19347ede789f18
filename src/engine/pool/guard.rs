//! The reads that go before a client's requests in the same write, and say whether their replies
//! count. They save the round trip of asking first.
//!
//! A guard leaves the proxy after the clients' requests have arrived there, and ahead of them on
//! the connection. There are two kinds:
//!
//! - Reads of moving keys follow a read of the gate. If that still allows reads, no new owner can
//!   have acknowledged a write before those reads began.
//! - Requests whose lease has lapsed follow a read of the record's cas. If that is unchanged, the
//!   reading is a new lease for them.

use super::pipeline::{Answer, Entry, Guarded, Pipeline};
use crate::engine::completion::Waiter;
use crate::handoff::{EpochId, RECORD_KEY, Rule, allows_reads};
use crate::protocol::{Code, MetaLine, words};
use crate::time::Time;

/// A connection's guards of one kind. `T` is what such a guard is about.
#[derive(Debug)]
struct Guard<T> {
    /// The last guard, if it has not been written yet, so that it can cover further requests.
    unsent: Option<T>,
    /// Whether the guard that was answered last has held. Replies come in order, so that guard
    /// covers the requests that are being answered now.
    holds: bool,
    /// A guard that has failed, of which the pool has not been told yet.
    failure: Option<T>,
}

impl<T> Default for Guard<T> {
    fn default() -> Self {
        Self {
            unsent: None,
            holds: false,
            failure: None,
        }
    }
}

impl<T> Guard<T> {
    fn handle_result(&mut self, subject: T, holds: bool) {
        self.holds = holds;
        if !holds {
            self.failure = Some(subject);
        }
    }
}

/// The guards of one connection.
#[derive(Debug, Default)]
pub struct Guards {
    gate: Guard<EpochId>,
    /// The handoff of the last guard on a gate.
    handoff: EpochId,
    /// These are about a cas of the record.
    record: Guard<u64>,
}

impl Guards {
    /// Makes sure that a guard precedes the read of a key that is moving in `handoff`.
    #[inline(never)]
    pub fn push_for_gate(&mut self, handoff: EpochId, pipeline: &mut Pipeline<Waiter>, now: Time) {
        if self.gate.unsent.replace(handoff) == Some(handoff) {
            return;
        }
        self.handoff = handoff;
        // Unlike a get, adding zero leaves the member's hit rate alone.
        let line = MetaLine::arithmetic(handoff.gate_key())
            .return_value()
            .delta(0);
        let entry = Entry::unlimited(Waiter::GateGuard, now);
        pipeline.push(entry, &line.query(), None);
    }

    /// Makes sure that a guard precedes a request that was routed by the record with this `cas`.
    #[inline(never)]
    pub fn push_for_record(&mut self, cas: u64, pipeline: &mut Pipeline<Waiter>, now: Time) {
        if self.record.unsent.replace(cas) == Some(cas) {
            return;
        }
        let entry = Entry::unlimited(Waiter::RecordGuard(cas), now);
        pipeline.push(entry, &MetaLine::debug(RECORD_KEY).query(), None);
    }

    #[inline]
    pub fn handle_written(&mut self) {
        self.gate.unsent = None;
        self.record.unsent = None;
    }

    pub fn handle_gate(&mut self, answer: Answer) {
        let count = if let Answer::Reply(reply) = answer {
            reply.value.and_then(words::digits)
        } else {
            None
        };
        let holds = count.is_some_and(allows_reads) || !Rule::Guard.holds();
        self.gate.handle_result(self.handoff, holds);
    }

    pub fn handle_record(&mut self, cas: u64, answer: Answer) {
        let is_unchanged = match answer {
            Answer::Reply(reply) => reply.code() == Code::Debug && reply.cas() == cas,
            _ => false,
        };
        let holds = is_unchanged || !Rule::RecordGuard.holds();
        self.record.handle_result(cas, holds);
    }

    /// Whether the guards have held that the request which is being answered has followed.
    pub fn cover(&self, request: Guarded) -> bool {
        (self.gate.holds || !request.by_gate) && (self.record.holds || !request.by_record)
    }

    /// The handoff whose gate has refused reads since the last call.
    #[inline]
    pub fn take_closed_gate(&mut self) -> Option<EpochId> {
        self.gate.failure.take()
    }

    /// The cas that the record has been seen to have lost since the last call.
    #[inline]
    pub fn take_outdated_cas(&mut self) -> Option<u64> {
        self.record.failure.take()
    }
}
