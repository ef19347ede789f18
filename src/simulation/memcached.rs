//! A model of memcached that can evict any item, refuse any store, and flush.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::history::KEYS;
use crate::handoff::{
    EpochId, JournalCommand, JournalReader, JournalState, Published, Pulse, READABLE, ROUND_STEP,
    Reading, Round, SEALED, Serial, Write,
};
use crate::time::Time;

pub type Name = Vec<u8>;

#[derive(Clone, Debug)]
pub struct Item {
    pub value: Vec<u8>,
    pub flags: u64,
    pub cas: u64,
    pub expiry: Time,
}

impl Item {
    pub fn text(&self) -> &str {
        str::from_utf8(&self.value).unwrap()
    }
}

#[derive(Default)]
pub struct Memcached {
    pub items: Items,
    pub serial: Option<Serial>,
    pub flushes: u64,
    /// While it is short of memory, half of all stores are refused.
    pub is_short: bool,
    random: Seeded,
    cas: u64,
}

struct Seeded(Rng);

impl Default for Seeded {
    fn default() -> Self {
        Self(Rng::with_seed(1))
    }
}

/// All that a flush takes.
#[derive(Default)]
pub struct Items {
    pub values: BTreeMap<Name, Item>,
    pub record: Option<(Published, u64)>,
    pub pulse: Option<(Pulse, Time)>,
    pub gates: BTreeMap<EpochId, u64>,
    /// The first version's journal, which a proxy uses where the gate shows round 0.
    pub appended: BTreeMap<EpochId, Vec<Name>>,
    /// With their cas.
    pub tallies: BTreeMap<Round, (u64, u64)>,
    pub notes: BTreeMap<u16, Vec<u8>>,
    /// Each with the key that it names, and when it was stored.
    pub intents: BTreeMap<String, (String, Time)>,
}

impl Memcached {
    pub fn next_cas(&mut self) -> u64 {
        self.cas += 1;
        self.cas
    }

    /// Does `store` unless it refuses to. A refusal may `drop` the old value, or keep it.
    pub fn store(&mut self, store: impl FnOnce(&mut Items), drop: impl FnOnce(&mut Items)) -> bool {
        let is_refused = self.is_short && self.random.0.bool();
        if !is_refused {
            store(&mut self.items);
        } else if self.random.0.bool() {
            drop(&mut self.items);
        }
        !is_refused
    }

    pub fn store_value(&mut self, key: &[u8], item: Item) -> bool {
        let item = Item {
            cas: self.next_cas(),
            ..item
        };
        self.store(
            |items| _ = items.values.insert(key.into(), item),
            |items| _ = items.values.remove(key),
        )
    }

    pub fn write_record(&mut self, write: &Write) -> bool {
        if write.sets_serial {
            self.serial = write.serial;
        }
        let matches = self.items.record.as_ref().map(|(_, cas)| *cas) == write.cas;
        let record = (
            Published {
                record: write.record.clone(),
                serial: write.serial,
            },
            self.next_cas(),
        );
        let store = |items: &mut Items| {
            items.record = if matches {
                Some(record)
            } else {
                items.record.take()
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

    /// As in memcached 1.6.45, the items in use may survive.
    pub fn flush(&mut self) {
        let survivors = self.random.0.u8(..4) == 0;
        self.items = if survivors {
            Items {
                values: BTreeMap::new(),
                ..std::mem::take(&mut self.items)
            }
        } else {
            Items::default()
        };
        self.flushes += 1;
    }

    /// As when clients fill the slab class of one `kind` of item.
    pub fn evict(&mut self, kind: u8) {
        let items = &mut self.items;
        let random = &mut self.random.0;
        match kind % 10 {
            0..3 => items.record = None,
            3 => items.pulse = None,
            4 => items.gates.clear(),
            5 => items.appended.clear(),
            6 => items.tallies.retain(|_, _| random.bool()),
            7 => _ = items.values.remove(&[random.u8(KEYS)][..]),
            _ => items.notes.clear(),
        }
    }

    /// Returns whether the command succeeded.
    pub fn perform(
        &mut self,
        command: &JournalCommand,
        handoff: EpochId,
        follower: &mut Follower,
        journal_reader: &mut JournalReader,
        now: Time,
    ) -> bool {
        let store_tally = |memcached: &mut Self, round| {
            let cas = memcached.next_cas();
            memcached.store(|items| _ = items.tallies.insert(round, (0, cas)), |_| {})
        };
        let add = |memcached: &mut Self, amount| {
            memcached
                .items
                .gates
                .get_mut(&handoff)
                .map(|count| *count += amount)
                .is_some()
        };
        match command {
            JournalCommand::Open { stale, round, gate } => {
                self.items.tallies.retain(|round, _| !stale.contains(round));
                follower.flushes = self.flushes;
                self.store(
                    |items| _ = items.appended.insert(handoff, Vec::new()),
                    |items| _ = items.appended.remove(&handoff),
                ) && store_tally(self, *round)
                    && self.store(
                        |items| _ = items.gates.insert(handoff, *gate),
                        |items| _ = items.gates.remove(&handoff),
                    )
            }
            JournalCommand::Begin(round) => store_tally(self, *round) && add(self, ROUND_STEP),
            JournalCommand::Poll(rounds) => {
                let look = JournalState {
                    gate: self.items.gates.get(&handoff).copied(),
                    flushed: self.flushes != follower.flushes,
                    has_legacy_journal: self
                        .items
                        .appended
                        .get_mut(&handoff)
                        .map(|keys| follower.written.extend(keys.drain(..)))
                        .is_some(),
                    tallies: rounds
                        .iter()
                        .map(|round| self.items.tallies.get(round).copied())
                        .collect(),
                };
                journal_reader.handle_poll(look, now);
                true
            }
            JournalCommand::ReadNotes => {
                for note in std::mem::take(&mut self.items.notes).values() {
                    follower
                        .written
                        .extend(journal_reader.handle_note(note).map(Vec::from));
                }
                true
            }
            JournalCommand::End(round, cas) => {
                self.items
                    .tallies
                    .get(round)
                    .is_some_and(|(_, found)| found == cas)
                    && self.items.tallies.remove(round).is_some()
            }
            JournalCommand::Seal => add(self, SEALED + READABLE),
            JournalCommand::Touch => add(self, 0),
            JournalCommand::EndReads(count) => {
                self.items.gates.remove(&handoff);
                self.store(|items| _ = items.gates.insert(handoff, *count), |_| {})
            }
            JournalCommand::Close { stale } => {
                self.items.tallies.retain(|round, _| !stale.contains(round));
                self.items
                    .appended
                    .remove(&handoff)
                    .map(|keys| follower.written.extend(keys))
                    .is_some()
            }
        }
    }
}

/// What the keeper remembers between commands.
#[derive(Default)]
pub struct Follower {
    pub written: BTreeSet<Name>,
    flushes: u64,
}
