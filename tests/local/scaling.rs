//! 100,000 keys and two proxies under mixed load, with keepers and beside it without.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::load::Load;
use crate::support::{Cache, Proxy, eventually, free_address, http};

const KEYS: usize = 100_000;

fn measure(name: &str, members: usize, change: fn(&mut Cache, &[&Proxy])) {
    for keepers in [true, false] {
        let mut cache = Cache::new(6, members, keepers.then_some(&[]));
        let proxies = [&cache.proxy(&[]), &cache.proxy(&[])];
        let load = Load::start(&proxies.map(|proxy| proxy.address), "key", KEYS);
        sleep(Duration::from_secs(1));
        change(&mut cache, &proxies);
        cache.settle(&proxies);
        sleep(Duration::from_secs(1));
        let report = load.finish();
        println!("{name}, {} keepers: {}", if keepers { "with" } else { "without" }, report.summary());
        if keepers {
            report.assert_warm_and_fresh();
            // Every key is at its owner, so a total of no more means that it is nowhere else.
            let stored = || {
                cache.pods.iter().flat_map(|pod| &pod.memcached).map(|memcached| memcached.keys().len()).sum::<usize>()
            };
            eventually("each member holds only its own keys", || stored() == report.afterwards.hits as usize + 1);
        } else {
            assert!(report.worst_second() < 90.0, "the load does not notice lost keys");
        }
    }
}

#[test]
fn from_3_to_6() {
    measure("3 to 6", 3, |cache, _| cache.scale(6));
}

#[test]
fn from_6_to_3() {
    measure("6 to 3", 6, |cache, _| cache.scale(3));
}

#[test]
fn from_3_to_6_to_3_without_a_pause() {
    measure("3 to 6 to 3", 3, |cache, proxies| {
        // Once turning back in mid-copy, and once as soon as the new ring is in force.
        for wait in ["handoff", "members"] {
            cache.scale(6);
            eventually("the change takes hold", || {
                let ring = proxies[0].ring();
                ring["members"].as_array().unwrap().len() == 6 || wait == "handoff" && !ring["handoff"].is_null()
            });
            sleep(Duration::from_millis(if wait == "handoff" { 2000 } else { 0 }));
            cache.scale(3);
            cache.settle(proxies);
        }
    });
}

#[test]
fn a_rolling_restart() {
    measure("rolling restart", 3, |cache, proxies| {
        for index in (0..3).rev() {
            let others: Vec<_> = (0..3).filter(|&other| other != index).collect();
            cache.announce(&others, &[index]);
            match &mut cache.pods[index].keeper {
                Some(keeper) => {
                    keeper.signal(Signal::TERM);
                    assert!(keeper.wait().success());
                }
                None => cache.settle(proxies),
            }
            cache.pods[index].address = free_address();
            cache.start_pod(index);
            cache.announce(&[0, 1, 2], &[]);
            match cache.pods[index].keeper {
                Some(_) => eventually("the new pod is warm", || http(cache.pods[index].admin, "/readyz").0 == 200),
                None => cache.settle(proxies),
            }
        }
    });
}
