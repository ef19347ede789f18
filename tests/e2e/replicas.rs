//! A cache with `zones`. The cluster may have one node, so that is given the zone whose pods are to
//! be scheduled next.

use std::time::Duration;

use crate::cluster::*;
use crate::support::eventually;

const ZONE_LABEL: &str = "topology.kubernetes.io/zone";

struct NodeZone;

impl NodeZone {
    fn set(&self, zone: &str) {
        sh(&format!(
            "kubectl label nodes --all --overwrite {ZONE_LABEL}={zone}"
        ));
    }

    /// Waits until the zone has `count` pods, all with a node.
    fn schedule(&self, zone: &str, count: usize) {
        self.set(zone);
        eventually("the zone's pods are scheduled", || {
            let pods = get(&format!("-n cache pods -l memring/zone={zone}"));
            let pods = pods["items"].as_array().unwrap();
            pods.len() == count && pods.iter().all(|pod| pod["spec"]["nodeName"].is_string())
        });
    }
}

impl Drop for NodeZone {
    fn drop(&mut self) {
        let _ = command(&format!("kubectl label nodes --all {ZONE_LABEL}-")).output();
    }
}

/// Waits until the sidecar trusts three replicas of `members` each, on the pods that there are now.
/// A new cache is trusted by format 1 first, and then not at all while it switches to format 2.
#[track_caller]
fn await_replicas(app: &App, members: usize) {
    eventually("every replica is whole and trusted", || {
        let status = app.status();
        let pods = get("-n cache pods -l memring/zone").to_string();
        let is_current = |member: &serde_json::Value| {
            member["up"] == true
                && pods.contains(&member["address"].to_string().replace(":11211", ""))
        };
        let is_whole = |pool: &&serde_json::Value| {
            let all = pool["members"].as_array().unwrap();
            pool["replica"]["trusted"] == true
                && pool["replica"]["format"] == 2
                && pool["handoff"].is_null()
                && all.len() == members
                && all.iter().all(is_current)
        };
        status["pools"]
            .as_array()
            .is_some_and(|pools| pools.iter().filter(is_whole).count() == 3)
    });
}

#[test]
fn a_pod_and_then_a_whole_zone_are_deleted_by_force_and_the_hits_stay() {
    let _namespaces = Namespaces::create();
    let node = NodeZone;
    let values =
        "zones={a,b,c},memcached.initialReplicas=2,memcached.memoryMiB=64,injection.enabled=true";
    sh(&format!(
        "helm install cache charts/memring -n cache --set {IMAGES},clientNamespaces={{shop}},\
         {values},proxy.settings.listen=0.0.0.0:11211"
    ));
    for zone in ["a", "c", "b"] {
        node.schedule(zone, 2);
    }
    let apps = start_apps();
    for app in &apps {
        await_replicas(app, 2);
    }
    let status = apps[0].memring("status");
    assert!(status.contains("zone b: trusted, local"), "{status}");
    let unread = apps[1].start("store unread 5000");

    for (zone, pods) in [
        ("a", "cache-a-1"),
        ("a", "-l memring/zone=a"),
        ("b", "-l memring/zone=b"),
    ] {
        node.set(zone);
        let load = apps[0].load(5000, Some(&apps[1]));
        sh(&format!(
            "kubectl delete pod -n cache {pods} --grace-period 0 --force"
        ));
        node.schedule(zone, 2);
        for app in &apps {
            await_replicas(app, 2);
        }
        let report = load.finish();
        println!(
            "{pods} deleted by force, writes failing for {:.1?}: {}",
            report.outage,
            report.summary()
        );
        assert_eq!(report.stale, 0);
        assert!(report.worst_second() >= 99.0);
        assert!(report.afterwards.percent() >= 99.0);
        assert!(report.outage < Duration::from_secs(1));
        assert!(report.slowest < Duration::from_secs(5));
    }
    assert_eq!(unread.result::<usize>(), 5000);

    let load = apps[0].load(5000, Some(&apps[1]));
    sh("kubectl scale statefulset -n cache -l app.kubernetes.io/instance=cache --replicas 3");
    for zone in ["a", "b", "c"] {
        node.schedule(zone, 3);
    }
    await_replicas(&apps[0], 3);
    load.finish().assert_warm_and_fresh();
    assert_eq!(apps[0].memring("check").matches("ok ").count(), 9);
}

#[test]
fn a_running_cache_gets_zones_by_the_steps_of_the_manual_and_by_no_others() {
    let _namespaces = Namespaces::create();
    let node = NodeZone;
    node.set("a");
    install(
        "helm",
        "memcached.initialReplicas=2,memcached.memoryMiB=64,injection.enabled=true",
    );
    let apps = start_apps();
    apps[0].await_ring(2);
    assert_eq!(apps[0].memring("set greeting hello"), "stored\n");
    let upgrade = |values: &str| {
        command(&format!(
            "helm upgrade cache charts/memring -n cache --reuse-values --set {values}"
        ))
    };
    for values in ["zones={a,b,c}", "zones={a,b,c},replication.originalZone=a"] {
        let refusal = String::from_utf8(upgrade(values).output().unwrap().stderr).unwrap();
        assert!(
            refusal.contains("must first be in replication.standbyZones"),
            "{refusal}"
        );
    }

    let restart_sidecars = || {
        sh("kubectl rollout restart -n shop deployment/app");
        sh("kubectl rollout status -n shop deployment/app --timeout 90s");
        eventually("the old pods have gone", || {
            names("-n shop pods -l app=app").len() == 2
        });
        App::pods_of("shop", "app")
    };
    // The original pods are kept where they are, since this cluster cannot be in three zones at
    // once.
    let unpinned = "replication.pinned=false,memcached.affinity.podAntiAffinity.\
        requiredDuringSchedulingIgnoredDuringExecution[0].topologyKey=none";
    crate::support::run(&mut upgrade(&format!(
        "zones={{a,b,c}},replication.originalZone=a,replication.standbyZones={{b,c}},{unpinned} \
         --wait"
    )));
    assert!(
        restart_sidecars()[0]
            .memring("status")
            .contains("zone b: not trusted, standby")
    );
    crate::support::run(&mut upgrade(
        "replication.originalZone=a --set-json replication.standbyZones=[] --wait",
    ));
    let apps = restart_sidecars();
    await_replicas(&apps[0], 2);
    sh("kubectl delete pod -n cache -l memring/zone=a --grace-period 0 --force");
    await_replicas(&apps[0], 2);
    assert_eq!(apps[0].memring("get greeting"), "hello");
    let refusal = String::from_utf8(upgrade("zones={a,b}").output().unwrap().stderr).unwrap();
    assert!(refusal.contains("before it is removed"), "{refusal}");
}
