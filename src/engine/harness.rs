//! Drives an engine with byte vectors in place of sockets, for tests and benchmarks.

#![cfg_attr(
    not(test),
    allow(dead_code, reason = "the benchmarks need only a part of it")
)]

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::traffic::ClientName;
use crate::engine::{
    CallId, CallReply, ConnectionId, Engine, Event, Fault, PoolId, PoolRoute, PoolStatus,
    ProxyStatus, ReplicaStatus, RouteTable, SessionId, SessionState, Settings,
};
use crate::protocol::cluster::ClusterConfig;
use crate::ring::{RingCache, Roster};
use crate::time::Time;

/// The client's end of a session.
#[derive(Debug, Default)]
pub struct ClientEnd {
    /// What the client has written, and the engine has not taken yet.
    pub unsent: Vec<u8>,
    pub received: Vec<u8>,
    /// The client does not read, so the engine's output stays in the engine.
    pub is_stalled: bool,
    pub is_closed: bool,
}

/// The member's end of a connection.
#[derive(Debug)]
pub struct MemberEnd {
    pub address: SocketAddr,
    pub received: Vec<u8>,
    /// What the member has written, and the engine has not consumed yet.
    pub unsent: Vec<u8>,
    /// How much of `unsent` the engine has already been shown.
    shown: usize,
}

pub const DEFAULT_POOL: PoolId = PoolId(0);

pub struct Harness {
    pub engine: Engine,
    pub status: Arc<ProxyStatus>,
    pub clients: BTreeMap<SessionId, ClientEnd>,
    pub members: BTreeMap<ConnectionId, MemberEnd>,
    pub finished_calls: Vec<(CallId, CallReply)>,
    /// While this is `Some`, the rings that the engine asks for are collected here, and not built.
    pub unbuilt: Option<Vec<Arc<Roster>>>,
    rings: RingCache,
}

impl Harness {
    /// The engine has the pool [`DEFAULT_POOL`], whose members get this `timeout`.
    pub fn new(settings: &Settings, timeout: Duration, rings: RingCache, now: Time) -> Self {
        let status = Arc::new(ProxyStatus::new(1));
        let engine = Engine::new(settings, 0, status.clone(), rings.clone(), now);
        let mut harness = Self {
            engine,
            status,
            clients: BTreeMap::new(),
            members: BTreeMap::new(),
            finished_calls: Vec::new(),
            unbuilt: None,
            rings,
        };
        let route = harness.add_pool(DEFAULT_POOL.0, "default", &[], timeout, now);
        harness
            .engine
            .set_routes(Arc::new(RouteTable::new(vec![route])), now);
        harness
    }

    /// Puts replicas in the place of the default pool. Their ids count from one.
    pub fn use_replicas(
        &mut self,
        replicas: impl Iterator<Item = ReplicaStatus>,
        now: Time,
    ) -> Vec<Arc<PoolStatus>> {
        let mut pools = Vec::new();
        let mut routes = Vec::new();
        for (replica, id) in replicas.zip(1..) {
            let pool = Arc::new(PoolStatus::new(PoolId(id), "default", Some(replica)));
            self.engine
                .add_pool(pool.clone(), Settings::DEFAULT_TIMEOUT, now);
            pools.push(pool.clone());
            routes.push(PoolRoute {
                pool,
                prefixes: Vec::new(),
            });
        }
        self.engine
            .set_routes(Arc::new(RouteTable::new(routes)), now);
        pools
    }

    /// Adds a pool, which is not in the routes yet.
    pub fn add_pool(
        &mut self,
        id: u32,
        name: &str,
        prefixes: &[&str],
        timeout: Duration,
        now: Time,
    ) -> PoolRoute {
        let pool = Arc::new(PoolStatus::new(PoolId(id), name, None));
        self.engine.add_pool(pool.clone(), timeout, now);
        PoolRoute {
            pool,
            prefixes: prefixes.iter().map(|&prefix| prefix.into()).collect(),
        }
    }

    pub fn open_session(&mut self) -> SessionId {
        let id = self.engine.open_session(ClientName::Unix(0));
        self.clients.insert(id, ClientEnd::default());
        id
    }

    pub fn break_connection(&mut self, id: ConnectionId, now: Time) {
        self.members.remove(&id);
        self.engine.handle_member_error(id, &Fault::Closed, now);
    }

    /// Passes on all bytes in both directions, and takes turns until the engine has nothing more to
    /// do at `now`.
    pub fn run(&mut self, now: Time) {
        for (&id, member) in &mut self.members {
            if member.unsent.len() <= member.shown {
                continue;
            }
            let received = self
                .engine
                .handle_member_input(id, &member.unsent, now, |_, _| 0);
            member.unsent.drain(..received.consumed);
            member.shown = member.unsent.len();
        }
        if now >= self.engine.poll_timeout() {
            self.engine.handle_timeout(now);
        }
        self.take_turn(now);
        while self.engine.has_work() {
            self.take_turn(now);
        }
    }

    fn take_turn(&mut self, now: Time) {
        // Every client is served, whether or not the engine names it.
        while self.engine.poll_session(now).is_some() {}
        for (&id, client) in &mut self.clients {
            if !client.is_closed {
                serve(&mut self.engine, id, client, now);
            }
        }
        self.engine.advance(now);
        while let Some(event) = self.engine.poll_event() {
            self.handle_event(event, now);
        }
        while let Some(id) = self.engine.poll_transmit(now) {
            self.transmit(id, now);
        }
    }

    fn handle_event(&mut self, event: Event, now: Time) {
        match event {
            Event::Connect(id, address) => {
                self.engine.allow_vectored_writes(id);
                let end = MemberEnd {
                    address,
                    received: Vec::new(),
                    unsent: Vec::new(),
                    shown: 0,
                };
                self.members.insert(id, end);
            }
            Event::Disconnect(id) => {
                self.members.remove(&id);
            }
            Event::PoolRemoved(_) => {}
            Event::BuildRing(pool, roster) => match &mut self.unbuilt {
                Some(unbuilt) => unbuilt.push(roster),
                None => self
                    .engine
                    .handle_ring(pool, self.rings.build(&roster), now),
            },
            Event::ListKeys { request, .. } => {
                let error = std::io::ErrorKind::Unsupported.into();
                self.engine.handle_key_list_end(request, Err(error));
            }
            Event::DescribeCluster(request, shape) => {
                let cluster = ClusterConfig {
                    version: 1,
                    nodes: Vec::new(),
                };
                self.engine.handle_cluster(request, shape, &cluster);
            }
            Event::CallFinished(id, reply) => self.finished_calls.push((id, reply)),
        }
    }

    fn transmit(&mut self, id: ConnectionId, now: Time) {
        while let Some(parts) = self.engine.member_output(id) {
            let mut count = 0;
            for part in parts {
                if let Some(member) = self.members.get_mut(&id) {
                    member.received.extend_from_slice(part);
                }
                count += part.len();
            }
            self.engine.handle_member_written(id, count, true, now);
        }
    }
}

/// Passes on all that the engine has for a client, and all of the client's that the engine takes.
fn serve(engine: &mut Engine, id: SessionId, client: &mut ClientEnd, now: Time) {
    loop {
        while let output @ [_, ..] = engine.session_output(id) {
            let count = if client.is_stalled { 0 } else { output.len() };
            client.received.extend_from_slice(&output[..count]);
            engine.handle_session_written(id, count, now);
            if client.is_stalled {
                break;
            }
        }
        if client.unsent.is_empty() {
            break;
        }
        let Some(room) = engine.session_input(id) else {
            break;
        };
        let count = room.len().min(client.unsent.len());
        room[..count].copy_from_slice(&client.unsent[..count]);
        client.unsent.drain(..count);
        engine.handle_session_input(id, count, now);
    }
    if matches!(
        engine.session_state(id),
        SessionState::Finished | SessionState::Evicted
    ) {
        engine.close_session(id);
        client.is_closed = true;
    }
}
