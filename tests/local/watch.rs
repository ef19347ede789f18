//! `memring watch` and the slow log.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::relay::{Mode, Relay};
use crate::support::{
    Cache, Connection, Memcached, Packet, Process, Proxy, eventually, http, http_from_afar,
    numbered, run,
};

const SLOW_REPLY: Duration = Duration::from_millis(150);

/// Returns once no request can be missed.
fn watch(proxy: &Proxy, flags: &[&str]) -> Process {
    let watcher = Process::spawn(&mut proxy.command(&[&["watch"], flags].concat()));
    eventually("the watcher is ready", || !watcher.log().is_empty());
    watcher
}

/// The lines of a watcher with `--json` and `--count`.
#[track_caller]
fn finish(mut watcher: Process) -> Vec<Value> {
    assert!(watcher.wait().success());
    let log = watcher.log();
    let lines = log.lines().skip(1);
    lines
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

fn fields(lines: &[Value], names: &[&str]) -> Value {
    let of_line = |line: &Value| {
        names
            .iter()
            .map(|name| line[name].clone())
            .collect::<Value>()
    };
    lines.iter().map(of_line).collect()
}

#[test]
fn each_filter_picks_its_requests_in_any_protocol_and_no_value_appears() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&["--threads", "2"]);
    let all = watch(&proxy, &["--json", "--count=8"]);
    let users = watch(
        &proxy,
        &[
            "--json",
            "--count=2",
            "--prefix=user:",
            "--command=set,incr",
        ],
    );
    let errors = watch(&proxy, &["--json", "--count=2", "--errors"]);

    let mut client = proxy.connect();
    assert_eq!(client.set("user:1", "secret"), "STORED");
    assert_eq!(client.get_all(&["user:1".into(), "none".into()]).len(), 1);
    assert_eq!(
        proxy.connect().call(&Packet::set("cart", "secret")).status,
        0
    );
    assert!(client.ask("ma user:1").starts_with("CLIENT_ERROR"));
    assert_eq!(client.ask("add cart 0 0 6\r\nsecret"), "NOT_STORED");
    assert_eq!(client.ask("secret"), "ERROR");
    assert_eq!(client.ask("md cart"), "HD");

    let all = finish(all);
    assert!(!json!(all).to_string().contains("secret"), "{all:?}");
    let expected = json!([
        ["set", "user:1", "ok", 6, "cache-0"],
        ["get", "user:1", "hit", 6, "cache-0"],
        ["get", "none", "miss", null, "cache-0"],
        ["set", "cart", "ok", 6, "cache-0"],
        ["incr", "user:1", "error", null, "cache-0"],
        ["add", "cart", "not_stored", 6, "cache-0"],
        ["other", "", "error", null, null],
        ["delete", "cart", "ok", null, "cache-0"],
    ]);
    assert_eq!(
        fields(&all, &["command", "key", "outcome", "size", "member"]),
        expected
    );
    assert_eq!(
        all[0]["client"],
        client.stream().local_addr().unwrap().to_string()
    );
    assert_eq!(
        fields(&finish(users), &["command"]),
        json!([["set"], ["incr"]])
    );
    let errors = fields(&finish(errors), &["command", "reason"]);
    assert_eq!(
        errors,
        json!([["incr", "bad_request"], ["other", "bad_request"]])
    );
}

#[test]
fn a_key_cannot_control_the_terminal() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&[]);
    let mut watcher = watch(&proxy, &["--count=1"]);
    let key = b"\x1b]0;x\x07\r\n\x9b2J\xe2\x80\xae";
    assert_eq!(proxy.connect().call(&Packet::set(key, "v")).status, 0);
    assert!(watcher.wait().success());
    let output = watcher.log();
    assert_eq!(output.lines().count(), 2, "{output}");
    assert!(
        output.ends_with("  \\x1b]0;x\\x07\\r\\n\\x9b2J\\xe2\\x80\\xae\n"),
        "{output}"
    );
}

/// The next request in a stream of `/watch`.
fn next_request(stream: &mut Connection) -> Value {
    let lines = (&mut stream.0).lines().map(Result::unwrap);
    let mut requests = lines.filter(|line| line.starts_with('{'));
    serde_json::from_str(&requests.next().unwrap()).unwrap()
}

#[test]
fn a_remote_caller_learns_no_key_unless_keys_are_exposed() {
    let mut cache = Cache::plain(1, 1);
    for (flags, key, status) in [
        (&[][..], Value::Null, "403 Forbidden"),
        (&["--expose-hot-keys"], "session:1".into(), "200 OK"),
    ] {
        let proxy = cache.proxy(flags);
        let mut stream = http_from_afar(proxy.admin, "/watch");
        assert_eq!(stream.line().unwrap(), "HTTP/1.1 200 OK");
        assert_eq!(proxy.connect().get("session:1"), None);
        assert_eq!(next_request(&mut stream)["key"], key);
        for path in ["/watch?prefix=session", "/explain?key=session:1"] {
            let answer = http_from_afar(proxy.admin, path).line().unwrap();
            assert_eq!(answer, format!("HTTP/1.1 {status}"));
        }
    }
}

#[test]
fn watchers_are_limited_and_a_place_is_freed_when_one_leaves() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&[]);
    let open = || {
        let mut stream = http_from_afar(proxy.admin, "/watch");
        (stream.line().unwrap() == "HTTP/1.1 200 OK").then_some(stream)
    };
    let mut remote: Vec<_> = (0..4).map(|_| open().unwrap()).collect();
    assert!(open().is_none());
    let _local = watch(&proxy, &[]);
    assert_eq!(http(proxy.admin, "/healthz").0, 200);
    remote.pop();
    eventually("its place is free", || open().is_some());

    for query in ["command=sett", "errors=maybe", "min_micros=-1", "key=a"] {
        let (status, text) = http(proxy.admin, &format!("/watch?{query}"));
        assert_eq!(status, 400, "{query}: {text}");
    }
}

#[test]
fn a_watcher_that_does_not_read_loses_lines_and_is_told_how_many() {
    const REQUESTS: u64 = 200_000;
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&["--timeout", "5s"]);
    let mut command = proxy.command(&["watch"]);
    let mut watcher = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(watcher.stdout.take().unwrap()).lines();
    assert!(lines.next().unwrap().unwrap().starts_with("TIME"));
    assert_eq!(
        proxy
            .connect()
            .get_all(&numbered("k", REQUESTS as usize))
            .len(),
        0
    );

    let mut shown = 0;
    let mut lost = 0;
    while shown + lost < REQUESTS {
        let line = lines.next().unwrap().unwrap();
        match line.strip_prefix("... ") {
            Some(notice) => lost += notice.split(' ').next().unwrap().parse::<u64>().unwrap(),
            None => shown += 1,
        }
    }
    watcher.kill().unwrap();
    watcher.wait().unwrap();
    assert_eq!(shown + lost, REQUESTS);
    assert!(lost > 0);
}

#[test]
fn the_slow_log_tells_time_held_from_time_at_the_member() {
    let memcached = Memcached::start(&[]);
    let relay = Relay::start(memcached.address);
    let proxy = Proxy::over([relay.address], &["--slow-request=100ms", "--timeout=5s"]);
    relay.set(Mode::Delay(SLOW_REPLY));
    // The write is held until the read of its key has been answered.
    let replies = proxy
        .connect()
        .exchange("get token:1\r\nset token:1 0 0 1\r\nv\r\n");
    assert_eq!(replies, "END\r\nSTORED\r\n");

    let logged = proxy
        .process
        .await_lines(&["slow request", "set", "held_ms=", "cache-0"]);
    assert!(!logged[0].contains("token"), "{logged:?}");
    assert_eq!(proxy.metric("memring_slow_requests_total"), 2.0);
    let kept = run(&mut proxy.command(&["watch", "--slow-log", "--json", "--command=set"]));
    let set: Value = serde_json::from_str(&kept).unwrap();
    assert_eq!(set["key"], "token:1");
    let slow_millis = SLOW_REPLY.as_millis() as f64;
    assert!(set["held_ms"].as_f64() >= Some(slow_millis), "{set}");
    assert!(set["member_ms"].as_f64() >= Some(slow_millis), "{set}");

    let without = Proxy::over([memcached.address], &[]);
    let refusal = without.command(&["watch", "--slow-log"]).output().unwrap();
    let error = String::from_utf8(refusal.stderr).unwrap();
    assert!(error.contains("start it with --slow-request"), "{error}");
}
