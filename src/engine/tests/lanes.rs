//! The connections for batches and for large values, and what their faults cost.

use super::scene::{READ_RECORD, Scene, hit, keys_of};
use crate::engine::Settings;
use crate::engine::event::Lane;

/// The client has sent a batch for member 0, which has opened a connection for it.
fn with_a_batch() -> (Scene, String) {
    let mut scene = Scene::plain(&Settings::default());
    let batch = format!("get {}\r\n", keys_of::<20>(0).join(" "));
    scene.wait(10);
    scene.send(&batch);
    assert_eq!(scene.asked_on(0, Lane::Batch), batch);
    (scene, batch)
}

#[test]
fn a_batch_takes_the_main_connection_while_its_own_is_refused() {
    let (mut scene, batch) = with_a_batch();
    let (refused, _) = scene.lane(0, Lane::Batch).unwrap();
    scene.harness.break_connection(refused, scene.now);
    scene.wait(1);
    for _ in 0..2 {
        scene.answer(0, &batch, "END\r\n");
        assert_eq!(scene.received(), "END\r\n");
        scene.send(&batch);
    }
}

#[test]
fn a_silent_connection_for_batches_does_not_take_a_member_down_that_answers() {
    let (mut scene, batch) = with_a_batch();
    scene.wait(50);
    scene.answer(0, "stats\r\n", "END\r\n");
    scene.answer_on(0, Lane::Batch, "", "END\r\n");
    assert_eq!(scene.received(), "END\r\n");

    scene.send(&batch);
    scene.wait(160);
    scene.answer(0, READ_RECORD, "EN\r\n");
    scene.wait(300);
    scene.answer(0, &batch, "END\r\n");
    assert_eq!(scene.received(), "END\r\n");
}

#[test]
fn the_last_quarter_of_a_members_connections_is_left_to_main_ones() {
    for (open, is_kept) in [(768, true), (769, false)] {
        let (mut scene, batch) = with_a_batch();
        scene.wait(50);
        let stats = format!("STAT max_connections 1024\r\nSTAT curr_connections {open}\r\nEND\r\n");
        scene.answer(0, "stats\r\n", &stats);
        scene.wait(50);
        assert_eq!(scene.lane(0, Lane::Batch).is_some(), is_kept);
        assert_eq!(scene.asked(0).contains(&batch), !is_kept);
    }
}

#[test]
fn the_other_connections_end_with_the_main_one() {
    let (mut scene, _) = with_a_batch();
    let (main, _) = scene.connection(0).unwrap();
    scene.harness.break_connection(main, scene.now);
    scene.harness.run(scene.now);
    assert!(scene.lane(0, Lane::Batch).is_none());
}

#[test]
fn a_read_in_a_batch_follows_its_clients_write_of_the_key() {
    let mut scene = Scene::plain(&Settings::default());
    let keys = keys_of::<20>(0);
    let [written, others @ ..] = &keys;
    scene.send(&format!("delete {written}\r\nget {}\r\n", keys.join(" ")));
    assert!(
        scene
            .asked(0)
            .starts_with(&format!("delete {written}\r\nget {written}\r\n"))
    );
    let batch = format!("get {}\r\n", others.join(" "));
    assert_eq!(scene.asked_on(0, Lane::Batch), batch);
}

#[test]
fn a_connection_for_batches_is_closed_after_minutes_without_any() {
    let (mut scene, _) = with_a_batch();
    scene.reply_on(0, Lane::Batch, "END\r\n");
    let mut seconds = 0;
    while scene.lane(0, Lane::Batch).is_some() {
        for _ in 0..10 {
            for member in [0, 1] {
                let asked = scene.asked(member);
                let replies = asked.replace(READ_RECORD, "EN\r\n").replace("stats", "END");
                scene.reply(member, &replies);
            }
            scene.wait(100);
        }
        seconds += 1;
    }
    assert!((180..=182).contains(&seconds), "{seconds}");
}

#[test]
fn a_withdrawn_read_does_not_lose_the_right_to_refresh_an_invalidated_item() {
    let mut scene = Scene::plain(&Settings::default());
    let keys = keys_of::<6>(0);
    let batch: String = keys.iter().map(|key| format!("mg {key} v\r\n")).collect();
    scene.send(&batch);
    let (connection, _) = scene.lane(0, Lane::Batch).unwrap();
    scene.harness.break_connection(connection, scene.now);
    scene.wait(1);

    // The second is an item that another client has created to be the one who computes it.
    let replies = "VA 1 Z X\r\nv\r\nVA 0 Z\r\n\r\nVA 1\r\nv\r\n".repeat(2);
    scene.answer(0, &batch, &replies);
    assert_eq!(scene.received(), replies.replace("Z X", "X W"));
}

#[test]
fn a_read_in_a_batch_does_not_overtake_its_clients_single_read_of_the_key() {
    let mut scene = Scene::plain(&Settings::default());
    let keys = keys_of::<20>(0);
    let [first, others @ ..] = &keys;
    let single = format!("get {first}\r\n");
    scene.send(&single);
    scene.send(&format!("get {}\r\n", keys.join(" ")));
    let batch = format!("get {}\r\n", others.join(" "));
    assert_eq!(scene.asked_on(0, Lane::Batch), batch);

    scene.answer(0, &single, &(hit(first, "1") + "END\r\n"));
    assert_eq!(scene.asked_on(0, Lane::Batch), single);
}
