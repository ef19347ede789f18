//! Twelve sidecars on full members, of which one is always paused, killed or being deployed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};
use std::{io, mem};

use rustix::process::Signal;

use super::load::{MIXED_SIZES, Rate};
use super::{Cache, Connection, Proxy, Setup, eventually, free_address, memring};

const SIDECARS: usize = 12;
const KEYS_PER_READ: usize = 10;
/// Each sidecar has one client that reads and one that writes. Together they read every key about
/// once a second.
const READ_PAUSE: Duration = Duration::from_millis(10);
const WRITE_PAUSE: Duration = Duration::from_millis(40);
const BURST: usize = 1000;

/// What the clients of healthy sidecars saw. Stale reads count at any sidecar.
#[derive(Default)]
pub struct Report {
    pub rate: Rate,
    pub writes: u64,
    pub errors: u64,
    pub stale: u64,
    pub faults: u64,
    read_times: Vec<Duration>,
    /// Each key that was missed, and when, to be set beside the keepers' logs.
    misses: Vec<(String, SystemTime)>,
}

impl Report {
    /// One line for each key that was missed.
    pub fn missed_keys(&self) -> String {
        let mut times = BTreeMap::<&str, Vec<SystemTime>>::new();
        for (key, time) in &self.misses {
            times.entry(key).or_default().push(*time);
        }
        let mut lines = String::new();
        for (key, times) in times {
            let first = humantime::format_rfc3339_millis(times[0]);
            let last = humantime::format_rfc3339_millis(times[times.len() - 1]);
            let count = times.len();
            lines += &format!("{key} missed {count} times, {first} to {last}\n");
        }
        lines
    }

    /// The time within which that `share` of the reads was answered.
    pub fn read_time(&self, share: f64) -> Duration {
        self.read_times[((self.read_times.len() - 1) as f64 * share) as usize]
    }

    pub fn summary(&self) -> String {
        let Self {
            rate,
            writes,
            errors,
            stale,
            faults,
            ..
        } = self;
        let hits = rate.percent();
        let rare = self.read_time(0.999);
        let slowest = self.read_time(1.0);
        format!(
            "{faults} faults; hits {hits:.3}% of {} keys, {writes} writes, {errors} errors, \
             {stale} stale; reads: p99.9 {rare:.1?}, slowest {slowest:.1?}",
            rate.reads
        )
    }
}

struct Key {
    size: usize,
    /// The last version that was acknowledged.
    version: AtomicU64,
}

/// Deals the keys out to the readers, each key once in a round. Reads at random would leave a few
/// keys unread for seconds. Those are as cold as the filler, so a full member rightly evicts them.
struct ReadOrder {
    indexes: Vec<usize>,
    dealt: AtomicUsize,
}

impl ReadOrder {
    fn new(keys: usize) -> Self {
        let mut indexes: Vec<_> = (0..keys).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut indexes);
        Self {
            indexes,
            dealt: AtomicUsize::new(0),
        }
    }

    fn next_index(&self) -> usize {
        self.indexes[self.dealt.fetch_add(1, SeqCst) % self.indexes.len()]
    }
}

/// What the clients' threads and the thread of the faults have in common.
struct Workload {
    addresses: Vec<SocketAddr>,
    /// For each sidecar, a count that is odd while it is sick.
    phases: Vec<AtomicU64>,
    keys: Vec<Key>,
    read_order: ReadOrder,
    report: Mutex<Report>,
    stop: AtomicBool,
}

pub struct Fleet {
    pub cache: Cache,
    workload: Arc<Workload>,
    threads: Vec<JoinHandle<()>>,
}

impl Fleet {
    /// Starts a fleet with three of six members on the ring. A miss is not refilled, so that losses
    /// stay visible.
    pub fn start(has_keepers: bool) -> Self {
        let setup = Setup {
            keeper: has_keepers.then_some(&[]),
            memcached: &["-m", "48"],
            ..Setup::default()
        };
        let mut cache = Cache::with(6, 3, setup);
        let members = cache.file("proxies");
        let sidecars: Vec<_> = (0..SIDECARS)
            .map(|_| start_sidecar(&members, free_address()))
            .collect();
        cache.fill(&sidecars[0]);
        let sizes = MIXED_SIZES
            .into_iter()
            .flat_map(|(size, keys)| vec![size; keys]);
        let keys: Vec<_> = sizes
            .map(|size| Key {
                size,
                version: AtomicU64::new(0),
            })
            .collect();
        let workload = Arc::new(Workload {
            addresses: sidecars.iter().map(|sidecar| sidecar.address).collect(),
            phases: sidecars.iter().map(|_| AtomicU64::new(0)).collect(),
            read_order: ReadOrder::new(keys.len()),
            keys,
            report: Mutex::default(),
            stop: AtomicBool::new(false),
        });
        workload.store_all();
        let mut threads = Vec::new();
        for sidecar in 0..SIDECARS {
            let reader = workload.clone();
            let writer = workload.clone();
            threads.push(thread::spawn(move || {
                reader.run_client(sidecar, READ_PAUSE, Workload::read);
            }));
            threads.push(thread::spawn(move || {
                writer.run_client(sidecar, WRITE_PAUSE, Workload::write);
            }));
        }
        let faults = workload.clone();
        threads.push(thread::spawn(move || {
            faults.keep_one_sick(sidecars, members);
        }));
        Self {
            cache,
            workload,
            threads,
        }
    }

    /// Scales from 3 to 6 to 2, and then restarts those two pods.
    pub fn change_the_ring(&mut self) {
        for members in [6, 2] {
            self.cache.scale(members);
            self.cache.settle(&[]);
            self.await_reads_of_each_key(1);
        }
        for index in [1, 0] {
            self.cache.replace_pod(index, &[], |_| {});
        }
        self.cache.settle(&[]);
        self.await_reads_of_each_key(2);
    }

    /// Waits until healthy sidecars have read each key this many `times` more, on average.
    fn await_reads_of_each_key(&self, times: usize) {
        let reads = || self.workload.report.lock().unwrap().rate.reads;
        let goal = reads() + (times * self.workload.keys.len()) as u64;
        eventually("the clients have gone on", || reads() >= goal);
    }

    /// The report on the time since the last call.
    pub fn take_report(&self) -> Report {
        assert!(
            !self.threads.iter().any(JoinHandle::is_finished),
            "a client has failed"
        );
        let mut report = mem::take(&mut *self.workload.report.lock().unwrap());
        report.read_times.sort();
        report
    }
}

impl Drop for Fleet {
    fn drop(&mut self) {
        self.workload.stop.store(true, SeqCst);
        let failed = self
            .threads
            .drain(..)
            .filter_map(|thread| thread.join().err())
            .count();
        assert!(failed == 0 || thread::panicking(), "a client has failed");
    }
}

/// Starts a sidecar with every setting at its default.
fn start_sidecar(members: &Path, address: SocketAddr) -> Proxy {
    Proxy::spawn(
        memring().args(["proxy", "--members-file"]).arg(members),
        address,
    )
    .ready()
}

fn key(index: usize) -> String {
    format!("key:{index}")
}

/// Makes one request through a sidecar, and returns what that adds to the report.
type Action = fn(&Workload, usize, &mut Connection, &mut fastrand::Rng) -> io::Result<Report>;

impl Workload {
    fn value(&self, index: usize, version: u64) -> String {
        format!("{}{version:020}", "0".repeat(self.keys[index].size - 20))
    }

    /// Reads the keys twice as well, which is what makes memcached keep them in preference to the
    /// filler.
    fn store_all(&self) {
        let mut client = Connection::new(self.addresses[0]);
        let indexes = 0..self.keys.len();
        client.set_all(
            indexes
                .clone()
                .map(|index| (key(index), self.value(index, 0))),
        );
        let keys: Vec<_> = indexes.map(key).collect();
        for _ in 0..2 {
            assert_eq!(client.get_all(&keys).len(), keys.len());
        }
    }

    fn run_client(&self, sidecar: usize, pause: Duration, request: Action) {
        let mut random = fastrand::Rng::with_seed(sidecar as u64);
        let mut kept = None;
        while !self.stop.load(SeqCst) {
            thread::sleep(pause);
            let phase = self.phases[sidecar].load(SeqCst);
            // A sidecar that has been sick may be a new process.
            let connection = match kept.take() {
                Some((connection, since)) if since == phase => Ok(connection),
                _ => Connection::open(self.addresses[sidecar]),
            };
            let mut seen = Report {
                errors: 1,
                ..Report::default()
            };
            if let Ok(mut connection) = connection
                && let Ok(answered) = request(self, sidecar, &mut connection, &mut random)
            {
                seen = answered;
                kept = Some((connection, phase));
            }

            let report = &mut *self.report.lock().unwrap();
            report.stale += seen.stale;
            if phase.is_multiple_of(2) && phase == self.phases[sidecar].load(SeqCst) {
                report.rate.hits += seen.rate.hits;
                report.rate.reads += seen.rate.reads;
                report.writes += seen.writes;
                report.errors += seen.errors;
                report.read_times.extend(seen.read_times);
                report.misses.extend(seen.misses);
            }
        }
    }

    fn read(&self, _: usize, client: &mut Connection, _: &mut fastrand::Rng) -> io::Result<Report> {
        let indexes = [(); KEYS_PER_READ].map(|()| self.read_order.next_index());
        let floors = indexes.map(|index| (key(index), self.keys[index].version.load(SeqCst)));
        let began = Instant::now();
        let hits = client
            .write(format!("get {}\r\n", indexes.map(key).join(" ")))?
            .hits()?;
        let mut report = Report {
            read_times: vec![began.elapsed()],
            ..Report::default()
        };
        report.rate = Rate {
            hits: hits.len() as u64,
            reads: KEYS_PER_READ as u64,
        };
        for (key, _) in &floors {
            if !hits.iter().any(|hit| hit.key == *key) {
                report.misses.push((key.clone(), SystemTime::now()));
            }
        }
        for hit in hits {
            let (_, floor) = floors.iter().find(|(key, _)| *key == hit.key).unwrap();
            let version: u64 = hit.value[hit.value.len() - 20..].parse().unwrap();
            report.stale += u64::from(version < *floor);
        }
        Ok(report)
    }

    /// Each key is written through one sidecar only, so its acknowledged writes have one order.
    fn write(
        &self,
        sidecar: usize,
        client: &mut Connection,
        random: &mut fastrand::Rng,
    ) -> io::Result<Report> {
        let index = random.usize(..self.keys.len() / SIDECARS) * SIDECARS + sidecar;
        let version = self.keys[index].version.load(SeqCst) + 1;
        let value = self.value(index, version);
        let reply = client
            .write(format!(
                "set {} 0 0 {}\r\n{value}\r\n",
                key(index),
                value.len()
            ))?
            .line()?;
        if reply != "STORED" {
            return Err(io::Error::other(reply));
        }
        self.keys[index].version.store(version, SeqCst);
        Ok(Report {
            writes: 1,
            ..Report::default()
        })
    }

    /// Each fault strikes in a burst of sets, when the sidecar has the most to tell the keepers.
    fn keep_one_sick(&self, mut sidecars: Vec<Proxy>, members: PathBuf) {
        let mut random = fastrand::Rng::with_seed(1);
        let burst: String = (0..BURST)
            .map(|index| format!("set burst:{index} 0 0 1\r\nv\r\n"))
            .collect();
        while !self.stop.load(SeqCst) {
            let index = random.usize(..SIDECARS);
            self.phases[index].fetch_add(1, SeqCst);
            let sidecar = &mut sidecars[index];
            let span = Duration::from_millis(random.u64(300..2500));
            let mut client = sidecar.connect();
            client.send(&burst).line().unwrap();
            match random
                .choice([Signal::STOP, Signal::STOP, Signal::KILL, Signal::TERM])
                .unwrap()
            {
                Signal::STOP => sidecar.process.pause(span),
                signal => {
                    sidecar.process.signal(signal);
                    drop(client);
                    sidecar.process.wait();
                    thread::sleep(span / 2);
                    *sidecar = start_sidecar(&members, sidecar.address);
                }
            }
            // It is healthy again once it has answered.
            sidecar.connect().get(&key(0));
            self.phases[index].fetch_add(1, SeqCst);
            self.report.lock().unwrap().faults += 1;
        }
    }
}
