//! The logic of one kind of operation, and what it can act on.

use std::collections::VecDeque;

use crate::engine::completion::{Completer, Completion, OperationId, RequestId, Submitted, Waiter};
use crate::engine::event::{CallId, CallReply, Event, PoolId, PoolMember};
use crate::engine::hot::{Fill, HotKeys};
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Entry;
use crate::engine::pools::Pools;
use crate::engine::settings::Settings;
use crate::protocol::{Failure, Outcome, Query};
use crate::time::{Time, WallClock};

/// The largest reply to a request of the proxy's own. `stats items` is the largest in practice, at some 60 kB.
pub const MAX_OWN_REPLY: usize = 1 << 20;

/// An operation goes in steps. Each step sends some member requests, and the next begins when all are answered.
pub trait Task {
    /// Takes the next step. No request of this operation is in flight.
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step;

    /// Takes the response to one of the step's requests. It cannot send any, since the pool is busy receiving.
    fn handle_response(&mut self, response: Response, context: &mut Context);

    /// Whether the replies are the caller's, and so count against its memory.
    fn relays_replies(&self) -> bool {
        false
    }

    /// Whether it reads applications' values for its own use. Those may be large, and count against the memory cap.
    fn reads_values(&self) -> bool {
        false
    }
}

/// When an operation is to take its next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// When the requests that it has just sent are answered.
    Await,
    /// When routes may have changed.
    Hold,
    Sleep(Time),
    Done,
}

/// Who waits for an operation.
#[derive(Clone, Copy, Debug)]
pub enum Caller {
    Session(RequestId),
    Library(CallId),
    NearCache(Fill),
    Nobody,
}

/// What all operations share.
pub struct Shared {
    pub settings: Settings,
    pub hot: HotKeys,
    pub wall_clock: WallClock,
    /// Of the engines that share a status, one reports what it sees.
    pub reports: bool,
    pub events: VecDeque<Event>,
}

pub struct Context<'a> {
    pub shared: &'a mut Shared,
    pub now: Time,
    pub(super) caller: Caller,
    pub(super) sessions: &'a mut dyn Completer,
}

impl Context<'_> {
    /// Answers the caller. An operation that has one does this exactly once.
    pub fn complete(&mut self, query: &Query, completion: Completion) {
        match self.caller {
            Caller::Session(request) => {
                self.shared.hot.note_request(query, self.now);
                self.sessions.complete(request, query, completion);
            }
            Caller::NearCache(fill) => {
                let reply = match completion {
                    Completion::Outcome(Outcome::Reply { reply, salt }) => Some((reply, salt)),
                    _ => None,
                };
                self.shared
                    .hot
                    .near_cache
                    .iter_mut()
                    .for_each(|cache| cache.handle_fill(fill, query.key, reply));
            }
            Caller::Library(id) => {
                let reply = match completion {
                    Completion::Outcome(Outcome::Reply { reply, salt }) => {
                        CallReply::new(&reply, salt)
                    }
                    Completion::Outcome(Outcome::Miss | Outcome::Unavailable(Failure::Miss)) => {
                        CallReply::NotFound
                    }
                    _ => CallReply::Unavailable,
                };
                self.shared.events.push_back(Event::CallFinished(id, reply));
            }
            Caller::Nobody => {}
        }
    }

    /// Answers a call whose reply is not a member's.
    pub fn finish_call(&mut self, reply: CallReply) -> Step {
        if let Caller::Library(id) = self.caller {
            self.shared.events.push_back(Event::CallFinished(id, reply));
        }
        Step::Done
    }

    pub fn has_session(&self) -> bool {
        matches!(self.caller, Caller::Session(_))
    }

    pub fn complete_as_unavailable(&mut self, query: &Query) {
        self.complete(
            query,
            Completion::unavailable(query, self.shared.settings.read_errors),
        );
    }
}

/// Sends an operation's member requests, and counts them.
pub struct Requester<'a> {
    pub pools: &'a mut Pools,
    pub(super) operation: OperationId,
    pub(super) sent: usize,
    pub(super) now: Time,
}

impl Requester<'_> {
    /// Sends a client's request to the owner of its key.
    pub fn send(&mut self, query: &Query, body: Option<&[u8]>) -> Submitted {
        self.pools
            .routes()
            .find(query.key)
            .map_or(Submitted::Unavailable, |pool| {
                self.send_in(pool, query, body)
            })
    }

    /// Sends a request to the owner of its key in `pool`.
    pub fn send_in(&mut self, pool: PoolId, query: &Query, body: Option<&[u8]>) -> Submitted {
        let submitted = self.pools.send(
            pool,
            query,
            body,
            Waiter::Operation(self.operation),
            self.now,
        );
        self.sent += usize::from(submitted == Submitted::Sent);
        submitted
    }

    /// Like [`Self::send_in`], for a request whose failure needs no action.
    pub fn send_unawaited_in(&mut self, pool: PoolId, query: &Query) -> Submitted {
        self.pools.send(pool, query, None, Waiter::Nobody, self.now)
    }

    /// Whether this step has sent a request that the operation waits for.
    pub fn has_sent(&self) -> bool {
        self.sent > 0
    }

    /// Sends a request of the proxy's own. Returns whether the member has a connection.
    pub fn send_to(&mut self, member: PoolMember, query: &Query) -> bool {
        self.send_with_deadline(member, query, Time::NEVER)
    }

    pub fn send_with_deadline(
        &mut self,
        member: PoolMember,
        query: &Query,
        deadline: Time,
    ) -> bool {
        self.send_own(member, query, None, deadline)
    }

    /// Like [`Self::send_to`], with a value.
    pub fn store_at(&mut self, member: PoolMember, query: &Query, body: &[u8]) -> bool {
        self.send_own(member, query, Some(body), Time::NEVER)
    }

    fn send_own(
        &mut self,
        member: PoolMember,
        query: &Query,
        body: Option<&[u8]>,
        deadline: Time,
    ) -> bool {
        let entry = Entry {
            deadline,
            ..Entry::unlimited(Waiter::Operation(self.operation), self.now)
        };
        let is_sent = self
            .pools
            .get_mut(member.pool)
            .is_some_and(|pool| pool.send_to(member.member, entry, query, body));
        self.sent += usize::from(is_sent);
        is_sent
    }

    /// Sends a request whose failure needs no action, so the operation does not wait for it.
    pub fn send_unawaited(&mut self, member: PoolMember, query: &Query, body: Option<&[u8]>) {
        let entry = Entry::unlimited(Waiter::Nobody, self.now);
        if let Some(pool) = self.pools.get_mut(member.pool) {
            pool.send_to(member.member, entry, query, body);
        }
    }
}
