//! The operations on replicas, as the members see them.

use std::sync::Arc;

use super::scene::{FAILED_WRITE, READ_RECORD, Scene, hit, identity, keys_of, roster};
use crate::buffer;
use crate::engine::{ReplicaStatus, Settings};
use crate::handoff::{
    self, Epoch, Handoff, Phase, Published, ROUND_STEP, Record, SEALED, Standing,
};
use crate::replication::intent::WRITE_TIMEOUT;
use crate::replication::mark_key;
use crate::replication::placeholder::FLAGS;
use crate::ring::Ring;

// Each replica has one member.
const HOME: u16 = 10;
const LOCAL: u16 = 11;

/// Two replicas without keepers, both trusted. No poll of a mark is due for a while.
fn replicated() -> Scene {
    replicated_with(&Settings::default())
}

fn replicated_with(settings: &Settings) -> Scene {
    let mut scene = Scene::plain(settings);
    let replicas = [HOME, LOCAL].map(|member| ReplicaStatus {
        zone: member.to_string(),
        is_local: member == LOCAL,
        ..ReplicaStatus::default()
    });
    let pools = scene.harness.use_replicas(replicas.into_iter(), scene.now);
    for (pool, member) in pools.iter().zip([HOME, LOCAL]) {
        let ring = Arc::new(Ring::new(roster(&[member])));
        let engine = &mut scene.harness.engine;
        engine.handle_listing(pool.id, ring, Vec::new(), scene.now);
    }
    // A home needs 440 ms. By the end the leases on the records have just been renewed too.
    for _ in 0..700 {
        scene.wait(1);
        answer_own_requests(&mut scene, HOME);
        answer_own_requests(&mut scene, LOCAL);
    }
    scene
}

/// Answers as a member that has no keeper, and whose marks are clear.
fn answer_own_requests(scene: &mut Scene, member: u16) {
    loop {
        let asked = scene.asked(member);
        if asked.is_empty() {
            return;
        }
        for line in asked.split_inclusive('\n') {
            answer_own_request(scene, member, line);
        }
    }
}

fn answer_own_request(scene: &mut Scene, member: u16, line: &str) {
    match line {
        READ_RECORD => scene.reply(member, "EN\r\n"),
        "stats settings\r\n" => scene.reply(member, "END\r\n"),
        _ if line.starts_with("ms __memring/mark:") => scene.reply(member, "NS\r\n"),
        _ if line.starts_with("mg __memring/mark:") => {
            scene.reply(member, "VA 2 c1\r\n=1\r\n");
        }
        _ => assert!(line.starts_with('?'), "only a blank mark is left: {line}"),
    }
}

/// The name of the intent at the start of `asked`.
fn intent_in(asked: &str) -> String {
    asked.split(' ').nth(1).unwrap().into()
}

fn placeholder(mode: char) -> String {
    format!("ms k 21 F{FLAGS} T3 M{mode} c\r\n\0memring:placeholder\0\r\n")
}

const PROBE: &str = "mg k c t u\r\n";
const LOOKUP: &str = "mg k k c f t u\r\n";

/// Stores a new key, whose copy gets the cas 10.
fn store_new_key(scene: &mut Scene) {
    scene.send("set k 7 60 1\r\n1\r\n");

    let asked = scene.asked(HOME);
    let intent = intent_in(&asked);
    let write = "ms k 1 MS c F7 T60\r\n1\r\n";
    let expected = format!("ms {intent} 1 ME T3600\r\nk\r\n{write}{LOOKUP}");
    assert_eq!(asked, expected);
    scene.answer(LOCAL, PROBE, "EN\r\n");
    scene.reply(HOME, "HD\r\nHD c5\r\nHD kk c5 f7 t60\r\n");

    assert_eq!(scene.received(), "");
    scene.answer(LOCAL, &placeholder('S'), "HD c9\r\n");
    assert_eq!(scene.received(), "STORED\r\n");

    let read = format!("md {intent}\r\n{LOOKUP}");
    scene.answer(HOME, &read, "HD\r\nHD kk c5 f7 t60\r\n");

    assert!(scene.harness.engine.has_unfinished_writes());
    scene.answer(LOCAL, "ms k 1 F7 T60 c C9\r\n1\r\n", "HD c10\r\n");
}

#[test]
fn a_new_key_takes_four_steps_and_is_answered_after_the_second() {
    let mut scene = replicated();
    store_new_key(&mut scene);
    assert!(!scene.harness.engine.has_unfinished_writes());
}

/// Increments the key at the home, while a probe finds its copy with this `cas`.
fn increment(scene: &mut Scene, cas: u64) {
    scene.send("incr k 1\r\n");
    let asked = scene.asked(HOME);
    assert!(asked.ends_with("incr k 1\r\nmg k k c f t u v\r\n"));
    scene.answer(LOCAL, PROBE, &format!("HD c{cas} t49\r\n"));
    scene.reply(HOME, "HD\r\n2\r\nVA 1 kk c6 f7 t50\r\n2\r\n");
    assert_eq!(scene.received(), "");
}

#[test]
fn a_count_is_in_its_copy_after_two_round_trips_and_keeps_its_expiry_time() {
    let mut scene = replicated();
    store_new_key(&mut scene);
    increment(&mut scene, 10);
    scene.answer(LOCAL, "ms k 1 F7 T49 c C10\r\n2\r\n", "HD c11\r\n");
    assert_eq!(scene.received(), "2\r\n");
}

#[test]
fn a_copy_that_may_be_newer_than_the_write_is_replaced_only_after_another_read_of_the_home() {
    let mut scene = replicated();
    store_new_key(&mut scene);
    increment(&mut scene, 11);
    scene.answer(LOCAL, PROBE, "HD c11 t49\r\n");
    let later = "VA 1 kk c7 f7 t50\r\n3\r\n";
    scene.answer(HOME, "mg k k c f t u v\r\n", later);
    let store = format!("ms k 1 F7 T49 c C11\r\n3\r\n{PROBE}");
    scene.answer(LOCAL, &store, "HD c12\r\nHD c12 t49\r\n");
    assert_eq!(scene.received(), "2\r\n");
}

#[test]
fn a_write_that_has_met_a_placeholder_is_run_again() {
    let mut scene = replicated();
    scene.send("add k 0 0 1\r\nv\r\n");
    let add = format!("ms k 1 ME c F0 T0\r\nv\r\n{LOOKUP}");
    assert!(scene.asked(HOME).ends_with(&add));
    scene.answer(LOCAL, PROBE, "EN\r\n");
    scene.reply(HOME, &format!("HD\r\nNS c0\r\nHD kk c4 f{FLAGS} t2\r\n"));

    scene.answer(HOME, "md k C4\r\n", "HD\r\n");
    scene.answer(HOME, &add, "HD c5\r\nHD kk c5 f0 t-1\r\n");
    scene.answer(LOCAL, PROBE, "EN\r\n");
    scene.answer(LOCAL, &placeholder('S'), "HD c9\r\n");
    assert_eq!(scene.received(), "STORED\r\n");
}

#[test]
fn a_pipelined_request_waits_only_for_earlier_writes_of_its_own_key() {
    let mut scene = replicated();
    scene.send("delete k\r\nget k\r\ndelete j\r\n");
    let asked = scene.asked(HOME);
    assert!(asked.contains("delete k\r\n"));
    assert!(asked.contains("delete j\r\n"));
    assert_eq!(scene.asked(LOCAL), "");

    scene.reply(HOME, &"HD\r\nDELETED\r\n".repeat(2));
    scene.answer(LOCAL, "md k\r\nmd j\r\n", "HD\r\nHD\r\n");
    assert_eq!(scene.asked(LOCAL), "get k\r\n");
}

#[test]
fn a_write_fails_in_the_end_if_a_replica_keeps_refusing_to_drop_its_copy() {
    let mut scene = replicated();
    scene.send("delete k\r\n");
    assert!(scene.asked(HOME).ends_with("delete k\r\n"));
    scene.reply(HOME, "HD\r\nDELETED\r\n");

    let deadline = scene.now + WRITE_TIMEOUT;
    while scene.now < deadline {
        assert_eq!(scene.received(), "");
        scene.wait(50);
        answer_own_requests(&mut scene, HOME);
        for line in scene.asked(LOCAL).split_inclusive('\n') {
            if line == "md k\r\n" {
                scene.reply(LOCAL, "SERVER_ERROR out of memory\r\n");
            } else {
                answer_own_request(&mut scene, LOCAL, line);
            }
        }
    }
    assert_eq!(scene.received(), FAILED_WRITE);
}

#[test]
fn writes_that_wait_count_against_the_memory_cap() {
    let mut scene = replicated();
    let sets: String = (0..100)
        .map(|key| format!("set {key} 0 0 1\r\nv\r\n"))
        .collect();
    let before = buffer::used();
    let allocated = allocation_counter::measure(|| scene.send(&sets)).bytes_current as usize;
    let charged = buffer::used() - before;
    println!("{allocated} bytes allocated, and {charged} charged");
    assert_eq!(scene.asked(HOME).matches(" MS ").count(), 100);
    assert!(allocated <= charged + charged / 4);
}

#[test]
fn a_forbidden_flush_does_not_hold_the_next_one_back() {
    let mut scene = replicated_with(&Settings {
        allow_flush: false,
        ..Settings::default()
    });
    scene.send("flush_all\r\nflush_all\r\n");
    assert_eq!(
        scene.received(),
        "CLIENT_ERROR flush_all not allowed\r\n".repeat(2)
    );
}

/// Reads a key that only the home has, and returns what the refill sends to the local replica once
/// the home has shown this `time_left`.
fn refill_with(time_left: &str) -> String {
    let mut scene = replicated();
    let found = hit("k", "v") + "END\r\n";
    scene.send("get k\r\n");
    scene.answer(LOCAL, "get k\r\n", "END\r\n");
    scene.answer(HOME, "get k\r\n", &found);
    assert_eq!(scene.received(), found);

    scene.answer(LOCAL, &placeholder('E'), "HD c9\r\n");
    let original = format!("VA 1 kk c5 f0 t{time_left}\r\nv\r\n");
    scene.answer(HOME, "mg k k c f t u v\r\n", &original);
    scene.asked(LOCAL)
}

#[test]
fn a_copy_never_outlives_its_original() {
    assert_eq!(refill_with("-1"), "ms k 1 F0 T0 c C9\r\nv\r\n");
    assert_eq!(refill_with("2"), "ms k 1 F0 T1 c C9\r\nv\r\n");
    // The last is what memcached shows for an item that expires while it is being read.
    for time_left in ["1", "0", "4294967295"] {
        assert_eq!(refill_with(time_left), "", "{time_left}");
    }
}

/// One replica, whose second member is copying its keys to the first.
struct ScalingReplica {
    scene: Scene,
    gate: String,
    to: Epoch,
}

impl ScalingReplica {
    const MEMBERS: [u16; 2] = [20, 21];

    fn new() -> Self {
        let mut scene = Scene::plain(&Settings::default());
        let ring = Arc::new(Ring::new(roster(&Self::MEMBERS)));
        // The mark stays where it is, so that polling it takes no permit.
        let has_staying_mark = |zone: &String| ring.owner(mark_key(zone).as_bytes()) == Some(0);
        let mut zones = ('a'..='z').map(String::from);
        let replica = ReplicaStatus {
            zone: zones.find(has_staying_mark).unwrap(),
            ..ReplicaStatus::default()
        };
        let pools = scene.harness.use_replicas([replica].into_iter(), scene.now);
        let engine = &mut scene.harness.engine;
        engine.handle_listing(pools[0].id, ring, Vec::new(), scene.now);

        let to = Epoch::new(2, roster(&Self::MEMBERS[..1]));
        let gate = to.id.gate_key();
        let mut replica = Self { scene, gate, to };
        for _ in 0..50 {
            replica.scene.wait(1);
            for member in Self::MEMBERS {
                replica.answer_own_requests(member);
            }
        }
        replica
    }

    fn answer_own_requests(&mut self, member: u16) {
        for line in self.scene.asked(member).split_inclusive('\n') {
            let reply = match line {
                READ_RECORD => "ME __memring:record exp=-1 cas=1\r\n".into(),
                "mg __memring:record c v\r\n" => self.record(member),
                _ if line.starts_with("ms __memring/mark:") => "NS\r\n".into(),
                _ if line.starts_with("mg __memring/mark:") => "VA 2 c1\r\n=1\r\n".into(),
                _ if line.starts_with('?') => continue,
                _ => panic!("unexpected: {line}"),
            };
            self.scene.reply(member, &reply);
        }
    }

    fn record(&self, member: u16) -> String {
        let record = Record {
            member: identity(member),
            standing: Standing::Holding,
            ring: Some(Epoch::new(1, roster(&Self::MEMBERS))),
            handoff: Some(Handoff {
                to: self.to.clone(),
                phase: Phase::Copying,
            }),
            awaited: None,
        };
        let serial = None;
        let json = String::from_utf8(handoff::encode(&Published {
            record,
            serial,
            zones: None,
        }))
        .unwrap();
        format!("VA {} c1\r\n{json}\r\n", json.len())
    }
}

fn gate_shows(count: u64) -> String {
    format!("VA {}\r\n{count}\r\n", count.to_string().len())
}

#[test]
fn an_operation_reads_a_moving_key_behind_a_guard_and_again_if_that_fails() {
    let ScalingReplica {
        mut scene, gate, ..
    } = ScalingReplica::new();
    let [_, giver] = ScalingReplica::MEMBERS;
    let [moving] = keys_of(1);
    // This reply could not show a placeholder, so the read is an operation from the start.
    scene.send(&format!("mg {moving} s\r\n"));
    let read = format!("mg {moving} s f\r\n");
    let refused = gate_shows(SEALED + ROUND_STEP) + "HD s1 f0 X W\r\n";
    scene.answer(giver, &format!("ma {gate} v D0\r\n{read}"), &refused);
    assert_eq!(scene.received(), "");

    // The seal has been taken back.
    scene.answer(
        giver,
        &format!("ma {gate} v\r\n"),
        &gate_shows(ROUND_STEP + 1),
    );
    let asked = scene.asked(giver);
    assert!(asked.ends_with(&read));
    for _ in asked.matches("ma ") {
        scene.reply(giver, &gate_shows(ROUND_STEP + 1));
    }
    scene.reply(giver, "HD s1 f0 Z X\r\n");
    assert_eq!(scene.received(), "HD s1 X W\r\n", "the first reply has won");
}
