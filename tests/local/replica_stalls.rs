//! Replicas whose members stall without dying, or die two at a time.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use crate::support::chaos::StopOnDrop;
use crate::support::proxy::metric;
use crate::support::zones::untrusted;
use crate::support::{Proxy, Zones, eventually, numbered};

/// Freezes a member until `proxy` has stopped reading it, and until `meanwhile` has run.
fn stall(zones: &Zones, proxy: &Proxy, zone: usize, meanwhile: impl FnOnce()) {
    let member = &zones.caches[zone].memcached(0).process;
    member.freeze();
    eventually("the member is marked", || {
        // A proxy without requests reads the marks seldom.
        proxy.connect().get("any");
        !untrusted(proxy).is_empty()
    });
    meanwhile();
    member.thaw();
    zones.await_trust(proxy);
}

/// Increments each key until told to stop. Returns the highest count of each.
fn count(proxy: &Proxy, keys: &[String], stop: &AtomicBool) -> Vec<u64> {
    let mut client = proxy.connect();
    let mut highest = vec![0; keys.len()];
    while !stop.load(Relaxed) {
        for (key, highest) in keys.iter().zip(&mut highest) {
            let reply = client.ask(&format!("incr {key} 1"));
            if !reply.starts_with("SERVER_ERROR") {
                let count = reply.parse().expect("the counter is there");
                assert!(count > *highest, "{key} has gone from {highest} to {count}");
                *highest = count;
            }
        }
    }
    highest
}

#[test]
#[ignore = "`make stress` runs it"]
fn busy_counters_and_locks_outlast_the_stalls_of_their_home() {
    let zones = Zones::start(3, 2);
    let proxies = zones.proxies();
    let mut client = proxies[1].connect();
    let keys = numbered("key", 40);
    client.store(&keys, "0");
    zones.await_keys(keys.len());
    let own = zones.keys_of(0, 0, &keys);
    let (lock, counters) = own[..5].split_first().unwrap();
    let take_lock = format!("add {lock} 0 1000 1\r\n1");
    assert_eq!(client.ask(&format!("delete {lock}")), "DELETED");
    assert_eq!(client.ask(&take_lock), "STORED");
    zones.await_keys(keys.len());

    let stop = &AtomicBool::new(false);
    thread::scope(|scope| {
        let guard = StopOnDrop(stop);
        let spawn = |proxy| scope.spawn(move || count(proxy, counters, stop));
        let counting: Vec<_> = proxies.iter().map(spawn).collect();
        for _ in 0..3 {
            stall(&zones, &proxies[1], 0, || {
                eventually("another holder is the lock's home", || {
                    let reply = client.ask(&take_lock);
                    assert_ne!(reply, "STORED");
                    reply == "NOT_STORED"
                });
            });
        }
        drop(guard);
        for thread in counting {
            for (key, highest) in counters.iter().zip(thread.join().unwrap()) {
                assert!(highest > 0);
                assert!(client.get(key).unwrap().trim().parse::<u64>().unwrap() >= highest);
            }
        }
    });
    assert_eq!(client.ask(&take_lock), "NOT_STORED");
}

#[test]
fn a_stall_takes_one_member_out_and_its_repair_fetches_only_what_was_missed() {
    let zones = Zones::start(3, 2);
    let proxy = zones.proxy(0, &[]);
    let mut client = proxy.connect();
    let keys = numbered("key", 2000);
    client.store(&keys, &"v".repeat(5000));
    zones.await_keys(keys.len());
    let own = zones.keys_of(1, 0, &keys);
    let member = &zones.caches[1].pods[0];
    let fetched = || metric(member.admin, "memring_repair_keys_filled_total");
    let sent = || zones.caches[0].memcached(0).connect().stat("bytes_written");
    let before = sent();

    stall(&zones, &proxy, 1, || {
        assert_eq!(untrusted(&proxy), ["b/cache-0"]);
        eventually("the write skips the member", || {
            client.set(&own[0], "new") == "STORED"
        });
        assert_eq!(client.ask(&format!("delete {}", own[1])), "DELETED");
    });
    let crossed = sent() - before;
    assert!(crossed < own.len() as u64 * 5000 / 4, "{crossed} bytes");
    assert_eq!(fetched(), 1.0);
    assert_eq!(zones.copies(&proxy, &own[0]), vec![Some("new".into()); 3]);
    assert_eq!(zones.copies(&proxy, &own[1]), [None, None, None]);
    assert_eq!(zones.keys(1).len(), keys.len() - 1);
}

/// The members have the same names in each zone, so those with the same index share their keys.
fn lose_two_pods(lost: [(usize, usize); 2]) {
    let mut zones = Zones::start(3, 3);
    let proxy = zones.proxy(0, &[]);
    let mut client = proxy.connect();
    let keys = numbered("key", 600);
    client.store(&keys, "old");
    zones.await_keys(keys.len());
    let [first, second] = lost.map(|(zone, index)| zones.keys_of(zone, index, &keys));
    for (zone, index) in lost {
        zones.kill(zone, index);
    }
    eventually("both are marked", || untrusted(&proxy).len() == 2);

    let mut doomed = Vec::new();
    for key in &keys {
        let reply = client.set(key, "new");
        if first.contains(key) && second.contains(key) {
            assert!(reply.starts_with("SERVER_ERROR"), "{reply}");
            doomed.push(key.clone());
        } else {
            assert_eq!(reply, "STORED");
        }
    }
    assert_eq!(client.count_with(&doomed, "old"), doomed.len());
    assert!(!proxy.process.log().contains("waited too long"));

    for (zone, index) in lost {
        let others: Vec<_> = (0..3).filter(|&other| other != index).collect();
        zones.caches[zone].announce(&others, &[]);
    }
    zones.await_keys(keys.len());
    zones.await_trust(&proxy);
    assert_eq!(client.count_with(&keys, "new"), keys.len() - doomed.len());
    assert_eq!(client.count_with(&doomed, "old"), doomed.len());
}

#[test]
fn after_the_loss_of_two_pods_only_the_keys_of_both_refuse_writes_and_none_is_lost() {
    lose_two_pods([(0, 1), (2, 1)]);
}

#[test]
fn two_lost_pods_that_share_no_key_cost_nothing() {
    lose_two_pods([(1, 0), (2, 2)]);
}
