//! What is counted and traced of the clients' requests.

use std::time::Duration;

use super::scene::{FAILED_WRITE, Scene, hit, identity, keys_of};
use crate::engine::Settings;
use crate::engine::traffic::{
    ErrorReason, LatencyClass, RequestOutcome, Subscription, TraceFilter, TrafficCounts,
};
use crate::protocol::Verb;

fn counts(scene: &Scene) -> TrafficCounts {
    scene.harness.status.traffic.counts()
}

fn errors(scene: &Scene) -> Vec<(&'static str, u64)> {
    let all = ErrorReason::ALL.map(|reason| (reason.name(), counts(scene).errors(reason)));
    all.into_iter().filter(|(_, count)| *count > 0).collect()
}

fn watch_all(scene: &Scene, capacity: usize) -> Subscription {
    let traffic = &scene.harness.status.traffic;
    traffic.watch(TraceFilter::default(), capacity)
}

#[test]
fn a_multi_get_counts_each_key_and_takes_as_long_as_its_slowest() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let [b] = keys_of(1);
    scene.send(&format!("get {a} {b}\r\n"));
    scene.answer(1, &format!("get {b}\r\n"), "END\r\n");
    scene.wait(30);
    scene.answer(0, &format!("get {a}\r\n"), &(hit(&a, "1") + "END\r\n"));

    let counts = counts(&scene);
    assert_eq!(counts.requests(Verb::Get, RequestOutcome::Hit), 1);
    assert_eq!(counts.requests(Verb::Get, RequestOutcome::Miss), 1);
    let latencies = counts.latencies(LatencyClass::Read);
    assert_eq!(latencies.count(), 1);
    assert_eq!(latencies.total_micros, 30_000);
}

#[test]
fn every_error_has_its_real_reason_even_if_the_client_is_not_told() {
    let settings = Settings {
        max_value_size: 1024,
        allow_flush: false,
        ..Settings::default()
    };
    let mut scene = Scene::plain(&settings);
    let [a] = keys_of(0);
    let [b] = keys_of(1);
    let large = format!("0 0 2000 noreply\r\n{}\r\n", "v".repeat(2000));
    scene.send(&format!(
        "flush_all\r\nincr {a} x noreply\r\nget __memring:record\r\n"
    ));
    scene.send(&format!("add {a} {large}set {a} {large}"));
    scene.answer(0, &format!("md {a}\r\n"), "NF\r\n");

    let set = format!("set {a} 0 0 1\r\nv\r\n");
    scene.send(&set);
    scene.answer(0, &set, FAILED_WRITE);

    scene.send(&format!("get {b}\r\n"));
    scene.wait(500);
    scene.send(&format!("delete {b}\r\n"));
    assert!(
        scene
            .received()
            .ends_with(&format!("END\r\n{FAILED_WRITE}"))
    );

    let expected = [
        ("member_down", 2),
        ("reserved_key", 1),
        ("too_large", 2),
        ("out_of_memory", 1),
        ("bad_request", 1),
        ("forbidden", 1),
    ];
    assert_eq!(errors(&scene), expected);
    assert_eq!(counts(&scene).all_requests(), 8);
    let examples = scene.harness.status.traffic.take_examples();
    let member_of = |reason| {
        let example = examples.iter().find(|it| it.reason == Some(reason));
        example.unwrap().member.as_deref()
    };
    assert_eq!(member_of(ErrorReason::OutOfMemory), Some("cache-0"));
    assert_eq!(member_of(ErrorReason::MemberDown), Some("cache-1"));
}

#[test]
fn a_trace_tells_held_queued_and_at_the_member_apart() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let watcher = watch_all(&scene, 8);
    scene.send(&format!("get {a}\r\ndelete {a}\r\n"));
    scene.wait(20);

    // The read's reply releases the write, which the member's socket then takes 7 ms later.
    let (connection, _) = scene.connection(0).unwrap();
    let engine = &mut scene.harness.engine;
    engine.handle_member_input(connection, b"END\r\n", scene.now, |_, _| 0);
    engine.poll_session(scene.now);
    assert_eq!(engine.poll_transmit(scene.now), Some(connection));
    let length = engine.member_output(connection).unwrap().concat().len();
    scene.now += Duration::from_millis(7);
    engine.handle_member_written(connection, length, true, scene.now);
    scene.wait(3);
    scene.reply(0, "DELETED\r\n");

    let mut times = Vec::new();
    for trace in watcher.take_traces() {
        times.push([trace.held, trace.queued, trace.at_member].map(|it| it.as_millis()));
    }
    assert_eq!(times, [[0, 0, 20], [20, 7, 3]]);
}

#[test]
fn a_silence_is_a_stall_only_as_far_as_the_proxy_was_watching() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let route = scene.harness.engine.route_table().pools().next().unwrap();
    let metrics = route.member(&identity(0));
    let mut exchange = |wait: fn(&mut Scene)| {
        scene.send(&format!("get {a}\r\n"));
        wait(&mut scene);
        scene.answer(0, &format!("get {a}\r\n"), "END\r\n");
        scene.wait(50);
        let stalls = metrics.stalls.read();
        [stalls.count, stalls.time.as_micros() as u64]
    };
    assert_eq!(exchange(|scene| scene.wait(90)), [0, 0]);
    let pause = |scene: &mut Scene| {
        scene.now += Duration::from_millis(300);
        scene.harness.run(scene.now);
    };
    assert_eq!(exchange(pause), [0, 0]);
    assert_eq!(exchange(|scene| scene.wait(300)), [1, 300_000]);
}

#[test]
fn a_read_that_creates_its_item_is_a_miss() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let request = format!("mg {a} v N30\r\n");
    for reply in ["VA 0 W\r\n\r\n", "VA 1\r\nv\r\n", "VA 1 W X\r\nv\r\n"] {
        scene.send(&request);
        scene.answer(0, &request, reply);
    }
    assert_eq!(counts(&scene).requests(Verb::Get, RequestOutcome::Miss), 1);
    assert_eq!(counts(&scene).hits(), 2);
}

#[test]
fn a_flush_that_misses_a_member_counts_as_a_flush() {
    let mut scene = Scene::plain(&Settings::default());
    scene.send("flush_all\r\n");
    scene.answer(0, "flush_all 0\r\n", "OK\r\n");
    scene.wait(500);
    assert_eq!(errors(&scene), [("member_down", 1)]);
    assert_eq!(counts(&scene).flushes, 1);
}

#[test]
fn the_slowest_request_is_kept_even_if_the_watchers_queue_is_full() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let watcher = watch_all(&scene, 1);
    for millis in [1, 2, 30, 3] {
        scene.send(&format!("get {a}\r\n"));
        scene.wait(millis);
        scene.answer(0, &format!("get {a}\r\n"), "END\r\n");
    }
    assert_eq!(watcher.take_lost(), 3);
    assert_eq!(watcher.take_slowest_lost().unwrap().total().as_millis(), 30);
}
