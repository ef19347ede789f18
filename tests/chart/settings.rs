//! Helm and the rules for annotations take only the settings that a real proxy starts with.

use std::fs;

use regex::Regex;
use serde_json::{Value, json};

use crate::support::{Process, eventually, free_address, memring, run};
use crate::{helm_template, render};

/// Values that are right and wrong, for each type of setting.
fn samples() -> Vec<Value> {
    let values = json!({
        "timeout": [
            250, "250", "250ms", "1.5s", "1s 500ms", "2min", "24h", "25h", "1d", "0s", "500us",
            "1000us", "-1s", "1S", "fast", true,
        ],
        "slow-request": ["5ms", "5"],
        "threads": [4, "16", 17, 256, 1.5, "two", -1],
        "max-connections": [1, 16_777_216, 16_777_217, "1k"],
        "max-value-size": ["1MiB", "16 MiB", "17MiB", "1kb", "1KiB", 2048, "1.5M", "big"],
        "read-errors": [true, "true", "false", "yes", 1],
        "bounded-load": [1.25, "2", 1, 100, 101, "high"],
        "bounded-load-prefix": ["a:"],
        "near-cache-cas": [true],
        "near-cache-size": ["1MiB"],
        "log-level": ["debug", "WARN", "verbose"],
        "ip-family": ["ipv6", "IPv6", 6],
        "socket-mode": ["660", "0666", "999", "rw"],
        "advertise": ["a.example:11211", "[::1]:1", "a.example", "a.example:0"],
        "member-tls-name": ["a.example"],
        "member-tls-port": [11212],
    });
    let mut samples = Vec::new();
    for (name, values) in values.as_object().unwrap() {
        for value in values.as_array().unwrap() {
            samples.push(json!({name: value}));
        }
    }
    for size in ["64KiB", "1k", "1GiB"] {
        samples.push(json!({"near-cache": "1s", "near-cache-size": size}));
    }
    samples
}

fn text_of(value: &Value) -> String {
    value.as_str().map_or(value.to_string(), Into::into)
}

/// Whether a proxy starts with these settings in its variables, as the chart passes them.
fn starts(settings: &Value) -> bool {
    let mut command = memring();
    command.args(["proxy", "--member=a=127.0.0.1:1"]);
    command.arg(format!("--listen={}", free_address()));
    command.arg(format!("--admin={}", free_address()));
    for (name, value) in settings.as_object().unwrap() {
        let variable = format!("MEMRING_{}", name.to_uppercase().replace('-', "_"));
        command.env(variable, text_of(value));
    }
    // A level that hides the line of the start would hide the outcome.
    if settings["log-level"]
        .as_str()
        .is_some_and(|it| it != "verbose")
    {
        command.env("MEMRING_LOG_LEVEL", "info");
    }
    let process = Process::spawn(&mut command);
    let has_started = || process.log().contains("proxy started");
    let has_failed =
        || process.log().starts_with("error:") || process.log().starts_with("memring:");
    eventually("it has started or failed", || has_started() || has_failed());
    has_started()
}

#[test]
fn helm_refuses_exactly_the_settings_that_a_proxy_refuses_and_names_them() {
    for settings in samples() {
        let mut helm = helm_template("charts/memring");
        helm.arg(format!("--set-json=proxy.settings={settings}"));
        let output = helm.output().unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        let is_taken = output.status.success();
        assert_eq!(is_taken, starts(&settings), "{settings}: {message}");

        let name = settings.as_object().unwrap().keys().next_back().unwrap();
        assert!(is_taken || message.contains(name), "{settings}: {message}");
    }
}

#[test]
fn a_proxy_takes_every_value_of_a_type_that_an_annotation_may_have() {
    let webhook = &render(
        "injection.enabled=true,injection.method=webhook",
        "Deployment",
    )[0];
    let variable = &webhook["spec"]["template"]["spec"]["containers"][0]["env"][0]["value"];
    let definition = variable.as_str().unwrap().replace("$$", "$");
    let rules = &serde_json::from_str::<Value>(&definition).unwrap()["rules"];

    let highest = json!({
        "timeout": ["9999999ms", "9999s", "999m", "24h", "1ms"],
        "max-connections": ["9999999"],
        "bounded-load": ["1.01", "1.10", "99.9", "100"],
    });
    let too_high = json!({
        "timeout": ["99999999ms", "99999s", "9999m", "25h", "0ms", "1s\n"],
        "max-connections": ["16777217", "0"],
        "bounded-load": ["1", "1.0", "1.00", "100.1"],
    });
    for (values, is_valid) in [(highest, true), (too_high, false)] {
        for (name, values) in values.as_object().unwrap() {
            let pattern = Regex::new(rules[name]["pattern"].as_str().unwrap()).unwrap();
            for value in values.as_array().unwrap() {
                assert_eq!(
                    pattern.is_match(&text_of(value)),
                    is_valid,
                    "{name}: {value}"
                );
                assert!(
                    !is_valid || starts(&json!({name: value})),
                    "{name}: {value}"
                );
            }
        }
    }
}

#[test]
fn the_table_of_settings_and_the_schema_agree_with_the_proxy() {
    let read = |path| serde_yaml::from_str::<Value>(&fs::read_to_string(path).unwrap()).unwrap();
    let table = read("charts/memring/files/settings.yaml");
    let schema = read("charts/memring/values.schema.json");
    let definitions = &schema["definitions"];
    let help = run(memring().args(["proxy", "--help"]));

    for flag in definitions["settings"]["properties"]
        .as_object()
        .unwrap()
        .keys()
    {
        assert!(table["flags"][flag].is_object(), "{flag}");
    }
    for flag in table["flags"].as_object().unwrap().keys() {
        let variable = format!("MEMRING_{}]", flag.to_uppercase().replace('-', "_"));
        assert!(help.contains(&variable), "{flag}");
    }

    for (flag, definition) in [("--placement", "scheme"), ("--hash", "hash")] {
        let output = memring().args(["proxy", flag, "none"]).output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        let known = definitions[definition]["enum"].as_array().unwrap().iter();
        let known: Vec<_> = known.map(text_of).filter(|it| !it.is_empty()).collect();
        let expected = format!("[possible values: {}]", known.join(", "));
        let message = message.split_whitespace().collect::<Vec<_>>().join(" ");
        assert!(message.contains(&expected), "{message}");
    }
}
