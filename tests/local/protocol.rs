//! What the proxy answers itself, where it differs from memcached, and independent conformance
//! tools.

use std::io::{Read, Write};
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use crate::support::{Cache, Memcached, Packet, Proxy, eventually, free_address, run};

#[test]
fn memccapable_does_as_well_as_against_memcached() {
    let results = |address: SocketAddr, mode| {
        let mut command = Command::new("memccapable");
        let output = command
            .args([
                mode,
                "-h",
                &address.ip().to_string(),
                "-p",
                &address.port().to_string(),
            ])
            .output()
            .unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    for mut cache in [Cache::plain(3, 3), Cache::kept(3, 3)] {
        let proxy = cache.proxy(&[]);
        let direct = Memcached::start(&[]);
        for mode in ["-a", "-b"] {
            let expected = results(direct.address, mode);
            assert!(expected.matches("[pass]").count() > 20, "{expected}");
            let actual = results(proxy.address, mode);
            assert!(
                actual.contains("All tests passed")
                    || expected
                        .lines()
                        .filter(|line| line.ends_with("[pass]"))
                        .all(|line| actual.contains(line)),
                "{actual}"
            );
            println!(
                "memccapable {mode}: {} of {} pass",
                expected.matches("[pass]").count(),
                expected.matches("scii ").count() + expected.matches("binary ").count()
            );
        }
    }
}

#[test]
fn the_memcache_crate_works_in_text_and_binary_mode() {
    let mut cache = Cache::kept(3, 3);
    let proxy = cache.proxy(&[]);
    for options in ["?protocol=ascii", ""] {
        let client = memcache::connect(format!("memcache://{}{options}", proxy.address)).unwrap();
        client.flush().unwrap();
        for key in ["a", "b", "c", "d"] {
            client.set(key, 40, 0).unwrap();
        }
        client.append("a", "1").unwrap();
        assert_eq!(client.increment("b", 2).unwrap(), 42);
        assert!(client.delete("c").unwrap());
        assert!(client.touch("d", 100).unwrap());
        let found = client
            .gets::<(Vec<u8>, u32, Option<u64>)>(&["a", "b", "c"])
            .unwrap();
        assert_eq!(found.len(), 2);
        assert_eq!(&found["a"].0[..], &b"401"[..]);
        let cas = found["b"].2.unwrap();
        assert!(client.cas("b", "new", 0, cas).unwrap());
        assert!(!client.cas("b", "newer", 0, cas).unwrap());
    }
}

#[test]
fn server_wide_commands_cover_the_whole_cache() {
    let mut cache = Cache::plain(3, 3);
    let mut client = cache.proxy(&[]);
    let mut connection = client.connect();
    connection.set_all((0..90).map(|index| (format!("k{index}"), "v".into())));
    assert_eq!(connection.stat("curr_items"), 90);
    assert_eq!(connection.stat("limit_maxbytes"), 3 * (512 << 20));
    assert!(
        connection
            .exchange("stats items\r\n")
            .contains("STAT items:1:number 90\r\n")
    );
    assert!(
        connection
            .exchange("stats slabs\r\n")
            .contains("STAT 1:chunk_size 96\r\n")
    );
    assert!(
        connection
            .exchange("stats settings\r\n")
            .contains("STAT item_size_max 1048576\r\n")
    );
    assert_eq!(connection.ask("stats reset"), "RESET");
    assert_eq!(connection.stat("cmd_set"), 0);
    assert_eq!(connection.ask("flush_all"), "OK");
    for index in 0..3 {
        assert_eq!(cache.memcached(index).keys(), [""; 0]);
    }
    assert_eq!(connection.ask("cache_memlimit 60"), "OK");
    assert_eq!(connection.stat("limit_maxbytes"), 60 << 20);
    assert!(
        connection
            .ask("cache_memlimit 7")
            .starts_with("MEMLIMIT_TOO_SMALL")
    );

    cache.pods[1].memcached = None;
    assert!(connection.ask("flush_all").starts_with("SERVER_ERROR"));
    assert!(
        connection
            .ask("cache_memlimit 90")
            .starts_with("SERVER_ERROR")
    );
    client = cache.proxy(&["--disable-flush-all"]);
    assert_eq!(
        client.connect().ask("flush_all"),
        "CLIENT_ERROR flush_all not allowed"
    );
    assert_eq!(
        client.connect().ask("cache_memlimit 90"),
        "CLIENT_ERROR cache_memlimit not allowed"
    );
    assert_eq!(client.connect().call(&Packet::new(0x08, "")).status, 0x20);
}

#[test]
fn with_every_member_down_clients_still_get_answers() {
    let proxy = Proxy::over([free_address(), free_address()], &[]);
    let mut connection = proxy.connect();
    let replies = connection.exchange(
        "version\r\nverbosity 1\r\nget a b\r\nmg a k v O1\r\nmg a q\r\nset a 0 0 1 noreply\r\n\
         x\r\nincr a 1\r\n",
    );
    assert_eq!(
        replies,
        "VERSION 1.6.18\r\nOK\r\nEND\r\nEN ka O1\r\nSERVER_ERROR out of memory storing object\r\n"
    );
    assert_eq!(connection.stat("curr_items"), 0);
    assert_eq!(connection.stat("memring_members_up"), 0);
    assert_eq!(proxy.metric("memring_failed_reads_total"), 4.0);
    assert_eq!(proxy.metric("memring_misses_total"), 0.0);
    assert!(connection.send("quit\r\n").rest().is_empty());
    let mut binary = proxy.connect();
    assert_eq!(
        [
            Packet::new(0x00, "a"),
            Packet::set("a", "1"),
            Packet::new(0x0b, "")
        ]
        .map(|p| binary.call(&p).status),
        [1, 0x82, 0]
    );

    // A retrieval with an effect is a write: it may not pass for a miss.
    let touches = "gat 9 a b\r\ngats 9 a\r\nmg a v T9\r\nmg a N9 q\r\nmg a v R9\r\n";
    assert_eq!(
        proxy.connect().exchange(touches),
        "SERVER_ERROR out of memory storing object\r\n".repeat(5)
    );
    let touch = |opcode| Packet {
        extras: vec![0; 4],
        ..Packet::new(opcode, "a")
    };
    assert_eq!(
        [0x1c, 0x1d, 0x1e].map(|opcode| binary.call(&touch(opcode)).status),
        [0x82; 3]
    );

    let strict = Proxy::over([free_address()], &["--read-errors"]);
    assert_eq!(
        strict.connect().exchange("get a b\r\nmg a v q\r\n"),
        "SERVER_ERROR a member of the cache is unavailable\r\n".repeat(2)
    );
}

#[test]
fn the_documented_differences_hold_and_leave_the_connection_usable() {
    let mut cache = Cache::kept(2, 2);
    let proxy = cache.proxy(&[]);
    let mut connection = proxy.connect();
    let long = "k".repeat(251);
    assert_eq!(connection.set("a", "1"), "STORED");
    let bad_format = "CLIENT_ERROR bad command line format\r\n";
    for (request, reply) in [
        (format!("set {long} 0 0 9\r\nflush_all\r\n"), bad_format),
        ("set a x 0 9\r\nflush_all\r\n".into(), bad_format),
        (format!("ms {long} 9\r\nflush_all\r\n"), bad_format),
        (
            format!("touch a 0\r\nget a {long}\r\n"),
            "TOUCHED\r\nCLIENT_ERROR bad command line format\r\n",
        ),
        ("ma fresh N0 q\r\n".into(), ""),
        (
            "get __memring:record\r\ndelete __memring:record\r\n".into(),
            "END\r\nSERVER_ERROR out of memory storing object\r\n",
        ),
        ("stats conns\r\n".into(), "ERROR\r\n"),
    ] {
        assert_eq!(connection.exchange(&request), reply, "{request}");
    }
    for command in [
        "shutdown",
        "watch",
        "slabs automove 1",
        "lru_crawler crawl all",
    ] {
        assert!(
            connection
                .ask(command)
                .starts_with("CLIENT_ERROR this command acts on one server")
        );
    }
    assert_eq!(connection.get("a").as_deref(), Some("1"));
    assert_eq!(
        connection.send("x".repeat(9000)).rest(),
        b"CLIENT_ERROR line too long\r\n"
    );

    let mut binary = proxy.connect();
    assert!(
        String::from_utf8(binary.call(&Packet::new(0x20, "")).value)
            .unwrap()
            .contains("SASL")
    );
    for (key, status) in [
        ("k".repeat(250), 0),
        (" ".repeat(186), 0),
        (" ".repeat(187), 4),
    ] {
        assert_eq!(
            [Packet::set(&key, "v"), Packet::new(0x00, &key)]
                .map(|packet| binary.call(&packet).status),
            [status; 2]
        );
    }
}

#[test]
fn no_key_puts_a_shared_connection_out_of_step() {
    let mut cache = Cache::kept(2, 1);
    let proxy = cache.proxy(&[]);
    let mut client = proxy.connect();
    // The key is "a\r\nEN".
    let requests = "delete noreply\r\nmd noreply\r\nme noreply\r\ngat 0 noreply\r\n\
        mg YQ0KRU4= O1 s k b\r\nma YQ0KRU4= b N0 J7\r\nmg YQ0KRU4= b v f k s\r\n\
        me YQ0KRU4= b\r\nmg other v\r\n";
    let replies = "NOT_FOUND\r\nNF\r\nEN\r\nEND\r\nEN O1 kYQ0KRU4= b\r\nHD\r\n\
        VA 1 f0 kYQ0KRU4= b s1\r\n7\r\nCLIENT_ERROR me cannot show a key with a newline\r\n\
        EN\r\n";
    assert_eq!(client.exchange(requests), replies);
    cache.announce(&[1], &[0]);
    cache.settle(&[&proxy]);
    assert_eq!(client.exchange("mg YQ0KRU4= b v\r\n"), "VA 1\r\n7\r\n");
}

#[test]
fn values_pass_up_to_the_limit_and_an_oversized_set_drops_the_old_one() {
    let member = Memcached::start(&["-I", "12m"]);
    for (arguments, fits, oversized) in [
        (&[][..], 11 << 20, 13 << 20),
        (&["--max-value-size", "2KiB"], 2048, 2049),
    ] {
        let proxy = Proxy::over([member.address], arguments);
        let mut connection = proxy.connect();
        let value = "v".repeat(fits);
        assert_eq!(connection.set("big", &value), "STORED");
        assert!(connection.get("big") == Some(value));
        assert_eq!(
            connection.set("big", &"v".repeat(oversized)),
            "SERVER_ERROR object too large for cache"
        );
        assert_eq!(connection.get("big"), None);
        assert_eq!(connection.set("big", "old"), "STORED");
        assert_eq!(
            proxy
                .connect()
                .call(&Packet::set("big", vec![0; oversized]))
                .status,
            3
        );
        assert_eq!(connection.get("big"), None);
    }
}

#[test]
fn a_unix_socket_and_several_threads_serve_too() {
    let mut cache = Cache::kept(2, 2);
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("memring.sock");
    drop(std::os::unix::net::UnixListener::bind(&path).unwrap());
    let listen = format!("--listen={}", path.display());
    let proxy = cache.proxy(&["--threads=2", "--socket-mode=0666", &listen]);
    let mode = std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap());
    assert_eq!(mode & 0o777, 0o666);
    assert_eq!(proxy.connect().set("a", "1"), "STORED");
    for _ in 0..4 {
        let mut stream = std::os::unix::net::UnixStream::connect(&path).unwrap();
        let mut reply = String::new();
        stream.write_all(b"get a\r\nquit\r\n").unwrap();
        stream.read_to_string(&mut reply).unwrap();
        assert_eq!(reply, "VALUE a 0 1\r\n1\r\nEND\r\n");
    }
    assert_eq!(
        run(&mut proxy.command(&["get", "a", "--listen", path.to_str().unwrap()])),
        "1"
    );
}

#[test]
fn a_reply_that_fills_a_unix_socket_goes_on_when_the_client_reads() {
    let mut cache = Cache::plain(1, 1);
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("memring.sock");
    let value = "v".repeat(1_000_000);
    let proxy = cache.proxy(&["--listen", path.to_str().unwrap()]);
    assert_eq!(proxy.connect().set("a", &value), "STORED");
    let mut stream = std::os::unix::net::UnixStream::connect(&path).unwrap();
    let mut reply = String::new();
    stream
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    stream.write_all(b"get a\r\nquit\r\n").unwrap();
    eventually("the member has answered", || {
        proxy.metric("memring_hits_total") == 1.0
    });
    stream.read_to_string(&mut reply).unwrap();
    assert!(reply == format!("VALUE a 0 1000000\r\n{value}\r\nEND\r\n"));
}

#[test]
fn ordered_keeps_a_write_ahead_of_later_requests_to_other_members() {
    let mut cache = Cache::plain(2, 2);
    let proxy = cache.proxy(&["--ordered", "--timeout", "30s"]);
    let first = proxy.key_of(0);
    let second = proxy.key_of(1);
    cache.memcached(0).process.freeze();
    let mut connection = proxy.connect();
    connection.send(format!(
        "set {first} 0 0 1\r\na\r\nset {second} 0 0 1\r\nb\r\n"
    ));
    assert_eq!(proxy.connect().get(&second), None);
    cache.memcached(0).process.thaw();
    eventually("the second write runs", || {
        proxy.connect().get(&second).is_some()
    });
}
