//! From the released chart and image to this checkout's, on a real Kubernetes. `make upgrade`
//! provides them.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

#[allow(dead_code, reason = "it is shared with the other cluster tests")]
mod cluster;

use self::cluster::*;

#[test]
fn an_upgrade_with_the_old_values_is_warm() {
    let released = std::env::var("MEMRING_RELEASED").expect("run `make upgrade`");
    let _namespaces = Namespaces::create();
    sh(&format!(
        "helm install cache {released}/source/charts/memring -n cache --wait --set {IMAGES},\
         image.tag=released,clientNamespaces={{shop}},injection.enabled=true,\
         proxy.settings.listen=0.0.0.0:11211"
    ));
    let apps = start_apps();
    for app in &apps {
        app.await_ring(3);
    }
    let load = apps[0].load(25_000, Some(&apps[1]));

    sh("helm upgrade cache charts/memring -n cache --reuse-values --set image.tag=e2e");
    sh("kubectl rollout status -n cache statefulset/cache --timeout 180s");
    for app in &apps {
        app.await_ring(3);
    }
    let report = load.finish();
    println!(
        "an upgrade under the released sidecars: {}",
        report.summary()
    );
    report.assert_warm_and_fresh();
    assert!(
        !get("-n cache pods")
            .to_string()
            .contains("memring:released")
    );
    assert!(sh("helm test cache -n cache").contains("Succeeded"));
}
