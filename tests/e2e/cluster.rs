//! Real `kubectl` and `helm`, on the cluster that the caller names.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use crate::support::load::Report;
use crate::support::{Proxy, eventually, free_address, memring, run};

pub const IMAGES: &str = "image.tag=e2e,memcached.image.tag=e2e";

pub fn kubeconfig() -> String {
    std::env::var("MEMRING_TEST_KUBECONFIG").expect("run `make e2e`")
}

/// `line` is the program and its arguments, separated by spaces.
pub fn command(line: &str) -> Command {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    command.env("KUBECONFIG", kubeconfig()).args(words);
    command
}

#[track_caller]
pub fn sh(line: &str) -> String {
    run(&mut command(line))
}

#[track_caller]
pub fn get(what: &str) -> Value {
    serde_json::from_str(&sh(&format!("kubectl get {what} -o json"))).unwrap()
}

#[track_caller]
pub fn names(what: &str) -> Vec<String> {
    get(what)["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item["metadata"]["name"].as_str().unwrap().into())
        .collect()
}

#[track_caller]
pub fn apply(object: &Value) {
    let mut child = command("kubectl apply -f -")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(object.to_string().as_bytes())
        .unwrap();
    assert!(child.wait().unwrap().success());
}

/// The namespaces `cache`, `shop` and `other`, which enforce the restricted level and go with the
/// test.
pub struct Namespaces;

impl Namespaces {
    pub fn create() -> Self {
        for name in ["cache", "shop", "other"] {
            // `create` fails on a namespace that is somebody's, so none is ever deleted here.
            sh(&format!("kubectl create namespace {name}"));
            sh(&format!(
                "kubectl label namespace {name} pod-security.kubernetes.io/enforce=restricted"
            ));
            eventually("it has its account", || {
                !names(&format!("-n {name} serviceaccounts")).is_empty()
            });
        }
        Self
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for line in [
                "kubectl get pods,events -A",
                "kubectl logs -n cache -l app.kubernetes.io/name=memring --all-containers \
                 --prefix --tail 30",
                "kubectl logs -n shop -l app -c memring --prefix --tail 30",
            ] {
                eprintln!(
                    "--- {line}\n{}",
                    String::from_utf8_lossy(&command(line).output().unwrap().stdout)
                );
            }
        }
        for line in [
            "helm uninstall cache -n cache --ignore-not-found",
            "kubectl delete namespace cache shop other --timeout 120s",
        ] {
            let _ = command(line).output();
        }
    }
}

/// Installs the release `cache`, for the namespace `shop`.
pub fn install(helm: &str, values: &str) {
    sh(&format!(
        "{helm} install cache charts/memring -n cache --wait --set {IMAGES},\
         clientNamespaces={{shop}},{values}"
    ));
}

/// What the API server makes of a new pod in `shop` that asks for the sidecar, or its refusal.
pub fn admit(change: impl FnOnce(&mut Value)) -> Result<Value, String> {
    let mut pod =
        workload("Deployment", "shop", "probe", 1, Some("cache"))["spec"]["template"].take();
    pod["apiVersion"] = "v1".into();
    pod["kind"] = "Pod".into();
    pod["metadata"]["name"] = "probe".into();
    change(&mut pod);

    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, pod.to_string()).unwrap();
    let mut create = command("kubectl create -n shop --dry-run=server -o json -f");
    let output = create.arg(file.path()).output().unwrap();
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    Ok(serde_json::from_slice(&output.stdout).unwrap())
}

/// Waits until new pods get a sidecar that has `text` in it.
#[track_caller]
pub fn await_sidecar_with(text: &str) {
    eventually("new pods get that sidecar", || {
        admit(|_| {}).is_ok_and(|pod| pod["spec"]["initContainers"].to_string().contains(text))
    });
}

pub fn await_injection() {
    await_sidecar_with("memring-api-access");
}

/// A Deployment or a Job. Its pods have no token, and the label that asks for the sidecar of the
/// release `inject`.
pub fn workload(
    kind: &str,
    namespace: &str,
    name: &str,
    replicas: u32,
    inject: Option<&str>,
) -> Value {
    let is_job = kind == "Job";
    let mut labels = json!({"app": name});
    if let Some(release) = inject {
        labels["memring/inject"] = release.into();
    }
    let security = json!({
        "runAsNonRoot": true,
        "allowPrivilegeEscalation": false,
        "capabilities": {"drop": ["ALL"]},
        "seccompProfile": {"type": "RuntimeDefault"},
    });
    let container = json!({
        "name": "app",
        "image": "e2e-app:e2e",
        "args": [if is_job { "once" } else { "stay" }],
        "securityContext": security,
    });
    let template = json!({"metadata": {"labels": labels}, "spec": {
        "automountServiceAccountToken": false,
        "terminationGracePeriodSeconds": 1,
        "restartPolicy": if is_job { "Never" } else { "Always" },
        "containers": [container],
    }});
    let spec = if is_job {
        json!({"backoffLimit": 0, "template": template})
    } else {
        let selector = json!({"matchLabels": {"app": name}});
        json!({"replicas": replicas, "selector": selector, "template": template})
    };
    json!({
        "apiVersion": if is_job { "batch/v1" } else { "apps/v1" },
        "kind": kind,
        "metadata": {"name": name, "namespace": namespace},
        "spec": spec,
    })
}

/// A pod of an application.
pub struct App {
    pub namespace: String,
    pub name: String,
}

impl App {
    /// Waits for the deployment, whose pods must have had no restart.
    pub fn pods_of(namespace: &str, deployment: &str) -> Vec<Self> {
        sh(&format!(
            "kubectl rollout status -n {namespace} deployment/{deployment} --timeout 90s"
        ));
        let pods = format!("-n {namespace} pods -l app={deployment}");
        assert!(
            get(&pods)["items"]
                .as_array()
                .unwrap()
                .iter()
                .all(|pod| pod["status"]["containerStatuses"][0]["restartCount"] == 0)
        );
        names(&pods)
            .into_iter()
            .map(|name| Self {
                namespace: namespace.into(),
                name,
            })
            .collect()
    }

    pub fn log(&self, container: &str) -> String {
        sh(&format!(
            "kubectl logs -n {} {} -c {container}",
            self.namespace, self.name
        ))
    }

    #[track_caller]
    pub fn assert_first_request_worked(&self) {
        eventually("it has started", || self.log("app").contains("token"));
        assert_eq!(
            self.log("app"),
            "first request: STORED Some(\"v\")\ntoken: false\n"
        );
    }

    /// Runs a `memring` command in the sidecar, and returns its output.
    pub fn memring(&self, arguments: &str) -> String {
        let output = command(&format!(
            "kubectl exec -n {} {} -c memring -- memring {arguments}",
            self.namespace, self.name
        ))
        .output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    }

    pub fn status(&self) -> Value {
        serde_json::from_str(&self.memring("status --json")).unwrap_or_default()
    }

    /// Waits until the sidecar's ring is exactly the cache's `count` pods, and returns its digest.
    #[track_caller]
    pub fn await_ring(&self, count: usize) -> Value {
        eventually("the sidecar has the ring", || {
            let status = self.status();
            let pods = get("-n cache pods -l app.kubernetes.io/component=cache");
            let addresses = pods["items"].as_array().unwrap().iter().map(|pod| {
                json!(format!(
                    "{}:11211",
                    pod["status"]["podIP"].as_str().unwrap_or("")
                ))
            });
            let Some(members) = status["members"].as_array() else {
                return false;
            };
            let shown = members.iter().map(|member| member["address"].clone());
            let has_the_pods = members.len() == count && shown.eq(addresses);
            let all_are_up = members.iter().all(|member| member["up"] == true);
            has_the_pods && all_are_up && status["handoff"].is_null()
        });
        self.status()["digest"].clone()
    }

    pub fn load(&self, keys: usize, also_through: Option<&Self>) -> Load {
        let address = |other: &Self| {
            format!(
                "{}:11211",
                get(&format!("-n {} pod {}", other.namespace, other.name))["status"]["podIP"]
                    .as_str()
                    .unwrap()
            )
        };
        let other = also_through.map(address).unwrap_or_default();
        self.start(format!("load {} {keys} {other}", self.name).trim())
    }

    /// Runs `e2e-app` in the pod.
    pub fn start(&self, arguments: &str) -> Load {
        Load::start(&mut self.exec(&format!("e2e-app {arguments}")))
    }

    /// A command that runs `line` in the pod.
    pub fn exec(&self, line: &str) -> Command {
        let Self { namespace, name } = self;
        command(&format!(
            "kubectl exec -i -n {namespace} {name} -c app -- {line}"
        ))
    }
}

pub struct Load {
    child: Child,
    lines: std::io::Lines<BufReader<ChildStdout>>,
}

impl Load {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
        assert_eq!(lines.next().unwrap().unwrap(), "loading");
        Self { child, lines }
    }

    /// Gives the load a line, and waits for its answer.
    pub fn ask(&mut self, line: &str) -> String {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.lines.next().unwrap().unwrap()
    }

    pub fn finish(self) -> Report {
        self.result()
    }

    pub fn result<T: serde::de::DeserializeOwned>(mut self) -> T {
        drop(self.child.stdin.take());
        let report = serde_json::from_str(&self.lines.next().unwrap().unwrap()).unwrap();
        assert!(self.child.wait().unwrap().success());
        report
    }
}

/// Starts two pods with the sidecar.
pub fn start_apps() -> Vec<App> {
    await_injection();
    apply(&workload("Deployment", "shop", "app", 2, Some("cache")));
    App::pods_of("shop", "app")
}

/// The owners of `keys` on the sidecar's ring.
pub fn owners(
    app: &App,
    keys: impl IntoIterator<Item = String>,
) -> std::collections::BTreeSet<String> {
    let members = app.status()["members"]
        .as_array()
        .unwrap()
        .iter()
        .map(|member| format!("{}=127.0.0.1:1", member["name"].as_str().unwrap()))
        .collect::<Vec<_>>();
    let proxy = Proxy::start(&["--member", &members.join(",")]);
    keys.into_iter()
        .map(|key| {
            run(&mut proxy.command(&["locate", &key]))
                .split(' ')
                .next()
                .unwrap()
                .into()
        })
        .collect()
}

/// A proxy outside the cluster, as a service account of `namespace`.
pub fn outside(namespace: &str, arguments: &str) -> (Proxy, tempfile::NamedTempFile) {
    // kind enforces the chart's policy, which admits only pods.
    if !names("-n cache networkpolicies").is_empty() {
        let from = json!([{"ipBlock": {"cidr": "0.0.0.0/0", "except": ["10.244.0.0/16"]}}]);
        let metadata = json!({"name": "outside", "namespace": "cache"});
        let spec = json!({"podSelector": {}, "ingress": [{"from": from}]});
        apply(&json!({
            "apiVersion": "networking.k8s.io/v1",
            "kind": "NetworkPolicy",
            "metadata": metadata,
            "spec": spec,
        }));
    }
    let mut config: Value =
        serde_json::from_str(&sh("kubectl config view --minify --flatten -o json")).unwrap();
    config["users"][0]["user"] =
        json!({"token": sh(&format!("kubectl create token default -n {namespace}")).trim()});
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config.to_string()).unwrap();
    let mut command = memring();
    command.arg("proxy").args(arguments.split(' '));
    command.env("KUBECONFIG", file.path());
    (Proxy::spawn(&mut command, free_address()), file)
}
