//! Installing, adding the sidecar, upgrading and uninstalling.

use std::collections::BTreeSet;
use std::fs;

use serde_json::{Value, json};

use crate::cluster::*;
use crate::support::{eventually, run};

#[test]
fn the_sidecar_can_be_added_in_three_ways() {
    let _namespaces = Namespaces::create();
    install("helm", "injection.enabled=true");
    assert!(sh("helm test cache -n cache").contains("Succeeded"));

    let injected = start_apps();
    for app in &injected {
        app.assert_first_request_worked();
    }
    assert_eq!(injected[0].memring("set greeting hello"), "stored\n");
    assert_eq!(injected[1].memring("get greeting"), "hello");
    assert!(injected[0].memring("locate greeting").starts_with("cache-"));
    assert!(injected[0].memring("plan --to 6").contains("cache-5"));
    assert!(
        !command(&format!(
            "kubectl exec -n shop {} -c memring -- sh -c true",
            injected[0].name
        ))
        .output()
        .unwrap()
        .status
        .success()
    );

    let mut job = workload("Job", "shop", "job", 1, Some("cache"));
    let spec = &mut job["spec"]["template"]["spec"];
    spec["initContainers"] = spec["containers"].clone();
    spec["volumes"] = json!([{"name": "own", "emptyDir": {}}]);
    spec["initContainers"][0]["name"] = "migrate".into();
    apply(&job);
    sh("kubectl wait -n shop job/job --for condition=Complete --timeout 60s");
    assert!(sh("kubectl logs -n shop job/job -c migrate").contains("STORED"));

    // A real client, which tries only the first address of `localhost`.
    let mut python = workload("Job", "shop", "python", 1, Some("cache"));
    let container = &mut python["spec"]["template"]["spec"]["containers"][0];
    let program = "from pymemcache.client.base import Client; \
        print(Client('localhost:11211').get('greeting'))";
    container["image"] = "python:e2e".into();
    container["args"] = json!(["-c", program]);
    container["env"] = json!([{"name": "PYTHONHOME", "value": "/usr"}]);
    apply(&python);
    sh("kubectl wait -n shop job/python --for condition=Complete --timeout 60s");
    assert_eq!(sh("kubectl logs -n shop job/python -c app"), "b'hello'\n");

    apply(&workload("Deployment", "shop", "patched", 0, None));
    let patch = sh("kubectl get configmap cache-sidecar -n cache --output jsonpath={.data.patch}");
    run(command("kubectl patch deployment patched -n shop --patch").arg(patch));
    sh("kubectl scale deployment patched -n shop --replicas 1");
    App::pods_of("shop", "patched")[0].assert_first_request_worked();

    // A user's chart, with this one as a dependency that points at the existing Service.
    let chart = tempfile::tempdir().unwrap();
    run(command("cp -r tests/e2e/parent-chart/.").arg(chart.path()));
    fs::create_dir(chart.path().join("charts")).unwrap();
    run(command("cp -r charts/memring").arg(chart.path().join("charts")));
    run(command("helm install own -n shop").arg(chart.path()));
    App::pods_of("shop", "own")[0].assert_first_request_worked();
    assert_eq!(names("-n shop statefulsets"), [""; 0]);

    apply(&workload(
        "Deployment",
        "other",
        "outsider",
        1,
        Some("cache"),
    ));
    eventually("its pod exists", || !names("-n other pods").is_empty());
    assert!(
        get("-n other pods")["items"][0]["spec"]["initContainers"].is_null(),
        "a pod outside the client namespaces got the sidecar"
    );
    assert_policy_admits_only_who_needs_it();
}

/// A label selector as `kubectl` takes it.
fn selector(selector: &Value) -> String {
    let labels = selector["matchLabels"]
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, value)| format!("{key}={}", value.as_str().unwrap()));
    let expressions = selector["matchExpressions"]
        .as_array()
        .into_iter()
        .flatten()
        .map(|expression| {
            assert_eq!(expression["operator"], "In");
            let values: Vec<_> = expression["values"]
                .as_array()
                .unwrap()
                .iter()
                .map(|value| value.as_str().unwrap())
                .collect();
            format!(
                "{} in ({})",
                expression["key"].as_str().unwrap(),
                values.join(",")
            )
        });
    labels.chain(expressions).collect::<Vec<_>>().join(",")
}

fn assert_policy_admits_only_who_needs_it() {
    let select = |what: &str, labels: &Value| -> Vec<String> {
        let found = run(command(&format!("kubectl get {what} -o name -l")).arg(selector(labels)));
        found
            .lines()
            .map(|line| line.split_once('/').unwrap().1.into())
            .collect()
    };
    // The test's pod, which Helm has removed by now, and one in the cache's namespace that is no
    // client.
    let test_pod = tempfile::NamedTempFile::new().unwrap();
    fs::write(&test_pod, sh("helm get hooks cache -n cache")).unwrap();
    run(command("kubectl apply -f").arg(test_pod.path()));
    apply(&workload("Deployment", "cache", "neighbour", 1, None));
    eventually("its pod exists", || {
        !names("-n cache pods -l app=neighbour").is_empty()
    });

    let policy = get("-n cache networkpolicy cache")["spec"].clone();
    let admitted = |port: u16| -> BTreeSet<String> {
        let rules = policy["ingress"].as_array().unwrap().iter().filter(|rule| {
            rule["ports"]
                .as_array()
                .unwrap()
                .iter()
                .any(|p| p["port"] == port)
        });
        let peers = rules.flat_map(|rule| rule["from"].as_array().unwrap());
        let pods = peers.flat_map(|peer| {
            let namespaces = peer
                .get("namespaceSelector")
                .map_or(vec!["cache".into()], |labels| select("namespaces", labels));
            namespaces
                .into_iter()
                .flat_map(|namespace| select(&format!("pods -n {namespace}"), &peer["podSelector"]))
        });
        pods.collect()
    };
    let members = ["cache-0", "cache-1", "cache-2"].map(String::from);
    assert_eq!(select("pods -n cache", &policy["podSelector"]), members);
    assert_eq!(admitted(11292), members.clone().into());
    assert_eq!(
        admitted(11211),
        members
            .into_iter()
            .chain(["cache-check".into()])
            .chain(names("-n shop pods"))
            .collect()
    );
}

#[test]
fn upgrades_keep_the_count_and_uninstalling_leaves_nothing() {
    let _namespaces = Namespaces::create();
    let namespaced = sh("kubectl api-resources --verbs list --namespaced -o name")
        .lines()
        .filter(|kind| !kind.starts_with("events"))
        .collect::<Vec<_>>()
        .join(",");
    let everything = || {
        sh(&format!(
            "kubectl get -n cache {namespaced},mutatingadmissionpolicies,\
             mutatingadmissionpolicybindings -o name"
        ))
    };
    eventually("the namespace is complete", || {
        everything().contains("kube-root-ca.crt")
    });
    let before = everything();
    for helm in ["helm", "helm3"] {
        let replicas = || get("-n cache statefulset cache")["spec"]["replicas"].clone();
        let upgrade = |values: &str| {
            command(&format!(
                "{helm} upgrade cache charts/memring -n cache --reuse-values --set {values}"
            ))
        };
        install(helm, "injection.enabled=true,grafanaDashboard.enabled=true");
        assert_eq!(replicas(), 3);
        for count in [4, 2] {
            sh(&format!(
                "kubectl scale statefulset cache -n cache --replicas {count}"
            ));
            run(&mut upgrade(&format!(
                "podDisruptionBudget.maxUnavailable={count}"
            )));
            assert_eq!(replicas(), count, "{helm}");
        }
        let refusal = upgrade("memcached.memoryMib=1").output().unwrap();
        assert!(!refusal.status.success());
        assert!(String::from_utf8_lossy(&refusal.stderr).contains("memoryMib"));
        run(&mut upgrade(
            "autoscaling.enabled=true,autoscaling.minReplicas=2",
        ));
        assert_eq!(replicas(), 2);
        assert!(sh(&format!("{helm} test cache -n cache")).contains("Succeeded"));
        sh(&format!("{helm} uninstall cache -n cache"));
        eventually("nothing is left", || everything() == before);
    }
}

#[test]
fn the_plain_manifests_run_the_example() {
    let _namespaces = Namespaces::create();
    let overlay = tempfile::tempdir().unwrap();
    run(command("cp -r manifests").arg(overlay.path()));
    let images = [
        "memring",
        "docker.io/library/memcached",
        "docker.io/library/busybox",
    ]
    .map(|name| json!({"name": name, "newTag": "e2e"}));
    fs::write(
        overlay.path().join("kustomization.yaml"),
        json!({"resources": ["manifests"], "images": images}).to_string(),
    )
    .unwrap();
    run(command("kubectl apply -k").arg(overlay.path()));
    let app = &App::pods_of("shop", "example")[0];
    eventually("it counts in the cache", || {
        app.log("example").contains("visits: 3")
    });
}
