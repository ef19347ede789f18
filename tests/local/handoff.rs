//! The handoff's corners, with real memcached and keepers.

use std::time::{Duration, SystemTime};

use crate::support::metric;
use crate::support::{Cache, Connection, Packet, Proxy, eventually, numbered, repeat_until, run};

/// A keeper counts as dead a second after its pulse has gone. That alone must start no handoff.
const LONGER_THAN_A_KEEPERS_RESTART: Duration = Duration::from_secs(2);

fn keys(count: usize) -> Vec<String> {
    numbered("key", count)
}

fn fill(connection: &mut Connection, count: usize, value: &str) {
    connection.store(&keys(count), value);
}

/// How many of the keys are hits, all of which must have `value`.
#[track_caller]
fn hits(proxy: &Proxy, count: usize, value: &str) -> usize {
    proxy
        .connect()
        .get_all(&keys(count))
        .iter()
        .inspect(|hit| assert_eq!(hit.value, value, "{}", hit.key))
        .count()
}

#[test]
fn items_move_with_their_flags_ttl_and_odd_keys() {
    let mut cache = Cache::kept(2, 1);
    let proxy = cache.proxy(&[]);
    let mut text = proxy.connect();
    let mut binary = proxy.connect();
    let big = "b".repeat(1_000_000);
    let in_a_year = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 31_536_000;
    let stores = format!(
        "ms soon 1 T1000 F4294967295\r\n1\r\nms late 1 T{in_a_year}\r\n2\r\nms never 0\r\n\r\n\
         ms w6k= 1 b\r\n3\r\nms 50%25 1\r\n4\r\nms invalid 1\r\n5\r\nmd invalid I\r\n\
         mg placeholder N100\r\n"
    );
    assert_eq!(text.exchange(&stores), "HD\r\n".repeat(7) + "HD W\r\n");
    assert_eq!(text.set(&"k".repeat(250), &big).as_str(), "STORED");
    assert_eq!(binary.call(&Packet::set("a b\n\0", "6")).status, 0);
    let before = text.send("gets soon\r\n").hits().unwrap()[0].cas;

    cache.announce(&[1], &[0]);
    cache.settle(&[&proxy]);
    let ttl = |connection: &mut Connection, key| {
        connection.ask(&format!("mg {key} t"))[4..]
            .parse::<i64>()
            .unwrap()
    };
    assert!((940..=1000).contains(&ttl(&mut text, "soon")));
    assert_eq!(ttl(&mut text, "never"), -1);
    assert!((ttl(&mut text, "late") - 31_536_000).abs() < 60);
    assert_eq!(
        text.exchange("mg soon f v\r\nmg w6k= b k v\r\nmg 50%25 v\r\n"),
        "VA 1 f4294967295\r\n1\r\nVA 1 kw6k= b\r\n3\r\nVA 1\r\n4\r\n"
    );
    assert_eq!(text.exchange("get invalid placeholder\r\n"), "END\r\n");
    assert!(text.get(&"k".repeat(250)) == Some(big));
    assert!(binary.call(&Packet::new(0x00, "a b\n\0")).value == b"6");
    // The member's own counter may give the same number again; the client must not see it.
    let after = text.send("gets soon\r\n").hits().unwrap()[0].cas;
    assert_ne!(before, after);
    assert!(before.max(after) < 1 << 31);
    assert_eq!(
        [before, after].map(|cas| text.ask(&format!("cas soon 0 0 1 {cas}\r\nx"))),
        ["EXISTS", "STORED"]
    );
    eventually("the old owner is empty", || {
        cache.memcached(0).keys().is_empty()
    });
}

#[test]
fn every_kind_of_write_to_a_copied_key_is_carried_across() {
    let mut cache = Cache::new(2, 1, Some(&["--copy-rate", "1000"]));
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    fill(&mut client, 3000, "1");
    cache.announce(&[1], &[0]);
    eventually("some keys are copied", || {
        cache.memcached(1).keys().len() >= 8
    });
    let copied = cache.memcached(1).keys();
    let [a, b, c, d, e, f, g, ..] = &copied[..] else {
        unreachable!()
    };
    let writes = format!(
        "set {a} 0 0 1\r\n2\r\ndelete {b}\r\nincr {c} 4\r\nappend {d} 0 0 1\r\n0\r\n\
         touch {e} -1\r\ngat -1 {f}\r\nadd new 0 0 1\r\n7\r\n"
    );
    assert_eq!(
        client.exchange(&writes),
        format!(
            "STORED\r\nDELETED\r\n5\r\nSTORED\r\nTOUCHED\r\nVALUE {f} 0 1\r\n1\r\nEND\r\n\
             STORED\r\n"
        )
    );
    assert_eq!(proxy.connect().call(&Packet::set(g, "9")).status, 0);
    let status = run(&mut proxy.command(&["status"]));
    assert!(status.contains("handoff to 1 members: copying"), "{status}");
    assert!(status.contains(" left, "), "{status}");

    cache.settle(&[&proxy]);
    let values = [a, b, c, d, e, f, g, "new"].map(|key| client.get(key).unwrap_or("-".into()));
    assert_eq!(values, ["2", "-", "5", "10", "-", "-", "9", "7"]);
    let seconds = metric(cache.pods[1].admin, "memring_handoff_last_duration_seconds");
    assert!(
        seconds > 4.5,
        "3,000 keys at 1,000 a second took {seconds} s, with the wait for the leases"
    );
}

#[test]
fn flush_all_in_mid_handoff_leaves_nothing() {
    let mut cache = Cache::new(4, 2, Some(&["--copy-rate", "1000"]));
    let proxy = cache.proxy(&[]);
    fill(&mut proxy.connect(), 10_000, "old");
    cache.scale(4);
    cache.await_copying(0, 0.0);
    assert_eq!(
        proxy
            .connect()
            .exchange("flush_all\r\nset after 0 0 1\r\n1\r\n"),
        "OK\r\nSTORED\r\n"
    );
    cache.settle(&[&proxy]);
    assert_eq!(hits(&proxy, 10_000, ""), 0);
    assert_eq!(proxy.connect().get("after").as_deref(), Some("1"));
}

#[test]
fn an_evicted_record_is_put_back_and_costs_no_keys() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    fill(&mut proxy.connect(), 300, "v");
    assert_eq!(
        cache.memcached(0).connect().ask("delete __memring:record"),
        "DELETED"
    );
    cache.await_record(0, "holding");
    assert_eq!(hits(&proxy, 300, "v"), 300);
}

#[test]
fn a_member_that_was_off_the_ring_never_serves_what_it_held() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let untold = Proxy::over(cache.pods.iter().map(|pod| pod.address), &[]);
    fill(&mut untold.connect(), 600, "old");
    // Frozen, it cannot be told, and cannot hand anything over.
    cache.pods[2].keeper = None;
    cache.memcached(2).process.freeze();
    cache.announce(&[0, 1], &[]);
    cache.settle(&[&proxy]);
    fill(&mut proxy.connect(), 300, "new");
    for key in &keys(600)[300..] {
        proxy.connect().ask(&format!("delete {key}"));
    }
    cache.memcached(2).process.thaw();
    assert_eq!(hits(&untold, 600, "new"), 300);
    cache.start_keeper(2);
    cache.scale(3);
    cache.settle(&[&proxy, &untold]);
    assert_eq!(
        [hits(&proxy, 600, "new"), hits(&untold, 600, "new")],
        [300; 2]
    );
}

#[test]
fn a_dead_keeper_stalls_neither_requests_nor_scaling() {
    let mut cache = Cache::kept(4, 3);
    let proxy = cache.proxy(&[]);
    cache.pods[1].keeper = None;
    cache.await_no_pulse(1);
    std::thread::sleep(LONGER_THAN_A_KEEPERS_RESTART);
    fill(&mut proxy.connect(), 900, "old");
    assert_eq!(hits(&proxy, 900, "old"), 900);
    assert_eq!(proxy.members().len(), 3);
    cache.scale(4);
    eventually("the others go on without it", || {
        proxy.members() == ["cache-0", "cache-2", "cache-3"]
    });
    assert!((500..700).contains(&hits(&proxy, 900, "old")));
    fill(&mut proxy.connect(), 900, "new");
    cache.start_keeper(1);
    cache.settle(&[&proxy]);
    assert_eq!(hits(&proxy, 900, "new"), 900);
}

#[test]
fn when_time_runs_out_the_rest_are_misses() {
    let mut cache = Cache::new(2, 2, Some(&["--copy-rate", "100"]));
    let proxy = cache.proxy(&[]);
    fill(&mut proxy.connect(), 4000, "old");
    cache.scale(1);
    cache.await_copying(1, 0.0);
    cache.pods[1].keeper = None;
    fill(&mut proxy.connect(), 4000, "new");
    cache.pods[1].memcached = None;
    cache.settle(&[&proxy]);
    assert!((1800..2200).contains(&hits(&proxy, 4000, "new")));
}

#[test]
fn quick_changes_and_a_join_during_a_leave_end_in_the_last_ring() {
    let mut cache = Cache::kept(6, 3);
    let proxy = cache.proxy(&[]);
    fill(&mut proxy.connect(), 5000, "v");
    for count in 4..=6 {
        cache.scale(count);
        cache.await_target(0, count);
    }
    cache.await_copying(0, 0.0);
    cache.announce(&[1, 2, 3, 4], &[0]);
    cache.await_target(1, 4);
    cache.announce(&[1, 2, 3, 4, 5], &[0]);
    cache.settle(&[&proxy]);
    assert_eq!(hits(&proxy, 5000, "v"), 5000);
}

#[test]
fn keepers_can_be_added_change_the_placement_and_be_removed() {
    let mut cache = Cache::plain(3, 3);
    let proxy = cache.proxy(&["--placement", "twemproxy"]);
    fill(&mut proxy.connect(), 2000, "v");
    for placement in ["twemproxy", "memring"] {
        cache.keeper_arguments = Some(vec!["--placement".into(), placement.into()]);
        for index in 0..3 {
            cache.start_keeper(index);
            cache.await_pulse(index);
            assert_eq!(hits(&proxy, 2000, "v"), 2000);
        }
        eventually("the placement is in force", || {
            proxy.ring()["placement"]["scheme"] == placement
        });
        cache.settle(&[&proxy]);
        assert_eq!(hits(&proxy, 2000, "v"), 2000);
    }
    cache.keeper_arguments = None;
    for index in 0..3 {
        cache.pods[index].keeper = None;
        cache.start_memcached(index);
    }
    cache.settle(&[&proxy]);
    fill(&mut proxy.connect(), 100, "v");
}

#[test]
fn keepers_that_are_split_over_the_placement_still_scale() {
    let mut cache = Cache::kept(2, 1);
    let proxy = cache.proxy(&[]);
    fill(&mut proxy.connect(), 500, "v");
    cache.keeper_arguments = Some(vec!["--hash".into(), "md5".into()]);
    cache.start_keeper(1);
    cache.scale(2);
    cache.settle(&[&proxy]);
    assert_eq!(hits(&proxy, 500, "v"), 500);
    assert_eq!(proxy.ring()["placement"]["hash"], "xxh3");
}

#[test]
fn a_keeper_that_never_finds_its_member_blocks_nothing() {
    let mut cache = Cache::kept(3, 1);
    let proxy = cache.proxy(&[]);
    cache.detach("keeper-2");
    cache.scale(3);
    eventually("the others go on without it", || {
        proxy.members() == ["cache-0", "cache-1"]
    });
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_flood_of_writes_to_moving_keys_gets_no_error() {
    let mut cache = Cache::kept(2, 1);
    let proxy = cache.proxy(&[]);
    cache.announce(&[1], &[0]);
    let flood = |lane| {
        let mut client = proxy.connect();
        let mut round = 0;
        let keys: Vec<_> = (0..2000)
            .map(|index| format!("{lane}:{index:0200}"))
            .collect();
        repeat_until("the handoff ends", || {
            round += 1;
            client.set_all(keys.iter().map(|key| (key.clone(), round.to_string())));
            proxy.members() == ["cache-1"]
        });
        assert_eq!(client.count_with(&keys, &round.to_string()), keys.len());
    };
    std::thread::scope(|scope| {
        for lane in 0..3 {
            scope.spawn(move || flood(lane));
        }
    });
}
