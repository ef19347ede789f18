//! What a keeper holds while many members send it their keys.

use crate::support::{Cache, Proxy, Setup};

const SENDERS: usize = 8;
const VALUE_SIZE: usize = 15_000_000;
/// The chart's limit for a keeper whose memcached takes items of 16 MiB.
const LIMIT: usize = 128 << 20;

#[test]
#[ignore = "`make stress` runs it"]
fn a_joining_keeper_stays_within_its_limit_while_every_member_sends_large_values() {
    // The link is slow enough for all values to be on their way at once.
    let setup = Setup {
        memcached: &["-I", "16m"],
        link_rate: Some(60_000_000),
        ..Setup::kept()
    };
    let mut cache = Cache::with(SENDERS + 1, SENDERS, setup);
    let proxy = cache.proxy(&["--timeout", "10s"]);
    let keys = moving_keys(&cache, &proxy);
    let value = "v".repeat(VALUE_SIZE);
    let mut client = proxy.connect();
    for key in &keys {
        assert_eq!(client.set(key, &value), "STORED");
    }

    cache.scale(SENDERS + 1);
    cache.settle(&[&proxy]);

    let mut joined = cache.memcached(SENDERS).connect();
    for key in &keys {
        assert_eq!(
            joined.ask(&format!("mg {key} s")),
            format!("HD s{VALUE_SIZE}")
        );
    }
    let peak = cache.keeper(SENDERS).memory("VmHWM");
    println!("peak {} MiB", peak >> 20);
    assert!(peak < LIMIT, "{} MiB", peak >> 20);
}

/// One key of each sender that the new member will own.
fn moving_keys(cache: &Cache, proxy: &Proxy) -> Vec<String> {
    let candidates: Vec<_> = (0..2000).map(|index| format!("key{index}")).collect();
    proxy.connect().store(&candidates, "v");

    // A ring without keepers, with the same names, shows where the keys will be.
    let mut larger = Cache::plain(cache.pods.len(), cache.pods.len());
    let larger_proxy = larger.proxy(&[]);
    larger_proxy.connect().store(&candidates, "v");
    let moving = larger.memcached(SENDERS).keys();

    let first_moving = |sender| {
        cache
            .memcached(sender)
            .keys()
            .into_iter()
            .find(|key| moving.contains(key))
            .unwrap()
    };
    (0..SENDERS).map(first_moving).collect()
}
