//! The history check on a replicated cache and a plain one, side by side under the same faults.
//! The members are full, and only one zone uses the sessions, locks and counters.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::Duration;

use crate::support::chaos::{Findings, StopOnDrop, drive, fill};
use crate::support::zones::untrusted;
use crate::support::{Cache, Connection, Proxy, Setup, Zones, eventually, history, numbered};

const SMALL_MEMBERS: &[&str] = &["-m", "16"];
const STALL: Duration = Duration::from_secs(1);
/// How long the other faults last, and the calm between two.
const PHASE: Duration = Duration::from_secs(3);
const ROUND_PACE: Duration = Duration::from_millis(50);

/// What an application has lost.
#[derive(Debug, Default)]
struct Losses {
    sessions: usize,
    locks: usize,
    counts: usize,
}

/// Keeps sessions, locks and counters in use, and creates each again when it is lost.
fn use_cache(mut client: Connection, stop: &AtomicBool) -> Losses {
    let [sessions, locks, counters] = ["session", "lock", "counter"].map(|it| numbered(it, 30));
    let value = "s".repeat(2000);
    client.store(&sessions, &value);
    client.store(&locks, "1");
    client.store(&counters, "0");

    let mut losses = Losses::default();
    let mut highest = vec![0; counters.len()];
    while !stop.load(Relaxed) {
        for key in &sessions {
            if client.get(key).is_none() {
                let reply = client.ask(&format!("add {key} 0 0 2000\r\n{value}"));
                losses.sessions += usize::from(reply == "STORED");
            }
        }
        for key in &locks {
            losses.locks += usize::from(client.ask(&format!("add {key} 0 0 1\r\n1")) == "STORED");
        }
        for (key, highest) in counters.iter().zip(&mut highest) {
            let reply = client.ask(&format!("incr {key} 1"));
            if let Ok(count) = reply.parse() {
                assert!(count > *highest, "{key} has gone from {highest} to {count}");
                *highest = count;
            } else if reply == "NOT_FOUND" && client.set(key, &highest.to_string()) == "STORED" {
                losses.counts += 1;
            }
        }
        sleep(ROUND_PACE);
    }
    losses
}

/// Loads a cache through its three `proxies` until told to stop.
fn observe(proxies: &[Proxy], stop: &AtomicBool) -> (Findings, Losses) {
    let addresses: Vec<_> = proxies.iter().map(|proxy| proxy.address).collect();
    thread::scope(|scope| {
        scope.spawn(|| fill(addresses[0], 1, stop));
        let mut clients = Vec::new();
        for (seed, &address) in (0..).zip(&addresses) {
            clients.push(scope.spawn(move || drive(address, seed, 0, stop)));
        }
        let losses = use_cache(proxies[1].connect(), stop);

        let mut log = Vec::new();
        for client in clients {
            log.extend(client.join().unwrap());
        }
        let mut findings = Findings::default();
        findings.count_operations(&log);
        findings.violations = history::violations(&log);
        (findings, losses)
    })
}

/// A member of the home stalls, a proxy is paused, and then two pods are dead at once.
fn cause_faults(zones: &mut Zones, plain: &mut Cache, proxies: [&[Proxy]; 2]) {
    sleep(PHASE);
    let members = [zones.caches[0].memcached(0), plain.memcached(0)];
    let paused = proxies.map(|proxies| &proxies[2].process);
    for (processes, time) in [(members.map(|it| &it.process), STALL), (paused, PHASE)] {
        for process in processes {
            process.freeze();
        }
        sleep(time);
        for process in processes {
            process.thaw();
        }
        sleep(PHASE);
    }

    let lost = [(0, 1), (1, 2)];
    for (zone, pod) in lost {
        zones.kill(zone, pod);
        plain.kill_pod(pod);
    }
    let observer = &proxies[0][1];
    eventually("both are marked", || untrusted(observer).len() >= 2);
    sleep(PHASE);
    for (zone, pod) in lost {
        zones.caches[zone].start_pod(pod);
        plain.start_pod(pod);
    }
    zones.await_trust(observer);
    plain.settle(&[&proxies[1][1]]);
    sleep(PHASE);
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_replicated_cache_is_no_worse_than_a_plain_one_under_the_same_faults() {
    let setup = Setup {
        memcached: SMALL_MEMBERS,
        ..Setup::default()
    };
    let mut zones = Zones::with(3, 3, 3, setup, None);
    let setup = Setup {
        memcached: SMALL_MEMBERS,
        ..Setup::kept()
    };
    let mut plain = Cache::with(3, 3, setup);
    let proxies = [zones.proxies(), (0..3).map(|_| plain.proxy(&[])).collect()];
    for proxies in &proxies {
        let mut random = fastrand::Rng::with_seed(1);
        let mut client = proxies[0].connect();
        client.stuff("filler", 100_000_000, || history::any_size(&mut random));
    }
    for cache in zones.caches.iter().chain([&plain]) {
        assert!(cache.memcached(0).connect().stat("evictions") > 0);
    }

    let stop = &AtomicBool::new(false);
    let proxies = proxies.each_ref().map(Vec::as_slice);
    let [(own, own_losses), (other, other_losses)] = thread::scope(|scope| {
        let guard = StopOnDrop(stop);
        let observers = proxies.map(|proxies| scope.spawn(move || observe(proxies, stop)));
        cause_faults(&mut zones, &mut plain, proxies);
        drop(guard);
        observers.map(|observer| observer.join().unwrap())
    });

    for (name, findings, losses) in [
        ("replicated", &own, &own_losses),
        ("plain", &other, &other_losses),
    ] {
        let hits = findings.reads.percent();
        let failed = findings.failed_writes;
        println!("{name}: {hits:.1}% hits, {failed} failed writes, {losses:?}");
        assert_eq!(findings.violations, [""; 0], "{name}");
    }
    assert!(other_losses.counts > 0, "the faults had no effect");
    assert!(own.reads.percent() >= other.reads.percent());
    assert!(own.failed_writes <= other.failed_writes);
    assert!(own_losses.sessions <= other_losses.sessions);
    assert!(own_losses.locks <= other_losses.locks);
    assert!(own_losses.counts <= other_losses.counts);
}
