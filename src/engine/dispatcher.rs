//! Passes each of a pool's responses to the session or the operation that waits for it.

use std::rc::Rc;

use super::completion::{Completer, Completion, RequestId, Waiter};
use super::inflight::{Caller, Inflight, MAX_OWN_REPLY, Shared};
use super::pool::{Handler, Response};
use super::replicas::{Read, ReplicaSet, ReplicaSets};

pub struct Dispatcher<'a, C> {
    sessions: &'a mut C,
    replicas: &'a ReplicaSets,
    inflight: &'a mut Inflight,
}

impl<'a, C: Completer> Dispatcher<'a, C> {
    #[inline]
    pub fn new(sessions: &'a mut C, replicas: &'a ReplicaSets, inflight: &'a mut Inflight) -> Self {
        Self {
            sessions,
            replicas,
            inflight,
        }
    }

    /// The set and the place in it of the replica that has answered. `None` if the routes have changed meanwhile.
    #[inline]
    fn replica(&self, response: &Response) -> Option<(&'a Rc<ReplicaSet>, usize)> {
        let set = self.replicas.find(response.member.pool)?;
        Some((set, set.replica_of(response.member.pool)?))
    }

    /// Goes on with a read that its replica's response has not settled.
    #[inline(never)]
    fn resume_read(&mut self, request: RequestId, response: Response) {
        self.inflight.unanswered -= 1;
        match self.replica(&response) {
            Some((set, replica)) => self.inflight.add(
                Caller::Session(request),
                Box::new(Read::resume(set.clone(), replica, response)),
            ),
            None => self.sessions.complete(
                request,
                response.query,
                Completion::Retry {
                    size: None,
                    won: false,
                },
            ),
        }
    }
}

impl<C: Completer> Handler for Dispatcher<'_, C> {
    #[inline]
    fn has_room(&mut self, waiter: Waiter, size: usize, wins: bool) -> bool {
        match waiter {
            Waiter::Session(request) | Waiter::Replica(request) => {
                self.sessions.has_room(request, size, wins)
            }
            Waiter::Operation(id) => self.inflight.has_room(id, size, wins, self.sessions),
            Waiter::Note(_) | Waiter::Guard | Waiter::Nobody => size <= MAX_OWN_REPLY,
        }
    }

    #[inline(always)]
    fn handle_response(&mut self, response: Response) {
        let is_final =
            |(set, replica): (&Rc<ReplicaSet>, usize)| Read::is_final(set, replica, &response);
        let (request, read_errors) = match response.entry.waiter {
            Waiter::Session(request) => {
                let Shared { settings, hot, .. } = &self.inflight.shared;
                hot.note_request(response.query, response.now);
                (request, settings.read_errors)
            }
            Waiter::Replica(request) if self.replica(&response).is_some_and(is_final) => {
                (request, true)
            }
            Waiter::Replica(request) => return self.resume_read(request, response),
            Waiter::Operation(id) => {
                return self.inflight.handle_response(id, response, self.sessions);
            }
            Waiter::Note(_) | Waiter::Guard | Waiter::Nobody => return,
        };
        self.inflight.unanswered -= 1;
        self.sessions.complete(
            request,
            response.query,
            response.into_completion(read_errors),
        );
    }
}
