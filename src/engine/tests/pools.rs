//! Several pools, and changes to them.

use std::sync::Arc;

use super::scene::{FAILED_WRITE, READ_RECORD, Scene, hit, keys_of, roster};
use crate::engine::{PoolId, PoolRoute, RouteTable, Settings};
use crate::ring::Ring;

/// Adds a pool of one member, which has said that it has no keeper.
fn add_pool(scene: &mut Scene, member: u16, name: &str, prefixes: &[&str]) -> PoolRoute {
    let route = scene.harness.add_pool(
        member.into(),
        name,
        prefixes,
        Settings::DEFAULT_TIMEOUT,
        scene.now,
    );
    scene.harness.engine.handle_listing(
        route.pool.id,
        Arc::new(Ring::new(roster(&[member]))),
        Vec::new(),
        scene.now,
    );
    scene.harness.run(scene.now);
    scene.answer(member, READ_RECORD, "EN\r\n");
    scene.answer(member, "stats settings\r\n", "END\r\n");
    route
}

fn set_routes(scene: &mut Scene, routes: Vec<PoolRoute>) {
    scene
        .harness
        .engine
        .set_routes(Arc::new(RouteTable::new(routes)), scene.now);
    scene.harness.run(scene.now);
}

/// Member 2 has the keys that start with `s`, and members 0 and 1 the rest.
fn two_pools() -> Scene {
    let mut scene = Scene::plain(&Settings::default());
    let routes = vec![
        scene.harness.engine.route_table().routes[0].clone(),
        add_pool(&mut scene, 2, "sessions", &["s"]),
    ];
    set_routes(&mut scene, routes);
    scene
}

#[test]
fn a_multi_get_spans_pools_and_keeps_its_order() {
    let mut scene = two_pools();
    let [a] = keys_of(0);
    scene.send(&format!("get s1 {a} s2\r\n"));
    scene.answer(0, &format!("get {a}\r\n"), &(hit(&a, "a") + "END\r\n"));
    scene.answer(
        2,
        "get s1 s2\r\n",
        &(hit("s1", "1") + &hit("s2", "2") + "END\r\n"),
    );
    assert_eq!(
        scene.received(),
        hit("s1", "1") + &hit(&a, "a") + &hit("s2", "2") + "END\r\n"
    );
}

#[test]
fn a_flush_reaches_every_pool_and_a_memory_limit_none() {
    let mut scene = two_pools();
    scene.send("flush_all\r\n");
    for member in 0..3 {
        scene.answer(member, "flush_all 0\r\n", "OK\r\n");
    }
    scene.send("cache_memlimit 100\r\n");
    assert_eq!(
        scene.received(),
        "OK\r\nCLIENT_ERROR cache_memlimit not allowed\r\n"
    );
}

#[test]
fn a_pool_that_is_not_discovered_costs_only_its_own_keys_and_fails_a_flush() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let unknown =
        scene
            .harness
            .add_pool(9, "unknown", &["s"], Settings::DEFAULT_TIMEOUT, scene.now);
    let routes = vec![
        scene.harness.engine.route_table().routes[0].clone(),
        unknown,
    ];
    set_routes(&mut scene, routes);
    let other = scene.harness.open_session();
    scene.send_as(other, "delete s\r\n");
    scene.send(&format!("delete {a}\r\n"));
    scene.answer(0, &format!("delete {a}\r\n"), "DELETED\r\n");
    assert_eq!(
        [scene.received(), scene.received_by(other)],
        ["DELETED\r\n", ""]
    );
    scene.wait(1005);
    assert_eq!(scene.received_by(other), FAILED_WRITE);
    for member in 0..2 {
        scene.answer(member, READ_RECORD, "EN\r\n");
    }
    scene.send("flush_all\r\n");
    for member in 0..2 {
        scene.answer(member, "flush_all 0\r\n", "OK\r\n");
    }
    assert!(
        scene
            .received()
            .starts_with("SERVER_ERROR not every member")
    );
}

/// Replaces the default pool by one with another name and the same members.
fn replace(scene: &mut Scene) {
    let route = scene
        .harness
        .add_pool(1, "next", &[], Settings::DEFAULT_TIMEOUT, scene.now);
    scene.harness.engine.handle_listing(
        route.pool.id,
        Arc::new(Ring::new(roster(&[0, 1]))),
        Vec::new(),
        scene.now,
    );
    for reply in ["", "EN\r\n", "END\r\n"] {
        for (_, end) in scene
            .harness
            .members
            .iter_mut()
            .filter(|(id, _)| id.pool == PoolId(1))
        {
            end.received.clear();
            end.unsent.extend(reply.bytes());
        }
        scene.harness.run(scene.now);
    }
    set_routes(scene, vec![route]);
}

fn sent_by_successor(scene: &Scene) -> String {
    let ends = scene
        .harness
        .members
        .iter()
        .filter(|(id, _)| id.pool == PoolId(1));
    ends.map(|(_, end)| String::from_utf8_lossy(&end.received))
        .collect()
}

#[test]
fn a_successor_waits_only_for_the_member_that_owes_its_predecessor_a_reply() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    let [b] = keys_of(1);
    scene.send(&format!("delete {a}\r\n"));
    replace(&mut scene);
    scene.send(&format!("incr {b} 1\r\nincr {a} 1\r\n"));
    assert_eq!(sent_by_successor(&scene), format!("incr {b} 1\r\n"));
    scene.answer(0, &format!("delete {a}\r\n"), "DELETED\r\n");
    assert_eq!(
        sent_by_successor(&scene),
        format!("incr {a} 1\r\nincr {b} 1\r\n")
    );
    assert_eq!(
        (scene.received(), scene.harness.members.len()),
        ("DELETED\r\n".into(), 2)
    );
}

#[test]
fn a_retiring_pool_does_not_connect_again_to_a_member_that_is_silent() {
    let mut scene = Scene::plain(&Settings::default());
    let [a] = keys_of(0);
    scene.send(&format!("delete {a}\r\n"));
    replace(&mut scene);
    scene.wait(500);
    assert_eq!(scene.received(), FAILED_WRITE);
    assert!(scene.harness.members.keys().all(|id| id.pool == PoolId(1)));
}
