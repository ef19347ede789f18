//! Enters the writes of moving keys in their member's journal.

use super::pipeline::{Body, Entry, Pipeline};
use crate::engine::completion::Waiter;
use crate::handoff::{Cover, Grant, JOURNAL_TTL, JournalTarget, JournalWriter, Note, note_key};
use crate::protocol::words::Line;
use crate::protocol::{Expect, Query};
use crate::time::Time;

/// Enters the write of `key`, which has just been pushed, in the journal that its permit names.
pub(super) fn push_write(
    pipeline: &mut Pipeline<Waiter>,
    writer: &mut JournalWriter,
    grant: Grant,
    key: &[u8],
) {
    let Cover::Permit(permit) = grant.cover else {
        return;
    };
    match permit.journal {
        JournalTarget::Round(round) => {
            let number = writer.handle_write(grant.member, round, key);
            pipeline.push_tally(&round.tally_key(), number, grant.deadline());
        }
        JournalTarget::Appended(handoff) => {
            pipeline.push_append(&handoff.legacy_journal_key(), key);
        }
        JournalTarget::Lost => {}
    }
}

pub(super) fn push_note(pipeline: &mut Pipeline<Waiter>, note: &Note, now: Time) {
    let mut line = Vec::new();
    line.word(b"add")
        .word(note_key(note.slot).as_bytes())
        .word(b"0");
    line.number(b"", JOURNAL_TTL).number(b"", note.value.len());
    let entry = Entry::unlimited(Waiter::Note(note.id), now);
    pipeline.push(
        entry,
        &Query::line(&line, Expect::Stored),
        Some(Body::Bytes(&note.value)),
    );
}
