//! Routes clients' requests to the members, and the members' replies back. It owns no socket and
//! reads no clock.
//!
//! ```text
//! session ─► routes ─► pool ─► member ─► pipeline
//!               └─► inflight ─┘
//! ```
//!
//! A request with a key goes straight along the top line. Whatever takes several member requests,
//! or has no session to wait for it, is an operation in `inflight`.

mod broadcast;
mod budget;
mod call;
mod callers;
mod completion;
mod control;
mod dispatcher;
mod event;
#[cfg(any(feature = "bench", test))]
pub mod harness;
mod hot;
mod hot_read;
mod inflight;
mod key_lists;
mod latencies;
mod logins;
mod meta_call;
mod metrics;
mod pool;
mod pool_status;
mod pools;
mod prefixes;
mod pulse_check;
mod replicas;
mod route_table;
mod routes;
mod saved;
mod session;
mod sessions;
mod settings;
mod silences;
mod stats_histories;
mod status;
#[cfg(test)]
mod tests;
pub mod traffic;

use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

pub use self::budget::MAX_READ_SIZE;
pub use self::call::Call;
pub use self::completion::{RequestId, SessionId};
pub use self::event::{CallId, CallReply, ConnectionId, Event, PoolId};
pub use self::hot::{BoundedLoad, HotSettings, LocalCopies, NearCacheSettings};
pub use self::meta_call::MetaCall;

use self::completion::{Completer, Completion};
pub use self::latencies::Latencies;
pub use self::metrics::MemberMetrics;
#[cfg(any(fuzzing, test))]
pub use self::pool::pipeline;
pub use self::pool::pipeline::PARTS;
pub use self::pool::{Fault, Received};
pub use self::pool_status::{PoolStatus, ReplicaStatus, RingStatus, refill_sources};
pub use self::prefixes::Prefixes;
pub use self::route_table::{PoolRoute, RouteTable};
use self::routes::Routes;
pub use self::session::{SessionState, TlsInput};
use self::sessions::Sessions;
pub use self::settings::{PasswordCheck, Settings};
pub use self::silences::{STALL_THRESHOLD, Silences};
pub use self::status::{HotKey, ProxyStatus};
use self::traffic::{ClientName, Recorder};
use crate::buffer::{self, Buffer};
use crate::membership::Identity;
use crate::protocol::cluster::ClusterConfig;
use crate::protocol::{Query, Shape};
use crate::ring::{Ring, RingCache};
use crate::time::{Time, WallClock};

/// How often spare memory is given back. The engine has a time-out at least this often.
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// One thread's router. Its buffers are counted per thread, so it must stay on the thread that made
/// it.
///
/// Its driver repeats these steps, and sleeps until [`Engine::poll_timeout`] unless the engine [has
/// work](Engine::has_work):
///
/// 1. Pass in what the members sent, and call [`Engine::handle_timeout`] if that is due.
/// 2. For each session that [`Engine::poll_session`] names, or whose client has sent something:
///    write its output, and pass in its input.
/// 3. Call [`Engine::advance`], and act on each [`Engine::poll_event`].
/// 4. For each connection that [`Engine::poll_transmit`] names, write its output.
pub struct Engine {
    sessions: Sessions,
    routes: Routes,
    /// Each call in which a request can end tells the recorder the time first.
    recorder: Rc<Recorder>,
    last_tick: Time,
    last_sweep: Time,
}

impl Engine {
    /// `thread` is this engine's index among the engines that share `status` and `rings`.
    pub fn new(
        settings: &Settings,
        thread: usize,
        status: Arc<ProxyStatus>,
        rings: RingCache,
        now: Time,
    ) -> Self {
        let recorder = Rc::new(Recorder::new(status.traffic.clone(), thread));
        Self {
            sessions: Sessions::new(settings, thread, status.clone(), recorder.clone()),
            recorder,
            routes: Routes::new(settings, thread, status, rings, now),
            last_tick: now,
            last_sweep: now,
        }
    }

    /// The pool finds its members and connects to them, but gets no key until it is in the routes.
    /// A member that makes no progress for `timeout` counts as down.
    pub fn add_pool(&mut self, pool: Arc<PoolStatus>, timeout: Duration, now: Time) {
        self.routes.add_pool(pool, timeout, now);
    }

    /// A pool that the new routes leave out finishes its requests, and is then
    /// [removed](Event::PoolRemoved).
    pub fn set_routes(&mut self, routes: Arc<RouteTable>, now: Time) {
        self.routes.set_routes(routes, &mut self.sessions, now);
    }

    pub fn route_table(&self) -> &Arc<RouteTable> {
        self.routes.pools.routes()
    }

    /// Takes discovery's ring for a pool, and the members that are leaving it.
    pub fn handle_listing(
        &mut self,
        pool: PoolId,
        ring: Arc<Ring>,
        leaving: Vec<Identity>,
        now: Time,
    ) {
        if let Some(pool) = self.routes.pools.get_mut(pool) {
            pool.update_view(now, |view| view.handle_listing(ring, leaving, now));
        }
    }

    /// Takes the result of an [`Event::BuildRing`].
    pub fn handle_ring(&mut self, pool: PoolId, ring: Arc<Ring>, now: Time) {
        self.recorder.set_time(now);
        self.routes.handle_ring(pool, ring, &mut self.sessions, now);
    }

    /// Starts a request that has no session. Its reply comes as an [`Event::CallFinished`].
    pub fn handle_call(&mut self, id: CallId, call: Call, now: Time) {
        self.routes.call(id, call, now);
    }

    /// Looks whether the keepers of these `members` are alive, and notes that in their metrics.
    pub fn check_pulses(&mut self, pool: PoolId, members: Vec<Identity>) {
        self.routes.check_pulses(pool, members);
    }

    /// What this engine could answer a read of `key` with, instead of asking its owner.
    pub fn local_copies(&self, key: &[u8], now: Time) -> LocalCopies {
        self.routes.local_copies(key, now)
    }

    // Sessions: one for each client.

    pub fn open_session(&mut self, client: ClientName) -> SessionId {
        self.sessions.open(client)
    }

    pub fn close_session(&mut self, id: SessionId) {
        self.sessions.close(id);
    }

    /// The next session that has new output, or that can take input again.
    #[inline]
    pub fn poll_session(&mut self, now: Time) -> Option<SessionId> {
        self.recorder.set_time(now);
        self.sessions.poll(&mut self.routes, now)
    }

    #[inline]
    pub fn session_state(&self, id: SessionId) -> SessionState {
        self.sessions.state(id)
    }

    /// Whether the client has yet to give its password.
    pub fn is_session_locked(&self, id: SessionId) -> bool {
        self.sessions.is_locked(id)
    }

    /// Whether the client cannot be read for lack of memory.
    pub fn is_session_waiting_for_room(&self, id: SessionId) -> bool {
        self.sessions.is_waiting_for_room(id)
    }

    /// Room for the client's next bytes, or `None` while it must wait.
    /// [`Self::handle_session_input`] must follow.
    #[inline]
    pub fn session_input(&mut self, id: SessionId) -> Option<&mut [u8]> {
        self.sessions.input_room(id)
    }

    /// Decodes and routes the `count` bytes that were put in that room.
    ///
    /// `now` must be read after the bytes were, so that a pause can only make a value in the near
    /// cache seem older.
    #[inline]
    pub fn handle_session_input(&mut self, id: SessionId, count: usize, now: Time) {
        self.recorder.set_time(now);
        self.sessions.handle_input(id, count, &mut self.routes, now);
    }

    /// The driver calls this after each turn of a client with TLS, so that what TLS holds for it
    /// counts towards the memory cap.
    pub fn handle_session_tls_input(&mut self, id: SessionId, input: TlsInput) {
        self.sessions.handle_tls_input(id, input);
    }

    /// The client will send nothing more. It still gets the replies that it is owed.
    pub fn handle_session_end(&mut self, id: SessionId) {
        self.sessions.handle_end(id);
    }

    /// The bytes to write to the client now.
    #[inline]
    pub fn session_output(&mut self, id: SessionId) -> &[u8] {
        self.sessions.output(id)
    }

    #[inline]
    pub fn handle_session_written(&mut self, id: SessionId, count: usize, now: Time) {
        self.recorder.set_time(now);
        self.sessions
            .handle_written(id, count, &mut self.routes, now);
    }

    /// An [`Event::ListKeys`] has been written to its client, or could not be started.
    pub fn handle_key_list_end(&mut self, request: RequestId, result: std::io::Result<()>) {
        self.sessions.handle_key_list_end(request, result);
    }

    /// Answers an [`Event::DescribeCluster`].
    pub fn handle_cluster(&mut self, request: RequestId, shape: Shape, cluster: &ClusterConfig) {
        let mut reply = Buffer::default();
        cluster.render(shape, &mut reply);
        self.sessions
            .complete(request, &Query::NONE, Completion::Bytes(reply.bytes()));
    }

    // Connections: up to three for each member. A call for a connection that the engine has dropped
    // does nothing.

    /// The next connection that has new output.
    #[inline]
    pub fn poll_transmit(&mut self, now: Time) -> Option<ConnectionId> {
        self.routes.pools.poll_transmit(now)
    }

    /// The connection's output may come in several parts from now on, which saves a copy of each
    /// large value.
    pub fn allow_vectored_writes(&mut self, id: ConnectionId) {
        if let Some(pool) = self.routes.pools.get_mut(id.pool) {
            pool.members.allow_vectored_writes(id);
        }
    }

    /// The next bytes to write to the member, if there are any. More may follow once they are
    /// written.
    #[inline]
    pub fn member_output(&mut self, id: ConnectionId) -> Option<[&[u8]; PARTS]> {
        self.routes.pools.get_mut(id.pool)?.members.output(id)
    }

    /// The driver has written `count` bytes. A socket that is full no longer `takes_more`, and only
    /// then does the next write show that the member is alive.
    #[inline]
    pub fn handle_member_written(
        &mut self,
        id: ConnectionId,
        count: usize,
        takes_more: bool,
        now: Time,
    ) {
        if let Some(pool) = self.routes.pools.get_mut(id.pool) {
            pool.handle_written(id, count, takes_more, now);
        }
    }

    /// Completes the requests whose replies are in `input`. What is not consumed must be passed
    /// again, with more.
    ///
    /// `now` must be read after the bytes were, so that a pause can only make a reply seem later
    /// than it was.
    ///
    /// To save a copy, a large value that is next for its client is offered to `write_through`.
    /// That returns how many bytes it has written to the client, and may write none.
    #[inline]
    pub fn handle_member_input(
        &mut self,
        id: ConnectionId,
        input: &[u8],
        now: Time,
        write_through: impl FnMut(SessionId, [&[u8]; 3]) -> usize,
    ) -> Received {
        self.recorder.set_time(now);
        self.routes.receive(
            id,
            input,
            &mut self.sessions.with_writer(write_through),
            now,
        )
    }

    /// The member has answered a step of the driver's own, such as a handshake. Its time-out starts
    /// again.
    pub fn handle_member_progress(&mut self, id: ConnectionId, now: Time) {
        if let Some(pool) = self.routes.pools.get_mut(id.pool) {
            pool.members.restart_watchdog(id, now);
        }
    }

    /// The connection could not be opened, or has broken.
    pub fn handle_member_error(&mut self, id: ConnectionId, fault: &Fault, now: Time) {
        self.recorder.set_time(now);
        self.routes.fail(id, fault, &mut self.sessions, now);
    }

    /// The connections that the next time-out would drop. The delay may be the driver's own, so it
    /// should first try them once more.
    pub fn stalled_connections(&self, now: Time) -> Vec<ConnectionId> {
        self.routes
            .pools
            .iter()
            .flat_map(|pool| pool.members.stalled(now))
            .collect()
    }

    // Work that waits for no bytes.

    /// Takes the operations a step further, and sends the requests that the handoff needs.
    #[inline]
    pub fn advance(&mut self, now: Time) {
        self.recorder.set_time(now);
        self.routes.advance(&mut self.sessions, now);
    }

    #[inline]
    pub fn poll_event(&mut self) -> Option<Event> {
        self.routes
            .poll_event()
            .or_else(|| self.sessions.poll_event())
    }

    /// Whether the driver should take another turn without sleeping.
    #[inline]
    pub fn has_work(&self) -> bool {
        self.sessions.has_ready() || self.routes.has_work()
    }

    /// How many of the sessions' plain requests wait for a member.
    #[inline]
    pub fn unanswered(&self) -> usize {
        self.routes.unanswered()
    }

    /// When [`Self::handle_timeout`] is next due.
    #[inline]
    pub fn poll_timeout(&self) -> Time {
        let for_sessions = self.sessions.next_tick(self.last_tick);
        let for_routes = self.routes.next_tick(self.last_tick);
        let for_sweep = self.last_tick + SWEEP_INTERVAL;
        for_sessions.min(for_routes).min(for_sweep)
    }

    pub fn handle_timeout(&mut self, now: Time) {
        self.recorder.set_time(now);
        self.last_tick = now;
        self.routes.tick(&mut self.sessions, now);
        self.sessions.tick(now);
        if now.since(self.last_sweep) >= SWEEP_INTERVAL {
            self.last_sweep = now;
            self.sessions.sweep(now);
            self.recorder.sweep();
            buffer::trim();
        }
    }

    /// After its `last_turn` the driver meant to `sleep`, but was stopped, throttled or busy for
    /// longer. The pause may have begun at any time since then.
    pub fn handle_pause(&mut self, last_turn: Time, sleep: Duration, now: Time) {
        self.recorder
            .record_pause(last_turn..now, now.since(last_turn + sleep));
    }

    /// The driver calls this at the start, and again when the system's time may have been set.
    pub fn set_wall_clock(&mut self, clock: WallClock) {
        self.routes.set_wall_clock(clock);
    }

    /// Whether some keeper or replica has yet to be told of a write, or to get a permit back.
    /// Stopping now would make others pay for that.
    pub fn has_unfinished_writes(&self) -> bool {
        self.routes.has_unfinished_writes()
    }
}
