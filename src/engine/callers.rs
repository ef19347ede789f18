//! Hands replies to those who have asked: the sessions, the library's calls and the near cache.

use std::collections::VecDeque;

use super::budget::Budget;
use super::completion::{Completer, Completion, RequestId};
use super::event::{CallReply, Event};
use super::hot::HotKeys;
use super::inflight::{Caller, CallerReply, ReplyUse};
use super::pool::Response;
use super::settings::Settings;
use crate::protocol::{Failure, Outcome, Query};
use crate::time::Time;

/// The largest reply to a request of the proxy's own. `stats items` is the largest in practice, at
/// some 60 kB.
pub const MAX_OWN_REPLY: usize = 1 << 20;

pub struct Callers<'a, C> {
    pub sessions: &'a mut C,
    pub settings: &'a Settings,
    pub hot: &'a mut HotKeys,
    /// The driver finds the replies to the library's calls here.
    pub events: &'a mut VecDeque<Event>,
}

impl<C: Completer> Callers<'_, C> {
    /// Whether an operation of `caller` may take a reply of `size` now. The reply `wins` if it has
    /// the right to refresh its item.
    pub fn has_room(&mut self, caller: Caller, usage: ReplyUse, size: usize, wins: bool) -> bool {
        let budget = Budget::of(self.settings);
        match (usage, caller) {
            (ReplyUse::Caller, Caller::Session(request)) => {
                self.sessions.has_room(request, size, wins)
            }
            (ReplyUse::Caller, Caller::Library(_)) => budget.allows_reply(size),
            // A reply that wins must be read, so that the right to refresh its item is passed on.
            (ReplyUse::Caller, Caller::NearCache(_)) if wins => budget.allows_reply(size),
            (ReplyUse::Caller, Caller::NearCache(_)) if !self.hot.fits_near_cache(size) => false,
            (ReplyUse::Caller | ReplyUse::Value, _) => {
                budget.allows_reply(size) && budget.has_room(size)
            }
            (ReplyUse::Control, _) => size <= MAX_OWN_REPLY,
        }
    }

    /// Completes a session's plain request.
    #[inline(always)]
    pub fn complete(&mut self, request: RequestId, response: Response, read_errors: bool) {
        let query = response.query;
        self.hot.note_request(query, response.now);
        let completion = response.into_completion(read_errors);
        self.sessions.complete(request, query, completion);
    }

    /// Gives an operation's reply to its caller.
    pub fn deliver(&mut self, delivery: CallerReply, now: Time) {
        match delivery {
            CallerReply::CallResult(id, result) => {
                self.events.push_back(Event::CallFinished(id, result));
            }
            CallerReply::Reply {
                caller,
                query,
                reply,
            } => {
                let query = query.get();
                let completion = reply.completion(&query, self.settings.read_errors);
                self.deliver_completion(caller, &query, completion, now);
            }
        }
    }

    fn deliver_completion(
        &mut self,
        caller: Caller,
        query: &Query,
        completion: Completion,
        now: Time,
    ) {
        match caller {
            Caller::Session(request) => {
                self.hot.note_request(query, now);
                self.sessions.complete(request, query, completion);
            }
            Caller::Library(id) => {
                let reply = call_reply(completion);
                self.events.push_back(Event::CallFinished(id, reply));
            }
            Caller::NearCache(fetch) => {
                let reply = match completion {
                    Completion::Outcome(Outcome::Reply { reply, salt }) => Some((reply, salt)),
                    _ => None,
                };
                self.hot.handle_near_fetch(fetch, query.key, reply);
            }
            Caller::Nobody => {}
        }
    }
}

fn call_reply(completion: Completion) -> CallReply {
    match completion {
        Completion::Outcome(Outcome::Reply { reply, salt }) => CallReply::new(&reply, salt),
        Completion::Outcome(Outcome::Miss) | Completion::Failed(Failure::Miss, _) => {
            CallReply::NotFound
        }
        // A call has room for any value within the limit, so a second try would fare no better.
        _ => CallReply::Unavailable,
    }
}
