//! The label and the annotations, under the policy and the webhook. `make e2e-older` runs these on
//! a Kubernetes that has no such policy.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::cluster::*;
use crate::support::{eventually, run};

fn has_policies() -> bool {
    sh("kubectl api-resources -o name").contains("mutatingadmissionpolicies")
}

fn upgrade(values: &str) {
    sh(&format!(
        "helm upgrade cache charts/memring -n cache --wait --reuse-values --set {values}"
    ));
}

/// Gives the node the images that the README's commands name.
fn tag_images(readme: &str) {
    let pushed = readme
        .lines()
        .find_map(|it| it.strip_prefix("docker push "));
    let values: Value =
        serde_yaml::from_str(&fs::read_to_string("charts/memring/values.yaml").unwrap()).unwrap();
    let version = values["memcached"]["image"]["tag"].as_str().unwrap();
    let memcached = format!("docker.io/library/memcached:{version}");
    let node = std::env::var("MEMRING_TEST_NODE").unwrap();
    for (name, tag) in [("memring", pushed.unwrap()), ("memcached", &memcached)] {
        sh(&format!(
            "{node} ctr -n k8s.io images tag --force docker.io/library/{name}:e2e {tag}"
        ));
    }
}

#[test]
fn the_readmes_install_works_as_printed_and_new_pods_follow_an_upgrade() {
    if let Ok(version) = std::env::var("MEMRING_TEST_KUBERNETES") {
        assert!(sh("kubectl get --raw /version").contains(&version));
    }
    let _namespaces = Namespaces::create();
    let readme = fs::read_to_string("README.md").unwrap();
    tag_images(&readme);
    let (_, rest) = readme.split_once("\nhelm install ").unwrap();
    let arguments = rest.split("```").next().unwrap();
    let mut shell = Command::new("sh");
    shell.env("KUBECONFIG", kubeconfig());
    run(shell.args(["-c", &format!("helm install {arguments}")]));
    assert!(sh("helm test cache --namespace cache").contains("Succeeded"));
    let webhooks = names("mutatingwebhookconfigurations");
    assert_eq!(webhooks.is_empty(), has_policies());

    for app in start_apps() {
        app.assert_first_request_worked();
    }
    upgrade("proxy.settings.timeout=321ms");
    await_sidecar_with("321ms");
}

#[test]
fn the_webhook_outlasts_restarts_and_upgrades_and_only_labelled_pods_need_it() {
    let _namespaces = Namespaces::create();
    let values = "injection.enabled=true,injection.method=webhook";
    install("helm3", &format!("{values},memcached.initialReplicas=1"));
    await_injection();
    let certificate = || get("-n cache secret cache-webhook")["data"].take();
    let first = certificate();

    // No pod is refused, or gets no sidecar, while the webhook's pods are replaced.
    let admit_during = |work: &(dyn Fn() + Sync)| {
        std::thread::scope(|scope| {
            let worker = scope.spawn(work);
            while !worker.is_finished() {
                let pod = admit(|_| {}).unwrap();
                assert_eq!(pod["spec"]["initContainers"][0]["name"], "memring");
            }
        });
    };
    let await_rollout = || {
        sh("kubectl rollout status -n cache deployment/cache-webhook");
        let pods = "-n cache pods -l app.kubernetes.io/component=webhook";
        eventually("the old pods are gone", || names(pods).len() == 2);
    };
    admit_during(&|| {
        sh("kubectl rollout restart -n cache deployment/cache-webhook");
        await_rollout();
    });
    admit_during(&|| {
        upgrade("proxy.settings.timeout=321ms");
        await_rollout();
    });
    assert!(admit(|_| {}).unwrap().to_string().contains("321ms"));
    assert_eq!(certificate(), first);

    sh("kubectl scale -n cache deployment/cache-webhook --replicas 0");
    eventually("labelled pods are refused", || {
        admit(|_| {}).is_err_and(|error| error.contains("cache-webhook"))
    });
    let unlabelled = admit(|pod| pod["metadata"]["labels"] = json!({})).unwrap();
    assert_eq!(unlabelled["spec"]["initContainers"], Value::Null);
    sh("kubectl scale -n cache deployment/cache-webhook --replicas 1");
    await_injection();
}

/// The spec of a pod with these annotations. It has an init container and a mount of its own.
fn admit_annotated(annotations: &Value) -> Result<Value, String> {
    let mut pod = admit(|pod| {
        for (name, value) in annotations.as_object().unwrap() {
            pod["metadata"]["annotations"][format!("memring/{name}")] = value.clone();
        }
        let spec = &mut pod["spec"];
        spec["initContainers"] = spec["containers"].clone();
        spec["initContainers"][0]["name"] = "migrate".into();
        spec["volumes"] = json!([{"name": "own", "emptyDir": {}}]);
        spec["containers"][0]["volumeMounts"] = json!([{"name": "own", "mountPath": "/own"}]);
    })?;
    let env = pod["spec"]["initContainers"][0]["env"].as_array_mut();
    env.unwrap().sort_by_key(|it| it["name"].to_string());
    Ok(pod["spec"].take())
}

fn variable(spec: &Value, name: &str) -> Value {
    let env = spec["initContainers"][0]["env"].as_array().unwrap();
    let mut found = env.iter().filter(|it| it["name"] == name);
    let value = found.next().map(|it| it["value"].clone());
    assert_eq!(found.next(), None);
    value.unwrap_or_default()
}

fn check_refusals() {
    for (annotations, named) in [
        (
            json!({"socket": "/dev/shm/a.sock"}),
            "memring/socket must be",
        ),
        (
            json!({"limits.memory": "24Mi"}),
            "memring/limits.memory must have",
        ),
        (
            json!({"limits.cpu": "1", "requests.cpu": "1500m"}),
            "memring/requests.cpu must not",
        ),
        (
            json!({"memory-limit": "8192MiB", "max-value-size": "2048MiB"}),
            "1024MiB",
        ),
        (
            json!({"timeout": "250"}),
            "memring/timeout must be a duration",
        ),
        (json!({"timout": "250ms"}), "memring/timout is unknown"),
        (json!({"member": "a=b:1"}), "memring/member is unknown"),
        (json!({"threads": "many"}), "memring/threads must be"),
        (json!({"threads": "17"}), "memring/threads"),
        (
            json!({"limits.memory": "lots"}),
            "memring/limits.memory must be",
        ),
        (json!({"admin-port": "99999"}), "memring/admin-port must be"),
        (json!({"admin-port": "11211"}), "memring/admin-port"),
        (json!({"socket": "/tmp/a.sock"}), "memring/socket must be"),
        (
            json!({"socket": "/var/run/secrets/a.sock"}),
            "memring/socket must name",
        ),
        (json!({"max-value-size": "17MiB"}), "memring/max-value-size"),
        (
            json!({"bounded-load-prefix": "a"}),
            "needs memring/bounded-load",
        ),
    ] {
        let refusal = admit_annotated(&annotations).unwrap_err();
        assert!(refusal.contains(named), "{annotations}: {refusal}");
    }
}

/// Returns the specs that the valid annotations give.
fn check_annotations() -> [Value; 5] {
    check_refusals();
    let specs = [
        json!({}),
        json!({"requests.memory": "1G"}),
        json!({
            "timeout": "1s", "threads": "2", "memory-limit": "100MiB", "max-connections": "1000",
            "near-cache-size": "1500KiB", "near-cache-prefix": "$(HOME):", "requests.cpu": "0.5",
        }),
        json!({"near-cache": "off", "socket": "true", "limits.cpu": "10m"}),
        json!({
            "socket": "/run/php/cache.sock", "listen": "localhost:21211", "admin-port": "21290",
            "limits.memory": "1Gi",
        }),
    ]
    .map(|annotations| admit_annotated(&annotations).unwrap());
    let [plain, large, tuned, without_near_cache, moved] = &specs;
    let limit = |spec: &Value| spec["initContainers"][0]["resources"]["limits"]["memory"].clone();

    // Without annotations the limit is the one that the chart itself works out.
    let patch = sh("kubectl get configmap cache-sidecar -n cache --output jsonpath={.data.patch}");
    let patch: Value = serde_yaml::from_str(&patch).unwrap();
    assert_eq!(limit(plain), limit(&patch["spec"]["template"]["spec"]));
    assert_eq!(limit(plain), "152Mi");
    assert_eq!(variable(plain, "MEMRING_TIMEOUT"), "250ms");

    assert_eq!(limit(large), "1G");
    let requests = &without_near_cache["initContainers"][0]["resources"]["requests"];
    assert_eq!(requests["cpu"], "10m");

    assert_eq!(limit(tuned), "153Mi");
    assert_eq!(variable(tuned, "MEMRING_TIMEOUT"), "1s");
    assert_eq!(variable(tuned, "MEMRING_NEAR_CACHE_PREFIX"), "$$(HOME):");
    assert_eq!(limit(without_near_cache), "144Mi");
    assert!(!without_near_cache.to_string().contains("NEAR_CACHE"));

    assert_eq!(limit(moved), "1Gi");
    let listen = "localhost:21211,unix:/memring/socket/cache.sock";
    assert_eq!(variable(moved, "MEMRING_LISTEN"), listen);
    assert!(!moved.to_string().contains("11290"));
    let mounts = &moved["initContainers"][1]["volumeMounts"];
    assert_eq!(mounts[0]["mountPath"], "/run/php");
    specs
}

/// The application runs as another user than the sidecar.
fn check_socket(name: &str) {
    let mut job = workload("Job", "shop", name, 1, Some("cache"));
    let pod = &mut job["spec"]["template"];
    pod["metadata"]["annotations"] = json!({
        "memring/socket": "true",
        "memring/admin-port": "21290",
        "memring/near-cache": "off",
    });
    let container = &mut pod["spec"]["containers"][0];
    container["args"] = json!(["socket", "/run/memring/memring.sock"]);
    container["securityContext"]["runAsUser"] = 1234.into();
    apply(&job);
    sh(&format!(
        "kubectl wait -n shop job/{name} --for condition=Complete --timeout 60s"
    ));
    let log = sh(&format!("kubectl logs -n shop job/{name} -c app"));
    assert_eq!(log.trim(), "STORED");
}

#[test]
fn annotations_give_a_workload_its_own_sidecar_under_the_policy_and_the_webhook_alike() {
    let _namespaces = Namespaces::create();
    let settings = ["timeout=250ms", "near-cache=1s", "near-cache-size=8MB"];
    let settings = settings.map(|it| format!("proxy.settings.{it}")).join(",");
    let values = "injection.enabled=true,memcached.initialReplicas=1";
    install("helm", &format!("{values},{settings}"));
    await_injection();
    eventually("annotations are checked", || {
        admit_annotated(&json!({"timeout": "1"})).is_err()
    });
    let specs = check_annotations();
    check_socket("first");

    if has_policies() {
        upgrade("injection.method=webhook");
        eventually("the webhook has taken over", || {
            let logs = "kubectl logs -n cache -l app.kubernetes.io/component=webhook";
            admit(|_| {}).is_ok() && sh(logs).contains("added the sidecar")
        });
        assert_eq!(check_annotations(), specs);
        check_socket("second");
    }
}
