//! From plain memcached pods to the chart's, and back, by the steps of `docs/moving.md`.

use std::fs;
use std::process::Command;

use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::cluster::*;
use crate::support::{eventually, run};

const MOVE: &str = "--set memcached.enabled=true,move.enabled=true";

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

fn application(pod: &App, mode: &str, servers: &[String]) -> Command {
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

/// Returns the servers of a cache that a client has filled, and `adopt`'s values for it.
fn start_old_cache() -> (Vec<String>, NamedTempFile) {
    let memcached = json!({"image": "memcached:e2e", "args": []});
    deploy("other", "memcached", 3, memcached);
    let mut servers = Vec::new();
    for pod in get("-n other pods")["items"].as_array().unwrap() {
        let ip = pod["status"]["podIP"].as_str().unwrap();
        servers.push(format!("{ip}:11211"));
    }
    run(&mut application(&deploy_python("old"), "fill", &servers));

    let values = adopt(&servers);
    println!("{values}");
    assert!(values.contains("scheme: pymemcache"), "{values}");
    let adopted = NamedTempFile::new().unwrap();
    fs::write(&adopted, values).unwrap();
    (servers, adopted)
}

fn helm(arguments: &str) -> Command {
    let own = format!("{IMAGES},clientNamespaces={{shop}},injection.enabled=true");
    let line = "helm upgrade --install cache charts/memring -n cache --wait";
    command(format!("{line} --set {own} {arguments}").trim())
}

#[test]
fn a_cache_that_a_client_has_filled_moves_in_warm_and_can_move_back() {
    let _namespaces = Namespaces::create();
    let (servers, adopted) = start_old_cache();
    let with_old = format!("--values {}", adopted.path().display());
    run(&mut helm(&with_old));
    await_injection();
    assert!(sh("helm test cache -n cache").contains("Succeeded"));
    let canary = deploy_python("canary");
    let mut load = Load::start(&mut application(&canary, "load", &servers));
    go_on(&mut load, "direct sidecar", "side by side");
    go_on(&mut load, "sidecar", "on the sidecar");

    run(&mut helm(&format!("{with_old} {MOVE}")));
    canary.await_ring(3);
    await_sidecar_with("MEMRING_OLD_MEMBER");
    apply(&workload("Deployment", "shop", "later", 1, Some("cache")));
    let later = App::pods_of("shop", "later").remove(0);
    later.assert_first_request_worked();
    sh("kubectl scale statefulset cache -n cache --replicas 5");
    assert_eq!(canary.await_ring(5), later.await_ring(5));
    assert_eq!(canary.status()["placement"]["scheme"], "memring");
    go_on(&mut load, "sidecar", "moved in and scaled out");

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

#[test]
fn a_rollback_of_the_move_brings_the_keys_back_and_leaves_plain_members() {
    let _namespaces = Namespaces::create();
    let (servers, adopted) = start_old_cache();
    let with_old = format!("--values {}", adopted.path().display());
    run(&mut helm(&with_old));
    await_injection();
    let canary = deploy_python("canary");
    run(&mut helm(&format!("{with_old} {MOVE}")));
    canary.await_ring(3);

    sh("helm rollback cache 1 -n cache --wait");
    eventually("the chart's pods are gone", || {
        names("-n cache pods").is_empty()
    });
    eventually("the sidecar does without keepers", || {
        canary.status()["keepers"] == false
    });
    let mut load = Load::start(&mut application(&canary, "load", &servers));
    go_on(&mut load, "direct sidecar", "rolled back");
    load.result::<Counts>().assert_warm_and_fresh("finished");
}
