//! One thread's event loop. It drives one [`Engine`] with real sockets and the real clock.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use mio::{Events, Poll, Token};
use slab::Slab;
use tracing::trace;

use super::acceptor::Acceptor;
use super::advertise::Advertised;
use super::clients::Clients;
use super::connector::Connector;
use super::key_list::{KeyListWriter, Lister};
use super::mailbox::{Mailbox, Responder, WorkerMessage};
use super::members::{FIRST_TOKEN, MemberConnections};
use crate::clock;
use crate::engine::traffic::ClientName;
use crate::engine::{Engine, Event, PoolId, ProxyStatus, RequestId, Settings};
use crate::protocol::KeyList;
use crate::ring::{RingCache, Roster};
use crate::time::Time;

/// Tokens below these two are the clients', and tokens above them the members'.
pub(super) const WAKER: Token = Token(FIRST_TOKEN - 1);
const LISTENERS: Token = Token(FIRST_TOKEN - 2);
/// The longest that requests wait for their batch while further events keep coming.
const MAX_GATHERING: Duration = Duration::from_micros(300);
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(10);
/// A turn that begins this much later than the last one allowed for shows a pause.
const MIN_PAUSE: Duration = Duration::from_millis(20);
/// How long a stopping worker waits for its clients to finish.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// What all workers of a proxy have in common.
#[derive(Clone)]
pub(super) struct ProxyResources {
    pub settings: Settings,
    pub status: Arc<ProxyStatus>,
    pub rings: RingCache,
    pub advertised: Advertised,
    /// One for each worker.
    pub mailboxes: Vec<Mailbox>,
}

/// One thread of a proxy: an engine, and the sockets of its clients and members.
pub(super) struct Worker {
    index: usize,
    resources: ProxyResources,
    engine: Engine,
    poll: Poll,
    messages: mpsc::Receiver<WorkerMessage>,
    /// Only the first worker has an acceptor. It deals the clients out to all workers in turn.
    acceptor: Option<Acceptor>,
    /// How many clients this worker has dealt out.
    accepted: usize,
    clients: Clients,
    members: MemberConnections,
    connectors: BTreeMap<PoolId, Connector>,
    /// Where the replies to the calls in flight go, indexed by the id of the call.
    responders: Slab<Responder>,
    /// Since when the write to the members has been put off.
    gathering_since: Option<Time>,
    /// `Some` once the worker has been told to stop.
    stop_deadline: Option<Time>,
}

impl Worker {
    pub fn new(
        index: usize,
        resources: ProxyResources,
        poll: Poll,
        messages: mpsc::Receiver<WorkerMessage>,
    ) -> Self {
        let mut engine = Engine::new(
            &resources.settings,
            index,
            resources.status.clone(),
            resources.rings.clone(),
            clock::now(),
        );
        engine.set_wall_clock(clock::wall_clock());
        let clients = Clients::new(resources.status.clone());
        Self {
            index,
            resources,
            engine,
            poll,
            messages,
            acceptor: None,
            accepted: 0,
            clients,
            members: MemberConnections::default(),
            connectors: BTreeMap::new(),
            responders: Slab::new(),
            gathering_since: None,
            stop_deadline: None,
        }
    }

    /// Takes turns until the worker has stopped. A turn reads every socket that is ready, and then
    /// writes once to each member, unless more may be ready.
    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(1024);
        let mut now = clock::now();
        let mut last_turn = now;
        while !self.has_stopped(now) {
            let sleep = self.next_turn(now).since(now);
            if let Err(error) = self.poll.poll(&mut events, Some(sleep))
                && error.kind() != ErrorKind::Interrupted
            {
                return Err(error);
            }
            now = clock::now();
            if now.since(last_turn + sleep) >= MIN_PAUSE {
                self.engine.handle_pause(last_turn, sleep, now);
            }
            last_turn = now;

            for event in &events {
                match event.token() {
                    WAKER => self.read_messages(now)?,
                    LISTENERS => self.accept(now),
                    Token(FIRST_TOKEN..) => {
                        self.members
                            .handle_event(event, &mut self.engine, &mut self.clients, now);
                    }
                    Token(session) => self.clients.handle_event(session, event),
                }
            }
            if now >= self.engine.poll_timeout() {
                self.handle_timeout(now);
            }
            if self.has_backlog() {
                self.accept(now);
            }

            now = self
                .clients
                .serve(&mut self.engine, self.poll.registry(), now);
            self.engine.advance(now);
            while let Some(event) = self.engine.poll_event() {
                self.handle_engine_event(event, now);
            }

            // The members' time-outs start here, however long the clients took.
            now = clock::now();
            if !self.keeps_gathering(&events, now) {
                self.gathering_since = None;
                self.members.flush(&mut self.engine, &mut self.clients, now);
            }
        }
        Ok(())
    }

    fn handle_timeout(&mut self, now: Time) {
        self.members
            .retry_stalled(&mut self.engine, &mut self.clients, now);
        self.engine.set_wall_clock(clock::wall_clock());
        self.engine.handle_timeout(now);
        self.clients.close_unadmitted(&mut self.engine, now);
    }

    /// Whether to take another turn before writing to the members. A write costs both sides many
    /// times what a request in it does. The further turn does not sleep, so a request waits only
    /// while this thread has other work.
    fn keeps_gathering(&mut self, events: &Events, now: Time) -> bool {
        // A single client with a single request has nothing to be batched with.
        let has_company = events.iter().nth(1).is_some() || self.engine.unanswered() > 1;
        if events.is_empty() || !has_company || !self.engine.has_work() {
            return false;
        }
        let since = *self.gathering_since.get_or_insert(now);
        now.since(since) < MAX_GATHERING
    }

    #[inline]
    fn has_backlog(&self) -> bool {
        self.acceptor.as_ref().is_some_and(Acceptor::has_backlog)
    }

    fn has_stopped(&self, now: Time) -> bool {
        let Some(deadline) = self.stop_deadline else {
            return false;
        };
        let is_idle = self.clients.is_empty()
            && self.responders.is_empty()
            && !self.engine.has_unfinished_writes();
        is_idle || now >= deadline
    }

    /// When the next turn is due, unless an event comes first.
    fn next_turn(&self, now: Time) -> Time {
        if self.engine.has_work() || self.clients.has_ready() || self.members.has_ready() {
            return now;
        }
        let own_deadline = if self.has_backlog() {
            now + ACCEPT_RETRY_INTERVAL
        } else {
            self.stop_deadline.unwrap_or(Time::NEVER)
        };
        self.engine.poll_timeout().min(own_deadline).max(now)
    }

    fn read_messages(&mut self, now: Time) -> io::Result<()> {
        while let Ok(message) = self.messages.try_recv() {
            match message {
                WorkerMessage::Pool(pool, timeout, connector) => {
                    self.connectors.insert(pool.id, connector);
                    self.engine.add_pool(pool, timeout, now);
                }
                WorkerMessage::Routes(routes) => self.engine.set_routes(routes, now),
                WorkerMessage::Listing(pool, ring, leaving) => {
                    self.engine.handle_listing(pool, ring, leaving, now);
                }
                WorkerMessage::Ring(pool, ring) => self.engine.handle_ring(pool, ring, now),
                WorkerMessage::Listen(acceptor) => {
                    acceptor.register(self.poll.registry(), LISTENERS)?;
                    self.acceptor = Some(acceptor);
                }
                WorkerMessage::Client(transport, name) => {
                    let registry = self.poll.registry();
                    self.clients
                        .add(transport, name, registry, &mut self.engine, now);
                }
                WorkerMessage::KeyListChunk(request, chunk) => {
                    self.clients.write_chunk(request.session(), chunk);
                }
                WorkerMessage::KeyListEnd { request, is_whole } => {
                    if !is_whole {
                        self.clients.close(request.session(), &mut self.engine);
                    }
                    self.engine.handle_key_list_end(request, Ok(()));
                }
                WorkerMessage::Calls(calls) => {
                    for (call, responder) in calls {
                        let id = self.responders.insert(responder);
                        self.engine.handle_call(id, call, now);
                    }
                }
                WorkerMessage::CheckPulses(pool, members) => {
                    self.engine.check_pulses(pool, members);
                }
                WorkerMessage::DescribeCopies(key, answer) => {
                    if answer.send(self.engine.local_copies(&key, now)).is_err() {
                        trace!("the question about a key was withdrawn");
                    }
                }
                WorkerMessage::Stop => {
                    self.accept(now);
                    self.acceptor = None;
                    self.stop_deadline = Some(now + DRAIN_TIMEOUT);
                    self.clients.drain();
                }
            }
        }
        Ok(())
    }

    /// Takes the clients that are waiting, and deals them out.
    fn accept(&mut self, now: Time) {
        let Some(acceptor) = &mut self.acceptor else {
            return;
        };
        let mailboxes = &self.resources.mailboxes;
        // Each worker has its sockets to the members, and a few descriptors for its loop.
        let own_descriptors = mailboxes.len() * (self.members.peak() + 3);
        acceptor.accept(own_descriptors, now, |transport, peer| {
            self.accepted += 1;
            let name = peer.map_or(ClientName::Unix(self.accepted as u64), ClientName::Tcp);
            let worker = self.accepted % mailboxes.len();
            if worker == 0 {
                let registry = self.poll.registry();
                self.clients
                    .add(transport, name, registry, &mut self.engine, now);
            } else {
                mailboxes[worker].send(WorkerMessage::Client(transport, name));
            }
        });
    }

    fn handle_engine_event(&mut self, event: Event, now: Time) {
        match event {
            Event::Connect(id, address) => {
                let Some(connector) = self.connectors.get(&id.pool) else {
                    return;
                };
                // With TLS, a write must not end in the middle of a request unless the socket is
                // full.
                if connector.tls().is_none() {
                    self.engine.allow_vectored_writes(id);
                }
                let registry = self.poll.registry();
                if let Err(fault) = self.members.connect(id, address, connector, registry) {
                    self.engine.handle_member_error(id, &fault, now);
                }
            }
            Event::Disconnect(id) => self.members.disconnect(id),
            Event::PoolRemoved(pool) => {
                self.connectors.remove(&pool);
            }
            Event::BuildRing(pool, roster) => self.build_ring(pool, roster),
            Event::ListKeys {
                request,
                list,
                memory,
            } => {
                if let Err(error) = self.list_keys(request, list, memory) {
                    self.engine.handle_key_list_end(request, Err(error));
                }
            }
            Event::DescribeCluster(request, shape) => {
                let client = self.clients.transport(request.session());
                let local = client.and_then(|client| client.socket.local_address());
                let cluster = self.resources.advertised.cluster(local);
                self.engine.handle_cluster(request, shape, &cluster);
            }
            Event::CallFinished(id, reply) => {
                if let Some(responder) = self.responders.try_remove(id)
                    && !responder.respond(reply)
                {
                    trace!("a call was cancelled before its reply");
                }
            }
        }
    }

    /// Starts a thread that builds a ring, and sends it to this worker.
    fn build_ring(&self, pool: PoolId, roster: Arc<Roster>) {
        let mailbox = self.resources.mailboxes[self.index].clone();
        let rings = self.resources.rings.clone();
        let build = move || mailbox.send(WorkerMessage::Ring(pool, rings.build(&roster)));
        let builder = thread::Builder::new().name("ring".into());
        // Without a thread the clients wait a few milliseconds, which is better than having no
        // ring.
        if builder.spawn(build.clone()).is_err() {
            build();
        }
    }

    /// Starts a thread that makes a key list, and sends it to this worker in chunks.
    fn list_keys(&self, request: RequestId, list: KeyList, memory: usize) -> io::Result<()> {
        let lister = Lister {
            request: list,
            memory,
            read_errors: self.resources.settings.read_errors,
            routes: self.engine.route_table().clone(),
            connectors: self.connectors.clone(),
        };
        let writer = KeyListWriter {
            request,
            mailbox: self.resources.mailboxes[self.index].clone(),
        };
        let builder = thread::Builder::new().name("lister".into());
        builder.spawn(move || lister.run(&writer))?;
        Ok(())
    }
}
