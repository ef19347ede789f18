//! A real Prometheus with the chart's own alerts, relabelings and dashboard.
//!
//! Its clock cannot be hurried, so every duration in the rules is divided by [`SPEED_UP`], as is
//! the scrape interval.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs;
use std::net::SocketAddr;
use std::ops::RangeBounds;
use std::process::Command;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use regex::{Captures, Regex};
use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{Cache, Process, Proxy, eventually, free_address, http, program, run};

const SPEED_UP: u64 = 30;
const RATE_INTERVAL: &str = "4s";

/// A series of a query's result.
#[derive(Debug)]
pub struct Series {
    pub labels: BTreeMap<String, String>,
    pub value: f64,
}

/// What the Kubernetes discovery and the Prometheus Operator say of a pod.
pub struct Target(Value);

impl Target {
    fn of_pod(address: SocketAddr, namespace: &str, pod: &str, controller: [&str; 2]) -> Self {
        let labels = json!({
            "namespace": namespace,
            "pod": pod,
            "__meta_kubernetes_pod_name": pod,
            "__meta_kubernetes_pod_controller_kind": controller[0],
            "__meta_kubernetes_pod_controller_name": controller[1],
        });
        Self(json!({"targets": [address], "labels": labels}))
    }

    /// A sidecar in the Deployment `workload`.
    pub fn sidecar(proxy: &Proxy, workload: &str) -> Self {
        let replica_set = format!("{workload}-7d9c6b5f4");
        let pod = format!("{replica_set}-x2k8p");
        Self::of_pod(proxy.admin, "shop", &pod, ["ReplicaSet", &replica_set])
    }

    pub fn keeper(cache: &Cache, index: usize) -> Self {
        let pod = format!("cache-{index}");
        Self::of_pod(
            cache.pods[index].admin,
            "cache",
            &pod,
            ["StatefulSet", "cache"],
        )
    }

    /// The sidecar of the workload `web`, and all keepers.
    pub fn all(proxy: &Proxy, cache: &Cache) -> Vec<Self> {
        let mut targets = vec![Self::sidecar(proxy, "web")];
        if cache.has_keepers() {
            targets.extend((0..cache.pods.len()).map(|index| Self::keeper(cache, index)));
        }
        targets
    }

    pub fn exporter(address: SocketAddr) -> Self {
        Self(json!({"targets": [address]}))
    }
}

fn rendered_chart() -> Vec<Value> {
    let values =
        "podMonitor.enabled=true,prometheusRule.enabled=true,grafanaDashboard.enabled=true";
    let text = run(Command::new("helm")
        .env("KUBECONFIG", "/nonexistent")
        .args([
            "template",
            "cache",
            "charts/memring",
            "--namespace",
            "cache",
        ])
        .args(["--kube-version", "1.37.0", "--set", values]));
    let documents = serde_yaml::Deserializer::from_str(&text);
    documents
        .map(|it| Value::deserialize(it).unwrap())
        .collect()
}

fn sped_up(text: &str) -> String {
    let duration = Regex::new(r#"(\[|offset |"for":")(\d+)([mh])"#).unwrap();
    let shorten = |found: &Captures| {
        let unit = if &found[3] == "m" { 60 } else { 3600 };
        let seconds = found[2].parse::<u64>().unwrap() * unit;
        format!("{}{}s", &found[1], seconds / SPEED_UP)
    };
    duration.replace_all(text, shorten).into()
}

pub struct Prometheus {
    address: SocketAddr,
    dashboard: Value,
    _process: Process,
    _directory: TempDir,
}

impl Prometheus {
    /// Returns when each target has been scraped twice, so that rates begin before the incident.
    pub fn start(targets: Vec<Target>) -> Self {
        let objects = rendered_chart();
        let of_kind = |kind: &'static str| objects.iter().filter(move |it| it["kind"] == kind);
        let rules = of_kind("PrometheusRule").next().unwrap()["spec"].to_string();
        let monitor = of_kind("PodMonitor").next().unwrap();
        let relabelings = monitor["spec"]["podMetricsEndpoints"][0]["relabelings"]
            .to_string()
            .replace("targetLabel", "target_label")
            .replace("sourceLabels", "source_labels");
        let dashboard = of_kind("ConfigMap").find_map(|it| it["data"]["memring.json"].as_str());

        let count = targets.len();
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": ["rules.yaml"],
            "scrape_configs": [{
                "job_name": "memring",
                "static_configs": targets.into_iter().map(|it| it.0).collect::<Vec<_>>(),
                "relabel_configs": serde_json::from_str::<Value>(&relabelings).unwrap(),
            }],
        });
        let directory = TempDir::new().unwrap();
        fs::write(directory.path().join("rules.yaml"), sped_up(&rules)).unwrap();
        fs::write(directory.path().join("config.yaml"), config.to_string()).unwrap();

        let address = free_address();
        let process = Process::spawn(
            Command::new(program("prometheus"))
                .current_dir(&directory)
                .args(["--config.file=config.yaml", "--storage.tsdb.path=data"])
                .arg(format!("--web.listen-address={address}")),
        );
        let this = Self {
            address,
            dashboard: serde_json::from_str(dashboard.unwrap()).unwrap(),
            _process: process,
            _directory: directory,
        };
        eventually("Prometheus is ready", || http(address, "/-/ready").0 == 200);
        eventually("the targets have been scraped", || {
            this.query("sum_over_time(up[1m]) >= 2").len() == count
        });
        this
    }

    pub fn query(&self, expression: &str) -> Vec<Series> {
        let encoded = utf8_percent_encode(expression, NON_ALPHANUMERIC);
        let (status, body) = http(self.address, &format!("/api/v1/query?query={encoded}"));
        assert_eq!(status, 200, "{expression}: {body}");
        let answer: Value = serde_json::from_str(&body).unwrap();
        let mut all = Vec::new();
        for series in answer["data"]["result"].as_array().unwrap() {
            all.push(Series {
                labels: serde_json::from_value(series["metric"].clone()).unwrap(),
                value: series["value"][1].as_str().unwrap().parse().unwrap(),
            });
        }
        all
    }

    /// Waits for this many further scrapes, so that all before has been seen and judged.
    pub fn await_scrapes(&self, count: u32) {
        let scrapes = || self.query("max(count_over_time(up[1h]))")[0].value;
        let goal = scrapes() + f64::from(count);
        eventually("Prometheus has scraped", || scrapes() >= goal);
    }

    /// Waits until the alert fires with `labels`, which are written as in a selector.
    #[track_caller]
    pub fn await_alert(&self, name: &str, labels: &str) {
        let firing = format!(r#"ALERTS{{alertname="{name}", alertstate="firing", {labels}}}"#);
        eventually(&firing, || !self.query(&firing).is_empty());
    }

    /// The alerts that have fired at any time, each with its `member` or its `reason`.
    pub fn fired(&self) -> Vec<String> {
        let mut names = Vec::new();
        for series in self.query(r#"max_over_time(ALERTS{alertstate="firing"}[1h])"#) {
            let mut name = series.labels["alertname"].clone();
            for label in ["member", "reason"] {
                name.extend(series.labels.get(label).map(|value| format!(" {value}")));
            }
            names.push(name);
        }
        names.sort();
        names.dedup();
        names
    }

    /// The present values of a panel's lines, by their legends.
    pub fn panel(&self, title: &str) -> BTreeMap<String, f64> {
        let mut panels = self.dashboard["panels"].as_array().unwrap().iter();
        let panel = panels.find(|panel| panel["title"] == title).unwrap();
        let placeholder = Regex::new(r"\{\{(\w+)\}\}").unwrap();

        let mut lines = BTreeMap::new();
        for target in panel["targets"].as_array().unwrap() {
            let expression = sped_up(target["expr"].as_str().unwrap())
                .replace("$cache", "cache/cache")
                .replace("$__rate_interval", RATE_INTERVAL);
            for series in self.query(&expression) {
                let label =
                    |name: &Captures| series.labels.get(&name[1]).cloned().unwrap_or_default();
                let legend =
                    placeholder.replace_all(target["legendFormat"].as_str().unwrap(), label);
                lines.insert(legend.trim().into(), series.value);
            }
        }
        lines
    }

    /// Waits until a panel has a line with this `legend`, whose value lies in `range`.
    #[track_caller]
    pub fn await_panel(&self, title: &str, legend: &str, range: impl RangeBounds<f64> + Debug) {
        eventually(&format!("{title} has {legend:?} in {range:?}"), || {
            let lines = self.panel(title);
            lines.get(legend).is_some_and(|value| range.contains(value))
        });
    }
}
