//! What each value renders, by the cases in `cases.yaml`.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::support::run;
use crate::{EVERYTHING, helm_template, objects, template};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    values: Value,
    /// By `KIND/NAME/JSON POINTER`. A list's item can be named by its `name`.
    renders: Map<String, Value>,
}

fn read<T: serde::de::DeserializeOwned>(path: &str) -> T {
    serde_yaml::from_str(&fs::read_to_string(path).unwrap()).unwrap()
}

fn find(objects: &[Value], path: &str) -> Value {
    let [kind, name, steps @ ..] = &path.split('/').collect::<Vec<_>>()[..] else {
        panic!("{path}")
    };
    let object = objects
        .iter()
        .find(|object| object["kind"] == *kind && object["metadata"]["name"] == *name);
    let found = steps.iter().try_fold(
        object.unwrap_or_else(|| panic!("no {kind} {name}")),
        |value, step| {
            let named = value
                .as_array()
                .and_then(|items| items.iter().find(|item| item["name"] == *step));
            named.or_else(|| value.pointer(&format!("/{step}")))
        },
    );
    found.cloned().unwrap_or_default()
}

fn check_cases(chart: &str) {
    for Case {
        name,
        values,
        renders,
    } in read::<Vec<Case>>("tests/chart/cases.yaml")
    {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, values.to_string()).unwrap();
        let objects = objects(helm_template(chart).arg("--values").arg(file.path()));
        for (path, expected) in renders {
            assert_eq!(find(&objects, &path), expected, "{name}: {path}");
        }
    }
}

#[test]
fn each_case_renders_what_it_should() {
    check_cases("charts/memring");
}

#[test]
fn they_do_so_without_the_defaults_of_later_values() {
    let directory = tempfile::tempdir().unwrap();
    run(Command::new("cp")
        .args(["-r", "charts/memring/."])
        .arg(directory.path()));
    let mut released: Value = read("tests/chart/released-values.yaml");
    // A cache that reuses its values keeps this target, which a case of its own sets.
    released["autoscaling"]["targetCPUUtilizationPercentage"] = Value::Null;
    fs::write(directory.path().join("values.yaml"), released.to_string()).unwrap();
    check_cases(directory.path().to_str().unwrap());
}

/// Every key, with the keys above it.
fn paths(prefix: &str, value: &Value) -> BTreeSet<String> {
    let fields = value
        .as_object()
        .into_iter()
        .flatten()
        .map(|(key, value)| (format!("{prefix}.{key}"), value));
    fields
        .flat_map(|(path, value)| paths(&path, value).into_iter().chain([path]))
        .collect()
}

#[test]
fn the_released_values_are_accepted_and_every_later_one_has_a_case() {
    run(helm_template("charts/memring").args(["--values", "tests/chart/released-values.yaml"]));
    let mut untested = &paths("", &read("charts/memring/values.yaml"))
        - &paths("", &read("tests/chart/released-values.yaml"));
    for case in read::<Vec<Case>>("tests/chart/cases.yaml") {
        untested = &untested - &paths("", &case.values);
    }
    assert_eq!(untested, BTreeSet::new());
}

#[test]
fn common_labels_and_annotations_are_on_every_object_and_stay_text() {
    let text = "{{ .Release.Name }}: \"$x\"\n#";
    let mut command = template(&format!("{EVERYTHING},commonLabels.team=shop"));
    let objects = objects(
        command
            .arg("--set-json")
            .arg(format!("commonAnnotations={}", json!({"note": text}))),
    );
    assert!(objects.len() > 15);
    for object in objects {
        let metadata = &object["metadata"];
        assert_eq!(metadata["labels"]["team"], "shop", "{object}");
        assert_eq!(metadata["annotations"]["note"], text, "{object}");
        assert!(
            !object["spec"]["selector"].to_string().contains("team"),
            "a selector cannot be changed later"
        );
    }
}

#[test]
fn openshift_is_detected() {
    let text = run(template(EVERYTHING).args(["--api-versions", "security.openshift.io/v1"]));
    assert!(text.contains("runAsNonRoot"));
    assert!(!text.contains("runAsUser"));
    assert!(!text.contains("runAsGroup"));
}
