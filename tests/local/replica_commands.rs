//! Commands that must do in a replicated cache what they do in one memcached.

use crate::support::zones::untrusted;
use crate::support::{Zones, await_steady, eventually, numbered, run};

#[test]
fn pipelined_requests_keep_their_order_for_each_key() {
    let zones = Zones::start(3, 2);
    let proxy = zones.proxy(1, &[]);
    let mut requests = String::new();
    for key in numbered("rate", 50) {
        requests += &format!("add {key} 0 60 1\r\n0\r\nincr {key} 1\r\nincr {key} 2\r\n");
        requests += &format!("mg {key} v\r\n");
    }
    let expected = "STORED\r\n1\r\n3\r\nVA 1\r\n3\r\n".repeat(50);
    assert_eq!(proxy.connect().exchange(&requests), expected);
}

#[test]
fn a_late_store_with_an_outdated_cas_is_kept_as_stale_from_any_zone() {
    let zones = Zones::start(3, 1);
    for (zone, proxy) in zones.proxies().iter().enumerate() {
        let mut client = proxy.connect();
        let key = format!("page{zone}");
        assert_eq!(client.set(&key, "old"), "STORED");
        eventually("the copies are there", || {
            zones.copies(proxy, &key) == vec![Some("old".into()); 3]
        });
        let cas = client.send(format!("gets {key}\r\n")).hits().unwrap()[0].cas;
        assert_eq!(client.ask(&format!("mg {key} c")), format!("HD c{cas}"));
        assert_eq!(client.ask(&format!("md {key} I")), "HD");
        assert_eq!(client.ask(&format!("ms {key} 3 I C{cas}\r\nnew")), "HD");
        let reply = client.exchange(&format!("mg {key} v\r\n"));
        assert_eq!(reply, "VA 3 X W\r\nnew\r\n");
    }
}

#[test]
fn keys_are_listed_and_flushed_while_a_member_of_the_first_zone_is_dead() {
    let mut zones = Zones::start(3, 2);
    let proxy = zones.proxy(1, &[]);
    let keys = numbered("key", 100);
    let mut client = proxy.connect();
    client.store(&keys, "v");
    zones.await_keys(keys.len());
    let list = || run(&mut proxy.command(&["keys"])).lines().count();

    zones.kill(0, 0);
    eventually("the member is marked", || !untrusted(&proxy).is_empty());
    assert_eq!(list(), keys.len());
    assert_eq!(client.ask("flush_all"), "OK");
    assert_eq!(client.get_all(&keys).len(), 0);

    // No zone has all keys now, although each key has a holder.
    zones.kill(1, 1);
    zones.kill(2, 1);
    let reply = proxy.connect().ask("lru_crawler metadump all");
    assert!(reply.contains("ERROR"), "{reply}");
}

#[test]
fn a_member_that_has_missed_a_flush_never_serves_its_keys() {
    let zones = Zones::start(3, 2);
    let proxy = zones.proxy(1, &[]);
    let keys = numbered("key", 100);
    let mut client = proxy.connect();
    client.store(&keys, "v");
    zones.await_keys(keys.len());

    let member = &zones.caches[1].memcached(0).process;
    member.freeze();
    eventually("the member is marked", || !untrusted(&proxy).is_empty());
    assert_eq!(client.ask("flush_all"), "OK");
    member.thaw();
    eventually("the member is trusted again", || {
        let is_trusted = untrusted(&proxy).is_empty();
        assert_eq!(client.get_all(&keys).len(), 0);
        is_trusted
    });
}

#[test]
fn stats_and_the_keepers_metrics_show_the_applications_hits_and_misses() {
    let zones = Zones::start(3, 2);
    let proxies = zones.proxies();
    let keys = numbered("key", 1000);
    let mut client = proxies[1].connect();
    client.store(&keys[..100], "v");
    for (index, key) in keys.iter().enumerate() {
        proxies[index % 3].connect().get(key);
    }

    let mut figures = || ["get_hits", "get_misses", "cmd_get"].map(|name| client.stat(name));
    eventually("stats has every proxy's reads", || {
        figures() == [100, 900, 1000]
    });
    let exported = |name| zones.caches.iter().map(|it| it.metric(name)).sum::<f64>();
    eventually("the keepers export them", || {
        [
            "memring_memcached_hits_total",
            "memring_memcached_misses_total",
        ]
        .map(exported)
            == [100.0, 900.0]
    });

    assert_eq!(proxies[0].connect().ask("flush_all"), "OK");
    await_steady("the figures have settled", || Some(figures()[2]));
    assert_eq!(figures(), [100, 900, 1000]);
}
