//! Sorts a pipeline's answers: some are the pool's own, some must be checked further, and the rest
//! go to the handler.

use super::guard::Guard;
use super::late_write::LateWrite;
use super::pipeline::{Answer, Check, Entry, Sink};
use super::response::{Handler, MemberStats, Response};
use crate::engine::completion::Waiter;
use crate::engine::event::ConnectionId;
use crate::handoff::JournalWriter;
use crate::protocol::{Code, Query};
use crate::time::Time;

/// What is left of a pool's writes after their members have answered them.
pub struct OpenWrites {
    pub journal: JournalWriter,
    pub late: Vec<LateWrite>,
}

pub struct Relay<'a, H> {
    pub connection: ConnectionId,
    pub stats: &'a mut MemberStats,
    pub guard: &'a mut Guard,
    pub writes: &'a mut OpenWrites,
    pub handler: &'a mut H,
}

impl<H: Handler> Relay<'_, H> {
    /// Takes the answers that need more than a deadline checked. Returns whether the handler is to
    /// get the answer as it is.
    #[inline(never)]
    fn sort(&mut self, entry: &Entry<Waiter>, query: &Query, answer: Answer, now: Time) -> bool {
        match (entry.waiter, entry.check) {
            (Waiter::Note(id), _) => {
                let stored = match answer {
                    Answer::Reply(reply) => Some(reply.code() == Code::Done),
                    _ => None,
                };
                self.writes.journal.handle_reply(id, stored, now);
            }
            (Waiter::Guard, _) => self.guard.handle_answer(answer),
            (_, Check::Guard) if !self.guard.holds() => {
                self.pass_on(entry, query, answer.unconfirmed(), now);
            }
            (_, Check::Record) => {
                match LateWrite::new(self.connection, entry, query, answer, now) {
                    Some(write) => self.writes.late.push(write),
                    None => return true,
                }
            }
            _ => return true,
        }
        false
    }

    #[inline(always)]
    fn pass_on(&mut self, entry: &Entry<Waiter>, query: &Query, answer: Answer, now: Time) {
        let member = self.connection.pool_member();
        self.handler.handle_response(Response {
            member,
            stats: self.stats,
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
        let is_plain = match entry.check {
            Check::Deadline => !matches!(entry.waiter, Waiter::Note(_) | Waiter::Guard),
            Check::Guard => false,
            Check::Record => now <= entry.deadline,
        };
        if is_plain || self.sort(entry, query, answer, now) {
            self.pass_on(entry, query, answer, now);
        }
    }
}
