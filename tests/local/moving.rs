//! The keys of a plain cache are moved into a new one, and back. `tests/partitions` has the keepers
//! on another host than their members.

use rustix::process::Signal;

use crate::support::load::Load;
use crate::support::moving::OldCache;
use crate::support::{Cache, Proxy, eventually, memring, numbered, words};

/// Four new pods, of which none is listed yet.
fn new_cache(old: &OldCache, needed: usize) -> Cache {
    Cache::new(4, 0, Some(&words(&old.keeper_flags(needed))))
}

#[test]
fn keys_move_in_when_enough_pods_are_there_and_back_when_none_is() {
    let mut old = OldCache::start(3);
    let mut new = new_cache(&old, 3);
    // The first proxy is never told of the new cache.
    let proxies = [old.proxy(), new.proxy(&words(&old.flags()))];
    let proxies = proxies.each_ref();
    let load = Load::start(&proxies.map(|proxy| proxy.address), "key", 3000);

    new.scale(2);
    for index in 0..3 {
        old.start_keeper(index, &mut new);
    }
    old.await_ring(proxies[0]);
    load.await_many_rounds();
    old.await_ring(proxies[1]);
    assert_eq!(new.metric("memring_handoff_keys_received_total"), 0.0);

    for count in [3, 4, 2] {
        new.scale(count);
        new.settle(&proxies);
    }
    assert_eq!(proxies[0].ring()["placement"]["scheme"], "memring");
    eventually("the old members are empty", || old.count_keys() == 0);
    // A proxy that starts now with the first settings finds the keys too.
    new.settle(&[&old.proxy()]);

    new.scale(0);
    for proxy in proxies {
        old.await_ring(proxy);
    }
    load.finish().assert_warm_and_fresh();
    assert_eq!(new.metric("memring_keys_lost_total"), 0.0);
    assert_eq!(proxies[1].problems(), [""; 0]);
}

#[test]
fn new_pods_take_no_request_until_every_old_member_has_a_keeper() {
    let mut old = OldCache::start(2);
    let mut new = new_cache(&old, 2);
    new.scale(2);
    old.start_keeper(0, &mut new);
    let proxies = [old.proxy(), new.proxy(&words(&old.flags()))];
    let proxies = proxies.each_ref();
    let keys = numbered("key", 500);
    proxies[1].connect().store(&keys, "v");
    let load = Load::start(&proxies.map(|proxy| proxy.address), "load", 500);
    load.await_many_rounds();
    assert_eq!(proxies[1].ring()["keepers"], false);
    assert_eq!(proxies[0].connect().count_with(&keys, "v"), keys.len());

    old.start_keeper(1, &mut new);
    new.settle(&proxies);
    load.finish().assert_warm_and_fresh();
    assert_eq!(proxies[0].connect().count_with(&keys, "v"), keys.len());
}

#[test]
fn a_client_that_has_stayed_with_an_old_member_is_reported() {
    let mut old = OldCache::start(2);
    let mut new = new_cache(&old, 1);
    let proxy = old.proxy();
    let load = Load::start(&[proxy.address], "key", 500);
    new.scale(1);
    for index in 0..2 {
        old.start_keeper(index, &mut new);
    }
    new.settle(&[&proxy]);

    let is_reported = |index: usize| old.keepers[index].log().contains("still writes");
    let mut direct = old.members[0].connect();
    eventually("its keeper has noticed", || {
        direct.set(&format!("stray:{}", fastrand::u64(..)), "v");
        is_reported(0)
    });
    load.finish().assert_warm_and_fresh();
    assert!(!is_reported(1));
}

#[test]
fn half_of_the_settings_for_a_move_is_refused() {
    let replicas = "--replicas=[{zone: a, member: 'a=127.0.0.1:1'}, {zone: b, dns: b}]";
    let old = ["--old-member=a=127.0.0.1:1", "--old-placement=jump"];
    for (flags, cause) in [
        (&["--dns=a", old[0]][..], "needs both"),
        (&["--dns=a", old[1]], "needs both"),
        (
            &[replicas, "--zone=a", old[0], old[1]],
            "add zones afterwards",
        ),
    ] {
        for command in [&["proxy"][..], &["keeper", "--name=a"]] {
            let output = memring().args(command).args(flags).output().unwrap();
            let message = String::from_utf8_lossy(&output.stderr);
            assert_eq!(output.status.code(), Some(2), "{message}");
            assert!(message.contains(cause), "{message}");
        }
    }
}

/// Returns when the keys are on two new members.
fn moved_in() -> (OldCache, Cache, Proxy) {
    let mut old = OldCache::start(3);
    let mut new = new_cache(&old, 2);
    let proxy = old.proxy();
    proxy.connect().store(&numbered("key", 1000), "v");
    new.scale(2);
    for index in 0..3 {
        old.start_keeper(index, &mut new);
    }
    new.settle(&[&proxy]);
    (old, new, proxy)
}

#[test]
fn the_keys_go_back_to_all_old_members_or_to_none() {
    let (mut old, mut new, proxy) = moved_in();
    old.keepers[1].signal(Signal::KILL);
    eventually("its pulse is gone", || {
        old.members[1].connect().ask("me __memring:pulse") == "EN"
    });
    new.scale(0);
    eventually("the keepers say what they wait for", || {
        new.logged("has no keeper") >= 2
    });
    assert_eq!(proxy.members().len(), 2);
    assert_eq!(proxy.ring()["placement"]["scheme"], "memring");

    old.start_keeper(1, &mut new);
    old.await_ring(&proxy);
    assert_eq!(
        proxy.connect().count_with(&numbered("key", 1000), "v"),
        1000
    );
}

#[test]
fn old_keepers_that_are_removed_with_the_new_cache_take_the_keys_back_and_leave_nothing() {
    let (mut old, mut new, proxy) = moved_in();
    // The restart of one keeper is no removal.
    old.keepers[0].signal(Signal::TERM);
    old.keepers[0].wait();
    assert!(!old.members[0].all_keys().is_empty());
    old.start_keeper(0, &mut new);
    eventually("it is back", || old.keepers[0].log().contains("keeping"));

    new.scale(0);
    eventually("the keys are on their way", || {
        old.keepers.iter().all(|it| it.log().contains("members=3"))
    });
    std::fs::remove_file(new.detach("old-keepers")).unwrap();
    for keeper in &old.keepers {
        keeper.signal(Signal::TERM);
    }
    for keeper in &mut old.keepers {
        keeper.wait();
    }
    drop(new);

    for member in &old.members {
        assert_eq!(member.all_keys().len(), member.keys().len());
    }
    let keys = numbered("key", 1000);
    assert_eq!(old.proxy().connect().count_with(&keys, "v"), keys.len());
    eventually("the running proxy does without keepers", || {
        proxy.connect().count_with(&keys, "v") == keys.len()
    });
}

#[test]
fn a_keeper_refuses_settings_under_which_it_would_delete_the_old_keys() {
    let mut old = OldCache::start(3);
    old.proxy().connect().store(&numbered("key", 1000), "v");

    let mut flags = old.keeper_flags(1);
    flags[0] = "--old-placement=jump".into();
    let mut with_wrong_placement = Cache::new(0, 0, Some(&words(&flags)));
    old.start_keeper(0, &mut with_wrong_placement);
    old.keepers[0].wait();
    assert!(old.keepers[0].log().contains("from `memring adopt`"));

    let mut in_use = Cache::kept(2, 2);
    in_use.settle(&[]);
    in_use.keeper_arguments = Some(old.keeper_flags(1));
    old.start_keeper(0, &mut in_use);
    old.keepers[0].wait();
    assert!(old.keepers[0].log().contains("a ring of its own"));
    assert_eq!(old.count_keys(), 1000);
}
