//! Nothing that a keeper fails to do in time blocks memcached or refuses a write.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::support::{Cache, Connection, Setup, eventually};

fn keys(range: std::ops::Range<usize>) -> Vec<String> {
    range.map(|index| format!("{index:0100}")).collect()
}

fn store(client: &mut Connection, keys: &[String], value: &str) {
    client.set_all(keys.iter().map(|key| (key.clone(), value.into())));
}

#[track_caller]
fn assert_all(client: &mut Connection, keys: &[String], value: &str) {
    assert_eq!(
        client
            .get_all(keys)
            .iter()
            .filter(|hit| hit.value == value)
            .count(),
        keys.len()
    );
}

#[test]
fn a_pause_in_a_key_dump_costs_no_hit() {
    let mut cache = Cache::with(
        2,
        1,
        Setup {
            memcached: &["-t", "4"],
            ..Setup::kept()
        },
    );
    let proxy = cache.proxy(&[]);
    // Their dump is several times what the sockets hold.
    let mut client = proxy.connect();
    let mut member = cache.memcached(0).connect();
    let keys = keys(0..300_000);
    store(&mut client, &keys, "v");
    cache.scale(2);
    eventually("the handoff begins", || !proxy.ring()["handoff"].is_null());
    let started = Instant::now();
    while member.stat("lru_crawler_running") == 0 {
        assert!(started.elapsed() < Duration::from_secs(30), "no dump runs");
    }
    cache.keeper(0).freeze();
    let paused = Instant::now();
    for some in keys
        .chunks(1000)
        .cycle()
        .take_while(|_| paused.elapsed() < Duration::from_secs(3))
    {
        assert_all(&mut client, some, "v");
    }
    cache.keeper(0).thaw();
    cache.settle(&[&proxy]);
    // On memcached 1.6.18 every walk of the LRU may pass over a key that these reads have moved.
    let lost = keys.len() - client.get_all(&keys).len();
    assert!(lost <= keys.len() / 10_000, "{lost} keys were lost");
    assert_eq!(proxy.metric("memring_member_downs_total"), 0.0);
}

/// memcached's walk of the LRU passes over an item for as long as some reply holds it.
#[test]
fn keys_that_a_throttled_proxy_is_reading_are_copied_too() {
    let mut cache = Cache::kept(2, 1);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let mut member = cache.memcached(0).connect();
    let keys = keys(0..1000);
    store(&mut client, &keys, "v");
    store(&mut client, &keys[..40], &"v".repeat(500_000));
    let mut throttled = cache.memcached(0).connect();
    throttled.send(format!("get {}\r\n", keys[..40].join(" ")));
    cache.announce(&[1], &[0]);
    eventually("the handoff begins", || !proxy.ring()["handoff"].is_null());
    let walks = member.stat("lru_crawler_starts");
    eventually("two walks are over", || {
        member.stat("lru_crawler_starts") > walks + 2
    });
    assert_eq!(throttled.hits().unwrap().len(), 40);
    cache.settle(&[&proxy]);
    assert_eq!(client.get_all(&keys).len(), keys.len());
}

/// Writes `written` while the old owner's keeper is paused in mid-copy, and returns how many gaps it had to mend.
fn write_through_a_pause(written: &[String], pause: Duration, kills_the_proxy: bool) -> f64 {
    let mut cache = Cache::new(2, 1, Some(&["--copy-rate", "20000"]));
    let proxy = cache.proxy(&[]);
    let writer = cache.proxy(&[]);
    let mut client = proxy.connect();
    let all = keys(0..written.len().max(40_000));
    store(&mut client, &all, "old");
    cache.announce(&[1], &[0]);
    cache.await_copying(0, 10_000.0);
    cache.keeper(0).freeze();
    store(&mut writer.connect(), &written[..1000], "mid");
    sleep(pause);
    store(&mut writer.connect(), written, "new");
    let _writer = (!kills_the_proxy).then_some(writer);
    cache.keeper(0).thaw();
    cache.settle(&[&proxy]);
    assert_all(&mut client, written, "new");
    assert_all(&mut client, &all[written.len()..], "old");
    assert_eq!(cache.metric("memring_keys_lost_total"), 0.0);
    let copies = cache.metric("memring_handoff_keys_moved_total") as usize;
    assert!(
        copies <= all.len() + 2 * written.len(),
        "{copies} copies: some key that nobody wrote went twice"
    );
    cache.metric("memring_handoff_journal_gaps_total")
}

#[test]
fn a_pause_under_heavy_writes_refuses_none_and_leaves_no_gap() {
    assert_eq!(
        write_through_a_pause(&keys(0..30_000), Duration::from_millis(1500), false),
        0.0
    );
}

#[test]
fn writes_beyond_what_the_proxy_remembers_are_found_in_a_key_dump() {
    assert_eq!(
        write_through_a_pause(&keys(0..60_000), Duration::ZERO, false),
        1.0
    );
}

#[test]
fn writes_that_a_dead_proxy_had_yet_to_note_are_found_in_a_key_dump() {
    assert_eq!(
        write_through_a_pause(&keys(0..10_000), Duration::ZERO, true),
        1.0
    );
}

#[test]
fn a_pause_that_outlasts_the_gate_refuses_no_write() {
    assert_eq!(
        write_through_a_pause(&keys(0..1000), Duration::from_secs(11), false),
        1.0
    );
}

#[test]
fn a_pause_in_which_a_reply_arrives_does_not_restart_the_handoff() {
    let mut cache = Cache::new(2, 1, Some(&["--copy-rate", "2000"]));
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let keys = keys(0..4000);
    store(&mut client, &keys, "v");
    cache.announce(&[1], &[0]);
    cache.await_copying(0, 0.0);
    let proposals = cache.logged("phase=Copying");
    // The keeper asks for its journal every 5 ms, and gives memcached 5 s to answer.
    cache.memcached(0).process.freeze();
    sleep(Duration::from_millis(100));
    cache.keeper(0).freeze();
    cache.memcached(0).process.thaw();
    sleep(Duration::from_millis(5500));
    cache.keeper(0).thaw();
    cache.settle(&[&proxy]);
    assert_eq!(cache.logged("phase=Copying"), proposals);
    assert_all(&mut client, &keys, "v");
}

#[test]
fn a_short_stall_of_a_joining_member_does_not_restart_the_handoff() {
    let mut cache = Cache::new(2, 1, Some(&["--copy-rate", "2000"]));
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let keys = keys(0..12_000);
    store(&mut client, &keys, "v");
    cache.scale(2);
    cache.await_copying(0, 0.0);
    let proposals = cache.logged("phase=Copying");
    cache
        .memcached(1)
        .process
        .pause(Duration::from_millis(1400));
    cache.settle(&[&proxy]);
    assert_eq!(cache.logged("phase=Copying"), proposals);
    assert_all(&mut client, &keys, "v");
}

#[test]
fn the_switch_waits_for_a_keeper_that_was_paused_after_its_vote() {
    let mut cache = Cache::kept(3, 3);
    cache.keeper_arguments = Some(vec!["--copy-rate".into(), "500".into()]);
    cache.start_keeper(1);
    cache.settle(&[]);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let keys = keys(0..3000);
    store(&mut client, &keys, "old");
    let votes = |cache: &Cache| cache.keeper(2).log().matches("phase=Copied").count();
    let before = votes(&cache);
    cache.scale(1);
    eventually("the quicker of those who leave has voted", || {
        votes(&cache) > before
    });
    cache.keeper(2).freeze();
    let paused = Instant::now();
    while paused.elapsed() < Duration::from_secs(5) {
        store(&mut client, &keys[..100], "new");
    }
    cache.keeper(2).thaw();
    cache.settle(&[&proxy]);
    assert_all(&mut client, &keys[..100], "new");
    assert_all(&mut client, &keys[100..], "old");
}

#[test]
fn a_keeper_that_starts_during_a_pause_does_not_take_it_for_a_death() {
    let mut cache = Cache::kept(3, 2);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    let keys = keys(0..1000);
    store(&mut client, &keys, "v");
    cache.keeper(1).freeze();
    eventually("its pulse is gone", || {
        cache
            .memcached(1)
            .connect()
            .get("__memring:pulse")
            .is_none()
    });
    cache.start_pod(2);
    cache.scale(3);
    sleep(Duration::from_secs(4));
    cache.keeper(1).thaw();
    cache.settle(&[&proxy]);
    assert_all(&mut client, &keys, "v");
}
