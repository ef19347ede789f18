//! Several pools behind one address.

use serde_json::{Value, json};

use crate::support::{Cache, Memcached, Proxy, eventually, http, memring, run};

/// The default pool, and the pool `sessions`, which has keepers.
fn two_pools() -> (Cache, Cache, Proxy) {
    let mut pages = Cache::plain(2, 2);
    let mut sessions = Cache::kept(3, 2);
    let proxy = pages.proxy(&[&format!(
        "--pools=[{}]",
        sessions.as_pool("sessions", &["session:", "cart:"])
    )]);
    (pages, sessions, proxy)
}

fn keys(count: usize) -> Vec<String> {
    (0..count)
        .map(|index| format!("{}{index}", ["session:", "page:", "cart:"][index % 3]))
        .collect()
}

fn fill(proxy: &Proxy, keys: &[String]) {
    proxy
        .connect()
        .set_all(keys.iter().map(|key| (key.clone(), key.clone())));
}

#[test]
fn the_longest_prefix_wins_and_without_a_default_pool_the_rest_has_no_owner() {
    let members = [(); 2].map(|()| Memcached::start(&[]));
    let pool = |name, prefix, index: usize| {
        let member = format!("m={}", members[index].address);
        json!({"name": name, "prefixes": prefix, "member": member})
    };
    let proxy = Proxy::start(&[
        "--pools",
        &json!([pool("short", "a,", 0), pool("long", "a,b", 1)]).to_string(),
    ]);
    fill(
        &proxy,
        &["a,", "a,a", "a,b", "a,bc", "a,c"].map(String::from),
    );
    let held = members.each_ref().map(|member| {
        member
            .keys()
            .into_iter()
            .collect::<std::collections::BTreeSet<_>>()
            .len()
    });
    assert_eq!(held, [3, 2]);
    assert!(members[1].connect().get("a,bc").is_some());
    assert!(proxy.connect().set("a", "v").starts_with("SERVER_ERROR"));
    assert!(proxy.connect().get("a").is_none());
    assert_eq!(proxy.metric("memring_unrouted_requests_total"), 2.0);
    assert_eq!(
        proxy
            .command(&["locate", "a"])
            .output()
            .unwrap()
            .status
            .code(),
        Some(1)
    );
}

#[test]
fn multi_gets_stats_key_lists_and_flushes_cover_every_pool() {
    let (pages, sessions, proxy) = two_pools();
    let keys = keys(300);
    fill(&proxy, &keys);
    let held = |cache: &Cache| cache.memcached(0).keys().len() + cache.memcached(1).keys().len();
    assert_eq!([held(&pages), held(&sessions)], [100, 200]);
    assert_eq!(
        proxy
            .connect()
            .get_all(&keys)
            .into_iter()
            .map(|hit| hit.value)
            .collect::<Vec<_>>(),
        keys
    );
    eventually("the items add up", || {
        proxy.connect().stat("curr_items") == 300
    });
    assert_eq!(proxy.connect().stat("memring_members"), 4);

    // It cannot be read through the proxy, so it is not listed either.
    for index in 0..2 {
        assert_eq!(
            pages.memcached(index).connect().set("session:stray", "v"),
            "STORED"
        );
    }
    let listed = run(&mut proxy.command(&["keys"]));
    let mut sorted = keys.clone();
    let mut listed: Vec<_> = listed.lines().collect();
    listed.sort();
    sorted.sort();
    assert_eq!(listed, sorted);

    assert_eq!(proxy.connect().ask("flush_all"), "OK");
    assert_eq!(proxy.connect().get_all(&keys), []);
}

#[test]
fn one_pool_scales_warm_while_the_other_is_frozen() {
    let (pages, mut sessions, proxy) = two_pools();
    let keys = keys(3000);
    fill(&proxy, &keys);
    for index in 0..2 {
        pages.memcached(index).process.freeze();
    }
    sessions.scale(3);
    eventually("the pool has grown", || {
        let pool = &proxy.ring()["pools"][1];
        pool["members"].as_array().unwrap().len() == 3 && pool["handoff"].is_null()
    });
    let hits = proxy.connect().get_all(&keys);
    assert_eq!(hits.len(), 2000);
    assert!(hits.iter().all(|hit| !hit.key.starts_with("page:")));
    assert_eq!(http(proxy.admin, "/readyz").0, 200);
}

#[test]
fn a_pool_that_is_never_discovered_keeps_nobody_waiting() {
    let mut cache = Cache::plain(1, 1);
    let nobody = crate::support::free_address();
    let unknown = json!([{"name": "lost", "prefixes": ["l:"], "config-endpoint": nobody}]);
    let proxy = cache.proxy(&["--pools", &unknown.to_string()]);
    assert_eq!(
        proxy
            .connect()
            .exchange("set k 0 0 1\r\nv\r\nget l:1 k\r\n"),
        "STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\n"
    );
    assert_eq!(
        [
            r#"memring_discovery_up{pool="default"}"#,
            r#"memring_discovery_up{pool="lost"}"#
        ]
        .map(|name| proxy.metric(name)),
        [1.0, 0.0]
    );
    let check = proxy.command(&["check", "--wait", "1ms"]).output().unwrap();
    let report = String::from_utf8(check.stdout).unwrap();
    assert!(!check.status.success(), "{report}");
    assert!(report.starts_with("ok "), "{report}");
    assert!(report.contains("FAILED  pool lost: "), "{report}");
}

#[test]
fn the_reports_name_the_pool_and_keep_their_released_fields() {
    let (pages, _sessions, proxy) = two_pools();
    fill(&proxy, &keys(30));
    let status: Value =
        serde_json::from_str(&run(&mut proxy.command(&["status", "--json"]))).unwrap();
    for report in [proxy.ring(), status.clone()] {
        assert_eq!(
            report["members"][0]["address"],
            json!(pages.pods[0].address)
        );
        assert_eq!(report["keepers"], json!(false));
        let sessions = &report["pools"][1];
        assert_eq!(sessions["pool"], "sessions");
        assert_eq!(sessions["prefixes"][1], "cart:");
        assert_eq!(sessions["keepers"], true);
    }
    let items = |members: &Value| {
        members
            .as_array()
            .unwrap()
            .iter()
            .map(|member| member["items"].as_u64().unwrap())
            .sum::<u64>()
    };
    assert_eq!(
        [
            items(&status["members"]),
            items(&status["pools"][1]["members"])
        ],
        [10, 20]
    );
    let text = run(&mut proxy.command(&["status"]));
    assert!(text.contains("pool default: all other keys\n"), "{text}");
    assert!(text.contains("pool sessions: session: cart:\n"), "{text}");
    assert!(run(&mut proxy.command(&["locate", "cart:1"])).ends_with(" sessions\n"));
    assert!(
        run(&mut proxy.command(&["locate", "--json", "other"])).contains(r#""pool":"default""#)
    );
    assert_eq!(
        run(&mut proxy.command(&["check"]))
            .matches(" in pool sessions\n")
            .count(),
        2
    );
    assert_eq!(
        proxy.metric(r#"memring_ring_keepers{pool="sessions"}"#),
        1.0
    );
    assert_eq!(
        proxy.metric(r#"memring_member_up{member="cache-0",pool="sessions"}"#),
        1.0
    );
}

#[test]
fn without_pools_no_metric_has_the_label() {
    let mut cache = Cache::plain(1, 1);
    let proxy = cache.proxy(&[]);
    let page = http(proxy.admin, "/metrics").1;
    assert!(page.contains("\nmemring_ring_members 1\n"), "{page}");
    assert!(!page.contains("pool="), "{page}");
}

#[test]
fn a_mistake_in_a_pool_is_named_with_its_line() {
    let first = "member: a=127.0.0.1:1\n\
        pools:\n  - {name: first, prefixes: ['f:'], member: 'a=127.0.0.1:2'}\n";
    for (pool, cause) in [
        ("name: first, prefixes: [b], dns: b", "two pools are named"),
        ("name: default, prefixes: [b], dns: b", "outside `pools`"),
        ("prefixes: [b], dns: b", "needs a name"),
        ("name: b, dns: b", "at least one prefix"),
        (
            "name: b, prefixes: ['f:'], dns: b",
            "already that of the pool \"first\"",
        ),
        ("name: b, prefixes: ['b '], dns: b", "without white space"),
        ("name: b, prefixes: [b]", "name the members"),
        ("name: b, prefixes: [b], dns: b, service: b", "only one of"),
        ("name: b, prefix: [b], dns: b", "unknown key \"prefix\""),
        (
            "name: b, prefixes: [b], dns: b, timeout: 5",
            "write it like 400ms",
        ),
        (
            "name: b, prefixes: [b], dns: b, member-tls-name: b",
            "needs --member-tls-ca",
        ),
    ] {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, format!("{first}  - {{{pool}}}\n")).unwrap();
        let output = memring()
            .args(["proxy", "--config"])
            .arg(file.path())
            .output()
            .unwrap();
        let error = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(2), "{pool}: {error}");
        assert!(error.contains(":4: "), "{pool}: {error}");
        assert!(error.contains(cause), "{pool}: {error}");
    }
}

#[tokio::test]
async fn the_library_has_pools_too() {
    use memring::{Client, Error};

    let members = [(); 2].map(|()| Memcached::start(&[]));
    let [pages, sessions] = members
        .each_ref()
        .map(|member| Client::builder().member("a", member.address.to_string()));
    let client = pages
        .clone()
        .pool("sessions", ["s:"], sessions.clone())
        .connect()
        .await
        .unwrap();
    client
        .set("s:1", "session")
        .await
        .and(client.set("p:1", "page").await)
        .unwrap();
    assert_eq!(members.each_ref().map(Memcached::keys), [["p:1"], ["s:1"]]);
    assert_eq!(
        client.get_multi(["p:1", "s:1", "s:2"]).await.unwrap().len(),
        2
    );
    let twice = pages
        .pool("a", ["s:"], sessions.clone())
        .pool("b", ["s:"], sessions)
        .connect()
        .await;
    assert!(matches!(twice, Err(Error::Setup(cause)) if cause.contains("already")));
}
