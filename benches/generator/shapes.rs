//! Loads with the key and value sizes, the commands and the popularity of production caches.
//!
//! The figures are the published statistics of Twitter's cache traces (Yang, Yue and Rashmi, OSDI
//! 2020, CC BY 4.0).

use std::io::Write;
use std::net::SocketAddr;

use super::driver::{Clients, Script};
use crate::support::Connection;
use crate::support::zipf::Zipf;

/// What the keys that are read take in all.
const KEY_SPACE_BYTES: usize = 32 << 20;
/// One `set` in this many has a key that was never used, so that full members keep evicting.
const NEW_KEY_ONE_IN: u8 = 20;
/// How many stores may be refused in all rounds of a shape, among hundreds of thousands of
/// requests.
const MAX_REFUSED: u32 = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Command {
    Get,
    /// A `cas` of the same key follows each `gets` that hits.
    Gets,
    Cas,
    Set,
    Add,
    Delete,
    Incr,
}

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub name: &'static str,
    pub clients: Clients,
    key_size: usize,
    value_size: usize,
    /// The commands, each with its weight.
    commands: &'static [(Command, u32)],
    alpha: f64,
}

const fn shape(
    name: &'static str,
    sizes: (usize, usize),
    commands: &'static [(Command, u32)],
    alpha: f64,
) -> Shape {
    Shape {
        name,
        clients: Clients::new(16),
        key_size: sizes.0,
        value_size: sizes.1,
        commands,
        alpha,
    }
}

pub const READ_HEAVY: Shape = shape(
    "Cluster 52",
    (20, 273),
    &[(Command::Get, 91), (Command::Add, 4), (Command::Gets, 2)],
    1.21,
);
pub const ALL: [Shape; 7] = [
    READ_HEAVY,
    shape(
        "Cluster 14",
        (96, 414),
        &[
            (Command::Get, 65),
            (Command::Delete, 22),
            (Command::Set, 13),
        ],
        1.30,
    ),
    shape(
        "Cluster 12",
        (44, 1030),
        &[(Command::Get, 20), (Command::Set, 80)],
        0.30,
    ),
    shape(
        "Cluster 23",
        (35, 224),
        &[(Command::Get, 36), (Command::Set, 31), (Command::Incr, 30)],
        0.27,
    ),
    shape(
        "Cluster 37",
        (72, 20_134),
        &[(Command::Get, 63), (Command::Set, 37)],
        0.43,
    ),
    shape(
        "Cluster 50",
        (18, 67_485),
        &[(Command::Get, 52), (Command::Set, 48)],
        1.28,
    ),
    Shape {
        name: "Reconnecting",
        clients: Clients {
            lifetime: Some(3),
            ..READ_HEAVY.clients
        },
        ..READ_HEAVY
    },
];

impl Shape {
    fn keys(&self) -> usize {
        KEY_SPACE_BYTES / (self.key_size + self.value_size)
    }

    /// `kind` keeps values, counters and filler apart.
    fn put_key(&self, kind: u8, index: usize, key: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(index).as_bytes();
        key.clear();
        key.push(kind);
        key.resize(self.key_size - digits.len(), b'_');
        key.extend_from_slice(digits);
    }

    fn store(&self, address: SocketAddr, kind: u8, count: usize) {
        let mut connection = Connection::new(address);
        let mut key = Vec::new();
        let padding = "v".repeat(self.value_size - self.key_size);
        let mut requests = std::io::BufWriter::new(connection.stream());
        for index in 0..count {
            self.put_key(kind, index, &mut key);
            let key = str::from_utf8(&key).unwrap();
            let (start, rest) = if kind == b'c' {
                ("0", "")
            } else {
                (key, &padding[..])
            };
            write!(
                requests,
                "set {key} 0 0 {} noreply\r\n{start}{rest}\r\n",
                start.len() + rest.len()
            )
            .unwrap();
        }
        drop(requests);
        assert_eq!(connection.get("none"), None);
    }

    /// Stores the keys that are read, through a proxy.
    pub fn fill(&self, proxy: SocketAddr) {
        self.store(proxy, b'k', self.keys());
        if self
            .commands
            .iter()
            .any(|&(command, _)| command == Command::Incr)
        {
            self.store(proxy, b'c', self.keys());
        }
    }

    /// Fills a member of `bytes` until it evicts.
    pub fn stuff(&self, member: SocketAddr, bytes: usize) {
        self.store(member, b'f', bytes / (self.key_size + self.value_size));
        assert!(Connection::new(member).stat("evictions") > 0);
    }
}

/// What a connection has asked last.
#[derive(Clone)]
struct Asked {
    command: Command,
    key: Vec<u8>,
    /// The cas from a `gets` that hit.
    cas: Option<u64>,
}

/// The requests of one shape. Each value is its key, and then padding.
pub struct Traffic {
    shape: Shape,
    popularity: Zipf,
    random: fastrand::Rng,
    padding: Vec<u8>,
    request: Vec<u8>,
    asked: Vec<Asked>,
    hits: u32,
    reads: u32,
    refused: u32,
}

impl Traffic {
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            popularity: Zipf::with_exponent(shape.keys(), shape.alpha),
            random: fastrand::Rng::new(),
            padding: vec![b'v'; shape.value_size - shape.key_size],
            request: Vec::new(),
            asked: vec![
                Asked {
                    command: Command::Get,
                    key: Vec::new(),
                    cas: None
                };
                shape.clients.connections
            ],
            hits: 0,
            reads: 0,
            refused: 0,
        }
    }

    /// Starts to count hits anew.
    pub fn restarted(&mut self) -> &mut Self {
        self.hits = 0;
        self.reads = 0;
        self
    }

    fn draw_command(&mut self) -> Command {
        let total: u32 = self.shape.commands.iter().map(|(_, weight)| weight).sum();
        let mut point = self.random.u32(..total);
        for &(command, weight) in self.shape.commands {
            if point < weight {
                return command;
            }
            point -= weight;
        }
        unreachable!("the point is below the total")
    }
}

impl Script for Traffic {
    fn request(&mut self, connection: usize) -> &[u8] {
        let cas = self.asked[connection].cas.take();
        let command = if cas.is_some() {
            Command::Cas
        } else {
            self.draw_command()
        };
        let Self {
            shape,
            asked,
            request,
            random,
            popularity,
            padding,
            ..
        } = self;
        let asked = &mut asked[connection];
        match command {
            Command::Cas => {}
            Command::Incr => shape.put_key(b'c', popularity.draw(), &mut asked.key),
            Command::Set if random.u8(..NEW_KEY_ONE_IN) == 0 => {
                shape.put_key(b'n', random.usize(..1 << 48), &mut asked.key);
            }
            _ => shape.put_key(b'k', popularity.draw(), &mut asked.key),
        }
        asked.command = command;
        let verb: &[u8] = match command {
            Command::Get => b"get ",
            Command::Gets => b"gets ",
            Command::Cas => b"cas ",
            Command::Set => b"set ",
            Command::Add => b"add ",
            Command::Delete => b"delete ",
            Command::Incr => b"incr ",
        };
        request.clear();
        for part in [verb, &asked.key] {
            request.extend_from_slice(part);
        }
        if matches!(command, Command::Set | Command::Add | Command::Cas) {
            write!(request, " 0 0 {}", shape.value_size).unwrap();
            if let Some(cas) = cas {
                write!(request, " {cas}").unwrap();
            }
            for part in [b"\r\n", &asked.key[..], padding] {
                request.extend_from_slice(part);
            }
        }
        request.extend_from_slice(if command == Command::Incr {
            b" 1\r\n"
        } else {
            b"\r\n"
        });
        request
    }

    fn is_answered(&mut self, connection: usize, input: &mut [u8]) -> bool {
        let Some(end) = memchr::memchr(b'\n', input) else {
            return false;
        };
        let Asked { command, key, cas } = &mut self.asked[connection];
        let line = &input[..end - 1];
        let rest = &input[end + 1..];
        let is_read = matches!(command, Command::Get | Command::Gets);
        let is_right = match (*command, line) {
            (_, [b'V', ..]) if rest.len() < self.shape.value_size + b"\r\nEND\r\n".len() => {
                return false;
            }
            (_, [b'V', ..]) => {
                let last_word = || str::from_utf8(line).ok()?.rsplit(' ').next()?.parse().ok();
                *cas = (*command == Command::Gets).then(|| last_word().unwrap());
                let ending = rest
                    .strip_prefix(&key[..])
                    .and_then(|rest| rest.strip_prefix(&self.padding[..]));
                self.hits += 1;
                is_read
                    && line[b"VALUE ".len()..].starts_with(key)
                    && ending == Some(b"\r\nEND\r\n")
            }
            (_, b"END") => is_read,
            // A full memcached whose background thread gets no turn on its core now and then finds
            // nothing to evict.
            (_, b"SERVER_ERROR out of memory storing object") => {
                self.refused += 1;
                !is_read && self.refused <= MAX_REFUSED
            }
            (Command::Set | Command::Add | Command::Cas, b"STORED")
            | (Command::Add, b"NOT_STORED")
            | (Command::Cas, b"EXISTS")
            | (Command::Delete, b"DELETED")
            | (Command::Cas | Command::Delete | Command::Incr, b"NOT_FOUND") => rest.is_empty(),
            (Command::Incr, digits) => digits.iter().all(u8::is_ascii_digit),
            _ => false,
        };
        assert!(
            is_right,
            "{:?} does not answer {command:?}",
            String::from_utf8_lossy(line)
        );
        self.reads += u32::from(is_read);
        true
    }

    fn longest_reply(&self) -> usize {
        self.shape.value_size + 400
    }

    fn hit_ratio(&self) -> f64 {
        f64::from(self.hits) / f64::from(self.reads)
    }
}
