//! Batches and large values have connections of their own, and their faults cost no hit.

use std::io::Read;

use crate::support::link::narrow_link;
use crate::support::{Cache, Connection, Memcached, Proxy, Setup, eventually, numbered};

#[test]
fn small_requests_pass_another_clients_large_values() {
    let member = Memcached::start(&[]);
    let small = numbered("small", 100);
    let large = numbered("large", 200);
    member.connect().store(&small, "v");
    member.connect().store(&large, &"v".repeat(900_000));
    let link = narrow_link(member.address, 5_000_000);
    let proxy = Proxy::over([link], &["--timeout", "10s"]);

    let mut reader = proxy.connect();
    reader.send(format!("get {}\r\n", large.join(" ")));
    reader.0.read_exact(&mut [0; 1000]).unwrap();
    let mut client = proxy.connect();
    assert_eq!(client.set("a", "1"), "STORED");
    assert_eq!(client.get("a").unwrap(), "1");
    assert_eq!(client.count_with(&small, "v"), small.len());

    assert!(member.connect().stat("bytes_written") < 100 * 900_000);
    assert!(proxy.metric("memring_repeated_reads_total") > 100.0);
}

#[test]
fn a_member_at_its_connection_limit_still_serves_batches() {
    let setup = Setup {
        memcached: &["-c", "30"],
        ..Setup::default()
    };
    let mut cache = Cache::with(1, 1, setup);
    let proxy = cache.proxy(&[]);
    let keys = numbered("key", 100);
    let mut client = proxy.connect();
    client.store(&keys, "v");

    let mut others = Vec::new();
    eventually("memcached refuses connections", || {
        let other = others.push_mut(Connection::new(cache.pods[0].address));
        let reply = other.write("mn\r\n").and_then(Connection::line);
        !reply.is_ok_and(|line| line == "MN")
    });
    for _ in 0..3 {
        assert_eq!(client.count_with(&keys, "v"), keys.len());
    }
    assert_eq!(proxy.metric("memring_member_downs_total"), 0.0);
    let log = proxy.process.log();
    assert!(log.contains("a connection for batches"), "{log}");
}

#[test]
fn a_multi_get_loses_only_the_keys_of_members_that_freeze_or_die() {
    let mut cache = Cache::plain(3, 3);
    let proxy = cache.proxy(&[]);
    let keys = numbered("key", 100);
    let mut client = proxy.connect();
    client.store(&keys, "v");
    assert_eq!(client.count_with(&keys, "v"), keys.len());

    cache.memcached(0).process.freeze();
    cache.kill_pod(1);
    let left = cache.memcached(2).keys().len();
    assert_eq!(client.count_with(&keys, "v"), left);
}

#[test]
fn a_member_near_its_connection_limit_gets_the_further_connections_back() {
    let member = Memcached::start(&["-c", "100"]);
    let _others: Vec<_> = (0..78).map(|_| member.connect()).collect();
    let proxy = Proxy::over([member.address], &[]);
    let mut direct = member.connect();
    let keys = numbered("key", 100);
    direct.store(&keys, "v");

    assert_eq!(proxy.connect().count_with(&keys, "v"), keys.len());
    eventually("the proxy has noticed", || {
        proxy.process.log().contains("near its connection limit")
    });
    eventually("only the main connection is left", || {
        direct.stat("curr_connections") == 80
    });
    assert_eq!(proxy.connect().count_with(&keys, "v"), keys.len());
}
