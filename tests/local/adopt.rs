//! `memring adopt` on caches that twemproxy has filled, and on those that it cannot explain.
//! `tests/clients` has the client libraries.

use std::process::Output;

use crate::support::adoption::{adopt, sample_keys};
use crate::support::nutcracker::Nutcracker;
use crate::support::{Connection, Memcached, Proxy, free_address, memring, numbered};

const TWEMPROXY_HASHES: [&str; 12] = [
    "one_at_a_time",
    "md5",
    "crc16",
    "crc32",
    "crc32a",
    "fnv1_64",
    "fnv1a_64",
    "fnv1_32",
    "fnv1a_32",
    "hsieh",
    "murmur",
    "jenkins",
];

fn start_members() -> [Memcached; 3] {
    [(); 3].map(|()| Memcached::start(&[]))
}

fn addresses(members: &[Memcached]) -> Vec<String> {
    members.iter().map(|it| it.address.to_string()).collect()
}

fn try_adopt(arguments: &[String]) -> (Option<i32>, String) {
    let Output {
        status,
        stdout,
        stderr,
    } = memring().arg("adopt").args(arguments).output().unwrap();
    assert_eq!(stdout, b"");
    (status.code(), String::from_utf8(stderr).unwrap())
}

/// Fills three members through twemproxy, and returns the settings that are found for them.
fn adopt_twemproxy(settings: &[&str]) -> String {
    let members = start_members();
    let mut servers = Vec::new();
    let mut named = Vec::new();
    for (member, name) in members.iter().zip(["cache-10", "b", "cache-2"]) {
        servers.push(format!("{}:1 {name}", member.address));
        named.push(format!("{name}={}", member.address));
    }
    let twemproxy = Nutcracker::start(settings, &servers);
    let keys = sample_keys(4000);
    Connection::new(twemproxy.address).store(&keys, "v");

    let adopted = adopt(&named);
    let hits = adopted.proxy.connect().get_all(&keys).len();
    assert_eq!(hits, keys.len(), "{settings:?}");
    adopted.config
}

#[test]
fn each_of_twemproxys_hashes_is_found() {
    for hash in TWEMPROXY_HASHES {
        let setting = format!("hash: {hash}");
        let config = adopt_twemproxy(&[&setting, "distribution: modula"]);
        // These three are also a client's own placement, which has the same owners.
        let expected = match hash {
            "one_at_a_time" => "placement: libmemcached-modula\nmember".into(),
            "crc32" => "placement: python-memcached\nmember".into(),
            "crc32a" => "placement: gomemcache\nmember".into(),
            "fnv1a_64" => "placement: modulo\nmember".into(),
            _ => format!("placement: modulo\n{setting}\nmember"),
        };
        assert!(config.contains(&expected), "{config}");
    }
}

#[test]
fn twemproxys_ketama_is_found_with_its_hash_tag() {
    let config = adopt_twemproxy(&[]);
    assert!(config.contains("placement: twemproxy\nmember"), "{config}");
    let config = adopt_twemproxy(&["hash: murmur", "hash_tag: '{}'"]);
    let expected = "placement: twemproxy\nhash: murmur\nhash-tag: \"{}\"\nmember";
    assert!(config.contains(expected), "{config}");
}

#[test]
fn keys_that_an_earlier_placement_has_left_are_passed_over_and_nothing_is_written() {
    let members = start_members();
    let listed = members.each_ref().map(|member| member.address);
    let earlier = Proxy::over(listed[..2].to_vec(), &["--placement", "dalli"]);
    earlier.connect().store(&numbered("left", 600), "v");
    let present = Proxy::over(listed, &["--placement", "mcrouter"]);
    present.connect().store(&numbered("key", 1500), "v");
    drop([earlier, present]);

    let writes = || {
        members
            .each_ref()
            .map(|it| it.connect().stat("total_items"))
    };
    let before = writes();
    let config = adopt(&addresses(&members)).config;
    assert!(config.contains("(100%)"), "{config}");
    assert!(config.contains("placement: mcrouter\n"), "{config}");
    assert!(config.contains("# Warning: "), "{config}");
    assert_eq!(writes(), before);
}

/// Stores keys with each of two sets of flags in turn, so that all recent keys have the second.
fn fill_in_turn(members: &[Memcached; 3], clients: [(&str, &[&str]); 2]) -> Vec<String> {
    let mut keys = Vec::new();
    for (pattern, flags) in clients {
        let mut own = Vec::new();
        let count = if keys.is_empty() { 2000 } else { 6000 };
        for index in 0..count {
            own.push(pattern.replace('N', &index.to_string()));
        }
        let proxy = Proxy::over(members.each_ref().map(|it| it.address), flags);
        proxy.connect().store(&own, "v");
        keys.extend(own);
    }
    keys
}

#[test]
fn a_hash_tag_or_a_second_client_is_found_among_the_keys_that_are_less_recent() {
    let members = start_members();
    let tagged = ["--placement=modulo", "--hash=murmur", "--hash-tag={}"];
    let keys = fill_in_turn(&members, [("cart:{N}:items", &tagged), ("user:N", &tagged)]);
    let adopted = adopt(&addresses(&members));
    assert_eq!(adopted.proxy.connect().get_all(&keys).len(), keys.len());
    assert!(!adopted.config.contains("Warning"), "{}", adopted.config);

    let members = start_members();
    let clients = [
        ("a:N", &["--placement=jump"][..]),
        ("b:N", &["--placement=gomemcache"]),
    ];
    fill_in_turn(&members, clients);
    let (code, message) = try_adopt(&addresses(&members));
    assert_eq!(code, Some(1));
    assert!(message.contains("Another client"), "{message}");
    assert!(message.contains("Loki"), "{message}");
}

#[test]
fn weights_may_follow_the_ports() {
    let members = start_members();
    let mut servers = Vec::new();
    let mut named = Vec::new();
    for (address, weight) in addresses(&members).iter().zip([100, 100, 130]) {
        servers.push(format!("{address}:{weight}"));
        named.push(format!("{address}={address}:{weight}"));
    }
    let keys = numbered("key", 5000);
    let dalli = Proxy::start(&["--placement=dalli", "--member", &named.join(",")]);
    dalli.connect().store(&keys, "v");
    assert_eq!(adopt(&servers).proxy.connect().get_all(&keys).len(), 5000);
}

#[test]
fn a_cache_that_cannot_be_explained_gets_no_settings_and_is_told_why() {
    let members = start_members();
    let mut servers = addresses(&members);
    let (code, message) = try_adopt(&servers);
    assert_eq!(code, Some(1));
    assert!(message.contains("too few keys"), "{message}");

    // Behind one address, every server ends up with every key.
    for member in &members {
        member.connect().store(&numbered("key", 200), "v");
    }
    let (code, message) = try_adopt(&servers);
    assert_eq!(code, Some(1));
    let closest = "The closest explains 100 of 300 sampled keys (33.3%)";
    assert!(message.contains(closest), "{message}");

    let without_dumps = Memcached::start(&["-X"]);
    let without_crawler = Memcached::start(&["-o", "no_lru_crawler"]);
    let once_kept = Memcached::start(&[]);
    assert_eq!(
        once_kept.connect().ask("lru_crawler tocrawl 4000000000"),
        "OK"
    );
    for (address, cause) in [
        (without_crawler.address, "no_lru_crawler"),
        (once_kept.address, "has had a keeper"),
        (without_dumps.address, "metadump not allowed"),
        (free_address(), "refused"),
    ] {
        servers[2] = address.to_string();
        let (code, message) = try_adopt(&servers);
        assert_eq!(code, Some(3));
        assert!(message.contains(&servers[2]), "{message}");
        assert!(message.contains(cause), "{message}");
    }
    assert_eq!(try_adopt(&[]).0, Some(2));
}
