//! The journal, as a keeper reads it from the proxies.
//!
//! The input is a gate's number and a tally, as 8 big-endian bytes each, and then notes.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::handoff::{
    EpochId, JournalCommand, JournalReader, JournalState, JournalWriter, PADDED_SIZE, Round, Stage,
    note_attempts, note_key, split_keys,
};
use crate::time::Time;

const STEP: Duration = Duration::from_millis(10);
/// The keeper copies for this many commands, and then has as many again to end the reads.
const COPY_STEPS: usize = 400;

/// Whatever the journal holds, the keeper gets to the end of its switch. The keys that it reads
/// survive another trip through the journal.
pub fn notes(data: &[u8]) {
    let Some((gate, rest)) = data.split_first_chunk() else {
        return;
    };
    let Some((tally, notes)) = rest.split_first_chunk() else {
        return;
    };

    let keys = read(u64::from_be_bytes(*gate), u64::from_be_bytes(*tally), notes);
    check_round_trip(&keys);

    // The journal of format 1.0 is nothing but keys.
    let size: usize = split_keys(notes).map(|key| 1 + key.len()).sum();
    assert!(size <= notes.len());
}

/// Runs a reader through a whole handoff, and returns the keys that it found in `notes`.
fn read(gate: u64, tally: u64, notes: &[u8]) -> BTreeSet<&[u8]> {
    let mut reader = JournalReader::new(EpochId::default());
    let mut unread = notes.chunks(PADDED_SIZE - note_key(0).len());
    let mut keys = BTreeSet::new();
    let mut now = Time::START;

    for step in 0..2 * COPY_STEPS {
        now += STEP;
        if step == COPY_STEPS {
            reader.set_stage(&Stage::Finish);
        }
        let Some(command) = reader.next_command(now) else {
            break;
        };
        match &command {
            JournalCommand::Poll(rounds) => {
                // Only the first round has writes.
                let tally_of = |round: &Round| Some((if round.number == 1 { tally } else { 0 }, 1));
                let found = JournalState {
                    gate: Some(gate),
                    flushed: false,
                    has_legacy_journal: true,
                    tallies: rounds.iter().map(tally_of).collect(),
                };
                reader.handle_poll(found, now);
            }
            JournalCommand::ReadNotes => {
                for note in &mut unread {
                    note_attempts(note);
                    keys.extend(reader.handle_note(note));
                }
            }
            _ => {}
        }
        reader.handle_done(&command, true, now);
    }

    assert!(reader.has_ended());
    keys
}

fn check_round_trip(keys: &BTreeSet<&[u8]>) {
    let handoff = EpochId::default();
    let mut writer = JournalWriter::new(1);
    for key in keys {
        writer.handle_write(0, Round { handoff, number: 1 }, key);
    }

    let mut reader = JournalReader::new(handoff);
    let mut found = Vec::new();
    while let Some(note) = writer.poll(Time::START) {
        found.extend(reader.handle_note(&note.value).map(Vec::from));
        writer.handle_reply(note.id, Some(true), Time::START);
    }
    assert!(found.iter().eq(keys));
}
