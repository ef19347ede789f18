//! Settings, logs, metrics and the operator's commands.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{
    Cache, Memcached, Process, Proxy, eventually, free_address, http, memring, numbered, run,
};

fn outcome(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn plan(arguments: &str) -> Value {
    serde_json::from_str(&run(memring()
        .args(["plan", "--json"])
        .args(arguments.split(' '))))
    .unwrap()
}

#[test]
fn a_flag_beats_a_variable_beats_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(
        &file,
        "member: [a=127.0.0.1:1]\nhash: md5\nvirtual_nodes: 10\nhash-tag: '{}'\n\
        read-errors: true\n",
    )
    .unwrap();
    let mut command = memring();
    command
        .args(["proxy", "--hash", "sha256", "--member", "b=127.0.0.1:1"])
        .env("MEMRING_CONFIG", file.path());
    let proxy = Proxy::spawn(
        command
            .env("MEMRING_HASH", "sha1")
            .env("MEMRING_VIRTUAL_NODES", "20"),
        free_address(),
    )
    .ready();
    assert_eq!(
        proxy.ring()["placement"],
        json!({"scheme": "memring", "hash": "sha256", "virtual_nodes": 20, "hash_tag": ["{", "}"]})
    );
    assert_eq!(proxy.members(), ["b"]);
    assert!(proxy.connect().ask("get a").starts_with("SERVER_ERROR"));

    let member = Memcached::start(&[]);
    fs::write(
        &file,
        format!(
            "name: a\nmemcached: {0}\nmember: a={0}\nadmin: {1}\n",
            member.address,
            free_address()
        ),
    )
    .unwrap();
    let keeper = Process::spawn(memring().args(["keeper", "--config"]).arg(file.path()));
    eventually("the file gives the required name", || {
        keeper.log().contains("keeping")
    });
}

#[test]
fn the_default_addresses_cover_each_loopback_family_that_there_is() {
    let script = r#"
        eval "$1"
        "$0" proxy --member a=127.0.0.1:1 & proxy=$!
        "$0" keeper --name a --member a=127.0.0.1:1 --memcached 127.0.0.1:1 & keeper=$!
        trap 'kill -9 $proxy $keeper' EXIT
        for _ in $(seq 200); do "$0" locate key >/dev/null && break; sleep 0.1; done
        for _ in $(seq 200); do nc -z localhost 11291 && break; sleep 0.1; done
        "$0" get key 2>&1
        for ip in 127.0.0.1 ::1 10.0.0.2; do
            nc -z $ip 11211 && nc -z $ip 11290 && nc -z $ip 11291 && echo $ip
        done
        true"#;
    for (change, reached) in [
        ("", "127.0.0.1\n::1\n"),
        ("ip address del ::1/128 dev lo", "127.0.0.1\n"),
        ("ip address del 127.0.0.1/8 dev lo", "::1\n"),
    ] {
        let mut command = Command::new("scripts/as-pod");
        let output = run(command
            .args(["bash", "-c", script])
            .arg(memring().get_program())
            .arg(change));
        assert_eq!(output, format!("not found\n{reached}"), "{change}");
    }
}

#[test]
fn wrong_settings_are_named() {
    for (arguments, cause) in [
        ("proxy", "--service, --members-file"),
        ("proxy --member a=127.0.0.1:1 --dns a.test", "only one"),
        ("proxy --member a", "NAME=HOST:PORT"),
        ("proxy --service A/b", "lower-case"),
        ("proxy --service a", "KUBECONFIG"),
        (
            "proxy --members-file /nonexistent",
            "/nonexistent: No such file",
        ),
        (
            "proxy --member a=127.0.0.1:1 --memory-limit 1MiB",
            "at least 4MiB",
        ),
        (
            "proxy --member a=127.0.0.1:1 --max-value-size 20MiB",
            "raise --memory-limit",
        ),
        ("proxy --member a=127.0.0.1:1 --timeout 5", "400ms"),
        ("proxy --member a=127.0.0.1:1 --bounded-load NaN", "above 1"),
        ("proxy --member a=127.0.0.1:1 --near-cache 1", "400ms"),
        (
            "proxy --member a=127.0.0.1:1 --near-cache-prefix a",
            "need --near-cache",
        ),
        (
            "proxy --member a=127.0.0.1:1 --near-cache-cas",
            "need --near-cache",
        ),
        (
            "proxy --member a=127.0.0.1:1 --near-cache 1s --near-cache-size 16",
            "at least 64KiB",
        ),
        (
            "plan --from 3 --to 4 --placement modulo --virtual-nodes 5",
            "memring placement only",
        ),
        ("get __memring:record", "a key is"),
    ] {
        let (code, message) = outcome(memring().args(arguments.split(' ')));
        assert_eq!(code, 2, "{arguments}: {code} {message}");
        assert!(message.contains(cause), "{arguments}: {code} {message}");
    }
}

#[test]
fn names_stay_text_in_logs_metrics_and_json() {
    let name = r#"a"b\c<d>"#;
    let proxy = Proxy::start(&[
        "--member",
        &format!("{name}=127.0.0.1:1"),
        "--log-format",
        "json",
    ]);
    assert!(
        proxy
            .connect()
            .set("secret-key", "secret-value")
            .starts_with("SERVER_ERROR")
    );
    assert_eq!(proxy.members(), [name]);
    assert_eq!(
        proxy.metric(r#"memring_errors_total{member="a\"b\\c<d>"}"#),
        1.0
    );
    let log = proxy.process.log();
    let lines: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        lines
            .iter()
            .any(|line| line["member"] == format!("{name} (127.0.0.1:1)")),
        "{log}"
    );
    assert!(!log.contains("secret"), "{log}");
    assert_eq!(
        [
            http(proxy.admin, "/healthz").0,
            http(proxy.admin, "/other").0
        ],
        [200, 404]
    );
}

#[test]
fn metrics_count_each_key() {
    let mut cache = Cache::plain(3, 3);
    let proxy = cache.proxy(&[]);
    proxy
        .connect()
        .exchange("set a 0 0 1\r\n1\r\nget a b c\r\nmg a v\r\n");
    let names = [
        "requests_total",
        "hits_total",
        "misses_total",
        "errors_total",
        "request_duration_seconds_count",
        "ring_changes_total",
    ];
    assert_eq!(
        names.map(|name| proxy.metric(&format!("memring_{name}"))),
        [5.0, 2.0, 2.0, 0.0, 5.0, 1.0]
    );
    assert_eq!(proxy.ring()["keepers"], false);
    assert!(http(proxy.admin, "/metrics").1.contains("le=\"+Inf\""));
}

#[test]
fn the_command_line_client() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    let call = |arguments: &[&str]| outcome(&mut proxy.command(arguments));
    let json = |arguments: &[&str]| serde_json::from_str::<Value>(&call(arguments).1).unwrap();
    assert_eq!(
        call(&["set", "a key", "hello", "--flags", "3"]),
        (0, "stored\n".into())
    );
    assert_eq!(call(&["get", "a key"]), (0, "hello".into()));
    assert_eq!(
        json(&["get", "a key", "--json"]),
        json!({"key": "a key", "found": true, "value": "hello", "flags": 3, "ttl": null})
    );
    let owner = json(&["locate", "a key", "--json"]);
    let has_its_items =
        |member: &Value| member["items"] == u64::from(member["name"] == owner["member"]);
    eventually("only the owner has an item", || {
        json(&["status", "--json"])["members"]
            .as_array()
            .unwrap()
            .iter()
            .all(has_its_items)
    });
    assert_eq!(
        [
            call(&["delete", "a key"]).0,
            call(&["delete", "a key"]).0,
            call(&["get", "a key"]).0
        ],
        [0, 1, 1]
    );
    assert_eq!(
        call(&["check", "--require-keepers"])
            .1
            .matches("ok ")
            .count(),
        3
    );
    let watcher = Process::spawn(&mut proxy.command(&["status", "--watch", "--json"]));
    eventually("it prints again", || watcher.log().lines().count() >= 2);

    cache.pods[1].memcached = None;
    let (code, report) = call(&["check", "--wait", "1ms"]);
    assert_eq!(code, 1, "{report}");
    assert!(report.contains("FAILED  cache-1"), "{report}");
    assert_eq!(
        [call(&["status"]).0, call(&["set", &proxy.key_of(1), "v"]).0],
        [1, 3]
    );
    assert_eq!(
        outcome(memring().args(["get", "a", "--listen", &free_address().to_string()])).0,
        3
    );
    assert!(run(memring().args(["completions", "bash"])).contains("--bounded-load"));
}

#[test]
fn plan_reproduces_the_textbook() {
    let spread = |nodes| {
        plan(&format!("--from 200 --to 201 --virtual-nodes {nodes}"))["before"]["spread"]
            .as_f64()
            .unwrap()
    };
    let spreads = [spread(100), spread(200)];
    println!("spread at 100 and 200 virtual nodes: {spreads:.3?}");
    assert!((0.085..0.115).contains(&spreads[0]));
    assert!((0.05..0.08).contains(&spreads[1]));
    for count in [3.0, 9.0] {
        let plan = plan(&format!("--from {count} --to {}", count + 1.0));
        for (part, expected) in [
            ("modulo", count / (count + 1.0)),
            ("minimum", 1.0 / (count + 1.0)),
            ("moved", 1.0 / (count + 1.0)),
        ] {
            assert!(
                (plan[part].as_f64().unwrap() - expected).abs() < 0.01,
                "{part}: {plan}"
            );
        }
    }
}

#[test]
fn plan_predicts_a_real_scale_out() {
    let mut cache = Cache::plain(5, 3);
    let proxy = cache.proxy(&[]);
    let picture = tempfile::NamedTempFile::new().unwrap();
    let plan = plan(&format!(
        "--to 5 --members-file {} --svg {}",
        cache.file("proxies").display(),
        picture.path().display()
    ));
    let keys = numbered("user", 100_000);
    proxy.connect().store(&keys, "v");
    cache.scale(5);
    cache.settle(&[&proxy]);
    let predicted = plan["moved"].as_f64().unwrap();
    let lost = 1.0 - proxy.connect().get_all(&keys).len() as f64 / 1e5;
    println!("3 to 5: predicted {predicted:.4}, measured {lost:.4}");
    assert!((predicted - lost).abs() < 0.01);
    assert!(
        fs::read_to_string(picture)
            .unwrap()
            .contains(">cache-4</text>")
    );
}

#[test]
fn the_readmes_commands_start_a_cache_with_keepers() {
    let readme = fs::read_to_string("README.md").unwrap();
    let block = readme
        .split("```sh\n")
        .find(|block| block.contains("memring keeper"))
        .unwrap();
    let script = format!(
        "cd \"$1\"; PATH=$(dirname \"$0\"):$PATH; trap 'kill -9 $(jobs -p)' EXIT\n{}",
        block.split("```").next().unwrap()
    );
    let directory = tempfile::tempdir().unwrap();
    let binary = fs::canonicalize(memring().get_program()).unwrap();
    let output = run(Command::new("scripts/as-pod")
        .args(["bash", "-c", &script])
        .arg(binary)
        .arg(directory.path()));
    assert_eq!(output.matches("ok ").count(), 2, "{output}");
}
