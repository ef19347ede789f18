//! Changes of the config file under a running proxy.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::cache::write_whole;
use crate::support::load::Load;
use crate::support::{Cache, Memcached, Proxy, Secrets, eventually, free_address, run};

/// A proxy looks at its config file twice a second.
const LONGER_THAN_TWO_POLLS: Duration = Duration::from_millis(1200);

struct Configured {
    proxy: Proxy,
    path: PathBuf,
    _folder: TempDir,
}

impl Configured {
    fn start(config: &Value) -> Self {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("proxy.yaml");
        write_whole(&path, &config.to_string());
        Self {
            proxy: Proxy::start(&["--config", path.to_str().unwrap(), "--threads", "2"]),
            path,
            _folder: folder,
        }
    }

    #[track_caller]
    fn reload(&self, config: &Value) {
        let reloads = || {
            self.proxy
                .process
                .log()
                .matches("reloaded the config file")
                .count()
        };
        let before = reloads();
        write_whole(&self.path, &config.to_string());
        eventually("the file is reloaded", || reloads() > before);
    }
}

fn one(member: &Memcached) -> String {
    format!("a={}", member.address)
}

#[test]
fn pools_come_change_and_go_under_load_and_a_handoff_without_a_lost_reply() {
    let mut cache = Cache::kept(3, 2);
    let other = Memcached::start(&[]);
    let base = json!({"members-file": cache.file("proxies")});
    let configured = Configured::start(&base);
    let load = Load::start(&[configured.proxy.address], "key", 5000);
    let before = configured.proxy.process.descriptors();
    cache.scale(3);
    for round in 0..8 {
        let mut config = base.clone();
        // Each new time-out replaces the pool that carries the load.
        config["timeout"] = format!("{}ms", 2000 + round).into();
        if round % 2 == 0 {
            config["pools"] =
                json!([{"name": "other", "prefixes": ["other:"], "member": one(&other)}]);
        }
        configured.reload(&config);
        assert_eq!(
            configured
                .proxy
                .connect()
                .set(&format!("other:{round}"), "v"),
            "STORED"
        );
    }
    cache.settle(&[&configured.proxy]);
    load.finish().assert_warm_and_fresh();
    assert_eq!(other.keys().len(), 4);
    eventually("the old pools' connections are closed", || {
        configured.proxy.process.descriptors() <= before + 2
    });
}

#[test]
fn a_broken_file_leaves_the_last_good_one_in_force_and_is_reported_with_its_line() {
    let member = Memcached::start(&[]);
    let configured = Configured::start(&json!({"member": one(&member)}));
    let proxy = &configured.proxy;
    let mut connection = configured.proxy.connect();
    let good = format!("member: {}\n", one(&member));
    for (text, cause) in [
        (
            format!("{good}pools:\n  - name: b\n    prefixes: [b\n"),
            "proxy.yaml:5: ",
        ),
        (
            format!("{good}pools:\n  - name: b\n    dns: b\n"),
            "proxy.yaml:3: pools[0]: the pool \"b\" needs",
        ),
        (String::new(), "proxy.yaml: the file is empty"),
        ("{}".into(), "proxy.yaml: name the members"),
        (
            format!("member: a={}", free_address()),
            "reaches no member: Connection refused",
        ),
    ] {
        write_whole(&configured.path, &text);
        eventually(cause, || {
            proxy.ring()["config_error"]
                .as_str()
                .is_some_and(|error| error.contains(cause))
        });
        assert!(run(&mut proxy.command(&["status"])).contains(cause));
        assert!(proxy.process.log().contains(&cause[..13]));
        assert_eq!(connection.set("b", "v"), "STORED");
        assert_eq!(proxy.metric("memring_config_last_reload_successful"), 0.0);
    }
    configured.reload(&json!({"member": one(&member), "read-errors": true}));
    assert_eq!(proxy.metric("memring_config_last_reload_successful"), 1.0);
    assert_eq!(proxy.process.log().matches("only at a restart").count(), 1);
    assert!(proxy.process.log().contains("key=\"read-errors\""));
}

#[test]
fn a_prefix_that_moves_is_warned_of_and_a_file_that_comes_late_is_waited_for() {
    let [first, second] = [(); 2].map(|()| Memcached::start(&[]));
    let secrets = Secrets::any();
    let configured = Configured::start(&json!({"member": one(&first)}));
    let proxy = &configured.proxy;
    let late = secrets.path("late");
    assert_eq!(proxy.connect().set("s:1", "v"), "STORED");
    let pool = json!({
        "name": "sessions", "prefixes": ["s:"], "member": one(&second), "member-auth-file": late,
    });
    write_whole(
        &configured.path,
        &json!({"member": one(&first), "pools": [pool]}).to_string(),
    );
    eventually("the file is missed", || {
        proxy
            .process
            .log()
            .contains(&format!("pool sessions: {late}"))
    });
    assert!(proxy.connect().get("s:1").is_some());
    std::fs::copy(secrets.path("users"), late).unwrap();
    eventually("the key has another pool", || {
        proxy.connect().get("s:1").is_none()
    });
    assert!(
        proxy
            .process
            .log()
            .contains(r#"prefix="s:" from="default" to="sessions""#)
    );
}

#[test]
fn a_config_from_a_pipe_is_read_once() {
    let member = Memcached::start(&[]);
    let folder = TempDir::new().unwrap();
    let pipe = folder.path().join("pipe");
    run(std::process::Command::new("mkfifo").arg(&pipe));
    let proxy = std::thread::scope(|scope| {
        scope.spawn(|| std::fs::write(&pipe, "placement: modulo").unwrap());
        Proxy::over([member.address], &["--config", pipe.to_str().unwrap()])
    });
    std::thread::sleep(LONGER_THAN_TWO_POLLS);
    assert_eq!(proxy.ring()["placement"]["scheme"], "modulo");
}
