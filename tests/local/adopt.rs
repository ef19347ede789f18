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
    let earlier = Proxy::over(listed, &["--placement", "dalli"]);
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
    assert_eq!(writes(), before);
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
    for (address, cause) in [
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
