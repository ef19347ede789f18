//! The JSON patch that gives a pod its sidecar.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use k8s_openapi::api::core::v1::{Container, Pod};
use serde_json::{Map, Value, json};

use super::definition::{Definition, Sidecar, Variable};
use super::quantity::amount;

const DEFAULT_SOCKET: &str = "/run/memring/memring.sock";
/// Where the sidecar itself has the socket's folder.
const OWN_SOCKET_FOLDER: &str = "/memring/socket";

/// The annotations of one pod, over the chart's settings.
struct PodSettings<'a> {
    definition: &'a Definition,
    /// The valid annotations, by their names without `memring/`.
    own: BTreeMap<&'a str, &'a str>,
}

impl<'a> PodSettings<'a> {
    /// Leaves out the annotations that are not valid. In the patch they could fail the pod with an
    /// error that does not name them.
    fn new(definition: &'a Definition, pod: &'a Pod) -> Self {
        let mut own = BTreeMap::new();
        for (name, value) in pod.metadata.annotations.iter().flatten() {
            if let Some(name) = name.strip_prefix("memring/")
                && let Some(rule) = definition.rules.get(name)
                && rule.pattern.is_match(value)
            {
                own.insert(name, value.as_str());
            }
        }
        Self { definition, own }
    }

    fn get(&self, name: &str) -> &'a str {
        let base = self.definition.base.get(name).map_or("", String::as_str);
        self.own.get(name).copied().unwrap_or(base)
    }

    fn number(&self, name: &str) -> u64 {
        self.get(name).parse().unwrap_or_default()
    }

    /// A size, rounded up.
    fn mebibytes(&self, name: &str) -> u64 {
        let size = self.get(name).parse::<ByteSize>().unwrap_or_default();
        size.as_u64().div_ceil(1 << 20)
    }

    /// The folder and the file name at which the application wants a socket.
    fn socket(&self) -> Option<(&'a str, &'a str)> {
        match self.own.get("socket").copied()? {
            "false" => None,
            "true" => DEFAULT_SOCKET.rsplit_once('/'),
            path => path.rsplit_once('/'),
        }
    }

    /// As in the template `memring.besideCapMiB`.
    fn memory_limit_mib(&self) -> u64 {
        let near_cache = match self.get("near-cache") {
            "off" => 0,
            _ => self.mebibytes("near-cache-size"),
        };
        let threads = 16 * self.number("threads").saturating_sub(1);
        let clients = (3 * self.number("max-connections")).div_ceil(1024);
        self.mebibytes("memory-limit") + 32 + threads + near_cache + clients
    }

    /// The request and the limit of a `resource`. If they contradict each other, the one that an
    /// annotation has set wins. The pod would otherwise fail with an error that does not name it.
    fn bounds(&self, resource: &str) -> [Option<Value>; 2] {
        let own = |kind: &str| {
            let annotated = self.own.get(format!("{kind}.{resource}").as_str());
            annotated.map(|quantity| json!(quantity))
        };
        let of_chart = |kind: &str| {
            let quantities = self.definition.sidecar.resources.get(kind)?;
            quantities.get(resource).cloned()
        };
        let is_derived = resource == "memory" && self.definition.derives_limit;
        let derived = is_derived.then(|| json!(format!("{}Mi", self.memory_limit_mib())));

        let request = own("requests").or(of_chart("requests"));
        let limit = own("limits").or(derived).or(of_chart("limits"));
        let amounts = [&request, &limit].map(|bound| bound.as_ref().and_then(amount));
        match amounts {
            [Some(least), Some(most)] if least > most => {
                let winner = own("limits").or(request);
                [winner.clone(), winner]
            }
            _ => [request, limit],
        }
    }

    fn env(&self) -> Vec<Variable> {
        let mut env = self.definition.sidecar.env.clone();
        let mut values = BTreeMap::new();
        for (name, rule) in &self.definition.rules {
            match self.own.get(name.as_str()) {
                Some(&"off") if rule.may_be_off => {
                    env.retain(|variable| !variable.name.starts_with(&rule.variable));
                }
                Some(&value) if !rule.variable.is_empty() => {
                    values.insert(rule.variable.as_str(), value.to_owned());
                }
                _ => {}
            }
        }
        if let Some(port) = self.own.get("admin-port") {
            values.insert("MEMRING_ADMIN", format!("[::]:{port}"));
        }
        if let Some((_, file)) = self.socket() {
            let listen = format!("{},unix:{OWN_SOCKET_FOLDER}/{file}", self.get("listen"));
            values.insert("MEMRING_LISTEN", listen);
            values.insert("MEMRING_SOCKET_MODE", "666".into());
        }

        env.retain(|variable| !values.contains_key(variable.name.as_str()));
        for (name, value) in values {
            // Kubernetes would expand `$(NAME)`.
            let value = ("value".into(), value.replace('$', "$$").into());
            env.push(Variable {
                name: name.into(),
                rest: Map::from_iter([value]),
            });
        }
        env
    }

    fn sidecar(&self) -> Sidecar {
        let mut sidecar = self.definition.sidecar.clone();
        sidecar.env = self.env();

        let port = json!(self.number("admin-port"));
        sidecar.ports[0].insert("containerPort".into(), port.clone());
        sidecar.startup_probe.http_get.insert("port".into(), port);

        for resource in ["cpu", "memory"] {
            for (kind, quantity) in ["requests", "limits"]
                .into_iter()
                .zip(self.bounds(resource))
            {
                if let Some(quantity) = quantity {
                    let quantities = sidecar.resources.entry(kind.into()).or_default();
                    quantities.insert(resource.into(), quantity);
                }
            }
        }

        if self.socket().is_some() {
            let name = &self.definition.socket_volume["name"];
            let mount = json!({"name": name, "mountPath": OWN_SOCKET_FOLDER});
            sidecar.volume_mounts.push(mount);
        }
        sidecar
    }
}

fn add(path: impl Into<String>, value: Value) -> Value {
    json!({"op": "add", "path": path.into(), "value": value})
}

/// Adds `items` to the end of the list at `path`, which may not exist yet.
fn append<T>(patch: &mut Vec<Value>, path: &str, list: &Option<Vec<T>>, items: Vec<Value>) {
    if list.is_none() {
        patch.push(add(path, json!([])));
    }
    for item in items {
        patch.push(add(format!("{path}/-"), item));
    }
}

/// The operations for `pod`. There are none if it has the sidecar already.
pub fn for_pod(definition: &Definition, pod: &Pod) -> Vec<Value> {
    let mut patch = Vec::new();
    let Some(spec) = &pod.spec else { return patch };
    let init_containers: &[Container] = spec.init_containers.as_deref().unwrap_or_default();
    let is_sidecar = |container: &Container| container.name == definition.sidecar.name;
    if init_containers.iter().any(is_sidecar) {
        return patch;
    }

    let settings = PodSettings::new(definition, pod);
    let mut volumes = vec![definition.volume.clone()];
    if let Some((folder, _)) = settings.socket() {
        let name = &definition.socket_volume["name"];
        let mount = json!({"name": name, "mountPath": folder, "readOnly": true});
        let lists = [
            ("initContainers", init_containers),
            ("containers", &spec.containers),
        ];
        for (list, containers) in lists {
            for (index, container) in containers.iter().enumerate() {
                let path = format!("/spec/{list}/{index}/volumeMounts");
                append(
                    &mut patch,
                    &path,
                    &container.volume_mounts,
                    vec![mount.clone()],
                );
            }
        }
        volumes.push(definition.socket_volume.clone());
    }
    append(&mut patch, "/spec/volumes", &spec.volumes, volumes);

    // The sidecar goes first, so that the pod's own init containers have a cache too.
    if spec.init_containers.is_none() {
        patch.push(add("/spec/initContainers", json!([])));
    }
    patch.push(add("/spec/initContainers/0", json!(settings.sidecar())));
    for (name, value) in &definition.labels {
        let path = format!("/metadata/labels/{}", name.replace('/', "~1"));
        patch.push(add(path, json!(value)));
    }
    patch
}
