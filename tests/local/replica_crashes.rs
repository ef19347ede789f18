//! Replicas that lose members.

use std::sync::Arc;

use crate::support::connection::repeat_until;
use crate::support::load::{Load, MIXED_SIZES};
use crate::support::relay::{Mode, Relay};
use crate::support::zones::trusted;
use crate::support::{Cache, Proxy, Secrets, Setup, Zones, eventually, numbered};

/// Keys that nobody reads until the end.
fn store_unread(proxy: &Proxy) -> Vec<String> {
    let keys = numbered("unread", 2000);
    proxy.connect().store(&keys, "v");
    keys
}

/// Kills the `members` of each zone in turn, under load, and brings them back empty.
fn crash_each_zone(members: &[usize]) {
    let mut zones = Zones::start(3, 2);
    let proxies = zones.proxies();
    let unread = store_unread(&proxies[1]);
    let load = Load::with_sizes(
        &proxies
            .iter()
            .map(|proxy| proxy.address)
            .collect::<Vec<_>>(),
        "key",
        &MIXED_SIZES,
    );
    for zone in 0..3 {
        for &index in members {
            zones.kill(zone, index);
        }
        eventually("the zone is marked", || {
            proxies.iter().all(|proxy| !trusted(proxy)[zone])
        });
        load.await_many_rounds();
        for &index in members {
            zones.caches[zone].start_pod(index);
        }
        for proxy in &proxies {
            zones.await_trust(proxy);
        }
    }
    let report = load.finish();
    println!("{}", report.summary());
    // Only a write that is in flight fails: when its home dies.
    assert_eq!(report.stale, 0, "{}", report.summary());
    assert!(report.errors <= 2, "{}", report.summary());
    assert!(report.overall().percent() >= 99.9, "{}", report.summary());
    assert!(report.afterwards.percent() >= 99.9, "{}", report.summary());
    for zone in 0..3 {
        assert_eq!(
            zones
                .keys(zone)
                .iter()
                .filter(|key| key.starts_with("unread"))
                .count(),
            unread.len()
        );
    }
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_member_of_each_zone_in_turn_is_killed_and_refilled() {
    crash_each_zone(&[1]);
}

#[test]
#[ignore = "`make stress` runs it"]
fn each_whole_zone_in_turn_is_killed_and_refilled() {
    crash_each_zone(&[0, 1]);
}

#[test]
fn an_idle_home_is_refilled_after_a_quick_restart_and_after_losing_a_member_for_good() {
    let mut zones = Zones::start(3, 3);
    let proxy = zones.proxy(0, &[]);
    let unread = store_unread(&proxy);
    eventually("the keepers have settled in", || {
        zones.caches[0].logged("replica is trusted") >= 9
    });
    zones.await_keys(unread.len());
    zones.caches[0].start_memcached(0);
    eventually("the member is refilled", || {
        zones.keys(0).len() == unread.len()
    });
    zones.await_trust(&proxy);
    zones.kill(0, 2);
    zones.caches[0].announce(&[0, 1], &[]);
    eventually("the others are refilled", || {
        zones.keys(0).len() == unread.len()
    });
    zones.await_trust(&proxy);
    assert_eq!(proxy.connect().get_all(&unread).len(), unread.len());
    assert_eq!(
        zones.caches[1].metric("memring_repair_keys_filled_total"),
        0.0
    );
}

#[test]
fn a_member_that_was_frozen_never_serves_what_it_missed() {
    let zones = Zones::start(3, 2);
    let proxies = zones.proxies();
    let keys = store_unread(&proxies[0]);
    for (zone, value) in [(2, "second"), (0, "third")] {
        zones.await_keys(keys.len());
        let repairs = || zones.caches[zone].metric("memring_repairs_total");
        let repairs_before = repairs();
        zones.caches[zone].memcached(0).process.freeze();
        let mut writer = proxies[1].connect();
        for key in &keys {
            eventually("the write succeeds", || writer.set(key, value) == "STORED");
        }
        zones.caches[zone].memcached(0).process.thaw();
        let mut reader = proxies[zone].connect();
        eventually("the zone is trusted again", || {
            // An idle proxy reads the marks only every 2 s, so it may not have seen this one yet.
            let is_repaired = repairs() > repairs_before;
            assert!(reader.count_with(&keys, value) >= keys.len() - 1);
            assert!(reader.get_all(&keys).iter().all(|hit| hit.value == value));
            is_repaired && trusted(&proxies[zone])[zone]
        });
        assert!(zones.caches[zone].metric("memring_repair_keys_deleted_total") > 500.0);
    }
}

#[test]
fn reads_and_writes_need_no_keeper_while_no_mark_is_to_be_cleared() {
    let mut zones = Zones::start(3, 1);
    let proxy = zones.proxy(1, &[]);
    let keys = store_unread(&proxy);
    zones.await_keys(keys.len());
    for cache in &mut zones.caches {
        cache.pods[0].keeper = None;
    }
    zones.kill(0, 0);
    let mut client = proxy.connect();
    eventually("writes go on", || client.set("k", "1") == "STORED");
    assert_eq!(client.ask("incr k 1"), "2");
    assert!(client.get_all(&keys).len() >= 1980);
}

#[test]
fn of_two_zones_the_first_goes_on_at_once_and_the_second_when_discovery_has_dropped_the_first() {
    let mut zones = Zones::start(2, 2);
    let proxy = zones.proxy(1, &[]);
    let keys = store_unread(&proxy);
    let mut client = proxy.connect();
    for index in 0..2 {
        zones.kill(1, index);
    }
    eventually("writes go on", || client.set("k", "1") == "STORED");
    for index in 0..2 {
        zones.caches[1].start_pod(index);
    }
    zones.await_trust(&proxy);

    for index in 0..2 {
        zones.kill(0, index);
    }
    eventually("nothing is trusted", || trusted(&proxy) == [false, false]);
    assert!(client.set("k", "2").starts_with("SERVER_ERROR"));
    assert!(client.get("k").is_none());
    zones.caches[0].announce(&[], &[]);
    eventually("writes go on", || client.set("k", "3") == "STORED");
    assert_eq!(client.get_all(&keys).len(), keys.len());

    zones.caches[0].announce(&[0, 1], &[]);
    for index in 0..2 {
        zones.caches[0].start_pod(index);
    }
    zones.await_trust(&proxy);
    assert_eq!(zones.keys(0).len(), keys.len() + 1);
    assert_eq!(client.get("k"), Some("3".into()));
}

#[test]
fn the_copies_end_up_equal_when_a_proxy_dies_in_mid_write() {
    let mut caches = vec![Cache::plain(1, 1), Cache::plain(1, 1), Cache::plain(1, 1)];
    let home = Relay::start(caches[0].pods[0].address);
    caches[0].pods[0].link = Some(home.address);
    caches[0].announce(&[0], &[]);
    let zones = Zones::of(caches, None);
    let observer = zones.proxy(0, &[]);
    let dying = zones.proxy(1, &[]);
    assert_eq!(dying.connect().set("k", "old"), "STORED");
    eventually("the copies are there", || {
        zones
            .copies(&observer, "k")
            .iter()
            .all(|copy| copy.as_deref() == Some("old"))
    });
    // The home runs the write only after the proxy has gone.
    home.set(Mode::Hold(b"\r\nnew\r\n"));
    let mut client = dying.connect();
    client.send("set k 0 0 3\r\nnew\r\n");
    eventually("the write is on its way", || home.is_holding());
    dying.process.freeze();
    home.set(Mode::Pass);
    eventually("the home has the write", || {
        zones.caches[0].memcached(0).connect().get("k").as_deref() == Some("new")
    });
    drop(dying);
    eventually("the copies follow", || {
        zones
            .copies(&observer, "k")
            .iter()
            .all(|copy| copy.as_deref() == Some("new"))
    });
}

#[test]
fn a_repair_keeps_the_large_values_that_are_fresh() {
    let zones = Zones::start(3, 1);
    let proxy = zones.proxy(0, &[]);
    let value = "x".repeat(900_000);
    for index in 0..150 {
        assert_eq!(proxy.connect().set(&format!("k{index}"), &value), "STORED");
    }
    eventually("the copies are there", || {
        zones.caches[1].memcached(0).connect().stat("bytes") > 150 * 900_000
    });
    let repairs = zones.caches[1].logged("repaired this member");
    let member = &zones.caches[1].memcached(0).process;
    member.freeze();
    eventually("the member is marked", || !trusted(&proxy)[1]);
    // Without the notes of what the member has missed, all its keys must be checked.
    let other = zones.caches[2].memcached(0);
    eventually("the notes are lost", || {
        let mut keys = other.all_keys().into_iter();
        let counter = keys.find(|key| key.starts_with("__memring:missed:"));
        counter.is_some_and(|key| other.connect().ask(&format!("delete {key}")) == "DELETED")
    });
    member.thaw();
    eventually("it is repaired", || {
        zones.caches[1].logged("repaired this member") > repairs
    });
    assert_eq!(zones.keys(1).len(), 150);
    assert_eq!(
        zones.caches[1].metric("memring_repair_keys_deleted_total"),
        0.0
    );
}

#[test]
fn a_member_is_refilled_with_tls_and_a_password() {
    let secrets = Arc::new(Secrets::any());
    let mut zones = Zones::with(
        3,
        1,
        1,
        Setup {
            secrets: Some(&secrets),
            ..Setup::default()
        },
        None,
    );
    let proxy = zones.proxy(1, &[]);
    let unread = store_unread(&proxy);
    eventually("the copies are there", || {
        zones.keys(1).len() == unread.len()
    });
    zones.kill(1, 0);
    eventually("the zone is marked", || {
        proxy.connect().set("unread:0", "w") == "STORED" && !trusted(&proxy)[1]
    });
    zones.caches[1].start_pod(0);
    zones.await_trust(&proxy);
    assert_eq!(zones.keys(1).len(), unread.len());
    assert_eq!(proxy.connect().get("unread:0"), Some("w".into()));
}

/// Stores locks, and returns those whose home is the first member.
fn take_locks(zones: &Zones, proxy: &Proxy) -> Vec<String> {
    let keys = numbered("lock", 100);
    proxy.connect().store(&keys, "1");
    zones.await_keys(keys.len());
    zones.keys_of(0, 0, &keys)
}

#[test]
fn a_home_that_restarts_at_once_gives_out_no_lock_again_and_is_refilled() {
    let mut zones = Zones::start(3, 2);
    let proxy = zones.proxy(1, &[]);
    let locks = take_locks(&zones, &proxy);
    let mut client = proxy.connect();
    for restart in [Cache::start_memcached, Cache::start_pod] {
        restart(&mut zones.caches[0], 0);
        repeat_until("the member has its keys again", || {
            for lock in &locks {
                assert_ne!(client.ask(&format!("add {lock} 0 0 1\r\n2")), "STORED");
            }
            zones.keys_of(0, 0, &locks) == locks && !trusted(&proxy).contains(&false)
        });
        zones.await_keys(100);
    }
}

#[test]
fn half_of_all_pods_are_lost_and_come_back_and_every_key_with_a_live_holder_is_kept() {
    let mut zones = Zones::start(3, 2);
    let proxy = zones.proxy(0, &[]);
    let keys = store_unread(&proxy);
    zones.await_keys(keys.len());
    let lost = [(1, 0), (2, 0), (2, 1)];
    for (zone, index) in lost {
        zones.kill(zone, index);
    }
    eventually("no majority is left", || trusted(&proxy) == [false; 3]);
    for (zone, index) in lost {
        zones.caches[zone].start_pod(index);
    }
    zones.await_keys(keys.len());
    zones.await_trust(&proxy);
    assert_eq!(proxy.connect().count_with(&keys, "v"), keys.len());
}

#[test]
fn members_that_restart_before_a_delayed_flush_takes_effect_keep_no_key() {
    let mut zones = Zones::start(3, 1);
    let proxy = zones.proxy(1, &[]);
    let keys = numbered("key", 100);
    let mut client = proxy.connect();
    client.store(&keys, "v");
    zones.await_keys(keys.len());
    assert_eq!(client.ask("flush_all 20"), "OK");
    for zone in 0..2 {
        zones.caches[zone].start_memcached(0);
        eventually("the member has been given the flush", || {
            zones.caches[zone].logged("repeating a delayed flush") == 1
        });
        zones.await_trust(&proxy);
    }
    eventually("no member has a key", || {
        let mut members = zones.caches.iter().map(|cache| cache.memcached(0));
        members.all(|member| member.connect().get_all(&keys).is_empty())
    });
}
