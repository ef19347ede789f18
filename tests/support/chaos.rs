//! Seeded ring changes and faults under recorded load, through three proxies.
//!
//! The members are full and evicting throughout, and the keepers' links carry 200 Mbit/s.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use super::cache::write_whole;
use super::history::{self, Operation};
use super::load::Rate;
use super::{Cache, Connection, Memcached, Process, Proxy, Secrets, Setup, free_address, memring};

const CLIENTS_PER_PROXY: usize = 2;
/// The index of the proxy that is paused at times.
const PAUSED: usize = 0;
/// The index of the proxy that is restarted at times.
const RESTARTED: usize = 1;
/// The index of the proxy that is never told of any change.
const UNTOLD: usize = 2;
const PROXIES: usize = 3;
/// How many keys are stored before each change, to see whether they outlive it.
const WITNESSES: usize = 200;
/// One crash can cost half of a change's keys, so the floor on survivors needs this many changes.
/// If too few have ended before the next one, a run adds some that it waits for.
const WITNESSED_CHANGES: usize = 5;
const NEAR_CACHE_AGE: Duration = Duration::from_millis(500);

// These set the rates of the load and of the faults. Nothing waits for them to have an effect.
const AGENDA_PACE: Duration = Duration::from_millis(100);
const OPERATION_PACE: Duration = Duration::from_millis(1);
const RECONNECT_PACE: Duration = Duration::from_millis(10);
const FLUSH_PACE: Duration = Duration::from_millis(20);
const FILLER_PACE: Duration = Duration::from_millis(100);
const BESIDE_PACE: Duration = Duration::from_millis(500);

/// What a process holds at one moment.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    pub resident_bytes: usize,
    pub descriptors: usize,
}

impl Footprint {
    pub fn of(process: &Process) -> Self {
        Self {
            resident_bytes: process.memory("VmRSS"),
            descriptors: process.descriptors(),
        }
    }
}

/// What a run did, and what its clients saw.
#[derive(Debug, Default)]
pub struct Findings {
    pub operations: usize,
    pub reads: Rate,
    /// The hits among keys that were stored before a change, and read once its ring was in force.
    pub survivors: Rate,
    /// How many changes count in `survivors`. One that is overtaken by the next, or has a flush,
    /// does not.
    pub witnessed_changes: usize,
    pub failed_writes: usize,
    pub faults: usize,
    pub flushes: usize,
    /// The rings that were seen in force.
    pub epochs: BTreeSet<u64>,
    pub violations: Vec<String>,
    /// How many violations there would be if the near cache had promised half of its age.
    pub violations_of_half: usize,
    /// The first proxy's footprint after each change.
    pub footprints: Vec<Footprint>,
}

impl Findings {
    pub fn changes(&self) -> usize {
        self.footprints.len()
    }

    /// Reads the `witnesses` through `proxy`, and counts them towards `survivors`.
    pub fn count_survivors(&mut self, proxy: &Proxy, witnesses: &[String]) {
        self.witnessed_changes += 1;
        self.survivors.reads += witnesses.len() as u64;
        self.survivors.hits += proxy.connect().get_all(witnesses).len() as u64;
    }

    /// Counts the clients' operations in `log`, before the flushes are added to it.
    pub fn count_operations(&mut self, log: &[Operation]) {
        self.operations = log.len();
        for operation in log {
            if operation.is_read() {
                self.reads.reads += 1;
                self.reads.hits += u64::from(operation.saw.is_some());
            }
            self.failed_writes += usize::from(operation.ended.is_none());
        }
    }

    pub fn summary(&self) -> String {
        let Self {
            operations,
            witnessed_changes,
            failed_writes,
            faults,
            flushes,
            ..
        } = self;
        let changes = self.changes();
        let epochs = self.epochs.len();
        let violations = self.violations.len();
        let hits = self.reads.percent();
        let survivors = self.survivors.percent();
        format!(
            "{changes} changes, {faults} faults, {flushes} flushes, {epochs} rings seen in \
             force, {operations} operations, {hits:.0}% hits, {survivors:.0}% of keys outlive a \
             change (of {witnessed_changes}), {failed_writes} failed writes, {violations} \
             violations"
        )
    }

    /// A cache that forgot everything would have no violation either. Without keepers about half of
    /// the keys move.
    #[track_caller]
    pub fn assert_fresh_and_warm(&self) {
        assert_eq!(self.violations, [""; 0]);
        assert!(self.reads.percent() >= 40.0, "{}", self.summary());
        assert!(self.survivors.percent() >= 65.0, "{}", self.summary());
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Without keepers.
    Plain,
    /// With keepers.
    Kept,
    /// With keepers, and in each proxy a near cache that also answers `gets`.
    NearCache,
    /// Both pools have keepers, and a password too.
    TwoPoolsWithTls,
    /// With keepers, and so many members that each keeper reads most of its peers only slowly.
    LargeRing,
}

struct Sizes {
    pods: usize,
    first_members: usize,
    fewest_members: usize,
}

impl Kind {
    /// Whether the tests of this kind have a floor on the keys that outlive a change.
    fn promises_survivors(self) -> bool {
        !matches!(self, Self::Plain | Self::NearCache)
    }

    fn sizes(self) -> Sizes {
        if self == Self::LargeRing {
            Sizes {
                pods: 20,
                first_members: 18,
                fewest_members: 14,
            }
        } else {
            Sizes {
                pods: 6,
                first_members: 3,
                fewest_members: 2,
            }
        }
    }
}

/// The members file of one process.
struct MembersFile {
    path: PathBuf,
    /// When the last change that is planned for it will be written.
    told_at: Instant,
}

/// What is planned for later: news for one process, or the end of a fault.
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
    /// The proxies' files, and then the keepers'.
    files: Vec<MembersFile>,
    agenda: Vec<(Instant, Action)>,
    /// The pods that have a fault now. The index after the last pod stands for the paused proxy.
    busy: BTreeSet<usize>,
    random: fastrand::Rng,
    findings: Findings,
    flushes: Vec<Operation>,
}

impl Chaos {
    fn start(seed: u64, kind: Kind) -> Self {
        let Sizes {
            pods,
            first_members,
            ..
        } = kind.sizes();
        let secrets = (kind == Kind::TwoPoolsWithTls).then(|| Arc::new(Secrets::any()));
        let setup = Setup {
            keeper: (kind != Kind::Plain).then_some(&[]),
            memcached: &["-m", "16"],
            link_rate: Some(25_000_000),
            secrets: secrets.as_ref(),
            ..Setup::default()
        };
        let mut cache = Cache::with(pods, first_members, setup);

        let proxy_names = (0..PROXIES).map(|index| format!("proxy-{index}"));
        let keeper_names = (0..pods).map(|index| format!("keeper-{index}"));
        let mut files = Vec::new();
        for name in proxy_names.chain(keeper_names) {
            files.push(MembersFile {
                path: cache.detach(&name),
                told_at: Instant::now(),
            });
        }

        let mut flags = cache.credentials();
        let mut other = None;
        if let Some(secrets) = &secrets {
            let setup = Setup {
                secrets: Some(secrets),
                ..Setup::kept()
            };
            let pool = other
                .insert(Cache::with(3, 3, setup))
                .as_pool("other", &["k1", "k3"]);
            flags.push(format!("--pools=[{pool}]"));
        }
        if kind == Kind::NearCache {
            flags.push(format!("--near-cache={}ms", NEAR_CACHE_AGE.as_millis()));
            flags.push("--near-cache-cas".into());
        }

        let mut chaos = Self {
            kind,
            cache,
            other,
            flags,
            proxies: Vec::new(),
            files,
            agenda: Vec::new(),
            busy: BTreeSet::new(),
            random: fastrand::Rng::with_seed(seed),
            findings: Findings::default(),
            flushes: Vec::new(),
        };
        for index in 0..PROXIES {
            chaos.proxies.push(chaos.start_proxy(index, free_address()));
        }
        chaos
    }

    fn fill_members(&mut self) {
        let members = self.kind.sizes().first_members;
        let mut client = self.proxies[UNTOLD].connect();
        client.stuff("filler", members * 50_000_000, || {
            history::any_size(&mut self.random)
        });
        for index in 0..members {
            assert!(self.cache.memcached(index).connect().stat("evictions") > 0);
        }
    }

    /// A random time that is at most this far ahead.
    fn within(&mut self, most_millis: u64) -> Instant {
        Instant::now() + Duration::from_millis(self.random.u64(..=most_millis))
    }

    fn start_proxy(&self, index: usize, address: SocketAddr) -> Proxy {
        let mut command = memring();
        command.args(["proxy", "--members-file"]);
        command.arg(&self.files[index].path).args(&self.flags);
        Proxy::spawn(&mut command, address).ready()
    }

    /// Picks new members, and plans when each process hears of them.
    fn change_ring(&mut self) {
        let sizes = self.kind.sizes();
        let mut pods: Vec<_> = (0..sizes.pods).collect();
        // The proxy that is never told needs one member of its first ring to stay.
        self.random.shuffle(&mut pods[1..]);
        if let Some(other) = &mut self.other {
            other.scale(2 + self.findings.changes() % 2);
        }
        let (ready, gone) = pods.split_at(self.random.usize(sizes.fewest_members..=sizes.pods));
        let leaving = if self.random.bool() { gone } else { &[] };
        let listing = self.cache.announce(ready, leaving);

        for index in (0..self.files.len()).filter(|&index| index != UNTOLD) {
            let is_late = index < PROXIES || self.random.u8(..10) == 0;
            let at = self.within(if is_late { 5000 } else { 300 });
            let file = &mut self.files[index];
            file.told_at = file.told_at.max(at);
            let news = Action::Tell(file.path.clone(), listing.clone());
            self.agenda.push((file.told_at, news));
        }
    }

    fn inject_fault(&mut self) {
        let pods = self.cache.pods.len();
        let index = self.random.usize(..pods);
        let until = self.within(6000);
        let choice = self.random.u8(..8);
        if choice == 1 {
            self.findings.faults += 1;
            self.restart_proxy();
            return;
        }
        let victim = if choice == 0 { pods } else { index };
        if !self.busy.insert(victim) {
            return;
        }

        self.findings.faults += 1;
        let pod = &mut self.cache.pods[index];
        let end = match choice {
            0 => {
                self.proxies[PAUSED].process.freeze();
                Action::ThawProxy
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
                if let Some(keeper) = &pod.keeper {
                    keeper.freeze();
                }
                if self.random.bool() {
                    self.cache.memcached(index).process.freeze();
                }
                Action::ThawPod(index)
            }
        };
        self.agenda.push((until, end));
    }

    fn restart_proxy(&mut self) {
        let address = self.proxies.remove(RESTARTED).address;
        let restarted = self.start_proxy(RESTARTED, address);
        self.proxies.insert(RESTARTED, restarted);
    }

    /// Flushes once, or again and again for half a second.
    fn flush(&mut self) {
        let mut connection = self.proxies[RESTARTED].connect();
        let count = if self.random.bool() { 1 } else { 25 };
        for _ in 0..count {
            history::flush(&mut connection, &mut self.flushes);
            thread::sleep(FLUSH_PACE);
        }
        self.findings.flushes += count;
    }

    /// Changes the ring, with perhaps a fault and a flush while the handoff runs. Unless it
    /// `lets_it_end`, it returns after a random time, so that the next change may overtake this
    /// one.
    fn change_and_disturb(&mut self, lets_it_end: bool) {
        let witnesses = store_witnesses(&self.proxies[RESTARTED], self.findings.changes());
        let epochs_before = self.findings.epochs.len();
        self.change_ring();

        // The copy begins after a little over two seconds.
        let fault_at = self.within(3500);
        let next_at = self.within(9000);
        self.run_until(fault_at);
        if self.random.u8(..3) > 0 {
            self.inject_fault();
        }
        let flushes = self.random.u8(..5) == 0;
        if flushes {
            self.flush();
        }
        if lets_it_end {
            self.calm_down();
        } else {
            self.run_until(next_at);
        }

        if self.findings.epochs.len() > epochs_before && !flushes {
            self.findings
                .count_survivors(&self.proxies[RESTARTED], &witnesses);
        }
        let footprint = Footprint::of(&self.proxies[PAUSED].process);
        self.findings.footprints.push(footprint);
    }

    fn run_until(&mut self, deadline: Instant) {
        while Instant::now() < deadline {
            self.take_turn();
        }
    }

    /// Performs what is due, and notes the ring in force.
    fn take_turn(&mut self) {
        let now = Instant::now();
        let due: Vec<_> = self.agenda.extract_if(.., |(at, _)| *at <= now).collect();
        for (_, action) in due {
            self.perform(action);
        }
        self.note_ring();
        thread::sleep(AGENDA_PACE);
    }

    fn note_ring(&mut self) {
        if let Some(epoch) = self.proxies[RESTARTED].ring()["epoch"].as_u64() {
            self.findings.epochs.insert(epoch);
        }
    }

    fn perform(&mut self, action: Action) {
        match action {
            Action::Tell(path, listing) => write_whole(&path, &listing),
            Action::StartKeeper(index) => {
                // The new keeper knows only what the old one had been told.
                let listing = std::fs::read_to_string(&self.files[PROXIES + index].path).unwrap();
                self.cache.start_keeper(index);
                write_whole(&self.cache.detach(&format!("keeper-{index}")), &listing);
                self.busy.remove(&index);
            }
            Action::StartMemcached(index) => {
                self.cache.start_memcached(index);
                self.busy.remove(&index);
            }
            Action::ThawPod(index) => {
                self.cache.memcached(index).process.thaw();
                if let Some(keeper) = &self.cache.pods[index].keeper {
                    keeper.thaw();
                }
                self.busy.remove(&index);
            }
            Action::ThawProxy => {
                self.proxies[PAUSED].process.thaw();
                self.busy.remove(&self.cache.pods.len());
            }
        }
    }

    /// Ends every fault, and waits until the last change is in force.
    fn calm_down(&mut self) {
        while !self.agenda.is_empty() {
            self.take_turn();
        }
        let mut proxies: Vec<_> = self.proxies.iter().collect();
        if self.kind == Kind::Plain {
            // Only from keepers' records can it learn of a change.
            proxies.remove(UNTOLD);
        }
        self.cache.settle(&proxies);
        self.note_ring();
    }

    fn judge(mut self, mut log: Vec<Operation>) -> Findings {
        if let Some(other) = &self.other {
            assert!(other.metric("memring_handoff_keys_moved_total") > 0.0);
        }
        self.findings.count_operations(&log);
        if has_exact_flushes(self.cache.memcached(0)) {
            log.append(&mut self.flushes);
        }
        if self.kind == Kind::NearCache {
            self.findings.violations = history::violations_beyond(NEAR_CACHE_AGE, &log);
            self.findings.violations_of_half =
                history::violations_beyond(NEAR_CACHE_AGE / 2, &log).len();
        } else {
            self.findings.violations = history::violations(&log);
        }
        self.findings
    }
}

/// Later versions of memcached can spare an item that was used in the second of a flush.
pub fn has_exact_flushes(memcached: &Memcached) -> bool {
    memcached.connect().ask("version") == "VERSION 1.6.18"
}

/// Stores keys that nothing else touches, and returns those that were accepted.
pub fn store_witnesses(proxy: &Proxy, round: usize) -> Vec<String> {
    let mut connection = proxy.connect();
    let mut witnesses = super::numbered(&format!("witness:{round}"), WITNESSES);
    witnesses.retain(|key| connection.set(key, "w") == "STORED");
    witnesses
}

/// Performs and records random operations until `stop`. Before each come `hot_reads` plain reads of
/// hot keys.
pub fn drive(
    address: SocketAddr,
    seed: u64,
    hot_reads: usize,
    stop: &AtomicBool,
) -> Vec<Operation> {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut log = Vec::new();
    let mut use_one_connection = || -> std::io::Result<()> {
        let mut connection = Connection::open(address)?;
        while !stop.load(Ordering::Relaxed) {
            for _ in 0..hot_reads {
                history::read_hot(&mut connection, &mut random, &mut log)?;
            }
            history::operate(&mut connection, &mut random, &mut log)?;
            thread::sleep(OPERATION_PACE);
        }
        Ok(())
    };
    while !stop.load(Ordering::Relaxed) && use_one_connection().is_err() {
        thread::sleep(RECONNECT_PACE);
    }
    log
}

/// Keeps the members evicting, and refills those that were emptied.
pub fn fill(address: SocketAddr, seed: u64, stop: &AtomicBool) {
    let mut connection = Connection::new(address);
    let mut random = fastrand::Rng::with_seed(seed);
    for turn in (0..).take_while(|_| !stop.load(Ordering::Relaxed)) {
        connection.stuff(&format!("filler:{turn}"), 500_000, || {
            history::any_size(&mut random)
        });
        thread::sleep(FILLER_PACE);
    }
}

/// Stops the threads of a scope, also when the test panics.
pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Changes the ring for as long as `more` says so. `beside` is called throughout, with the address
/// of the proxy whose footprint is taken.
pub fn run(
    seed: u64,
    kind: Kind,
    mut more: impl FnMut(&Findings) -> bool,
    beside: impl Fn(SocketAddr) + Sync,
) -> Findings {
    let mut chaos = Chaos::start(seed, kind);
    chaos.fill_members();
    chaos.note_ring();

    let stop = &AtomicBool::new(false);
    let addresses: Vec<_> = chaos.proxies.iter().map(|proxy| proxy.address).collect();
    let hot_reads = if kind == Kind::NearCache { 2 } else { 0 };
    let mut log = Vec::new();
    thread::scope(|scope| {
        let guard = StopOnDrop(stop);
        let mut clients = Vec::new();
        for index in 0..CLIENTS_PER_PROXY * PROXIES {
            let address = addresses[index % PROXIES];
            let seed = seed << 8 | index as u64;
            clients.push(scope.spawn(move || drive(address, seed, hot_reads, stop)));
        }
        scope.spawn(|| {
            while !stop.load(Ordering::Relaxed) {
                beside(addresses[PAUSED]);
                thread::sleep(BESIDE_PACE);
            }
        });
        scope.spawn(|| fill(addresses[UNTOLD], seed, stop));

        while more(&chaos.findings) {
            chaos.change_and_disturb(false);
        }
        while kind.promises_survivors() && chaos.findings.witnessed_changes < WITNESSED_CHANGES {
            chaos.change_and_disturb(true);
        }
        chaos.calm_down();
        drop(guard);
        for client in clients {
            log.extend(client.join().unwrap());
        }
    });
    chaos.judge(log)
}
