//! `stats`, `memring status` and the keepers' metrics count what the applications do, and nothing
//! of memring's own.

use std::time::{Duration, Instant};

use serde_json::Value;

use crate::support::{
    Cache, Connection, Memcached, Proxy, Setup, Zones, eventually, repeat_until, run,
};

/// An item that a handoff leaves behind expires after this time, so the figures must agree sooner.
const LIFE_OF_A_LEFTOVER: Duration = Duration::from_secs(10);
const COUNTERS: [&str; 17] = [
    "cmd_get",
    "get_hits",
    "get_misses",
    "cmd_set",
    "total_items",
    "cmd_touch",
    "touch_hits",
    "touch_misses",
    "delete_hits",
    "delete_misses",
    "incr_hits",
    "incr_misses",
    "decr_hits",
    "decr_misses",
    "cas_hits",
    "cas_badval",
    "cmd_flush",
];
const HANDFUL: u64 = 8;
/// A keeper's account follows its commands after a moment. The most that it can owe are the stores
/// after a flush.
const UNACCOUNTED: u64 = HANDFUL + 3 * 5;

/// A proxy and one plain memcached, which are asked the same.
struct Twins {
    proxy: Connection,
    plain: Connection,
    _memcached: Memcached,
}

impl Twins {
    fn new(proxy: &Proxy) -> Self {
        let memcached = Memcached::start(&[]);
        Self {
            proxy: proxy.connect(),
            plain: memcached.connect(),
            _memcached: memcached,
        }
    }

    fn send(&mut self, requests: &str) {
        assert_eq!(self.proxy.exchange(requests), self.plain.exchange(requests));
    }

    /// An `incr` right behind a read of its key makes memcached 1.6.45 count a new item, so it goes
    /// first.
    fn work(&mut self, keys: usize) {
        for start in (0..keys).step_by(100) {
            let requests = (start..start + 100).map(|key| {
                format!(
                    "set k{key} 0 0 2\r\n10\r\nincr k{key} 1\r\nget k{key} none{key}\r\n\
                     touch k{key} 0\r\ndelete none\r\n"
                )
            });
            self.send(&requests.collect::<String>());
        }
    }

    /// The counters that are further apart than `limit`, and the `exact` figures that differ at
    /// all.
    fn differences(&mut self, limit: u64, exact: &[&str]) -> Vec<String> {
        let [proxy, plain] =
            [&mut self.proxy, &mut self.plain].map(|connection| connection.exchange("stats\r\n"));
        let stat = |stats: &str, name: &str| -> u64 {
            stats
                .lines()
                .find_map(|line| line.strip_prefix(&format!("STAT {name} ")))
                .unwrap()
                .parse()
                .unwrap()
        };
        let limits = COUNTERS
            .iter()
            .map(|name| (name, limit))
            .chain(exact.iter().map(|name| (name, 0)));
        let differing =
            limits.filter(|&(name, limit)| stat(&proxy, name).abs_diff(stat(&plain, name)) > limit);
        differing
            .map(|(name, _)| format!("{name}: {}, not {}", stat(&proxy, name), stat(&plain, name)))
            .collect()
    }

    #[track_caller]
    fn assert_equal(&mut self) {
        assert_eq!(
            self.differences(UNACCOUNTED, &["curr_items", "bytes"]),
            [""; 0]
        );
        self.await_equal();
    }

    #[track_caller]
    fn await_equal(&mut self) {
        let began = Instant::now();
        eventually("the figures agree", || {
            let differences = self.differences(HANDFUL, &["curr_items"]);
            assert!(
                differences.is_empty() || began.elapsed() < LIFE_OF_A_LEFTOVER,
                "{differences:?}"
            );
            differences.is_empty()
        });
    }
}

/// Waits until the keepers have renewed their own items `count` more times.
fn await_own_touches(cache: &Cache, count: u64) {
    let touches = || -> u64 {
        (0..cache.pods.len())
            .map(|index| cache.memcached(index).connect().stat("cmd_touch"))
            .sum()
    };
    let goal = touches() + count;
    eventually("the keepers have touched their items", || touches() >= goal);
}

#[test]
fn stats_are_those_of_one_memcached_when_idle_and_after_a_reset_or_a_flush() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let mut twins = Twins::new(&proxy);
    twins.await_equal();
    let missing: String = (0..200).map(|index| format!(" none{index}")).collect();
    twins.send(&format!("set a 0 0 1\r\n1\r\nget a{missing}\r\n"));
    for _ in 0..20 {
        twins.assert_equal();
    }
    await_own_touches(&cache, 10 * HANDFUL);
    twins.assert_equal();
    let classes = |stats: String| {
        stats
            .lines()
            .filter(|line| line.contains(":number "))
            .map(String::from)
            .collect::<Vec<_>>()
    };
    assert_eq!(
        classes(twins.proxy.exchange("stats items\r\n")),
        classes(twins.plain.exchange("stats items\r\n"))
    );
    assert!(
        twins
            .proxy
            .exchange("stats settings\r\n")
            .contains("STAT lru_crawler_tocrawl 0\r\n")
    );

    twins.send("stats reset\r\n");
    for _ in 0..2 {
        twins.work(100);
        twins.assert_equal();
        await_own_touches(&cache, HANDFUL);
    }
    cache.start_keeper(0);
    cache.settle(&[&proxy]);
    twins.await_equal();
    for _ in 0..5 {
        twins.send("flush_all\r\n");
        assert_eq!(twins.differences(UNACCOUNTED, &[]), [""; 0]);
        twins.await_equal();
    }
}

#[test]
#[ignore = "`make stress` runs it"]
fn handoffs_under_writes_leave_no_trace_and_lose_no_count() {
    let mut cache = Cache::kept(4, 3);
    let proxy = cache.proxy(&[]);
    let mut twins = Twins::new(&proxy);
    twins.work(20_000);
    for members in [4, 2, 3] {
        cache.scale(members);
        repeat_until("the handoff ends", || {
            twins.work(1000);
            proxy.members().len() == members
        });
        cache.settle(&[&proxy]);
        twins.await_equal();
    }
}

#[test]
fn with_replicas_each_command_counts_once_and_the_marks_not_at_all() {
    let zones = Zones::start(3, 2);
    let proxy = zones.proxy(1, &[]);
    zones.await_trust(&proxy);
    let mut twins = Twins::new(&proxy);
    assert_eq!(twins.differences(0, &[]), [""; 0]);

    twins.work(100);
    twins.send("add k1 0 0 1\r\n1\r\ncas none 0 0 1 1\r\n1\r\ncas k1 0 0 1 0\r\n1\r\n");
    twins.send("decr k1 1\r\ndecr none 1\r\nincr none 1\r\ndelete k1\r\ntouch k1 0\r\n");
    assert_eq!(twins.differences(0, &[]), [""; 0]);

    twins.send("stats reset\r\n");
    assert_eq!(twins.differences(0, &[]), [""; 0]);
    eventually("the keepers have noticed the reset", || {
        twins.send("delete none\r\n");
        twins.proxy.stat("delete_misses") > 0
    });
    assert_eq!(twins.proxy.stat("cmd_get"), 0);
    assert_eq!(twins.proxy.stat("cmd_set"), 0);
}

#[test]
fn a_handoff_that_is_replaced_by_another_leaves_no_item() {
    let mut cache = Cache::kept(5, 3);
    let proxy = cache.proxy(&[]);
    let mut twins = Twins::new(&proxy);
    cache.scale(4);
    eventually("the handoff has its gate", || {
        cache.memcached(0).connect().stat("curr_items") >= 6
    });
    twins.work(100);
    cache.scale(5);
    cache.settle(&[&proxy]);
    twins.await_equal();
}

#[test]
fn status_and_the_keepers_metrics_show_the_applications_figures() {
    let setup = Setup {
        memcached: &["-m", "8", "-c", "500"],
        ..Setup::kept()
    };
    let mut cache = Cache::with(1, 1, setup);
    let proxy = cache.proxy(&[]);
    let status = || {
        let report = run(&mut proxy.command(&["status", "--json"]));
        serde_json::from_str::<Value>(&report).unwrap()["members"][0].clone()
    };
    let metrics =
        |names: [&str; 4]| names.map(|name| cache.metric(&format!("memring_memcached_{name}")));
    let empty = status();
    assert_eq!(empty["items"], 0, "{empty}");
    assert_eq!(empty["bytes"], 0, "{empty}");
    assert!(empty["hit_rate"].is_null(), "{empty}");

    let mut client = proxy.connect();
    assert_eq!(client.set("a", "1"), "STORED");
    let keys: Vec<_> = (0..10)
        .map(|index| {
            if index == 0 {
                "a".into()
            } else {
                format!("none{index}")
            }
        })
        .collect();
    for _ in 0..100 {
        assert_eq!(client.get_all(&keys).len(), 1);
    }
    let used = status();
    assert_eq!(used["items"], 1, "{used}");
    assert!(
        (used["hit_rate"].as_f64().unwrap() - 0.1).abs() < 0.005,
        "{used}"
    );
    assert_eq!(used["evictions"], 0, "{used}");
    assert!(used["evicted_age_seconds"].is_null(), "{used}");
    eventually("the keeper has read them", || {
        cache.metric("memring_memcached_misses_total") == 900.0
    });
    assert!((100.0..108.0).contains(&cache.metric("memring_memcached_hits_total")));
    assert_eq!(
        metrics([
            "items",
            "evictions_total",
            "limit_bytes",
            "connection_limit"
        ]),
        [1.0, 0.0, 8_388_608.0, 500.0]
    );
    assert_eq!(cache.metric("memring_memcached_bytes"), used["bytes"]);
    assert!(cache.metric("memring_memcached_connections") > 1.0);

    eventually("evictions of young items show", || {
        client.stuff("filler", 10_000_000, || 1000);
        status()["evicted_age_seconds"]
            .as_u64()
            .is_some_and(|age| age < 60)
    });
    assert!(cache.metric("memring_memcached_evicted_age_seconds") < 60.0);
    assert!(cache.metric("memring_memcached_evictions_total") > 0.0);
    assert!(run(&mut proxy.command(&["status"])).contains("EVICTED AT"));
}

#[test]
fn a_keeper_that_stands_by_still_exports_them() {
    let setup = Setup {
        memcached: &["-M"],
        ..Setup::default()
    };
    let mut cache = Cache::with(1, 1, setup);
    cache.keeper_arguments = Some(vec!["--stand-by".into()]);
    cache.start_keeper(0);
    assert_eq!(cache.memcached(0).connect().set("a", "1"), "STORED");
    eventually("it has read them", || {
        crate::support::http(cache.pods[0].admin, "/metrics")
            .1
            .contains("\nmemring_memcached_items 1\n")
    });
    assert_eq!(cache.memcached(0).all_keys(), ["a"]);
}
