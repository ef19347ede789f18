//! Sorts a pipeline's answers: some are the pool's own, some must be checked further, and the rest
//! go to the handler.

use slab::Slab;

use super::guard::Guards;
use super::late_write::LateWrite;
use super::pipeline::{Answer, Check, Entry, Guarded, Sink};
use super::read_lanes::is_crowded;
use super::response::{Handler, MemberStats, Response};
use super::write_times::WriteTimes;
use crate::engine::completion::Waiter;
use crate::engine::event::ConnectionId;
use crate::handoff::JournalWriter;
use crate::protocol::{Code, Query};
use crate::time::Time;

/// What is left of a pool's writes after their members have answered them.
pub struct OpenWrites {
    pub journal: JournalWriter,
    pub late: Slab<LateWrite>,
}

pub struct Relay<'a, H> {
    pub connection: ConnectionId,
    pub stats: &'a mut MemberStats,
    pub guards: &'a mut Guards,
    pub write_times: &'a WriteTimes,
    pub writes: &'a mut OpenWrites,
    pub handler: &'a mut H,
}

impl<H: Handler> Relay<'_, H> {
    /// Takes the answer to a request of the pool's own.
    #[inline(never)]
    fn take_own(&mut self, entry: &Entry<Waiter>, answer: Answer, now: Time) {
        match entry.waiter {
            Waiter::Note(id) => {
                let stored = match answer {
                    Answer::Reply(reply) => Some(reply.code() == Code::Done),
                    _ => None,
                };
                self.writes.journal.handle_reply(id, stored, now);
            }
            Waiter::GateGuard => self.guards.handle_gate(answer),
            Waiter::RecordGuard(cas) => self.guards.handle_record(cas, answer),
            Waiter::ConnectionCount => {
                self.stats.is_crowded = matches!(answer, Answer::Reply(it) if is_crowded(&it));
            }
            Waiter::LateWrite(id) => {
                if let Some(write) = self.writes.late.get_mut(id) {
                    let is_entered = matches!(answer, Answer::Reply(_)) && now <= entry.deadline;
                    write.handle_journal(is_entered);
                }
            }
            _ => {}
        }
    }

    /// Takes an answer that is late or guarded. Returns whether the handler is to get it as it is.
    #[inline(never)]
    fn check(&mut self, entry: &Entry<Waiter>, query: &Query, answer: Answer, now: Time) -> bool {
        if now <= entry.deadline && self.guards.cover(entry.guarded) {
            return true;
        }
        if entry.check == Check::Deadline {
            self.pass_on(entry, query, answer.unconfirmed(), now);
            return false;
        }
        let Some(write) = LateWrite::new(self.connection, entry, query, answer) else {
            return true;
        };
        self.writes.late.insert(write);
        false
    }

    #[inline(always)]
    fn pass_on(&mut self, entry: &Entry<Waiter>, query: &Query, answer: Answer, now: Time) {
        let member = self.connection.pool_member();
        self.handler.handle_response(Response {
            member,
            stats: self.stats,
            write_times: Some(self.write_times),
            entry,
            query,
            answer,
            now,
        });
    }
}

impl<H: Handler> Sink<Waiter> for Relay<'_, H> {
    #[inline]
    fn has_room(&mut self, waiter: Waiter, size: usize, wins: bool) -> bool {
        self.handler.has_room(waiter, size, wins)
    }

    #[inline(always)]
    fn handle_answer(&mut self, entry: &Entry<Waiter>, query: &Query, answer: Answer, now: Time) {
        if entry.waiter.is_pools_own() {
            self.take_own(entry, answer, now);
            return;
        }
        let is_plain = entry.guarded == Guarded::NOT && now <= entry.deadline;
        if is_plain || self.check(entry, query, answer, now) {
            self.pass_on(entry, query, answer, now);
        }
    }
}
