//! Members that are stopped without notice, run out of time, or refuse connections.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::load::{Load, Report};
use crate::support::{Cache, Setup, eventually, http, metric};

#[test]
fn a_pod_that_is_stopped_unknown_to_discovery_hands_its_keys_over_and_can_return() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let load = Load::start(&[proxy.address], "key", 10_000);
    cache.stop_pod(1);
    thread::sleep(Duration::from_secs(1));
    assert_eq!(proxy.members(), ["cache-0", "cache-2"]);
    cache.start_pod(1);
    cache.settle(&[&proxy]);
    load.finish().assert_warm_and_fresh();
}

#[test]
fn a_restart_of_one_container_moves_no_key() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let epoch = proxy.ring()["epoch"].clone();
    let load = Load::start(&[proxy.address], "key", 1000);
    cache.keeper(1).signal(Signal::TERM);
    assert_eq!(http(cache.pods[2].admin, "/drained").0, 200);
    assert!(cache.pods[1].keeper.as_mut().unwrap().wait().success());
    cache.start_keeper(1);
    cache.settle(&[&proxy]);
    assert!(!epoch.is_null());
    assert!(proxy.ring()["epoch"] == epoch);
    load.finish().assert_warm_and_fresh();
}

/// One member has all the keys, and seven seconds in which it can copy under a quarter of them.
fn leave_under_a_zipf_load(memcached: &[&str]) -> (Report, Cache) {
    let keeper: &[&str] = &["--copy-rate", "1200", "--drain-timeout", "12s"];
    let mut cache = Cache::with(
        2,
        1,
        Setup {
            keeper: Some(keeper),
            memcached,
            ..Setup::default()
        },
    );
    let proxy = cache.proxy(&["--timeout", "5s"]);
    let load = Load::zipf(&[proxy.address], "key", 40_000);
    cache.announce(&[1], &[0]);
    cache.keeper(0).signal(Signal::TERM);
    cache.settle(&[&proxy]);
    let lost = metric(
        cache.pods[0].admin,
        r#"memring_keys_lost_total{reason="deadline"}"#,
    );
    let report = load.finish();
    println!(
        "{:.1}% of the keys keep {:.1}% of the hits",
        report.afterwards.percent(),
        report.zipf_hits
    );
    assert!(report.stale == 0, "{}", report.summary());
    assert!(report.errors == 0, "{}", report.summary());
    assert!(
        (5.0..=25.0).contains(&report.afterwards.percent()),
        "{lost}: {}",
        report.summary()
    );
    assert!(lost >= 30_000.0, "{lost}: {}", report.summary());
    (report, cache)
}

#[test]
fn with_time_for_a_quarter_of_the_keys_the_hottest_are_copied() {
    assert!(leave_under_a_zipf_load(&[]).0.zipf_hits >= 80.0);
}

#[test]
fn a_memcached_that_cannot_be_watched_still_switches_in_time() {
    assert_eq!(
        leave_under_a_zipf_load(&["-W"])
            .1
            .logged("cannot watch which keys are read"),
        1
    );
}

#[test]
fn a_leaver_that_discovery_no_longer_lists_may_be_slow_for_a_moment() {
    let mut cache = Cache::new(2, 2, Some(&["--copy-rate", "500"]));
    let proxy = cache.proxy(&[]);
    let keys = Vec::from_iter((0..3000).map(|index| format!("key:{index}")));
    proxy
        .connect()
        .set_all(keys.iter().map(|key| (key.clone(), "v".into())));
    cache.announce(&[0], &[]);
    cache.await_copying(1, 0.0);
    cache
        .memcached(1)
        .process
        .pause(Duration::from_millis(1300));
    cache.settle(&[&proxy]);
    assert_eq!(proxy.connect().get_all(&keys).len(), keys.len());
}

#[test]
fn a_member_that_refuses_connections_is_not_replaced_while_discovery_lists_it() {
    let mut cache = Cache::kept(3, 2);
    let proxy = cache.proxy(&[]);
    cache.kill_pod(1);
    cache.scale(3);
    thread::sleep(Duration::from_secs(7));
    assert_eq!(proxy.members(), ["cache-0", "cache-1"]);
    eventually("the keeper says why", || {
        metric(cache.pods[0].admin, "memring_handoff_blockers") == 1.0
    });
    assert_eq!(
        cache
            .keeper(0)
            .log()
            .matches("scaling waits for a member that does not answer")
            .count(),
        1
    );
    cache.announce(&[0, 2], &[]);
    eventually("the others go on", || {
        proxy.members() == ["cache-0", "cache-2"]
    });
}
