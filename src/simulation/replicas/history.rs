//! Concurrent operations on a few keys, checked against one memcached that may evict.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::time::Time;

/// A value is the id of its store times this, plus its increments.
pub const SCALE: u64 = 1_000_000;

/// A write that takes longer has waited for more than its round trips.
const LONG_WAIT: Duration = Duration::from_millis(350);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientAction {
    Get,
    Set,
    Add,
    /// With the value that the `gets` before it has returned.
    Cas(u64),
    Increment,
    Delete,
    Flush,
}

#[derive(Clone, Copy, Debug)]
pub struct ClientRequest {
    pub id: u64,
    pub key: u8,
    pub action: ClientAction,
    pub began: Time,
}

#[derive(Clone, Copy)]
pub struct Hit {
    pub key: u8,
    pub value: u64,
    pub cas: u64,
}

#[derive(Default)]
pub struct ReplicaHistory {
    next: u64,
    /// By the id of each acknowledged store: when it ended.
    stored: BTreeMap<u64, Time>,
    /// By key, and under zero for flushes: when each acknowledged store or delete began and ended.
    replaced: BTreeMap<u8, Vec<(Time, Time)>>,
    /// The values that increments have returned, and when.
    counts: BTreeMap<u64, Time>,
    swapped: BTreeSet<u64>,
    pub violations: Vec<String>,
    pub hits: u64,
    pub misses: u64,
    /// When each write began that has failed.
    pub errors: Vec<Time>,
    pub slowest_write: Duration,
    /// The counters that were not found, and the locks that were given out.
    pub absences: u64,
    /// The keys with a write that has failed, or has had to wait.
    pub troubled: BTreeSet<u8>,
}

impl ReplicaHistory {
    pub fn begin(&mut self, key: u8, action: ClientAction, now: Time) -> ClientRequest {
        self.next += 1;
        ClientRequest {
            id: self.next,
            key,
            action,
            began: now,
        }
    }

    /// Checks the reply to a request, and returns it if it is a hit.
    pub fn end(&mut self, request: ClientRequest, reply: &str, now: Time) -> Option<Hit> {
        let ClientRequest {
            id,
            key,
            action,
            began,
        } = request;
        if action != ClientAction::Get {
            self.slowest_write = self.slowest_write.max(now.since(began));
        }
        let words: Vec<_> = reply.split_ascii_whitespace().collect();
        let has_waited = action != ClientAction::Get && now.since(began) > LONG_WAIT;
        if has_waited || reply.contains("ERROR") {
            self.troubled.insert(key);
        }
        if let (ClientAction::Increment, ["NF"]) | (ClientAction::Add, ["STORED"]) =
            (action, &words[..])
        {
            self.absences += 1;
        }
        match (action, &words[..]) {
            (ClientAction::Get, ["VALUE", _, "0", _, cas, value, "END"]) => {
                self.hits += 1;
                let value = value.parse().unwrap();
                let cas = cas.parse().unwrap();
                self.observe(request, value);
                return Some(Hit { key, value, cas });
            }
            (ClientAction::Get, ["END"]) => self.misses += 1,
            (ClientAction::Increment, ["VA", _, count]) => {
                let count = count.parse().unwrap();
                self.observe(request, count - 1);
                if self.counts.insert(count, now).is_some() {
                    self.violations.push(format!(
                        "two increments returned {count}, the last {request:?}"
                    ));
                }
            }
            (_, ["STORED" | "DELETED" | "OK"]) | (ClientAction::Delete, ["NOT_FOUND"]) => {
                if let ClientAction::Cas(old) = action {
                    self.observe(request, old);
                    if !self.swapped.insert(old) {
                        self.violations.push(format!(
                            "{old} was swapped twice, the last time by {request:?}"
                        ));
                    }
                }
                self.stored.insert(id, now);
                self.replaced
                    .entry(if action == ClientAction::Flush {
                        0
                    } else {
                        key
                    })
                    .or_default()
                    .push((began, now));
            }
            (_, ["NOT_STORED" | "NOT_FOUND" | "EXISTS" | "NF"]) => {}
            (_, ["SERVER_ERROR", ..]) => self.errors.push(began),
            // An invalidation that was under way for long can reach a home between two of its
            // commands.
            (ClientAction::Increment, ["CLIENT_ERROR", ..]) => self.errors.push(began),
            _ => self
                .violations
                .push(format!("{reply:?} does not answer {request:?}")),
        }
        None
    }

    /// Checks that `value` was not stale when the request began. A store that has failed, or has
    /// not ended yet, may take effect at any time.
    fn observe(&mut self, by: ClientRequest, value: u64) {
        let stored = self
            .stored
            .get(&(value / SCALE))
            .copied()
            .unwrap_or(Time::NEVER);
        let mut replaced = [0, by.key]
            .into_iter()
            .flat_map(|key| self.replaced.get(&key))
            .flatten();
        let mut higher = self.counts.range(value + 1..(value / SCALE + 1) * SCALE);
        if replaced.any(|&(began, ended)| stored < began && ended < by.began)
            || higher.any(|(_, &at)| at < by.began)
        {
            self.violations.push(format!("{value} is stale for {by:?}"));
        }
    }
}
