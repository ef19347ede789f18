//! Handoffs into members that have no room, and over links that have none.

use std::collections::BTreeSet;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::{
    Cache, Memcached, Proxy, Setup, eventually, free_address, http, metric, numbered, repeat_until,
};

fn lost(cache: &Cache, reason: &str) -> usize {
    cache.metric(&format!("memring_keys_lost_total{{reason=\"{reason}\"}}")) as usize
}

/// Calls `write` until the ring in force has that many members.
fn write_until(proxy: &Proxy, members: usize, mut write: impl FnMut()) {
    repeat_until("the handoff ends", || {
        write();
        proxy.members().len() == members
    });
}

#[track_caller]
fn assert_one_attempt_and_nobody_emptied(cache: &Cache, attempts_before: usize) {
    assert_eq!(
        cache.logged("phase=Copying") - attempts_before,
        cache.pods.len()
    );
    assert_eq!(lost(cache, "emptied"), 0);
    assert_eq!(lost(cache, "discarded"), 0);
}

#[test]
fn a_copy_that_memcached_refuses_leaves_its_key_absent() {
    let setup = Setup {
        keeper: Some(&["--copy-rate", "200"]),
        ..Setup::default()
    };
    let mut cache = Cache::with(2, 1, setup);
    cache.memcached_options = ["-m", "8"].map(Into::into).into();
    cache.start_pod(1);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    client.store(&numbered("key", 600), "old");
    // Uploads that never end hold the new owner's memory, where no eviction can reach it.
    let upload = format!("set upload 0 0 1000000\r\n{}", "u".repeat(999_000));
    let uploads: Vec<_> = (0..12).map(|_| cache.memcached(1).connect()).collect();
    for connection in &uploads {
        std::io::Write::write_all(&mut connection.stream(), upload.as_bytes()).unwrap();
    }

    cache.announce(&[1], &[0]);
    eventually("some keys are copied", || {
        cache.memcached(1).keys().len() >= 20
    });
    let copied = &cache.memcached(1).keys()[..20];
    // The copy must not end before these writes do, however long they take.
    cache.keeper(0).freeze();
    client.store(copied, &"n".repeat(1_000_000));
    cache.keeper(0).thaw();
    cache.settle(&[&proxy]);
    assert_eq!(client.get_all(copied).len(), 0);
    assert_eq!(client.get_all(&numbered("key", 600)).len(), 580);
    eventually("the loss is counted", || lost(&cache, "refused") >= 20);
    assert_eq!(cache.logged("lost keys: memcached refused"), 1);
}

const LARGE_SIZE: usize = 900_000;
/// How long a large value takes on the link between the keepers.
const TRANSFER_TIME: Duration = Duration::from_millis(60);

fn large_value(version: u32) -> String {
    format!("{version:010}").repeat(LARGE_SIZE / 10)
}

/// The only member begins to hand its keys to another, over a slow link. It has the `quiet` keys
/// with a short value, and the `large` ones with version 0.
fn start_slow_handoff(quiet: &[String], large: &[String]) -> (Cache, Proxy) {
    let setup = Setup {
        link_rate: Some((LARGE_SIZE as f64 / TRANSFER_TIME.as_secs_f64()) as usize),
        ..Setup::kept()
    };
    let mut cache = Cache::with(2, 1, setup);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    client.store(quiet, "q");
    for key in large {
        assert_eq!(client.set(key, &large_value(0)), "STORED");
    }
    cache.announce(&[1], &[0]);
    (cache, proxy)
}

#[test]
fn large_writes_at_half_the_rate_of_the_link_lose_no_key() {
    let quiet = numbered("quiet", 1000);
    let large = numbered("large", 50);
    let (cache, proxy) = start_slow_handoff(&quiet, &large);
    let mut client = proxy.connect();
    let mut versions = vec![0; large.len()];
    let mut random = fastrand::Rng::with_seed(1);
    let mut writes = 0;
    repeat_until("the handoff ends", || {
        let started = Instant::now();
        writes += 1;
        let index = random.usize(..large.len());
        assert_eq!(client.set(&large[index], &large_value(writes)), "STORED");
        assert_eq!(client.set("last", &writes.to_string()), "STORED");
        versions[index] = writes;
        // The writes keep to half the rate. Like the link, they do not catch up after a stall.
        sleep((2 * TRANSFER_TIME).saturating_sub(started.elapsed()));
        proxy.members() == ["cache-1"]
    });

    assert_eq!(client.get_all(&quiet).len(), quiet.len());
    assert_eq!(client.get("last"), Some(writes.to_string()));
    for (key, version) in large.iter().zip(versions) {
        let found = client.get(key).expect("a large key is missing");
        assert!(found == large_value(version), "{key} is stale");
    }
    assert_eq!(cache.metric("memring_keys_lost_total"), 0.0);
}

#[test]
#[ignore = "`make stress` runs it"]
fn writes_that_outrun_the_link_lose_only_their_own_keys_which_are_counted() {
    let quiet = numbered("quiet", 1000);
    let large = numbered("large", 50);
    let (cache, proxy) = start_slow_handoff(&quiet, &large);
    let mut client = proxy.connect();

    // A short append makes the keeper copy the whole value again. One batch thus gives the link
    // three seconds of work, so the test need not be fast to outrun it.
    let appends: String = large
        .iter()
        .map(|key| format!("append {key} 0 0 1\r\n+\r\n"))
        .collect();
    let mut batches = 0;
    repeat_until("the handoff ends", || {
        batches += 1;
        for reply in client.exchange(&appends).lines() {
            // A key that the switch has dropped cannot be appended to.
            assert!(["STORED", "NOT_STORED"].contains(&reply), "{reply}");
        }
        assert_eq!(client.set("last", &batches.to_string()), "STORED");
        // The pause leaves the cores to the keepers.
        sleep(4 * TRANSFER_TIME);
        proxy.members() == ["cache-1"]
    });

    assert_eq!(client.get_all(&quiet).len(), quiet.len());
    assert_eq!(client.get("last"), Some(batches.to_string()));
    let newest = large_value(0) + &"+".repeat(batches);
    let mut missing = 0;
    for key in &large {
        match client.get(key) {
            Some(found) => assert!(found == newest, "{key} is stale"),
            None => missing += 1,
        }
    }
    assert_ne!(missing, 0);
    assert_eq!(lost(&cache, "outrun"), missing);
    assert_eq!(cache.logged("lost keys: they were written faster"), 1);
}

#[test]
#[ignore = "`make stress` runs it"]
fn copies_that_crowd_the_slab_class_of_the_record_cost_no_attempt() {
    let setup = Setup {
        memcached: &["-m", "32"],
        ..Setup::kept()
    };
    let mut cache = Cache::with(3, 3, setup);
    let proxy = cache.proxy(&[]);
    let mut random = fastrand::Rng::with_seed(1);
    let mut client = proxy.connect();
    client.stuff("large", 110_000_000, || random.usize(2000..20_000));
    cache.start_memcached(2);
    eventually("the member is back", || {
        client.set(&proxy.key_of(2), "v") == "STORED"
    });
    cache.settle(&[&proxy]);
    client.stuff("small", 90_000_000, || random.usize(300..1000));

    let attempts = cache.logged("phase=Copying");
    let emptied = cache.logged("cannot be trusted");
    cache.scale(2);
    write_until(&proxy, 2, || client.store(&numbered("written", 10), "v"));
    assert_eq!(cache.logged("phase=Copying") - attempts, 3);
    assert_eq!(cache.logged("cannot be trusted"), emptied);
    assert_eq!(lost(&cache, "discarded"), 0);
}

#[test]
#[ignore = "`make stress` runs it"]
fn heavy_writes_of_the_size_of_the_record_cost_no_attempt() {
    let setup = Setup {
        memcached: &["-m", "16"],
        ..Setup::kept()
    };
    let mut cache = Cache::with(4, 3, setup);
    let proxy = cache.proxy(&[]);
    let mut random = fastrand::Rng::with_seed(1);
    let mut client = proxy.connect();
    let mut written = 0..;
    client.stuff("large", 60_000_000, || 10_000);
    let attempts = cache.logged("phase=Copying");
    cache.scale(4);
    // The gate, the notes, the pulse and the record all fall among these sizes.
    let mut item = || {
        (
            format!("key:{}", written.next().unwrap()),
            "v".repeat(random.usize(1..1000)),
        )
    };
    write_until(&proxy, 4, || client.set_all((0..2000).map(|_| item())));
    assert_one_attempt_and_nobody_emptied(&cache, attempts);
}

#[test]
fn members_that_never_evict_scale_as_they_do_without_keepers() {
    let setup = Setup {
        memcached: &["-m", "8", "-M"],
        ..Setup::default()
    };
    let mut cache = Cache::with(4, 3, setup);
    cache.keeper_arguments = Some(vec!["--stand-by".into()]);
    for index in 0..4 {
        cache.start_keeper(index);
    }
    eventually("the pods are ready", || {
        cache
            .pods
            .iter()
            .all(|pod| http(pod.admin, "/readyz").0 == 200)
    });
    assert_eq!(cache.metric("memring_keeper_standing_by"), 4.0);
    assert_eq!(cache.logged("started with -M"), 4);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    client.stuff("key", 40_000_000, || 1000);
    let stored = client.get_all(&numbered("key", 40_000)).len();
    assert!(stored < 30_000);

    cache.scale(4);
    eventually("the ring has grown", || proxy.members().len() == 4);
    let still_owned: usize = (0..3)
        .map(|index| cache.memcached(index).keys().len())
        .sum();
    let hits = client.get_all(&numbered("key", 40_000)).len();
    assert_eq!(still_owned, stored, "{hits} of {stored}");
    assert!(hits * 100 >= stored * 72, "{hits} of {stored}");
}

/// The slab classes that have a page, and with `-m` the capacity that they take.
fn pages(memcached: &Memcached) -> BTreeSet<String> {
    let slabs = memcached.connect().exchange("stats slabs\r\n");
    slabs
        .lines()
        .filter(|line| line.contains(":total_pages"))
        .map(Into::into)
        .collect()
}

#[test]
fn a_handoff_under_writes_takes_no_more_slab_pages_than_a_quiet_one() {
    let [quiet, busy] = [false, true].map(|writes| {
        let setup = Setup {
            memcached: &["-m", "64"],
            ..Setup::kept()
        };
        let mut cache = Cache::with(2, 1, setup);
        let proxy = cache.proxy(&[]);
        let mut client = proxy.connect();
        let keys = numbered(&"k".repeat(100), 2000);
        client.store(&keys, "v");
        cache.scale(2);
        if writes {
            write_until(&proxy, 2, || client.store(&keys, "w"));
        } else {
            eventually("the ring has grown", || proxy.members().len() == 2);
        }
        assert_eq!(metric(cache.pods[0].admin, "memring_keys_lost_total"), 0.0);
        pages(cache.memcached(0))
    });
    assert_eq!(busy, quiet);
}

#[test]
fn keys_for_a_keeper_that_cannot_be_reached_are_counted() {
    let mut cache = Cache::kept(2, 1);
    // The other keeper looks for this port at the member's own address.
    let elsewhere = format!("{}:0", free_address().ip());
    cache.keeper_arguments = Some(vec!["--handoff-listen".into(), elsewhere]);
    cache.start_keeper(1);
    let proxy = cache.proxy(&[]);
    proxy.connect().store(&numbered("key", 100), "v");
    cache.announce(&[1], &[0]);
    cache.settle(&[&proxy]);
    assert_eq!(proxy.connect().get_all(&numbered("key", 100)).len(), 0);
    assert_eq!(lost(&cache, "undelivered"), 100);
}
