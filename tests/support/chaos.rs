//! Seeded ring changes and faults under recorded load, through three proxies.
//!
//! The members are full and evicting throughout, and the keepers' links carry 200 Mbit/s.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::cache::write_whole;
use super::history::{self, Operation};
use super::load::Rate;
use super::{Cache, Connection, Proxy, Secrets, Setup, free_address, http, memring};

const CLIENTS_PER_PROXY: usize = 2;
/// The first proxy is paused at times, the second restarted, and the third never told of any change.
const PAUSED: usize = 0;
const RESTARTED: usize = 1;
const TOLD: usize = 2;
const WITNESSES: usize = 200;
const NEAR_CACHE_AGE: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub struct Outcome {
    pub operations: usize,
    pub reads: Rate,
    /// Of keys that were stored before a change and read after its ring came into force, with no flush between.
    pub survivors: Rate,
    pub failed_writes: usize,
    pub faults: usize,
    pub flushes: usize,
    pub epochs: BTreeSet<u64>,
    pub violations: Vec<String>,
    /// How many there would be if the near cache had promised half of its age.
    pub violations_of_half: usize,
    /// The first proxy's resident bytes and descriptors, after each change.
    pub footprints: Vec<(usize, usize)>,
}

impl Outcome {
    pub fn summary(&self) -> String {
        let Self {
            operations,
            reads,
            survivors,
            failed_writes,
            faults,
            flushes,
            epochs,
            violations,
            footprints,
            ..
        } = self;
        let changes = footprints.len();
        let epochs = epochs.len();
        let violations = violations.len();
        let hits = reads.percent();
        let survivors = survivors.percent();
        format!(
            "{changes} changes, {faults} faults, {flushes} flushes, {epochs} rings seen in force, \
             {operations} operations, {hits:.0}% hits, {survivors:.0}% of keys outlive a change, {failed_writes} failed writes, \
             {violations} violations"
        )
    }

    /// A cache that forgot everything would have no violation either. Without keepers about half of the keys move.
    #[track_caller]
    pub fn assert_fresh_and_warm(&self) {
        assert_eq!(self.violations, [""; 0]);
        let is_warm = self.reads.percent() >= 40.0 && self.survivors.percent() >= 65.0;
        assert!(is_warm, "{}", self.summary());
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Plain,
    Kept,
    /// With keepers, and a near cache in each proxy.
    NearCache,
    /// Both have keepers, and a password too.
    TwoPoolsWithTls,
    /// With keepers, and so many members that each keeper reads most of its peers only slowly.
    LargeRing,
}

impl Kind {
    /// How many pods there are, how many are members at first, and the fewest that ever are.
    fn sizes(self) -> (usize, usize, usize) {
        if self == Self::LargeRing {
            (20, 18, 14)
        } else {
            (6, 3, 2)
        }
    }
}

enum Action {
    Tell(PathBuf, String),
    StartKeeper(usize),
    StartMemcached(usize),
    ThawPod(usize),
    ThawProxy,
}

struct Chaos {
    kind: Kind,
    cache: Cache,
    /// A second pool, which is scaled at each change and has no faults.
    other: Option<Cache>,
    /// What every proxy is started with.
    flags: Vec<String>,
    proxies: Vec<Proxy>,
    /// The proxies' files and then the keepers', and when each is told last.
    files: Vec<(PathBuf, Instant)>,
    agenda: Vec<(Instant, Action)>,
    busy: BTreeSet<usize>,
    random: fastrand::Rng,
    outcome: Outcome,
    flushes: Vec<Operation>,
}

impl Chaos {
    fn after(&mut self, most_millis: u64) -> Instant {
        Instant::now() + Duration::from_millis(self.random.u64(..=most_millis))
    }

    fn start_proxy(&self, index: usize, address: std::net::SocketAddr) -> Proxy {
        Proxy::spawn(
            memring()
                .args(["proxy", "--members-file"])
                .arg(&self.files[index].0)
                .args(&self.flags),
            address,
        )
        .ready()
    }

    fn change_ring(&mut self) {
        let (count, _, fewest) = self.kind.sizes();
        let mut pods: Vec<_> = (0..count).collect();
        // The proxy that is never told needs one member of its first ring to stay.
        self.random.shuffle(&mut pods[1..]);
        self.other
            .iter_mut()
            .for_each(|other| other.scale(2 + self.outcome.footprints.len() % 2));
        let (ready, gone) = pods.split_at(self.random.usize(fewest..=count));
        let listing = self
            .cache
            .announce(ready, if self.random.bool() { gone } else { &[] });
        for index in (0..self.files.len()).filter(|&index| index != TOLD) {
            let lag = if index < TOLD || self.random.u8(..10) == 0 {
                5000
            } else {
                300
            };
            self.files[index].1 = self.after(lag).max(self.files[index].1);
            self.agenda.push((
                self.files[index].1,
                Action::Tell(self.files[index].0.clone(), listing.clone()),
            ));
        }
    }

    fn inject_fault(&mut self) {
        let pods = self.cache.pods.len();
        let index = self.random.usize(..pods);
        let until = self.after(6000);
        let choice = self.random.u8(..8);
        let busy_with = if choice == 0 { pods } else { index };
        if choice != 1 && !self.busy.insert(busy_with) {
            return;
        }
        self.outcome.faults += 1;
        let pod = &mut self.cache.pods[index];
        let action = match choice {
            0 => {
                self.proxies[PAUSED].process.freeze();
                Action::ThawProxy
            }
            1 => {
                let address = self.proxies.remove(RESTARTED).address;
                return self
                    .proxies
                    .insert(RESTARTED, self.start_proxy(RESTARTED, address));
            }
            2..=4 => {
                pod.keeper = None;
                Action::StartKeeper(index)
            }
            5 | 6 => {
                pod.memcached = None;
                Action::StartMemcached(index)
            }
            _ => {
                pod.keeper.iter().for_each(|keeper| keeper.freeze());
                pod.memcached
                    .iter()
                    .filter(|_| self.random.bool())
                    .for_each(|memcached| memcached.process.freeze());
                Action::ThawPod(index)
            }
        };
        self.agenda.push((until, action));
    }

    /// Once, or again and again for half a second.
    fn flush(&mut self) {
        let mut connection = self.proxies[RESTARTED].connect();
        let count = if self.random.bool() { 1 } else { 25 };
        for _ in 0..count {
            history::flush(&mut connection, &mut self.flushes);
            thread::sleep(Duration::from_millis(20));
        }
        self.outcome.flushes += count;
    }

    /// Changes the ring, with perhaps a fault and a flush while the handoff runs.
    fn change_and_disturb(&mut self) {
        let mut connection = self.proxies[RESTARTED].connect();
        let change = self.outcome.footprints.len();
        let mut witnesses: Vec<_> = (0..WITNESSES)
            .map(|index| format!("witness:{change}:{index}"))
            .collect();
        witnesses.retain(|key| connection.set(key, "w") == "STORED");
        let before = (self.outcome.epochs.len(), self.outcome.flushes);
        self.change_ring();
        // The copy begins after a little over two seconds.
        let fault_at = self.after(3500);
        let next_at = self.after(9000);
        self.run_until(fault_at);
        if self.random.u8(..3) > 0 {
            self.inject_fault();
        }
        if self.random.u8(..5) == 0 {
            self.flush();
        }
        self.run_until(next_at);
        if self.outcome.epochs.len() > before.0 && self.outcome.flushes == before.1 {
            self.outcome.survivors.reads += witnesses.len() as u64;
            self.outcome.survivors.hits +=
                self.proxies[RESTARTED].connect().get_all(&witnesses).len() as u64;
        }
        let process = &self.proxies[PAUSED].process;
        self.outcome
            .footprints
            .push((process.memory("VmRSS"), process.descriptors()));
    }

    fn run_until(&mut self, deadline: Instant) {
        while Instant::now() < deadline {
            let now = Instant::now();
            for (_, action) in Vec::from_iter(self.agenda.extract_if(.., |(at, _)| *at <= now)) {
                self.perform(action);
            }
            let ring = serde_json::from_str::<serde_json::Value>(
                &http(self.proxies[RESTARTED].admin, "/ring").1,
            )
            .unwrap();
            self.outcome.epochs.extend(ring["epoch"].as_u64());
            thread::sleep(Duration::from_millis(100));
        }
    }

    fn perform(&mut self, action: Action) {
        let freed = match action {
            Action::Tell(path, listing) => return write_whole(&path, &listing),
            Action::StartKeeper(index) => {
                let listing = std::fs::read_to_string(&self.files[TOLD + 1 + index].0).unwrap();
                self.cache.start_keeper(index);
                write_whole(&self.cache.detach(&format!("keeper-{index}")), &listing);
                index
            }
            Action::StartMemcached(index) => {
                self.cache.start_memcached(index);
                index
            }
            Action::ThawPod(index) => {
                self.cache.memcached(index).process.thaw();
                self.cache.pods[index]
                    .keeper
                    .iter()
                    .for_each(|keeper| keeper.thaw());
                index
            }
            Action::ThawProxy => {
                self.proxies[PAUSED].process.thaw();
                self.cache.pods.len()
            }
        };
        self.busy.remove(&freed);
    }
}

pub fn drive(address: std::net::SocketAddr, seed: u64, stop: &AtomicBool) -> Vec<Operation> {
    drive_with_hot_reads(0, address, seed, stop)
}

/// That many plain reads of hot keys come before each operation.
fn drive_with_hot_reads(
    reads: usize,
    address: std::net::SocketAddr,
    seed: u64,
    stop: &AtomicBool,
) -> Vec<Operation> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut log = Vec::new();
    while !stop.load(Ordering::Relaxed) {
        if let Ok(mut connection) = Connection::open(address) {
            while !stop.load(Ordering::Relaxed)
                && (0..reads)
                    .all(|_| history::read_hot(&mut connection, &mut random, &mut log).is_ok())
                && history::operate(&mut connection, &mut random, &mut log).is_ok()
            {
                thread::sleep(Duration::from_millis(1));
            }
        }
        thread::sleep(Duration::from_millis(10));
    }
    log
}

/// Keeps the members evicting, and refills those that were emptied.
pub fn fill(address: std::net::SocketAddr, seed: u64, stop: &AtomicBool) {
    let mut connection = Connection::new(address);
    let mut random = fastrand::Rng::with_seed(seed);
    for turn in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        connection.stuff(&format!("filler:{turn}"), 500_000, || {
            history::any_size(&mut random)
        });
        thread::sleep(Duration::from_millis(100));
    }
}

pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Changes the ring for as long as `more` says so, given the changes so far. `beside` is called throughout with
/// the address of the proxy whose footprint is taken.
pub fn run(
    seed: u64,
    kind: Kind,
    mut more: impl FnMut(usize) -> bool,
    beside: impl Fn(std::net::SocketAddr) + Sync,
) -> Outcome {
    let keepers = kind != Kind::Plain;
    let secrets = (kind == Kind::TwoPoolsWithTls).then(|| Arc::new(Secrets::any()));
    let (pods, members, _) = kind.sizes();
    let mut cache = Cache::with(
        pods,
        members,
        Setup {
            keeper: keepers.then_some(&[]),
            memcached: &["-m", "16"],
            link_rate: Some(25_000_000),
            secrets: secrets.as_ref(),
            ..Setup::default()
        },
    );
    let names = (0..=TOLD)
        .map(|index| format!("proxy-{index}"))
        .chain((0..pods).map(|index| format!("keeper-{index}")));
    let files = names
        .map(|name| (cache.detach(&name), Instant::now()))
        .collect();
    let mut other = secrets.as_ref().map(|secrets| {
        Cache::with(
            3,
            3,
            Setup {
                secrets: Some(secrets),
                ..Setup::kept()
            },
        )
    });
    let pools = other
        .as_mut()
        .map(|other| format!("--pools=[{}]", other.as_pool("other", &["k1", "k3"])));
    let (max_age, hot_reads) = if kind == Kind::NearCache {
        (NEAR_CACHE_AGE, 2)
    } else {
        (Duration::ZERO, 0)
    };
    let near_cache =
        (kind == Kind::NearCache).then(|| format!("--near-cache={}ms", max_age.as_millis()));
    let flags = cache
        .credentials()
        .into_iter()
        .chain(pools)
        .chain(near_cache)
        .collect();
    let (proxies, agenda, busy, outcome, flushes) = Default::default();
    let mut chaos = Chaos {
        kind,
        cache,
        other,
        flags,
        proxies,
        files,
        agenda,
        busy,
        random: fastrand::Rng::with_seed(seed),
        outcome,
        flushes,
    };
    chaos.proxies = (0..=TOLD)
        .map(|index| chaos.start_proxy(index, free_address()))
        .collect();
    chaos.proxies[TOLD]
        .connect()
        .stuff("filler", members * 50_000_000, || {
            history::any_size(&mut chaos.random)
        });
    assert!((0..members).all(|index| chaos.cache.memcached(index).connect().stat("evictions") > 0));
    chaos.run_until(Instant::now() + Duration::from_millis(1));
    let stop = AtomicBool::new(false);
    let addresses = Vec::from_iter(chaos.proxies.iter().map(|proxy| proxy.address));
    let mut log: Vec<_> = thread::scope(|scope| {
        let (stop, guard, first, beside) = (&stop, StopOnDrop(&stop), addresses[PAUSED], &beside);
        let clients = (0..).zip(
            addresses
                .iter()
                .cycle()
                .take(CLIENTS_PER_PROXY * addresses.len()),
        );
        let clients: Vec<_> = clients
            .map(|(index, &address)| {
                scope.spawn(move || {
                    drive_with_hot_reads(hot_reads, address, seed << 8 | index, stop)
                })
            })
            .collect();
        scope.spawn(move || {
            while !stop.load(Ordering::Relaxed) {
                beside(first);
                thread::sleep(Duration::from_millis(500));
            }
        });
        let filled = addresses[TOLD];
        scope.spawn(move || fill(filled, seed, stop));
        while more(chaos.outcome.footprints.len()) {
            chaos.change_and_disturb();
        }
        chaos.run_until(Instant::now() + Duration::from_millis(6200));
        chaos
            .cache
            .settle(&Vec::from_iter(chaos.proxies.iter().take(if keepers {
                TOLD + 1
            } else {
                TOLD
            })));
        drop(guard);
        clients
            .into_iter()
            .flat_map(|client| client.join().unwrap())
            .collect()
    });
    assert!(
        chaos
            .other
            .as_ref()
            .is_none_or(|other| other.metric("memring_handoff_keys_moved_total") > 0.0)
    );
    let operations = log.len();
    let reads = Vec::from_iter(log.iter().filter(|operation| operation.id == 0));
    let reads = Rate {
        hits: reads.iter().filter(|read| read.saw.is_some()).count() as u64,
        reads: reads.len() as u64,
    };
    // Later versions can spare an item that was used in the second of a flush.
    if chaos.cache.memcached(0).connect().ask("version") == "VERSION 1.6.18" {
        log.append(&mut chaos.flushes);
    }
    Outcome {
        operations,
        reads,
        failed_writes: log
            .iter()
            .filter(|operation| operation.ended.is_none())
            .count(),
        violations: history::violations_beyond(max_age, &log),
        violations_of_half: if hot_reads > 0 {
            history::violations_beyond(max_age / 2, &log).len()
        } else {
            0
        },
        ..chaos.outcome
    }
}
