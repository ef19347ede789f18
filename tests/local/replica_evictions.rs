//! Replicas whose members are full, and whose keys are read in one zone only.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::zipf::Zipf;
use crate::support::zones::untrusted;
use crate::support::{Cache, Connection, Proxy, Setup, Zones, eventually, numbered};

const SMALL_MEMBERS: &[&str] = &["-m", "16", "-I", "512k"];
/// A proxy passes a key's hits on to its other holders only twice in this time.
const SAMPLING_WINDOW: Duration = Duration::from_millis(500);
const VALUE_SIZE: usize = 2000;

fn small_zones() -> Zones {
    let setup = Setup {
        memcached: SMALL_MEMBERS,
        ..Setup::default()
    };
    Zones::with(3, 2, 2, setup, None)
}

fn small_cache() -> Cache {
    let setup = Setup {
        memcached: SMALL_MEMBERS,
        ..Setup::kept()
    };
    Cache::with(2, 2, setup)
}

/// Writes the cache over twice with other keys, while `read` is called in between. Every round
/// waits until the reader's proxy samples hits anew, so that a fast machine evicts no sooner.
fn churn(writer: &Proxy, mut read: impl FnMut()) {
    let mut writer = writer.connect();
    for round in 0..16 {
        let began = Instant::now();
        writer.stuff(&format!("cold{round}"), 4 << 20, || VALUE_SIZE);
        read();
        sleep(SAMPLING_WINDOW.saturating_sub(began.elapsed()));
    }
}

/// Keeps 400 sessions hot through `reader`, and returns how many of them each command then finds.
fn find_hot_sessions(writer: &Proxy, reader: &Proxy) -> [usize; 6] {
    let sessions = numbered("session", 400);
    let value = "s".repeat(VALUE_SIZE);
    let mut client = reader.connect();
    client.store(&sessions, &value);
    churn(writer, || {
        client.get_all(&sessions);
        client.get_all(&sessions);
    });

    let commands: [fn(&mut Connection, &str) -> bool; 5] = [
        |client, key| client.ask(&format!("touch {key} 3600")) == "TOUCHED",
        |client, key| {
            client
                .send(format!("gat 3600 {key}\r\n"))
                .hits()
                .unwrap()
                .len()
                == 1
        },
        |client, key| client.ask(&format!("append {key} 0 0 1\r\ns")) == "STORED",
        |client, key| client.ask(&format!("add {key} 0 0 1\r\nx")) == "NOT_STORED",
        |client, key| {
            let hits = client.send(format!("gets {key}\r\n")).hits().unwrap();
            let cas = hits.first().map_or(0, |hit| hit.cas);
            client.ask(&format!("cas {key} 0 0 1 {cas}\r\ns")) == "STORED"
        },
    ];
    let mut found = [0; 6];
    for (index, key) in sessions.iter().enumerate() {
        found[index % 5] += usize::from(commands[index % 5](&mut client, key));
    }
    found[5] = client.get_all(&sessions).len();
    found
}

#[test]
#[ignore = "`make stress` runs it"]
fn sessions_that_one_zone_reads_are_found_by_every_command_as_without_replicas() {
    let mut cache = small_cache();
    let plain = cache.proxy(&[]);
    let zones = small_zones();
    let found = find_hot_sessions(&zones.proxy(0, &[]), &zones.proxy(1, &[]));
    assert!(zones.caches[0].memcached(0).connect().stat("evictions") > 0);
    assert_eq!(found, [80, 80, 80, 80, 80, 400]);
    assert_eq!(found, find_hot_sessions(&plain, &plain));
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_full_cache_keeps_its_hits_when_the_reading_zone_loses_a_member() {
    let mut zones = small_zones();
    let reader = zones.proxy(1, &[]);
    let keys = numbered("hot", 4000);
    let mut client = reader.connect();
    client.stuff("filler", 40 << 20, || VALUE_SIZE);
    client.store(&keys, &"h".repeat(VALUE_SIZE));

    let mut zipf = Zipf::new(keys.len());
    let mut draw = || -> Vec<String> { (0..4000).map(|_| keys[zipf.draw()].clone()).collect() };
    churn(&zones.proxy(0, &[]), || {
        client.get_all(&draw());
    });
    let sample = draw();
    let before = client.get_all(&sample).len();
    assert!(before > sample.len() / 2);

    zones.kill(1, 0);
    eventually("the member is marked", || {
        untrusted(&reader) == ["b/cache-0"]
    });
    let after = client.get_all(&sample).len();
    println!("{before} hits before, and {after} after");
    assert!(after * 100 >= before * 99);
}

#[test]
fn a_key_that_one_zone_reads_is_given_back_to_each_holder_that_has_lost_it() {
    let zones = Zones::start(3, 1);
    let proxy = zones.proxy(1, &[]);
    let mut client = proxy.connect();
    assert_eq!(client.set("k", "v"), "STORED");
    zones.await_keys(1);
    for zone in [0, 2] {
        assert_eq!(
            zones.caches[zone].memcached(0).connect().ask("delete k"),
            "DELETED"
        );
    }
    eventually("all holders have the key", || {
        assert_eq!(client.get("k").as_deref(), Some("v"));
        zones.copies(&proxy, "k") == vec![Some("v".into()); 3]
    });
    assert_eq!(client.ask("add k 0 0 1\r\nw"), "NOT_STORED");
    assert_eq!(proxy.metric("memring_replica_restored_keys_total"), 1.0);
}

#[test]
fn a_read_with_n_refills_the_local_copy_and_a_copy_has_the_whole_of_a_short_ttl() {
    let zones = Zones::start(3, 1);
    let proxy = zones.proxy(1, &[]);
    let mut client = proxy.connect();
    let mut local = zones.caches[1].memcached(0).connect();
    assert_eq!(client.set("k", "v"), "STORED");
    zones.await_keys(1);
    assert_eq!(local.ask("delete k"), "DELETED");
    assert_eq!(client.ask("mg k f N30"), "HD f0");
    eventually("the copy is back", || {
        local.get("k").as_deref() == Some("v")
    });

    // A member's clock can tick between the write and the look at its copy.
    for seconds in 1..=3 {
        eventually("the copy has the TTL", || {
            assert_eq!(client.ask(&format!("set k 0 {seconds} 1\r\nw")), "STORED");
            local.ask("mg k f t") == format!("HD f0 t{seconds}")
        });
    }
}
