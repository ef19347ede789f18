//! An engine whose members answer by themselves, over links that have a delay and a rate.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Write;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::scene::{identity, roster};
use crate::engine::harness::{DEFAULT_POOL, Harness};
use crate::engine::{ConnectionId, ReplicaStatus, SessionId, SessionState, Settings};
use crate::handoff::{
    self, Epoch, Handoff, Phase, Published, RECORD_KEY, ROUND_STEP, Record, Standing,
};
use crate::replication::{LIST_KEY, MarkList};
use crate::ring::{Ring, RingCache};
use crate::time::Time;

const STEP: Duration = Duration::from_micros(250);
const PATIENCE: Duration = Duration::from_secs(20);
const ZONES: [&str; 3] = ["a", "b", "c"];

/// The replies on their way through one connection, each with the time when it could arrive.
struct Wire {
    /// A connection takes a round trip to open.
    opened: Time,
    replies: VecDeque<(Time, VecDeque<u8>)>,
}

/// What the members have. They share their values, since no test here depends on the owner.
#[derive(Default)]
pub struct Members {
    /// The size of each key's value. Any other key has a small one.
    pub sizes: BTreeMap<String, usize>,
    /// The members that take requests and answer none.
    pub frozen: BTreeSet<u16>,
    /// The bytes of all replies so far.
    pub bytes_sent: usize,
    /// Each member's record, with its cas.
    records: BTreeMap<u16, (String, u64)>,
}

impl Members {
    /// Gives each member of `ring` a record, with a handoff if there is a `next` ring.
    pub fn publish(&mut self, ring: &[u16], next: Option<&[u16]>) {
        for &member in next.unwrap_or(ring) {
            let record = Record {
                member: identity(member),
                standing: Standing::Holding,
                ring: Some(Epoch::new(1, roster(ring))),
                handoff: next.map(|next| Handoff {
                    to: Epoch::new(2, roster(next)),
                    phase: Phase::Copying,
                }),
                awaited: None,
            };
            let published = Published {
                record,
                serial: None,
                zones: None,
            };
            let json = String::from_utf8(handoff::encode(&published)).unwrap();
            let cas = self.records.get(&member).map_or(1, |(_, cas)| cas + 1);
            self.records.insert(member, (json, cas));
        }
    }

    fn value(&self, key: &str) -> String {
        "v".repeat(self.sizes.get(key).copied().unwrap_or(10))
    }

    fn answer(&self, member: u16, words: &[&str]) -> String {
        let value = |value: &str, flags| format!("VA {}{flags}\r\n{value}\r\n", value.len());
        match (words, self.records.get(&member)) {
            (["get" | "gets", keys @ ..] | ["gat", _, keys @ ..], _) => self.hits(words[0], keys),
            (["me", RECORD_KEY], Some((_, cas))) => format!("ME {RECORD_KEY} cas={cas}\r\n"),
            (["mg", RECORD_KEY, ..], Some((json, cas))) => value(json, format!(" c{cas}")),
            (["mg", LIST_KEY, ..], _) => value(&list_of_marks(), " c1".into()),
            (["me" | "mg", key, ..], _) if key.starts_with("__memring") => "EN\r\n".into(),
            (["mg", key, flags @ ..], _) if flags.contains(&"v") => {
                value(&self.value(key), returned_flags(key, flags))
            }
            (["mg", key, flags @ ..] | ["ms", key, _, flags @ ..], _) => {
                format!("HD{}\r\n", returned_flags(key, flags))
            }
            (["ma", _, "v", ..], _) => value(&(ROUND_STEP + 1).to_string(), String::new()),
            (["ma" | "md", ..], _) => "HD\r\n".into(),
            (["set" | "add", ..], _) => "STORED\r\n".into(),
            (["delete", _], _) => "DELETED\r\n".into(),
            (["incr", ..], _) => "1\r\n".into(),
            (["stats", ..], _) => "END\r\n".into(),
            _ => panic!("unexpected request: {words:?}"),
        }
    }

    fn hits(&self, verb: &str, keys: &[&str]) -> String {
        let cas = if verb == "gets" { " 1" } else { "" };
        let mut reply = String::new();
        for key in keys {
            let value = self.value(key);
            write!(reply, "VALUE {key} 0 {}{cas}\r\n{value}\r\n", value.len()).unwrap();
        }
        reply + "END\r\n"
    }
}

/// What a meta command with these `flags` is told of an item that never changes or expires.
fn returned_flags(key: &str, flags: &[&str]) -> String {
    let mut returned = String::new();
    for &flag in flags {
        match flag {
            "k" => write!(returned, " k{key}").unwrap(),
            "c" => returned.push_str(" c1"),
            "f" => returned.push_str(" f0"),
            "t" => returned.push_str(" t-1"),
            _ => {}
        }
    }
    returned
}

fn list_of_marks() -> String {
    let json = serde_json::json!({
        "number": 1, "parent": 0, "is_in_force": true, "zones": ZONES, "marks": [],
    });
    let list = MarkList::parse(json.to_string().as_bytes()).unwrap();
    String::from_utf8(list.encode()).unwrap()
}

pub struct Network {
    pub harness: Harness,
    pub members: Members,
    pub now: Time,
    round_trip: Duration,
    /// What each member can send in a second. Its connections share that equally.
    pub bytes_per_second: usize,
    wires: BTreeMap<ConnectionId, Wire>,
}

impl Network {
    fn new(round_trip_millis: u64) -> Self {
        let now = Time::START;
        let timeout = Settings::DEFAULT_TIMEOUT;
        Self {
            harness: Harness::new(&Settings::default(), timeout, RingCache::default(), now),
            members: Members::default(),
            now,
            round_trip: Duration::from_millis(round_trip_millis),
            bytes_per_second: 10_000_000_000,
            wires: BTreeMap::new(),
        }
    }

    /// The proxy has connected to the members of this `ring`.
    pub fn with_ring(ring: &[u16], has_keepers: bool, round_trip_millis: u64) -> Self {
        let mut network = Self::just_started(ring, has_keepers, round_trip_millis);
        network.wait(4 * round_trip_millis);
        network
    }

    /// The proxy knows the members of this `ring`, and has not heard from any of them.
    pub fn just_started(ring: &[u16], has_keepers: bool, round_trip_millis: u64) -> Self {
        let mut network = Self::new(round_trip_millis);
        if has_keepers {
            network.members.publish(ring, None);
        }
        let ring = Arc::new(Ring::new(roster(ring)));
        let engine = &mut network.harness.engine;
        engine.handle_listing(DEFAULT_POOL, ring, Vec::new(), network.now);
        network
    }

    /// Three replicas of three members. The proxy is in the second.
    pub fn with_replicas(round_trip_millis: u64) -> Self {
        let mut network = Self::new(round_trip_millis);
        let replicas = ZONES.into_iter().map(|zone| ReplicaStatus {
            zone: zone.into(),
            is_local: zone == ZONES[1],
            ..ReplicaStatus::default()
        });
        let pools = network.harness.use_replicas(replicas, network.now);
        for (pool, first) in pools.iter().zip([10, 20, 30]) {
            let members = [first, first + 1, first + 2];
            network.members.publish(&members, None);
            let ring = Arc::new(Ring::new(roster(&members)));
            let engine = &mut network.harness.engine;
            engine.handle_listing(pool.id, ring, Vec::new(), network.now);
        }
        network.wait(1000);
        network
    }

    pub fn send(&mut self, client: SessionId, requests: &[u8]) {
        let end = self.harness.clients.get_mut(&client).unwrap();
        end.unsent.extend(requests);
        self.harness.run(self.now);
    }

    /// Whether the client has had all its replies.
    pub fn is_answered(&self, client: SessionId) -> bool {
        let state = self.harness.engine.session_state(client);
        let has_sent_all = self.harness.clients[&client].unsent.is_empty();
        has_sent_all && state == SessionState::Idle
    }

    /// Sends the `requests`, and returns the replies with the time that they took.
    pub fn ask(&mut self, client: SessionId, requests: &[u8]) -> (Vec<u8>, Duration) {
        let began = self.now;
        self.send(client, requests);
        while !self.is_answered(client) {
            assert!(self.now.since(began) < PATIENCE, "a client waits for ever");
            self.step();
        }
        let end = self.harness.clients.get_mut(&client).unwrap();
        (mem::take(&mut end.received), self.now.since(began))
    }

    /// The whole round trips in `time`. What is left over must be small.
    #[track_caller]
    pub fn round_trips_in(&self, time: Duration) -> u32 {
        let count = time.div_duration_f64(self.round_trip);
        assert!(count.fract() < 0.3, "{count} round trips");
        count as u32
    }

    pub fn wait(&mut self, millis: u64) {
        let end = self.now + Duration::from_millis(millis);
        while self.now < end {
            self.step();
        }
    }

    pub fn step(&mut self) {
        self.take_requests();
        self.now += STEP;
        self.deliver_replies();
        self.harness.run(self.now);
    }

    fn take_requests(&mut self) {
        let ends = &mut self.harness.members;
        self.wires.retain(|id, _| ends.contains_key(id));
        for (&id, end) in ends {
            let wire = self.wires.entry(id).or_insert(Wire {
                opened: self.now + self.round_trip,
                replies: VecDeque::new(),
            });
            let member = end.address.port();
            if self.members.frozen.contains(&member) {
                continue;
            }
            let due = self.now.max(wire.opened) + self.round_trip;
            let received = mem::take(&mut end.received);
            let mut rest = &received[..];
            while let Some(length) = memchr::memchr(b'\n', rest) {
                let line = str::from_utf8(&rest[..length]).unwrap();
                let words: Vec<_> = line.split_ascii_whitespace().collect();
                rest = &rest[length + 1..];
                if let ["set" | "add", _, _, _, size] | ["ms", _, size, ..] = words[..] {
                    rest = &rest[size.parse::<usize>().unwrap() + 2..];
                }
                let reply = self.members.answer(member, &words);
                wire.replies.push_back((due, reply.into_bytes().into()));
            }
        }
    }

    fn deliver_replies(&mut self) {
        let is_due = |wire: &Wire| wire.replies.front().is_some_and(|it| it.0 <= self.now);
        let mut sending = BTreeMap::<u16, usize>::new();
        for (id, wire) in &self.wires {
            let member = self.harness.members[id].address.port();
            *sending.entry(member).or_default() += usize::from(is_due(wire));
        }

        let per_step = (self.bytes_per_second as f64 * STEP.as_secs_f64()) as usize;
        for (id, wire) in &mut self.wires {
            let end = self.harness.members.get_mut(id).unwrap();
            let mut room = per_step / sending[&end.address.port()].max(1);
            while room > 0 && is_due(wire) {
                let (_, reply) = &mut wire.replies[0];
                let count = room.min(reply.len());
                end.unsent.extend(&reply.make_contiguous()[..count]);
                reply.drain(..count);
                room -= count;
                self.members.bytes_sent += count;
                wire.replies.pop_front_if(|(_, reply)| reply.is_empty());
            }
        }
    }
}
