//! Scaling, restarts and crashes under load, with keepers.

use crate::cluster::*;
use crate::support::eventually;

#[test]
fn scaling_and_restarting_lose_nothing_and_a_crash_only_its_own_keys() {
    let _namespaces = Namespaces::create();
    // Each application also goes through the other's sidecar, which must never show it an older value.
    install("helm", "injection.enabled=true,proxy.settings.listen=0.0.0.0:11211");
    let apps = start_apps();
    let agree = |count| assert_eq!(apps[0].await_ring(count), apps[1].await_ring(count));
    agree(3);
    let loads = [apps[0].load(25_000, Some(&apps[1])), apps[1].load(25_000, Some(&apps[0]))];
    for (change, count) in [("scale --replicas 6", 6), ("scale --replicas 2", 2), ("rollout restart", 2)] {
        sh(&format!("kubectl {change} -n cache statefulset/cache"));
        sh("kubectl rollout status -n cache statefulset/cache --timeout 180s");
        agree(count);
    }
    for report in loads.map(Load::finish) {
        println!("3 to 6 to 2 and a rolling restart: {}", report.summary());
        report.assert_warm_and_fresh();
    }

    sh("kubectl scale --replicas 3 -n cache statefulset/cache");
    agree(3);
    let (load, uid) = (apps[0].load(300, Some(&apps[1])), || {
        get("-n cache pods -l statefulset.kubernetes.io/pod-name=cache-1")["items"][0]["metadata"]["uid"].clone()
    });
    let (old, deleted) = (uid(), std::time::Instant::now());
    sh("kubectl delete pod -n cache cache-1 --grace-period 0 --force");
    eventually("the pod is replaced", || !uid().is_null() && uid() != old);
    agree(3);
    let (recovery, report) = (deleted.elapsed(), load.finish());
    println!("a pod deleted with no grace period, back after {recovery:.1?}: {}", report.summary());
    assert_eq!(report.stale, 0);
    assert!(owners(&apps[0], report.troubled).iter().all(|owner| owner == "cache-1"));
    assert_eq!(apps[0].memring("check").matches("ok ").count(), 3);
}
