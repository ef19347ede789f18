//! From plain memcached pods to the chart's, and back, by the steps of `docs/moving.md`.

use std::fs;

use serde::Deserialize;
use serde_json::{Value, json};

use crate::cluster::*;
use crate::support::{eventually, run};

#[derive(Debug, Deserialize)]
struct Counts {
    reads: u64,
    hits: u64,
    stale: u64,
}

impl Counts {
    #[track_caller]
    fn assert_warm_and_fresh(&self, step: &str) {
        println!("{step}: {self:?}");
        assert!(self.hits * 1000 >= self.reads * 999, "{step}: {self:?}");
        assert_eq!(self.stale, 0, "{step}: {self:?}");
    }
}

/// Has the application use these `paths` from now on, and read every key through each.
#[track_caller]
fn go_on(load: &mut Load, paths: &str, step: &str) {
    let counts: Counts = serde_json::from_str(&load.ask(paths)).unwrap();
    counts.assert_warm_and_fresh(step);
}

/// Starts a Deployment of one container, and returns its pods.
fn deploy(namespace: &str, name: &str, replicas: u32, container: Value) -> Vec<App> {
    let inject = (name == "canary").then_some("cache");
    let mut deployment = workload("Deployment", namespace, name, replicas, inject);
    for (field, value) in container.as_object().unwrap() {
        deployment["spec"]["template"]["spec"]["containers"][0][field] = value.clone();
    }
    apply(&deployment);
    App::pods_of(namespace, name)
}

fn deploy_python(name: &str) -> App {
    let container = json!({
        "image": "python:e2e",
        "args": ["-c", "import signal; signal.pause()"],
        "env": [{"name": "PYTHONHOME", "value": "/usr"}],
    });
    deploy("shop", name, 1, container).remove(0)
}

fn application(pod: &App, mode: &str, servers: &[String]) -> std::process::Command {
    let mut command = pod.exec("python3 -c");
    command.arg(fs::read_to_string("tests/e2e/moving_app.py").unwrap());
    command.arg(mode).args(servers);
    command
}

fn adopt(servers: &[String]) -> String {
    let pod = "kubectl run adopt -n default --image memring:e2e --restart Never --";
    sh(&format!("{pod} adopt --helm {}", servers.join(" ")));
    sh("kubectl wait -n default pod/adopt --for jsonpath={.status.phase}=Succeeded");
    let values = sh("kubectl logs -n default adopt");
    sh("kubectl delete -n default pod/adopt");
    values
}

#[test]
fn a_cache_that_a_client_has_filled_moves_in_warm_and_can_move_back() {
    let _namespaces = Namespaces::create();
    let memcached = json!({"image": "memcached:e2e", "args": []});
    deploy("other", "memcached", 3, memcached);
    let mut servers = Vec::new();
    for pod in get("-n other pods")["items"].as_array().unwrap() {
        servers.push(format!(
            "{}:11211",
            pod["status"]["podIP"].as_str().unwrap()
        ));
    }
    run(&mut application(&deploy_python("old"), "fill", &servers));

    let adopted = tempfile::NamedTempFile::new().unwrap();
    let values = adopt(&servers);
    println!("{values}");
    assert!(values.contains("scheme: pymemcache"), "{values}");
    fs::write(&adopted, values).unwrap();
    let helm = |arguments: &str| {
        let own = format!("{IMAGES},clientNamespaces={{shop}},injection.enabled=true");
        let line = "helm upgrade --install cache charts/memring -n cache --wait";
        command(format!("{line} --set {own} {arguments}").trim())
    };
    let with_old = format!("--values {}", adopted.path().display());
    let moving = format!("{with_old} --set memcached.enabled=true,move.enabled=true");

    run(&mut helm(&with_old));
    await_injection();
    assert!(sh("helm test cache -n cache").contains("Succeeded"));
    let canary = deploy_python("canary");
    let mut load = Load::start(&mut application(&canary, "load", &servers));
    go_on(&mut load, "direct sidecar", "side by side");
    go_on(&mut load, "sidecar", "on the sidecar");

    run(&mut helm(&moving));
    canary.await_ring(3);
    await_sidecar_with("MEMRING_OLD_MEMBER");
    apply(&workload("Deployment", "shop", "later", 1, Some("cache")));
    let later = App::pods_of("shop", "later").remove(0);
    later.assert_first_request_worked();
    sh("kubectl scale statefulset cache -n cache --replicas 5");
    assert_eq!(canary.await_ring(5), later.await_ring(5));
    assert_eq!(canary.status()["placement"]["scheme"], "memring");
    go_on(&mut load, "sidecar", "moved in and scaled out");

    let refusal = helm(&with_old).output().unwrap();
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("scale it to 0"));
    sh("kubectl scale statefulset cache -n cache --replicas 0");
    eventually("the chart's pods are gone", || {
        names("-n cache pods -l app.kubernetes.io/component=cache").is_empty()
    });
    go_on(&mut load, "direct sidecar", "moved back");
    go_on(&mut load, "sidecar", "on the sidecar again");

    sh("kubectl scale statefulset cache -n cache --replicas 3");
    canary.await_ring(3);
    sh("kubectl rollout status statefulset/cache -n cache");
    run(&mut helm(""));
    sh("kubectl rollout status statefulset/cache -n cache");
    sh("kubectl delete deployment memcached -n other --cascade=foreground");
    canary.await_ring(3);
    assert_eq!(names("-n cache statefulsets"), ["cache"]);
    load.result::<Counts>().assert_warm_and_fresh("finished");
}
