//! The sidecar as the chart has rendered it, and the annotations that may change it.

use std::collections::BTreeMap;

use regex_lite::Regex;
use serde::{Deserialize, Deserializer, Serialize, de};
use serde_json::{Map, Value};

/// What the template `memring.injection` gives.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Definition {
    pub(super) sidecar: Sidecar,
    pub(super) volume: Value,
    pub(super) socket_volume: Value,
    pub(super) labels: BTreeMap<String, String>,
    /// By the annotation's name, without `memring/`.
    pub(super) rules: BTreeMap<String, Rule>,
    /// The settings that others are worked out from, as annotations would give them.
    pub(super) base: BTreeMap<String, String>,
    /// Whether the container's memory limit follows from its settings.
    pub(super) derives_limit: bool,
}

/// The fields of the container that annotations change, and the rest.
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Sidecar {
    pub name: String,
    pub env: Vec<Variable>,
    pub resources: BTreeMap<String, Map<String, Value>>,
    pub volume_mounts: Vec<Value>,
    pub ports: [Map<String, Value>; 1],
    pub startup_probe: Probe,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

#[derive(Clone, Deserialize, Serialize)]
pub(super) struct Variable {
    pub name: String,
    #[serde(flatten)]
    pub rest: Map<String, Value>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Probe {
    pub http_get: Map<String, Value>,
    #[serde(flatten)]
    rest: Map<String, Value>,
}

/// What an annotation may be, and what it changes.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Rule {
    #[serde(deserialize_with = "pattern")]
    pub pattern: Regex,
    /// The proxy's variable that takes the value. It is empty if there is none.
    pub variable: String,
    /// The value `off` removes the variable, and those whose names begin with it.
    pub may_be_off: bool,
}

fn pattern<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Regex, D::Error> {
    Regex::new(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}
