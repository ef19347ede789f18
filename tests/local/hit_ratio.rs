//! Where the keys do not fit, the hottest stay: a look-aside Zipf(1.0) load on 2.5 times the
//! cache's capacity.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::support::zipf::Zipf;
use crate::support::{Cache, Connection, Proxy, Setup};

const VALUE_SIZE: usize = 1000;
/// About what a member holds of such values.
const KEYS_PER_MEGABYTE: usize = 833;
const KEYS_PER_READ: usize = 100;
/// The hit ratio is taken over this many reads, which puts its noise at a seventh of a point.
const WINDOW: usize = 60_000;
/// The load takes all the CPU that there is, and no member is to be blamed for that.
const PROXY: &[&str] = &["--timeout", "5s"];

struct Application {
    connection: Connection,
    zipf: Zipf,
}

impl Application {
    fn new(proxy: &Proxy, megabytes: usize) -> Self {
        Self {
            connection: proxy.connect(),
            zipf: Zipf::new(megabytes * KEYS_PER_MEGABYTE * 5 / 2),
        }
    }

    /// Reads a window of keys, stores those that miss, and returns the percentage of hits.
    fn window(&mut self) -> f64 {
        let mut misses = 0;
        for _ in 0..WINDOW / KEYS_PER_READ {
            let mut keys: Vec<_> = (0..KEYS_PER_READ)
                .map(|_| format!("key:{}", self.zipf.draw()))
                .collect();
            let mut hits = self.connection.get_all(&keys).into_iter().peekable();
            keys.retain(|key| hits.next_if(|hit| hit.key == *key).is_none());
            misses += keys.len();
            self.connection
                .set_all(keys.into_iter().map(|key| (key, "v".repeat(VALUE_SIZE))));
        }
        100.0 * (WINDOW - misses) as f64 / WINDOW as f64
    }

    /// Runs until the cache is full and its hit ratio steady, and returns that.
    fn settle(&mut self) -> f64 {
        for _ in 0..self.zipf.ranks() * 3 / WINDOW {
            self.window();
        }
        (0..4).map(|_| self.window()).sum::<f64>() / 4.0
    }
}

/// Each member has `megabytes`. The smaller cache that it is compared with has no keepers.
fn measure(
    name: &str,
    members: usize,
    fewest: usize,
    megabytes: usize,
    change: impl FnOnce(&mut Cache, &Proxy),
) {
    let memcached = &["-m", &megabytes.to_string()];
    let settled = {
        let setup = Setup {
            memcached,
            ..Setup::default()
        };
        let mut smaller = Cache::with(fewest, fewest, setup);
        Application::new(&smaller.proxy(PROXY), members * megabytes).settle()
    };
    let setup = Setup {
        memcached,
        ..Setup::kept()
    };
    let mut cache = Cache::with(members, members, setup);
    let proxy = cache.proxy(PROXY);
    let mut application = Application::new(&proxy, members * megabytes);
    let before = application.settle();
    let is_changing = &AtomicBool::new(true);
    assert!(proxy.connect().stat("evictions") > 0);
    let windows = thread::scope(|scope| {
        let windows = scope.spawn(move || {
            let mut windows = Vec::new();
            while is_changing.load(Ordering::Relaxed) && windows.len() < 1000 {
                windows.push(application.window());
            }
            // The hit ratio is lowest once the members have evicted their way through the copies.
            windows.extend((0..megabytes.div_ceil(5)).map(|_| application.window()));
            windows
        });
        change(&mut cache, &proxy);
        cache.settle(&[&proxy]);
        is_changing.store(false, Ordering::Relaxed);
        windows.join().unwrap()
    });
    let worst = windows.iter().copied().fold(100.0, f64::min);
    println!(
        "{name}: {before:.1}% before, {worst:.1}% at worst; \
         {fewest} members settle at {settled:.1}%"
    );
    assert!(worst >= settled - 2.0, "{windows:.1?}");
}

/// The keepers' own items take two pages here. In smaller members, those alone would use up much of
/// the 2 points.
#[test]
#[ignore = "`make stress` runs it"]
fn from_6_to_3() {
    measure("6 to 3", 6, 3, 48, |cache, _| cache.scale(3));
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_rolling_restart() {
    measure("rolling restart", 3, 2, 24, |cache, proxy| {
        for index in (0..3).rev() {
            cache.replace_pod(index, &[proxy], |_| {});
        }
    });
}
