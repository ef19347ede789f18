//! A member's answer on its way up from the pool.

use super::pipeline::{Answer, Entry};
use crate::engine::completion::{Completion, Waiter};
use crate::engine::event::PoolMember;
use crate::engine::metrics::Counts;
use crate::protocol::Code;
use crate::protocol::reply::Reply;
use crate::protocol::{Effect, Expect, MetaVerb, Outcome, Query};
use crate::stats::Overhead;
use crate::time::Time;

/// The figures that are kept about one member.
#[derive(Default)]
pub struct MemberStats {
    pub counts: Counts,
    /// Its keeper's account of memring's own commands, with the cas of the item that holds it.
    pub overhead: Option<(u64, Overhead)>,
}

pub struct Response<'a> {
    pub member: PoolMember,
    pub stats: &'a mut MemberStats,
    pub entry: &'a Entry<Waiter>,
    pub query: &'a Query<'a>,
    pub answer: Answer<'a>,
    pub now: Time,
}

/// Takes the responses. Those for one waiter come in the order of its requests.
pub trait Handler {
    fn has_room(&mut self, waiter: Waiter, size: usize, wins: bool) -> bool;
    fn handle_response(&mut self, response: Response);
}

impl<'a> Response<'a> {
    /// The reply, if it found an item.
    pub fn hit(&self) -> Option<Reply<'a>> {
        match self.answer {
            Answer::Reply(reply) if matches!(reply.code(), Code::Debug | Code::Value) => {
                Some(reply)
            }
            _ => None,
        }
    }

    #[inline]
    pub fn latency_micros(&self) -> u64 {
        self.now.micros_since(self.entry.sent)
    }

    /// What this means for the client whose request it answers. It is counted in the member's metrics.
    #[inline(always)]
    pub fn into_completion(self, read_errors: bool) -> Completion<'a> {
        let latency = self.latency_micros();
        let query = self.query;
        let counts = &mut self.stats.counts;
        match self.answer {
            Answer::Reply(reply) => {
                let is_retrieval = matches!(
                    query.expect,
                    Expect::Values { .. } | Expect::Meta(MetaVerb::Get)
                );
                counts.reply(
                    latency,
                    is_retrieval.then(|| reply.code() != Code::Miss),
                    reply.code() == Code::ServerError,
                );
                Completion::Outcome(Outcome::Reply {
                    reply,
                    salt: self.entry.salt,
                })
            }
            Answer::Miss => {
                counts.reply(latency, Some(false), false);
                Completion::Outcome(Outcome::Miss)
            }
            // A touch has had its effect, so only its value is asked for again.
            Answer::NoRoom { size, won } if query.effect() != Effect::Write => Completion::Retry {
                size: Some(size),
                won,
            },
            Answer::Unconfirmed { won } if query.effect() == Effect::Read => {
                Completion::Retry { size: None, won }
            }
            Answer::NoRoom { .. } | Answer::Unconfirmed { .. } | Answer::Lost => {
                counts.fail(query.effect() == Effect::Read);
                Completion::unavailable(query, read_errors)
            }
        }
    }
}
