//! `memring explain`.

use std::sync::Arc;

use serde_json::Value;

use crate::support::{Cache, Proxy, Secrets, Setup, Zones, eventually};

/// Asserts that the verdict has each of the `sentences`, and returns the JSON.
#[track_caller]
fn explain(proxy: &Proxy, key: &str, is_found: bool, sentences: &[&str]) -> Value {
    let text = proxy.command(&["explain", key]).output().unwrap();
    assert_eq!(text.status.code(), Some(i32::from(!is_found)), "{text:?}");
    let text = String::from_utf8(text.stdout).unwrap();
    for sentence in sentences {
        assert!(text.contains(sentence), "{sentence:?} is not in:\n{text}");
    }
    assert!(!text.contains("secret"), "{text}");

    let json = proxy.command(&["explain", "--json", key]).output().unwrap();
    let json: Value = serde_json::from_slice(&json.stdout).unwrap();
    assert_eq!(json["found"], is_found);
    json
}

#[test]
fn it_says_why_a_key_is_missing() {
    let mut cache = Cache::plain(2, 2);
    let proxy = cache.proxy(&[]);
    let key = proxy.key_of(1);
    explain(
        &proxy,
        &key,
        false,
        &["missing on cache-1", "never evicted", "never stored"],
    );

    assert_eq!(cache.memcached(0).connect().set(&key, "secret"), "STORED");
    explain(
        &proxy,
        &key,
        false,
        &["cache-0 has it, and does not own it", "another placement"],
    );
    assert_eq!(proxy.connect().set(&key, "older"), "STORED");
    explain(&proxy, &key, true, &["cache-0 has another value for it"]);

    assert!(
        proxy
            .connect()
            .set(&key, &"v".repeat(1 << 20))
            .contains("too large")
    );
    explain(&proxy, &key, false, &["refused with too_large"]);

    cache.kill_pod(1);
    proxy.await_problem("member_down", "cache-1");
    explain(&proxy, &key, false, &["Its owner cache-1 is down"]);

    cache.announce(&[], &[]);
    cache.settle(&[&proxy]);
    explain(&proxy, &key, false, &["its ring has no members"]);
    let refusal = proxy
        .command(&["explain", "__memring:record"])
        .output()
        .unwrap();
    assert_eq!(refusal.status.code(), Some(2));
}

#[test]
fn it_reads_protected_members_and_leaves_the_item_alone() {
    let secrets = Arc::new(Secrets::any());
    let setup = Setup {
        secrets: Some(&secrets),
        ..Setup::kept()
    };
    let mut cache = Cache::with(1, 1, setup);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    assert_eq!(
        client.exchange("ms a&b=% 6 T600\r\nsecret\r\nmd a&b=% I\r\n"),
        "HD\r\nHD\r\n"
    );

    let json = explain(
        &proxy,
        "a&b=%",
        true,
        &["on cache-0", "the last value that was written"],
    );
    let ttl = json["holders"][0]["item"]["ttl_seconds"].as_u64().unwrap();
    assert!((500..=600).contains(&ttl), "{json}");
    let reply = client.ask("mg a&b=% h");
    assert!(reply.contains(" h0"), "{reply}");
    assert!(reply.contains(" W"), "{reply}");

    assert_eq!(client.ask("flush_all"), "OK");
    explain(&proxy, "a&b=%", false, &["has sent flush_all"]);
}

#[test]
fn it_finds_a_stale_value_in_the_near_cache() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&["--near-cache", "10m", "--threads", "2"]);
    let mut client = proxy.connect();
    assert_eq!(client.set("a", "secret"), "STORED");
    eventually("the near cache has it", || {
        client.get("a");
        proxy.metric("memring_near_cache_hits_total") > 0.0
    });
    explain(&proxy, "a", true, &["which is the owner's"]);

    assert_eq!(cache.proxy(&[]).connect().set("a", "newer"), "STORED");
    let json = explain(&proxy, "a", true, &["which is stale"]);
    assert_ne!(
        json["near_cache"][0]["checksum"],
        json["holders"][0]["item"]["checksum"]
    );
}

#[test]
fn it_compares_the_zones() {
    let zones = Zones::start(2, 1);
    let proxy = zones.proxy(0, &[]);
    zones.await_trust(&proxy);
    assert_eq!(proxy.connect().set("a", "secret"), "STORED");
    zones.await_keys(1);
    explain(
        &proxy,
        "a",
        true,
        &["on a/cache-0 and b/cache-0", "the last value"],
    );

    assert_eq!(
        zones.caches[1].memcached(0).connect().set("a", "other"),
        "STORED"
    );
    explain(&proxy, "a", true, &["The zones have different values"]);
}
