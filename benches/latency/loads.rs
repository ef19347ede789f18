//! What a client sends at once, and the reply that it must get.

use std::fmt;
use std::io::Read;
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::generator::Protocol;
use crate::support::{Connection, Packet};

const KEYS: usize = 5000;
const VALUE_SIZE: usize = 100;
const GET: u8 = 0x00;
const SET: u8 = 0x01;
const RESPONSE_MAGIC: u8 = 0x81;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Load {
    /// One command for all keys in the text protocol, and a pipeline in the others.
    Get(usize),
    PipelinedGets(usize),
    Sets(usize),
    /// Each key is read and then written, in one pipeline.
    GetsAndSets(usize),
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Get(1) => write!(f, "get"),
            Self::Get(count) => write!(f, "get of {count} keys"),
            Self::PipelinedGets(count) => write!(f, "{count} pipelined gets"),
            Self::Sets(1) => write!(f, "set"),
            Self::Sets(count) => write!(f, "{count} pipelined sets"),
            Self::GetsAndSets(count) => write!(f, "{count} pairs of get and set"),
        }
    }
}

fn value() -> String {
    "v".repeat(VALUE_SIZE)
}

/// twemproxy's hash would put keys that are numbered in a row on the same few members.
static ALL_KEYS: LazyLock<Vec<String>> = LazyLock::new(|| {
    let mut random = fastrand::Rng::with_seed(1);
    let key = |_| format!("key:{:016x}", random.u64(..));
    (0..KEYS).map(key).collect()
});

pub fn fill(address: SocketAddr) {
    Connection::new(address).store(&ALL_KEYS, &value());
}

#[derive(Default)]
pub struct Exchange {
    request: Vec<u8>,
    reply: Vec<u8>,
    /// Where binary responses have their cas, which is not compared.
    cas_offsets: Vec<usize>,
}

impl Exchange {
    /// The keys begin with the one at index `first`.
    pub fn new(load: Load, protocol: Protocol, first: usize) -> Self {
        let (Load::Get(count)
        | Load::PipelinedGets(count)
        | Load::Sets(count)
        | Load::GetsAndSets(count)) = load;
        let keys = ALL_KEYS.iter().cycle().skip(first).take(count);
        let keys: Vec<_> = keys.cloned().collect();

        let mut exchange = Self::default();
        if load == Load::Get(count) && protocol == Protocol::Text {
            exchange.add_retrieval(&keys, &value());
            return exchange;
        }
        for key in keys {
            if load != Load::Sets(count) {
                exchange.add_get(&key, protocol);
            }
            if matches!(load, Load::Sets(_) | Load::GetsAndSets(_)) {
                exchange.add_set(&key, protocol);
            }
        }
        exchange
    }

    pub fn add_retrieval(&mut self, keys: &[String], value: &str) {
        self.add(format!("get {}\r\n", keys.join(" ")), "");
        for key in keys {
            self.add("", format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len()));
        }
        self.add("", "END\r\n");
    }

    fn add_get(&mut self, key: &str, protocol: Protocol) {
        match protocol {
            Protocol::Text => self.add_retrieval(&[key.into()], &value()),
            Protocol::Meta => {
                let reply = format!("VA {VALUE_SIZE} f0\r\n{}\r\n", value());
                self.add(format!("mg {key} v f\r\n"), reply);
            }
            Protocol::Binary => {
                let response = Packet {
                    extras: vec![0; 4],
                    value: value().into(),
                    ..Packet::new(GET, "")
                };
                self.add_packets(&Packet::new(GET, key), &response);
            }
        }
    }

    fn add_set(&mut self, key: &str, protocol: Protocol) {
        let data = format!("{VALUE_SIZE}\r\n{}\r\n", value());
        match protocol {
            Protocol::Text => self.add(format!("set {key} 0 0 {data}"), "STORED\r\n"),
            Protocol::Meta => self.add(format!("ms {key} {data}"), "HD\r\n"),
            Protocol::Binary => self.add_packets(&Packet::set(key, value()), &Packet::new(SET, "")),
        }
    }

    fn add_packets(&mut self, request: &Packet, response: &Packet) {
        let mut response = response.bytes();
        response[0] = RESPONSE_MAGIC;
        self.cas_offsets.push(self.reply.len() + 16);
        self.add(request.bytes(), response);
    }

    fn add(&mut self, request: impl AsRef<[u8]>, reply: impl AsRef<[u8]>) {
        self.request.extend(request.as_ref());
        self.reply.extend(reply.as_ref());
    }

    /// Sends the request, checks the reply, and returns how long that took to come.
    pub fn time(&self, connection: &mut Connection) -> Duration {
        // Filling the buffer maps its pages, which would otherwise count.
        let mut reply = vec![1; self.reply.len()];
        let began = Instant::now();
        connection.send(&self.request);
        connection.0.read_exact(&mut reply).unwrap();
        let took = began.elapsed();

        for &offset in &self.cas_offsets {
            reply[offset..offset + 8].fill(0);
        }
        assert!(reply == self.reply, "a wrong reply");
        took
    }
}
