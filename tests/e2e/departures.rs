//! The ways in which clusters really lose pods.

use std::process::Stdio;

use serde_json::Value;

use crate::cluster::*;
use crate::support::eventually;
use crate::support::load::Load;

fn pod(name: &str) -> Value {
    get(&format!(
        "-n cache pods -l statefulset.kubernetes.io/pod-name={name}"
    ))["items"][0]
        .clone()
}

fn await_replacement(old: &Value) {
    eventually("the pod is replaced", || {
        let new = pod(old["metadata"]["name"].as_str().unwrap());
        !new.is_null() && new["metadata"]["uid"] != old["metadata"]["uid"]
    });
}

#[test]
fn a_pod_that_is_stopped_without_deletion_hands_over_and_one_deleted_by_force_loses_only_its_keys()
{
    let _namespaces = Namespaces::create();
    install(
        "helm",
        "injection.enabled=true,proxy.settings.listen=0.0.0.0:11211",
    );
    let apps = start_apps();
    let agree = || assert_eq!(apps[0].await_ring(3), apps[1].await_ring(3));
    agree();

    // The kubelet ends such a pod by the same path as when its node shuts down: gracefully, and
    // without deleting it.
    let load = apps[0].load(25_000, Some(&apps[1]));
    let old = pod("cache-1");
    let log = command("kubectl logs -n cache cache-1 -c keeper --follow")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    sh(r#"kubectl patch pod -n cache cache-1 --patch {"spec":{"activeDeadlineSeconds":1}}"#);
    let log = String::from_utf8(log.wait_with_output().unwrap().stdout).unwrap();
    assert!(
        log.lines()
            .any(|line| line.contains("asks to leave") && line.contains(r#""is_dropped":false"#)),
        "{log}"
    );
    await_replacement(&old);
    agree();
    let report = load.finish();
    println!("a pod stopped without deletion: {}", report.summary());
    report.assert_warm_and_fresh();

    let load = apps[0].load(300, Some(&apps[1]));
    let old = pod("cache-1");
    sh("kubectl delete pod -n cache cache-1 --grace-period 0 --force");
    await_replacement(&old);
    agree();
    let report = load.finish();
    println!(
        "a pod deleted by force, its keys unavailable for {:.1?}: {}",
        report.outage,
        report.summary()
    );
    assert_eq!(report.stale, 0);
    assert!(
        owners(&apps[0], report.troubled)
            .iter()
            .all(|owner| owner == "cache-1")
    );
    assert_eq!(apps[0].memring("check").matches("ok ").count(), 3);
}

#[test]
fn a_grace_period_with_time_for_a_quarter_of_the_keys_keeps_most_hits() {
    let _namespaces = Namespaces::create();
    install(
        "helm",
        "memcached.initialReplicas=2,keeper.copyRate=480,\
         memcached.terminationGracePeriodSeconds=15",
    );
    let (proxy, _kubeconfig) = outside("shop", "--service cache/cache");
    let proxy = proxy.ready();
    eventually("the keepers have a ring", || {
        proxy.ring()["keepers"] == true && proxy.members().len() == 2
    });
    let load = Load::zipf(&[proxy.address], "key", 40_000);
    let hits = || {
        [
            "memring_hits_total",
            r#"memring_hits_total{member="cache-1"}"#,
        ]
        .map(|name| proxy.metric(name))
    };
    let before = hits();
    eventually("there are enough hits to tell the leaver's share", || {
        hits()[0] >= before[0] + 50_000.0
    });
    let after = hits();
    let share = (after[1] - before[1]) / (after[0] - before[0]);

    sh("kubectl scale --replicas 1 -n cache statefulset/cache");
    eventually("it has left", || proxy.members() == ["cache-0"]);
    let report = load.finish();
    let keys = 2.0 * report.afterwards.percent() - 100.0;
    let kept = 100.0 - (100.0 - report.zipf_hits) / share;
    println!(
        "{keys:.1}% of the leaver's keys keep {kept:.1}% of its hits: {}",
        report.summary()
    );
    assert_eq!(report.stale, 0);
    assert_eq!(report.errors, 0);
    assert!(keys < 27.0);
    assert!(kept >= 80.0);
}
