//! Passes each of a pool's responses to the session or the operation that waits for it.

use super::completion::{Completer, Completion, Waiter};
use super::inflight::{Caller, Inflight, MAX_OWN_REPLY, Shared};
use super::pool::{Handler, Response};
use super::replicas::{Read, ReplicaSets};

pub struct Dispatcher<'a, C> {
    sessions: &'a mut C,
    replicas: &'a ReplicaSets,
    inflight: &'a mut Inflight,
}

impl<'a, C> Dispatcher<'a, C> {
    #[inline]
    pub fn new(sessions: &'a mut C, replicas: &'a ReplicaSets, inflight: &'a mut Inflight) -> Self {
        Self { sessions, replicas, inflight }
    }
}

impl<C: Completer> Handler for Dispatcher<'_, C> {
    #[inline]
    fn has_room(&mut self, waiter: Waiter, size: usize, wins: bool) -> bool {
        match waiter {
            Waiter::Session(request) | Waiter::Replica(request) => self.sessions.has_room(request, size, wins),
            Waiter::Operation(id) => self.inflight.has_room(id, size, wins, self.sessions),
            Waiter::Note(_) | Waiter::Nobody => size <= MAX_OWN_REPLY,
        }
    }

    #[inline]
    fn handle_response(&mut self, response: Response) {
        match response.entry.waiter {
            Waiter::Session(request) => {
                self.inflight.unanswered -= 1;
                let (query, Shared { settings, hot, .. }) = (response.query, &self.inflight.shared);
                hot.note_request(query, response.now);
                self.sessions.complete(request, query, response.into_completion(settings.read_errors));
            }
            Waiter::Replica(request) => {
                self.inflight.unanswered -= 1;
                let (query, pool) = (response.query, response.member.pool);
                let completion = match self.replicas.find(pool).and_then(|set| Some((set, set.replica_of(pool)?))) {
                    Some((set, replica)) if Read::is_final(set, replica, &response) => response.into_completion(true),
                    Some((set, replica)) => {
                        let read = Read::resume(set.clone(), replica, response);
                        return self.inflight.add(Caller::Session(request), Box::new(read));
                    }
                    // The routes have changed meanwhile.
                    None => Completion::Retry { size: None, won: false },
                };
                self.sessions.complete(request, query, completion);
            }
            Waiter::Operation(id) => self.inflight.handle_response(id, response, self.sessions),
            Waiter::Note(_) | Waiter::Nobody => {}
        }
    }
}
