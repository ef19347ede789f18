//! Scaling under mixed load through two proxies, with keepers and beside it without.
//!
//! The members are full and evicting, values range from 50 bytes to 1 MB, the keepers' links carry 400 Mbit/s, and
//! keepers are paused in mid-copy. The load's own keys fit: the rest of the memory is filler that nobody reads.

use std::thread::sleep;
use std::time::Duration;

use crate::support::load::{Load, MIXED_SIZES};
use crate::support::{Cache, Proxy, Setup, eventually, metric};

struct Scene<'a> {
    cache: &'a mut Cache,
    proxies: &'a [&'a Proxy],
    load: &'a Load,
}

/// Call it just after the change, so that it waits for that change's copy.
fn pause_in_its_copy(cache: &Cache, index: usize) {
    if let Some(keeper) = &cache.pods[index].keeper {
        cache.await_copying(
            index,
            metric(cache.pods[index].admin, "memring_handoff_keys_moved_total"),
        );
        keeper.pause(Duration::from_secs(1));
    }
}

fn measure(name: &str, members: usize, change: fn(&mut Scene)) {
    for keepers in [true, false] {
        let setup = Setup {
            keeper: keepers.then_some(&[]),
            memcached: &["-m", "48"],
            link_rate: Some(50_000_000),
            ..Setup::default()
        };
        let mut cache = Cache::with(6, members, setup);
        let proxies = [
            &cache.proxy(&["--timeout", "5s"]),
            &cache.proxy(&["--timeout", "5s"]),
        ];
        cache.fill(proxies[0]);
        let load = Load::with_sizes(&proxies.map(|proxy| proxy.address), "key", &MIXED_SIZES);
        sleep(Duration::from_secs(1));
        change(&mut Scene {
            cache: &mut cache,
            proxies: &proxies,
            load: &load,
        });
        cache.settle(&proxies);
        sleep(Duration::from_secs(1));
        let report = load.finish();
        println!(
            "{name}, {} keepers: {}",
            if keepers { "with" } else { "without" },
            report.summary()
        );
        if keepers {
            report.assert_warm_and_fresh();
            // Every key is at its owner, so a total of no more means that it is nowhere else.
            let stored = || {
                cache
                    .pods
                    .iter()
                    .flat_map(|pod| &pod.memcached)
                    .flat_map(|memcached| memcached.keys())
            };
            let count = || stored().filter(|key| key.starts_with("key:")).count();
            eventually("each member holds only its own keys", || {
                count() == report.afterwards.hits as usize + 1
            });
        } else {
            assert!(
                report.worst_second() < 90.0,
                "the load does not notice lost keys"
            );
        }
    }
}

#[test]
fn from_3_to_6() {
    measure("3 to 6", 3, |Scene { cache, .. }| {
        cache.scale(6);
        pause_in_its_copy(cache, 0);
    });
}

#[test]
fn from_6_to_3() {
    measure("6 to 3", 6, |Scene { cache, .. }| {
        cache.scale(3);
        pause_in_its_copy(cache, 5);
    });
}

#[test]
fn from_3_to_6_to_3_without_a_pause_and_with_a_flush() {
    measure(
        "3 to 6 to 3",
        3,
        |Scene {
             cache,
             proxies,
             load,
         }| {
            // Once turning back in mid-copy, and once as soon as the new ring is in force.
            for wait in ["handoff", "members"] {
                cache.scale(6);
                if wait == "members" {
                    sleep(Duration::from_millis(400));
                    load.flush();
                }
                eventually("the change takes hold", || {
                    let ring = proxies[0].ring();
                    ring["members"].as_array().unwrap().len() == 6
                        || wait == "handoff" && !ring["handoff"].is_null()
                });
                sleep(Duration::from_millis(if wait == "handoff" {
                    2400
                } else {
                    0
                }));
                cache.scale(3);
                cache.settle(proxies);
            }
        },
    );
}

#[test]
fn a_rolling_restart() {
    measure("rolling restart", 3, |Scene { cache, proxies, .. }| {
        (0..3).rev().for_each(|index| {
            cache.replace_pod(index, proxies, |cache| pause_in_its_copy(cache, index))
        });
    });
}
