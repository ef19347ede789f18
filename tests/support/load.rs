//! A steady mix of reads and writes that knows what every read must return.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::connection::{Connection, eventually};
use super::zipf::Zipf;

/// With this many keys in a read, each key is read every second or so, which tells it from the
/// filler of a full member.
const KEYS_PER_READ: usize = 30;
/// Values from 50 bytes to 1 MB, and how many keys have each size.
pub const MIXED_SIZES: [(usize, usize); 6] = [
    (50, 5000),
    (300, 3000),
    (2000, 700),
    (15_000, 100),
    (100_000, 20),
    (1_000_000, 4),
];
/// The pause after each round of reads and writes, which leaves CPU for the processes under test.
const PACE: Duration = Duration::from_micros(500);
/// In this many rounds a load of the [`MIXED_SIZES`] reads each key about three times.
const MANY_ROUNDS: u64 = 1000;
/// memcached 1.6.45 can spare an item that was used in the second of a flush, or in the one before.
pub const UNUSED_BEFORE_A_FLUSH: Duration = Duration::from_millis(2100);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Rate {
    pub hits: u64,
    pub reads: u64,
}

impl Rate {
    pub fn percent(self) -> f64 {
        100.0 * self.hits as f64 / self.reads.max(1) as f64
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub seconds: BTreeMap<u64, Rate>,
    /// A read of every key, after the load.
    pub afterwards: Rate,
    pub stale: u64,
    pub errors: u64,
    /// From the first write that failed to the last.
    pub outage: Duration,
    /// Of a Zipf load's reads, the percentage that hit afterwards.
    pub zipf_hits: f64,
    /// The keys that missed or failed.
    pub troubled: BTreeSet<String>,
    pub increments: u64,
    pub counter: Option<u64>,
    pub slowest: Duration,
}

impl Report {
    pub fn overall(&self) -> Rate {
        Rate {
            hits: self.seconds.values().map(|rate| rate.hits).sum(),
            reads: self.seconds.values().map(|rate| rate.reads).sum(),
        }
    }

    pub fn worst_second(&self) -> f64 {
        self.seconds
            .values()
            .map(|rate| rate.percent())
            .fold(100.0, f64::min)
    }

    pub fn summary(&self) -> String {
        format!(
            "hits {:.3}% of {} reads, worst second {:.2}%, afterwards {:.3}%; \
             {} stale, {} errors; counter {:?} after {} increments; slowest {:.0?}",
            self.overall().percent(),
            self.overall().reads,
            self.worst_second(),
            self.afterwards.percent(),
            self.stale,
            self.errors,
            self.counter,
            self.increments,
            self.slowest
        )
    }

    #[track_caller]
    pub fn assert_warm_and_fresh(&self) {
        let summary = self.summary();
        assert!(self.overall().percent() >= 99.9, "{summary}");
        assert!(self.afterwards.percent() >= 99.9, "{summary}");
        assert!(self.worst_second() >= 99.0, "{summary}");
        assert_eq!(self.stale, 0, "{summary}");
        assert_eq!(self.errors, 0, "{summary}");
        assert_eq!(self.counter, Some(self.increments), "{summary}");
    }
}

/// A running load. Each request goes through a proxy chosen at random. A miss is not refilled, so
/// that losses stay visible.
pub struct Load {
    signals: Arc<Signals>,
    thread: JoinHandle<Report>,
}

#[derive(Default)]
struct Signals {
    stop: AtomicBool,
    /// The load is to fall silent, and then to flush once `may_flush` is set.
    prepare_flush: AtomicBool,
    may_flush: AtomicBool,
    /// The rounds of reads and writes so far.
    rounds: AtomicU64,
}

struct Driver {
    prefix: String,
    connections: Vec<Connection>,
    /// For each key, the last version that was acknowledged.
    versions: Vec<u64>,
    sizes: Vec<usize>,
    random: fastrand::Rng,
    /// The weights of the keys. Without them, all keys are read equally often.
    zipf: Option<Zipf>,
    first_error: Option<Instant>,
    report: Report,
}

impl Driver {
    fn key(&self, index: usize) -> String {
        format!("{}:{index}", self.prefix)
    }

    fn value(&self, index: usize, version: u64) -> String {
        format!("{}{version:020}", "0".repeat(self.sizes[index] - 20))
    }

    /// Reads the keys twice as well, which is what makes memcached keep an item in preference to
    /// others.
    fn store_all(&mut self, version: u64) {
        let indexes: Vec<_> = (0..self.versions.len()).collect();
        let items: Vec<_> = indexes
            .iter()
            .map(|&index| (self.key(index), self.value(index, version)))
            .collect();
        let counter = (
            format!("{}:counter", self.prefix),
            self.report.increments.to_string(),
        );
        self.connection()
            .set_all(items.into_iter().chain([counter]));
        self.versions.fill(version);
        for _ in 0..2 {
            self.read(&indexes);
        }
    }

    /// Flushes the cache, counts whatever survives as stale, and stores the keys again.
    fn flush(&mut self, version: u64) {
        self.report.errors += u64::from(self.connection().ask("flush_all") != "OK");
        let keys: Vec<_> = (0..self.versions.len())
            .map(|index| self.key(index))
            .collect();
        self.report.stale += self.connection().get_all(&keys).len() as u64;
        self.store_all(version);
    }

    fn connection(&mut self) -> &mut Connection {
        let index = self.random.usize(..self.connections.len());
        &mut self.connections[index]
    }

    fn read(&mut self, indexes: &[usize]) -> Rate {
        let keys: Vec<_> = indexes.iter().map(|&index| self.key(index)).collect();
        let mut hits = self.connection().get_all(&keys).into_iter().peekable();
        let mut rate = Rate {
            hits: 0,
            reads: keys.len() as u64,
        };
        for (key, &index) in keys.into_iter().zip(indexes) {
            match hits.next_if(|hit| hit.key == key) {
                Some(hit) => {
                    rate.hits += 1;
                    self.report.stale +=
                        u64::from(hit.value.parse::<u64>().unwrap() < self.versions[index]);
                }
                None => {
                    self.report.troubled.insert(key);
                }
            }
        }
        assert_eq!(
            hits.next(),
            None,
            "a hit that was not asked for, or out of order"
        );
        rate
    }

    fn write(&mut self, version: u64) {
        let index = self.random.usize(..self.versions.len());
        let key = self.key(index);
        let counter = format!("{}:counter", self.prefix);
        let value = self.value(index, version);
        if self.connection().set(&key, &value) == "STORED" {
            self.versions[index] = version;
        } else {
            self.report.errors += 1;
            self.report.outage = self.first_error.get_or_insert_with(Instant::now).elapsed();
            self.report.troubled.insert(key);
        }
        let reply = self.connection().ask(&format!("incr {counter} 1"));
        if reply.contains("ERROR") {
            self.report.errors += 1;
        } else {
            self.report.increments += 1;
        }
    }

    fn draw_key(&mut self) -> usize {
        match &mut self.zipf {
            Some(zipf) => zipf.draw(),
            None => self.random.usize(..self.versions.len()),
        }
    }

    fn run(mut self, signals: &Signals) -> Report {
        let started = Instant::now();
        for version in (1..).take_while(|_| !signals.stop.load(Ordering::Relaxed)) {
            if signals.prepare_flush.swap(false, Ordering::Relaxed) {
                thread::sleep(UNUSED_BEFORE_A_FLUSH);
                eventually("the load may flush", || {
                    signals.may_flush.swap(false, Ordering::Relaxed)
                });
                self.flush(version);
                continue;
            }
            let began = Instant::now();
            let indexes: Vec<_> = (0..KEYS_PER_READ).map(|_| self.draw_key()).collect();
            let rate = self.read(&indexes);
            let second = self
                .report
                .seconds
                .entry(started.elapsed().as_secs())
                .or_default();
            second.hits += rate.hits;
            second.reads += rate.reads;
            // A written key is copied whatever its heat, so a Zipf load writes few.
            if self.zipf.is_none() || version % 20 == 0 {
                self.write(version);
            }
            self.report.slowest = self.report.slowest.max(began.elapsed());
            signals.rounds.fetch_add(1, Ordering::Relaxed);
            thread::sleep(PACE);
        }
        self.report.afterwards = self.read(&(0..self.versions.len()).collect::<Vec<_>>());
        if let Some(mut zipf) = self.zipf.take() {
            self.report.zipf_hits = self
                .read(&(0..50_000).map(|_| zipf.draw()).collect::<Vec<_>>())
                .percent();
        }
        self.report.counter = self.connections[0]
            .get(&format!("{}:counter", self.prefix))
            .map(|count| count.trim().parse().unwrap());
        self.report
    }
}

impl Load {
    /// Returns when the keys are stored, with values of 100 bytes.
    pub fn start(proxies: &[SocketAddr], prefix: &str, keys: usize) -> Self {
        Self::with_sizes(proxies, prefix, &[(100, keys)])
    }

    /// A load whose keys are read with Zipf(1.0) weights.
    pub fn zipf(proxies: &[SocketAddr], prefix: &str, keys: usize) -> Self {
        Self::new(proxies, prefix, &[(100, keys)], Some(Zipf::new(keys)))
    }

    pub fn with_sizes(proxies: &[SocketAddr], prefix: &str, sizes: &[(usize, usize)]) -> Self {
        Self::new(proxies, prefix, sizes, None)
    }

    fn new(
        proxies: &[SocketAddr],
        prefix: &str,
        sizes: &[(usize, usize)],
        zipf: Option<Zipf>,
    ) -> Self {
        let connections = proxies
            .iter()
            .map(|&address| Connection::new(address))
            .collect();
        let sizes: Vec<_> = sizes
            .iter()
            .flat_map(|&(size, keys)| vec![size; keys])
            .collect();
        let versions = vec![0; sizes.len()];
        let random = fastrand::Rng::with_seed(1);
        let report = Report::default();
        let mut driver = Driver {
            prefix: prefix.into(),
            connections,
            versions,
            sizes,
            random,
            zipf,
            first_error: None,
            report,
        };
        driver.store_all(0);
        let signals = Arc::<Signals>::default();
        Self {
            signals: signals.clone(),
            thread: thread::spawn(move || driver.run(&signals)),
        }
    }

    /// The load falls silent while `prepare` runs. Then it flushes the cache, and stores its keys
    /// again.
    pub fn flush_after(&self, prepare: impl FnOnce()) {
        self.signals.prepare_flush.store(true, Ordering::Relaxed);
        prepare();
        self.signals.may_flush.store(true, Ordering::Relaxed);
    }

    /// Waits until the load has done enough to notice a fault in the cache's present state.
    #[track_caller]
    pub fn await_many_rounds(&self) {
        let rounds = || self.signals.rounds.load(Ordering::Relaxed);
        // A busy machine may make the load slow. Only one that stands still has failed.
        let goal = rounds() + MANY_ROUNDS;
        while rounds() < goal {
            let before = rounds();
            eventually("the load has gone on", || {
                assert!(!self.thread.is_finished(), "the load has failed");
                rounds() > before
            });
        }
    }

    pub fn finish(self) -> Report {
        self.signals.stop.store(true, Ordering::Relaxed);
        self.thread.join().unwrap()
    }
}
