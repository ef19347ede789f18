//! Steps the keepers and the proxies, and injects faults.

use std::time::Duration;

use super::keeper::ModelKeeper;
use super::memcached::StoredItems;
use super::proxy::SimulatedProxy;
use super::world::{PODS, STEP, World};
use crate::handoff::LEASE_WAIT;
use crate::ring::Placement;
use crate::time::Time;

/// Faults are injected only with this many proxies.
const PROXIES: usize = 3;

/// One cache, with its keepers and its proxies.
pub struct SimulatedCache {
    pub world: World,
    pub proxies: Vec<SimulatedProxy>,
    keepers: [Option<ModelKeeper>; PODS],
}

impl SimulatedCache {
    /// Starts a cache with three members on the ring, and no proxy yet.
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

    /// Adds a proxy that hears of each listing `lag` late, and drops a member that is silent for
    /// `timeout`.
    pub fn add_proxy(&mut self, lag: Duration, timeout: Duration) {
        self.proxies
            .push(SimulatedProxy::new(lag, timeout, &self.world));
    }

    /// Injects what a healthy cache has every day: a flush, evictions, or a throttled keeper.
    pub fn inject_routine(&mut self) {
        let now = self.world.now;
        let until = now + self.world.span(6000);
        let index = self.world.random.usize(..PODS);
        match self.world.random.u8(..8) {
            0 => self.proxies[index % PROXIES].flushing_until = now + 2 * STEP,
            1 => self.proxies[index % PROXIES].flushing_until = until,
            2 => self.inject_delayed_flush(),
            3..7 => self.world.pods[index].evicting = (until, self.world.random.u8(..)),
            _ => {
                let until = now + self.world.span(300);
                let pod = &mut self.world.pods[index];
                pod.keeper_paused_until = pod.keeper_paused_until.max(until);
            }
        }
    }

    fn inject_delayed_flush(&mut self) {
        let now = self.world.now;
        let second = Duration::from_secs(1);
        // If delayed flushes followed each other without a break, memcached would store nothing at
        // all.
        if now < self.world.pods[0].flushing_until + second {
            return;
        }
        for pod in &mut self.world.pods {
            pod.flushing_until = now + second;
        }
    }

    /// Injects a crash, a pause, a partition or a shortage of memory.
    pub fn inject_fault(&mut self) {
        let until = self.world.now + self.world.span(9000);
        let index = self.world.random.usize(..PODS);
        let choice = self.world.random.u8(..13);
        let none_lost = !self.world.pods.iter().any(|pod| pod.is_lost());
        let pod = &mut self.world.pods[index];
        if pod.is_lost() {
            return;
        }

        match choice {
            0 => pod.keeper = None,
            1 => {
                pod.keeper = None;
                pod.keeper_paused_until = until;
            }
            2 => pod.keeper_paused_until = until,
            3 => pod.restart_memcached(until),
            4 => pod.freeze(until),
            5 | 6 => pod.refusing_until = until,
            7 => self.proxies[index % PROXIES].paused_until = until,
            9 => pod.cut_off_until = until,
            // A node is lost for good, and discovery says so a little later.
            10 | 11 if index >= 2 && none_lost => {
                pod.cut_off_until = Time::NEVER;
                if choice == 10 {
                    pod.freeze(Time::NEVER);
                }
                self.run_for(until.since(self.world.now));
                let count = self.world.random.usize(2..=PODS);
                self.world.announce(count);
            }
            // A pod is stopped without a word to discovery, and later comes back empty.
            12 => {
                let extra = Duration::from_millis(self.world.random.u64(..600));
                pod.departure = Some(self.world.now + LEASE_WAIT + extra);
                self.run_for(until.since(self.world.now));
                let pod = &mut self.world.pods[index];
                pod.memcached = None;
                pod.keeper = None;
                pod.departure = None;
                pod.life += 1;
            }
            _ => self.proxies[index % PROXIES].delayed_until = until,
        }
    }

    pub fn step(&mut self) {
        self.world.now += STEP;
        let now = self.world.now;

        for index in 0..PODS {
            self.step_memcached(index);
            self.step_keeper(index);
        }
        for pod in &mut self.world.pods {
            if let Some(memcached) = &mut pod.memcached
                && now < pod.flushing_until
            {
                memcached.items = StoredItems::default();
            }
        }
        for proxy in &mut self.proxies {
            proxy.step(&mut self.world);
        }
    }

    /// Starts memcached again if it was killed, and lets it expire and evict.
    fn step_memcached(&mut self, index: usize) {
        let now = self.world.now;
        let pod = &mut self.world.pods[index];
        if now < pod.frozen_until {
            return;
        }

        let memcached = pod.memcached.get_or_insert_default();
        memcached.items.values.retain(|_, item| now < item.expiry);
        memcached.is_short = now < pod.refusing_until;
        let (evicting_until, kind) = pod.evicting;
        if now < evicting_until && self.world.random.u8(..3) > 0 {
            memcached.evict(kind);
        }
    }

    fn step_keeper(&mut self, index: usize) {
        let pod = &self.world.pods[index];
        if self.world.now < pod.keeper_paused_until {
            return;
        }

        // A keeper that was killed is started again.
        if pod.keeper.is_none() {
            self.keepers[index] = None;
        }
        let keeper =
            self.keepers[index].get_or_insert_with(|| ModelKeeper::new(index, &mut self.world));
        keeper.step(&mut self.world);
    }

    pub fn run_for(&mut self, span: Duration) {
        for _ in 0..span.as_millis() / STEP.as_millis() {
            self.step();
        }
    }
}
