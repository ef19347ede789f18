//! A proxy of a replicated cache, with its clients.

use std::mem;

use fastrand::Rng;

use super::history::{ClientAction, ClientRequest, Hit, ReplicaHistory, SCALE};
use super::network::Process;
use crate::engine::{SessionId, Settings};
use crate::simulation::cluster::SimulatedCache;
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
    /// Counters and locks, on all keys. Nothing is deleted, so no key may ever be found absent.
    CountsAndLocks,
    /// Every action of write, mostly on a few keys.
    Everything,
}

#[derive(Default)]
struct ZoneClient {
    session: SessionId,
    running: Option<ClientRequest>,
    last_hit: Option<Hit>,
}

pub struct ZoneProxy {
    pub process: Process,
    pub flushing_until: Time,
    /// Until this time the clients begin a request only about once a second.
    pub quiet_until: Time,
    clients: [ZoneClient; CLIENTS],
}

impl ZoneProxy {
    pub fn new(zone: usize, is_standby: &[bool], clusters: &[SimulatedCache]) -> Self {
        let mut process = Process::new(zone, is_standby, &Settings::default(), clusters);
        let open = |()| ZoneClient {
            session: process.harness.open_session(),
            ..ZoneClient::default()
        };
        Self {
            clients: [(); CLIENTS].map(open),
            process,
            flushing_until: Time::LONG_AGO,
            quiet_until: Time::LONG_AGO,
        }
    }

    pub fn step(
        &mut self,
        clusters: &mut [SimulatedCache],
        load: Load,
        history: &mut ReplicaHistory,
        random: &mut Rng,
    ) {
        let now = clusters[0].world.now;
        let is_due = now >= self.quiet_until || random.u8(..100) == 0;
        let is_idle = |client: &ZoneClient| client.running.is_none();
        if is_due
            && let Some(index) = self.clients.iter().position(is_idle)
            && let Some((key, action)) = self.choose(index, load, random, now)
        {
            self.send(index, history.begin(key, action, now));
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
            if let Some(request) = client.running.take_if(|_| !received.is_empty()) {
                let reply = String::from_utf8(mem::take(received)).unwrap();
                client.last_hit = history.end(request, &reply, now);
            }
        }
    }

    fn choose(
        &self,
        index: usize,
        load: Load,
        random: &mut Rng,
        now: Time,
    ) -> Option<(u8, ClientAction)> {
        let any = random.u8(KEYS);
        let hot = KEYS.start + random.u8(..2);
        let key = if random.bool() { any } else { hot };
        Some(
            match (load, random.u8(..32), self.clients[index].last_hit) {
                (Load::None, ..) => return None,
                _ if now < self.flushing_until && index == 0 => (0, ClientAction::Flush),
                (Load::ReadsAndSets, 0..4, _) => (any, ClientAction::Set),
                (Load::Reads | Load::ReadsAndSets, ..) => (any, ClientAction::Get),
                (Load::CountsAndLocks, 0..9, _) => (any, ClientAction::Increment),
                (Load::CountsAndLocks, 9..12, _) => (any, ClientAction::Add),
                (Load::CountsAndLocks, ..) => (any, ClientAction::Get),
                (_, 0..2, _) => (key, ClientAction::Set),
                (_, 2, _) => (key, ClientAction::Add),
                (_, 3, _) => (key, ClientAction::Delete),
                (_, 4..9, _) => (hot, ClientAction::Increment),
                (_, 9..11, Some(hit)) => (hit.key, ClientAction::Cas(hit.value)),
                _ => (key, ClientAction::Get),
            },
        )
    }

    pub fn send(&mut self, index: usize, request: ClientRequest) {
        let client = &mut self.clients[index];
        let key = char::from(request.key);
        let value = (request.id * SCALE).to_string();
        let store =
            |verb, cas: String| format!("{verb} {key} 0 0 {}{cas}\r\n{value}\r\n", value.len());
        let text = match request.action {
            ClientAction::Get => format!("gets {key}\r\n"),
            ClientAction::Set => store("set", String::new()),
            ClientAction::Add => store("add", String::new()),
            ClientAction::Cas(_) => store("cas", format!(" {}", client.last_hit.unwrap().cas)),
            ClientAction::Increment => format!("ma {key} v\r\n"),
            ClientAction::Delete => format!("delete {key}\r\n"),
            ClientAction::Flush => "flush_all\r\n".into(),
        };
        client.running = Some(request);
        self.process
            .harness
            .clients
            .get_mut(&client.session)
            .unwrap()
            .unsent
            .extend(text.bytes());
    }
}
