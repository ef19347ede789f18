//! Broadcasts, hot keys and calls.

use std::time::Duration;

use super::scene::{Scene, hit, keys_of};
use crate::engine::{BoundedLoad, Call, CallId, CallReply, HotSettings, Settings};
use crate::protocol::MetaLine;
use crate::time::WallClock;

fn call(scene: &mut Scene, id: CallId, line: MetaLine) {
    let call = Call::Meta(line.into());
    scene.harness.engine.handle_call(id, call, scene.now);
}

#[test]
fn a_flush_stays_in_order_and_succeeds_only_if_every_member_does() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    scene.send(&format!("flush_all\r\nget {a}\r\n"));
    scene.answer(0, &format!("flush_all 0\r\nget {a}\r\n"), "OK\r\nEND\r\n");
    assert_eq!(scene.received(), "");
    scene.answer(1, "flush_all 0\r\n", "OK\r\n");
    assert_eq!(scene.received(), "OK\r\nEND\r\n");

    scene.send("flush_all\r\n");
    let (connection, _) = scene.connection(1).unwrap();
    scene.harness.break_connection(connection, scene.now);
    scene.reply(0, "OK\r\n");
    assert_eq!(
        scene.received(),
        "SERVER_ERROR not every member of the cache could be reached\r\n"
    );
}

#[test]
fn a_forbidden_flush_reaches_no_member() {
    let mut scene = Scene::plain(&Settings {
        allow_flush: false,
        ..Settings::default()
    });
    scene.send("flush_all\r\n");
    assert_eq!(
        [scene.received(), scene.asked(0), scene.asked(1)],
        ["CLIENT_ERROR flush_all not allowed\r\n", "", ""]
    );
}

#[test]
fn stats_add_up_and_tell_the_time_that_the_engine_was_given() {
    let mut scene = Scene::plain(&Settings::default());
    scene.harness.engine.set_wall_clock(WallClock {
        at_start: Duration::from_secs(1234),
    });
    scene.send("stats\r\n");
    scene.answer(
        0,
        "stats\r\n",
        "STAT curr_items 2\r\nSTAT pointer_size 64\r\nEND\r\n",
    );
    scene.answer(
        1,
        "stats\r\n",
        "STAT curr_items 3\r\nSTAT pointer_size 64\r\nEND\r\n",
    );
    let stats = scene.received();
    for line in [
        "curr_items 5",
        "pointer_size 64",
        "time 1234",
        "memring_members_up 2",
    ] {
        assert!(
            stats.contains(&format!("STAT {line}\r\n")),
            "{line} is not in {stats}"
        );
    }
}

#[test]
fn a_hot_key_is_copied_and_its_copy_is_not_used_after_a_write() {
    fastrand::seed(1);
    let hot = HotSettings::new(
        Some(BoundedLoad {
            factor: 1.25,
            prefixes: Vec::new(),
        }),
        None,
    );
    let mut scene = Scene::plain(&Settings {
        hot,
        ..Settings::default()
    });
    let [a] = keys_of(0);
    scene.harness.engine.set_wall_clock(WallClock {
        at_start: Duration::from_secs(1000),
    });
    let get = format!("get {a}\r\n");
    let found = hit(&a, "v") + "END\r\n";
    // Reads the key until a read goes to the other member, and returns the name of the copy.
    let read_until_diverted = |scene: &mut Scene| {
        let mut diverted = (0..1000).filter_map(|_| {
            scene.send(&get);
            let copy = scene
                .asked(1)
                .strip_prefix("get ")
                .map(|name| name.trim().to_string());
            if copy.is_none() {
                scene.answer(0, &get, &found);
                assert_eq!(scene.received(), found);
            }
            copy
        });
        diverted.next().unwrap()
    };
    let name = read_until_diverted(&mut scene);
    scene.reply(1, "END\r\n");
    scene.answer(0, &get, &found);
    let stored = std::mem::take(&mut scene.connection(1).unwrap().1.received);
    let copy = stored
        .strip_prefix(format!("set {name} 0 2 17\r\n").as_bytes())
        .unwrap();
    scene.reply(1, "STORED\r\n");
    assert_eq!(scene.received(), found);

    let reply_with_copy = |scene: &mut Scene| {
        read_until_diverted(scene);
        scene
            .connection(1)
            .unwrap()
            .1
            .unsent
            .extend([format!("VALUE {name} 0 17\r\n").as_bytes(), copy].concat());
        scene.reply(1, "END\r\n");
        [scene.received(), scene.asked(0)]
    };
    assert_eq!(reply_with_copy(&mut scene), [&found, ""]);
    scene.send(&format!("delete {a}\r\n"));
    scene.answer(0, &format!("delete {a}\r\n"), "DELETED\r\n");
    assert_eq!(scene.received(), "DELETED\r\n");
    assert_eq!(reply_with_copy(&mut scene), ["", &get]);
}

#[test]
fn calls_wait_for_the_first_records_and_then_leave_in_order() {
    let mut scene = Scene::connecting(&Settings::default(), Settings::DEFAULT_TIMEOUT);
    let [a] = keys_of(0);
    call(&mut scene, 7, MetaLine::delete(&a));
    scene.wait(1);
    call(
        &mut scene,
        8,
        MetaLine::get(&a)
            .return_value()
            .return_flags()
            .return_time_left()
            .return_cas(),
    );
    for member in [0, 1] {
        scene.reply(member, "EN\r\n");
        scene.asked(member);
        scene.reply(member, "END\r\n");
    }
    scene.answer(
        0,
        &format!("md {a}\r\nmg {a} v f t c\r\n"),
        "NF\r\nVA 1 f3 t-1 c9\r\nv\r\n",
    );
    let value = CallReply::Value {
        data: b"v".into(),
        flags: 3,
        cas: 9,
        seconds_left: None,
    };
    assert_eq!(
        scene.harness.finished_calls,
        [(7, CallReply::NotFound), (8, value)]
    );
}

#[test]
fn a_call_whose_connection_breaks_is_not_sent_again() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    call(&mut scene, 1, MetaLine::get(&a).return_value());
    call(&mut scene, 2, MetaLine::arithmetic(&a));
    scene.wait(1);
    let (connection, _) = scene.connection(0).unwrap();
    scene.harness.break_connection(connection, scene.now);
    scene.wait(1);
    assert_eq!(
        scene.harness.finished_calls,
        [(1, CallReply::NotFound), (2, CallReply::Unavailable)]
    );
}
