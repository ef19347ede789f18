//! A client misbehaves, beside one that must see only right answers.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::process::Command;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, Signal};

use crate::member_faults::Bystander;
use crate::support::process::allow_many_descriptors;
use crate::support::{
    Cache, Connection, Packet, Proxy, await_steady, eventually, free_address, http, memring,
    numbered,
};

/// A client that has been idle for this long could be taken for one that is stuck.
const LONGER_THAN_THE_EVICTION_TIMEOUT: Duration = Duration::from_millis(1200);
/// The pause between the bytes of a slow client.
const BYTE_PACE: Duration = Duration::from_millis(2);
const CAP: usize = 64 << 20;

struct Scene {
    _bystander: Bystander,
    proxy: Proxy,
    cache: Cache,
    idle: usize,
    big: String,
}

impl Scene {
    fn new() -> Self {
        let mut cache = Cache::plain(3, 3);
        let proxy = cache.proxy(&[]);
        let big = "b".repeat(500_000);
        assert_eq!(proxy.connect().set("big", &big), "STORED");
        Self {
            _bystander: Bystander::start(proxy.address, proxy.key_of(2)),
            idle: proxy.process.memory("VmRSS"),
            proxy,
            cache,
            big,
        }
    }

    /// Waits until the members have sent some large values, and the proxy asks for no more.
    fn await_stall(&self) {
        // Counting in half megabytes leaves the bystander's small replies out.
        let sent_by = |index| self.cache.memcached(index).connect().stat("bytes_written") >> 19;
        await_steady("the proxy stops asking", || {
            let sent: u64 = (0..3).map(sent_by).sum();
            (sent > 0).then_some(sent)
        });
    }

    /// The whole process, not only its buffers.
    #[track_caller]
    fn assert_stayed_under_the_cap_and_falls(&self) {
        let peak = self.proxy.process.memory("VmHWM");
        println!("peak {} MiB", peak >> 20);
        assert!(peak < CAP, "{} MiB", peak >> 20);
        eventually("memory falls", || {
            self.proxy.process.memory("VmRSS") < self.idle + (6 << 20)
        });
    }
}

#[test]
fn pipelines_large_gets_and_reads_nothing() {
    let scene = Scene::new();
    let mut greedy = scene.proxy.connect();
    greedy.send("get big\r\n".repeat(2000) + "set big 0 0 3\r\nnew\r\nget big\r\n");
    scene.await_stall();
    assert_eq!(scene.proxy.connect().get("big").as_ref(), Some(&scene.big));
    // Nothing was lost meanwhile, and no read was overtaken by the write behind it.
    for _ in 0..2000 {
        assert!(greedy.hits().unwrap()[0].value == scene.big);
    }
    assert_eq!(greedy.line().unwrap(), "STORED");
    assert_eq!(greedy.hits().unwrap().remove(0).value, "new");
    scene.assert_stayed_under_the_cap_and_falls();
}

#[test]
fn a_client_that_stops_reading_keeps_no_more_than_its_quota() {
    let scene = Scene::new();
    let mut greedy = scene.proxy.connect();
    greedy.send("get big\r\n".repeat(50) + "set big 0 0 3\r\nnew\r\n");
    scene.await_stall();
    eventually("its surplus is dropped", || {
        scene.proxy.metric("memring_buffer_bytes") < 12e6
    });
    for _ in 0..50 {
        assert!(greedy.hits().unwrap()[0].value == scene.big);
    }
    assert_eq!(greedy.line().unwrap(), "STORED");
}

#[test]
fn names_one_large_key_10_000_times() {
    let scene = Scene::new();
    let mut greedy = scene.proxy.connect();
    greedy.send(format!("get{}\r\n", " big".repeat(10_000)));
    scene.await_stall();
    for _ in 0..300 {
        assert!(greedy.line().unwrap() == "VALUE big 0 500000");
        assert!(greedy.line().unwrap() == scene.big);
    }
    drop(greedy);
    scene.assert_stayed_under_the_cap_and_falls();
}

#[test]
fn many_clients_hoard_memory() {
    let scene = Scene::new();
    let hoard = |index| {
        let mut connection = scene.proxy.connect();
        connection.send(if index % 2 == 0 {
            "get big\r\n".repeat(50)
        } else {
            "set k 0 0 1000000\r\n".to_owned() + &"x".repeat(20_000)
        });
        connection
    };
    let hoarders: Vec<_> = (0..120).map(hoard).collect();
    let mut honest = scene.proxy.connect();
    assert_eq!(honest.set("honest", &scene.big), "STORED");
    assert_eq!(honest.get("honest").as_ref(), Some(&scene.big));
    eventually("a hoarder is closed", || {
        scene.proxy.metric("memring_clients_evicted_total") > 0.0
    });
    drop(hoarders);
    scene.assert_stayed_under_the_cap_and_falls();
}

#[test]
fn a_client_that_waits_for_memory_is_not_the_one_closed() {
    let scene = Scene::new();
    let mut pooled = scene.proxy.connect();
    let hoard = format!("set k 0 0 13900000\r\n{}", "x".repeat(20_000));
    std::thread::sleep(LONGER_THAN_THE_EVICTION_TIMEOUT);
    let mut hoarders = [(); 3].map(|()| scene.proxy.connect());
    for hoarder in &mut hoarders {
        hoarder.send(&hoard);
    }
    eventually("they hold the memory", || {
        scene.proxy.metric("memring_buffer_bytes") > 41e6
    });
    assert_eq!(pooled.set("honest", &scene.big), "STORED");
    assert_eq!(scene.proxy.metric("memring_clients_evicted_total"), 1.0);
    assert!(
        scene
            .proxy
            .process
            .log()
            .contains("closed a client that held memory")
    );
}

#[test]
fn a_read_with_a_side_effect_runs_once_behind_a_backlog() {
    let scene = Scene::new();
    let mut client = scene.proxy.connect();
    client.set_all(["stale", "last"].map(|key| (key.into(), "v".repeat(400_000))));
    client.send(format!(
        "md stale I\r\n{}mg stale v\r\ngat -1 last\r\n",
        "get big\r\n".repeat(60)
    ));
    scene.await_stall();
    let replies = client.exchange("");
    assert!(replies.contains("VA 400000 X W\r\n"));
    assert!(replies.contains("VALUE last 0 400000\r\n"));
}

#[test]
fn a_hit_that_finds_no_memory_is_touched_once_and_keeps_its_win() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&["--memory-limit", "4MiB"]);
    let keys = numbered("key", 60);
    let mut member = cache.memcached(0).connect();
    for (request, line, touches) in [
        ("gat 900 KEY", " 0 500000\r\n", 60),
        ("mg KEY v T900", "VA 500000 X W\r\n", 60),
        ("mg KEY v", "VA 500000 X W\r\n", 0),
    ] {
        member.store(&keys, &"v".repeat(500_000));
        for key in &keys {
            assert_eq!(member.ask(&format!("md {key} I")), "HD");
        }
        // Nothing is known of a new client's values, so all are asked for at once.
        let mut client = proxy.connect();
        assert_eq!(member.ask("stats reset"), "RESET");
        client.send(
            keys.iter()
                .map(|key| request.replace("KEY", key) + "\r\n")
                .collect::<String>(),
        );
        // The values are far more than the cap and the sockets hold, so the proxy skips some, or
        // withdraws their reads.
        await_steady("the member has sent all that was asked for", || {
            let sent = member.stat("bytes_written") / 500_000;
            (sent >= 3).then_some(sent)
        });
        assert_eq!(client.exchange("").matches(line).count(), 60, "{request}");
        assert_eq!(member.stat("cmd_touch"), touches, "{request}");
        assert!(member.stat("cmd_get") + touches > 60, "{request}");
    }
}

#[test]
fn later_replies_that_fill_the_memory_let_the_next_one_through() {
    for command in ["get", "gat 900"] {
        let mut cache = Cache::plain(2, 2);
        let proxy = cache.proxy(&["--memory-limit", "4MiB", "--timeout", "30s"]);
        let mut writer = proxy.connect();
        writer.store(&numbered("later", 80), &"l".repeat(100_000));
        let first = proxy.key_of(0);
        assert_eq!(writer.set(&first, &"f".repeat(1_000_000)), "STORED");

        let mut requests = format!("{command} {first}\r\n");
        for key in &cache.memcached(1).keys()[..24] {
            requests += &format!("{command} {key}\r\n");
        }
        let mut client = proxy.connect();
        cache.memcached(0).process.freeze();
        client.send(requests);
        let mut member = cache.memcached(1).connect();
        eventually("the later keys have been read", || {
            member.stat("bytes_written") > 24 * 100_000
        });
        // This reply comes on the same connection, so the proxy then has all the others.
        assert_eq!(writer.get(&proxy.key_of(1)), None);
        cache.memcached(0).process.thaw();

        assert_eq!(client.hits().unwrap()[0].value.len(), 1_000_000);
        for _ in 0..24 {
            assert_eq!(client.hits().unwrap()[0].value.len(), 100_000);
        }
    }
}

#[test]
fn silent_connections_do_not_block_the_admin_port() {
    let scene = Scene::new();
    let _silent: Vec<_> = (0..100)
        .map(|_| TcpStream::connect(scene.proxy.admin).unwrap())
        .collect();
    let mut probe = Connection::new(scene.proxy.admin);
    // Waiting for each of them to time out would take half a minute.
    probe
        .stream()
        .set_read_timeout(Some(Duration::from_secs(15)))
        .unwrap();
    assert_eq!(probe.ask("GET /healthz HTTP/1.0\r\n"), "HTTP/1.0 200 OK");
}

#[test]
fn floods_noreply_sets_at_a_frozen_member() {
    let scene = Scene::new();
    let request = format!(
        "set {} 0 0 100000 noreply\r\n{}\r\n",
        scene.proxy.key_of(0),
        "x".repeat(100_000)
    );
    scene.cache.memcached(0).process.freeze();
    let mut flooder = scene.proxy.connect();
    for _ in 0..3000 {
        flooder.send(&request);
    }
    assert_eq!(flooder.ask("mn"), "MN");
    scene.assert_stayed_under_the_cap_and_falls();
}

#[test]
fn disconnects_in_mid_request() {
    let scene = Scene::new();
    let binary = Packet::set("partial", "value").bytes();
    for request in [&b"set partial 0 0 5\r\nvalue\r\n"[..], &binary] {
        for length in 0..request.len() {
            scene.proxy.connect().send(&request[..length]);
        }
    }
    for _ in 0..50 {
        scene.proxy.connect().send("get big big big\r\n");
    }
    eventually("they are all closed", || {
        scene.proxy.metric("memring_clients") == 1.0
    });
    assert_eq!(scene.proxy.connect().get("partial"), None);
    scene.assert_stayed_under_the_cap_and_falls();
}

#[test]
fn half_closes_and_still_expects_its_replies() {
    let scene = Scene::new();
    let mut connection = scene.proxy.connect();
    connection
        .send("set a 0 0 1\r\n1\r\n".to_owned() + &"get big\r\n".repeat(30) + "get unfinished")
        .stream()
        .shutdown(Shutdown::Write)
        .unwrap();
    assert!(
        connection.rest()
            == ("STORED\r\n".to_owned()
                + &format!("VALUE big 0 500000\r\n{}\r\nEND\r\n", scene.big).repeat(30))
                .as_bytes()
    );
}

#[test]
fn sends_a_byte_at_a_time() {
    let scene = Scene::new();
    let mut text = scene.proxy.connect();
    let mut binary = scene.proxy.connect();
    for (connection, bytes) in [
        (&mut text, b"set a 0 0 2\r\nhi\r\nget a b\r\n".to_vec()),
        (&mut binary, Packet::new(0x00, "a").bytes()),
    ] {
        for byte in bytes {
            connection.send([byte]);
            std::thread::sleep(BYTE_PACE);
        }
    }
    assert_eq!(text.exchange(""), "STORED\r\nVALUE a 0 2\r\nhi\r\nEND\r\n");
    assert_eq!(binary.packet().unwrap().value, b"hi");
}

#[test]
fn ten_thousand_idle_clients() {
    allow_many_descriptors();
    let scene = Scene::new();
    let open = |_| {
        let mut connection = scene.proxy.connect();
        assert_eq!(connection.get("absent"), None);
        connection.0.into_inner()
    };
    let idle: Vec<TcpStream> = (0..10_000).map(open).collect();
    assert_eq!(scene.proxy.metric("memring_clients"), 10_001.0);
    drop(idle);
    scene.assert_stayed_under_the_cap_and_falls();
}

#[test]
fn a_new_connection_for_every_request() {
    let scene = Scene::new();
    let descriptors = scene.proxy.process.descriptors();
    for index in 0..3000 {
        assert_eq!(scene.proxy.connect().set("k", &index.to_string()), "STORED");
    }
    eventually("the descriptors are back", || {
        scene.proxy.process.descriptors() <= descriptors
    });
}

#[test]
fn file_descriptors_run_out() {
    let mut cache = Cache::plain(3, 3);
    let mut command = Command::new("sh");
    command.env_clear().args([
        "-c",
        "ulimit -n 100 && exec \"$@\"",
        "sh",
        memring().get_program().to_str().unwrap(),
        "proxy",
        "--members-file",
    ]);
    let proxy = Proxy::spawn(command.arg(cache.file("proxies")), free_address()).ready();
    let _bystander = Bystander::start(proxy.address, proxy.key_of(2));
    let key = proxy.key_of(0);
    let mut early = proxy.connect();
    let mut crowd: Vec<_> = (0..200).map(|_| proxy.connect()).collect();
    assert_eq!(
        crowd.last_mut().unwrap().line().unwrap(),
        "ERROR Too many open connections"
    );
    // The admin port and a reconnect to a member still find descriptors.
    assert_eq!(http(proxy.admin, "/healthz").0, 200);
    cache.start_memcached(0);
    eventually("the member is used again", || {
        early.set(&key, "v") == "STORED"
    });

    // Now `accept` itself fails.
    drop(crowd);
    eventually("the crowd is gone", || {
        proxy.metric("memring_clients") == 2.0
    });
    let pid = rustix::process::Pid::from_raw(proxy.process.id() as i32);
    let set_limit = |current| {
        rustix::process::prlimit(
            pid,
            Resource::Nofile,
            Rlimit {
                current: Some(current),
                maximum: Some(100),
            },
        )
        .unwrap()
    };
    set_limit(3);
    let mut waiting = Connection::new(proxy.address);
    assert_eq!(early.get(&key).as_deref(), Some("v"));
    set_limit(100);
    assert_eq!(waiting.get(&key).as_deref(), Some("v"));
}

#[test]
fn sigterm_finishes_what_is_in_flight() {
    let mut cache = Cache::plain(1, 1);
    let mut proxy = cache.proxy(&["--timeout", "30s"]);
    let mut busy = proxy.connect();
    let mut idle = proxy.connect();
    assert_eq!(busy.set("a", "1"), "STORED");
    cache.memcached(0).process.freeze();
    busy.stream().write_all(b"get a\r\n").unwrap();
    assert_eq!(idle.ask("mn"), "MN");
    proxy.process.signal(Signal::TERM);
    assert!(idle.rest().is_empty());
    cache.memcached(0).process.thaw();
    assert_eq!(busy.rest(), b"VALUE a 0 1\r\n1\r\nEND\r\n");
    assert!(proxy.process.wait().success());
}

#[test]
fn a_shutdown_delay_serves_new_clients_after_sigterm() {
    let mut cache = Cache::plain(1, 1);
    let mut brief = cache.proxy(&["--shutdown-delay", "1ms"]);
    let mut patient = cache.proxy(&["--shutdown-delay", "1h"]);
    for proxy in [&brief, &patient] {
        proxy.process.signal(Signal::TERM);
    }
    assert!(brief.process.wait().success());
    eventually("it is not ready", || {
        http(patient.admin, "/readyz").0 == 503
    });
    assert_eq!(patient.connect().set("a", "1"), "STORED");
    patient.process.signal(Signal::INT);
    assert!(patient.process.wait().success());
}
