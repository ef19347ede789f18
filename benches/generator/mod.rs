//! A load generator that compares every reply with the right one, so that errors and misses cannot
//! pass for speed.

#![allow(dead_code, reason = "each benchmark uses a part")]

mod driver;
pub mod options;
pub mod rounds;
pub mod shapes;

use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use self::driver::{Clients, Script};
pub use self::driver::{Sample, Target, drive};
use crate::support::{Connection, Packet, run};

const KEYS: usize = 10_000;
const LARGE_KEYS: usize = 64;
const BATCHES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Text,
    Meta,
    Binary,
}

#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub name: &'static str,
    pub clients: Clients,
    /// How many keys each request has.
    pub keys: usize,
    pub size: usize,
    /// Of ten requests, how many are a `set`.
    pub sets: u8,
}

const BASE: Load = Load {
    name: "",
    clients: Clients::new(8),
    keys: 1,
    size: 100,
    sets: 0,
};
pub const SINGLE: Load = Load {
    name: "1 connection",
    clients: Clients::new(1),
    ..BASE
};
pub const MANY: Load = Load {
    name: "32 connections",
    clients: Clients::new(32),
    ..BASE
};
pub const PIPELINED: Load = Load {
    name: "8 connections, pipeline 16",
    clients: Clients {
        depth: 16,
        ..BASE.clients
    },
    ..BASE
};
pub const MULTI_GET: Load = Load {
    name: "8 connections, multi-get of 50",
    keys: 50,
    ..BASE
};
pub const LARGE: Load = Load {
    name: "8 connections, 100 kB values",
    size: 100_000,
    ..BASE
};
pub const MIXED: Load = Load {
    name: "9:1 gets and sets at 10,000/s",
    clients: Clients {
        rate: Some(10_000),
        ..BASE.clients
    },
    sets: 1,
    ..BASE
};
pub const ALL: [Load; 6] = [SINGLE, MANY, PIPELINED, MULTI_GET, LARGE, MIXED];
pub const SETS: Load = Load {
    name: "8 connections, only sets",
    sets: 10,
    ..BASE
};

fn item(index: usize, size: usize) -> (String, String) {
    (
        format!("bench:{size}:{index:06}"),
        format!("{index:010}").repeat(size / 10),
    )
}

pub fn fill(address: SocketAddr) {
    let mut connection = Connection::new(address);
    connection.set_all((0..KEYS).map(|index| item(index, BASE.size)));
    connection.set_all((0..LARGE_KEYS).map(|index| item(index, LARGE.size)));
}

/// The proxy under test has core 0, and everything else core 1.
pub fn pin(pid: u32, cores: &str) {
    run(Command::new("taskset").args([
        "--all-tasks",
        "--pid",
        "--cpu-list",
        cores,
        &pid.to_string(),
    ]));
}

#[derive(Default)]
struct Batch {
    request: Vec<u8>,
    reply: Vec<u8>,
    /// Where binary responses have their cas, which is not compared.
    cas_offsets: Vec<usize>,
}

impl Batch {
    fn new(load: &Load, protocol: Protocol, random: &mut fastrand::Rng) -> Self {
        let mut batch = Self::default();
        for _ in 0..load.clients.depth {
            let stored = if load.size == BASE.size {
                KEYS
            } else {
                LARGE_KEYS
            };
            let items: Vec<_> = (0..load.keys)
                .map(|_| item(random.usize(..stored), load.size))
                .collect();
            let (key, value) = &items[0];
            let size = load.size;
            let (request, reply) = match protocol {
                _ if load.sets > 0 && random.u8(..10) < load.sets => (
                    format!("set {key} 0 0 {size}\r\n{value}\r\n").into(),
                    "STORED\r\n".into(),
                ),
                Protocol::Text => {
                    let keys: String = items.iter().map(|(key, _)| format!(" {key}")).collect();
                    let values: String = items
                        .iter()
                        .map(|(key, value)| format!("VALUE {key} 0 {size}\r\n{value}\r\n"))
                        .collect();
                    (format!("get{keys}\r\n").into(), (values + "END\r\n").into())
                }
                Protocol::Meta => (
                    format!("mg {key} v f\r\n").into(),
                    format!("VA {size} f0\r\n{value}\r\n").into(),
                ),
                Protocol::Binary => {
                    let mut response = Packet {
                        extras: vec![0; 4],
                        value: value.clone().into(),
                        ..Packet::default()
                    }
                    .bytes();
                    response[0] = 0x81;
                    batch.cas_offsets.push(batch.reply.len() + 16);
                    (Packet::new(0x00, key).bytes(), response)
                }
            };
            batch.request.extend::<Vec<u8>>(request);
            batch.reply.extend::<Vec<u8>>(reply);
        }
        batch
    }
}

/// Sends the same batches again and again.
struct Replay {
    batches: Vec<Batch>,
    sent: usize,
    /// The batch that each connection has sent last.
    in_flight: Vec<usize>,
}

impl Script for Replay {
    fn request(&mut self, connection: usize) -> &[u8] {
        self.in_flight[connection] = self.sent % BATCHES;
        self.sent += 1;
        &self.batches[self.in_flight[connection]].request
    }

    fn is_answered(&mut self, connection: usize, input: &mut [u8]) -> bool {
        let batch = &self.batches[self.in_flight[connection]];
        if input.len() < batch.reply.len() {
            return false;
        }
        for &offset in &batch.cas_offsets {
            input[offset..offset + 8].fill(0);
        }
        assert!(input == batch.reply, "a wrong reply");
        true
    }

    fn longest_reply(&self) -> usize {
        self.batches
            .iter()
            .map(|batch| batch.reply.len())
            .max()
            .unwrap()
    }

    fn hit_ratio(&self) -> f64 {
        1.0
    }
}

pub fn measure(target: &Target, load: &Load, protocol: Protocol, span: Duration) -> Sample {
    let mut random = fastrand::Rng::with_seed(1);
    let batches = (0..BATCHES)
        .map(|_| Batch::new(load, protocol, &mut random))
        .collect();
    let mut replay = Replay {
        batches,
        sent: 0,
        in_flight: vec![0; load.clients.connections],
    };
    drive(target, load.clients, &mut replay, span)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

pub fn quantile(values: impl IntoIterator<Item = f64>, rank: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * rank).round() as usize]
}
