//! What a request allocates and copies.

use super::scene::{Scene, hit, keys_of};
use crate::engine::Settings;

fn set(key: &str, size: usize) -> String {
    format!("set {key} 0 0 {size}\r\n{}\r\n", "v".repeat(size))
}

/// The allocations of 1,000 exchanges with member 0, once the pool of buffers is warm. Each of the
/// `clients` sends the request in the same turn.
fn allocations(clients: usize, request: &str, reply: &str) -> u64 {
    let mut scene = Scene::plain(&Settings::default());
    for _ in 1..clients {
        scene.harness.open_session();
    }
    let mut exchange_1000 = || {
        for _ in 0..1000 {
            for client in scene.harness.clients.values_mut() {
                client.unsent.extend(request.as_bytes());
            }
            scene.harness.run(scene.now);
            scene.connection(0).unwrap().1.received.clear();
            scene.reply(0, reply);
            for client in scene.harness.clients.values_mut() {
                assert_eq!(client.received.len(), reply.len());
                client.received.clear();
            }
        }
    };
    exchange_1000();
    allocation_counter::measure(exchange_1000).count_total
}

#[test]
fn a_plain_request_allocates_nothing() {
    let [a, b] = keys_of(0);
    let exchanges = [
        (format!("get {a}\r\n"), hit(&a, "1") + "END\r\n"),
        (
            format!("get {a} {b}\r\n"),
            hit(&a, "1") + &hit(&b, &"v".repeat(70_000)) + "END\r\n",
        ),
        (format!("mg {a} v f\r\n"), "VA 1 f0\r\n1\r\n".into()),
        (
            format!("incr {a} 1\r\ndelete {b}\r\n"),
            "2\r\nDELETED\r\n".into(),
        ),
        (set(&a, 1000), "STORED\r\n".into()),
        (set(&a, 70_000), "STORED\r\n".into()),
    ];
    assert_eq!(
        exchanges.map(|(request, reply)| allocations(1, &request, &reply)),
        [0; 6]
    );
}

#[test]
fn a_shared_read_allocates_once() {
    let [a] = keys_of(0);
    assert_eq!(
        allocations(5, &format!("get {a}\r\n"), &(hit(&a, "1") + "END\r\n")),
        1000
    );
}

#[test]
fn a_large_value_is_written_to_its_member_from_where_it_was_read() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let request = set(&a, 70_000);
    // The first shows the session how much room this client's requests need.
    scene.send(&request);
    scene.answer(0, &request, "STORED\r\n");
    let (connection, _) = scene.connection(0).unwrap();
    let engine = &mut scene.harness.engine;
    let room = engine.session_input(scene.client).unwrap();
    room[..request.len()].copy_from_slice(request.as_bytes());
    let read_into = room.as_ptr_range();
    engine.handle_session_input(scene.client, request.len(), scene.now);
    let parts = engine.member_output(connection).unwrap();
    assert!(parts.concat() == request.as_bytes());
    assert!(read_into.contains(&parts[1].as_ptr()));
}

#[test]
fn large_values_wait_whole_for_a_member_that_lags_and_keep_their_order() {
    let mut scene = Scene::plain(&Settings::default());
    let keys = keys_of::<12>(0);
    // Together they exceed what a pipeline holds.
    let requests = keys.map(|key| set(&key, 100_000));
    for request in &requests {
        let client = scene.harness.open_session();
        scene
            .harness
            .clients
            .get_mut(&client)
            .unwrap()
            .unsent
            .extend(request.as_bytes());
    }
    scene.harness.run(scene.now);
    assert!(scene.asked(0) == requests.concat());
    let pipelined = format!("{0}{0}{1}", requests[0], requests[1]);
    scene.send(&pipelined);
    assert!(scene.asked(0) == pipelined);
}
