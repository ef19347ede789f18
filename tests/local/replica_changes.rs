//! Zones are added to a running cache and removed from it, as the docs say.

use crate::support::zones::migrate;
use crate::support::{Cache, Zones, eventually};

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
