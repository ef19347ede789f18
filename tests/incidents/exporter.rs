//! Prometheus's memcached exporter, which reads a proxy as if that were one memcached.

use std::process::Command;

use crate::prometheus::{Prometheus, Target};
use crate::support::{Cache, Process, Setup, eventually, free_address, numbered, program};

const MISSES: usize = 30_000;
const GET_MISSES: &str = r#"memcached_commands_total{command="get", status="miss"}"#;

/// The counters of the exporter that have ever fallen. Those of its own process are left out.
fn fallen(prometheus: &Prometheus) -> Vec<String> {
    let names = r#"count by (__name__) ({__name__=~"memcached_.*_total"})"#;
    let names = prometheus.query(names);
    assert!(names.len() > 20, "{names:?}");

    let mut fallen = Vec::new();
    for series in names {
        let name = &series.labels["__name__"];
        for series in prometheus.query(&format!("resets({name}[1h]) > 0")) {
            fallen.push(format!("{name} {:?}", series.labels));
        }
    }
    fallen
}

#[test]
fn its_counters_never_fall_through_a_stall_a_crash_and_scaling() {
    let setup = Setup {
        memcached: &["-c", "100"],
        ..Setup::kept()
    };
    let mut cache = Cache::with(4, 3, setup);
    let proxy = cache.proxy(&[]);
    assert_eq!(proxy.connect().stat("delete_misses"), 0);
    let address = free_address();
    let _exporter = Process::spawn(
        Command::new(program("memcached_exporter"))
            .arg(format!("--memcached.address={}", proxy.address))
            .arg(format!("--web.listen-address={address}")),
    );
    let prometheus = Prometheus::start(vec![
        Target::exporter(address),
        Target::sidecar(&proxy, "web"),
    ]);
    let value = |expression: &str| prometheus.query(expression).first().map(|it| it.value);
    let await_value = |expression: &str, expected: usize| {
        eventually(&format!("{expression} is {expected}"), || {
            value(expression) == Some(expected as f64)
        });
    };
    await_value("memcached_max_connections", 300);
    await_value("memcached_limit_bytes", 3 * (512 << 20));

    let keys = numbered("item", MISSES);
    let mut client = proxy.connect();
    assert_eq!(client.get_all(&keys).len(), 0);
    client.store(&keys, "value");
    await_value(GET_MISSES, MISSES);
    await_value("memcached_current_items", MISSES);

    cache.memcached(2).process.freeze();
    await_value("memcached_max_connections", 200);
    prometheus.await_alert("MemringMemberDown", r#"member="cache-2""#);
    proxy.await_cause("no progress");
    cache.memcached(2).process.thaw();
    await_value("memcached_max_connections", 300);

    for members in [4, 2] {
        cache.scale(members);
        cache.settle(&[&proxy]);
        await_value("memcached_max_connections", 100 * members);
        await_value("memcached_current_items", MISSES);
    }
    assert_eq!(value(GET_MISSES), Some(MISSES as f64));

    cache.start_memcached(1);
    let key = proxy.key_of(1);
    eventually("the member serves again", || {
        client.set(&key, "value") == "STORED"
    });
    assert_eq!(client.get_all(&numbered("absent", 1000)).len(), 0);
    prometheus.await_scrapes(2);
    // A keeper accounts only for its own misses. The proxy and the other keeper can each miss the
    // record while the restarted member is set up again.
    let new_misses = value(GET_MISSES).unwrap() - MISSES as f64;
    assert!((1000.0..=1004.0).contains(&new_misses), "{new_misses}");

    assert_eq!(fallen(&prometheus), [""; 0]);
    let deletes = r#"sum(memcached_commands_total{command="delete"})"#;
    assert_eq!(value(deletes), Some(0.0));
    let sets = value(r#"memcached_commands_total{command="set"}"#).unwrap();
    assert!((sets - MISSES as f64).abs() < 30.0, "{sets}");
    assert_eq!(value("min_over_time(memcached_up[1h])"), Some(1.0));
}
