//! A member's answer on its way up from the pool.

use std::sync::Arc;

use super::pipeline::{Answer, Entry};
use super::write_times::WriteTimes;
use crate::engine::completion::{Completion, Waiter};
use crate::engine::event::PoolMember;
use crate::engine::metrics::{Counted, Counts};
use crate::engine::traffic::{ErrorReason, Visit};
use crate::protocol::reply::Reply;
use crate::protocol::{Code, Effect, Expect, MetaVerb, Outcome, Query, TOO_LARGE, cas};
use crate::stats::Overhead;
use crate::time::Time;

/// The figures that are kept about one member.
#[derive(Default)]
pub struct MemberStats {
    /// The name of the member in a trace.
    pub label: Arc<str>,
    pub counts: Counts,
    pub overhead: Option<FetchedOverhead>,
    /// The highest cas, without a salt, that a store on the present connection has returned.
    /// memcached counts them up, so an item with no higher one was stored before that.
    pub highest_cas: u64,
    /// The member has said that it is near its connection limit, and nothing was done about it yet.
    pub is_crowded: bool,
    /// Whether the member knows `mg` and `ms`. It is asked only if it has refused `me`, and anew on
    /// each connection.
    pub has_meta_commands: Option<bool>,
}

/// A keeper's account of memring's own commands, as it was last read from its member.
pub struct FetchedOverhead {
    /// The cas of the item that held the account.
    pub cas: u64,
    pub overhead: Overhead,
}

pub struct Response<'a> {
    pub member: PoolMember,
    pub stats: &'a mut MemberStats,
    /// `None` if the request has left its connection some time ago.
    pub(super) write_times: Option<&'a WriteTimes>,
    pub entry: &'a Entry<Waiter>,
    pub query: &'a Query<'a>,
    pub answer: Answer<'a>,
    pub now: Time,
}

/// Takes a pool's responses.
pub trait Handler {
    fn has_room(&mut self, waiter: Waiter, size: usize, wins: bool) -> bool;
    fn handle_response(&mut self, response: Response);
}

impl<'a> Response<'a> {
    /// The member's reply, if there is one that can be believed.
    pub fn reply(&self) -> Option<Reply<'a>> {
        match self.answer {
            Answer::Reply(reply) => Some(reply),
            _ => None,
        }
    }

    pub fn code(&self) -> Option<Code> {
        Some(self.reply()?.code())
    }

    /// The reply, if it has an item's value or details.
    pub fn hit(&self) -> Option<Reply<'a>> {
        let reply = self.reply()?;
        matches!(reply.code(), Code::Value | Code::Debug).then_some(reply)
    }

    /// A cas in the reply, as clients see it and as later requests must give it.
    pub fn salted(&self, cas: u64) -> u64 {
        cas::salted(cas, self.entry.salt)
    }

    /// Takes note of the cas in the reply to a store, in which memcached has chosen that cas.
    pub fn note_stored_cas(&mut self) {
        if let Some(reply) = self.reply()
            && reply.code() == Code::Done
        {
            self.stats.highest_cas = self.stats.highest_cas.max(reply.cas());
        }
    }

    #[inline]
    pub fn latency_micros(&self) -> u64 {
        self.now.micros_since(self.entry.sent)
    }

    /// Whether the member has given an error, or no answer that can be believed.
    #[inline(always)]
    pub fn is_trouble(&self) -> bool {
        match &self.answer {
            Answer::Reply(reply) => reply.value.is_none() && reply.is_error(),
            Answer::Lost | Answer::Unconfirmed { .. } => true,
            Answer::Miss | Answer::NoRoom { .. } | Answer::Withdrawn => false,
        }
    }

    pub fn visit(&self) -> Visit<'_> {
        let sent = self.entry.sent;
        Visit {
            member: &self.stats.label,
            sent,
            written: self.write_times.map_or(sent, |times| times.written(sent)),
            answered: self.now,
        }
    }

    /// What the response means for the client whose request it answers. This also counts it in the
    /// member's metrics.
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
                let result = match reply.code() {
                    // A value that is too large is the fault of the client.
                    Code::ServerError if reply.raw != TOO_LARGE => Counted::Error,
                    _ if !is_retrieval => Counted::Other,
                    Code::Miss => Counted::Miss,
                    _ => Counted::Hit,
                };
                counts.reply(latency, result);
                Completion::Outcome(Outcome::Reply {
                    reply,
                    salt: self.entry.salt,
                })
            }
            Answer::Miss => {
                counts.reply(latency, Counted::Miss);
                Completion::Outcome(Outcome::Miss)
            }
            // A touch has had its effect, so only its value is asked for again.
            Answer::NoRoom { size, won } if query.effect() != Effect::Write => {
                counts.repeat();
                let size = Some(size);
                Completion::Retry { size, won }
            }
            Answer::Unconfirmed { won } if query.effect() == Effect::Read => {
                counts.repeat();
                Completion::Retry { size: None, won }
            }
            Answer::Withdrawn => {
                counts.repeat();
                Completion::Withdrawn
            }
            Answer::NoRoom { .. } | Answer::Unconfirmed { .. } | Answer::Lost => {
                counts.fail(query.effect() == Effect::Read);
                let reason = match self.answer {
                    Answer::NoRoom { .. } => ErrorReason::ProxyMemory,
                    Answer::Unconfirmed { .. } => ErrorReason::NotServing,
                    _ => ErrorReason::MemberDown,
                };
                Completion::unavailable(query, read_errors, reason)
            }
        }
    }
}
