//! Steps the keepers and the proxies, and injects faults.

use std::time::Duration;

use super::keeper::Keeper;
use super::memcached::Items;
use super::proxy::Proxy;
use super::world::{PODS, STEP, World};
use crate::handoff::LEASE_WAIT;
use crate::ring::Placement;
use crate::time::Time;

/// Faults are injected only with this many proxies.
const PROXIES: usize = 3;

pub struct Cluster {
    pub world: World,
    pub proxies: Vec<Proxy>,
    keepers: [Option<Keeper>; PODS],
}

impl Cluster {
    /// With three members on the ring, and no proxy yet.
    pub fn start(seed: u64, zone: u8, placement: Placement) -> Self {
        // The engines take their random numbers from here.
        fastrand::seed(seed);
        let mut cluster = Self {
            world: World::new(seed, zone, placement),
            proxies: Vec::new(),
            keepers: Default::default(),
        };
        cluster.run_for(Duration::from_secs(6));
        cluster
    }

    /// It hears of each listing `lag` late, and drops a member that is silent for `timeout`.
    pub fn add_proxy(&mut self, lag: Duration, timeout: Duration) {
        self.proxies.push(Proxy::new(lag, timeout, &self.world));
    }

    pub fn inject_routine(&mut self) {
        let until = self.world.now + self.world.span(6000);
        let index = self.world.random.usize(..PODS);
        match self.world.random.u8(..8) {
            0 => self.proxies[index % PROXIES].flushing_until = self.world.now + 2 * STEP,
            1 => self.proxies[index % PROXIES].flushing_until = until,
            // While delayed flushes follow each other without a break, memcached stores nothing at all.
            2 if self.world.now < self.world.pods[0].flushing_until + Duration::from_secs(1) => {}
            2 => self
                .world
                .pods
                .iter_mut()
                .for_each(|pod| pod.flushing_until = self.world.now + Duration::from_secs(1)),
            3..7 => self.world.pods[index].evicting = (until, self.world.random.u8(..)),
            _ => {
                let until = self.world.now + self.world.span(300);
                self.world.pods[index].keeper_paused_until =
                    self.world.pods[index].keeper_paused_until.max(until);
            }
        }
    }

    pub fn inject_fault(&mut self) {
        let until = self.world.now + self.world.span(9000);
        let index = self.world.random.usize(..PODS);
        let none_lost = self
            .world
            .pods
            .iter()
            .all(|pod| pod.cut_off_until != Time::NEVER);
        let pod = &mut self.world.pods[index];
        match self.world.random.u8(..13) {
            _ if pod.cut_off_until == Time::NEVER => {}
            9 => pod.cut_off_until = until,
            // A node is lost for good, and discovery says so a little later.
            choice @ (10 | 11) if index >= 2 && none_lost => {
                pod.cut_off_until = Time::NEVER;
                if choice == 10 {
                    pod.frozen_until = Time::NEVER;
                    pod.keeper_paused_until = Time::NEVER;
                }
                self.run_for(until.since(self.world.now));
                let count = self.world.random.usize(2..=PODS);
                self.world.announce(count);
            }
            // A pod is stopped without a word to discovery, and later comes back empty.
            12 => {
                pod.departure = Some(
                    self.world.now
                        + LEASE_WAIT
                        + Duration::from_millis(self.world.random.u64(..600)),
                );
                self.run_for(until.since(self.world.now));
                let pod = &mut self.world.pods[index];
                pod.memcached = None;
                pod.keeper = None;
                pod.departure = None;
                pod.life += 1;
            }
            0 => pod.keeper = None,
            1 => (pod.keeper, pod.keeper_paused_until) = (None, until),
            2 => pod.keeper_paused_until = until,
            3 => (pod.memcached, pod.life, pod.frozen_until) = (None, pod.life + 1, until),
            4 => (pod.frozen_until, pod.keeper_paused_until) = (until, until),
            5 | 6 => pod.refusing_until = until,
            7 => self.proxies[index % PROXIES].paused_until = until,
            _ => self.proxies[index % PROXIES].delayed_until = until,
        }
    }

    pub fn step(&mut self) {
        self.world.now += STEP;
        for index in 0..PODS {
            let pod = &mut self.world.pods[index];
            if self.world.now >= pod.frozen_until {
                let memcached = pod.memcached.get_or_insert_default();
                memcached
                    .items
                    .values
                    .retain(|_, item| self.world.now < item.expiry);
                memcached.is_short = self.world.now < pod.refusing_until;
                if self.world.now < pod.evicting.0 && self.world.random.u8(..3) > 0 {
                    memcached.evict(pod.evicting.1);
                }
            }
            if self.world.now >= pod.keeper_paused_until {
                // A keeper that was killed is started again.
                self.keepers[index].take_if(|_| pod.keeper.is_none());
                self.keepers[index]
                    .get_or_insert_with(|| Keeper::new(index, &mut self.world))
                    .step(&mut self.world);
            }
        }
        for pod in self
            .world
            .pods
            .iter_mut()
            .filter(|pod| self.world.now < pod.flushing_until)
        {
            pod.memcached
                .iter_mut()
                .for_each(|memcached| memcached.items = Items::default());
        }
        self.proxies
            .iter_mut()
            .for_each(|proxy| proxy.step(&mut self.world));
    }

    pub fn run_for(&mut self, span: Duration) {
        (0..span.as_millis() / STEP.as_millis()).for_each(|_| self.step());
    }
}
