//! Keys that are lost with a member, and keepers that are dead.

use rustix::process::Signal;

use crate::prometheus::{Prometheus, Target};
use crate::support::{Cache, Proxy, eventually, metric};
use crate::{KEYS, application, exit_code, keys, reader};

/// Three members with the [`keys`], of which the last is about to go. Its keeper is not scraped,
/// since a real one would be gone before the next scrape.
fn watched_cache(keeper: &[&str]) -> (Cache, Proxy, Prometheus) {
    let mut cache = Cache::new(3, 3, Some(keeper));
    let proxy = cache.proxy(&[]);
    proxy.connect().store(&keys(), "value");
    let mut targets = Target::all(&proxy, &cache);
    targets.pop();
    let prometheus = Prometheus::start(targets);
    (cache, proxy, prometheus)
}

/// The keeper that stays must have counted about as many keys as are missing.
#[track_caller]
fn assert_loss_is_shown(cache: &Cache, proxy: &Proxy, prometheus: &Prometheus, reason: &str) {
    prometheus.await_alert("MemringKeysLost", &format!(r#"reason="{reason}""#));
    prometheus.await_panel("Keys lost", &format!("{reason}, in 10 minutes"), 1.0..);
    let lines = cache
        .keeper(0)
        .await_lines(&["lost keys", reason, "cache-2"]);
    assert_eq!(lines.len(), 1, "{lines:?}");
    let problem = proxy.await_problem("keys_lost", "cache-2");
    assert!(problem["cause"].to_string().contains(reason), "{problem}");

    let missing = (KEYS - proxy.connect().get_all(&keys()).len()) as f64;
    let counted = [0, 1].map(|index| metric(cache.pods[index].admin, "memring_keys_lost_total"));
    assert!(missing > 100.0, "{missing}");
    assert!(
        (counted[0] / missing - 1.0).abs() < 0.2,
        "{counted:?} of {missing}"
    );
    assert_eq!(counted[1], 0.0);
}

#[test]
fn a_leaver_that_runs_out_of_time_is_counted_by_a_keeper_that_stays() {
    let (mut cache, proxy, prometheus) = watched_cache(&["--copy-rate=50", "--drain-timeout=8s"]);
    cache.scale(2);
    cache.keeper(2).signal(Signal::TERM);
    cache.pods[2].keeper.as_mut().unwrap().wait();
    cache.kill_pod(2);
    cache.settle(&[&proxy]);
    assert_loss_is_shown(&cache, &proxy, &prometheus, "departed");
}

#[test]
fn a_pod_that_is_deleted_by_force_is_counted() {
    let (mut cache, proxy, prometheus) = watched_cache(&[]);
    cache.kill_pod(2);
    cache.announce(&[0, 1], &[]);
    cache.settle(&[&proxy]);
    assert_loss_is_shown(&cache, &proxy, &prometheus, "crashed");
}

#[test]
fn a_pod_that_restarts_at_its_address_is_counted() {
    let (mut cache, proxy, prometheus) = watched_cache(&[]);
    cache.kill_pod(2);
    cache.start_pod(2);
    cache.settle(&[&proxy]);
    assert_loss_is_shown(&cache, &proxy, &prometheus, "crashed");
}

#[test]
fn a_memcached_that_crashes_is_counted_once_by_its_own_keeper() {
    let (mut cache, proxy, prometheus) = watched_cache(&[]);
    let keys = cache.memcached(1).keys().len();
    cache.start_memcached(1);
    cache.settle(&[&proxy]);
    prometheus.await_alert("MemringKeysLost", r#"reason="crashed""#);
    cache.keeper(1).await_lines(&["lost keys", "crashed"]);
    proxy.await_problem("keys_lost", "cache-1");
    assert_eq!(cache.metric("memring_keys_lost_total"), keys as f64);
}

#[test]
fn dead_keepers_fail_status_and_check() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let _application = application(&proxy);
    let prometheus = Prometheus::start(Target::all(&proxy, &cache));
    let check = |flags: &[&str]| exit_code(&proxy, &[&["check", "--wait=1ms"], flags].concat());
    assert_eq!(check(&["--require-keepers"]), 0);

    cache.pods[1].keeper = None;
    cache.await_no_pulse(1);
    assert_eq!(proxy.problems(), ["keeper_down: cache-1"]);
    prometheus.await_alert("MemringKeeperDown", r#"member="cache-1""#);

    for index in [0, 2] {
        cache.pods[index].keeper = None;
    }
    for index in [0, 2] {
        cache.await_no_pulse(index);
    }
    assert_eq!(proxy.problems(), ["no_keepers: the cache"]);
    assert_eq!(proxy.status().1, 1);
    assert_eq!(check(&["--require-keepers"]), 1);
    assert_eq!(check(&[]), 0);
    prometheus.await_alert("MemringNoKeepers", "");
    prometheus.await_panel("Members", "with a live keeper", 0.0..=0.0);
    assert_eq!(
        proxy.process.await_lines(&["no keeper of the cache"]).len(),
        1
    );

    for index in 0..3 {
        cache.start_keeper(index);
    }
    proxy
        .process
        .await_lines(&["this has ended", "no keeper of the cache"]);
    eventually("all is well again", || proxy.problems().is_empty());
}

#[test]
fn a_whole_cache_that_is_deleted_by_force_is_noticed_by_the_sidecars() {
    let mut cache = Cache::kept(4, 2);
    let proxy = cache.proxy(&[]);
    let _application = application(&proxy);
    let prometheus = Prometheus::start(vec![Target::sidecar(&proxy, "web")]);
    for index in [0, 1] {
        cache.kill_pod(index);
    }
    prometheus.await_alert("MemringMemberDown", "");
    cache.announce(&[2, 3], &[]);
    cache.settle(&[&proxy]);

    for member in ["cache-0", "cache-1"] {
        proxy.await_problem("keys_lost", member);
        proxy
            .process
            .await_lines(&[member, "has left while it was down"]);
    }
    prometheus.await_alert("MemringMemberLost", "");
    prometheus.await_panel("Keys lost", "whole members, in 10 minutes", 1.0..);
}

#[test]
fn without_keepers_a_restart_is_noticed_and_a_lost_connection_is_not_taken_for_one() {
    let mut cache = Cache::plain(2, 2);
    let proxy = cache.proxy(&[]);
    let _application = application(&proxy);
    let prometheus = Prometheus::start(Target::all(&proxy, &cache));
    cache.memcached(0).process.freeze();
    proxy.await_cause("no progress");
    cache.memcached(0).process.thaw();
    cache.start_memcached(1);

    proxy.await_problem("keys_lost", "cache-1");
    prometheus.await_alert("MemringMemberLost", "");
    assert_eq!(proxy.process.await_lines(&["has restarted"]).len(), 1);
    assert_eq!(proxy.metric("memring_members_lost_total"), 1.0);
}

#[test]
fn a_sidecar_that_cannot_learn_the_ring_blames_the_dead_keepers() {
    let mut cache = Cache::kept(2, 2);
    for index in [0, 1] {
        cache.pods[index].keeper = None;
        assert_eq!(cache.memcached(index).connect().ask("flush_all"), "OK");
    }
    let proxy = cache.proxy(&[]);
    let _application = reader(&proxy, keys());
    let problem = proxy.await_problem("no_keepers", "the cache");
    assert!(
        problem["summary"].to_string().contains("all requests fail"),
        "{problem}"
    );
    assert_eq!(proxy.status().1, 1);
    let explanation = proxy.command(&["explain", "a"]).output().unwrap().stdout;
    assert!(
        String::from_utf8(explanation)
            .unwrap()
            .contains("no keeper is running")
    );

    let prometheus = Prometheus::start(vec![Target::sidecar(&proxy, "web")]);
    prometheus.await_alert("MemringRequestsFailing", r#"reason="not_serving""#);
    eventually("failing requests are critical by themselves", || {
        proxy.await_problem("requests_failing", "not_serving")["severity"] == "critical"
    });
}
