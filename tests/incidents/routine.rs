//! What operators do every day must tell them of no problem.

use std::thread::sleep;

use crate::prometheus::{Prometheus, Target};
use crate::support::load::UNUSED_BEFORE_A_FLUSH;
use crate::support::{Background, Cache, Setup};
use crate::{PACE, application};

#[test]
fn scaling_and_a_rolling_restart_of_a_full_cache_raise_nothing() {
    let setup = Setup {
        memcached: &["-m", "48"],
        ..Setup::kept()
    };
    let mut cache = Cache::with(4, 3, setup);
    let filler = cache.proxy(&["--timeout", "5s"]);
    cache.fill(&filler);
    // Only keys that have been idle for a while are turned away for lack of room.
    sleep(UNUSED_BEFORE_A_FLUSH);
    let proxy = cache.proxy(&[]);
    let _reader = application(&proxy);
    let mut client = proxy.connect();
    let _writer = Background::repeat(move || {
        let key = format!("item:{}", fastrand::usize(..crate::KEYS));
        assert_eq!(client.set(&key, "value"), "STORED");
        sleep(PACE);
    });
    let prometheus = Prometheus::start(Target::all(&proxy, &cache));

    for index in (0..3).rev() {
        cache.replace_pod(index, &[&proxy], |_| assert_eq!(proxy.problems(), [""; 0]));
        cache.settle(&[&proxy]);
    }
    for members in [4, 3] {
        cache.scale(members);
        cache.settle(&[&proxy]);
        assert_eq!(proxy.problems(), [""; 0]);
    }
    cache.stop_pod(3);
    prometheus.await_scrapes(7);

    let turned_away =
        prometheus.query(r#"max_over_time(memring_keys_lost_total{reason="no_room"}[1h]) > 0"#);
    assert!(!turned_away.is_empty(), "the cache was not full enough");
    // This cache does evict young items, which has nothing to do with its scaling.
    let mut fired = prometheus.fired();
    fired.retain(|alert| alert != "MemringEvictingYoungItems");
    assert_eq!(fired, [""; 0]);
    assert_eq!(proxy.problems(), [""; 0]);
    let log = proxy.process.log();
    assert!(!log.contains("WARN"), "{log}");
}
