//! Members that are stopped without notice, run out of time, or refuse connections.

use std::thread;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::load::{Load, Report};
use crate::support::{Cache, Setup, eventually, http, metric, numbered};

/// A stall that outlasts the second in which a member must show its record to a keeper.
const LONGER_THAN_A_READING: Duration = Duration::from_millis(1300);
/// Keepers that gave up on a silent member would have done so within a lease and 3.5 s.
const LONGER_THAN_THE_WAIT_FOR_SILENCE: Duration = Duration::from_secs(7);

#[test]
fn a_pod_that_is_stopped_unknown_to_discovery_hands_its_keys_over_and_can_return() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let load = Load::start(&[proxy.address], "key", 10_000);
    cache.stop_pod(1);
    eventually("the proxy has the smaller ring", || {
        proxy.members() == ["cache-0", "cache-2"]
    });
    load.await_many_rounds();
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
    assert_eq!(proxy.ring()["epoch"], epoch);
    load.finish().assert_warm_and_fresh();
}

/// One member has all 40,000 keys, and runs out of time when it has copied a fifth of them.
///
/// While discovery lists it as leaving, it has `--drain-timeout`, which is short enough to put the
/// hottest keys first. Once it is listed as ready again it has only `--preemption-timeout`, which
/// by then has passed.
fn leave_under_a_zipf_load(memcached: &[&str]) -> (Report, Cache) {
    let keeper: &[&str] = &[
        "--copy-rate",
        "600",
        "--drain-timeout",
        "40s",
        "--preemption-timeout",
        "2s",
    ];
    let setup = Setup {
        keeper: Some(keeper),
        memcached,
        ..Setup::default()
    };
    let mut cache = Cache::with(2, 1, setup);
    let proxy = cache.proxy(&["--timeout", "5s"]);
    let load = Load::zipf(&[proxy.address], "key", 40_000);
    cache.announce(&[1], &[0]);
    cache.keeper(0).signal(Signal::TERM);
    let admin = cache.pods[0].admin;
    thread::spawn(move || http(admin, "/drained"));
    cache.await_copying(0, 8400.0);
    cache.announce(&[0, 1], &[]);
    eventually("the member has left", || proxy.members() == ["cache-1"]);
    let lost = metric(admin, r#"memring_keys_lost_total{reason="deadline"}"#);
    let report = load.finish();
    println!(
        "{:.1}% of the keys keep {:.1}% of the hits",
        report.afterwards.percent(),
        report.zipf_hits
    );
    assert_eq!(report.stale, 0, "{}", report.summary());
    assert_eq!(report.errors, 0, "{}", report.summary());
    assert!(
        (5.0..=25.0).contains(&report.afterwards.percent()),
        "{lost}: {}",
        report.summary()
    );
    assert!(lost >= 30_000.0, "{lost}: {}", report.summary());
    (report, cache)
}

#[test]
#[ignore = "`make stress` runs it"]
fn with_time_for_a_quarter_of_the_keys_the_hottest_are_copied() {
    let (report, _cache) = leave_under_a_zipf_load(&[]);
    assert!(
        report.zipf_hits >= 80.0,
        "{:.1}% of the hits are kept",
        report.zipf_hits
    );
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_memcached_that_cannot_be_watched_still_switches_in_time() {
    let (_, cache) = leave_under_a_zipf_load(&["-W"]);
    assert_eq!(cache.logged("cannot watch which keys are read"), 1);
}

#[test]
fn a_leaver_that_discovery_no_longer_lists_may_be_slow_for_a_moment() {
    let mut cache = Cache::new(2, 2, Some(&["--copy-rate", "500"]));
    let proxy = cache.proxy(&[]);
    let keys = numbered("key", 3000);
    proxy.connect().store(&keys, "v");
    cache.announce(&[0], &[]);
    cache.await_copying(1, 0.0);
    cache.memcached(1).process.pause(LONGER_THAN_A_READING);
    cache.settle(&[&proxy]);
    assert_eq!(proxy.connect().get_all(&keys).len(), keys.len());
}

#[test]
fn a_member_that_refuses_connections_is_not_replaced_while_discovery_lists_it() {
    let mut cache = Cache::kept(3, 2);
    let proxy = cache.proxy(&[]);
    cache.kill_pod(1);
    cache.scale(3);
    thread::sleep(LONGER_THAN_THE_WAIT_FOR_SILENCE);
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
