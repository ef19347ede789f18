//! Members that stall, are all gone, or hide behind a balancer, and a sidecar that gets no CPU.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::thread;
use std::time::Duration;

use crate::prometheus::{Prometheus, Target};
use crate::support::{Cache, Memcached, Proxy, Zones, eventually, free_address};
use crate::{application, exit_code, keys};

const STALL: Duration = Duration::from_millis(300);
const BETWEEN_STALLS: Duration = Duration::from_millis(200);
/// How a CPU limit divides the time.
const THROTTLED: Duration = Duration::from_millis(65);
const QUOTA: Duration = Duration::from_millis(10);
const BORROWED_ERROR: &str = "SERVER_ERROR out of memory storing object";

#[test]
fn a_member_that_stalls_under_the_time_out_is_named() {
    let mut cache = Cache::kept(3, 3);
    // A busy machine can stretch a stall beyond the default time-out.
    let proxy = cache.proxy(&["--timeout", "2s"]);
    let _application = application(&proxy);
    let prometheus = Prometheus::start(Target::all(&proxy, &cache));
    assert_eq!(proxy.problems(), [""; 0]);

    let stalls = cache
        .memcached(2)
        .process
        .pause_often(STALL, BETWEEN_STALLS);
    let problem = proxy.await_problem("member_stalls", "cache-2");
    assert!(problem["since"].is_u64(), "{problem}");
    prometheus.await_alert("MemringMemberStalls", r#"member="cache-2""#);
    prometheus.await_panel("Stalls", "cache-2", 0.2..=1.0);
    prometheus.await_panel("Sidecars with problems", "member_stalls", 1.0..=1.0);
    prometheus.await_alert("MemringRequestsSlow", r#"workload="web""#);
    let (status, code) = proxy.status();
    assert_eq!(code, 1);
    let recent = |member: usize| &status["members"][member]["recent"];
    assert!(recent(2)["stalled"].as_f64() > Some(0.1), "{status}");
    assert!(
        recent(2)["requests_per_second"].as_f64() > Some(1.0),
        "{status}"
    );
    assert!(recent(2)["p99_ms"].is_f64(), "{status}");
    assert_eq!(proxy.problems()[0], "member_stalls: cache-2");

    drop(stalls);
    proxy
        .process
        .await_lines(&["this has ended", "cache-2 stalls"]);
    assert_eq!(proxy.process.await_lines(&[" stalls: "]).len(), 2);
    assert_eq!(proxy.status().1, 0);
    assert_eq!(
        prometheus.fired(),
        ["MemringMemberStalls cache-2", "MemringRequestsSlow"]
    );
}

#[test]
fn members_under_a_cpu_limit_are_named_though_they_never_stall() {
    let mut cache = Cache::plain(3, 3);
    let proxy = cache.proxy(&["--timeout", "2s"]);
    let _application = application(&proxy);
    let prometheus = Prometheus::start(Target::all(&proxy, &cache));

    let _limits = [1, 2].map(|index| cache.memcached(index).process.pause_often(THROTTLED, QUOTA));
    for member in ["cache-1", "cache-2"] {
        proxy.await_problem("member_slow", member);
        proxy.process.await_lines(&[&format!("{member} is slow")]);
    }
    prometheus.await_alert("MemringMemberSlow", "");
    prometheus.await_panel("Sidecars with problems", "member_slow", 1.0..=1.0);
    assert_eq!(prometheus.fired(), ["MemringMemberSlow"]);
    assert_eq!(
        proxy.problems(),
        ["member_slow: cache-1", "member_slow: cache-2"]
    );
}

#[test]
fn a_sidecar_that_is_paused_blames_itself_and_no_member() {
    let mut cache = Cache::plain(3, 3);
    let proxy = cache.proxy(&[]);
    let _application = application(&proxy);
    let prometheus = Prometheus::start(Target::all(&proxy, &cache));

    let _pauses = proxy.process.pause_often(STALL, BETWEEN_STALLS);
    proxy.await_problem("proxy_paused", "this proxy");
    prometheus.await_alert("MemringProxyPaused", r#"pod=~"web-.*""#);
    prometheus.await_panel("Stalls", "the most paused sidecar", 0.2..=1.0);
    assert_eq!(proxy.process.await_lines(&["has not run for"]).len(), 1);
    assert_eq!(proxy.problems(), ["proxy_paused: this proxy"]);
    assert_eq!(prometheus.fired(), ["MemringProxyPaused"]);
}

#[test]
fn an_empty_ring_fails_every_request_and_says_so() {
    let mut cache = Cache::plain(2, 2);
    let proxy = cache.proxy(&[]);
    let _application = application(&proxy);
    let prometheus = Prometheus::start(Target::all(&proxy, &cache));
    prometheus.await_panel("Errors", "of all requests", 0.0..=0.0);

    cache.announce(&[], &[]);
    proxy.await_problem("no_ring", "the cache");
    assert_eq!(proxy.connect().set("a", "1"), BORROWED_ERROR);
    prometheus.await_alert("MemringNoRing", "");
    prometheus.await_alert(
        "MemringRequestsFailing",
        r#"reason="no_ring", workload="web""#,
    );
    prometheus.await_panel("Hit rate", "as applications get it", 0.0..=0.0);
    prometheus.await_panel("Errors", "no_ring", 0.99..=1.01);
    assert_eq!(
        proxy.problems(),
        ["no_ring: the cache", "requests_failing: no_ring"]
    );
    assert_eq!(proxy.status().1, 1);
    let cause = [
        "failed with no_ring",
        "The ring has no members",
        "out of memory",
    ];
    assert_eq!(proxy.process.await_lines(&cause).len(), 1);

    cache.scale(2);
    eventually("all is well again", || proxy.problems().is_empty());
    for problem in ["the cache has no members", "failed with no_ring"] {
        assert_eq!(proxy.process.await_lines(&[problem]).len(), 2);
        proxy.process.await_lines(&["this has ended", problem]);
    }
}

#[test]
fn with_two_zones_dead_the_hit_rate_is_the_applications_own() {
    let mut zones = Zones::start(3, 1);
    let proxy = zones.proxy(0, &[]);
    zones.await_trust(&proxy);
    let _application = application(&proxy);
    let prometheus = Prometheus::start(vec![Target::sidecar(&proxy, "web")]);
    prometheus.await_panel("Hit rate", "as applications get it", 1.0..=1.0);

    zones.kill(1, 0);
    zones.kill(2, 0);
    eventually("the application gets no hit", || {
        proxy.connect().get_all(&keys()[..10]).is_empty()
    });
    prometheus.await_panel("Hit rate", "as applications get it", 0.0..=0.0);
    prometheus.await_alert("MemringRequestsFailing", r#"reason="replicas""#);
    proxy.await_problem("member_down", "b/cache-0");
    proxy.await_problem("requests_failing", "replicas");
    proxy.process.await_lines(&["failed with replicas"]);
    eventually("the status has no hit", || {
        proxy.status().0["recent"]["hit_rate"] == 0.0
    });
}

/// Gives each connection to the next of the `servers`, as a Service does.
fn balancer(servers: Vec<SocketAddr>) -> SocketAddr {
    let address = free_address();
    let listener = TcpListener::bind(address).unwrap();
    thread::spawn(move || {
        for (client, server) in listener.incoming().flatten().zip(servers.iter().cycle()) {
            let server = TcpStream::connect(server).unwrap();
            for (from, to) in [(&client, &server), (&server, &client)] {
                let mut from = from.try_clone().unwrap();
                let mut to = to.try_clone().unwrap();
                to.set_nodelay(true).unwrap();
                thread::spawn(move || {
                    let _ = io::copy(&mut from, &mut to);
                    let _ = to.shutdown(Shutdown::Both);
                });
            }
        }
    });
    address
}

#[test]
fn an_address_that_leads_to_several_memcached_is_found() {
    let servers = [(); 4].map(|()| Memcached::start(&[]));
    let several = balancer(servers[..3].iter().map(|it| it.address).collect());
    let single = balancer(vec![servers[3].address]);
    let proxy = Proxy::over([several, single], &[]);

    let check = proxy.command(&["check", "--wait=1ms"]).output().unwrap();
    let report = String::from_utf8(check.stdout).unwrap();
    assert_eq!(check.status.code(), Some(1), "{report}");
    assert!(report.contains("leads to several memcached"), "{report}");
    assert!(report.contains("ok      cache-1"), "{report}");
    assert_eq!(proxy.problems(), ["several_servers: cache-0"]);
    assert_eq!(exit_code(&proxy, &["status"]), 1);

    let prometheus = Prometheus::start(vec![Target::sidecar(&proxy, "web")]);
    prometheus.await_alert("MemringSeveralServers", r#"member="cache-0""#);
    prometheus.await_panel(
        "Members",
        "with several memcached at one address",
        1.0..=1.0,
    );
    let lines = proxy.process.await_lines(&["leads to several memcached"]);
    assert_eq!(lines.len(), 1, "{lines:?}");
    assert_eq!(prometheus.fired(), ["MemringSeveralServers cache-0"]);
}
