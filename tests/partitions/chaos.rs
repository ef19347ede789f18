//! Seeded faults under recorded load, through a proxy in each of three zones. The members are full
//! and evicting.

use std::sync::atomic::AtomicBool;
use std::thread::{self, sleep};
use std::time::Duration;

use crate::support::chaos::{
    Findings, Footprint, StopOnDrop, drive, fill, has_exact_flushes, store_witnesses,
};
use crate::support::history::{self, Operation};
use crate::support::hosts::Hosts;
use crate::support::proxy::BROKEN_RULE;
use crate::support::{Cache, Proxy, Setup, Zones};

/// The other zones write without one that is cut off for this long.
const LONG_ENOUGH_TO_BE_SKIPPED: Duration = Duration::from_secs(3);
/// After this time every proxy reads a healed zone again.
const LONGER_THAN_A_MARKS_LEASE: Duration = Duration::from_secs(1);
const ZONES: usize = 3;
const PODS: usize = 3;

struct Chaos {
    zones: Zones,
    proxies: Vec<Proxy>,
    random: fastrand::Rng,
    findings: Findings,
    flushes: Vec<Operation>,
}

impl Chaos {
    /// Lets a fault, or the calm before one, last for a random time.
    fn pause(&mut self, most_millis: u64) {
        sleep(Duration::from_millis(self.random.u64(..most_millis)));
    }

    /// Begins a fault, and ends it after up to four seconds. With `nests`, another may come and go
    /// meanwhile.
    fn fault(&mut self, zone: usize, nests: bool) {
        let other = (zone + self.random.usize(1..ZONES)) % ZONES;
        let pod = self.random.usize(..2);
        let choice = self.random.u8(..10);
        let hosts = self.zones.hosts.as_ref().unwrap();
        match choice {
            0..=2 => hosts.isolate(zone),
            3 => hosts.cut(zone, other),
            4 => hosts.cut_address(self.zones.caches[zone].pods[pod].address.ip()),
            5 => self.zones.kill(zone, pod),
            6 => {
                for pod in 0..PODS {
                    self.zones.kill(zone, pod);
                }
            }
            7 => self.zones.caches[zone].memcached(pod).process.freeze(),
            8 => self.proxies[zone].process.freeze(),
            _ => self.zones.caches[zone].keeper(pod).freeze(),
        }
        self.findings.faults += 1;
        self.pause(4000);
        if nests {
            self.fault(other, false);
        }
        match choice {
            0..=4 => self.zones.hosts.as_ref().unwrap().heal(),
            5 => self.zones.change(zone, |cache| cache.start_pod(pod)),
            6 => self.zones.change(zone, |cache| {
                for pod in 0..PODS {
                    cache.start_pod(pod);
                }
            }),
            7 => self.zones.caches[zone].memcached(pod).process.thaw(),
            8 => self.proxies[zone].process.thaw(),
            _ => self.zones.caches[zone].keeper(pod).thaw(),
        }
    }

    fn cut_off(&mut self) {
        let hosts = self.zones.hosts.as_ref().unwrap();
        let zone = self.findings.faults % ZONES;
        sleep(crate::LONGER_THAN_A_RECONNECT);
        hosts.isolate(zone);
        sleep(LONG_ENOUGH_TO_BE_SKIPPED);
        hosts.heal();
        self.zones.await_trust(&self.proxies[(zone + 1) % ZONES]);
        sleep(LONGER_THAN_A_MARKS_LEASE);
        self.findings.faults += 1;
    }

    /// One fault or two, perhaps in the middle of scaling, and then perhaps a flush or the death of
    /// a proxy.
    fn round(&mut self) {
        let witnesses = store_witnesses(&self.proxies[0], self.findings.faults);
        for cache in &mut self.zones.caches {
            if self.random.u8(..4) == 0 {
                cache.scale(self.random.usize(2..=PODS));
            }
        }
        self.pause(3000);
        let zone = self.random.usize(..ZONES);
        let nests = self.random.u8(..4) == 0;
        self.fault(zone, nests);
        self.zones.await_trust(&self.proxies[zone]);
        self.findings
            .count_survivors(&self.proxies[zone], &witnesses);
        if let Some(epoch) = self.proxies[zone].ring()["epoch"].as_u64() {
            self.findings.epochs.insert(epoch);
        }
        let footprint = Footprint::of(&self.proxies[0].process);
        self.findings.footprints.push(footprint);
        match self.random.u8(..4) {
            0 => {
                history::flush(&mut self.proxies[zone].connect(), &mut self.flushes);
                self.findings.flushes += 1;
            }
            // The first proxy carries the filler.
            1 if zone > 0 => {
                let restarted = self.zones.restart_proxy(zone, self.proxies.remove(zone));
                self.proxies.insert(zone, restarted);
            }
            _ => {}
        }
    }
}

/// With a `broken` rule, every fault cuts a zone off for long enough to be skipped.
pub fn run(seed: u64, faults: u64, broken: Option<&'static str>) -> Findings {
    BROKEN_RULE.set(broken);
    let setup = Setup {
        memcached: &["-m", "16"],
        ..Setup::default()
    };
    let zones = Zones::with(ZONES, PODS, 2, setup, Some(Hosts::new(ZONES)));
    let proxies = zones.proxies();
    let mut random = fastrand::Rng::with_seed(seed);
    let addresses: Vec<_> = proxies.iter().map(|proxy| proxy.address).collect();
    proxies[0]
        .connect()
        .stuff("filler", 100_000_000, || history::any_size(&mut random));
    let is_full = |cache: &Cache| cache.memcached(0).connect().stat("evictions") > 0;
    assert!(broken.is_some() || zones.caches.iter().all(is_full));
    let mut chaos = Chaos {
        zones,
        proxies,
        random,
        findings: Findings::default(),
        flushes: Vec::new(),
    };

    let stop = &AtomicBool::new(false);
    let mut log = Vec::new();
    thread::scope(|scope| {
        let guard = StopOnDrop(stop);
        let mut clients = Vec::new();
        for index in 0..2 * ZONES {
            let address = addresses[index % ZONES];
            let seed = seed << 8 | index as u64;
            clients.push(scope.spawn(move || drive(address, seed, 0, stop)));
        }
        scope.spawn(|| fill(addresses[0], seed, stop));

        while (chaos.findings.faults as u64) < faults {
            if broken.is_some() {
                chaos.cut_off();
            } else {
                chaos.round();
            }
        }
        drop(guard);
        for client in clients {
            log.extend(client.join().unwrap());
        }
    });

    chaos.findings.count_operations(&log);
    if has_exact_flushes(chaos.zones.caches[0].memcached(0)) {
        log.append(&mut chaos.flushes);
    }
    chaos.findings.violations = history::violations(&log);
    chaos.findings
}
