//! Watching a Service with a least-privilege token, without keepers.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::{Duration, Instant};

use crate::cluster::*;
use crate::support::load::Load;
use crate::support::{eventually, http, run};

/// Discovery tries again within this time, and must not repeat its message then.
const LONGER_THAN_A_RETRY: Duration = Duration::from_millis(1500);

#[test]
fn pods_come_go_and_change_address_under_load() {
    let _namespaces = Namespaces::create();
    install(
        "helm",
        "injection.enabled=true,keeper.enabled=false,memcached.preStopSeconds=2",
    );
    let app = &start_apps()[0];
    let digest = app.await_ring(3);
    let (observer, _kubeconfig) = outside("shop", "--service cache/cache");
    let observer = observer.ready();

    let load = app.load(300, None);
    for count in [5, 3] {
        // The time from a second watcher's event until the proxy's ring has the change.
        let mut watcher = command(
            "kubectl get endpointslices -n cache --watch -o \
             jsonpath={.endpoints[*].conditions.ready}{\"\\n\"}",
        )
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
        let mut events = BufReader::new(watcher.stdout.take().unwrap())
            .lines()
            .map(Result::unwrap);
        events.next();
        let mut scale = command(&format!(
            "kubectl scale -n cache statefulset/cache --replicas {count}"
        ))
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
        events
            .find(|ready| ready.matches("true").count() == count)
            .unwrap();
        let heard = Instant::now();
        eventually("the change is in force", || {
            observer.members().len() == count
        });
        println!(
            "{count} members in force {:.0?} after the event",
            heard.elapsed()
        );
        assert!(heard.elapsed() < Duration::from_secs(1));
        assert!(scale.wait().unwrap().success());
        watcher.kill().and_then(|()| watcher.wait()).unwrap();
        app.await_ring(count);
    }
    let address = || app.status()["members"][1]["address"].clone();
    let old = address();
    sh("kubectl delete pod -n cache cache-1");
    assert_eq!(app.await_ring(3), digest);
    assert_ne!(address(), old);
    let report = load.finish();
    println!(
        "without keepers, 3 to 5 to 3 and a new address: {}",
        report.summary()
    );
    assert_eq!(report.errors, 0);

    // With only `cache-2` changing, the other members' keys never fail or miss.
    let load = app.load(300, None);
    sh("kubectl delete pod -n cache cache-2");
    app.await_ring(3);
    assert_eq!(
        owners(app, load.finish().troubled),
        BTreeSet::from(["cache-2".into()])
    );
}

#[test]
fn the_api_server_restarts() {
    let _namespaces = Namespaces::create();
    install("helm", "injection.enabled=true,networkPolicy.enabled=false");
    let app = &start_apps()[0];
    app.await_ring(3);
    // `kubectl exec` would end with the API server, so the load has a proxy of its own.
    // A starting API server takes all the CPU of a small node, and no member is to be blamed for
    // that.
    let (proxy, _kubeconfig) = outside("shop", "--service cache/cache --timeout 5s");
    let node = std::env::var("MEMRING_TEST_NODE").unwrap();
    let proxy = proxy.ready();
    let load = Load::start(&[proxy.address], "key", 1000);
    sh(&format!("{node} pkill -KILL -x kube-apiserver"));
    eventually("the proxy notices", || {
        proxy.metric("memring_discovery_errors_total") > 0.0
    });
    eventually("the API server is back", || {
        command("kubectl scale -n cache statefulset/cache --replicas 4")
            .output()
            .unwrap()
            .status
            .success()
    });
    eventually("the proxy catches up", || {
        proxy.members().len() == 4 && proxy.metric("memring_discovery_up") == 1.0
    });
    load.finish().assert_warm_and_fresh();
    app.await_ring(4);
    eventually("the sidecar's watch is back", || {
        app.status()["discovery"]["error"].is_null()
    });
}

#[test]
fn each_mistake_gets_one_message_with_its_remedy() {
    let _namespaces = Namespaces::create();
    install("helm", "keeper.enabled=false,memcached.preStopSeconds=1");
    for (namespace, arguments, remedy) in [
        (
            "other",
            "--service cache/cache",
            "add the pod's namespace to clientNamespaces",
        ),
        (
            "shop",
            "--service cache/cache --endpoints",
            "list and watch on endpoints;",
        ),
        (
            "shop",
            "--service cache/cash",
            "there is no Service cash in namespace cache",
        ),
        (
            "shop",
            "--service cache/cache --port-name mc",
            "set --port-name to one of memcache (11211)",
        ),
    ] {
        let (proxy, _kubeconfig) = outside(namespace, arguments);
        eventually(remedy, || http(proxy.admin, "/readyz").1.contains(remedy));
        std::thread::sleep(LONGER_THAN_A_RETRY);
        assert_eq!(proxy.process.log().matches("ERROR").count(), 1);
        assert_eq!(http(proxy.admin, "/readyz").0, 503);
        assert_eq!(proxy.connect().get("a"), None);
    }

    // An application starts, and stays ready, although its sidecar may not watch.
    apply(&workload("Deployment", "other", "forbidden", 0, None));
    run(
        command("kubectl patch deployment forbidden -n other --patch").arg(sh(
            "kubectl get configmap cache-sidecar -n cache -o jsonpath={.data.patch}",
        )),
    );
    sh("kubectl scale deployment forbidden -n other --replicas 1");
    assert!(
        App::pods_of("other", "forbidden")[0]
            .log("memring")
            .contains("403")
    );

    sh("kubectl create role endpoints -n cache --verb list,watch --resource endpoints");
    sh(
        "kubectl create rolebinding endpoints -n cache --role endpoints --serviceaccount \
         shop:default",
    );
    let proxies = [
        "--service cache/cache --endpoints",
        "--service cache/cache --port-name memcache",
    ]
    .map(|arguments| outside("shop", arguments));
    sh("kubectl scale -n cache statefulset/cache --replicas 2");
    for (proxy, _) in &proxies {
        eventually("it follows", || {
            http(proxy.admin, "/readyz").0 == 200 && proxy.members() == ["cache-0", "cache-1"]
        });
    }
}
