//! The clients' operations, and the check of each read against the writes and flushes acknowledged before it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

/// Each key is one letter.
pub const KEYS: Range<Key> = b'a'..b'y';

pub type Key = u8;
/// Counts up with each write.
pub type Version = u64;

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    /// With the oldest version that it may see, and whether that is a value which nobody is changing.
    Read {
        floor: Version,
        present: bool,
    },
    Write {
        version: Version,
        delete: bool,
    },
}

/// What the clients of healthy proxies have had to bear.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub lost: u64,
    pub errors: u64,
    pub slowest_read: Duration,
    pub slowest_write: Duration,
}

impl Cost {
    pub fn and(self, other: Self) -> Self {
        Self {
            lost: self.lost + other.lost,
            errors: self.errors + other.errors,
            slowest_read: self.slowest_read.max(other.slowest_read),
            slowest_write: self.slowest_write.max(other.slowest_write),
        }
    }
}

/// One write per key runs at a time, so acknowledged writes have one order.
#[derive(Default)]
pub struct History {
    next: Version,
    floors: BTreeMap<Key, Version>,
    deleted: BTreeMap<Key, bool>,
    writing: BTreeMap<Key, Version>,
    /// A write that failed may take effect at any time.
    pub failed: Vec<Version>,
    pub stale: Vec<String>,
    pub hits: u64,
    pub costs: BTreeMap<Key, Cost>,
    /// These keys are only read.
    pub frozen: Range<Key>,
    failed_flushes: u64,
}

impl History {
    pub fn begin(&mut self, random: &mut Rng) -> (Key, Operation) {
        let key = random.u8(KEYS);
        if random.u8(..4) > 0 || self.writing.contains_key(&key) || self.frozen.contains(&key) {
            let present = self.is_present(key);
            return (
                key,
                Operation::Read {
                    floor: self.floors.get(&key).copied().unwrap_or(0),
                    present,
                },
            );
        }
        self.next += 1;
        self.writing.insert(key, self.next);
        (
            key,
            Operation::Write {
                version: self.next,
                delete: random.u8(..4) == 0,
            },
        )
    }

    /// `seen` is the version of a read's hit. Returns what the operation has cost, if it `took` that long.
    pub fn end(
        &mut self,
        key: Key,
        operation: Operation,
        succeeded: bool,
        seen: Option<Version>,
        took: Duration,
    ) -> Cost {
        let mut cost = match operation {
            Operation::Read { .. } => Cost {
                slowest_read: took,
                ..Cost::default()
            },
            Operation::Write { .. } => Cost {
                slowest_write: took,
                ..Cost::default()
            },
        };
        match (operation, seen.filter(|_| succeeded)) {
            (Operation::Read { floor, .. }, Some(version)) => {
                self.hits += 1;
                if version < floor && !self.failed.contains(&version) {
                    self.stale
                        .push(format!("key {key} read as version {version} after {floor}"));
                }
            }
            (Operation::Read { floor, present }, None) => {
                let is_unchanged =
                    present && self.floors[&key] == floor && !self.writing.contains_key(&key);
                cost.lost = u64::from(is_unchanged && self.deleted.contains_key(&key));
            }
            (Operation::Write { version, delete }, _) if succeeded => {
                self.writing.remove(&key);
                self.raise_floor(key, version);
                self.deleted.insert(key, delete);
            }
            (Operation::Write { version, .. }, _) => {
                self.writing.remove(&key);
                self.deleted.remove(&key);
                self.failed.push(version);
                cost.errors = 1;
            }
        }
        cost
    }

    pub fn charge(&mut self, key: Key, cost: Cost) {
        let total = self.costs.entry(key).or_default();
        *total = total.and(cost);
    }

    pub fn cost_of(&self, keys: impl IntoIterator<Item = Key>) -> Cost {
        keys.into_iter()
            .filter_map(|key| self.costs.get(&key).copied())
            .fold(Cost::default(), Cost::and)
    }

    /// Of all keys, and of the flushes.
    pub fn cost(&self) -> Cost {
        self.cost_of(KEYS).and(Cost {
            errors: self.failed_flushes,
            ..Cost::default()
        })
    }

    pub fn is_present(&self, key: Key) -> bool {
        self.deleted.get(&key) == Some(&false) && !self.writing.contains_key(&key)
    }

    /// The floors that hold once a flush which begins now has been acknowledged.
    pub fn begin_flush(&self) -> BTreeMap<Key, Version> {
        let first_survivor = |key| self.writing.get(&key).copied().unwrap_or(self.next + 1);
        KEYS.map(|key| (key, first_survivor(key))).collect()
    }

    pub fn end_flush(&mut self, floors: BTreeMap<Key, Version>, succeeded: bool) {
        self.failed_flushes += u64::from(!succeeded);
        self.deleted.clear();
        floors
            .into_iter()
            .filter(|_| succeeded)
            .for_each(|(key, floor)| self.raise_floor(key, floor));
    }

    fn raise_floor(&mut self, key: Key, version: Version) {
        let floor = self.floors.entry(key).or_default();
        *floor = version.max(*floor);
    }
}
