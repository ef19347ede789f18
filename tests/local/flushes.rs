//! Applications flush, and that takes the keepers' items too.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::{Cache, Connection, Proxy, eventually, numbered};

/// Flushes go on for so long that every proxy must renew its leases among them.
const LONGER_THAN_A_LEASE: Duration = Duration::from_secs(3);
/// A keeper's pause that outlasts its pulse, and then the leases.
const LONGER_THAN_A_PULSE_AND_A_LEASE: Duration = Duration::from_secs(5);
/// Writes go on through the two seconds of delay, and the second in which memcached drops stores.
const LONGER_THAN_THE_DELAYED_FLUSH: Duration = Duration::from_secs(4);
/// The pause between two batches of writes.
const WRITE_PACE: Duration = Duration::from_millis(5);

fn keys(count: usize) -> Vec<String> {
    numbered("key", count)
}

/// What an application's tests do before each case, with enough keys to reach every member. The
/// `pause` sets the rate of the flushes.
#[track_caller]
fn flush_set_get(client: &mut Connection, pause: Duration) {
    assert_eq!(client.ask("flush_all"), "OK");
    let value = fastrand::u64(..).to_string();
    client.store(&keys(20), &value);
    assert_eq!(client.count_with(&keys(20), &value), 20);
    sleep(pause);
}

fn repeat_for(span: Duration, mut action: impl FnMut()) {
    let started = Instant::now();
    while started.elapsed() < span {
        action();
    }
}

#[track_caller]
fn assert_undisturbed(cache: &Cache, proxy: &Proxy, epoch: &serde_json::Value) {
    assert_eq!(&proxy.ring()["epoch"], epoch);
    assert_eq!(proxy.metric("memring_errors_total"), 0.0);
    assert_eq!(cache.logged("WARN"), 0);
}

#[test]
fn flushes_in_quick_succession_refuse_nothing_and_leave_the_ring_alone() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let epoch = proxy.ring()["epoch"].clone();
    for millis in [100, 50, 20, 0] {
        repeat_for(LONGER_THAN_A_LEASE, || {
            flush_set_get(&mut client, Duration::from_millis(millis));
        });
    }
    cache.settle(&[&proxy]);
    assert_undisturbed(&cache, &proxy, &epoch);
}

#[test]
fn a_flush_needs_no_keeper_to_be_awake() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let epoch = proxy.ring()["epoch"].clone();
    cache.keeper(0).freeze();
    repeat_for(LONGER_THAN_A_PULSE_AND_A_LEASE, || {
        flush_set_get(&mut client, Duration::from_millis(200));
    });
    cache.keeper(0).thaw();
    cache.await_record(0, "holding");
    assert_eq!(client.get_all(&keys(20)).len(), 20);
    assert_undisturbed(&cache, &proxy, &epoch);
}

#[test]
fn scaling_ends_in_one_attempt_while_flushes_go_on() {
    let mut cache = Cache::kept(4, 3);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    for (members, millis) in [(4, 20), (3, 300)] {
        let started = Instant::now();
        let attempts = cache.logged("phase=Copying");
        cache.scale(members);
        while proxy.members().len() != members {
            assert!(
                started.elapsed() < Duration::from_secs(30),
                "the handoff does not end"
            );
            flush_set_get(&mut client, Duration::from_millis(millis));
        }
        assert_eq!(client.get_all(&keys(20)).len(), 20);
        assert_eq!(cache.logged("phase=Copying") - attempts, 4);
    }
}

#[test]
fn a_flush_in_mid_copy_takes_the_copies_back_and_spares_what_follows() {
    let mut cache = Cache::new(4, 2, Some(&["--copy-rate", "1000"]));
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    client.store(&keys(10_000), "old");
    cache.scale(4);
    cache.await_copying(0, 0.0);
    // The joining members are left out, as by a proxy that has not heard of them yet.
    for index in 0..2 {
        assert_eq!(cache.memcached(index).connect().ask("flush_all"), "OK");
    }
    client.store(&keys(500), "new");
    cache.settle(&[&proxy]);
    let hits = client.get_all(&keys(10_000));
    assert_eq!(hits.len(), 500, "{} hits", hits.len());
    assert!(
        hits.iter().all(|hit| hit.value == "new"),
        "{} hits",
        hits.len()
    );
}

#[test]
fn a_delayed_flush_refuses_no_write_in_a_handoff_or_outside_one() {
    let mut cache = Cache::kept(4, 3);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    for members in [3, 4] {
        client.store(&keys(100), "old");
        cache.scale(members);
        assert_eq!(client.ask("flush_all 2"), "OK");
        repeat_for(LONGER_THAN_THE_DELAYED_FLUSH, || {
            client.set_all((0..20).map(|index| (format!("other:{index}"), "v".into())));
            sleep(WRITE_PACE);
        });
        cache.settle(&[&proxy]);
        assert_eq!(client.get_all(&keys(100)), []);
    }
    assert_eq!(cache.logged("WARN"), 0);
}

#[test]
fn a_proxy_that_starts_while_no_record_names_the_ring_does_not_guess_it() {
    let mut cache = Cache::kept(2, 1);
    let early = cache.proxy(&[]);
    let mut client = early.connect();
    cache.keeper(0).freeze();
    flush_set_get(&mut client, Duration::ZERO);
    cache.scale(2);
    let late = cache.proxy(&[]);
    let mut late_client = late.connect();
    for key in &keys(20) {
        assert!(late_client.set(key, "late").starts_with("SERVER_ERROR"));
    }
    eventually("the log says why", || {
        late.process.log().contains("the ring is unknown")
    });
    cache.keeper(0).thaw();
    cache.settle(&[&early, &late]);
    assert_eq!(late_client.get_all(&keys(20)).len(), 20);
}

#[test]
fn a_keeper_that_restarts_without_its_record_counts_the_keys_that_it_gives_up() {
    let mut cache = Cache::kept(1, 1);
    let proxy = cache.proxy(&[]);
    cache.pods[0].keeper = None;
    flush_set_get(&mut proxy.connect(), Duration::ZERO);
    cache.start_keeper(0);
    eventually("the loss is logged", || {
        cache.logged("cannot be trusted") == 1
    });
    assert!(cache.metric("memring_keys_lost_total") >= 20.0);
}
