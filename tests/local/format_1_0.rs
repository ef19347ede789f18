//! Bytes of handoff format 1.0, played to this checkout. `make compat` runs the releases side by
//! side.

use serde_json::Value;

use crate::support::{Cache, Memcached, Proxy, eventually};

/// A record in mid-handoff to a member that is down, and the name of that handoff.
const RECORD: &str = concat!(
    r#"{"format":1,"member":{"name":"a","address":"ADDRESS"},"standing":"holding","#,
    r#""ring":{"number":6,"#,
    r#""placement":{"scheme":"memring","hash":"xxh3","virtual_nodes":16384,"hash_tag":null},"#,
    r#""members":[{"name":"a","address":"ADDRESS","weight":1}]},"handoff":{"to":{"number":7,"#,
    r#""placement":{"scheme":"memring","hash":"xxh3","virtual_nodes":16384,"hash_tag":["{","}"]},"#,
    r#""members":[{"name":"a","address":"127.0.0.1:1","weight":2}]},"phase":"copying"}}"#
);
const HANDOFF: &str = "7-ca598a4e56f1f77f";

#[test]
fn a_proxy_appends_to_the_journal_of_a_keeper_of_format_1_0() {
    let member = Memcached::start(&[]);
    let mut direct = member.connect();
    let journal = format!("__memring:journal:{HANDOFF}");
    direct.set(
        "__memring:record",
        &RECORD.replace("ADDRESS", &member.address.to_string()),
    );
    direct.set(&format!("__memring:gate:{HANDOFF}"), "0");
    direct.set(&journal, "");
    let proxy = Proxy::start(&["--member", &format!("a={}", member.address)]);
    let mut client = proxy.connect();
    assert_eq!(
        [client.set("key", "v"), client.ask("delete other")],
        ["STORED", "NOT_FOUND"]
    );
    assert_eq!(direct.get(&journal).unwrap(), "\x03key\x05other");
    direct.ask(&format!("delete {journal}"));
    assert!(client.set("key", "w").starts_with("SERVER_ERROR"));
}

#[test]
fn a_keeper_follows_the_appends_of_a_proxy_of_format_1_0() {
    let mut cache = Cache::new(2, 1, Some(&["--copy-rate", "500"]));
    let proxy = cache.proxy(&[]);
    proxy
        .connect()
        .set_all((0..2000).map(|index| (format!("key:{index}"), "old".into())));
    cache.announce(&[1], &[0]);
    eventually("a key is copied", || !cache.memcached(1).keys().is_empty());
    let key = cache.memcached(1).keys().remove(0);
    let mut direct = cache.memcached(0).connect();
    let record: Value = serde_json::from_str(&direct.get("__memring:record").unwrap()).unwrap();
    assert_eq!(record["format"], 1);
    assert_eq!(record["handoff"]["phase"], "copying");
    let gate = cache
        .memcached(0)
        .all_keys()
        .into_iter()
        .find(|key| key.starts_with("__memring:gate:"))
        .unwrap();

    let permits = direct
        .send(format!("ma {gate} v\r\n"))
        .line()
        .and_then(|_| direct.line())
        .unwrap();
    assert!(permits.trim().parse::<u64>().unwrap() < 1 << 40);
    let journal = gate.replace("gate", "journal");
    let entry = format!("{}{key}", key.len() as u8 as char);
    let write = format!(
        "set {key} 0 0 3\r\nnew\r\nappend {journal} 0 0 {}\r\n{entry}\r\nma {gate} MD\r\n",
        entry.len()
    );
    assert_eq!(direct.exchange(&write), "STORED\r\nSTORED\r\nHD\r\n");
    cache.settle(&[&proxy]);
    assert_eq!(proxy.connect().get(&key).unwrap(), "new");
    assert_eq!(cache.logged("mended a gap"), 0);
}
