//! A proxy on each node, behind its Service.

use crate::cluster::*;
use crate::support::eventually;

#[test]
fn an_upgrade_and_scaling_refuse_no_connection() {
    let _namespaces = Namespaces::create();
    install(
        "helm",
        "nodeProxy.enabled=true,nodeProxy.shutdownDelaySeconds=5",
    );
    let mut workload = workload("Deployment", "shop", "app", 1, None);
    workload["spec"]["template"]["spec"]["containers"][0]["args"] = ["idle"].into();
    apply(&workload);
    let address = get("-n cache service cache-proxy")["spec"]["clusterIP"]
        .as_str()
        .unwrap()
        .to_owned();
    let proxies = || names("-n cache pods -l app.kubernetes.io/component=proxy");
    sh("kubectl rollout status -n cache daemonset/cache-proxy --timeout 90s");
    let old = proxies();
    let load = App::pods_of("shop", "app")[0].start(&format!("count {address}:11211"));

    sh("kubectl scale --replicas 2 -n cache statefulset/cache");
    sh(
        "helm upgrade cache charts/memring -n cache --reuse-values --set \
         nodeProxy.settings.threads=2",
    );
    eventually("the proxy is replaced", || !proxies().contains(&old[0]));
    let status = sh(&format!(
        "kubectl exec -n cache {} -- memring check --require-keepers",
        proxies()[0]
    ));
    let connections: u64 = load.result();
    println!("{connections} connections through an upgrade of the node's proxy");
    assert!(connections > 100, "{status}");
    assert_eq!(status.matches("ok ").count(), 2, "{status}");
}
