//! Seeded random pipelines, split at random bytes, get the same replies from one memcached and from
//! the proxy over three. The generators leave out the differences that `docs/protocol.md` lists.
//! They delete a counter after use, because whether memcached pads one that shrank depends on its
//! timing.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use regex::bytes::Regex;

use crate::support::{Cache, Connection, Memcached, Packet, Proxy, Secrets, Setup, Zones};

/// The pause between two pieces of a pipeline. Beside a busy process, yielding would take far
/// longer.
const PIECE_PACE: Duration = Duration::from_micros(20);

fn pick<'a>(random: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[random.usize(..choices.len())]
}

fn key(random: &mut Rng) -> String {
    match random.u8(..40) {
        0 => "k".repeat(250),
        1 => "noreply".into(),
        2 => "ключ\t\x7f".into(),
        _ => format!("key{}", random.u8(..12)),
    }
}

fn value(random: &mut Rng) -> String {
    match random.u16(..400) {
        0 => "x".repeat(1_100_000),
        1..=8 => "y".repeat(random.usize(..70_000)),
        9..=150 => random.u32(..1000).to_string(),
        // From 2^63 on, memcached 1.6.18 looks for a minus sign in whatever memory follows the
        // value.
        _ => pick(
            random,
            &[
                "",
                "v",
                "END\r\n",
                "\r\nget key1\r\n",
                "9223372036854775807",
                "a\0b",
                "VALUE key1 0 1",
            ],
        )
        .into(),
    }
}

fn number(random: &mut Rng) -> &'static str {
    pick(
        random,
        &[
            "0",
            "1",
            "7",
            "+3",
            "007",
            "4294967295",
            "18446744073709551615",
            "18446744073709551616",
            "-1",
            "x",
            "1x",
            "2\t",
        ],
    )
}

fn exptime(random: &mut Rng) -> &'static str {
    pick(
        random,
        &[
            "0",
            "0",
            "0",
            "1000",
            "2592000",
            "2592001",
            "2147483647",
            "-1",
        ],
    )
}

fn classic(random: &mut Rng) -> String {
    let key = key(random);
    let tail = pick(
        random,
        &["", "", "", " noreply", " ", " noreply ", " extra"],
    );
    let keys: Vec<_> = (0..random.usize(1..30))
        .map(|_| self::key(random))
        .collect();
    let value = value(random);
    match random.u8(..12) {
        0..=2 => format!(
            "{} {}\r\n",
            pick(random, &["get", "gets", " get "]),
            keys[..random.usize(1..=keys.len())].join(" ")
        ),
        3 => format!(
            "{} {} {}\r\n",
            pick(random, &["gat", "gats"]),
            exptime(random),
            keys[..keys.len().min(4)].join("  ")
        ),
        4..=7 => {
            let verb = pick(
                random,
                &["set", "set", "add", "replace", "append", "prepend"],
            );
            let flags = pick(random, &["0", "5", "4294967295"]);
            format!(
                "{verb} {key} {flags} {} {}{tail}\r\n{value}\r\n",
                exptime(random),
                value.len()
            )
        }
        8 => format!(
            "cas {key} 0 0 {} {}{tail}\r\n{value}\r\n",
            value.len(),
            pick(random, &["0", "99999999999"])
        ),
        9 => format!(
            "{} {key} {}{tail}\r\nmd {key}\r\n",
            pick(random, &["incr", "decr"]),
            number(random)
        ),
        10 => format!(
            "touch {key} {}{tail}\r\n",
            pick(random, &["0", "1000", "-1", "soon"])
        ),
        _ => format!(
            "delete {key}{}{tail}\n",
            pick(random, &["", "", " 0", " 5"])
        ),
    }
}

fn meta(random: &mut Rng) -> String {
    let (key, encoded) = match random.u8(..6) {
        0 => (
            pick(random, &["a2V5MQ==", "YSBi", "YS.Bi", "AAEC", "YQ", "Y==="]).into(),
            " b",
        ),
        _ => (key(random), ""),
    };
    let (verb, own): (_, &[&str]) = match random.u8(..9) {
        0..=2 => (
            "mg",
            &[
                "v", "v", "f", "s", "c", "u", "q", "T1000", "N1000", "R5", "h", "t",
            ],
        ),
        3..=5 => (
            "ms",
            &[
                "c",
                "q",
                "F9",
                "T1000",
                "T-1",
                "ME",
                "MA",
                "MP",
                "MR",
                "MS",
                "MX",
                "M",
                "C99999999999",
                "Fx",
            ],
        ),
        6 => ("md", &["q", "I", "T1000", "C99999999999"]),
        7 if random.bool() => ("ma", &["v", "q", "D5", "MD", "M+", "MX", "c", "Dx"]),
        7 => ("ma", &["v", "N0", "J13", "D2", "M-", "Jx"]),
        _ => {
            return pick(
                random,
                &[
                    "mn\r\n",
                    "me key1\r\n",
                    "me a2V5MQ== b\r\n",
                    "me\r\n",
                    "mx key1\r\n",
                ],
            )
            .into();
        }
    };
    let common = ["k", "Oabc", "k", "O", "Pproxy", "Lhint", "!", "Tx"];
    let mut flags = String::from(encoded);
    for _ in 0..random.usize(..5) {
        let choices = if random.u8(..4) == 0 {
            &common[..]
        } else {
            own
        };
        flags += &format!(" {}", pick(random, choices));
    }
    match (verb, value(random)) {
        ("ms", value) => format!("ms {key} {}{flags}\r\n{value}\r\n", value.len()),
        ("ma", _) => format!("ma {key}{flags}\r\nmd {key}{encoded}\r\n"),
        _ => format!("{verb} {key}{flags}\r\n"),
    }
}

fn malformed(random: &mut Rng) -> String {
    let long = "k".repeat(251);
    let fixed = [
        "\r\n",
        "\n",
        "get\r\n",
        "gat\r\n",
        "gat 5\r\n",
        "gat x key1\r\n",
        "GET key1\r\n",
        "set key1 0 0\r\n",
        "set key1 0 0 -1\r\nabc\r\n",
        "set key1 0 0 x noreply\r\n",
        "set key1 0 0 1 a b\r\nx\r\n",
        "set key1 0 0 2\r\nabcd\r\n",
        "set key1 0 0 2 noreply\r\nabcd\r\n",
        "ms key1 2 q\r\nabcd\r\n",
        "ms key1\r\n",
        "ms key1 x\r\n",
        "mg\r\n",
        "get key1\0 key2\r\n",
        "verbosity\r\n",
        "verbosity 0\r\n",
        "verbosity x noreply\r\n",
        "flush_all x\r\n",
        "flush_all\r\n",
        "flush_all 0 noreply\r\n",
        "stats nonsense\r\n",
        "delete key1 0 0 0\r\n",
    ];
    match random.u8(..8) {
        0 => format!(
            "{} {long}{}\r\n",
            pick(random, &["delete", "mg", "md", "ma", "me", "incr", "touch"]),
            pick(random, &["", " 1"])
        ),
        1 => format!(
            "{} unused O{}\r\n",
            pick(random, &["mg", "md"]),
            "o".repeat(random.usize(30..34))
        ),
        2 => format!("mg key1{}\r\n", " v".repeat(random.usize(15..22))),
        3 => (0..random.usize(..30))
            .map(|_| random.char('\x01'..='\x7f'))
            .chain(['\n'])
            .collect(),
        _ => pick(random, &fixed).into(),
    }
}

fn binary(random: &mut Rng) -> Vec<u8> {
    let key = if random.u8(..8) == 0 {
        pick(random, &["a b", "a\nb", "\0"]).into()
    } else {
        key(random)
    };
    let mut packet = Packet {
        opaque: random.u32(..),
        ..Packet::new(random.u8(..0x26), &key)
    };
    let exptime = [0u32, 0, 1000, 2592001, u32::MAX][random.usize(..5)].to_be_bytes();
    match packet.opcode {
        0x01..=0x03 | 0x11..=0x13 => {
            packet.extras = [random.u32(..).to_be_bytes(), exptime].concat();
            packet.value = value(random).into();
        }
        0x0e | 0x0f | 0x19 | 0x1a => packet.value = value(random).into(),
        0x05 | 0x06 | 0x15 | 0x16 => {
            packet.extras = [
                &random.u64(..9).to_be_bytes()[..],
                &random.u64(..).to_be_bytes(),
                &exptime,
            ]
            .concat();
        }
        0x1c..=0x1e | 0x23 | 0x24 => packet.extras = exptime.into(),
        0x1b | 0x1f | 0x25 => packet.key.clear(),
        0x08 | 0x18 if random.u8(..8) == 0 => packet.key.clear(),
        0x07 | 0x08 | 0x0a | 0x0b | 0x10 | 0x17 | 0x18 | 0x20..=0x22 => {
            packet.opcode = 0x0a;
            packet.key.clear();
        }
        _ => {}
    }
    if !matches!(packet.opcode, 0x01 | 0x11) {
        packet.value.truncate(70_000);
    }
    packet.cas = if random.u8(..8) == 0 {
        99_999_999_999
    } else {
        0
    };
    let mut bytes = packet.bytes();
    let is_arithmetic = matches!(packet.opcode, 0x05 | 0x06 | 0x15 | 0x16);
    if is_arithmetic {
        bytes.extend(Packet::new(0x14, key).bytes());
    }
    bytes
}

/// Sends `requests` in random pieces, and returns everything up to the connection's end.
fn converse(address: SocketAddr, requests: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut connection = Connection::new(address);
    let mut writer = connection.stream().try_clone().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut rest = requests;
            while !rest.is_empty() {
                let most = 1 << random.usize(1..=rest.len().ilog2() as usize + 1);
                let (piece, after) = rest.split_at(random.usize(1..most).min(rest.len()));
                std::io::Write::write_all(&mut writer, piece).unwrap();
                std::thread::sleep(PIECE_PACE);
                rest = after;
            }
        });
        connection.rest()
    })
}

/// Fails at the first reply of the proxy that differs from memcached's. `normalize` splits the
/// replies, and hides what may differ.
fn compare(
    proxy: Proxy,
    generate: impl Fn(&mut Rng) -> Vec<u8>,
    normalize: impl Fn(&[u8]) -> Vec<String>,
) {
    let direct = Memcached::start(&[]);
    for seed in 0..std::env::var("MEMRING_SEEDS").map_or(300, |count| count.parse().unwrap()) {
        let mut random = Rng::with_seed(seed);
        let requests = generate(&mut random);
        let [expected, actual] = [direct.address, proxy.address]
            .map(|address| normalize(&converse(address, &requests, &mut random)));
        if let Some(at) =
            (0..expected.len().max(actual.len())).find(|&at| expected.get(at) != actual.get(at))
        {
            let around = |replies: &[String]| {
                replies
                    .iter()
                    .take(at + 2)
                    .skip(at.saturating_sub(3))
                    .map(|reply| format!("{reply:.200}"))
                    .collect::<Vec<_>>()
            };
            let requests: Vec<_> = requests
                .split(|&byte| byte == b'\n')
                .map(|line| line[..line.len().min(70)].escape_ascii().to_string())
                .collect();
            panic!(
                "seed {seed}, reply {at}:\nmemcached {:?}\nproxy     {:?}\n{requests:?}",
                around(&expected),
                around(&actual)
            );
        }
    }
}

fn compare_text(proxy: Proxy) {
    let varying =
        Regex::new(r"(?m)(^VALUE (?-u:[^ ])+ \d+ \d+ |^(?:VA|HD).* c|cas=)[1-9]\d*").unwrap();
    // Whether an item has been read differs between its copies.
    let is_replicated = proxy.ring()["replica"].is_object();
    let times = Regex::new(if is_replicated {
        r"( t| h|exp=|la=|fetch=)(-?\d+|yes|no)"
    } else {
        r"( t|exp=|la=)-?\d+"
    })
    .unwrap();
    compare(
        proxy,
        |random| {
            let commands = (0..random.usize(1..60))
                .map(|_| [classic, classic, meta, meta, malformed][random.usize(..5)](random));
            commands
                .chain(["quit\r\n".into()])
                .collect::<String>()
                .into()
        },
        |replies| {
            let replies = varying.replace_all(replies, &b"${1}N"[..]);
            times
                .replace_all(&replies, &b"${1}N"[..])
                .split(|&byte| byte == b'\n')
                .map(|line| line.escape_ascii().to_string())
                .collect()
        },
    );
}

fn compare_binary(proxy: Proxy) {
    compare(
        proxy,
        |random| {
            let mut requests: Vec<_> = (0..random.usize(1..60))
                .flat_map(|_| binary(random))
                .collect();
            // Each of these ends the connection.
            let endings = [
                Packet::new(0x07, ""),
                Packet::new(0x17, ""),
                Packet::new(0x00, ""),
                Packet::new(0x01, ""),
                Packet::new(0x1c, ""),
            ];
            requests.extend(endings[random.usize(..endings.len())].bytes());
            requests
        },
        |mut replies| {
            let packets = std::iter::from_fn(|| {
                (!replies.is_empty()).then(|| Packet::read(&mut replies).unwrap())
            });
            packets
                .map(|packet| {
                    format!(
                        "{:?}",
                        Packet {
                            cas: packet.cas.min(1),
                            ..packet
                        }
                    )
                })
                .collect()
        },
    );
}

#[test]
fn text_and_meta() {
    compare_text(Cache::plain(3, 3).proxy(&[]));
}

#[test]
fn text_and_meta_with_keepers() {
    compare_text(Cache::kept(3, 3).proxy(&[]));
}

#[test]
fn binary_protocol() {
    compare_binary(Cache::plain(3, 3).proxy(&[]));
}

#[test]
fn binary_protocol_with_keepers() {
    compare_binary(Cache::kept(3, 3).proxy(&[]));
}

#[test]
fn both_with_two_pools() {
    for compare in [compare_text, compare_binary] {
        let mut first = Cache::plain(2, 2);
        let mut second = Cache::kept(2, 2);
        let pools = format!(
            "--pools=[{}]",
            second.as_pool("second", &["key1", "key5", "kk", "ключ"])
        );
        compare(first.proxy(&[&pools]));
        assert!(second.memcached(0).connect().stat("cmd_set") > 100);
    }
}

#[test]
fn both_with_tls_and_a_password() {
    let secrets = Arc::new(Secrets::any());
    for compare in [compare_text, compare_binary] {
        compare(
            Cache::with(
                3,
                3,
                Setup {
                    secrets: Some(&secrets),
                    ..Setup::kept()
                },
            )
            .proxy(&[]),
        );
    }
}

#[test]
fn both_with_replicas_from_a_zone_that_is_not_the_home() {
    let zones = Zones::start(3, 2);
    for compare in [compare_text, compare_binary] {
        compare(zones.proxy(1, &[]));
        assert_eq!(zones.proxy(0, &[]).connect().ask("flush_all"), "OK");
    }
}
