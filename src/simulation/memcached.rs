//! A model of memcached that can evict any item, refuse any store, and flush.

use std::collections::BTreeMap;
use std::mem;

use fastrand::Rng;

use super::history::KEYS;
use crate::handoff::{EpochId, Published, Pulse, Reading, RecordWrite, Round, Serial};
use crate::time::Time;

/// An application's key.
pub type Name = Vec<u8>;

#[derive(Clone, Debug)]
pub struct ModelItem {
    pub value: Vec<u8>,
    pub flags: u64,
    pub cas: u64,
    pub expiry: Time,
    pub was_read: bool,
}

impl ModelItem {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.value).unwrap()
    }
}

pub struct ModelMemcached {
    pub items: StoredItems,
    /// The setting that holds the record's serial.
    pub serial: Option<Serial>,
    pub flushes: u64,
    /// While memcached is short of memory, half of all stores are refused.
    pub is_short: bool,
    random: Rng,
    cas: u64,
}

impl Default for ModelMemcached {
    fn default() -> Self {
        Self {
            items: StoredItems::default(),
            serial: None,
            flushes: 0,
            is_short: false,
            random: Rng::with_seed(1),
            cas: 0,
        }
    }
}

/// All that a flush takes.
#[derive(Default)]
pub struct StoredItems {
    pub values: BTreeMap<Name, ModelItem>,
    /// The record, with its cas.
    pub record: Option<(Published, u64)>,
    pub pulse: Option<StoredPulse>,
    pub gates: BTreeMap<EpochId, u64>,
    /// Format 1.0's journal, which a proxy uses where the gate shows round 0.
    pub appended: BTreeMap<EpochId, Vec<Name>>,
    pub tallies: BTreeMap<Round, Tally>,
    /// The journal's notes, by slot.
    pub notes: BTreeMap<u16, Vec<u8>>,
    /// The replicas' list of marks, and the items that go with it.
    pub marks: BTreeMap<Name, ModelItem>,
    /// The replicas' intents, each with the key that it names and the time when it was stored.
    pub intents: BTreeMap<String, (String, Time)>,
}

pub struct StoredPulse {
    pub pulse: Pulse,
    pub expiry: Time,
}

#[derive(Clone, Copy)]
pub struct Tally {
    pub sum: u64,
    pub cas: u64,
}

impl ModelMemcached {
    pub fn next_cas(&mut self) -> u64 {
        self.cas += 1;
        self.cas
    }

    /// Does `store`, unless memcached refuses to. A refusal may `drop` the old value, or keep it.
    /// Returns whether the store was done.
    pub fn store(
        &mut self,
        store: impl FnOnce(&mut StoredItems),
        drop: impl FnOnce(&mut StoredItems),
    ) -> bool {
        let is_refused = self.is_short && self.random.bool();
        if !is_refused {
            store(&mut self.items);
        } else if self.random.bool() {
            drop(&mut self.items);
        }
        !is_refused
    }

    pub fn store_value(&mut self, key: &[u8], item: ModelItem) -> bool {
        let item = ModelItem {
            cas: self.next_cas(),
            was_read: false,
            ..item
        };
        self.store(
            |items| {
                items.values.insert(key.into(), item);
            },
            |items| {
                items.values.remove(key);
            },
        )
    }

    pub fn write_record(&mut self, write: &RecordWrite) -> bool {
        if write.sets_serial {
            self.serial = write.serial;
        }

        let matches = self.items.record.as_ref().map(|(_, cas)| *cas) == write.cas;
        let published = Published {
            record: write.record.clone(),
            serial: write.serial,
            zones: None,
        };
        let cas = self.next_cas();
        let store = |items: &mut StoredItems| {
            if matches {
                items.record = Some((published, cas));
            }
        };
        self.store(store, |items| items.record = None) && matches
    }

    pub fn reading(&self) -> Reading {
        Reading {
            item: self
                .items
                .record
                .clone()
                .map(|(published, cas)| (Some(published), cas)),
            serial: self.serial,
        }
    }

    /// As in memcached 1.6.45, the items in use may survive a flush. Those are memring's own.
    pub fn flush(&mut self) {
        let mut earlier = mem::take(&mut self.items);
        if self.random.u8(..4) == 0 {
            earlier.values.clear();
            self.items = earlier;
        }
        self.flushes += 1;
    }

    /// Evicts one `kind` of item, as happens when clients fill its slab class.
    pub fn evict(&mut self, kind: u8) {
        let items = &mut self.items;
        let random = &mut self.random;
        match kind % 10 {
            0..3 => items.record = None,
            3 => items.pulse = None,
            8 if !items.marks.is_empty() => items.marks.retain(|_, _| random.bool()),
            4 => items.gates.clear(),
            5 => items.appended.clear(),
            6 => items.tallies.retain(|_, _| random.bool()),
            7 => {
                items.values.remove(&[random.u8(KEYS)][..]);
            }
            _ => items.notes.clear(),
        }
    }
}
