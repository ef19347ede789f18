//! A load generator that compares every reply with the right one, so that errors and misses cannot pass for speed.

#![allow(dead_code, reason = "each benchmark uses a part")]

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use crate::support::{Connection, Packet, Process, run};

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
    pub connections: usize,
    /// Requests that a connection sends at once, and keys in each.
    pub depth: usize,
    pub keys: usize,
    pub size: usize,
    /// One request in ten is a `set`, and this many start each second.
    pub mixed_at: Option<u32>,
}

const BASE: Load = Load { name: "", connections: 8, depth: 1, keys: 1, size: 100, mixed_at: None };
pub const SINGLE: Load = Load { name: "1 connection", connections: 1, ..BASE };
pub const MANY: Load = Load { name: "32 connections", connections: 32, ..BASE };
pub const PIPELINED: Load = Load { name: "8 connections, pipeline 16", depth: 16, ..BASE };
pub const MULTI_GET: Load = Load { name: "8 connections, multi-get of 50", keys: 50, ..BASE };
pub const LARGE: Load = Load { name: "8 connections, 100 kB values", size: 100_000, ..BASE };
pub const MIXED: Load = Load { name: "9:1 gets and sets at 10,000/s", mixed_at: Some(10_000), ..BASE };

fn item(index: usize, size: usize) -> (String, String) {
    (format!("bench:{size}:{index:06}"), format!("{index:010}").repeat(size / 10))
}

pub fn fill(address: SocketAddr) {
    let mut connection = Connection::new(address);
    connection.set_all((0..KEYS).map(|index| item(index, BASE.size)));
    connection.set_all((0..LARGE_KEYS).map(|index| item(index, LARGE.size)));
}

/// The proxy under test has core 0, and everything else core 1.
pub fn pin(pid: u32, cores: &str) {
    run(Command::new("taskset").args(["--all-tasks", "--pid", "--cpu-list", cores, &pid.to_string()]));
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
        for _ in 0..load.depth {
            let items: Vec<_> = (0..load.keys)
                .map(|_| item(random.usize(..if load.size == BASE.size { KEYS } else { LARGE_KEYS }), load.size))
                .collect();
            let ((key, value), size) = (&items[0], load.size);
            let (request, reply) = match protocol {
                _ if load.mixed_at.is_some() && random.u8(..10) == 0 => {
                    (format!("set {key} 0 0 {size}\r\n{value}\r\n").into(), "STORED\r\n".into())
                }
                Protocol::Text => {
                    let keys: String = items.iter().map(|(key, _)| format!(" {key}")).collect();
                    let values: String =
                        items.iter().map(|(key, value)| format!("VALUE {key} 0 {size}\r\n{value}\r\n")).collect();
                    (format!("get{keys}\r\n").into(), (values + "END\r\n").into())
                }
                Protocol::Meta => (format!("mg {key} v f\r\n").into(), format!("VA {size} f0\r\n{value}\r\n").into()),
                Protocol::Binary => {
                    let mut response =
                        Packet { extras: vec![0; 4], value: value.clone().into(), ..Packet::default() }.bytes();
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

struct Lane {
    stream: TcpStream,
    input: Vec<u8>,
    filled: usize,
    /// The batch in flight, and when it was due.
    flight: Option<(usize, Instant)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// Microseconds per request.
    pub proxy_cpu: f64,
    pub member_cpu: f64,
    pub per_second: f64,
    /// Microseconds for a batch: p50, p99 and p99.9.
    pub latency: [f64; 3],
}

pub fn measure(
    address: SocketAddr,
    proxy: Option<&Process>,
    members: &[&Process],
    load: &Load,
    protocol: Protocol,
    span: Duration,
) -> Sample {
    let mut random = fastrand::Rng::with_seed(1);
    let batches: Vec<_> = (0..BATCHES).map(|_| Batch::new(load, protocol, &mut random)).collect();
    let (mut poll, mut events) = (Poll::new().unwrap(), Events::with_capacity(64));
    let open = |index| {
        let mut stream = TcpStream::from_std(Connection::new(address).0.into_inner());
        socket2::SockRef::from(&stream).set_nonblocking(true).unwrap();
        poll.registry().register(&mut stream, Token(index), Interest::READABLE).unwrap();
        Lane {
            stream,
            input: vec![0; batches.iter().map(|batch| batch.reply.len()).max().unwrap() + 1],
            filled: 0,
            flight: None,
        }
    };
    let mut lanes: Vec<_> = (0..load.connections).map(open).collect();
    let cpu =
        || (proxy.map_or(Duration::ZERO, Process::cpu), members.iter().map(|member| member.cpu()).sum::<Duration>());
    let (mut latencies, mut sent, mut idle) = (Vec::with_capacity(1 << 20), 0u32, Vec::from_iter(0..lanes.len()));
    let (before, started) = (cpu(), Instant::now());
    while started.elapsed() < span || idle.len() < lanes.len() {
        while let Some(&index) = idle.last() {
            let now = Instant::now();
            // At a fixed rate a request's time counts from when it was due, so that a stall cannot hide.
            let due = load.mixed_at.map_or(now, |rate| started + Duration::from_secs(sent.into()) / rate);
            if due > now || now - started >= span {
                break;
            }
            let batch = sent as usize % BATCHES;
            lanes[index].stream.write_all(&batches[batch].request).unwrap();
            (lanes[index].flight, sent) = (Some((batch, due)), sent + 1);
            idle.pop();
        }
        // epoll cannot wait for less than a millisecond, so a fixed rate takes polling.
        let timeout =
            if load.mixed_at.is_some() || idle.len() == lanes.len() { Duration::ZERO } else { Duration::from_secs(10) };
        poll.poll(&mut events, Some(timeout)).unwrap();
        if events.is_empty() {
            assert!(started.elapsed() < span + Duration::from_secs(5), "a reply is missing or short");
            std::thread::yield_now();
        }
        for index in events.iter().map(|event| event.token().0) {
            let Lane { stream, input, filled, flight } = &mut lanes[index];
            match stream.read(&mut input[*filled..]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                count => *filled += count.ok().filter(|&count| count > 0).expect("an open connection"),
            }
            if let Some((batch, due)) = flight.take_if(|(batch, _)| *filled >= batches[*batch].reply.len()) {
                latencies.push(due.elapsed());
                batches[batch].cas_offsets.iter().for_each(|&offset| input[offset..offset + 8].fill(0));
                assert!(input[..std::mem::take(filled)] == batches[batch].reply, "a wrong reply from {address}");
                idle.push(index);
            }
        }
    }
    let (elapsed, after, requests) = (started.elapsed(), cpu(), (latencies.len() * load.depth) as f64);
    latencies.sort_unstable();
    Sample {
        proxy_cpu: after.0.saturating_sub(before.0).as_secs_f64() * 1e6 / requests,
        member_cpu: after.1.saturating_sub(before.1).as_secs_f64() * 1e6 / requests,
        per_second: requests / elapsed.as_secs_f64(),
        latency: [0.5, 0.99, 0.999].map(|rank| latencies[(latencies.len() as f64 * rank) as usize].as_secs_f64() * 1e6),
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile(values, 0.5)
}

pub fn quantile(values: impl IntoIterator<Item = f64>, rank: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[((values.len() - 1) as f64 * rank).round() as usize]
}
