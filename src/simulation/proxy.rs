//! A real engine, with its clients and its connections to the modelled members.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::history::{ClientOperation, Floors, KeyLetter};
use super::server::ModelRequest;
use super::world::World;
use crate::engine::harness::{DEFAULT_POOL, Harness};
use crate::engine::{ConnectionId, SessionId, Settings};
use crate::membership::{Listing, Status};
use crate::ring::Roster;
use crate::time::Time;

/// Each client has one request at a time.
const CLIENTS: usize = 8;

struct SimulatedClient {
    session: SessionId,
    running: Option<BegunOperation>,
}

#[derive(Clone, Copy)]
struct BegunOperation {
    key: KeyLetter,
    operation: ClientOperation,
    began: Time,
}

pub struct SimulatedProxy {
    pub paused_until: Time,
    /// Until this time the clients' requests are routed, but linger on their way.
    pub delayed_until: Time,
    /// Until this time one client flushes again and again.
    pub flushing_until: Time,
    /// Operations that begin before this time are not held against the cache.
    pub sick_until: Time,
    /// The clients begin an operation in one step of this many.
    pub steps_per_operation: u32,
    /// Until this time the proxy cannot reach the pod `cut_off_from`.
    cut_off_until: Time,
    cut_off_from: usize,
    /// How late the proxy hears of each listing.
    lag: Duration,
    timeout: Duration,
    heard: Option<Listing>,
    harness: Harness,
    /// For each connection: the life of the memcached that accepted it.
    lives: BTreeMap<ConnectionId, u64>,
    /// With the time at which each arrives.
    replies_under_way: BTreeMap<ConnectionId, VecDeque<(Time, Vec<u8>)>>,
    clients: [SimulatedClient; CLIENTS],
    /// The client that flushes.
    flusher: SessionId,
    /// While a flush runs: the floors that hold once it is acknowledged.
    flush_floors: Option<Floors>,
}

impl SimulatedProxy {
    pub fn new(lag: Duration, timeout: Duration, world: &World) -> Self {
        let settings = Settings {
            read_errors: true,
            ..Settings::default()
        };
        let mut harness = Harness::new(&settings, timeout, world.cache.clone(), world.now);
        let clients = std::array::from_fn(|_| SimulatedClient {
            session: harness.open_session(),
            running: None,
        });
        let flusher = harness.open_session();
        Self {
            paused_until: Time::LONG_AGO,
            delayed_until: Time::LONG_AGO,
            flushing_until: Time::LONG_AGO,
            sick_until: Time::LONG_AGO,
            steps_per_operation: 2,
            cut_off_until: Time::LONG_AGO,
            cut_off_from: 0,
            lag,
            timeout,
            heard: None,
            harness,
            lives: BTreeMap::new(),
            replies_under_way: BTreeMap::new(),
            clients,
            flusher,
            flush_floors: None,
        }
    }

    pub fn cut_off(&mut self, pod: usize, until: Time) {
        self.cut_off_from = pod;
        self.cut_off_until = until;
    }

    /// Whether a member has run a write of a moving key, and the write's note is still on its way.
    pub fn is_between_write_and_note(&self) -> bool {
        let mut members = self.harness.members.values();
        members.any(|member| member.received.starts_with(b"add __memring:note:"))
    }

    /// The clients go with the proxy, so what they were doing is not counted against the cache.
    pub fn restart(&mut self, world: &mut World) {
        for running in self.clients.iter().filter_map(|client| client.running) {
            world
                .history
                .end(running.key, running.operation, false, None, Duration::ZERO);
        }
        *self = Self::new(self.lag, self.timeout, world);
    }

    pub fn step(&mut self, world: &mut World) {
        self.deliver_requests(world);
        let now = world.now;
        if now < self.paused_until {
            return;
        }
        self.hear_discovery(world);
        self.start_operation(world);
        self.start_flush(world);
        self.harness.run(now);
        self.break_dead_connections(world);
        self.finish_requests(world);
    }

    fn hear_discovery(&mut self, world: &mut World) {
        if self.heard.as_ref() == Some(world.listing(self.lag)) {
            return;
        }

        let listing = self.heard.insert(world.listing(self.lag).clone());
        let roster = Roster::new(world.placement, listing.with(Status::Ready).cloned());
        let ring = world.ring(&Arc::new(roster));
        let leaving = listing
            .with(Status::Leaving)
            .map(|member| member.identity.clone())
            .collect();
        self.harness
            .engine
            .handle_listing(DEFAULT_POOL, ring, leaving, world.now);
    }

    fn start_operation(&mut self, world: &mut World) {
        let Some(client) = self
            .clients
            .iter_mut()
            .find(|client| client.running.is_none())
        else {
            return;
        };
        let is_due = match self.steps_per_operation {
            2 => world.random.bool(),
            steps => world.random.u32(..steps) == 0,
        };
        if !is_due {
            return;
        }

        let (key, operation) = world.history.begin(&mut world.random);
        client.running = Some(BegunOperation {
            key,
            operation,
            began: world.now,
        });
        let key = char::from(key);
        let request = match operation {
            ClientOperation::Read { .. } => format!("get {key}\r\n"),
            ClientOperation::Write { delete: true, .. } => format!("delete {key}\r\n"),
            ClientOperation::Write { version, .. } => {
                let length = version.to_string().len();
                format!("set {key} 0 0 {length}\r\n{version}\r\n")
            }
        };
        send(&mut self.harness, client.session, &request);
    }

    fn start_flush(&mut self, world: &World) {
        if self.flush_floors.is_none() && world.now < self.flushing_until {
            self.flush_floors = Some(world.history.begin_flush());
            send(&mut self.harness, self.flusher, "flush_all\r\n");
        }
    }

    fn finish_requests(&mut self, world: &mut World) {
        for client in &mut self.clients {
            let Some(running) = client.running else {
                continue;
            };
            let Some(reply) = take_reply(&mut self.harness, client.session) else {
                continue;
            };
            client.running = None;

            let seen = reply.lines().nth(1).map(|version| version.parse().unwrap());
            let succeeded = !reply.starts_with("SERVER_ERROR");
            let took = world.now.since(running.began);
            let cost = world
                .history
                .end(running.key, running.operation, succeeded, seen, took);
            if running.began >= self.sick_until {
                world.history.charge(running.key, cost);
            }
        }

        if let Some(reply) = take_reply(&mut self.harness, self.flusher) {
            let floors = self.flush_floors.take().unwrap();
            world.history.end_flush(floors, reply == "OK\r\n");
        }
    }

    /// The members run requests whether or not the proxy is paused. Their replies wait in its
    /// sockets.
    fn deliver_requests(&mut self, world: &mut World) {
        let now = world.now;
        let is_delayed = world.now < self.delayed_until;
        for (&id, member) in &mut self.harness.members {
            if member.received.is_empty() {
                continue;
            }
            let pod = usize::from(member.address.port());
            let mut random = world.random.fork();
            let life = world.pods[pod].life;
            let delay = world.pods[pod].delay;
            if now < self.cut_off_until && pod == self.cut_off_from {
                continue;
            }
            let Some(memcached) = world.memcached(pod) else {
                continue;
            };
            let has_restarted = *self.lives.entry(id).or_insert(life) != life;
            if has_restarted || random.u8(..4) == 0 {
                continue;
            }

            while let Some(request) = ModelRequest::parse(&member.received) {
                if is_delayed && !request.is_control() {
                    break;
                }
                let mut reply = Vec::new();
                request.execute(memcached, now, &mut reply);
                self.replies_under_way
                    .entry(id)
                    .or_default()
                    .push_back((now + delay, reply));
                member.received.drain(..request.size);
                // Others may come between any two requests, such as a write and its journal entry.
                if random.u8(..16) == 0 {
                    break;
                }
            }
        }

        self.replies_under_way.retain(|id, replies| {
            let Some(member) = self.harness.members.get_mut(id) else {
                return false;
            };
            while let Some((_, reply)) = replies.pop_front_if(|(due, _)| *due <= now) {
                member.unsent.extend(reply);
            }
            !replies.is_empty()
        });
    }

    /// A memcached that is dead or has restarted resets its connections. One that is frozen does
    /// not.
    fn break_dead_connections(&mut self, world: &World) {
        let members = &self.harness.members;
        self.lives.retain(|id, _| members.contains_key(id));

        let mut dead = Vec::new();
        for (&id, member) in members {
            let pod = &world.pods[usize::from(member.address.port())];
            let has_restarted = self.lives.get(&id).is_some_and(|&life| life != pod.life);
            if pod.memcached.is_none() || has_restarted {
                dead.push(id);
            }
        }
        for id in dead {
            self.harness.break_connection(id, world.now);
        }
    }
}

fn send(harness: &mut Harness, session: SessionId, request: &str) {
    let client = harness.clients.get_mut(&session).unwrap();
    client.unsent.extend(request.bytes());
}

fn take_reply(harness: &mut Harness, session: SessionId) -> Option<String> {
    let client = harness.clients.get_mut(&session).unwrap();
    let reply = String::from_utf8(mem::take(&mut client.received)).unwrap();
    (!reply.is_empty()).then_some(reply)
}
