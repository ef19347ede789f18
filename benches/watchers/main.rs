//! What sidecars cost a real API server, and what watching costs a sidecar. `make bench-watchers`
//! runs it.
//!
//! The watchers make the sidecar's own request, each on its own connection, but share one process
//! and do not parse the events: 500 proxies on the API server's two cores would measure the
//! machine.

#![allow(
    missing_docs,
    dead_code,
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic
)]

#[path = "../../tests/e2e/cluster.rs"]
mod cluster;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use futures::{AsyncBufReadExt, StreamExt};
use kube::config::Kubeconfig;
use serde_json::json;
use tokio::sync::mpsc;
use tokio::time::sleep;

use self::cluster::{Namespaces, apply, kubeconfig, sh};
use self::support::{Proxy, free_address};

const WATCHERS: usize = 500;
const CHANGES: u32 = 10;
const QUIET: Duration = Duration::from_secs(60);

fn idle_sidecar() {
    cluster::install(
        "helm",
        "memcached.initialReplicas=10,memcached.resources.requests.cpu=10m",
    );
    let mut command = support::memring();
    command
        .args(["proxy", "--service", "cache/cache"])
        .env("KUBECONFIG", kubeconfig());
    let proxy = Proxy::spawn(&mut command, free_address()).ready();
    std::thread::sleep(Duration::from_secs(3));
    let before = proxy.process.cpu();
    std::thread::sleep(QUIET);
    let cpu = (proxy.process.cpu() - before).div_duration_f64(QUIET) * 100.0;
    let resident = proxy.process.memory("VmRSS");
    assert_eq!(proxy.members().len(), 10);
    assert_eq!(proxy.ring()["keepers"], true);
    println!(
        "the image's proxy, idle, watching 10 pods with keepers: {:.1} MiB, {cpu:.3}% of a core",
        resident as f64 / 1048576.0
    );
    sh("helm uninstall cache -n cache --wait");
}

/// CPU seconds so far, and resident MiB.
fn api_server() -> (f64, f64) {
    let metrics = sh("kubectl get --raw /metrics");
    let value = |name| {
        metrics
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
            .trim()
            .parse::<f64>()
            .unwrap()
    };
    (
        value("process_cpu_seconds_total "),
        value("process_resident_memory_bytes ") / 1048576.0,
    )
}

/// Percent of a core.
async fn quiet_cpu() -> f64 {
    let before = api_server().0;
    sleep(QUIET).await;
    (api_server().0 - before) / QUIET.as_secs_f64() * 100.0
}

/// A slice as the controller writes it. Nothing connects to its addresses.
fn slice(members: usize, change: u32) -> serde_json::Value {
    let endpoints = (0..members).map(|index| {
        let name = format!("cache-{index}");
        let is_ready = index > 0 || change.is_multiple_of(2);
        json!({
            "addresses": [format!("10.244.2.{}", index + 1)],
            "hostname": name,
            "nodeName": "node-of-a-large-cluster",
            "zone": "region-1a",
            "conditions": {"ready": is_ready, "serving": true, "terminating": false},
            "targetRef": {
                "kind": "Pod",
                "namespace": "other",
                "name": name,
                "uid": "00000000-0000-0000-0000-000000000000",
            },
        })
    });
    json!({
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "addressType": "IPv4",
        "endpoints": endpoints.collect::<Vec<_>>(),
        "metadata": {
            "name": "wide",
            "namespace": "other",
            "labels": {"kubernetes.io/service-name": "wide"},
        },
        "ports": [{"name": "memcache", "port": 11211}],
    })
}

async fn client() -> kube::Client {
    let file = Kubeconfig::read_from(kubeconfig()).unwrap();
    kube::Client::try_from(
        kube::Config::from_custom_kubeconfig(file, &Default::default())
            .await
            .unwrap(),
    )
    .unwrap()
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let _namespaces = Namespaces::create();
    idle_sidecar();
    apply(&slice(10, 0));
    let path = "/apis/discovery.k8s.io/v1/namespaces/other/endpointslices";
    let base_cpu = quiet_cpu().await;
    let base_memory = api_server().1;
    let (sender, mut events) = mpsc::unbounded_channel();
    for _ in 0..WATCHERS {
        let request = hyper::Request::get(format!(
            "{path}?watch=true&labelSelector=kubernetes.io%2Fservice-name%3Dwide"
        ));
        let stream = client()
            .await
            .request_stream(request.body(Vec::new()).unwrap())
            .await
            .unwrap();
        let sender = sender.clone();
        tokio::spawn(
            stream
                .lines()
                .map(move |line| sender.send(line.map_or(0, |line| line.len())))
                .count(),
        );
        events.recv().await.unwrap();
    }
    let cpu = quiet_cpu().await;
    let memory = api_server().1;
    println!(
        "API server without and with {WATCHERS} quiet watchers: {base_memory:.0} and {memory:.0} \
         MiB, {base_cpu:.1}% and {cpu:.1}% of a core"
    );

    let writer = client().await;
    for members in [10, 100] {
        let before = api_server().0;
        let mut times = Vec::new();
        let mut bytes = 0;
        for change in 1..=CHANGES {
            let request = hyper::Request::patch(format!("{path}/wide"))
                .header("content-type", "application/merge-patch+json");
            let started = Instant::now();
            writer
                .request_text(
                    request
                        .body(slice(members, change).to_string().into())
                        .unwrap(),
                )
                .await
                .unwrap();
            for _ in 0..WATCHERS {
                bytes = events.recv().await.unwrap();
            }
            times.push(started.elapsed());
            sleep(Duration::from_millis(200)).await;
        }
        times.sort();
        let cpu = (api_server().0 - before) * 1e3 / f64::from(CHANGES);
        println!(
            "a slice of {members}: {bytes} bytes an event; \
             the last watcher has it after {:.0?} (at worst {:.0?}); {cpu:.0} ms of CPU a change",
            times[times.len() / 2],
            times[times.len() - 1]
        );
    }
}
