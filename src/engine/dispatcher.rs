//! Passes each of a pool's responses to the session or the operation that waits for it.

use super::callers::{Callers, MAX_OWN_REPLY};
use super::completion::{Completer, Completion, RequestId, Waiter};
use super::inflight::{Caller, Inflight};
use super::pool::{Handler, Response};
use super::replicas::{self, ReplicaSets};

pub struct Dispatcher<'a, C> {
    pub callers: Callers<'a, C>,
    pub replicas: &'a ReplicaSets,
    pub inflight: &'a mut Inflight,
    /// How many of the sessions' plain requests wait for a member.
    pub unanswered: &'a mut usize,
}

impl<C: Completer> Dispatcher<'_, C> {
    /// Whether the response of a replica settles a session's read.
    #[inline]
    fn is_final(&self, response: &Response) -> bool {
        match self.replicas.find_replica(response.member.pool) {
            Some((set, replica)) => replicas::is_final(set, replica, response),
            None => false,
        }
    }

    /// Adds the response to the trace of the client's request that it belongs to, if any.
    #[inline(never)]
    fn add_visit(&mut self, response: &Response) {
        let request = match response.entry.waiter {
            Waiter::Session(id) | Waiter::Replica(id) | Waiter::EarlyReplica(id) => id,
            Waiter::Operation(request) => match self.inflight.use_of_reply(request) {
                Some((Caller::Session(id), _)) => id,
                _ => return,
            },
            _ => return,
        };
        self.callers.sessions.add_visit(request, &response.visit());
    }

    /// Goes on with a read that its replica's response has not settled.
    #[inline(never)]
    fn resume_read(&mut self, request: RequestId, response: Response) {
        let Some((set, replica)) = self.replicas.find_replica(response.member.pool) else {
            // The routes have changed meanwhile, so the session routes the read anew.
            let retry = Completion::Retry {
                size: None,
                won: false,
            };
            let sessions = &mut self.callers.sessions;
            sessions.complete(request, response.query, retry);
            return;
        };
        self.inflight.add(Caller::Session(request), |operation| {
            replicas::resume_read(operation, set, replica, response)
        });
    }
}

impl<C: Completer> Handler for Dispatcher<'_, C> {
    #[inline]
    fn has_room(&mut self, waiter: Waiter, size: usize, wins: bool) -> bool {
        match waiter {
            Waiter::Session(request) | Waiter::Replica(request) | Waiter::EarlyReplica(request) => {
                self.callers.sessions.has_room(request, size, wins)
            }
            Waiter::Operation(request) => match self.inflight.use_of_reply(request) {
                Some((caller, usage)) => self.callers.has_room(caller, usage, size, wins),
                None => false,
            },
            _ => size <= MAX_OWN_REPLY,
        }
    }

    #[inline(always)]
    fn handle_response(&mut self, response: Response) {
        // An error is logged with its member even while nobody watches.
        if self.callers.sessions.is_watched() || response.is_trouble() {
            self.add_visit(&response);
        }
        let (request, read_errors) = match response.entry.waiter {
            Waiter::Session(request) => (request, self.callers.settings.read_errors),
            Waiter::Replica(request) | Waiter::EarlyReplica(request)
                if self.is_final(&response) =>
            {
                (request, true)
            }
            Waiter::Replica(request) | Waiter::EarlyReplica(request) => {
                *self.unanswered -= 1;
                self.resume_read(request, response);
                return;
            }
            Waiter::Operation(request) => {
                self.inflight.handle_response(request, response);
                return;
            }
            // The pool has taken the replies to its own requests.
            _ => return,
        };
        *self.unanswered -= 1;
        self.callers.complete(request, response, read_errors);
    }
}
