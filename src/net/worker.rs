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
use super::key_list::{Lister, Output};
use super::mailbox::{Mailbox, Message, Responder};
use super::members::{FIRST_TOKEN, Members};
use crate::clock;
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
/// How long a stopping worker waits for its clients to finish.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);

/// What all workers of a proxy have in common.
#[derive(Clone)]
pub(super) struct Shared {
    pub settings: Settings,
    pub status: Arc<ProxyStatus>,
    pub rings: RingCache,
    pub advertised: Advertised,
    /// One for each worker.
    pub mailboxes: Vec<Mailbox>,
}

pub(super) struct Worker {
    index: usize,
    shared: Shared,
    engine: Engine,
    poll: Poll,
    messages: mpsc::Receiver<Message>,
    /// Only the first worker has one. It deals the clients out to all workers in turn.
    acceptor: Option<Acceptor>,
    accepted: usize,
    clients: Clients,
    members: Members,
    connectors: BTreeMap<PoolId, Connector>,
    /// Indexed by the id of the call.
    responders: Slab<Responder>,
    /// Since when the write to the members has been put off.
    gathering_since: Option<Time>,
    stop_deadline: Option<Time>,
}

impl Worker {
    pub fn new(
        index: usize,
        shared: Shared,
        poll: Poll,
        messages: mpsc::Receiver<Message>,
    ) -> Self {
        let mut engine = Engine::new(
            &shared.settings,
            index,
            shared.status.clone(),
            shared.rings.clone(),
            clock::now(),
        );
        engine.set_wall_clock(clock::wall_clock());
        let clients = Clients::new(shared.status.clone());
        let members = Members::default();
        Self {
            index,
            shared,
            engine,
            poll,
            messages,
            acceptor: None,
            accepted: 0,
            clients,
            members,
            connectors: BTreeMap::new(),
            responders: Slab::new(),
            gathering_since: None,
            stop_deadline: None,
        }
    }

    /// A turn reads every socket that is ready, and then writes once to each member, unless more may be ready.
    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(1024);
        let mut now = clock::now();
        while !self.has_stopped(now) {
            let planned = self.next_turn(now);
            match self.poll.poll(&mut events, Some(planned.since(now))) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => now = clock::now(),
            }
            for event in &events {
                match event.token() {
                    WAKER => self.read_messages(now)?,
                    LISTENERS => self.accept(now),
                    Token(FIRST_TOKEN..) => {
                        self.members
                            .handle_event(event, &mut self.engine, &mut self.clients, now)
                    }
                    Token(session) => self.clients.handle_event(session, event),
                }
            }
            if now >= self.engine.poll_timeout() {
                self.members
                    .retry_stalled(&mut self.engine, &mut self.clients, now);
                self.engine.set_wall_clock(clock::wall_clock());
                self.engine.handle_timeout(now);
                self.clients.close_unadmitted(&mut self.engine, now);
            }
            if self.acceptor.as_ref().is_some_and(Acceptor::has_backlog) {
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

    /// Whether to take another turn before writing to the members. A write costs both sides many times what a request in
    /// it does. That turn does not sleep, so a request waits only while this thread has other work.
    fn keeps_gathering(&mut self, events: &Events, now: Time) -> bool {
        let has_company = events.iter().nth(1).is_some() || self.engine.unanswered() > 1;
        !events.is_empty()
            && has_company
            && self.engine.has_work()
            && now.since(*self.gathering_since.get_or_insert(now)) < MAX_GATHERING
    }

    fn has_stopped(&self, now: Time) -> bool {
        let is_idle = || {
            self.clients.is_empty()
                && self.responders.is_empty()
                && !self.engine.has_unfinished_writes()
        };
        self.stop_deadline
            .is_some_and(|deadline| now >= deadline || is_idle())
    }

    /// When the next turn is due, unless an event comes first.
    fn next_turn(&self, now: Time) -> Time {
        if self.engine.has_work() || self.clients.has_ready() || self.members.has_ready() {
            return now;
        }
        let has_backlog = self.acceptor.as_ref().is_some_and(Acceptor::has_backlog);
        let deadline = if has_backlog {
            Some(now + ACCEPT_RETRY_INTERVAL)
        } else {
            self.stop_deadline
        };
        self.engine
            .poll_timeout()
            .min(deadline.unwrap_or(Time::NEVER))
            .max(now)
    }

    fn read_messages(&mut self, now: Time) -> io::Result<()> {
        while let Ok(message) = self.messages.try_recv() {
            match message {
                Message::Pool(pool, timeout, connector) => {
                    self.connectors.insert(pool.id, connector);
                    self.engine.add_pool(pool, timeout, now);
                }
                Message::Routes(routes) => self.engine.set_routes(routes, now),
                Message::Listing(pool, ring, leaving) => {
                    self.engine.handle_listing(pool, ring, leaving, now)
                }
                Message::Ring(pool, ring) => self.engine.handle_ring(pool, ring, now),
                Message::Listen(acceptor) => self
                    .acceptor
                    .insert(acceptor)
                    .register(self.poll.registry(), LISTENERS)?,
                Message::Client(transport) => {
                    self.clients
                        .add(transport, self.poll.registry(), &mut self.engine, now)
                }
                Message::KeyListChunk(request, chunk) => {
                    self.clients.write_chunk(request.session(), chunk)
                }
                Message::KeyListEnd { request, is_whole } => {
                    if !is_whole {
                        self.clients.close(request.session(), &mut self.engine);
                    }
                    self.engine.handle_key_list_end(request, Ok(()));
                }
                Message::Calls(calls) => {
                    for (call, responder) in calls {
                        self.engine
                            .handle_call(self.responders.insert(responder), call, now);
                    }
                }
                Message::Stop => {
                    self.accept(now);
                    self.acceptor = None;
                    self.stop_deadline = Some(now + DRAIN_TIMEOUT);
                    self.clients.drain();
                }
            }
        }
        Ok(())
    }

    fn accept(&mut self, now: Time) {
        let (Some(acceptor), mailboxes) = (&mut self.acceptor, &self.shared.mailboxes) else {
            return;
        };
        // Each worker has a socket for each member, and a few descriptors for its loop.
        acceptor.accept(
            mailboxes.len() * (self.members.peak() + 3),
            now,
            |transport| {
                self.accepted += 1;
                match self.accepted % mailboxes.len() {
                    0 => self
                        .clients
                        .add(transport, self.poll.registry(), &mut self.engine, now),
                    other => mailboxes[other].send(Message::Client(transport)),
                }
            },
        );
    }

    fn handle_engine_event(&mut self, event: Event, now: Time) {
        match event {
            Event::Connect(id, address) => {
                let Some(connector) = self.connectors.get(&id.pool) else {
                    return;
                };
                // With TLS, a write must not end in the middle of a request unless the socket is full.
                if connector.tls().is_none() {
                    self.engine.allow_vectored_writes(id);
                }
                if let Err(fault) =
                    self.members
                        .connect(id, address, connector, self.poll.registry())
                {
                    self.engine.handle_member_error(id, &fault, now);
                }
            }
            Event::Disconnect(id) => self.members.disconnect(id),
            Event::PoolRemoved(pool) => _ = self.connectors.remove(&pool),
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
                let local = self
                    .clients
                    .transport(request.session())
                    .and_then(|client| client.socket.local_address());
                self.engine
                    .handle_cluster(request, shape, &self.shared.advertised.cluster(local));
            }
            Event::CallFinished(id, reply) => {
                if self
                    .responders
                    .try_remove(id)
                    .is_some_and(|responder| responder.sender.send(reply).is_err())
                {
                    trace!("a call was cancelled before its reply");
                }
            }
        }
    }

    fn build_ring(&self, pool: PoolId, roster: Arc<Roster>) {
        let mailbox = self.shared.mailboxes[self.index].clone();
        let rings = self.shared.rings.clone();
        let build = move || mailbox.send(Message::Ring(pool, rings.build(&roster)));
        // Without a thread the clients wait a few milliseconds, which is better than having no ring.
        if thread::Builder::new()
            .name("ring".into())
            .spawn(build.clone())
            .is_err()
        {
            build();
        }
    }

    /// A thread of its own makes the list.
    fn list_keys(&self, request: RequestId, list: KeyList, memory: usize) -> io::Result<()> {
        let routes = self.engine.route_table().clone();
        let connectors = self.connectors.clone();
        let lister = Lister {
            request: list,
            memory,
            read_errors: self.shared.settings.read_errors,
            routes,
            connectors,
        };
        let output = Output {
            request,
            mailbox: self.shared.mailboxes[self.index].clone(),
        };
        thread::Builder::new()
            .name("lister".into())
            .spawn(move || lister.run(&output))
            .map(drop)
    }
}
