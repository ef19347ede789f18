//! Scaling under mixed load through two proxies, with keepers and beside it without.
//!
//! The members are full and evicting, values range from 50 bytes to 1 MB, the keepers' links carry
//! 400 Mbit/s, and keepers are paused in mid-copy. The load's own keys fit: the rest of the memory
//! is filler that nobody reads.

use std::time::Duration;

use crate::support::load::{Load, MIXED_SIZES};
use crate::support::{Cache, Proxy, Setup, eventually};

/// A keeper's pause that outlasts the proxies' permits and a round of the journal.
const LONGER_THAN_A_PERMIT: Duration = Duration::from_secs(1);

struct Scene<'a> {
    cache: &'a mut Cache,
    proxies: &'a [&'a Proxy],
    load: &'a Load,
}

/// Pauses the keeper, if there is one, in the copy of the change that was just announced.
fn pause_in_its_copy(cache: &Cache, index: usize) {
    if let Some(keeper) = &cache.pods[index].keeper {
        cache.await_copying(index, cache.keys_moved(index));
        keeper.pause(LONGER_THAN_A_PERMIT);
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
        load.await_many_rounds();
        change(&mut Scene {
            cache: &mut cache,
            proxies: &proxies,
            load: &load,
        });
        cache.settle(&proxies);
        load.await_many_rounds();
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
#[ignore = "`make stress` runs it"]
fn from_3_to_6() {
    measure("3 to 6", 3, |Scene { cache, .. }| {
        cache.scale(6);
        pause_in_its_copy(cache, 0);
    });
}

#[test]
#[ignore = "`make stress` runs it"]
fn from_6_to_3() {
    measure("6 to 3", 6, |Scene { cache, .. }| {
        cache.scale(3);
        pause_in_its_copy(cache, 5);
    });
}

/// Scales out, and back before the handoff can end. Without keepers, the load first sees the larger
/// ring.
fn turn_back_in_mid_copy(
    Scene {
        cache,
        proxies,
        load,
    }: &mut Scene,
) {
    cache.scale(6);
    if cache.has_keepers() {
        cache.await_copying(0, 0.0);
        // The switch needs this keeper's vote.
        cache.keeper(0).freeze();
        cache.scale(3);
        cache.await_target(1, 3);
        cache.keeper(0).thaw();
    } else {
        cache.settle(proxies);
        load.await_many_rounds();
        cache.scale(3);
    }
    cache.settle(proxies);
}

/// Scales out with a flush in mid-copy, and back as soon as the new ring is in force.
fn flush_and_turn_back_at_once(
    Scene {
        cache,
        proxies,
        load,
    }: &mut Scene,
) {
    load.flush_after(|| {
        if cache.has_keepers() {
            let before = cache.keys_moved(0);
            cache.scale(6);
            cache.await_copying(0, before);
        } else {
            cache.scale(6);
        }
    });
    eventually("the new ring is in force", || {
        proxies[0].members().len() == 6
    });
    cache.scale(3);
}

#[test]
#[ignore = "`make stress` runs it"]
fn from_3_to_6_to_3_without_a_pause_and_with_a_flush() {
    measure("3 to 6 to 3", 3, |scene| {
        turn_back_in_mid_copy(scene);
        flush_and_turn_back_at_once(scene);
    });
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_rolling_restart() {
    measure("rolling restart", 3, |Scene { cache, proxies, .. }| {
        for index in (0..3).rev() {
            cache.replace_pod(index, proxies, |cache| pause_in_its_copy(cache, index));
        }
    });
}
