//! Order, merging, back-pressure and failures, without keepers.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::scene::{FAILED_WRITE, READ_RECORD, Scene, hit, keys_of};
use crate::buffer;
use crate::engine::event::Lane;
use crate::engine::{SessionId, SessionState, Settings};

impl Scene {
    /// Lets time pass without a turn, and then takes one.
    fn pause(&mut self, millis: u64) {
        self.now += Duration::from_millis(millis);
        self.harness.run(self.now);
    }

    /// Makes the scene's client stop reading, or go on.
    fn set_stalled(&mut self, is_stalled: bool) {
        let client = self.harness.clients.get_mut(&self.client).unwrap();
        client.is_stalled = is_stalled;
    }
}

#[test]
fn replies_keep_the_order_of_requests_whichever_member_is_first() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let [b] = keys_of(1);
    scene.send(&format!(
        "get {a} {b}\r\nversion\r\ndelete {b}x noreply extra words\r\n"
    ));
    for (member, key, value) in [(1, &b, "2"), (0, &a, "1")] {
        assert_eq!(scene.received(), "");
        let found = hit(key, value) + "END\r\n";
        scene.answer_on(member, Lane::Batch, &format!("get {key}\r\n"), &found);
    }
    assert_eq!(
        scene.received(),
        hit(&a, "1") + &hit(&b, "2") + "END\r\nVERSION 1.6.18\r\nERROR\r\n"
    );
    assert_eq!(
        scene.harness.engine.session_state(scene.client),
        SessionState::Idle
    );
}

#[test]
fn reads_of_two_clients_in_one_turn_leave_as_one() {
    let mut scene = Scene::plain(&Settings::default());
    let [a, b] = keys_of(0);
    let other = scene.harness.open_session();
    let client = scene.harness.clients.get_mut(&scene.client).unwrap();
    client.unsent.extend(format!("get {a}\r\n").bytes());
    scene.send_as(other, &format!("get {b}\r\n"));
    scene.answer(0, &format!("get {a} {b}\r\n"), &(hit(&b, "2") + "END\r\n"));
    assert_eq!(scene.received(), "END\r\n");
    assert_eq!(scene.received_by(other), hit(&b, "2") + "END\r\n");
}

#[test]
fn a_write_waits_for_a_read_of_its_key_and_if_ordered_for_any() {
    let [a] = keys_of(0);
    let [b] = keys_of(1);
    for (ordered, early) in [(false, format!("delete {b}\r\n")), (true, String::new())] {
        let mut scene = Scene::plain(&Settings {
            ordered,
            ..Settings::default()
        });
        scene.send(&format!("get {a}\r\ndelete {b}\r\ndelete {a}\r\n"));
        assert_eq!(scene.asked(0), format!("get {a}\r\n"));
        assert_eq!(scene.asked(1), early);
        scene.reply(0, "END\r\n");
        assert_eq!(
            scene.asked(u16::from(ordered)),
            format!("delete {}\r\n", if ordered { &b } else { &a })
        );
    }
}

#[test]
fn a_held_write_is_passed_by_other_keys_and_by_nothing_for_its_own() {
    let mut scene = Scene::plain(&Settings::default());
    let [a, b] = keys_of(0);
    scene.send(&format!("get {a}\r\ndelete {a}\r\n"));
    scene.send(&format!("get {a}\r\ndelete {b}\r\n"));
    scene.answer(
        0,
        &format!("get {a}\r\ndelete {b}\r\n"),
        "END\r\nDELETED\r\n",
    );
    scene.answer(
        0,
        &format!("delete {a}\r\nget {a}\r\n"),
        "NOT_FOUND\r\nEND\r\n",
    );
    assert_eq!(scene.received(), "END\r\nNOT_FOUND\r\nEND\r\nDELETED\r\n");
}

#[test]
fn a_slow_member_holds_earlier_replies_back_only_briefly() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let [b] = keys_of(1);
    scene.send(&format!("delete {a}\r\ndelete {b}\r\n"));
    scene.reply(0, "DELETED\r\n");
    assert_eq!(scene.received(), "");
    scene.wait(10);
    assert_eq!(scene.received(), "DELETED\r\n");
}

#[test]
fn a_silent_member_costs_only_its_own_keys_until_it_answers_again() {
    let mut scene = Scene::plain(&Settings::default());
    let [a, c] = keys_of(0);
    let [b] = keys_of(1);
    scene.send(&format!("get {a}\r\ndelete {c}\r\n"));
    scene.wait(400);
    assert_eq!(scene.received(), "");
    scene.wait(50);
    assert_eq!(scene.received(), format!("END\r\n{FAILED_WRITE}"));
    scene.send(&format!("delete {a}\r\ndelete {b}\r\n"));
    scene.answer(1, &format!("delete {b}\r\n"), "DELETED\r\n");
    assert_eq!(scene.received(), format!("{FAILED_WRITE}DELETED\r\n"));
    scene.wait(100);
    scene.answer(0, READ_RECORD, "EN\r\n");
    scene.send(&format!("delete {a}\r\n"));
    assert_eq!(scene.asked(0), format!("delete {a}\r\n"));
}

#[test]
fn only_a_full_socket_that_takes_bytes_again_shows_that_its_member_is_alive() {
    for takes_more in [true, false] {
        let mut scene = Scene::plain(&Settings::default());
        let [a] = keys_of(0);
        let (connection, _) = scene.connection(0).unwrap();
        let request = format!("delete {a}\r\n");
        let engine = &mut scene.harness.engine;
        engine.session_input(scene.client).unwrap()[..request.len()]
            .copy_from_slice(request.as_bytes());
        engine.handle_session_input(scene.client, request.len(), scene.now);
        assert_eq!(engine.poll_transmit(scene.now), Some(connection));
        for _ in 0..2 {
            scene
                .harness
                .engine
                .handle_member_written(connection, 1, takes_more, scene.now);
            // The harness would write the rest of the request, so only the engine's timer runs.
            for _ in 0..6 {
                scene.now += Settings::DEFAULT_TIMEOUT / 8;
                scene.harness.engine.handle_timeout(scene.now);
            }
        }
        scene.harness.run(scene.now);
        assert_eq!(scene.received(), if takes_more { FAILED_WRITE } else { "" });
    }
}

#[test]
fn a_pause_of_the_proxy_is_not_held_against_its_members() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    // The engine cannot tell whether the request was written before the pause or after it.
    scene.send(&format!("delete {a}\r\n"));
    scene.pause(800);
    scene.wait(300);
    scene.reply(0, "DELETED\r\n");
    assert_eq!(scene.received(), "DELETED\r\n");
}

#[test]
fn a_proxy_that_is_paused_again_and_again_is_patient_and_still_notices_a_silent_member() {
    for millis in [90, 500] {
        let mut scene = Scene::plain(&Settings::default());
        let [a] = keys_of(0);
        scene.send(&format!("delete {a}\r\n"));
        for _ in 0..7 {
            scene.pause(millis);
        }
        assert_eq!(scene.received(), "");
        scene.pause(millis);
        assert_eq!(scene.received(), FAILED_WRITE);
    }
}

#[test]
fn bytes_of_a_dropped_connection_never_answer_a_later_request() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let (old, _) = scene.connection(0).unwrap();
    scene.harness.break_connection(old, scene.now);
    scene.send(&format!("get {a}\r\n"));
    scene.wait(25);
    scene.answer(0, READ_RECORD, "EN\r\n");
    scene.harness.engine.handle_member_input(
        old,
        (hit(&a, "old") + "END\r\n").as_bytes(),
        scene.now,
        |_, _| 0,
    );
    scene.answer(0, &format!("get {a}\r\n"), "END\r\n");
    assert_eq!(scene.received(), "END\r\n");
}

#[test]
fn the_reply_for_a_closed_session_does_not_reach_the_next() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    scene.send(&format!("get {a}\r\n"));
    scene.harness.clients.clear();
    scene.harness.engine.close_session(scene.client);
    let next = scene.harness.open_session();
    scene.send_as(next, &format!("get {a}\r\n"));
    scene.reply(
        0,
        &(hit(&a, "first") + "END\r\n" + &hit(&a, "second") + "END\r\n"),
    );
    assert_eq!(scene.received_by(next), hit(&a, "second") + "END\r\n");
    assert_eq!(
        scene.harness.open_session(),
        scene.client,
        "its id is free again"
    );
}

#[test]
fn a_client_has_a_bounded_number_of_requests_in_flight() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    scene.send(&format!("delete {a}\r\n").repeat(10_000));
    assert_eq!(scene.asked(0).lines().count(), 8192);
    assert_eq!(
        scene.harness.engine.session_state(scene.client),
        SessionState::Waiting
    );
    scene.reply(0, &"DELETED\r\n".repeat(50));
    assert_eq!(scene.asked(0).lines().count(), 50);
}

#[test]
fn a_reply_without_room_is_read_again_once_its_client_has_caught_up() {
    let mut scene = tight_scene();
    let [a] = keys_of(0);
    let value = "v".repeat(900_000);
    scene.set_stalled(true);
    scene.send(&format!("get {a} {a}\r\n"));
    scene.answer(0, &format!("get {a}\r\n"), &(hit(&a, &value) + "END\r\n"));
    assert_eq!(scene.asked(0), "");
    scene.set_stalled(false);
    scene.wait(1);
    let found = hit(&a, &value) + "END\r\n";
    scene.answer_on(0, Lane::Bulk, &format!("get {a}\r\n"), &found);
    assert!(scene.received() == hit(&a, &value).repeat(2) + "END\r\n");
}

#[test]
fn a_large_value_is_offered_for_writing_through_and_the_rest_is_kept() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let reply = hit(&a, &"v".repeat(20_000)) + "END\r\n";
    for taken in [0, 5, 10_000, reply.len() - 2, reply.len()] {
        scene.send(&format!("get {a}\r\n"));
        let (connection, _) = scene.connection(0).unwrap();
        let mut written = Vec::new();
        scene.harness.engine.handle_member_input(
            connection,
            reply.as_bytes(),
            scene.now,
            |_, parts| {
                written = parts.concat()[..taken].to_vec();
                taken
            },
        );
        scene.harness.run(scene.now);
        assert_eq!(written.len(), taken);
        assert!(
            [written, scene.received().into()].concat() == reply.as_bytes(),
            "{taken}"
        );
    }
}

#[test]
fn a_client_that_never_finishes_its_value_is_evicted_when_another_needs_the_memory() {
    let mut scene = tight_scene();
    let clients = [(); 3].map(|()| scene.begin_value(20_000));
    assert_eq!(
        clients.map(|client| scene.harness.clients[&client].unsent.is_empty()),
        [true, true, false]
    );
    scene.wait(1010);
    assert_eq!(scene.evictions(), 1);
    assert!(scene.harness.clients[&clients[2]].unsent.is_empty());
}

/// Two values of 1 MB fill the room for large values.
fn tight_scene() -> Scene {
    Scene::plain(&Settings {
        memory_limit: 4 << 20,
        max_value_size: 1 << 20,
        ..Settings::default()
    })
}

impl Scene {
    /// A new client, which has sent the first `sent` bytes of a value of 1 MB.
    fn begin_value(&mut self, sent: usize) -> SessionId {
        let [key] = keys_of(0);
        let client = self.harness.open_session();
        self.send_as(
            client,
            &format!("set {key} 0 0 1000000\r\n{}", "v".repeat(sent)),
        );
        client
    }

    fn evictions(&self) -> u64 {
        self.harness.status.clients_evicted.load(Relaxed)
    }
}

#[test]
fn time_that_a_client_waits_for_memory_is_not_held_against_it() {
    let mut scene = tight_scene();
    let clients = [(); 5].map(|()| scene.begin_value(20_000));
    scene.wait(1500);
    let closed = clients.map(|client| scene.harness.clients[&client].is_closed);
    assert_eq!(
        closed,
        [true, true, false, false, false],
        "the next two have had their room for half a second"
    );
}

#[test]
fn a_client_on_a_slow_link_is_not_stuck_and_one_that_trickles_is() {
    for (step, evictions) in [(20_000, 0), (100, 1)] {
        let mut scene = tight_scene();
        let [steady, other, _waiting] = [(); 3].map(|()| scene.begin_value(20_000));
        for _ in 0..15 {
            scene.send_as(steady, &"v".repeat(20_000));
            scene.send_as(other, &"v".repeat(step));
            scene.wait(100);
        }
        assert_eq!(scene.evictions(), evictions);
        assert!(!scene.harness.clients[&steady].is_closed);
    }
}

#[test]
fn a_pause_of_the_proxy_is_not_held_against_its_clients() {
    let mut scene = tight_scene();
    for _ in 0..3 {
        scene.begin_value(20_000);
    }
    scene.wait(100);
    scene.pause(5000);
    scene.wait(100);
    assert_eq!(scene.evictions(), 0);
}

#[test]
fn writers_whose_first_bytes_fill_the_room_for_values_all_get_their_turn() {
    let mut scene = tight_scene();
    let clients = [(); 150].map(|()| scene.begin_value(10_000));
    let rest = "v".repeat(990_000) + "\r\n";
    for client in clients {
        scene.send_as(client, &rest);
    }
    for _ in 0..2 * clients.len() {
        scene.wait(2);
        assert!(buffer::used() <= 4 << 20);
        let values = scene.asked(0).matches("set ").count();
        scene.reply(0, &"STORED\r\n".repeat(values));
    }
    for client in clients {
        assert_eq!(scene.received_by(client), "STORED\r\n");
    }
}

#[test]
fn writers_that_wait_leave_room_for_small_requests() {
    let mut scene = tight_scene();
    let [b] = keys_of(1);
    for _ in 0..300 {
        scene.begin_value(20_000);
    }
    scene.send(&format!("delete {b}\r\n"));
    assert_eq!(scene.asked(1), format!("delete {b}\r\n"));
}

#[test]
fn the_places_of_many_clients_replies_count_towards_the_cap() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    for _ in 0..300 {
        scene.harness.open_session();
    }
    let before = buffer::used();
    // The writes have no replies, so their places are all that waits behind the read.
    let [b] = keys_of(1);
    scene.send(&(format!("get {a}\r\n") + &format!("delete {b} noreply\r\n").repeat(100)));
    scene.reply(1, &"DELETED\r\n".repeat(100));
    assert!(buffer::used() > before + 100 * 50);
    scene.reply(0, "END\r\n");
    assert_eq!(buffer::used(), before);
}

#[test]
fn a_client_that_quits_still_gets_its_replies() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    scene.send(&format!("delete {a}\r\nquit\r\ndelete {a}\r\n"));
    assert!(!scene.harness.clients[&scene.client].is_closed);
    scene.answer(0, &format!("delete {a}\r\n"), "DELETED\r\n");
    assert_eq!(scene.received(), "DELETED\r\n");
    assert!(scene.harness.clients[&scene.client].is_closed);
}

#[test]
fn touched_values_leave_room_for_an_earlier_one_that_is_read_again() {
    let mut scene = Scene::plain(&Settings {
        memory_limit: 4 << 20,
        ..Settings::default()
    });
    let keys = keys_of::<16>(0);
    let value = "v".repeat(500_000);
    let found = |key: &str| hit(key, &value) + "END\r\n";
    let gats: String = keys.iter().map(|key| format!("gat 9 {key}\r\n")).collect();
    let set_stalled = |scene: &mut Scene, is_stalled| {
        let client = scene.harness.clients.get_mut(&scene.client).unwrap();
        client.is_stalled = is_stalled;
        scene.harness.run(scene.now);
    };
    scene.send(&gats);
    assert_eq!(scene.asked(0), gats);

    // The first replies fill the memory, so that some find no room. Then the client frees it.
    set_stalled(&mut scene, true);
    for key in &keys[..8] {
        scene.reply(0, &found(key));
    }
    set_stalled(&mut scene, false);
    for key in &keys[8..] {
        scene.reply(0, &found(key));
    }

    // A client that holds the memory itself is given room at the engine's next tick.
    for _ in &keys {
        scene.wait(4);
        for lane in [Lane::Bulk, Lane::Batch] {
            while let Some(key) = scene.asked_on(0, lane).strip_prefix("get ") {
                scene.reply_on(0, lane, &found(key.trim_end()));
            }
        }
    }
    let all: String = keys.iter().map(|key| found(key)).collect();
    assert_eq!(scene.received().len(), all.len());
}
