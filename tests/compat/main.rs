//! A released commit beside this checkout, as in every rollout. `make compat` builds each in turn.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

use self::support::load::{Load, MIXED_SIZES};
use self::support::proxy::isolated;
use self::support::zones::await_format;
use self::support::{Cache, Proxy, Setup, Zones, free_address};

/// The commit that speaks handoff format 1.0.
const FORMAT_1_0: &str = "0def315";

/// Three members with the released keeper and a spare, and a proxy of each release.
fn released_cache() -> (Cache, [Proxy; 2]) {
    let released = std::env::var("MEMRING_RELEASED_BINARY").expect("run this with `make compat`");
    let setup = Setup {
        keeper_binary: Some(&released),
        ..Setup::kept()
    };
    let mut cache = Cache::with(4, 3, setup);
    let file = cache.file("proxies");
    let old = Proxy::spawn(
        isolated(&released)
            .args(["proxy", "--members-file"])
            .arg(file),
        free_address(),
    )
    .ready();
    let new = cache.proxy(&[]);
    (cache, [old, new])
}

/// Runs `change` for this checkout's keepers, and then for the released ones.
fn there_and_back(name: &str, change: impl Fn(&mut Cache, &[&Proxy])) {
    let (mut cache, proxies) = released_cache();
    let released = cache.keeper_binary.clone();
    let proxies = proxies.each_ref();
    let load = Load::with_sizes(&proxies.map(|proxy| proxy.address), "key", &MIXED_SIZES);
    for binary in [None, released] {
        cache.keeper_binary = binary;
        change(&mut cache, &proxies);
        cache.settle(&proxies);
        let is_new = |index| {
            cache
                .memcached(index)
                .connect()
                .get("__memring:pulse")
                .unwrap()
                .contains(r#""seal""#)
        };
        assert_eq!(
            [0, 1, 2].map(is_new),
            [cache.keeper_binary.is_none(); 3],
            "the wrong release keeps a member"
        );
    }
    let report = load.finish();
    println!("{name}: {}", report.summary());
    report.assert_warm_and_fresh();
}

#[test]
fn pods_are_replaced_one_by_one() {
    there_and_back("pods replaced", |cache, proxies| {
        for index in (0..3).rev() {
            cache.replace_pod(index, proxies, |_| {});
        }
    });
}

#[test]
fn keepers_are_replaced_beside_their_memcached_while_the_cache_scales() {
    there_and_back("keepers replaced", |cache, proxies| {
        for (index, members) in [(0, 4), (1, 3), (2, 4), (3, 3)] {
            cache.start_keeper(index);
            cache.await_pulse(index);
            cache.scale(members);
            cache.settle(proxies);
        }
    });
}

#[test]
fn a_cas_matches_at_a_proxy_of_the_other_release_unless_that_has_format_1_0() {
    let has_format_1_0 = std::env::var("MEMRING_RELEASED_COMMIT").unwrap() == FORMAT_1_0;
    let expected = if has_format_1_0 {
        ["EXISTS", "STORED"]
    } else {
        ["STORED", "EXISTS"]
    };
    let (_cache, proxies) = released_cache();
    let mut clients = proxies.each_ref().map(Proxy::connect);
    for (reader, other) in [(0, 1), (1, 0)] {
        assert_eq!(clients[reader].set("key", "v"), "STORED");
        let cas = clients[reader].send("gets key\r\n").hits().unwrap()[0].cas;
        let swap = format!("cas key 0 0 1 {cas}\r\nw");
        assert_eq!(
            [other, reader].map(|client| clients[client].ask(&swap)),
            expected
        );
    }
}

#[test]
fn a_released_proxy_reads_nothing_stale_while_new_owners_serve_early() {
    let (mut cache, proxies) = released_cache();
    let proxies = proxies.each_ref();
    cache.keeper_binary = None;
    for index in 0..4 {
        cache.start_keeper(index);
    }
    cache.settle(&proxies);
    let load = Load::start(&proxies.map(|proxy| proxy.address), "key", 3000);
    cache.kill_pod(2);
    cache.announce(&[0, 3], &[1]);
    cache.await_record(3, "awaited");
    cache.settle(&proxies);
    let report = load.finish();
    assert_eq!(report.stale, 0, "{}", report.summary());
    assert!(report.afterwards.percent() > 55.0, "{}", report.summary());
}

#[test]
fn a_released_cache_gets_replicas_while_its_proxies_restart_one_by_one() {
    let (cache, [old, new]) = released_cache();
    // The released proxy is the last to go.
    support::zones::migrate(cache, vec![new, old]);
}

#[test]
fn a_loaded_replicated_cache_is_rolled_to_this_release_and_back() {
    let released = std::env::var("MEMRING_RELEASED_BINARY").unwrap();
    if std::env::var("MEMRING_RELEASED_COMMIT").unwrap() == FORMAT_1_0 {
        let help = support::run(isolated(&released).args(["proxy", "--help"]));
        assert!(!help.contains("--replicas"), "that release has replicas");
        return;
    }
    let mut caches = vec![Cache::plain(2, 2), Cache::plain(2, 2), Cache::plain(2, 2)];
    for cache in &mut caches {
        cache.keeper_binary = Some(released.clone());
    }
    let mut zones = Zones::of(caches, None);
    let released_proxies = |zones: &Zones| {
        [0, 1].map(|zone| {
            let mut command = isolated(&released);
            Proxy::spawn(command.arg("proxy").args(zones.flags(zone)), free_address()).ready()
        })
    };
    let load_through = |proxies: [&Proxy; 2], prefix| {
        Load::with_sizes(&proxies.map(|proxy| proxy.address), prefix, &MIXED_SIZES)
    };
    let replace_keepers = |zones: &mut Zones, binary: Option<String>| {
        for cache in &mut zones.caches {
            cache.keeper_binary.clone_from(&binary);
            for index in 0..2 {
                cache.start_keeper(index);
                cache.await_pulse(index);
            }
        }
    };
    let finish = |load: Load, name: &str| {
        load.await_many_rounds();
        let report = load.finish();
        println!("{name}: {}", report.summary());
        report.assert_warm_and_fresh();
    };

    let new = [1, 2].map(|zone| zones.proxy(zone, &[]));
    let throughout = load_through(new.each_ref(), "new");
    let old = released_proxies(&zones);
    let mixed = load_through([&old[0], &new[0]], "up");
    replace_keepers(&mut zones, None);
    finish(mixed, "both releases, on the way up");
    await_format(&new[0], 1);
    drop(old);
    await_format(&new[0], 2);
    throughout.await_many_rounds();

    let old = released_proxies(&zones);
    await_format(&new[0], 1);
    let mixed = load_through([&old[1], &new[1]], "down");
    replace_keepers(&mut zones, Some(released.clone()));
    finish(mixed, "both releases, on the way back");
    finish(throughout, "this release, throughout");
    assert_eq!(
        zones.caches[0].metric("memring_repair_keys_deleted_total"),
        0.0
    );
}
