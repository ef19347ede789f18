//! Steps the zones' clusters and the processes that span them, and injects faults.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;

use super::clients::{Load, ZoneProxy};
use super::history::{ClientAction, ReplicaHistory};
use super::network::Process;
use super::repairs::RepairKeeper;
use crate::simulation::cluster::SimulatedCache;
use crate::simulation::history::KEYS;
use crate::simulation::tests::modulo;
use crate::simulation::world::{PODS, STEP};
use crate::time::Time;

pub struct Zones {
    pub clusters: Vec<SimulatedCache>,
    /// There is one proxy in each zone.
    pub proxies: Vec<ZoneProxy>,
    /// By zone and pod.
    keepers: BTreeMap<(usize, usize), RepairKeeper>,
    /// What a process is told when it starts. It has an entry for each zone in the configuration.
    pub is_standby: Vec<bool>,
    pub load: Load,
    pub history: ReplicaHistory,
    pub random: Rng,
}

impl Zones {
    /// Starts `count` clusters, and stores every key. Without `is_standby` it is a plain cache.
    pub fn start(seed: u64, count: usize, is_standby: &[bool]) -> Self {
        let mut clusters: Vec<_> = (0..count as u8)
            .map(|zone| SimulatedCache::start(seed * 8 + u64::from(zone), zone, modulo()))
            .collect();
        let rings = clusters[0].world.cache.clone();
        for cluster in &mut clusters {
            cluster.world.cache = rings.clone();
        }
        let proxy_count = if is_standby.is_empty() { 3 } else { count };
        let proxies = (0..proxy_count)
            .map(|zone| ZoneProxy::new(zone, is_standby, &clusters))
            .collect();
        let keepers = BTreeMap::new();
        let history = ReplicaHistory::default();
        let random = Rng::with_seed(seed);
        let mut zones = Self {
            clusters,
            proxies,
            keepers,
            is_standby: is_standby.into(),
            load: Load::None,
            history,
            random,
        };
        let allows_list = is_standby.len() > 2 && !is_standby.contains(&true);
        zones.run_until(Duration::from_secs(10), |zones| {
            !zones.trusted().contains(&false) && zones.trusts_members() == allows_list
        });
        zones.run_for(Duration::from_millis(1500));
        for key in KEYS {
            let request = zones.history.begin(key, ClientAction::Set, zones.now());
            zones.proxies[0].send(usize::from(key) % 4, request);
            zones.run_for(5 * STEP);
        }
        zones.run_for(Duration::from_millis(300));
        zones
    }

    pub fn now(&self) -> Time {
        self.clusters[0].world.now
    }

    pub fn span(&mut self, most_millis: u64) -> Duration {
        Duration::from_millis(self.random.u64(..most_millis))
    }

    pub fn run_for(&mut self, span: Duration) {
        for _ in 0..span.as_millis() / STEP.as_millis() {
            self.step();
        }
    }

    /// Returns whether the state was reached within the `limit`.
    pub fn run_until(&mut self, limit: Duration, is_reached: impl Fn(&Self) -> bool) -> bool {
        let deadline = self.now() + limit;
        while !is_reached(self) && self.now() < deadline {
            self.step();
        }
        is_reached(self)
    }

    fn step(&mut self) {
        for zone in 0..self.clusters.len() {
            let pods = &self.clusters[zone].world.pods;
            self.keepers
                .retain(|&(other, pod), _| other != zone || pods[pod].keeper.is_some());
            self.clusters[zone].step();
        }
        for (zone, pod) in
            (0..self.is_standby.len()).flat_map(|zone| (0..PODS).map(move |pod| (zone, pod)))
        {
            let world = &self.clusters[zone].world;
            let is_listed = world
                .listing(Duration::ZERO)
                .status(&world.pods[pod].identity)
                .is_some();
            if is_listed && world.pods[pod].keeper.is_some() {
                self.keepers.entry((zone, pod)).or_insert_with(|| {
                    RepairKeeper::new(zone, pod, &self.is_standby, &self.clusters)
                });
            }
        }
        for keeper in self.keepers.values_mut() {
            keeper.step(&mut self.clusters);
        }
        for proxy in &mut self.proxies {
            proxy.step(
                &mut self.clusters,
                self.load,
                &mut self.history,
                &mut self.random,
            );
        }
    }

    /// What the old proxy's clients were doing may or may not take effect.
    pub fn restart_proxy(&mut self, zone: usize) {
        let cut = std::mem::take(&mut self.proxies[zone].process.cut);
        self.proxies[zone] = ZoneProxy::new(zone, &self.is_standby, &self.clusters);
        self.proxies[zone].process.cut = cut;
    }

    /// Restarts a proxy with settings under which it goes by format 1, as an earlier release does.
    pub fn restart_proxy_in_format_1(&mut self, zone: usize) {
        let last = self.is_standby.len() - 1;
        self.is_standby[last] = true;
        self.restart_proxy(zone);
        self.is_standby[last] = false;
    }

    /// A proxy that goes by format 1 comes, or leaves if it is there.
    pub fn inject_format_change(&mut self) {
        if self.trusts_members() {
            self.restart_proxy_in_format_1(1);
        } else {
            self.restart_proxy(1);
        }
    }

    /// Gives the keepers of a zone the present configuration.
    pub fn reconfigure_keepers(&mut self, zone: usize) {
        self.keepers.retain(|&(other, _), _| other != zone);
    }

    /// The pod comes back empty.
    pub fn kill(&mut self, zone: usize, pod: usize, until: Time) {
        let pod = &mut self.clusters[zone].world.pods[pod];
        pod.memcached = None;
        pod.keeper = None;
        pod.life += 1;
        pod.frozen_until = until;
        pod.keeper_paused_until = until;
    }

    /// Cuts the links from the processes that `from` picks to the pods in `zone` that `to` picks.
    fn cut(
        &mut self,
        from: impl Fn(&Process) -> bool,
        zone: usize,
        to: impl Fn(usize) -> bool,
        until: Time,
    ) {
        let keepers = self.keepers.values_mut().map(|keeper| &mut keeper.process);
        for process in keepers
            .chain(self.proxies.iter_mut().map(|proxy| &mut proxy.process))
            .filter(|it| from(it))
        {
            process.cut.extend(
                (0..PODS)
                    .filter(|&pod| to(pod))
                    .map(|pod| ((zone, pod), until)),
            );
        }
    }

    pub fn separate(&mut self, one: usize, other: usize, until: Time) {
        self.cut(|process| process.zone == one, other, |_| true, until);
        self.cut(|process| process.zone == other, one, |_| true, until);
    }

    pub fn isolate(&mut self, isolated: usize, until: Time) {
        for zone in 0..self.clusters.len() {
            self.cut(
                |process| (process.zone == isolated) != (zone == isolated),
                zone,
                |_| true,
                until,
            );
        }
    }

    /// No process dies, and no item is lost.
    pub fn inject_partition(&mut self) {
        let until = self.now() + self.span(4000);
        let count = self.clusters.len();
        let zone = self.random.usize(..count);
        let other = self.random.usize(..count);
        let pod = self.random.usize(..3);
        match self.random.u8(..7) {
            0 | 1 => self.isolate(zone, until),
            2 => self.cut(|process| process.zone == other, zone, |_| true, until),
            // The keepers see nothing wrong, and would repair the member while the proxy still
            // skips it.
            3 | 4 => self.proxies[other]
                .process
                .cut
                .extend([((zone, pod), until + Duration::from_secs(3))]),
            5 => self.proxies[zone].process.paused_until = until,
            _ => self.clusters[zone].world.pods[pod].frozen_until = until,
        }
    }

    /// The keepers lose a member for a while, and one proxy for longer. The others still reach it.
    pub fn inject_disputed_member(&mut self) {
        let until = self.now() + Duration::from_secs(1) + self.span(1000);
        let zone = self.random.usize(..self.clusters.len());
        let pod = self.random.usize(..3);
        for keeper in self.keepers.values_mut() {
            keeper.process.cut.insert((zone, pod), until);
        }
        let later = until + self.span(2500);
        let proxy = self.random.usize(..self.clusters.len());
        self.proxies[proxy].process.cut.insert((zone, pod), later);
    }

    /// For two seconds requests overtake each other on slow links, while a client flushes now and
    /// then.
    pub fn inject_jitter(&mut self) {
        for _ in 0..20 {
            let until = self.now() + self.span(250);
            let count = self.clusters.len();
            let zone = self.random.usize(..count);
            let other = self.random.usize(..count);
            self.proxies[other]
                .process
                .cut
                .extend((0..PODS).map(|pod| ((zone, pod), until)));
            if self.random.u8(..3) == 0 {
                self.proxies[other].flushing_until = self.now() + 2 * STEP;
            }
            self.run_for(10 * STEP);
        }
    }

    pub fn inject_loss(&mut self) {
        let until = self.now() + self.span(5000);
        let brief = self.now() + self.span(300);
        let zone = self.random.usize(..self.clusters.len());
        let index = self.random.usize(..3);
        let pod = &mut self.clusters[zone].world.pods[index];
        match self.random.u8(..10) {
            0 => {
                for pod in 0..PODS {
                    self.kill(zone, pod, until);
                }
            }
            1 => self.kill(zone, index, until),
            2 => {
                pod.memcached = None;
                pod.life += 1;
                pod.frozen_until = brief;
            }
            3 => {
                pod.keeper = None;
                pod.keeper_paused_until = until;
            }
            4 => pod.refusing_until = until,
            5 => pod.evicting = (until, self.random.u8(..)),
            6 => {
                if let Some(memcached) = &mut pod.memcached {
                    memcached.items.values.retain(|_, _| self.random.bool());
                }
            }
            7 => self.restart_proxy(zone),
            _ => self.proxies[zone].flushing_until = if self.random.bool() { brief } else { until },
        }
    }

    /// Whether the first proxy trusts each zone.
    pub fn trusted(&self) -> Vec<bool> {
        let replicas = self.proxies[0]
            .process
            .pools
            .iter()
            .flat_map(|pool| &pool.replica);
        replicas
            .map(|replica| replica.is_trusted.load(Relaxed))
            .collect()
    }

    /// Whether the first proxy goes by format 2.
    pub fn trusts_members(&self) -> bool {
        let replica = self.proxies[0].process.pools[0].replica.as_ref();
        replica.is_some_and(|replica| replica.trusts_members.load(Relaxed))
    }

    /// The pod that owns `key` in `zone`.
    pub fn owner(&self, zone: usize, key: u8) -> usize {
        let ring = self.proxies[0].process.pools[zone].ring().unwrap().ring;
        self.clusters[zone]
            .world
            .pod(ring.owner_identity(&[key]).unwrap())
    }

    /// What the key's owner in each zone has.
    pub fn copies(&self, key: u8) -> Vec<Option<&str>> {
        let mut copies = Vec::new();
        for zone in 0..self.proxies[0].process.pools.len() {
            let owner = &self.clusters[zone].world.pods[self.owner(zone, key)];
            let memcached = owner.memcached.as_ref();
            let item = memcached.and_then(|memcached| memcached.items.values.get(&[key][..]));
            copies.push(item.map(|item| item.text()));
        }
        copies
    }
}
