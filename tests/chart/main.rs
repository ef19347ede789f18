//! The chart as real Helm renders it, and its alerts and dashboard against real metrics.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

mod settings;
mod values;

use std::fs;
use std::process::Command;

use regex::Regex;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::support::{Zones, http, run};

const EVERYTHING: &str = "injection.enabled=true,autoscaling.enabled=true,\
    podMonitor.enabled=true,prometheusRule.enabled=true,grafanaDashboard.enabled=true,\
    nodeProxy.enabled=true,networkPolicy.egress.enabled=true";

fn helm_template(chart: &str) -> Command {
    let mut command = Command::new("helm");
    command.env("KUBECONFIG", "/nonexistent");
    command.args([
        "template",
        "cache",
        chart,
        "--namespace",
        "cache",
        "--kube-version",
        "1.37.0",
    ]);
    command
}

fn template(values: &str) -> Command {
    let mut command = helm_template("charts/memring");
    command.args(["--set", values]);
    command
}

fn objects(command: &mut Command) -> Vec<Value> {
    serde_yaml::Deserializer::from_str(&run(command))
        .map(|document| Value::deserialize(document).unwrap())
        .collect()
}

fn render(values: &str, kind: &str) -> Vec<Value> {
    objects(&mut template(values))
        .into_iter()
        .filter(|object| object["kind"] == kind)
        .collect()
}

#[test]
fn the_manifests_are_those_of_the_chart() {
    let directory = tempfile::tempdir().unwrap();
    run(Command::new("scripts/manifests")
        .env("KUBECONFIG", "/nonexistent")
        .arg(directory.path()));
    for name in ["cache.yaml", "sidecar-patch.yaml"] {
        let [rendered, committed] = [
            directory.path().join(name),
            format!("manifests/{name}").into(),
        ]
        .map(|path| fs::read_to_string(path).unwrap());
        assert!(
            rendered == committed,
            "manifests/{name} is out of date: run `make manifests`"
        );
    }
}

#[test]
fn resources_follow_the_memory_size_and_the_count_can_be_left_out() {
    let set = &render(
        "memcached.memoryMiB=2000000,memcached.initialReplicas=null,keeper.copyRate=2000000",
        "StatefulSet",
    )[0]["spec"];
    let [memcached, keeper] = [0, 1].map(|index| &set["template"]["spec"]["containers"][index]);
    assert_eq!(set["replicas"], Value::Null);
    assert_eq!(memcached["args"][0], json!("--memory-limit=2000000"));
    assert_eq!(
        memcached["resources"],
        json!({
            "requests": {"cpu": "100m", "memory": "2400100Mi"},
            "limits": {"memory": "3000100Mi"},
        })
    );
    assert!(
        keeper["env"]
            .as_array()
            .unwrap()
            .contains(&json!({"name": "MEMRING_COPY_RATE", "value": "2000000"}))
    );
    assert_eq!(
        render("memcached.replicas=0", "StatefulSet")[0]["spec"]["replicas"],
        0
    );
}

#[track_caller]
fn assert_refused(values: &str, name: &str) {
    let output = template(values).output().unwrap();
    assert!(!output.status.success(), "{values}: {output:?}");
    assert!(
        String::from_utf8_lossy(&output.stderr).contains(name),
        "{values}: {output:?}"
    );
}

#[test]
fn settings_that_do_not_fit_together_are_refused_by_name() {
    for (values, name) in [
        ("podMonitor=null", "podMonitor"),
        ("proxy.settings.listen=localhost:11290", "proxy.adminPort"),
        (
            "proxy.settings.listen=unix:/run/a.sock,injection.enabled=true",
            "memring/socket",
        ),
        (
            "proxy.settings.member={a=b:1,a=c:1},memcached.enabled=false",
            "twice",
        ),
        (
            "nodeProxy.enabled=true,nodeProxy.settings.timeout=1",
            "nodeProxy.settings.timeout",
        ),
        ("proxy.settings.member={a=b:1}", "move.enabled"),
        (
            "proxy.settings.member={b:1},memcached.enabled=false",
            "NAME=HOST:PORT",
        ),
        ("move.enabled=true", "proxy.settings.member"),
        (
            "placement.scheme=jump,placement.virtualNodes=8",
            "placement.virtualNodes",
        ),
    ] {
        assert_refused(values, name);
    }
}

#[test]
fn values_that_cannot_work_are_refused_by_name() {
    for (values, name) in [
        ("proxy.settings.timout=1s", "timout"),
        ("clientNamespaces={Shop!}", "clientNamespaces"),
        ("memcached.enabled=false", "existingService.name"),
        ("existingService.name=other", "memcached.enabled=false"),
        (
            "memcached.replicas=3,autoscaling.enabled=true",
            "memcached.replicas",
        ),
        ("memcached.maxItemSizeMiB=32", "proxy.memoryLimitMiB"),
        (
            "memcached.maxItemSizeMiB=2,nodeProxy.enabled=true,nodeProxy.memoryLimitMiB=4",
            "nodeProxy.memoryLimitMiB",
        ),
        (
            "memcached.extstore.enabled=true,memcached.maxItemSizeMiB=8",
            "ext_wbuf_size",
        ),
        ("tls.enabled=true", "tls.existingSecret"),
        (
            "tls.enabled=true,tls.certManager.issuerRef.name=a,clientNamespaces={shop}",
            "ClusterIssuer",
        ),
        ("auth.enabled=true", "auth.existingSecret"),
        (
            "nodeProxy.enabled=true,nodeProxy.clientCertificates=true",
            "nodeProxy.tlsSecret",
        ),
        ("proxy.pools[0].name=a,proxy.pools[0].service=a", "prefixes"),
        ("image.digest=abc", "digest"),
        ("zones={a}", "zones"),
        ("zones={a,a}", "zones"),
        ("zones={a,b},keeper.enabled=false", "keeper.enabled"),
        (
            "zones={a,b},replication.standbyZones={c}",
            "which is not in zones",
        ),
        (
            "zones={a,b},replication.standbyZones={a,b}",
            "replication.standbyZones",
        ),
        (
            "zones={a,a-zone-with-a-name-that-leaves-no-room-for-ours-1},fullnameOverride=cache",
            "fullnameOverride",
        ),
        ("mesh=consul", "mesh"),
        ("autoscaling.targetCPU=half", "targetCPU"),
        (
            "networkPolicy.egress.apiServerCIDRs={10.0.0.1}",
            "apiServerCIDRs",
        ),
    ] {
        assert_refused(values, name);
    }
}

#[test]
fn the_label_gets_a_policy_from_1_36_on_and_a_webhook_before() {
    for (version, has_policy) in [
        ("1.30.0", false),
        ("1.35.9-gke.1", false),
        ("1.36.0-eks", true),
    ] {
        let mut command = template("injection.enabled=true");
        let objects = objects(command.args(["--kube-version", version]));
        let has = |kind| objects.iter().any(|object| object["kind"] == kind);
        assert_eq!(has("MutatingAdmissionPolicy"), has_policy, "{version}");
        assert_eq!(
            has("MutatingWebhookConfiguration"),
            !has_policy,
            "{version}"
        );
        assert!(has("ValidatingAdmissionPolicy"), "{version}");
    }
}

#[test]
fn the_manuals_recipe_for_argo_cd_covers_all_that_must_not_be_rendered_anew() {
    let manual = fs::read_to_string("docs/clusters.md").unwrap();
    let mut blocks = manual.split("```yaml\n");
    let block = blocks.find(|it| it.contains("ignoreDifferences")).unwrap();
    let recipe: Value = serde_yaml::from_str(block.split("```").next().unwrap()).unwrap();
    let rules = recipe["spec"]["ignoreDifferences"].as_array().unwrap();

    let values = "zones={a,b},injection.enabled=true,injection.method=webhook";
    let [first, second] = [(); 2].map(|()| objects(&mut template(values)));
    let mut covered = 0;
    for (mut first, mut second) in first.into_iter().zip(second) {
        let name = first["metadata"]["name"].clone();
        if first["kind"] == "StatefulSet" {
            second["spec"]["replicas"] = 6.into();
        }
        for rule in rules {
            if rule["kind"] != first["kind"] || (rule["name"].is_string() && rule["name"] != name) {
                continue;
            }
            let pointer = rule["jsonPointers"][0].as_str().unwrap();
            first.pointer_mut(pointer).unwrap().take();
            second.pointer_mut(pointer).unwrap().take();
            covered += 1;
        }
        assert!(first == second, "{} {name}", first["kind"]);
    }
    assert_eq!(covered, 4);
}

#[test]
fn every_proxy_setting_that_the_manual_names_is_in_the_schema() {
    let schema = fs::read_to_string("charts/memring/values.schema.json").unwrap();
    let schema: Value = serde_json::from_str(&schema).unwrap();
    let settings = &schema["definitions"]["settings"]["properties"];
    let named = Regex::new(r"[pP]roxy\.settings\.([a-z-]+)").unwrap();

    let mut count = 0;
    for page in fs::read_dir("docs").unwrap() {
        let path = page.unwrap().path();
        if path.extension().is_none_or(|extension| extension != "md") {
            continue;
        }
        for found in named.captures_iter(&fs::read_to_string(&path).unwrap()) {
            assert!(settings[&found[1]].is_object(), "{path:?}: {}", &found[1]);
            count += 1;
        }
    }
    assert!(count > 0);
}

#[test]
fn every_alert_names_a_section_of_the_runbooks() {
    let runbooks = fs::read_to_string("docs/runbooks.md").unwrap();
    let mut sections = Vec::new();
    for line in runbooks.lines() {
        if let Some(heading) = line.strip_prefix("### ") {
            let anchor = heading.to_lowercase().replace(' ', "-");
            sections.push(json!(format!("docs/runbooks.md#{anchor}")));
        }
    }

    let rule = &render(EVERYTHING, "PrometheusRule")[0];
    let alerts = rule["spec"]["groups"][0]["rules"].as_array().unwrap();
    assert!(alerts.len() > 20);
    for alert in alerts {
        let link = &alert["annotations"]["runbook_url"];
        assert!(sections.contains(link), "{}: {link}", alert["alert"]);
    }
}

#[test]
fn the_alerts_fire_and_every_metric_that_is_named_exists() {
    let directory = tempfile::tempdir().unwrap();
    let rules = render(EVERYTHING, "PrometheusRule")[0]["spec"].to_string();
    let configs = render(EVERYTHING, "ConfigMap");
    let dashboard = configs
        .iter()
        .find_map(|config| config["data"]["memring.json"].as_str())
        .unwrap();
    let panels = serde_json::from_str::<Value>(dashboard).unwrap()["panels"].clone();
    let queries = panels
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = queries.enumerate().map(|(n, query)| {
        let expression = query["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "1m");
        json!({"record": format!("q{n}"), "expr": expression})
    });
    fs::write(
        directory.path().join("queries.yaml"),
        json!({"groups": [{"name": "dashboard", "rules": queries.collect::<Vec<_>>()}]})
            .to_string(),
    )
    .unwrap();
    fs::write(directory.path().join("rules.yaml"), &rules).unwrap();
    fs::copy(
        "tests/chart/alerts_test.yaml",
        directory.path().join("test.yaml"),
    )
    .unwrap();
    run(Command::new("promtool").current_dir(&directory).args([
        "check",
        "rules",
        "rules.yaml",
        "queries.yaml",
    ]));
    run(Command::new("promtool")
        .current_dir(&directory)
        .args(["test", "rules", "test.yaml"]));

    let zones = Zones::start(2, 1);
    let proxy = zones.proxy(0, &[]);
    let pages = [proxy.admin, zones.caches[0].pods[0].admin].map(|admin| http(admin, "/metrics").1);
    let name = Regex::new("memring_[a-z_]+").unwrap();
    let exported: Vec<_> = pages
        .iter()
        .flat_map(|page| name.find_iter(page))
        .map(|found| found.as_str())
        .collect();
    let documented = fs::read_to_string("docs/operations.md").unwrap();
    for used in [&rules[..], dashboard, &documented]
        .iter()
        .flat_map(|text| name.find_iter(text))
    {
        assert!(
            exported.contains(&used.as_str()),
            "{} is not exported",
            used.as_str()
        );
    }
    for family in pages
        .iter()
        .flat_map(|page| page.lines())
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(documented.contains(family), "{family} is not documented");
    }
}

#[test]
fn the_manuals_rule_for_evictions_gives_the_metric_that_the_hpa_asks_for() {
    let manual = fs::read_to_string("docs/clusters.md").unwrap();
    let block = manual
        .split("```yaml\n")
        .find(|block| block.contains("metricsQuery"))
        .unwrap();
    let adapter: Value = serde_yaml::from_str(block.split("```").next().unwrap()).unwrap();
    let rule = &adapter["rules"]["custom"][0];
    let hpa = &render(
        "autoscaling.enabled=true,autoscaling.targetEvictionsPerSecond=0.5",
        "HorizontalPodAutoscaler",
    )[0];
    assert_eq!(
        rule["name"]["as"],
        hpa["spec"]["metrics"][1]["pods"]["metric"]["name"]
    );

    let query = rule["metricsQuery"]
        .as_str()
        .unwrap()
        .replace("<<.Series>>", rule["seriesQuery"].as_str().unwrap())
        .replace("<<.LabelMatchers>>", r#"pod="a""#)
        .replace("<<.GroupBy>>", "pod");
    let test = json!({"tests": [{
        "interval": "30s",
        "input_series": [{
            "series": r#"memring_memcached_evictions_total{pod="a"}"#,
            "values": "0+240x60",
        }],
        "promql_expr_test": [{
            "expr": query,
            "eval_time": "30m",
            "exp_samples": [{"labels": r#"{pod="a"}"#, "value": 8}],
        }],
    }]});
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, test.to_string()).unwrap();
    run(Command::new("promtool")
        .args(["test", "rules"])
        .arg(file.path()));
}

#[test]
fn a_parent_chart_can_use_the_helpers() {
    let chart = tempfile::tempdir().unwrap();
    run(Command::new("cp")
        .args(["-r", "tests/e2e/parent-chart/."])
        .arg(chart.path()));
    fs::create_dir(chart.path().join("charts")).unwrap();
    run(Command::new("cp")
        .args(["-r", "charts/memring"])
        .arg(chart.path().join("charts")));
    let objects = objects(
        helm_template(chart.path().to_str().unwrap())
            .args(["--set", "global.imageRegistry=a.test"]),
    );
    let pod = &objects
        .iter()
        .find(|object| object["kind"] == "Deployment")
        .unwrap()["spec"]["template"]["spec"];
    assert_eq!(pod["initContainers"][0]["image"], "a.test/memring:e2e");
    assert_eq!(pod["containers"][0]["securityContext"]["runAsUser"], 65532);
}
