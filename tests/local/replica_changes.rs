//! Zones are added to a running cache and removed from it, as the docs say.

use crate::support::zones::migrate;
use crate::support::{Cache, Zones, eventually, numbered};

#[test]
fn an_unreplicated_cache_gets_replicas_and_keeps_its_keys() {
    let mut cache = Cache::kept(2, 2);
    let proxies = vec![cache.proxy(&[]), cache.proxy(&[])];
    migrate(cache, proxies);
}

#[test]
fn a_zone_is_added_and_removed_while_proxies_restart_one_by_one() {
    let mut zones = Zones::start(2, 1);
    let mut proxies = zones.proxies();
    let keys: Vec<_> = (0..500).map(|index| format!("k{index}")).collect();
    proxies[0].connect().store(&keys, "v");
    zones.add(Cache::plain(2, 2));
    for is_standby in [
        &[false, false, true][..],
        &[false; 3],
        &[false, false, true],
        &[false; 2],
    ] {
        zones.reconfigure(is_standby, &mut proxies);
        assert!(
            proxies
                .iter()
                .all(|proxy| proxy.connect().get_all(&keys).len() == keys.len())
        );
        if is_standby == [false; 3] {
            eventually("the new zone has every key", || {
                zones.keys(2).len() > keys.len()
            });
        }
    }
}

#[test]
fn a_proxy_whose_settings_lack_a_zone_refuses_requests_and_says_why() {
    let mut zones = Zones::start(3, 1);
    let current = zones.proxy(1, &[]);
    assert_eq!(current.connect().set("k", "old"), "STORED");

    let unreplicated = zones.caches[0].proxy(&[]);
    zones.is_standby.pop();
    let without_last_zone = zones.proxy(0, &[]);
    for (proxy, reason) in [
        (unreplicated, "and these settings have none"),
        (without_last_zone, "which these settings lack"),
    ] {
        let mut client = proxy.connect();
        for request in ["set k 0 0 3\r\nnew", "delete k", "flush_all"] {
            assert!(client.ask(request).starts_with("SERVER_ERROR"), "{request}");
        }
        assert_eq!(client.get("k"), None);
        assert!(proxy.process.log().contains(reason));
        assert!(proxy.metric("memring_settings_outdated") > 0.0);
        let status = proxy.command(&["status"]).output().unwrap();
        assert!(String::from_utf8(status.stdout).unwrap().contains(reason));
    }
    assert_eq!(current.connect().get("k").as_deref(), Some("old"));
}

#[test]
fn a_keeper_names_a_client_that_writes_to_its_zone_alone_and_no_other() {
    let zones = Zones::start(3, 1);
    let proxy = zones.proxy(1, &[]);
    let keys = numbered("key", 20);
    let mut outdated = zones.caches[0].memcached(0).connect();
    let address = outdated.stream().local_addr().unwrap();
    eventually("the keeper names the client", || {
        proxy.connect().store(&keys, "v");
        outdated.store(&keys, "w");
        zones.caches[0].logged(&format!("client={address}")) == 1
    });
    assert_eq!(zones.caches[0].metric("memring_outdated_writer"), 1.0);
    for cache in &zones.caches[1..] {
        assert_eq!(cache.logged("writes to this zone alone"), 0);
    }
}
