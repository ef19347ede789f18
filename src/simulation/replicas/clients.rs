//! A proxy of a replicated cache, with its clients.

use std::mem;

use fastrand::Rng;

use super::history::{History, Kind, Operation, SCALE};
use super::network::Process;
use crate::engine::{SessionId, Settings};
use crate::simulation::cluster::Cluster;
use crate::simulation::history::KEYS;
use crate::time::Time;

const CLIENTS: usize = 4;

/// What the clients do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Load {
    None,
    Reads,
    /// Each key is written about twice a second.
    ReadsAndSets,
    /// Every kind of write, mostly on a few keys.
    Everything,
}

#[derive(Default)]
struct Client {
    session: SessionId,
    running: Option<Operation>,
    /// The last hit: its key, value and cas.
    read: Option<(u8, u64, u64)>,
}

pub struct Proxy {
    pub process: Process,
    pub flushing_until: Time,
    clients: [Client; CLIENTS],
}

impl Proxy {
    pub fn new(zone: usize, is_standby: &[bool], clusters: &[Cluster]) -> Self {
        let mut process = Process::new(zone, is_standby, &Settings::default(), clusters);
        let open = |()| Client {
            session: process.harness.open_session(),
            ..Client::default()
        };
        Self {
            clients: [(); CLIENTS].map(open),
            process,
            flushing_until: Time::LONG_AGO,
        }
    }

    pub fn step(
        &mut self,
        clusters: &mut [Cluster],
        load: Load,
        history: &mut History,
        random: &mut Rng,
    ) {
        let now = clusters[0].world.now;
        if let Some(index) = self
            .clients
            .iter()
            .position(|client| client.running.is_none())
            && let Some((key, kind)) = self.choose(index, load, random, now)
        {
            self.send(index, history.begin(key, kind, now));
        }
        if !self.process.step(clusters) {
            return;
        }
        for client in &mut self.clients {
            let received = &mut self
                .process
                .harness
                .clients
                .get_mut(&client.session)
                .unwrap()
                .received;
            if let Some(operation) = client.running.take_if(|_| !received.is_empty()) {
                let hit = history.end(
                    operation,
                    &String::from_utf8(mem::take(received)).unwrap(),
                    now,
                );
                client.read = hit.map(|(value, cas)| (operation.key, value, cas));
            }
        }
    }

    fn choose(&self, index: usize, load: Load, random: &mut Rng, now: Time) -> Option<(u8, Kind)> {
        let any = random.u8(KEYS);
        let hot = KEYS.start + random.u8(..2);
        let key = if random.bool() { any } else { hot };
        Some(match (load, random.u8(..32), self.clients[index].read) {
            (Load::None, ..) => return None,
            _ if now < self.flushing_until && index == 0 => (0, Kind::Flush),
            (Load::ReadsAndSets, 0..4, _) => (any, Kind::Set),
            (Load::Reads | Load::ReadsAndSets, ..) => (any, Kind::Get),
            (_, 0..2, _) => (key, Kind::Set),
            (_, 2, _) => (key, Kind::Add),
            (_, 3, _) => (key, Kind::Delete),
            (_, 4..9, _) => (hot, Kind::Increment),
            (_, 9..11, Some((key, value, _))) => (key, Kind::Cas(value)),
            _ => (key, Kind::Get),
        })
    }

    pub fn send(&mut self, index: usize, operation: Operation) {
        let client = &mut self.clients[index];
        let key = char::from(operation.key);
        let value = (operation.id * SCALE).to_string();
        let store =
            |verb, cas: String| format!("{verb} {key} 0 0 {}{cas}\r\n{value}\r\n", value.len());
        let request = match operation.kind {
            Kind::Get => format!("gets {key}\r\n"),
            Kind::Set => store("set", String::new()),
            Kind::Add => store("add", String::new()),
            Kind::Cas(_) => store("cas", format!(" {}", client.read.unwrap().2)),
            Kind::Increment => format!("ma {key} v\r\n"),
            Kind::Delete => format!("delete {key}\r\n"),
            Kind::Flush => "flush_all\r\n".into(),
        };
        client.running = Some(operation);
        self.process
            .harness
            .clients
            .get_mut(&client.session)
            .unwrap()
            .unsent
            .extend(request.bytes());
    }
}
