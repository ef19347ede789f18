//! What applications get from a near cache, and what they do wrong themselves.

use crate::prometheus::{Prometheus, Target};
use crate::support::{Cache, eventually, numbered, run};
use crate::{application, reader};

#[test]
fn hits_in_a_near_cache_count_and_each_workload_has_its_own_line() {
    let mut cache = Cache::plain(2, 2);
    let web = cache.proxy(&["--near-cache", "5s"]);
    let importer = cache.proxy(&[]);
    let keys = numbered("hot", 10);
    web.connect().store(&keys[..9], "value");
    let _reader = reader(&web, keys);
    let targets = [(&web, "web"), (&importer, "nightly-import")];
    let prometheus = Prometheus::start(targets.map(|(it, name)| Target::sidecar(it, name)).into());

    prometheus.await_panel("Hit rate", "as applications get it", 0.89..0.91);
    prometheus.await_panel("Hit rate", "from near caches", 0.85..0.91);
    prometheus.await_panel("Hit rate at the members, by pool", "hits", ..0.2);
    eventually("the status has the application's hit rate", || {
        let recent = &web.status().0["recent"];
        let is_about = |name, rate: f64| (recent[name].as_f64().unwrap() - rate).abs() < 0.01;
        is_about("hit_rate", 0.9) && is_about("near_cache_share", 0.9)
    });
    let status = run(&mut web.command(&["status"]));
    assert!(
        status.starts_with("no problems\n\napplications, last "),
        "{status}"
    );
    assert!(status.contains("LIFETIME HITS"), "{status}");

    let _importer = reader(&importer, numbered("absent", 100));
    prometheus.await_panel("Requests by workload", "shop/nightly-import", 10.0..);
    prometheus.await_panel("Hit rate by workload", "shop/nightly-import", 0.0..=0.0);
    prometheus.await_panel("Hit rate by workload", "shop/web", 0.89..0.91);
    assert_eq!(prometheus.fired(), [""; 0]);
}

#[test]
fn every_error_reply_is_counted_and_logged_and_no_member_is_blamed() {
    let mut cache = Cache::kept(2, 2);
    let proxy = cache.proxy(&[]);
    let prometheus = Prometheus::start(Target::all(&proxy, &cache));
    let mut client = proxy.connect();
    assert_eq!(client.set("word", "abc"), "STORED");
    for _ in 0..20 {
        assert_eq!(client.ask("bogus"), "ERROR");
        assert!(client.ask("incr word 1").starts_with("CLIENT_ERROR"));
        assert!(
            client
                .set("large", &"v".repeat(1 << 20))
                .contains("too large")
        );
    }

    assert_eq!(
        proxy.metric(r#"memring_client_errors_total{reason="bad_request"}"#),
        40.0
    );
    assert_eq!(
        proxy.metric(r#"memring_client_errors_total{reason="too_large"}"#),
        20.0
    );
    assert_eq!(proxy.metric("memring_client_errors_total"), 60.0);
    assert_eq!(proxy.metric("memring_errors_total"), 0.0);
    let problems = [
        "requests_failing: bad_request",
        "requests_failing: too_large",
    ];
    assert_eq!(proxy.problems(), problems);
    assert_eq!(proxy.status().1, 0, "the cache itself is well");

    let address = client.stream().local_addr().unwrap().to_string();
    for reason in ["bad_request", "too_large"] {
        let lines = proxy
            .process
            .await_lines(&["failed with", reason, &address]);
        assert_eq!(lines.len(), 1, "{lines:?}");
        assert!(!lines[0].contains("cache-"), "{lines:?}");
        prometheus.await_alert("MemringRequestsRefused", &format!(r#"reason="{reason}""#));
    }
    assert_eq!(client.ask("bogus"), "ERROR");
    prometheus.await_panel("Errors", "bad_request", 0.99..=1.01);
}

#[test]
fn a_flush_names_its_sender_and_shows_in_every_sidecar() {
    let mut cache = Cache::kept(2, 2);
    let web = cache.proxy(&[]);
    let job = cache.proxy(&[]);
    let _application = application(&web);
    let mut targets = Target::all(&web, &cache);
    targets.push(Target::sidecar(&job, "job"));
    let prometheus = Prometheus::start(targets);
    prometheus.await_panel("Hit rate", "as applications get it", 1.0..=1.0);
    prometheus.await_scrapes(10);

    let mut client = job.connect();
    assert_eq!(client.ask("flush_all"), "OK");
    prometheus.await_panel("Requests by command", "flush_all: ok", 0.01..);
    prometheus.await_alert("MemringFlushed", r#"pod=~"job-.*""#);
    prometheus.await_alert("MemringHitsFalling", r#"workload="web""#);
    let address = client.stream().local_addr().unwrap().to_string();
    assert_eq!(job.process.await_lines(&["flush_all", &address]).len(), 1);
    let problem = job.await_problem("flushed", "the cache");
    assert!(
        problem["summary"].to_string().contains(&address),
        "{problem}"
    );
    assert_eq!(web.problems(), ["flushed: the cache"]);
}
