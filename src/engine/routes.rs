//! Decides where each command goes: straight to its key's owner in its key's pool, or into an operation.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::budget::Budget;
use super::call::{Call, CallTask};
use super::completion::{Completer, Completion, RequestId, Submitted, Waiter};
use super::dispatcher::Dispatcher;
use super::event::{CallId, CallReply, ConnectionId, Event, PoolId, PoolMember};
use super::hot::{HotKeys, Item, NearCache};
use super::hot_read::HotRead;
use super::inflight::{Caller, Inflight, Shared, Task};
use super::meta_call::MetaCall;
use super::pool::pipeline::{ALWAYS_ADMITTED, Body};
use super::pool::{Fault, Pool, PoolEvent, Received, access_of};
use super::pool_status::PoolStatus;
use super::pools::Pools;
use super::replicas::{self, Check, Refill, ReplicaSet, ReplicaSets};
use super::route_table::RouteTable;
use super::settings::Settings;
use super::status::ProxyStatus;
use super::{broadcast, control};
use crate::handoff::{self, Route};
use crate::protocol::{Broadcast, Effect, Expect, Query, Request, Shape};
use crate::replication;
use crate::ring::{Ring, RingCache};
use crate::time::{Time, WallClock};

/// How a request stands to its session's earlier ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    Free,
    /// A write of its key, or a flush, has not been answered yet.
    BehindWrite,
    /// It is a read that is sent again.
    Repeated,
}

pub struct Routes {
    pub pools: Pools,
    pub replicas: ReplicaSets,
    inflight: Inflight,
    /// The latest time that operations were advanced at.
    advanced_at: Time,
    status: Arc<ProxyStatus>,
    rings: RingCache,
    thread: usize,
}

impl Routes {
    pub fn new(
        settings: &Settings,
        thread: usize,
        status: Arc<ProxyStatus>,
        rings: RingCache,
        now: Time,
    ) -> Self {
        let hot = HotKeys::new(settings.hot.clone(), &status, now);
        let wall_clock = WallClock::default();
        let events = VecDeque::new();
        let replicas = ReplicaSets::default();
        let shared = Shared {
            settings: settings.clone(),
            hot,
            wall_clock,
            reports: thread == 0,
            events,
        };
        let pools = Pools::default();
        let inflight = Inflight::new(shared);
        Self {
            pools,
            replicas,
            inflight,
            advanced_at: now,
            status,
            rings,
            thread,
        }
    }

    pub fn add_pool(&mut self, pool: Arc<PoolStatus>, timeout: Duration, now: Time) {
        self.pools.add(Pool::new(
            timeout,
            pool,
            self.status.clone(),
            self.thread == 0,
            self.rings.clone(),
            now,
        ));
    }

    pub fn set_routes(
        &mut self,
        routes: Arc<RouteTable>,
        sessions: &mut impl Completer,
        now: Time,
    ) {
        self.inflight.shared.hot.forget_loads();
        self.replicas.set_routes(&routes, &mut self.inflight, now);
        self.pools.still_needed = self.replicas.retire().unwrap_or_default();
        self.pools.set_routes(routes, now);
        self.inflight.wake_held();
        sessions.wake_held();
    }

    /// The near cache's item for a session's request, if the request is a read that it can answer.
    #[inline]
    pub fn read_near(
        &mut self,
        request: &Request,
        hash: u64,
        turn: impl FnOnce() -> Turn,
        now: Time,
    ) -> Option<&Item> {
        let Shared { hot, settings, .. } = &mut self.inflight.shared;
        let has_room = |item: &Item| {
            item.value.len() <= ALWAYS_ADMITTED || Budget::of(settings).has_room(item.value.len())
        };
        (hot.near_cache.is_some() && turn() == Turn::Free)
            .then(|| hot.read_near(request, hash, has_room, now))?
    }

    /// Routes a session's request, with `body` in place of its own. `hash` is its key's XXH3.
    #[inline]
    pub fn submit(
        &mut self,
        request: &Request,
        body: Option<Body>,
        hash: u64,
        id: RequestId,
        turn: impl FnOnce() -> Turn,
        now: Time,
    ) -> Submitted {
        let query = &request.query;
        let is_read = request.query.effect() == Effect::Read;
        let pool = self.pools.routes().find(query.key);
        if let Some(set) = pool.and_then(|pool| self.replicas.find(pool)) {
            // A write takes several steps, so the session's next request for the key could overtake it.
            return match turn() {
                Turn::BehindWrite => Submitted::Held,
                Turn::Free | Turn::Repeated => {
                    let request = Request {
                        body: body.as_ref().map(Body::bytes),
                        ..*request
                    };
                    self.submit_replicated(&set.clone(), &request, hash, id, now)
                }
            };
        }
        let Some(pool) = pool.and_then(|pool| self.pools.get_mut(pool)) else {
            self.status.unrouted.fetch_add(1, Relaxed);
            return Submitted::Unavailable;
        };
        let route = pool.route(query.key, access_of(query), now);
        let hot = &mut self.inflight.shared.hot;
        if let Route::Send(grant) = route
            && is_read
            && hot.is_load_bounded()
            && turn() == Turn::Free
            && let holder = hot.choose_member(request, hash, grant.member, pool)
            && holder != grant.member
        {
            hot.count_read(hash, query.key);
            let holder = PoolMember {
                pool: pool.id,
                member: holder,
            };
            self.inflight
                .start(Caller::Session(id), &mut self.pools, now, |requester| {
                    HotRead::start(query, holder, requester)
                });
            return Submitted::Sent;
        }
        let submitted = pool.send(route, query, body, Waiter::Session(id), now);
        if submitted == Submitted::Sent {
            self.inflight.unanswered += 1;
            if is_read {
                hot.count_read(hash, query.key)
            } else {
                hot.note_request(query, now)
            }
        }
        submitted
    }

    fn submit_replicated(
        &mut self,
        set: &Rc<ReplicaSet>,
        request: &Request,
        hash: u64,
        id: RequestId,
        now: Time,
    ) -> Submitted {
        let query = &request.query;
        if replication::is_own_key(query.key) || handoff::is_reserved(query.key) {
            self.status.unrouted.fetch_add(1, Relaxed);
            return Submitted::Unavailable;
        } else if query.effect() == Effect::Read {
            self.inflight.shared.hot.count_read(hash, query.key);
            set.trust_mut().handle_use(now);
            if let Some(replica) = set
                .nearest_trusted(now)
                .filter(|_| replicas::shows_placeholders(query))
                && self
                    .pools
                    .send(set.pool(replica), query, None, Waiter::Replica(id), now)
                    == Submitted::Sent
            {
                self.inflight.unanswered += 1;
                return Submitted::Sent;
            }
        }
        self.inflight.shared.hot.note_request(query, now);
        self.inflight.add(
            Caller::Session(id),
            replicas::operation(set, query, request.body, now),
        );
        Submitted::Sent
    }

    pub fn broadcast(
        &mut self,
        command: Broadcast,
        shape: Shape,
        id: RequestId,
        now: Time,
    ) -> Submitted {
        broadcast::start(
            (command, shape),
            id,
            &self.status,
            &mut self.inflight,
            &mut self.pools,
            &self.replicas,
            now,
        )
    }

    pub fn call(&mut self, id: CallId, call: Call, now: Time) {
        match self.task_for(call, now) {
            Some(task) => self.inflight.push(Caller::Library(id), task),
            None => self
                .inflight
                .shared
                .events
                .push_back(Event::CallFinished(id, CallReply::Unavailable)),
        }
    }

    fn task_for(&self, call: Call, now: Time) -> Option<Box<dyn Task>> {
        let set = self
            .pools
            .routes()
            .find(call.key())
            .and_then(|pool| self.replicas.find(pool));
        Some(match (call, set, set.and_then(|set| set.local)) {
            (Call::Meta(call), None, _) => Box::new(CallTask::new(call)),
            (
                Call::Meta(MetaCall {
                    verb,
                    key,
                    line,
                    value,
                }),
                Some(set),
                _,
            ) if !replication::is_own_key(&key) => {
                let query = Query {
                    key: &key,
                    line: &line,
                    expect: Expect::Meta(verb),
                };
                replicas::operation(set, &query, value.as_deref(), now)
            }
            (Call::Check(key), Some(set), Some(local)) => {
                Box::new(Check::new(set.clone(), local, key, now))
            }
            (Call::Refill(key), Some(set), Some(local)) => {
                Box::new(Refill::new(set.clone(), local, key, now))
            }
            _ => return None,
        })
    }

    #[inline]
    fn start_near_cache_calls(&mut self, now: Time) {
        while let Some((call, fill)) = self
            .inflight
            .shared
            .hot
            .near_cache
            .as_mut()
            .and_then(NearCache::poll_call)
        {
            let task = self.task_for(call.into(), now);
            task.into_iter().for_each(|task| {
                self.inflight
                    .add(fill.map_or(Caller::Nobody, Caller::NearCache), task)
            });
        }
    }

    /// What a request that was [unavailable](Submitted::Unavailable) is completed with.
    pub fn unavailable(&self, query: &Query) -> Completion<'static> {
        Completion::unavailable(query, self.inflight.shared.settings.read_errors)
    }

    #[inline]
    pub fn unanswered(&self) -> usize {
        self.inflight.unanswered
    }

    #[inline]
    pub fn receive(
        &mut self,
        id: ConnectionId,
        input: &[u8],
        sessions: &mut impl Completer,
        now: Time,
    ) -> Received {
        let mut dispatcher = Dispatcher::new(sessions, &self.replicas, &mut self.inflight);
        let Some(pool) = self.pools.get_mut(id.pool) else {
            return Received {
                consumed: input.len(),
                missing: 0,
            };
        };
        let received = pool.receive(id, input, &mut dispatcher, now);
        if self.inflight.has_ready() {
            self.advance(sessions, now);
        }
        received
    }

    pub fn fail(
        &mut self,
        id: ConnectionId,
        fault: &Fault,
        sessions: &mut impl Completer,
        now: Time,
    ) {
        let mut dispatcher = Dispatcher::new(sessions, &self.replicas, &mut self.inflight);
        self.pools
            .get_mut(id.pool)
            .into_iter()
            .for_each(|pool| pool.fail(id, fault, &mut dispatcher, now));
    }

    pub fn handle_ring(
        &mut self,
        pool: PoolId,
        ring: Arc<Ring>,
        sessions: &mut impl Completer,
        now: Time,
    ) {
        let Some(building) = self.pools.get_mut(pool) else {
            return;
        };
        building.handle_ring(ring);
        self.advance(sessions, now);
        self.pools
            .get_mut(pool)
            .into_iter()
            .for_each(Pool::release_built_rings);
    }

    /// Goes on until every operation waits for something, and the pool has nothing more to say.
    #[inline]
    pub fn advance(&mut self, sessions: &mut impl Completer, now: Time) {
        // The view tells the order of its requests from their times, so those must not go back.
        self.advanced_at = self.advanced_at.max(now);
        let now = self.advanced_at;
        loop {
            self.replicas
                .retire()
                .into_iter()
                .for_each(|pools| self.pools.still_needed = pools);
            while let Some(event) = self.pools.poll_event(now) {
                match event {
                    PoolEvent::Unblocked => {
                        self.inflight.wake_held();
                        sessions.wake_held();
                    }
                    PoolEvent::ForDriver(event) => self.inflight.shared.events.push_back(event),
                }
            }
            self.replicas.start_polls(&mut self.inflight, now);
            self.start_near_cache_calls(now);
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
        let Shared { events, hot, .. } = &self.inflight.shared;
        self.pools.has_work()
            || self.inflight.has_ready()
            || !events.is_empty()
            || hot.near_cache.as_ref().is_some_and(NearCache::has_calls)
    }

    #[inline]
    pub fn next_tick(&self, last_tick: Time) -> Time {
        let operations = self
            .inflight
            .next_tick(last_tick)
            .min(self.replicas.next_poll());
        self.pools
            .iter()
            .map(|pool| pool.next_tick(last_tick))
            .fold(operations, Time::min)
    }

    pub fn tick(&mut self, sessions: &mut impl Completer, now: Time) {
        let mut dispatcher = Dispatcher::new(sessions, &self.replicas, &mut self.inflight);
        self.pools
            .iter_mut()
            .for_each(|pool| pool.tick(&mut dispatcher, now));
        self.inflight.tick(now);
        let hot = &mut self.inflight.shared.hot;
        if let Some(hottest) = hot.tick(&self.pools, now) {
            self.status.publish_hot_keys(self.thread, hottest);
        }
        self.status.near_cache_bytes[self.thread]
            .store(hot.near_cache.as_ref().map_or(0, NearCache::bytes), Relaxed);
        self.advance(sessions, now);
    }

    pub fn set_wall_clock(&mut self, clock: WallClock) {
        self.inflight.shared.wall_clock = clock;
    }
}
