//! Decides where each command goes: straight to its key's owner, or into an operation.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::broadcast::{Plan, StatsBroadcast, UpdateBroadcast};
use super::budget::Budget;
use super::call::{self, Call};
use super::callers::Callers;
use super::completion::{Completer, Completion, RequestId, Submitted, Waiter};
use super::control;
use super::dispatcher::Dispatcher;
use super::event::{CallId, CallReply, ConnectionId, Event, PoolId, PoolMember};
use super::hot::{CachedValue, HotKeys, LocalCopies};
use super::hot_read::HotRead;
use super::inflight::{Caller, Inflight, SessionKey};
use super::pool::pipeline::{ALWAYS_ADMITTED, Body};
use super::pool::{Fault, Pool, PoolEvent, Received, Submission};
use super::pool_status::PoolStatus;
use super::pools::Pools;
use super::pulse_check;
use super::replicas::{self, ReplicaSet, ReplicaSets};
use super::route_table::RouteTable;
use super::saved::SavedQuery;
use super::settings::Settings;
use super::status::ProxyStatus;
use crate::handoff::{self, Access, Route};
use crate::membership::Identity;
use crate::protocol::{Broadcast, Query, Request, Shape};
use crate::replication;
use crate::ring::{Ring, RingCache};
use crate::time::{Time, WallClock};

/// How a request stands to its session's earlier ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Turn {
    Free,
    /// A write of the request's key has not been answered yet.
    BehindWrite,
    /// A flush, or another command for all members, has not been answered yet.
    BehindBroadcast,
    /// The request is a read that is sent again.
    Repeated,
}

pub struct Routes {
    pub pools: Pools,
    replicas: ReplicaSets,
    inflight: Inflight,
    hot: HotKeys,
    settings: Settings,
    /// What the driver has yet to poll.
    events: VecDeque<Event>,
    /// How many of the sessions' plain requests wait for a member.
    unanswered: usize,
    /// The latest time at which operations were advanced.
    advanced_at: Time,
    status: Arc<ProxyStatus>,
    rings: RingCache,
    /// Of the engines that share a status, the first reports the rings and replicas that it sees.
    reports: bool,
}

impl Routes {
    pub fn new(
        settings: &Settings,
        thread: usize,
        status: Arc<ProxyStatus>,
        rings: RingCache,
        now: Time,
    ) -> Self {
        let reports = thread == 0;
        Self {
            pools: Pools::default(),
            replicas: ReplicaSets::new(settings.repair.clone(), reports),
            inflight: Inflight::default(),
            hot: HotKeys::new(settings.hot.clone(), status.clone(), thread, now),
            settings: settings.clone(),
            events: VecDeque::new(),
            unanswered: 0,
            advanced_at: now,
            status,
            rings,
            reports,
        }
    }

    pub fn add_pool(&mut self, pool: Arc<PoolStatus>, timeout: Duration, now: Time) {
        let status = self.status.clone();
        let rings = self.rings.clone();
        let pool = Pool::new(timeout, pool, status, self.reports, rings, now);
        self.pools.add(pool);
    }

    pub fn set_routes(
        &mut self,
        routes: Arc<RouteTable>,
        sessions: &mut impl Completer,
        now: Time,
    ) {
        self.hot.forget_loads();
        self.replicas.set_routes(&routes, &mut self.inflight, now);
        self.pools.set_routes(routes, now);
        self.retire_pools(now);
        self.inflight.wake_held();
        sessions.wake_held();
    }

    // Requests.

    /// The near cache's value for a session's request, if that is a read which it can answer. It
    /// must be the request's [free](Turn::Free) turn.
    #[inline]
    pub fn read_near(&mut self, request: &Request, hash: u64, now: Time) -> Option<&CachedValue> {
        if !self.hot.has_near_cache() {
            return None;
        }
        let has_room = |size| size <= ALWAYS_ADMITTED || Budget::of(&self.settings).has_room(size);
        self.hot.read_near(request, hash, has_room, now)
    }

    /// Routes a session's request, whose reply is to take this `shape`.
    #[inline]
    pub fn submit(
        &mut self,
        submission: Submission,
        shape: Shape,
        id: RequestId,
        turn: Turn,
        now: Time,
    ) -> Submitted {
        let Submission {
            query,
            hash,
            access,
            ..
        } = submission;
        let Some(pool) = self.pools.routes().find(query.key) else {
            return self.refuse();
        };
        if let Some(set) = self.replicas.find(pool) {
            return self.submit_replicated(&set.clone(), submission, id, turn, now);
        }
        let Some(pool) = self.pools.get_mut(pool) else {
            return self.refuse();
        };

        let route = pool.route(query.key, access, now);
        if let Route::Send(grant) = route
            && access == Access::Read
            && self.hot.is_load_bounded()
            && turn == Turn::Free
            && let Some(holder) = self
                .hot
                .choose_holder(query, shape, hash, grant.member, pool)
        {
            self.hot.count_read(hash, query.key);
            return self.start_hot_read(query, holder, id, now);
        }

        let submitted = pool.send(route, submission, Waiter::Session(id), now);
        if submitted == Submitted::Sent {
            self.unanswered += 1;
            match access {
                Access::Read => self.hot.count_read(hash, query.key),
                Access::Write => self.hot.note_request(query, now),
            }
        }
        submitted
    }

    /// Refuses a request whose key no pool may be given.
    #[cold]
    fn refuse(&self) -> Submitted {
        self.status.unrouted.fetch_add(1, Relaxed);
        Submitted::Unavailable
    }

    #[inline(never)]
    fn start_hot_read(
        &mut self,
        query: &Query,
        holder: PoolMember,
        id: RequestId,
        now: Time,
    ) -> Submitted {
        let Some(writes) = self.hot.recent_writes() else {
            return self.refuse();
        };
        let read = HotRead {
            query: SavedQuery::new(query),
            holder,
            writes,
            loads: self.hot.loads(),
        };
        let run = |operation| read.run(operation);
        self.inflight
            .start(Caller::Session(id), &mut self.pools, now, run);
        Submitted::Sent
    }

    fn submit_replicated(
        &mut self,
        set: &Rc<ReplicaSet>,
        submission: Submission,
        id: RequestId,
        turn: Turn,
        now: Time,
    ) -> Submitted {
        let Submission {
            query,
            body,
            hash,
            access,
            lane,
        } = submission;
        if replication::is_own_key(query.key) || handoff::is_reserved(query.key) {
            return self.refuse();
        }
        // A flush takes several steps, so the session's next request could overtake it.
        if turn == Turn::BehindBroadcast {
            return Submitted::Held;
        }
        if access == Access::Read {
            self.hot.count_read(hash, query.key);
        }
        if access == Access::Read && turn != Turn::BehindWrite {
            let read = Submission {
                query,
                body: None,
                hash,
                access,
                lane,
            };
            // Most reads hit in the nearest replica, so a read begins as a plain request there.
            if let Some((pool, waiter)) = set.route_plain_read(query, id, now)
                && self.pools.send(pool, read, waiter, now) == Submitted::Sent
            {
                self.unanswered += 1;
                return Submitted::Sent;
            }
        }
        self.hot.note_request(query, now);
        let caller = Caller::Session(id);
        let body = body.as_ref().map(Body::bytes);
        let is_ordered = access == Access::Write || turn == Turn::BehindWrite;
        let order = is_ordered.then_some(SessionKey {
            session: id.session(),
            hash,
        });
        replicas::add_request(&mut self.inflight, caller, order, set, query, body, now);
        Submitted::Sent
    }

    /// Never [`Submitted::Unavailable`]: a broadcast that reaches nobody still has a reply.
    pub fn broadcast(
        &mut self,
        command: Broadcast,
        shape: Shape,
        id: RequestId,
        now: Time,
    ) -> Submitted {
        let caller = Caller::Session(id);
        if let Broadcast::Stats(group) = command {
            if self.pools.is_refreshing() {
                return Submitted::Held;
            }
            let stats = StatsBroadcast {
                group,
                shape,
                status: self.status.clone(),
                replica_sets: self.replicas.in_routes().to_vec(),
            };
            let run = |operation| stats.run(operation);
            self.inflight.start(caller, &mut self.pools, now, run);
            return Submitted::Sent;
        }

        if matches!(command, Broadcast::Flush { .. }) && !self.replicas.prepare_flush(now) {
            return Submitted::Held;
        }
        let Some(plan) = Plan::new(command, self.settings.allow_flush, &mut self.pools, now) else {
            return Submitted::Held;
        };
        let update = UpdateBroadcast {
            command,
            shape,
            status: self.status.clone(),
            replica_sets: self.replicas.in_routes().to_vec(),
            recent_writes: self.hot.recent_writes(),
        };
        let run = |operation| update.run(operation, plan);
        self.inflight.start(caller, &mut self.pools, now, run);
        Submitted::Sent
    }

    pub fn call(&mut self, id: CallId, call: Call, now: Time) {
        // An earlier call for the same key may be held, and must not be overtaken.
        self.inflight.wake_held();
        if !self.add_call(Caller::Library(id), call, now) {
            let event = Event::CallFinished(id, CallReply::Unavailable);
            self.events.push_back(event);
        }
    }

    /// Returns whether the call's key has a pool that can take such a call.
    fn add_call(&mut self, caller: Caller, call: Call, now: Time) -> bool {
        let pool = self.pools.routes().find(call.key());
        if let Some(set) = pool.and_then(|pool| self.replicas.find(pool)) {
            let largest = self.settings.max_value_size;
            return replicas::add_call(&mut self.inflight, caller, set, call, largest, now);
        }
        let Call::Meta(call) = call else {
            return false;
        };
        self.inflight
            .add(caller, |operation| call::run(operation, call));
        true
    }

    pub fn check_pulses(&mut self, pool: PoolId, members: Vec<Identity>) {
        let run = |operation| pulse_check::run(operation, pool, members);
        self.inflight.add(Caller::Nobody, run);
    }

    pub fn local_copies(&self, key: &[u8], now: Time) -> LocalCopies {
        self.hot.local_copies(key, now)
    }

    #[inline]
    pub fn has_replicas(&self) -> bool {
        !self.replicas.in_routes().is_empty()
    }

    /// What a request that was [unavailable](Submitted::Unavailable) is completed with.
    #[cold]
    pub fn unavailable(&self, query: &Query) -> Completion<'static> {
        let reason = self.pools.why_unavailable(query.key);
        Completion::unavailable(query, self.settings.read_errors, reason)
    }

    /// How many of the sessions' plain requests wait for a member.
    #[inline]
    pub fn unanswered(&self) -> usize {
        self.unanswered
    }

    // Responses.

    /// Splits off the pools, which give responses, from all that takes them.
    #[inline(always)]
    fn split<'a, C>(&'a mut self, sessions: &'a mut C) -> (&'a mut Pools, Dispatcher<'a, C>) {
        let dispatcher = Dispatcher {
            callers: Callers {
                sessions,
                settings: &self.settings,
                hot: &mut self.hot,
                events: &mut self.events,
            },
            replicas: &self.replicas,
            inflight: &mut self.inflight,
            unanswered: &mut self.unanswered,
        };
        (&mut self.pools, dispatcher)
    }

    #[inline]
    pub fn receive(
        &mut self,
        id: ConnectionId,
        input: &[u8],
        sessions: &mut impl Completer,
        now: Time,
    ) -> Received {
        let (pools, mut dispatcher) = self.split(sessions);
        let Some(pool) = pools.get_mut(id.pool) else {
            return Received {
                consumed: input.len(),
                missing: 0,
            };
        };
        let received = pool.receive(id, input, &mut dispatcher, now);
        if self.inflight.has_work() {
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
        let (pools, mut dispatcher) = self.split(sessions);
        if let Some(pool) = pools.get_mut(id.pool) {
            pool.fail(id, fault, &mut dispatcher, now);
        }
    }

    pub fn handle_ring(
        &mut self,
        id: PoolId,
        ring: Arc<Ring>,
        sessions: &mut impl Completer,
        now: Time,
    ) {
        if let Some(pool) = self.pools.get_mut(id) {
            pool.handle_ring(ring);
        }
        self.advance(sessions, now);
        if let Some(pool) = self.pools.get_mut(id) {
            pool.release_built_rings();
        }
    }

    // Work that waits for no bytes.

    /// Goes on until every operation waits for something, and the pools have nothing more to say.
    #[inline]
    pub fn advance(&mut self, sessions: &mut impl Completer, now: Time) {
        // A view tells the order of its requests from their times, so those must not go back.
        self.advanced_at = self.advanced_at.max(now);
        let now = self.advanced_at;
        loop {
            self.take_pool_events(sessions);
            if self.pools.has_retiring() || self.replicas.has_retiring() {
                self.retire_pools(now);
                self.take_pool_events(sessions);
            }
            self.start_own_operations(now);
            if !self.inflight.has_work() {
                break;
            }
            self.run_operations(sessions, now);
        }
        for pool in self.pools.iter_mut() {
            pool.send_notes(now);
        }
    }

    #[inline]
    fn take_pool_events(&mut self, sessions: &mut impl Completer) {
        while let Some(event) = self.pools.poll_event() {
            match event {
                PoolEvent::Unblocked => {
                    self.inflight.wake_held();
                    sessions.wake_held();
                }
                PoolEvent::ForDriver(event) => self.events.push_back(event),
            }
        }
    }

    #[cold]
    fn retire_pools(&mut self, now: Time) {
        self.replicas.drop_retired();
        self.pools.retire(|pool| self.replicas.needs(pool), now);
    }

    /// Starts the operations that the replicas, the near cache and the views ask for.
    #[inline]
    fn start_own_operations(&mut self, now: Time) {
        self.replicas
            .add_polls(&mut self.inflight, &self.pools, now);
        while let Some((call, fetch)) = self.hot.poll_near_call() {
            let caller = fetch.map_or(Caller::Nobody, Caller::NearCache);
            self.add_call(caller, call.into(), now);
        }
        while let Some((pool, request)) = self.pools.poll_control_request() {
            control::start(pool, request, &mut self.inflight, &mut self.pools, now);
        }
    }

    #[inline(never)]
    fn run_operations(&mut self, sessions: &mut impl Completer, now: Time) {
        let (pools, dispatcher) = self.split(sessions);
        let Dispatcher {
            mut callers,
            inflight,
            ..
        } = dispatcher;
        inflight.advance(pools, now);
        while let Some(delivery) = inflight.poll_delivery() {
            callers.deliver(delivery, now);
        }
    }

    #[inline]
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        self.pools.has_work()
            || self.inflight.has_work()
            || !self.events.is_empty()
            || self.hot.has_near_calls()
    }

    /// Whether some keeper or replica has yet to be told of a write, or to get a permit back.
    pub fn has_unfinished_writes(&self) -> bool {
        self.pools.iter().any(Pool::owes_keepers) || self.replicas.have_requests()
    }

    #[inline]
    pub fn next_tick(&self, last_tick: Time) -> Time {
        let mut next = self.inflight.next_tick(last_tick);
        next = next.min(self.replicas.next_poll());
        for pool in self.pools.iter() {
            next = next.min(pool.next_tick(last_tick));
        }
        next
    }

    pub fn tick(&mut self, sessions: &mut impl Completer, now: Time) {
        let (pools, mut dispatcher) = self.split(sessions);
        for pool in pools.iter_mut() {
            pool.tick(&mut dispatcher, now);
        }
        self.inflight.tick(now);
        self.hot.tick(&self.pools, now);
        self.advance(sessions, now);
    }

    pub fn set_wall_clock(&mut self, clock: WallClock) {
        self.inflight.set_wall_clock(clock);
    }
}
