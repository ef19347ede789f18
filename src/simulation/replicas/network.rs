//! A real engine with a pool for each zone, and its links to the modelled members.

use std::collections::BTreeMap;
use std::mem;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use crate::engine::harness::Harness;
use crate::engine::{ConnectionId, PoolStatus, ReplicaStatus, RouteTable, Settings};
use crate::membership::{Listing, Status};
use crate::ring::Roster;
use crate::simulation::cluster::SimulatedCache;
use crate::simulation::server::ModelRequest;
use crate::time::Time;

/// Requests on their way. They still arrive after the engine has given up on the connection.
struct Wire {
    zone: usize,
    pod: usize,
    /// The life of the memcached that has accepted the connection.
    life: Option<u64>,
    requests: Vec<u8>,
}

pub struct Process {
    pub zone: usize,
    pub harness: Harness,
    pub pools: Vec<Arc<PoolStatus>>,
    pub paused_until: Time,
    /// By zone and pod: until when nothing gets through.
    pub cut: BTreeMap<(usize, usize), Time>,
    heard: Vec<Option<Listing>>,
    wires: BTreeMap<ConnectionId, Wire>,
}

fn zone_of(address: SocketAddr) -> usize {
    if let IpAddr::V4(ip) = address.ip() {
        ip.octets()[2].into()
    } else {
        0
    }
}

impl Process {
    /// `is_standby` has an entry for each zone that the process knows of, and none for a cache
    /// without replicas.
    pub fn new(
        zone: usize,
        is_standby: &[bool],
        settings: &Settings,
        clusters: &[SimulatedCache],
    ) -> Self {
        let rings = clusters[0].world.cache.clone();
        let now = clusters[0].world.now;
        let mut harness = Harness::new(settings, Settings::DEFAULT_TIMEOUT, rings, now);
        let replica = |(index, &is_standby): (usize, _)| ReplicaStatus {
            zone: index.to_string(),
            is_local: index == zone,
            is_standby,
            ..ReplicaStatus::default()
        };
        let pools = if is_standby.is_empty() {
            let route = harness.add_pool(1, "default", &[], Settings::DEFAULT_TIMEOUT, now);
            let routes = RouteTable::new(vec![route.clone()]);
            harness.engine.set_routes(Arc::new(routes), now);
            vec![route.pool]
        } else {
            harness.use_replicas(is_standby.iter().enumerate().map(replica), now)
        };
        let heard = vec![None; pools.len()];
        Self {
            zone,
            harness,
            pools,
            paused_until: Time::default(),
            cut: BTreeMap::new(),
            heard,
            wires: BTreeMap::new(),
        }
    }

    /// Returns whether the process has run.
    pub fn step(&mut self, clusters: &mut [SimulatedCache]) -> bool {
        self.deliver(clusters);
        let now = clusters[0].world.now;
        if now < self.paused_until {
            return false;
        }
        self.hear_discovery(clusters);
        self.harness.run(now);
        for (&id, member) in &mut self.harness.members {
            let zone = zone_of(member.address);
            let pod = member.address.port().into();
            let wire = self.wires.entry(id).or_insert(Wire {
                zone,
                pod,
                life: None,
                requests: Vec::new(),
            });
            wire.requests.append(&mut member.received);
        }
        // A memcached that is dead or has restarted resets its connections, unless it is out of
        // reach.
        let is_reset = |wire: &Wire| {
            let pod = &clusters[wire.zone].world.pods[wire.pod];
            !self.is_cut(wire, now)
                && (pod.memcached.is_none() || wire.life.is_some_and(|life| life != pod.life))
        };
        let mut reset = Vec::new();
        for (&id, wire) in &self.wires {
            if is_reset(wire) {
                reset.push(id);
            }
        }
        for id in reset {
            self.wires.remove(&id);
            self.harness.break_connection(id, now);
        }
        true
    }

    fn is_cut(&self, wire: &Wire, now: Time) -> bool {
        self.cut
            .get(&(wire.zone, wire.pod))
            .is_some_and(|&until| now < until)
    }

    fn hear_discovery(&mut self, clusters: &mut [SimulatedCache]) {
        for (zone, (pool, heard)) in self.pools.iter().zip(&mut self.heard).enumerate() {
            let listing = clusters[zone].world.listing(Duration::ZERO);
            if heard.as_ref() != Some(listing) {
                let listing = heard.insert(listing.clone());
                let world = &mut clusters[0].world;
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
                    .handle_listing(pool.id, ring, leaving, world.now);
            }
        }
    }

    fn deliver(&mut self, clusters: &mut [SimulatedCache]) {
        let mut wires = mem::take(&mut self.wires);
        for (id, wire) in wires
            .iter_mut()
            .filter(|(_, wire)| !wire.requests.is_empty())
        {
            let world = &mut clusters[wire.zone].world;
            let now = world.now;
            let life = world.pods[wire.pod].life;
            let mut random = world.random.fork();
            let Some(memcached) = world
                .memcached(wire.pod)
                .filter(|_| !self.is_cut(wire, now))
            else {
                continue;
            };
            if *wire.life.get_or_insert(life) != life || random.u8(..4) == 0 {
                continue;
            }
            let mut unread = Vec::new();
            let out = self
                .harness
                .members
                .get_mut(id)
                .map_or(&mut unread, |member| &mut member.unsent);
            while let Some(request) = ModelRequest::parse(&wire.requests) {
                request.execute(memcached, now, out);
                wire.requests.drain(..request.size);
                // Others may come between any two requests.
                if random.u8(..16) == 0 {
                    break;
                }
            }
        }
        wires.retain(|id, wire| {
            self.harness.members.contains_key(id)
                || wire.life.is_some() && !wire.requests.is_empty()
        });
        self.wires = wires;
    }
}
