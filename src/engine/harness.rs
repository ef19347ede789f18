//! Drives an engine with byte vectors in place of sockets, for tests and benchmarks.

#![cfg_attr(
    not(test),
    allow(dead_code, reason = "the benchmarks need only a part of it")
)]

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::engine::{
    CallId, CallReply, ConnectionId, Engine, Event, Fault, PoolId, PoolRoute, PoolStatus,
    ProxyStatus, ReplicaStatus, RouteTable, SessionId, SessionState, Settings,
};
use crate::protocol::cluster::Cluster;
use crate::ring::{RingCache, Roster};
use crate::time::Time;

/// The client's end of a session.
#[derive(Debug, Default)]
pub struct ClientEnd {
    /// What it has written, and the engine has not taken yet.
    pub unsent: Vec<u8>,
    pub received: Vec<u8>,
    /// It does not read, so the engine's output stays in the engine.
    pub is_stalled: bool,
    pub is_closed: bool,
}

/// The member's end of a connection.
#[derive(Debug)]
pub struct MemberEnd {
    pub address: SocketAddr,
    pub received: Vec<u8>,
    /// What it has written, and the engine has not consumed yet.
    pub unsent: Vec<u8>,
    /// How much of that the engine has already been shown.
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
        let status =
            |(replica, id)| Arc::new(PoolStatus::new(PoolId(id), "default", Some(replica)));
        let pools: Vec<_> = replicas.zip(1..).map(status).collect();
        pools.iter().for_each(|pool| {
            self.engine
                .add_pool(pool.clone(), Settings::DEFAULT_TIMEOUT, now)
        });
        let routes = pools.iter().map(|pool| PoolRoute {
            pool: pool.clone(),
            prefixes: Vec::new(),
        });
        self.engine
            .set_routes(Arc::new(RouteTable::new(routes.collect())), now);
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
        let id = self.engine.open_session();
        self.clients.insert(id, ClientEnd::default());
        id
    }

    pub fn break_connection(&mut self, id: ConnectionId, now: Time) {
        self.members.remove(&id);
        self.engine.handle_member_error(id, &Fault::Closed, now);
    }

    /// Passes on all bytes in both directions, and takes turns until the engine has nothing more to do at `now`.
    pub fn run(&mut self, now: Time) {
        for (&id, member) in self
            .members
            .iter_mut()
            .filter(|(_, member)| member.unsent.len() > member.shown)
        {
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
        for (&id, client) in self
            .clients
            .iter_mut()
            .filter(|(_, client)| !client.is_closed)
        {
            serve(&mut self.engine, id, client, now);
        }
        self.engine.advance(now);
        while let Some(event) = self.engine.poll_event() {
            match event {
                Event::Connect(id, address) => {
                    self.engine.allow_vectored_writes(id);
                    self.members.insert(
                        id,
                        MemberEnd {
                            address,
                            received: Vec::new(),
                            unsent: Vec::new(),
                            shown: 0,
                        },
                    );
                }
                Event::Disconnect(id) => _ = self.members.remove(&id),
                Event::PoolRemoved(_) => {}
                Event::BuildRing(pool, roster) => match &mut self.unbuilt {
                    Some(unbuilt) => unbuilt.push(roster),
                    None => self
                        .engine
                        .handle_ring(pool, self.rings.build(&roster), now),
                },
                Event::ListKeys { request, .. } => {
                    self.engine
                        .handle_key_list_end(request, Err(std::io::ErrorKind::Unsupported.into()));
                }
                Event::DescribeCluster(request, shape) => self.engine.handle_cluster(
                    request,
                    shape,
                    &Cluster {
                        version: 1,
                        nodes: Vec::new(),
                    },
                ),
                Event::CallFinished(id, reply) => self.finished_calls.push((id, reply)),
            }
        }
        while let Some(id) = self.engine.poll_transmit(now) {
            while let Some(parts) = self.engine.member_output(id) {
                let extend = |member: &mut MemberEnd| {
                    parts.iter().for_each(|part| member.received.extend(*part))
                };
                self.members.entry(id).and_modify(extend);
                let count = parts.iter().map(|part| part.len()).sum();
                self.engine.handle_member_written(id, count, true, now);
            }
        }
    }
}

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
        let Some(room) = (!client.unsent.is_empty())
            .then(|| engine.session_input(id))
            .flatten()
        else {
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
