//! A real engine, with its clients and its connections to the modelled members.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::history::{Key, Operation, Version};
use super::server::Request;
use super::world::World;
use crate::engine::harness::{DEFAULT_POOL, Harness};
use crate::engine::{ConnectionId, SessionId, Settings};
use crate::membership::{Listing, Status};
use crate::ring::Roster;
use crate::time::Time;

/// Each has one request at a time.
const CLIENTS: usize = 8;

/// A client's operation, and when it began.
type Running = (Key, Operation, Time);

pub struct Proxy {
    pub paused_until: Time,
    /// Its clients' requests are routed, but linger on their way.
    pub delayed_until: Time,
    /// One of its clients flushes again and again.
    pub flushing_until: Time,
    /// Until when it cannot reach which pod.
    pub cut_off: (Time, usize),
    /// What it begins before this time is not held against the cache.
    pub sick_until: Time,
    lag: Duration,
    timeout: Duration,
    heard: Option<Listing>,
    harness: Harness,
    /// For each connection: the life of the memcached that accepted it.
    lives: BTreeMap<ConnectionId, u64>,
    /// With the time at which each arrives.
    replies_under_way: BTreeMap<ConnectionId, VecDeque<(Time, Vec<u8>)>>,
    clients: [(SessionId, Option<Running>); CLIENTS],
    /// The client that flushes, and the floors that hold once its flush is acknowledged.
    flusher: (SessionId, Option<BTreeMap<Key, Version>>),
}

impl Proxy {
    pub fn new(lag: Duration, timeout: Duration, world: &World) -> Self {
        let settings = Settings {
            read_errors: true,
            ..Settings::default()
        };
        let mut harness = Harness::new(&settings, timeout, world.cache.clone(), world.now);
        let clients = [(); CLIENTS].map(|()| (harness.open_session(), None));
        let flusher = (harness.open_session(), None);
        let (paused_until, delayed_until, flushing_until, heard, lives) = Default::default();
        Self {
            paused_until,
            delayed_until,
            flushing_until,
            cut_off: (Time::LONG_AGO, 0),
            sick_until: Time::LONG_AGO,
            replies_under_way: BTreeMap::new(),
            lag,
            timeout,
            heard,
            harness,
            lives,
            clients,
            flusher,
        }
    }

    /// Its clients go with it, so what they were doing is not counted against the cache.
    pub fn restart(&mut self, world: &mut World) {
        for (key, operation, _) in self.clients.iter().filter_map(|(_, running)| *running) {
            world
                .history
                .end(key, operation, false, None, Duration::ZERO);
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
        self.start_requests(world);
        self.harness.run(now);
        self.break_dead_connections(world);
        self.finish_requests(world);
    }

    fn hear_discovery(&mut self, world: &mut World) {
        if self.heard.as_ref() != Some(world.listing(self.lag)) {
            let listing = self.heard.insert(world.listing(self.lag).clone());
            let ring = world.ring(&Arc::new(Roster::new(
                world.placement,
                listing.with(Status::Ready).cloned(),
            )));
            let leaving = listing
                .with(Status::Leaving)
                .map(|member| member.identity.clone())
                .collect();
            self.harness
                .engine
                .handle_listing(DEFAULT_POOL, ring, leaving, world.now);
        }
    }

    fn start_requests(&mut self, world: &mut World) {
        let mut send = |session, request: String| {
            self.harness
                .clients
                .get_mut(&session)
                .unwrap()
                .unsent
                .extend(request.bytes())
        };
        if let Some((session, running)) = self
            .clients
            .iter_mut()
            .find(|(_, running)| running.is_none())
            && world.random.bool()
        {
            let (key, operation) = world.history.begin(&mut world.random);
            *running = Some((key, operation, world.now));
            let key = char::from(key);
            send(
                *session,
                match operation {
                    Operation::Read { .. } => format!("get {key}\r\n"),
                    Operation::Write { delete: true, .. } => format!("delete {key}\r\n"),
                    Operation::Write { version, .. } => {
                        format!(
                            "set {key} 0 0 {}\r\n{version}\r\n",
                            version.to_string().len()
                        )
                    }
                },
            );
        }
        if let (session, floors @ None) = &mut self.flusher
            && world.now < self.flushing_until
        {
            *floors = Some(world.history.begin_flush());
            send(*session, "flush_all\r\n".into());
        }
    }

    fn finish_requests(&mut self, world: &mut World) {
        let mut reply_to = |session| {
            let received = mem::take(&mut self.harness.clients.get_mut(&session).unwrap().received);
            String::from_utf8(received)
                .ok()
                .filter(|reply| !reply.is_empty())
        };
        for (session, running) in self
            .clients
            .iter_mut()
            .filter(|(_, running)| running.is_some())
        {
            if let Some(reply) = reply_to(*session) {
                let (key, operation, began) = running.take().unwrap();
                let seen = reply.lines().nth(1).map(|version| version.parse().unwrap());
                let succeeded = !reply.starts_with("SERVER_ERROR");
                let cost =
                    world
                        .history
                        .end(key, operation, succeeded, seen, world.now.since(began));
                if began >= self.sick_until {
                    world.history.charge(key, cost);
                }
            }
        }
        if let Some(reply) = reply_to(self.flusher.0) {
            world
                .history
                .end_flush(self.flusher.1.take().unwrap(), reply == "OK\r\n");
        }
    }

    /// The members run requests whether or not the proxy is paused. Their replies wait in its sockets.
    fn deliver_requests(&mut self, world: &mut World) {
        let now = world.now;
        let is_delayed = world.now < self.delayed_until;
        for (&id, member) in self
            .harness
            .members
            .iter_mut()
            .filter(|(_, member)| !member.received.is_empty())
        {
            let pod = usize::from(member.address.port());
            let mut random = world.random.fork();
            let life = world.pods[pod].life;
            let delay = world.pods[pod].delay;
            let is_cut_off = now < self.cut_off.0 && pod == self.cut_off.1;
            let Some(memcached) = world.memcached(pod).filter(|_| !is_cut_off) else {
                continue;
            };
            if *self.lives.entry(id).or_insert(life) != life || random.u8(..4) == 0 {
                continue;
            }
            while let Some(request) = Request::parse(&member.received)
                .filter(|request| !is_delayed || request.is_control())
            {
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

    /// A memcached that is dead or has restarted resets its connections. One that is frozen does not.
    fn break_dead_connections(&mut self, world: &World) {
        let members = &self.harness.members;
        self.lives.retain(|id, _| members.contains_key(id));
        let pods = members
            .iter()
            .map(|(&id, member)| (id, &world.pods[usize::from(member.address.port())]));
        let dead = pods.filter(|(id, pod)| {
            pod.memcached.is_none() || self.lives.get(id).is_some_and(|&life| life != pod.life)
        });
        for id in Vec::from_iter(dead.map(|(id, _)| id)) {
            self.harness.break_connection(id, world.now);
        }
    }
}
