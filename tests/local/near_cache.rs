//! The near cache, judged by what clients read and by memcached's own counters.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::load::UNUSED_BEFORE_A_FLUSH;
use crate::support::{Cache, Connection, Packet, Proxy, Zones, eventually, numbered};

/// With `--near-cache 1s`, a hot value must be renewed several times in this time.
const THREE_LIVES_OF_A_VALUE: Duration = Duration::from_secs(3);

fn hits(proxy: &Proxy) -> f64 {
    proxy.metric("memring_near_cache_hits_total")
}

/// Reads the key until the near cache answers.
#[track_caller]
fn heat(proxy: &Proxy, client: &mut Connection, key: &str, value: &str) {
    let before = hits(proxy);
    eventually("the near cache has the key", || {
        for _ in 0..20 {
            assert_eq!(client.get(key).as_deref(), Some(value));
        }
        hits(proxy) > before
    });
}

#[test]
fn a_hot_key_costs_its_owner_a_few_reads_a_second() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&["--near-cache", "1s"]);
    let mut client = proxy.connect();
    let mut member = cache.memcached(0).connect();
    assert_eq!(client.set("a", "1"), "STORED");
    heat(&proxy, &mut client, "a", "1");
    let before = member.stat("cmd_get");
    let started = Instant::now();
    let mut reads = 0;
    while started.elapsed() < THREE_LIVES_OF_A_VALUE {
        assert_eq!(
            client.exchange(&"get a\r\n".repeat(500)),
            "VALUE a 0 1\r\n1\r\nEND\r\n".repeat(500)
        );
        reads += 500;
    }
    let asked = member.stat("cmd_get") - before;
    println!(
        "{reads} reads in {:.1?} cost the owner {asked}",
        started.elapsed()
    );
    assert!((2..=5 * started.elapsed().as_secs()).contains(&asked));
}

#[test]
fn it_answers_as_memcached_would_and_only_plain_reads_of_its_prefixes() {
    let mut cache = Cache::kept(1, 1);
    let proxy = cache.proxy(&["--near-cache", "1h", "--near-cache-prefix", "hot:,warm:"]);
    let mut client = proxy.connect();
    let mut member = cache.memcached(0).connect();
    assert_eq!(
        client.exchange("set hot:a 7 0 1\r\n1\r\nset other 0 0 1\r\n1\r\n"),
        "STORED\r\n".repeat(2)
    );
    heat(&proxy, &mut client, "hot:a", "1");
    let plain = "get hot:a none hot:a\r\nmg hot:a v\r\nmg hot:a s v k O1 f q\r\n";
    let before = hits(&proxy);
    assert_eq!(client.exchange(plain), member.exchange(plain));
    assert_eq!(hits(&proxy) - before, 4.0);

    for _ in 0..20 {
        assert_eq!(client.get("other").unwrap(), "1");
    }
    assert_eq!(
        [member.set("hot:a", "2"), member.set("other", "2")],
        ["STORED"; 2]
    );
    assert_eq!(client.get("hot:a").unwrap(), "1");
    for request in ["get other", "gets hot:a", "mg hot:a v c", "mg hot:a v t"] {
        assert!(
            client
                .exchange(&format!("{request}\r\n"))
                .contains("\r\n2\r\n"),
            "{request}"
        );
    }
    assert_eq!(
        proxy.connect().call(&Packet::new(0x00, "hot:a")).value,
        b"2"
    );
}

#[test]
fn with_its_flag_it_answers_reads_that_return_a_cas_as_the_owner_would() {
    let mut cache = Cache::kept(1, 1);
    let near = cache.proxy(&["--near-cache", "1h", "--near-cache-cas"]);
    let plain = cache.proxy(&[]);
    let mut client = near.connect();
    assert_eq!(client.exchange("set a 7 0 1\r\n1\r\n"), "STORED\r\n");
    heat(&near, &mut client, "a", "1");

    let before = hits(&near);
    let reads = "gets a none a\r\nmg a v c\r\nmg a c s v k O1 f q\r\n";
    assert_eq!(client.exchange(reads), plain.connect().exchange(reads));
    // These are get, getq, getk and getkq.
    for opcode in [0x00, 0x09, 0x0c, 0x0d] {
        let read = Packet::new(opcode, "a");
        assert_eq!(near.connect().call(&read), plain.connect().call(&read));
    }
    assert_eq!(hits(&near) - before, 8.0);

    let before = hits(&near);
    for request in ["gats 0 a", "mg a v c t", "mg a c"] {
        client.exchange(&format!("{request}\r\n"));
    }
    assert_eq!(hits(&near), before);
}

/// Another proxy has changed the item since the near cache of `near` got it.
fn assert_a_failed_cas_ends_the_entry(near: &Proxy, other: &Proxy) {
    let mut client = near.connect();
    let read = |client: &mut Connection| client.send("gets a\r\n").hits().unwrap().remove(0);
    let swap = |client: &mut Connection, cas| client.ask(&format!("cas a 0 0 1 {cas}\r\n3"));
    assert_eq!(client.set("a", "1"), "STORED");
    heat(near, &mut client, "a", "1");
    assert_eq!(other.connect().set("a", "2"), "STORED");

    let stale = read(&mut client);
    assert_eq!(stale.value, "1");
    assert_eq!(swap(&mut client, stale.cas), "EXISTS");
    // The retry may come on another connection, and so through another thread.
    assert_eq!(read(&mut near.connect()).value, "2");

    heat(near, &mut client, "a", "2");
    let before = hits(near);
    let cached = read(&mut client);
    assert_eq!(hits(near) - before, 1.0);
    assert_eq!(swap(&mut client, cached.cas), "STORED");
    assert_eq!(read(&mut client).value, "3");
}

const WITH_CAS: [&str; 5] = ["--near-cache", "1h", "--near-cache-cas", "--threads", "2"];

#[test]
fn a_cas_from_a_stale_entry_fails_and_its_retry_is_fresh() {
    let mut cache = Cache::kept(2, 2);
    assert_a_failed_cas_ends_the_entry(&cache.proxy(&WITH_CAS), &cache.proxy(&[]));
}

#[test]
fn a_cas_from_a_stale_entry_fails_with_replicas_too() {
    let zones = Zones::start(3, 1);
    assert_a_failed_cas_ends_the_entry(&zones.proxy(1, &WITH_CAS), &zones.proxy(2, &[]));
}

/// Each write comes on another connection than the reads, and so through another thread if there
/// are two.
fn assert_reads_its_own_writes(proxy: &Proxy) {
    let mut reader = proxy.connect();
    let mut writer = proxy.connect();
    for (write, value) in [
        ("set a 0 0 1\r\n2", Some("2")),
        ("append a 0 0 1\r\n2", Some("12")),
        ("incr a 2", Some("3")),
        ("ms a 1\r\n4", Some("4")),
        ("ma a", Some("2")),
        ("delete a", None),
        ("md a", None),
        ("touch a -1", None),
        ("gat -1 a", None),
        ("flush_all", None),
    ] {
        assert_eq!(writer.set("a", "1"), "STORED");
        heat(proxy, &mut reader, "a", "1");
        if write == "flush_all" {
            sleep(UNUSED_BEFORE_A_FLUSH);
        }
        writer.exchange(&format!("{write}\r\n"));
        assert_eq!(reader.get("a").as_deref(), value, "{write}");
    }
    assert_eq!(writer.set("b", "1"), "STORED");
    heat(proxy, &mut reader, "b", "1");
    assert_eq!(
        reader.exchange("set b 0 0 1 noreply\r\n2\r\nget b\r\n"),
        "VALUE b 0 1\r\n2\r\nEND\r\n"
    );
}

#[test]
fn a_proxy_reads_its_own_writes_and_flushes() {
    assert_reads_its_own_writes(&Cache::kept(2, 2).proxy(&[
        "--near-cache",
        "1h",
        "--threads",
        "2",
    ]));
}

#[test]
fn it_does_so_with_replicas_too() {
    assert_reads_its_own_writes(
        &Zones::start(3, 1).proxy(1, &["--near-cache", "1h", "--threads", "2"]),
    );
}

#[test]
fn a_value_ends_with_its_ttl_and_with_a_delayed_flush() {
    for ending in ["touch a 4", "flush_all 5"] {
        let mut cache = Cache::plain(1, 1);
        let proxy = cache.proxy(&["--near-cache", "1h"]);
        let mut client = proxy.connect();
        let mut member = cache.memcached(0).connect();
        assert_eq!(client.set("a", "1"), "STORED");
        assert!(["TOUCHED", "OK"].contains(&&client.ask(ending)[..]));
        heat(&proxy, &mut client, "a", "1");
        eventually("memcached has dropped the item", || {
            member.ask("me a") == "EN"
        });
        assert_eq!(client.get("a"), None, "{ending}");
    }
}

#[test]
fn one_client_still_wins_the_right_to_refresh_a_hot_item() {
    let mut cache = Cache::kept(1, 1);
    let proxy = cache.proxy(&["--near-cache", "500ms"]);
    let mut client = proxy.connect();
    assert_eq!(client.set("a", "1"), "STORED");
    heat(&proxy, &mut client, "a", "1");
    assert_eq!(cache.memcached(0).connect().ask("md a I"), "HD");
    eventually("a client wins", || {
        client.exchange("mg a v\r\n").contains(" W")
    });
    for _ in 0..300 {
        assert!(client.exchange("mg a v\r\n").contains(" Z"));
    }
}

#[test]
fn a_scan_does_not_empty_it_and_its_memory_has_a_cap() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&["--near-cache", "1h", "--near-cache-size", "1MiB"]);
    let mut client = proxy.connect();
    let value = "v".repeat(1000);
    let keys = numbered("key", 20_000);
    client.store(&keys, &value);
    let (hot, cold) = keys.split_at(100);
    let mut hits_in = |keys: &[String], times| {
        let before = hits(&proxy);
        for some in keys.chunks(100) {
            for _ in 0..times {
                assert_eq!(client.get_all(some).len(), some.len());
            }
        }
        hits(&proxy) - before
    };
    eventually("it has the hot keys", || hits_in(hot, 1) == 100.0);
    let fills = proxy.metric("memring_near_cache_fills_total");
    assert_eq!(hits_in(cold, 1), 0.0);
    assert_eq!(proxy.metric("memring_near_cache_fills_total"), fills);
    // These are admitted, and are 25 times what fits.
    for some in cold.chunks(200) {
        hits_in(some, 2);
        assert!(hits_in(hot, 1) >= 90.0);
    }
    eventually("it is full", || {
        proxy.metric("memring_near_cache_bytes") > 900_000.0
    });
    assert!(proxy.metric("memring_near_cache_bytes") <= f64::from(1 << 20));

    assert_eq!(client.set("large", &"v".repeat(70_000)), "STORED");
    let before = hits(&proxy);
    for _ in 0..20 {
        assert_eq!(client.get("large").unwrap().len(), 70_000);
    }
    assert_eq!(hits(&proxy), before, "a value may take a sixteenth");
}
