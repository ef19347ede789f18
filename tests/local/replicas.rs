//! Replicas while all is well.

use std::time::Duration;

use memring::{CasOutcome, Client};

use crate::support::cache::write_whole;
use crate::support::load::{Load, MIXED_SIZES};
use crate::support::zones::NAMES;
use crate::support::{Packet, Proxy, Zones, eventually, memring, run};

/// A proxy stops reading the marks five seconds after its last request.
const LONGER_THAN_THE_POLLING_OF_MARKS: Duration = Duration::from_secs(8);
const PLACEHOLDER: &str = "2637853125 0 21\r\n\0memring:placeholder\0";

fn await_copies(zones: &Zones, proxy: &Proxy, key: &str, value: Option<&str>) {
    eventually("the copies are there", || {
        zones
            .copies(proxy, key)
            .iter()
            .all(|copy| copy.as_deref() == value)
    });
}

#[test]
fn every_kind_of_write_reaches_every_zone_with_its_flags_and_its_ttl() {
    let zones = Zones::start(3, 2);
    let proxies = zones.proxies();
    let mut clients: Vec<_> = proxies.iter().map(Proxy::connect).collect();
    let steps = [
        ("add k 7 1000 1\r\n1", "STORED", Some("1")),
        ("add k 0 0 1\r\n9", "NOT_STORED", Some("1")),
        ("append k 0 0 1\r\n0", "STORED", Some("10")),
        ("prepend k 0 0 1\r\n2", "STORED", Some("210")),
        ("incr k 5", "215", Some("215")),
        ("ma k MD D4", "HD", Some("211")),
        ("ms k 1 MA\r\n1", "HD", Some("2111")),
        ("replace k 7 1000 1\r\n3", "STORED", Some("3")),
        ("touch k 500", "TOUCHED", Some("3")),
        ("delete k", "DELETED", None),
        ("ms k 1 F7 T500\r\n4", "HD", Some("4")),
    ];
    for (turn, (request, reply, value)) in steps.into_iter().enumerate() {
        assert_eq!(clients[turn % 3].ask(request), reply);
        for client in &mut clients {
            assert_eq!(client.get("k").as_deref(), value, "after {request}");
        }
        await_copies(&zones, &proxies[0], "k", value);
    }
    for client in &mut clients {
        let seconds: u32 = client
            .ask("mg k f t")
            .strip_prefix("HD f7 t")
            .unwrap()
            .parse()
            .unwrap();
        assert!((480..=500).contains(&seconds));
    }
    assert_eq!(clients[1].ask("touch k 2"), "TOUCHED");
    eventually("the key expires at its home", || {
        clients[0].get("k").is_none()
    });
    // Each member counts the two seconds on its own clock, which ticks at another moment.
    await_copies(&zones, &proxies[0], "k", None);
}

#[test]
fn a_cas_from_any_zone_works_once_in_any_other() {
    let zones = Zones::start(3, 1);
    let proxies = zones.proxies();
    let mut clients: Vec<_> = proxies.iter().map(Proxy::connect).collect();
    for (reader, writer) in (0..9).map(|pair| (pair / 3, pair % 3)) {
        assert_eq!(clients[0].set("k", "old"), "STORED");
        await_copies(&zones, &proxies[0], "k", Some("old"));
        let mut swap = |reader: usize| {
            format!(
                "cas k 0 0 3 {}\r\nold",
                clients[reader].send("gets k\r\n").hits().unwrap()[0].cas
            )
        };
        let first = swap(reader);
        let second = swap(2);
        assert_eq!(
            [first, second].map(|swap| clients[writer].ask(&swap)),
            ["STORED", "EXISTS"]
        );
    }
    await_copies(&zones, &proxies[0], "k", Some("old"));
    let mut binary = proxies[1].connect();
    let cas = binary.call(&Packet::new(0x00, "k")).cas;
    assert_eq!(
        binary
            .call(&Packet {
                cas,
                ..Packet::new(0x04, "k")
            })
            .status,
        0
    );
}

#[test]
fn only_one_client_in_all_zones_wins_the_right_to_refresh_an_item() {
    let zones = Zones::start(3, 1);
    let proxies = zones.proxies();
    let mut clients: Vec<_> = proxies.iter().map(Proxy::connect).collect();
    assert_eq!(
        clients
            .iter_mut()
            .map(|client| client.ask("mg k N30"))
            .collect::<Vec<_>>(),
        ["HD W", "HD Z", "HD Z"]
    );
    assert_eq!(
        [
            clients[1].set("k", "v"),
            clients[2].ask("md k I"),
            clients[1].ask("add k 0 0 1\r\nw")
        ],
        ["STORED", "HD", "NOT_STORED"]
    );
    assert_eq!(
        [1, 2, 0].map(|zone| clients[zone].ask("mg k")),
        ["HD X W", "HD Z X", "HD Z X"]
    );
}

#[test]
fn no_client_sees_a_placeholder_in_any_zone() {
    let zones = Zones::start(3, 1);
    let proxy = zones.proxy(1, &[]);
    let requests = [
        ("get k", "END"),
        ("gets k", "END"),
        ("gat 100 k", "END"),
        ("mg k v", "EN"),
        ("mg k s t", "EN"),
        ("mg k T100", "EN"),
        ("me k", "EN"),
        ("touch k 100", "NOT_FOUND"),
        ("incr k 1", "NOT_FOUND"),
        ("append k 0 0 1\r\nv", "NOT_STORED"),
        ("prepend k 0 0 1\r\nv", "NOT_STORED"),
        ("cas k 0 0 1 1\r\nv", "NOT_FOUND"),
        ("add k 0 0 1\r\nv", "STORED"),
    ];
    for (request, reply) in requests {
        for cache in &zones.caches {
            assert_eq!(
                cache
                    .memcached(0)
                    .connect()
                    .ask(&format!("set k {PLACEHOLDER}")),
                "STORED"
            );
        }
        assert_eq!(proxy.connect().call(&Packet::new(0x00, "k")).status, 1);
        assert_eq!(proxy.connect().ask(request), reply, "{request}");
    }
    assert!(
        proxy
            .connect()
            .set("__memring/mark:a", "=1")
            .starts_with("SERVER_ERROR")
    );
    assert_eq!(run(&mut proxy.command(&["keys"])), "k\n");
}

#[test]
fn reads_of_every_protocol_stay_in_their_zone() {
    let zones = Zones::start(3, 2);
    let proxy = zones.proxy(2, &[]);
    let value = "x".repeat(2000);
    let mut client = proxy.connect();
    let mut binary = proxy.connect();
    client.set_all((0..200).map(|index| (format!("k{index}"), value.clone())));
    eventually("the copies are there", || zones.keys(2).len() == 200);
    let received = |name: &str| {
        let page = crate::support::http(proxy.admin, "/metrics").1;
        let lines = page
            .lines()
            .filter(|line| line.starts_with(name) && line.contains("received"));
        lines
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum::<f64>()
    };
    let before = ["memring_local_zone_bytes", "memring_cross_zone_bytes"].map(received);
    for turn in 0..2000 {
        let key = format!("k{}", turn % 200);
        for request in [
            format!("get {key}\r\n"),
            format!("gets {key}\r\n"),
            format!("mg {key} v c N30\r\n"),
        ] {
            assert!(client.exchange(&request).contains(&value));
        }
        assert_eq!(
            binary.call(&Packet::new(0x00, &key)).value.len(),
            value.len()
        );
        if turn % 5 == 0 {
            assert_eq!(
                client.set(&format!("k{}", (turn + 100) % 200), &value),
                "STORED"
            );
        }
    }
    let [local, remote] = ["memring_local_zone_bytes", "memring_cross_zone_bytes"].map(received);
    let local = local - before[0];
    let remote = remote - before[1];
    assert!(local > 16e6, "{local} local and {remote} remote bytes");
    assert!(
        remote < local / 100.0,
        "{local} local and {remote} remote bytes"
    );
}

#[test]
fn a_proxy_without_a_zone_works_and_says_so() {
    let zones = Zones::start(2, 1);
    let proxy = Proxy::start(&["--zone=", &format!("--replicas={}", zones.replicas())]);
    assert_eq!(proxy.connect().set("k", "v"), "STORED");
    await_copies(&zones, &proxy, "k", Some("v"));
    assert!(
        proxy
            .process
            .log()
            .contains("no replica is in this process's zone")
    );
    let status = run(&mut proxy.command(&["status"]));
    assert!(
        status.contains(
            "zone a: trusted, home, remote (this proxy has no zone with a replica), warmth"
        ),
        "{status}"
    );
    assert_eq!(
        run(&mut proxy.command(&["check"])).matches("ok ").count(),
        2
    );
}

#[test]
fn a_pool_with_a_prefix_can_have_replicas() {
    let zones = Zones::start(2, 1);
    let pools =
        serde_json::json!([{"name": "kept", "prefixes": ["s:"], "replicas": zones.replicas()}]);
    let mut plain = crate::support::Cache::plain(1, 1);
    let proxy = plain.proxy(&["--zone=b", &format!("--pools={pools}")]);
    proxy
        .connect()
        .set_all(["s:1", "other"].map(|key| (key.into(), "v".into())));
    await_copies(&zones, &proxy, "s:1", Some("v"));
    assert_eq!(zones.keys(1), ["s:1"]);
    assert_eq!(plain.memcached(0).keys(), ["other"]);
}

#[test]
fn mistakes_in_the_replicas_are_named() {
    let a = "{zone: a, member: 'm=127.0.0.1:1'}";
    let b = "{zone: b, member: 'm=127.0.0.1:2'}";
    let cases = [
        ("proxy", format!("[{a}]"), "needs 2 to 5 replicas"),
        (
            "proxy",
            format!("[{a}, {a}]"),
            "two replicas are in the zone \"a\"",
        ),
        (
            "proxy",
            format!("[{a}, {}]", a.replace("zone: a", "zone: b")),
            "have the same source",
        ),
        ("proxy", format!("[{a}, {{zone: b}}]"), "name the members"),
        (
            "proxy",
            format!("[{a}, {}]", b.replace("zone: b", "zone: b c")),
            "the zone \"b c\" must be",
        ),
        (
            "proxy",
            format!("[{a}, {b}]").replace("zone", "standby: true, zone"),
            "every replica is a standby",
        ),
        (
            "proxy --member=m=127.0.0.1:3",
            format!("[{a}, {b}]"),
            "either replicas or a source",
        ),
        (
            "keeper --name=m --zone=c",
            format!("[{a}, {b}]"),
            "--zone must name the replica",
        ),
    ];
    for (command, replicas, cause) in cases {
        let output = memring()
            .args(command.split(' '))
            .args(["--replicas", &replicas])
            .output()
            .unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{replicas}: {error}");
        assert!(error.contains(cause), "{replicas}: {error}");
    }
}

#[test]
fn flushes_at_any_rate_refuse_no_write_and_leave_no_copy() {
    let zones = Zones::start(3, 2);
    let proxies = zones.proxies();
    let mut clients: Vec<_> = proxies.iter().map(Proxy::connect).collect();
    for turn in 0..300 {
        assert_eq!(
            clients[turn % 3].exchange("add k 0 0 1\r\nv\r\nflush_all\r\n"),
            "STORED\r\nOK\r\n"
        );
        assert_eq!(clients[(turn + 1) % 3].get("k"), None);
    }
    // A delayed flush takes the marks for so long that they must be made anew.
    assert_eq!(
        clients[1].exchange("set k 0 0 1\r\nv\r\nflush_all 2\r\n"),
        "STORED\r\nOK\r\n"
    );
    await_copies(&zones, &proxies[0], "k", None);
    eventually("writes go on", || {
        clients[2].set("k", "w") == "STORED" && clients[1].get("k").is_some()
    });
}

#[test]
#[ignore = "`make stress` runs it"]
fn all_replicas_scale_at_once_and_stay_warm_and_fresh() {
    let mut zones = Zones::with(3, 4, 2, Default::default(), None);
    let proxies = zones.proxies();
    let load = Load::with_sizes(
        &proxies
            .iter()
            .map(|proxy| proxy.address)
            .collect::<Vec<_>>(),
        "key",
        &MIXED_SIZES,
    );
    for count in [4, 2] {
        for cache in &mut zones.caches {
            cache.scale(count);
        }
        for cache in &zones.caches {
            cache.settle(&[]);
        }
        load.await_many_rounds();
    }
    load.finish().assert_warm_and_fresh();
}

#[tokio::test]
async fn the_library_shares_a_replicated_cache_with_the_proxies() {
    let zones = Zones::start(3, 1);
    let source = |zone: usize| {
        Client::builder().member("cache-0", zones.caches[zone].pods[0].address.to_string())
    };
    let builder = (0..3).fold(Client::builder().zone("c"), |builder, zone| {
        builder.replica(NAMES[zone], source(zone))
    });
    let client = builder.clone().connect().await.unwrap();
    let proxy = zones.proxy(1, &[]);
    assert!(client.add("k", "1").await.unwrap());
    assert_eq!(client.incr("k", 4).await.unwrap(), Some(5));
    await_copies(&zones, &proxy, "k", Some("5"));
    let item = client.get("k").await.unwrap().unwrap();
    assert_eq!(
        client.cas("k", "6", item.cas).await.unwrap(),
        CasOutcome::Stored
    );
    assert_eq!(proxy.connect().get("k").as_deref(), Some("6"));
    assert!(client.touch("k", Duration::from_secs(60)).await.unwrap());
    assert!(client.delete("k").await.unwrap());
    assert_eq!(zones.copies(&proxy, "k"), [None, None, None]);
    let error = builder
        .replica("d", source(0).read_errors(true))
        .connect()
        .await
        .unwrap_err();
    assert!(
        error
            .to_string()
            .contains("replica d: give one source, and nothing else"),
        "{error}"
    );
}

#[test]
fn a_proxy_that_was_idle_or_paused_answers_its_first_requests() {
    let zones = Zones::start(3, 1);
    let idle = zones.proxy(1, &[]);
    let paused = zones.proxy(2, &[]);
    assert_eq!(idle.connect().set("k", "1"), "STORED");
    paused.process.pause(LONGER_THAN_THE_POLLING_OF_MARKS);
    assert_eq!(
        [idle, paused].map(|proxy| proxy.connect().ask("incr k 1")),
        ["2", "3"]
    );
}

#[test]
fn a_cas_works_on_an_invalidated_item_and_after_a_copy_has_gone_astray() {
    let zones = Zones::start(3, 1);
    let proxy = zones.proxy(1, &[]);
    let mut client = proxy.connect();
    let mut swap = |before: &str| {
        client.exchange(before);
        let cas = client.send("gets k\r\n").hits().unwrap()[0].cas;
        client.ask(&format!("cas k 0 0 1 {cas}\r\nw"))
    };
    // Finding out that the item cannot be copied changes its cas, once.
    assert!(
        swap("set k 0 0 1\r\nv\r\nmd k I\r\n") == "STORED"
            || swap("") == "STORED"
            || swap("") == "STORED"
    );
    await_copies(&zones, &proxy, "k", Some("w"));
    assert_eq!(
        zones.caches[1].memcached(0).connect().set("k", "astray"),
        "STORED"
    );
    assert_eq!([swap(""), swap("")], ["EXISTS", "STORED"]);
}

#[test]
fn a_reload_that_replaces_the_replicas_refuses_no_write() {
    let zones = Zones::start(3, 1);
    let file = tempfile::NamedTempFile::new().unwrap();
    let configure = |millis: u32| {
        write_whole(
            file.path(),
            &format!(
                "zone: b\ntimeout: {millis}ms\nreplicas: {}\n",
                zones.replicas()
            ),
        );
    };
    configure(400);
    let proxy = Proxy::start(&["--config", file.path().to_str().unwrap()]);
    let load = Load::start(&[proxy.address], "key", 1000);
    for reloads in 1..=4 {
        configure(400 + reloads);
        eventually("it has reloaded", || {
            proxy.process.log().matches("reloaded the config").count() == reloads as usize
        });
    }
    load.finish().assert_warm_and_fresh();
}
