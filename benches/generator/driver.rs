//! Keeps one batch of requests in flight on each connection, and measures what they cost.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use socket2::{SockAddr, Socket, Type};

use crate::support::Process;

/// What the connections send, and what they must get back.
pub trait Script {
    /// The next batch for a connection.
    fn request(&mut self, connection: usize) -> &[u8];
    /// Whether `input` is the whole reply to that. It panics at a wrong one.
    fn is_answered(&mut self, connection: usize, input: &mut [u8]) -> bool;
    fn longest_reply(&self) -> usize;
    /// Of the reads so far, the part that found their key.
    fn hit_ratio(&self) -> f64;
}

#[derive(Clone, Copy, Debug)]
pub struct Clients {
    pub connections: usize,
    /// The requests in a batch.
    pub depth: usize,
    /// This many batches start each second. Without it, each starts when the last has ended.
    pub rate: Option<u32>,
    /// A connection is replaced after this many batches.
    pub lifetime: Option<usize>,
}

impl Clients {
    pub const fn new(connections: usize) -> Self {
        Self {
            connections,
            depth: 1,
            rate: None,
            lifetime: None,
        }
    }
}

pub struct Target<'a> {
    pub address: SockAddr,
    pub proxy: Option<&'a Process>,
    /// The members, with their keepers if the proxy needs those.
    pub members: Vec<&'a Process>,
}

impl Target<'_> {
    /// The CPU's microseconds and the wake-ups so far, of the proxy and of the members.
    fn usage(&self) -> [f64; 4] {
        let cpu = |processes: &[&Process]| {
            processes
                .iter()
                .map(|process| process.cpu().as_secs_f64() * 1e6)
                .sum()
        };
        let wakeups = |processes: &[&Process]| {
            processes
                .iter()
                .map(|process| process.wakeups() as f64)
                .sum()
        };
        let proxy = self.proxy.as_slice();
        [
            cpu(proxy),
            cpu(&self.members),
            wakeups(proxy),
            wakeups(&self.members),
        ]
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    /// Microseconds per request.
    pub proxy_cpu: f64,
    pub member_cpu: f64,
    /// Wake-ups per request, of the proxy and of the members.
    pub wakeups: [f64; 2],
    pub per_second: f64,
    pub hit_ratio: f64,
    /// Microseconds for a batch: p50, p99 and p99.9.
    pub latency: [f64; 3],
}

impl Sample {
    pub fn system_cpu(&self) -> f64 {
        self.proxy_cpu + self.member_cpu
    }
}

struct Lane {
    socket: Socket,
    input: Vec<u8>,
    filled: usize,
    batches: usize,
    /// When the batch in flight was due.
    due: Option<Instant>,
}

impl Lane {
    fn send(&mut self, mut bytes: &[u8], due: Instant) {
        while !bytes.is_empty() {
            match self.socket.write(bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => std::thread::yield_now(),
                count => bytes = &bytes[count.unwrap()..],
            }
        }
        self.due = Some(due);
        self.filled = 0;
        self.batches += 1;
    }

    /// Returns whether anything had come.
    fn receive(&mut self) -> bool {
        let count = match self.socket.read(&mut self.input[self.filled..]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
            result => result.unwrap(),
        };
        assert!(count > 0, "the connection has ended");
        self.filled += count;
        true
    }
}

fn connect(address: &SockAddr, index: usize, poll: &Poll) -> Socket {
    let socket = Socket::new(address.domain(), Type::STREAM, None).unwrap();
    socket.connect(address).unwrap();
    socket.set_nonblocking(true).unwrap();
    if !address.is_unix() {
        socket.set_tcp_nodelay(true).unwrap();
    }
    poll.registry()
        .register(
            &mut SourceFd(&socket.as_raw_fd()),
            Token(index),
            Interest::READABLE,
        )
        .unwrap();
    socket
}

pub fn drive(
    target: &Target,
    clients: Clients,
    script: &mut impl Script,
    span: Duration,
) -> Sample {
    let mut poll = Poll::new().unwrap();
    let mut events = Events::with_capacity(64);
    let open = |index| {
        let socket = connect(&target.address, index, &poll);
        let input = vec![0; script.longest_reply() + 1];
        Lane {
            socket,
            input,
            filled: 0,
            batches: 0,
            due: None,
        }
    };
    let mut lanes: Vec<_> = (0..clients.connections).map(open).collect();
    let mut latencies = Vec::with_capacity(1 << 20);
    let mut sent = 0u32;
    let mut idle: Vec<_> = (0..lanes.len()).collect();
    let before = target.usage();
    let started = Instant::now();
    while started.elapsed() < span || idle.len() < lanes.len() {
        while let Some(&index) = idle.last() {
            let now = Instant::now();
            let lane = &mut lanes[index];
            // At a fixed rate a request's time counts from when it was due, so that a stall cannot
            // hide.
            let due = clients.rate.map_or(now, |rate| {
                started + Duration::from_secs(sent.into()) / rate
            });
            if due > now || now - started >= span {
                break;
            } else if Some(lane.batches) == clients.lifetime {
                lane.socket = connect(&target.address, index, &poll);
                lane.batches = 0;
            }
            lane.send(script.request(index), due);
            sent += 1;
            idle.pop();
        }
        // epoll cannot wait for less than a millisecond, so a fixed rate takes polling.
        let timeout = if clients.rate.is_some() || idle.len() == lanes.len() {
            Duration::ZERO
        } else {
            Duration::from_secs(10)
        };
        poll.poll(&mut events, Some(timeout)).unwrap();
        if events.is_empty() {
            assert!(
                started.elapsed() < span + Duration::from_secs(5),
                "a reply is missing or short"
            );
            std::thread::yield_now();
        }
        for index in events.iter().map(|event| event.token().0) {
            let lane = &mut lanes[index];
            if lane.receive() && script.is_answered(index, &mut lane.input[..lane.filled]) {
                latencies.push(
                    lane.due
                        .take()
                        .expect("no reply that was not asked for")
                        .elapsed(),
                );
                idle.push(index);
            }
        }
    }
    let elapsed = started.elapsed();
    let after = target.usage();
    let requests = (latencies.len() * clients.depth) as f64;
    let [proxy_cpu, member_cpu, wakeups @ ..] =
        [0, 1, 2, 3].map(|index| (after[index] - before[index]).max(0.0) / requests);
    latencies.sort_unstable();
    Sample {
        proxy_cpu,
        member_cpu,
        wakeups,
        per_second: requests / elapsed.as_secs_f64(),
        hit_ratio: script.hit_ratio(),
        latency: [0.5, 0.99, 0.999]
            .map(|rank| latencies[(latencies.len() as f64 * rank) as usize].as_secs_f64() * 1e6),
    }
}
