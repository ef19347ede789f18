//! Keys that twemproxy placed are found through memring. `tests/clients` does the same for pylibmc.

use crate::support::nutcracker::Nutcracker;
use crate::support::{Connection, Memcached, Proxy};

#[test]
fn keys_written_through_twemproxy_all_hit() {
    let key = |n: usize| match n % 3 {
        0 => format!("user:{n}"),
        1 => format!("{{t{}}}:{n}", n % 997),
        _ => format!("é{{}}{n}"),
    };
    let keys: Vec<_> = (0..100_000).map(key).collect();
    let weighted = [("cache-10", 1), ("cache-2", 3), ("b", 2), ("cache-1", 1)]
        .map(|(name, weight)| (name.to_owned(), weight));
    // With 25 equal members, twemproxy's rounding gives each 156 points instead of 160.
    let many: Vec<_> = (0..25).map(|index| (format!("cache-{index}"), 1)).collect();
    let cases: [(&[_], &[&str], &[&str]); 4] = [
        (&weighted, &[], &["--placement", "twemproxy"]),
        (&many, &[], &["--placement", "twemproxy"]),
        (
            &weighted,
            &["hash: md5", "hash_tag: '{}'"],
            &[
                "--placement",
                "twemproxy",
                "--hash",
                "md5",
                "--hash-tag",
                "{}",
            ],
        ),
        (
            &weighted,
            &["distribution: modula"],
            &["--placement", "modulo"],
        ),
    ];
    for (names, settings, arguments) in cases {
        let members: Vec<_> = names
            .iter()
            .map(|(name, weight)| (name, weight, Memcached::start(&[])))
            .collect();
        let servers: Vec<_> = members
            .iter()
            .map(|(name, weight, member)| format!("{}:{weight} {name}", member.address))
            .collect();
        let twemproxy = Nutcracker::start(settings, &servers);
        Connection::new(twemproxy.address).store(&keys, "v");

        let file = tempfile::NamedTempFile::new().unwrap();
        let entries = members.iter().map(|(name, weight, member)| {
            format!(
                "- {{name: {name}, weight: {weight}, address: '{}'}}\n",
                member.address
            )
        });
        std::fs::write(&file, format!("members:\n{}", entries.collect::<String>())).unwrap();
        let proxy = Proxy::start(
            &[
                &["--members-file", file.path().to_str().unwrap()],
                arguments,
            ]
            .concat(),
        );
        assert_eq!(
            proxy.connect().get_all(&keys).len(),
            keys.len(),
            "{settings:?}"
        );
    }
}
