//! Scaling and restarts under load, with keepers.

use crate::cluster::*;
use crate::support::eventually;
use crate::support::load::Load;

#[test]
fn scaling_and_restarting_lose_nothing() {
    let _namespaces = Namespaces::create();
    // Each application also goes through the other's sidecar, which must never show it an older
    // value.
    install(
        "helm",
        "injection.enabled=true,proxy.settings.listen=0.0.0.0:11211",
    );
    let apps = start_apps();
    let agree = |count| assert_eq!(apps[0].await_ring(count), apps[1].await_ring(count));
    agree(3);
    let loads = [
        apps[0].load(25_000, Some(&apps[1])),
        apps[1].load(25_000, Some(&apps[0])),
    ];
    for (change, count) in [
        ("scale --replicas 6", 6),
        ("scale --replicas 2", 2),
        ("rollout restart", 2),
    ] {
        sh(&format!("kubectl {change} -n cache statefulset/cache"));
        sh("kubectl rollout status -n cache statefulset/cache --timeout 180s");
        agree(count);
    }
    for report in loads.map(|load| load.finish()) {
        println!("3 to 6 to 2 and a rolling restart: {}", report.summary());
        report.assert_warm_and_fresh();
    }
}

#[test]
fn the_optional_values_are_accepted_and_scaling_with_them_is_warm() {
    let _namespaces = Namespaces::create();
    let values = [
        "injection.enabled=true,mesh=istio,networkPolicy.egress.enabled=true,\
         commonLabels.team=shop,commonAnnotations.a=b",
        "memcached.extstore.enabled=true,memcached.extstore.sizeGiB=1,\
         memcached.extraArgs={--extended=ext_item_size=128\\,ext_item_age=1}",
        "autoscaling.enabled=true,autoscaling.minReplicas=2,\
         autoscaling.targetEvictionsPerSecond=0.5",
        "proxy.securityContext.runAsUser=1000660000,keeper.securityContext.runAsUser=1000660000",
    ];
    install("helm", &values.join(","));
    start_apps()[0].await_ring(2);
    let (proxy, _kubeconfig) = outside("shop", "--service cache/cache");
    let proxy = proxy.ready();
    let load = Load::with_sizes(&[proxy.address], "key", &[(5000, 10_000)]);
    eventually("values are on disk", || {
        proxy.connect().stat("extstore_objects_written") > 1000
    });
    sh("kubectl scale --replicas 3 -n cache statefulset/cache");
    eventually("the third has joined", || proxy.members().len() == 3);
    load.finish().assert_warm_and_fresh();
}
