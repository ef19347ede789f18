//! Decides where each command goes: straight to its key's owner in its key's pool, or into an operation.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::call::{Call, CallTask};
use super::completion::{Completer, Completion, RequestId, Submitted, Waiter};
use super::event::{CallId, ConnectionId, Event, PoolId, PoolMember};
use super::hot::HotKeys;
use super::hot_read::HotRead;
use super::inflight::{Caller, Inflight, MAX_OWN_REPLY, Shared};
use super::pool::pipeline::Body;
use super::pool::{Fault, Handler, Pool, PoolEvent, Received, Response};
use super::pool_status::PoolStatus;
use super::pools::Pools;
use super::route_table::RouteTable;
use super::settings::Settings;
use super::status::ProxyStatus;
use super::{broadcast, control};
use crate::handoff::Route;
use crate::protocol::{Broadcast, Effect, Query, Request, Shape, render};
use crate::ring::{Ring, RingCache};
use crate::time::{Time, WallClock};

pub struct Routes {
    pub pools: Pools,
    inflight: Inflight,
    /// The sessions' requests that went straight to the pool, and have not been answered.
    unanswered: usize,
    /// The latest time that operations were advanced at.
    advanced_at: Time,
    status: Arc<ProxyStatus>,
    rings: RingCache,
    thread: usize,
}

impl Routes {
    pub fn new(settings: &Settings, thread: usize, status: Arc<ProxyStatus>, rings: RingCache, now: Time) -> Self {
        let hot = HotKeys::new(settings.bounded_load.clone(), now);
        let shared =
            Shared { settings: settings.clone(), hot, wall_clock: WallClock::default(), events: VecDeque::new() };
        let (pools, inflight) = (Pools::default(), Inflight::new(shared));
        Self { pools, inflight, unanswered: 0, advanced_at: now, status, rings, thread }
    }

    pub fn add_pool(&mut self, pool: Arc<PoolStatus>, timeout: Duration, now: Time) {
        self.pools.add(Pool::new(timeout, pool, self.status.clone(), self.thread == 0, self.rings.clone(), now));
    }

    pub fn set_routes(&mut self, routes: Arc<RouteTable>, sessions: &mut impl Completer, now: Time) {
        self.inflight.shared.hot.forget_loads();
        self.pools.set_routes(routes, now);
        self.inflight.wake_held();
        sessions.wake_held();
    }

    /// Routes a session's request. `hash` is its key's XXH3. `may_copy` says whether a hot key's copy could answer it.
    #[inline]
    pub fn submit(
        &mut self,
        request: &Request,
        body: Option<Body>,
        hash: u64,
        id: RequestId,
        may_copy: impl FnOnce() -> bool,
        now: Time,
    ) -> Submitted {
        let (query, is_read) = (&request.query, request.query.effect() == Effect::Read);
        let Some(pool) = self.pools.for_key(query.key) else {
            self.status.unrouted.fetch_add(1, Relaxed);
            return Submitted::Unavailable;
        };
        let route = pool.route(query.key, now);
        let hot = &mut self.inflight.shared.hot;
        if let Route::Send(grant) = route
            && is_read
            && hot.is_load_bounded()
            && may_copy()
            && let needs_only_value = render::needs_only_value(request.shape, query)
            && let holder = hot.choose_member(query.key, hash, grant.member, needs_only_value, pool)
            && holder != grant.member
        {
            hot.count_read(hash, query.key);
            let holder = PoolMember { pool: pool.id, member: holder };
            self.inflight
                .start(Caller::Session(id), &mut self.pools, now, |requester| HotRead::start(query, holder, requester));
            return Submitted::Sent;
        }
        let submitted = pool.send(route, query, body, Waiter::Session(id), now);
        if submitted == Submitted::Sent {
            self.unanswered += 1;
            if is_read { hot.count_read(hash, query.key) } else { hot.note_write(query.key, now) }
        }
        submitted
    }

    pub fn broadcast(&mut self, command: Broadcast, shape: Shape, id: RequestId, now: Time) -> Submitted {
        broadcast::start(command, shape, id, &self.status, &mut self.inflight, &mut self.pools, now)
    }

    pub fn call(&mut self, id: CallId, call: Call, _: Time) {
        let Call::Meta(call) = call;
        self.inflight.push(Caller::Library(id), Box::new(CallTask::new(call)));
    }

    /// What a request that was [unavailable](Submitted::Unavailable) is completed with.
    pub fn unavailable(&self, query: &Query) -> Completion<'static> {
        Completion::unavailable(query, self.inflight.shared.settings.read_errors)
    }

    #[inline]
    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    #[inline]
    pub fn receive(&mut self, id: ConnectionId, input: &[u8], sessions: &mut impl Completer, now: Time) -> Received {
        let mut dispatcher = Dispatcher { sessions, inflight: &mut self.inflight, unanswered: &mut self.unanswered };
        let Some(pool) = self.pools.get_mut(id.pool) else { return Received { consumed: input.len(), missing: 0 } };
        let received = pool.receive(id, input, &mut dispatcher, now);
        if self.inflight.has_ready() {
            self.advance(sessions, now);
        }
        received
    }

    pub fn fail(&mut self, id: ConnectionId, fault: &Fault, sessions: &mut impl Completer, now: Time) {
        let mut dispatcher = Dispatcher { sessions, inflight: &mut self.inflight, unanswered: &mut self.unanswered };
        self.pools.get_mut(id.pool).into_iter().for_each(|pool| pool.fail(id, fault, &mut dispatcher, now));
    }

    pub fn handle_ring(&mut self, pool: PoolId, ring: Arc<Ring>, sessions: &mut impl Completer, now: Time) {
        let Some(building) = self.pools.get_mut(pool) else { return };
        building.handle_ring(ring);
        self.advance(sessions, now);
        self.pools.get_mut(pool).into_iter().for_each(Pool::release_built_rings);
    }

    /// Goes on until every operation waits for something, and the pool has nothing more to say.
    #[inline]
    pub fn advance(&mut self, sessions: &mut impl Completer, now: Time) {
        // The view tells the order of its requests from their times, so those must not go back.
        self.advanced_at = self.advanced_at.max(now);
        let now = self.advanced_at;
        loop {
            while let Some(event) = self.pools.poll_event(now) {
                match event {
                    PoolEvent::Unblocked => {
                        self.inflight.wake_held();
                        sessions.wake_held();
                    }
                    PoolEvent::ForDriver(event) => self.inflight.shared.events.push_back(event),
                }
            }
            let poll = |pool: &mut Pool| Some((pool.id, pool.poll_control_request()?));
            while let Some((pool, request)) = { self.pools.iter_mut().find_map(poll) } {
                control::start(pool, request, &mut self.inflight, &mut self.pools, now);
            }
            if !self.inflight.has_ready() {
                return self.pools.iter_mut().for_each(|pool| pool.send_notes(now));
            }
            self.inflight.advance(&mut self.pools, sessions, now);
        }
    }

    #[inline]
    pub fn poll_event(&mut self) -> Option<Event> {
        self.inflight.shared.events.pop_front()
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        self.pools.has_work() || self.inflight.has_ready() || !self.inflight.shared.events.is_empty()
    }

    #[inline]
    pub fn next_tick(&self, last_tick: Time) -> Time {
        self.pools.iter().map(|pool| pool.next_tick(last_tick)).fold(self.inflight.next_tick(last_tick), Time::min)
    }

    pub fn tick(&mut self, sessions: &mut impl Completer, now: Time) {
        let mut dispatcher = Dispatcher { sessions, inflight: &mut self.inflight, unanswered: &mut self.unanswered };
        self.pools.iter_mut().for_each(|pool| pool.tick(&mut dispatcher, now));
        self.inflight.tick(now);
        if let Some(hottest) = self.inflight.shared.hot.tick(&self.pools, now) {
            self.status.publish_hot_keys(self.thread, hottest);
        }
        self.advance(sessions, now);
    }

    pub fn set_wall_clock(&mut self, clock: WallClock) {
        self.inflight.shared.wall_clock = clock;
    }
}

/// Passes each of the pool's responses to the session or the operation that waits for it.
struct Dispatcher<'a, C> {
    sessions: &'a mut C,
    inflight: &'a mut Inflight,
    unanswered: &'a mut usize,
}

impl<C: Completer> Handler for Dispatcher<'_, C> {
    #[inline]
    fn has_room(&mut self, waiter: Waiter, size: usize, wins: bool) -> bool {
        match waiter {
            Waiter::Session(request) => self.sessions.has_room(request, size, wins),
            Waiter::Operation(id) => self.inflight.has_room(id, size, wins, self.sessions),
            Waiter::Note(_) | Waiter::Nobody => size <= MAX_OWN_REPLY,
        }
    }

    #[inline]
    fn handle_response(&mut self, response: Response) {
        match response.entry.waiter {
            Waiter::Session(request) => {
                let (query, Shared { settings, hot, .. }) = (response.query, &self.inflight.shared);
                if hot.is_load_bounded() && query.effect() != Effect::Read {
                    hot.note_write(query.key, response.now);
                }
                *self.unanswered -= 1;
                self.sessions.complete(request, query, response.into_completion(settings.read_errors));
            }
            Waiter::Operation(id) => self.inflight.handle_response(id, response, self.sessions),
            Waiter::Note(_) | Waiter::Nobody => {}
        }
    }
}
