//! A member that is slow, dead or restarting costs only its own keys.

use std::collections::BTreeSet;
use std::thread;
use std::time::{Duration, Instant};

use crate::support::link::{long_link, narrow_link};
use crate::support::load::Load;
use crate::support::{Cache, Proxy, eventually, numbered};

/// How long a memcached that keeps restarting stays up. The healthy member's copy takes longer.
const SHORTER_THAN_THE_COPY: Duration = Duration::from_secs(5);
/// The pause between two small writes.
const WRITE_PACE: Duration = Duration::from_millis(10);

fn store(proxy: &Proxy, count: usize) -> Vec<String> {
    let keys = numbered("key", count);
    proxy.connect().store(&keys, "v");
    keys
}

fn keys_at(cache: &Cache, index: usize) -> BTreeSet<String> {
    cache.memcached(index).keys().into_iter().collect()
}

/// The proxy's ring has exactly these members, and no handoff.
fn has_ring(proxy: &Proxy, members: &[usize]) -> bool {
    proxy
        .members()
        .into_iter()
        .eq(members.iter().map(|index| format!("cache-{index}")))
        && proxy.ring()["handoff"].is_null()
}

#[test]
fn a_member_that_answers_in_280_ms_serves_its_moving_keys_all_through_a_handoff() {
    let mut cache = Cache::new(2, 0, Some(&["--copy-rate", "50"]));
    cache.pods[0].link = Some(long_link(cache.pods[0].address, Duration::from_millis(280)));
    cache.scale(1);
    // The time-out is not under test, and busy test machines add to the delay.
    let proxy = cache.proxy(&["--timeout", "5s"]);
    cache.settle(&[&proxy]);
    let keys = store(&proxy, 400);
    let mut client = proxy.connect();
    cache.announce(&[1], &[0]);
    cache.await_copying(0, 0.0);
    let mut rounds_in_the_copy = 0;
    while !has_ring(&proxy, &[1]) {
        assert_eq!(client.get_all(&keys[..100]).len(), 100);
        assert_eq!(client.set(&keys[0], "v"), "STORED");
        rounds_in_the_copy += u32::from(cache.metric("memring_handoff_keys_left") > 0.0);
    }
    assert!(
        rounds_in_the_copy > 0,
        "requests hang until the copy is over"
    );
    assert_eq!(client.get_all(&keys).len(), keys.len());
}

#[test]
fn small_writes_behind_seconds_of_large_values_do_not_fail() {
    let mut cache = Cache::kept(1, 0);
    cache.pods[0].link = Some(narrow_link(cache.pods[0].address, 30_000_000));
    cache.scale(1);
    let proxy = cache.proxy(&["--timeout", "5s"]);
    cache.settle(&[&proxy]);
    let mut reader = proxy.connect();
    let mut writer = proxy.connect();
    let keys = numbered("large", 100);
    let mut member = cache.memcached(0).connect();
    for key in &keys {
        assert_eq!(member.set(key, &"v".repeat(900_000)), "STORED");
    }
    thread::scope(|scope| {
        let reading = scope.spawn(|| reader.get_all(&keys).len());
        while !reading.is_finished() {
            assert_eq!(writer.set("small", "v"), "STORED");
            thread::sleep(WRITE_PACE);
        }
        assert_eq!(reading.join().unwrap(), keys.len());
    });
}

#[test]
fn a_pod_that_is_stopped_beside_a_dead_member_hands_over_to_the_healthy_ones() {
    let mut cache = Cache::kept(4, 4);
    let proxy = cache.proxy(&[]);
    store(&proxy, 4000);
    let leavers_keys: Vec<_> = keys_at(&cache, 3).into_iter().collect();
    cache.kill_pod(1);
    cache.stop_pod(3);
    assert!(has_ring(&proxy, &[0, 1, 2]));
    let kept = proxy.connect().get_all(&leavers_keys).len();
    let log = cache.keeper(3).log();
    let lost = format!(
        "they could not be sent to their new owner keys={} ",
        leavers_keys.len() - kept
    );
    assert!(
        kept > leavers_keys.len() / 2,
        "{kept} of {} are kept",
        leavers_keys.len()
    );
    assert!(
        log.contains(&lost),
        "{kept} of {} are kept",
        leavers_keys.len()
    );
}

#[test]
fn without_most_of_the_ring_it_reports_what_it_loses() {
    let mut cache = Cache::new(2, 2, Some(&["--drain-timeout", "6s"]));
    let proxy = cache.proxy(&[]);
    store(&proxy, 1000);
    let keys = keys_at(&cache, 1).len();
    cache.kill_pod(0);
    cache.announce(&[0], &[1]);
    cache.keeper(1).signal(rustix::process::Signal::TERM);
    let lost = format!("a member had to stop before they could be copied keys={keys} ");
    eventually("the loss is logged", || {
        cache.keeper(1).log().contains(&lost)
    });
    assert_eq!(
        cache.logged("scaling waits for a member that does not answer"),
        1
    );
}

#[test]
fn a_crash_during_a_change_troubles_only_the_keys_of_the_member_that_crashed() {
    let mut cache = Cache::new(5, 4, Some(&["--copy-rate", "500"]));
    let proxy = cache.proxy(&["--timeout", "5s"]);
    let load = Load::start(&[proxy.address], "key", 3000);
    let its_keys = keys_at(&cache, 2);
    cache.announce(&[0, 1, 2, 4], &[3]);
    cache.await_copying(3, 0.0);
    cache.kill_pod(2);
    cache.announce(&[0, 1, 4], &[3]);
    cache.settle(&[&proxy]);
    let report = load.finish();
    assert_eq!(
        report.troubled.difference(&its_keys).count(),
        0,
        "{}",
        report.summary()
    );
    assert_eq!(report.stale, 0);
    assert!(!report.troubled.is_empty());
}

#[test]
fn a_memcached_that_keeps_restarting_lets_the_others_finish_their_copy() {
    let mut cache = Cache::new(3, 2, Some(&["--copy-rate", "100"]));
    let proxy = cache.proxy(&[]);
    store(&proxy, 4000);
    let healthy_keys: Vec<_> = keys_at(&cache, 0).into_iter().collect();
    cache.scale(3);
    cache.await_copying(0, 0.0);
    for restarts in 0.. {
        assert!(restarts < 10, "scaling never ends");
        cache.start_memcached(1);
        let restarted = Instant::now();
        eventually("it is time to restart", || {
            proxy.members().len() == 3 || restarted.elapsed() >= SHORTER_THAN_THE_COPY
        });
        if proxy.members().len() == 3 {
            break;
        }
    }
    cache.settle(&[&proxy]);
    assert_eq!(
        proxy.connect().get_all(&healthy_keys).len(),
        healthy_keys.len()
    );
    assert_eq!(
        cache
            .keeper(0)
            .log()
            .matches("copied the moving keys")
            .count(),
        2,
        "one for the first ring, and one now"
    );
}
