//! The members file, `--member`, `--dns`, and the faults that a real API server will not produce on
//! demand.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::unix::fs::symlink;
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Memcached, Process, Proxy, eventually, free_address, http, memring};

fn members(names: &[&str]) -> String {
    names.iter().fold("members:\n".into(), |text, name| {
        text + &format!("  - name: {name}\n    address: 127.0.0.1:1\n")
    })
}

#[test]
fn a_members_file_survives_symlink_swaps_and_broken_versions() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    let mut version = 0;
    let mut swap = |content: &str| {
        version += 1;
        fs::create_dir(path(&format!("v{version}"))).unwrap();
        fs::write(path(&format!("v{version}/members.yaml")), content).unwrap();
        symlink(format!("v{version}"), path("..new")).unwrap();
        fs::rename(path("..new"), path("..data")).unwrap();
    };
    swap(&members(&["a"]));
    symlink("..data/members.yaml", path("members.yaml")).unwrap();
    let proxy = Proxy::start(&["--members-file", path("members.yaml").to_str().unwrap()]);
    swap(&members(&["a", "b"]));
    eventually("the change is in force", || proxy.members() == ["a", "b"]);
    let half_written = members(&["a", "c"]);
    for (broken, cause) in [
        ("", "lists no members"),
        (&half_written[..half_written.len() - 6], "HOST:PORT"),
        (&members(&["a", "a"]), "two members"),
    ] {
        swap(broken);
        eventually(cause, || {
            proxy.ring()["discovery"]["error"]
                .as_str()
                .is_some_and(|error| error.contains(cause))
        });
        assert_eq!(proxy.members().len(), 2);
        assert_eq!(proxy.metric("memring_discovery_up"), 0.0);
    }
    swap(&members(&["c"]));
    eventually("it recovers", || {
        proxy.members() == ["c"] && proxy.metric("memring_discovery_up") == 1.0
    });
}

#[test]
fn files_work_as_people_save_them_or_name_the_cause() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("file.yaml");
    for (flag, text) in [
        ("--members-file", members(&["é"])),
        (
            "--config",
            "member:\n  - é=127.0.0.1:1\ntimeout: 1s\n".into(),
        ),
    ] {
        let marked = format!("\u{feff}{text}");
        let good = [
            marked.clone().into(),
            text.replace('\n', "\r\n").into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&text, u16::to_le_bytes),
        ];
        for bytes in good {
            fs::write(&file, bytes).unwrap();
            assert_eq!(
                Proxy::start(&[flag, file.to_str().unwrap()]).members(),
                ["é"]
            );
        }
        let bad: [(Vec<u8>, &str); 7] = [
            (
                text.replace("  ", "\t").into(),
                "file.yaml:2: found character that cannot start any token at line 2 column 1, \
                 while scanning for the next token (the line has a tab",
            ),
            (
                text.chars().map(|c| c as u8).collect(),
                "line 2 is not UTF-8",
            ),
            (
                format!("{text}colour: red\n").into(),
                "file.yaml:4: unknown",
            ),
            (text.replace(":1\n", ":\n").into(), "file.yaml:"),
            ("[".repeat(100_000).into(), "nest deeper"),
            (vec![b'#'; 2 << 20], "limit of 1 MiB"),
            (Vec::new(), "members"),
        ];
        for (bytes, cause) in bad {
            fs::write(&file, bytes).unwrap();
            let mut proxy =
                Proxy::spawn(memring().args(["proxy", flag]).arg(&file), free_address());
            assert_eq!(proxy.process.wait().code(), Some(2));
            assert!(
                proxy.process.log().contains(cause),
                "{flag}: {cause:?} is not in {}",
                proxy.process.log()
            );
        }
    }
}

#[test]
fn a_host_name_is_resolved_and_a_new_address_keeps_the_keys() {
    let port = free_address().port();
    let member = Memcached::start_at(([127, 0, 0, 1], port).into(), &[]);
    let named = Proxy::start(&["--member", &format!("a=localhost:{port},b=127.0.0.1:1")]);
    assert_eq!(
        named.ring()["members"][0]["address"],
        member.address.to_string()
    );
    assert_eq!(
        named.ring()["digest"],
        Proxy::start(&["--member", "b=127.0.0.1:3", "--member", "a=127.0.0.1:2"]).ring()["digest"]
    );
}

#[test]
fn dns_gives_srv_or_address_records_and_an_outage_changes_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let server = free_address();
    let member = Memcached::start(&[]);
    let hosts = directory.path().join("hosts");
    let ip = member.address.ip();
    let port = member.address.port();
    fs::write(&hosts, format!("{ip} pool.test cache-0.cache.test\n")).unwrap();
    let mut command = Command::new(crate::support::program("dnsmasq"));
    command.args([
        "--no-daemon",
        "--conf-file=/dev/null",
        "--no-resolv",
        "--no-hosts",
        "--bind-interfaces",
        "--local=/test/",
    ]);
    command.args([
        format!("--listen-address={}", server.ip()),
        format!("--port={}", server.port()),
        format!("--addn-hosts={}", hosts.display()),
    ]);
    let dnsmasq = Process::spawn(command.arg(format!(
        "--srv-host=_memcache._tcp.cache.test,cache-0.cache.test,{port}"
    )));
    let start = |name: &str| Proxy::start(&["--dns", name, "--dns-server", &server.to_string()]);

    let by_service = start("_memcache._tcp.cache.test");
    assert_eq!(by_service.members(), vec![format!("cache-0:{port}")]);
    assert_eq!(by_service.connect().set("a", "1"), "STORED");
    let by_address = start(&format!("pool.test:{port}"));
    assert_eq!(by_address.connect().get("a").as_deref(), Some("1"));
    fs::write(
        &hosts,
        format!("{ip} pool.test\n{} pool.test\n", free_address().ip()),
    )
    .unwrap();
    dnsmasq.signal(Signal::HUP);
    eventually("the new record is in force", || {
        by_address.members().len() == 2
    });
    eventually("the lost record is reported", || {
        by_service.metric("memring_discovery_up") == 0.0
    });
    assert_eq!(by_service.connect().get("a").as_deref(), Some("1"));
}

/// The API server's list, with one slice of `count` pods.
fn list_of(count: usize) -> Value {
    let endpoint =
        |index| json!({"addresses": ["127.0.0.1"], "hostname": format!("{count}-{index}")});
    let slice = json!({
        "metadata": {"name": format!("slice-{count}")},
        "addressType": "IPv4",
        "ports": [{"port": 1}],
        "endpoints": (0..count).map(endpoint).collect::<Value>(),
    });
    json!({"metadata": {"resourceVersion": "1"}, "items": [slice]})
}

/// The event that ends a watch whose version is too old.
fn expired() -> Value {
    json!({"type": "ERROR", "object": {
        "kind": "Status", "status": "Failure", "reason": "Expired", "message": "old", "code": 410,
    }})
}

/// Each list has one more pod. The first watch ends with a 410, the second never answers, and the
/// third stays.
#[test]
fn an_expired_version_and_a_dead_watch_each_lead_to_a_new_list() {
    let address = free_address();
    let directory = tempfile::tempdir().unwrap();
    let listener = TcpListener::bind(address).unwrap();
    std::thread::spawn(move || {
        let mut lists = 0;
        let mut open = Vec::new();
        for mut stream in listener.incoming().flatten() {
            let head: String = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            let body = match (head.contains("watch=true"), lists) {
                (false, _) => {
                    lists += 1;
                    list_of(lists).to_string()
                }
                (true, 1) => expired().to_string(),
                _ => String::new(),
            };
            if !body.is_empty() {
                write!(
                    stream,
                    "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}\n",
                    body.len() + 1
                )
                .unwrap();
            }
            open.push(stream);
        }
    });
    let kubeconfig = directory.path().join("kubeconfig");
    let content = format!(
        "{{current-context: a, contexts: [{{name: a, context: {{cluster: a}}}}], clusters: \
         [{{name: a, cluster: {{server: 'http://{address}'}}}}]}}"
    );
    fs::write(&kubeconfig, content).unwrap();
    let proxy = Proxy::spawn(
        memring()
            .args(["proxy", "--service", "cache"])
            .env("KUBECONFIG", kubeconfig),
        free_address(),
    )
    .ready();
    eventually("the third list replaces the others", || {
        proxy.members() == ["3-0", "3-1", "3-2"]
    });
    assert_eq!(
        proxy.process.log().matches("discovery failed").count(),
        1,
        "only the dead watch is worth a message"
    );
    assert_eq!(http(proxy.admin, "/readyz").0, 200);
}
