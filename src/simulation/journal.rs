//! Performs the commands of the real [`JournalReader`] on the model of memcached.

use std::collections::BTreeSet;
use std::mem;

use super::memcached::{ModelMemcached, Name, Tally};
use crate::handoff::{
    EpochId, JournalCommand, JournalReader, JournalState, READABLE, ROUND_STEP, Round, SEALED,
};
use crate::time::Time;

/// What the keeper remembers between commands.
#[derive(Default)]
pub struct ModelJournal {
    /// The keys that the journal has named, and that have yet to be copied.
    pub written: BTreeSet<Name>,
    /// memcached's count of flushes when the gate was opened.
    flushes: u64,
}

impl ModelJournal {
    /// Returns whether the command succeeded.
    pub fn perform(
        &mut self,
        command: &JournalCommand,
        handoff: EpochId,
        memcached: &mut ModelMemcached,
        reader: &mut JournalReader,
        now: Time,
    ) -> bool {
        match command {
            JournalCommand::Open { stale, round, gate } => {
                delete_tallies(memcached, stale);
                self.flushes = memcached.flushes;
                store_legacy_journal(memcached, handoff)
                    && store_tally(memcached, *round)
                    && store_gate(memcached, handoff, *gate)
            }
            JournalCommand::Begin(round) => {
                store_tally(memcached, *round) && add_to_gate(memcached, handoff, ROUND_STEP)
            }
            JournalCommand::Poll(rounds) => {
                reader.handle_poll(self.poll(memcached, handoff, rounds), now);
                true
            }
            JournalCommand::ReadNotes => {
                for note in mem::take(&mut memcached.items.notes).values() {
                    self.written.extend(reader.handle_note(note).map(Vec::from));
                }
                true
            }
            JournalCommand::End(round, cas) => {
                let tallies = &mut memcached.items.tallies;
                let is_unchanged = tallies.get(round).is_some_and(|tally| tally.cas == *cas);
                if is_unchanged {
                    tallies.remove(round);
                }
                is_unchanged
            }
            JournalCommand::Seal => add_to_gate(memcached, handoff, SEALED + READABLE),
            JournalCommand::Touch => add_to_gate(memcached, handoff, 0),
            JournalCommand::EndReads(count) => {
                memcached.items.gates.remove(&handoff);
                store_gate(memcached, handoff, *count)
            }
            JournalCommand::Close { stale } => {
                delete_tallies(memcached, stale);
                let Some(keys) = memcached.items.appended.remove(&handoff) else {
                    return false;
                };
                self.written.extend(keys);
                true
            }
        }
    }

    fn poll(
        &mut self,
        memcached: &mut ModelMemcached,
        handoff: EpochId,
        rounds: &[Round],
    ) -> JournalState {
        let items = &mut memcached.items;
        if let Some(keys) = items.appended.get_mut(&handoff) {
            self.written.extend(keys.drain(..));
        }

        let tally = |round| items.tallies.get(round).map(|tally| (tally.sum, tally.cas));
        JournalState {
            gate: items.gates.get(&handoff).copied(),
            flushed: memcached.flushes != self.flushes,
            has_legacy_journal: items.appended.contains_key(&handoff),
            tallies: rounds.iter().map(tally).collect(),
        }
    }
}

fn store_legacy_journal(memcached: &mut ModelMemcached, handoff: EpochId) -> bool {
    memcached.store(
        |items| {
            items.appended.insert(handoff, Vec::new());
        },
        |items| {
            items.appended.remove(&handoff);
        },
    )
}

fn store_gate(memcached: &mut ModelMemcached, handoff: EpochId, count: u64) -> bool {
    memcached.store(
        |items| {
            items.gates.insert(handoff, count);
        },
        |items| {
            items.gates.remove(&handoff);
        },
    )
}

fn add_to_gate(memcached: &mut ModelMemcached, handoff: EpochId, amount: u64) -> bool {
    let Some(count) = memcached.items.gates.get_mut(&handoff) else {
        return false;
    };
    *count += amount;
    true
}

fn store_tally(memcached: &mut ModelMemcached, round: Round) -> bool {
    let tally = Tally {
        sum: 0,
        cas: memcached.next_cas(),
    };
    memcached.store(
        |items| {
            items.tallies.insert(round, tally);
        },
        |_| {},
    )
}

fn delete_tallies(memcached: &mut ModelMemcached, rounds: &[Round]) {
    memcached
        .items
        .tallies
        .retain(|round, _| !rounds.contains(round));
}
