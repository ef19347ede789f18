//! TLS, passwords and pools, as the chart sets them up.

use serde_json::json;

use crate::cluster::*;
use crate::support::eventually;
use crate::support::secrets::{Ca, NAME, PASSWORD, USER};

const PROTECTED: &str = "tls.enabled=true,tls.existingSecret=certificate,auth.enabled=true,\
    auth.existingSecret=password";

fn put_secrets(ca: &Ca) {
    let own = ca.issue(NAME);
    let certificate = json!({"ca.crt": ca.pem(), "tls.crt": own.certificate, "tls.key": own.key});
    for (name, data) in [
        ("certificate", certificate),
        ("password", json!({"users": format!("{USER}:{PASSWORD}\n")})),
    ] {
        apply(&json!({
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": {"name": name, "namespace": "cache"},
            "stringData": data,
        }));
    }
}

#[test]
fn scaling_is_warm_with_tls_and_a_password_while_the_certificate_is_renewed() {
    let _namespaces = Namespaces::create();
    let ca = Ca::new("test");
    put_secrets(&ca);
    install(
        "helm",
        &format!("injection.enabled=true,proxy.settings.listen=0.0.0.0:11211,{PROTECTED}"),
    );
    assert!(get("-n shop secret memring.cache.cache.tls")["data"]["tls.key"].is_null());
    let apps = start_apps();
    apps[0].assert_first_request_worked();
    let agree = |count| assert_eq!(apps[0].await_ring(count), apps[1].await_ring(count));
    agree(3);
    assert!(
        apps[0]
            .memring("status")
            .contains("with keepers, TLS, password")
    );
    let loads = [
        apps[0].load(25_000, Some(&apps[1])),
        apps[1].load(25_000, Some(&apps[0])),
    ];
    put_secrets(&ca);
    // A change to a pod has the kubelet update its Secrets now, and not within a minute or two.
    sh("kubectl annotate pods --all -n cache renewed=1");
    for pod in ["cache-0", "cache-1", "cache-2"] {
        let log = || sh(&format!("kubectl logs -n cache {pod} -c keeper"));
        eventually("the certificate is renewed", || {
            log().contains("memcached has read its new certificate")
        });
    }
    for count in [5, 2] {
        sh(&format!(
            "kubectl scale --replicas {count} -n cache statefulset/cache"
        ));
        agree(count);
    }
    for report in loads.map(|load| load.finish()) {
        println!("3 to 5 to 2 with TLS and a password: {}", report.summary());
        report.assert_warm_and_fresh();
    }
    sh("helm test cache -n cache");
}

#[test]
fn a_running_cache_turns_both_on_step_by_step_and_keeps_its_keys() {
    let _namespaces = Namespaces::create();
    let ca = Ca::new("test");
    put_secrets(&ca);
    install("helm", "injection.enabled=true,memcached.initialReplicas=2");
    let mut app = start_apps().remove(0);
    app.await_ring(2);
    assert_eq!(app.memring("set kept value"), "stored\n");
    let upgrade = |values| {
        format!("helm upgrade cache charts/memring -n cache --reuse-values --wait --set {values}")
    };
    let skipping = command(&upgrade(PROTECTED)).output().unwrap();
    assert!(
        String::from_utf8(skipping.stderr)
            .unwrap()
            .contains("one step for each upgrade")
    );
    let steps = [
        "tls.enabled=true,tls.existingSecret=certificate,tls.stage=offer",
        "tls.stage=use,auth.enabled=true,auth.existingSecret=password,auth.required=false",
        "tls.stage=require,auth.required=true",
    ];
    for values in steps {
        let load = app.load(5000, None);
        sh(&upgrade(values));
        sh("kubectl rollout status -n cache statefulset/cache --timeout 180s");
        app.await_ring(2);
        load.finish().assert_warm_and_fresh();
        if values == steps[1] {
            sh("kubectl delete pods -n shop -l app=app");
            app = App::pods_of("shop", "app").remove(0);
            app.await_ring(2);
        }
    }
    assert_eq!(app.memring("get kept"), "value");
    assert!(app.memring("status").contains("TLS, password"));
}

#[test]
fn one_sidecar_uses_the_caches_of_two_releases() {
    let _namespaces = Namespaces::create();
    let ca = Ca::new("test");
    put_secrets(&ca);
    let common = format!("{IMAGES},clientNamespaces={{shop}},memcached.initialReplicas=1");
    sh(&format!(
        "helm install sessions charts/memring -n cache --wait --set {common},auth.enabled=true,\
         auth.existingSecret=password"
    ));
    let pool = [
        "name=sessions",
        "prefixes={session:}",
        "service=cache/sessions",
        "authSecret=memring.cache.sessions.auth",
    ];
    install(
        "helm",
        &format!(
            "injection.enabled=true,{common},{}",
            pool.map(|value| format!("proxy.pools[0].{value}"))
                .join(",")
        ),
    );
    let app = start_apps().remove(0);
    eventually("both pools pass", || {
        app.memring("check").matches("ok ").count() == 2
    });
    assert_eq!(
        [app.memring("set session:1 a"), app.memring("get session:1")],
        ["stored\n", "a"]
    );
    assert!(app.memring("locate session:1").starts_with("sessions-0 "));
    assert!(app.memring("locate page:1").starts_with("cache-0 "));
}
