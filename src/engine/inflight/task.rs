//! The logic of one kind of operation, and what it can act on.

use std::collections::VecDeque;

use crate::engine::completion::{Completer, Completion, OperationId, RequestId, Submitted, Waiter};
use crate::engine::event::{CallId, CallReply, Event, PoolMember};
use crate::engine::hot::{Fill, HotKeys};
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::{Body, Entry};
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
                self.shared.hot.near_cache.iter_mut().for_each(|cache| cache.handle_fill(fill, query.key, reply));
            }
            Caller::Library(id) => {
                let reply = match completion {
                    Completion::Outcome(Outcome::Reply { reply, salt }) => CallReply::new(&reply, salt),
                    Completion::Outcome(Outcome::Miss | Outcome::Unavailable(Failure::Miss)) => CallReply::NotFound,
                    _ => CallReply::Unavailable,
                };
                self.shared.events.push_back(Event::CallFinished(id, reply));
            }
            Caller::Nobody => {}
        }
    }

    pub fn complete_as_unavailable(&mut self, query: &Query) {
        self.complete(query, Completion::unavailable(query, self.shared.settings.read_errors));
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
        let Some(pool) = self.pools.for_key(query.key) else { return Submitted::Unavailable };
        let route = pool.route(query.key, self.now);
        let submitted = pool.send(route, query, body.map(Body::Bytes), Waiter::Operation(self.operation), self.now);
        self.sent += usize::from(submitted == Submitted::Sent);
        submitted
    }

    /// Sends a request of the proxy's own. Returns whether the member has a connection.
    pub fn send_to(&mut self, member: PoolMember, query: &Query) -> bool {
        self.send_with_deadline(member, query, Time::NEVER)
    }

    pub fn send_with_deadline(&mut self, member: PoolMember, query: &Query, deadline: Time) -> bool {
        let entry = Entry { waiter: Waiter::Operation(self.operation), sent: self.now, deadline, salt: 0 };
        let is_sent =
            self.pools.get_mut(member.pool).is_some_and(|pool| pool.send_to(member.member, entry, query, None));
        self.sent += usize::from(is_sent);
        is_sent
    }

    /// Sends a request whose failure needs no action, so the operation does not wait for it.
    pub fn send_unawaited(&mut self, member: PoolMember, query: &Query, body: Option<&[u8]>) {
        let entry = Entry { waiter: Waiter::Nobody, sent: self.now, deadline: Time::NEVER, salt: 0 };
        if let Some(pool) = self.pools.get_mut(member.pool) {
            pool.send_to(member.member, entry, query, body);
        }
    }
}
