//! Replicas on hosts of their own, with real partitions between them. `make partitions` gives it a
//! private network.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

mod chaos;
mod moving;

use std::sync::mpsc;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use self::support::hosts::Hosts;
use self::support::zones::trusted;
use self::support::{Proxy, Setup, Zones, eventually, words};

/// A proxy that has only just reached its witnesses blames nobody.
const LONGER_THAN_A_RECONNECT: Duration = Duration::from_secs(2);
/// Both sides of a partition compete for a lock for this long.
const LONGER_THAN_A_CHANGE_OF_HOME: Duration = Duration::from_secs(4);
/// The pause between two attempts at the lock.
const LOCK_PACE: Duration = Duration::from_millis(20);

fn on_hosts(count: usize) -> (Zones, Vec<Proxy>) {
    let zones = Zones::with(count, 2, 2, Setup::default(), Some(Hosts::new(count)));
    let proxies = zones.proxies();
    (zones, proxies)
}

/// Isolates a zone. The others must go on, while it neither serves what they have replaced nor
/// takes a lock.
fn isolate(zones: &Zones, proxies: &[Proxy], lone: usize, other: usize) {
    let hosts = zones.hosts.as_ref().unwrap();
    let key = format!("key{lone}");
    let [mut inside, mut outside] = [lone, other].map(|zone| proxies[zone].connect());
    assert_eq!(outside.set(&key, "old"), "STORED");
    eventually("the copies are there", || {
        zones.copies(&proxies[0], &key).iter().all(Option::is_some)
    });
    sleep(LONGER_THAN_A_RECONNECT);
    hosts.isolate(lone);
    let cut_at = Instant::now();
    let (sender, locks) = mpsc::channel();
    thread::scope(|scope| {
        for zone in [lone, other] {
            let sender = sender.clone();
            let mut client = proxies[zone].connect();
            scope.spawn(move || {
                while cut_at.elapsed() < LONGER_THAN_A_CHANGE_OF_HOME {
                    if client.ask(&format!("add lock{lone} 0 0 1\r\n1")) == "STORED" {
                        sender.send(zone).unwrap();
                    }
                    sleep(LOCK_PACE);
                }
            });
        }
        eventually("the majority writes", || {
            outside.set(&key, "new") == "STORED"
        });
        println!(
            "zone {lone} of {} cut off: writes work again after {:.2?}",
            proxies.len(),
            cut_at.elapsed()
        );
        assert_eq!(inside.get(&key), None);
    });
    assert!(locks.try_iter().all(|zone| zone == other));
    assert_eq!(
        outside.ask(&format!("add other{lone} 0 0 1\r\n1")),
        "STORED"
    );
    assert!(inside.set(&key, "lost").starts_with("SERVER_ERROR"));
    hosts.heal();
    eventually("the zone is trusted again", || {
        assert_ne!(inside.get(&key).as_deref(), Some("old"));
        trusted(&proxies[lone]).iter().all(|&is_trusted| is_trusted)
    });
    for proxy in proxies {
        zones.await_trust(proxy);
    }
    // The placeholder that the cut has held back can still arrive. A read then fills the key again.
    eventually("the copies are equal", || {
        for proxy in proxies {
            assert_eq!(proxy.connect().get(&key).as_deref(), Some("new"));
        }
        zones.copies(&proxies[0], &key) == vec![Some("new".into()); proxies.len()]
    });
}

#[test]
fn of_three_zones_the_majority_goes_on() {
    let (zones, proxies) = on_hosts(3);
    isolate(&zones, &proxies, 2, 1);
    isolate(&zones, &proxies, 0, 1);
}

#[test]
fn of_two_zones_the_first_goes_on() {
    let (zones, proxies) = on_hosts(2);
    isolate(&zones, &proxies, 1, 0);
}

#[test]
fn a_proxy_that_cannot_reach_a_zone_fails_its_own_writes_and_nobody_elses() {
    let zones = Zones::with(3, 2, 2, Setup::default(), Some(Hosts::new(4)));
    let hosts = zones.hosts.as_ref().unwrap();
    let healthy = zones.proxy(1, &[]);
    let sick = hosts.on(3, || Proxy::start(&words(&zones.flags(2))));
    let mut client = sick.connect();
    assert_eq!(client.set("k", "old"), "STORED");

    hosts.cut(3, 0);
    for turn in 0..3 {
        let value = turn.to_string();
        assert!(client.set("k", "lost").starts_with("SERVER_ERROR"));
        assert_eq!(healthy.connect().set("k", &value), "STORED");
        assert_eq!(client.get("k"), Some(value));
    }
    assert!(sick.process.log().contains("the keepers can reach it"));
    assert_eq!(healthy.metric("memring_replica_skipped_writes_total"), 0.0);
    assert!(
        zones
            .caches
            .iter()
            .all(|it| it.logged("marking a member") == 0)
    );
}

/// `MEMRING_FAULTS` asks for a longer run, and `MEMRING_SEED` for another.
#[test]
fn the_history_has_no_violation_through_partitions_crashes_and_pauses() {
    let number = |name, usual| std::env::var(name).map_or(usual, |number| number.parse().unwrap());
    let findings = chaos::run(
        number("MEMRING_SEED", 1),
        number("MEMRING_FAULTS", 20),
        None,
    );
    println!("{}", findings.summary());
    findings.assert_fresh_and_warm();
    assert!(findings.epochs.len() >= 2);
}

#[test]
fn it_has_violations_when_a_rule_is_taken_out() {
    for rule in ["Invalidation", "MarkLease", "Repair"] {
        let findings = chaos::run(1, 2, Some(rule));
        println!("without {rule}: {} violations", findings.violations.len());
        assert!(
            findings
                .violations
                .iter()
                .any(|violation| violation.contains("stale after")),
            "{rule}"
        );
    }
}
