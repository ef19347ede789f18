//! The clients' operations, and the check of each read against the writes and flushes acknowledged
//! before it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

pub const KEYS: Range<KeyLetter> = b'a'..b'y';

/// Each key is one letter.
pub type KeyLetter = u8;
/// The value that a write stores. It counts up with each write.
pub type WriteNumber = u64;
/// For each key, the oldest write that a read may still see.
pub type Floors = BTreeMap<KeyLetter, WriteNumber>;

#[derive(Clone, Copy, Debug)]
pub enum ClientOperation {
    Read {
        /// The oldest write that the read may see.
        floor: WriteNumber,
        /// When the read began, the key had a value that nobody was changing.
        present: bool,
    },
    Write {
        version: WriteNumber,
        delete: bool,
    },
}

/// What the clients of healthy proxies have had to bear.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    /// Reads that missed a value which should have been there.
    pub lost: u64,
    /// Writes and flushes that failed.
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

/// What the clients have done and seen. One write per key runs at a time, so acknowledged writes
/// have one order.
#[derive(Default)]
pub struct ClientHistory {
    last_write: WriteNumber,
    floors: Floors,
    /// Whether each key's last write was a delete. A key is left out while its state is in doubt.
    deleted: BTreeMap<KeyLetter, bool>,
    writing: BTreeMap<KeyLetter, WriteNumber>,
    /// A write that failed may take effect at any time.
    pub failed: Vec<WriteNumber>,
    /// A description of each stale read.
    pub stale: Vec<String>,
    pub hits: u64,
    pub costs: BTreeMap<KeyLetter, Cost>,
    /// The keys that are only read.
    pub frozen: Range<KeyLetter>,
    failed_flushes: u64,
}

impl ClientHistory {
    /// Picks a client's next operation.
    pub fn begin(&mut self, random: &mut Rng) -> (KeyLetter, ClientOperation) {
        let key = random.u8(KEYS);
        if random.u8(..4) > 0 || self.writing.contains_key(&key) || self.frozen.contains(&key) {
            let read = ClientOperation::Read {
                floor: self.floors.get(&key).copied().unwrap_or(0),
                present: self.is_present(key),
            };
            return (key, read);
        }

        self.last_write += 1;
        self.writing.insert(key, self.last_write);
        let write = ClientOperation::Write {
            version: self.last_write,
            delete: random.u8(..4) == 0,
        };
        (key, write)
    }

    /// Checks the result of an operation, and returns what it has cost. `seen` is the value of a
    /// read's hit.
    pub fn end(
        &mut self,
        key: KeyLetter,
        operation: ClientOperation,
        succeeded: bool,
        seen: Option<WriteNumber>,
        took: Duration,
    ) -> Cost {
        let mut cost = Cost::default();
        match operation {
            ClientOperation::Read { floor, present } => {
                cost.slowest_read = took;
                if let Some(version) = seen
                    && succeeded
                {
                    self.hits += 1;
                    if version < floor && !self.failed.contains(&version) {
                        self.stale
                            .push(format!("key {key} read as version {version} after {floor}"));
                    }
                } else {
                    let is_unchanged =
                        present && self.floors[&key] == floor && !self.writing.contains_key(&key);
                    cost.lost = u64::from(is_unchanged && self.deleted.contains_key(&key));
                }
            }
            ClientOperation::Write { version, delete } => {
                cost.slowest_write = took;
                self.writing.remove(&key);
                if succeeded {
                    self.raise_floor(key, version);
                    self.deleted.insert(key, delete);
                } else {
                    self.deleted.remove(&key);
                    self.failed.push(version);
                    cost.errors = 1;
                }
            }
        }
        cost
    }

    pub fn charge(&mut self, key: KeyLetter, cost: Cost) {
        let total = self.costs.entry(key).or_default();
        *total = total.and(cost);
    }

    pub fn cost_of(&self, keys: impl IntoIterator<Item = KeyLetter>) -> Cost {
        keys.into_iter()
            .filter_map(|key| self.costs.get(&key).copied())
            .fold(Cost::default(), Cost::and)
    }

    /// The cost of all keys, and of the flushes.
    pub fn cost(&self) -> Cost {
        self.cost_of(KEYS).and(Cost {
            errors: self.failed_flushes,
            ..Cost::default()
        })
    }

    pub fn is_present(&self, key: KeyLetter) -> bool {
        self.deleted.get(&key) == Some(&false) && !self.writing.contains_key(&key)
    }

    /// The floors that hold once a flush which begins now has been acknowledged.
    pub fn begin_flush(&self) -> Floors {
        let first_survivor = |key| {
            self.writing
                .get(&key)
                .copied()
                .unwrap_or(self.last_write + 1)
        };
        KEYS.map(|key| (key, first_survivor(key))).collect()
    }

    pub fn end_flush(&mut self, floors: Floors, succeeded: bool) {
        self.deleted.clear();
        if !succeeded {
            self.failed_flushes += 1;
            return;
        }
        for (key, floor) in floors {
            self.raise_floor(key, floor);
        }
    }

    fn raise_floor(&mut self, key: KeyLetter, version: WriteNumber) {
        let floor = self.floors.entry(key).or_default();
        *floor = version.max(*floor);
    }
}
