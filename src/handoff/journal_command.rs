//! What a [`JournalReader`](super::JournalReader) has its driver do in memcached, and what the
//! driver finds there.

use super::journal::Round;

/// The driver reports the result of each command to the reader's `handle_done`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JournalCommand {
    /// Delete the `stale` tallies. Then store format 1.0's journal, the round's tally, and last the
    /// gate.
    Open {
        stale: Vec<Round>,
        round: Round,
        gate: u64,
    },
    /// Store the round's tally, then add [`ROUND_STEP`](super::ROUND_STEP) to the gate.
    Begin(Round),
    /// Read the gate, then the rest of a [`JournalState`] with these rounds' tallies, and pass that
    /// to the reader's `handle_poll`.
    Poll(Vec<Round>),
    /// Empty the slots, and pass each note to the reader's `handle_note`.
    ReadNotes,
    /// Delete the round's tally if it still has this cas, and so has counted no further write.
    End(Round, u64),
    /// Add [`SEALED`](super::SEALED) and [`READABLE`](super::READABLE) to the gate, or else delete
    /// it.
    Seal,
    /// Delete the `stale` tallies, and format 1.0's journal after taking its last entries.
    Close { stale: Vec<Round> },
    /// Keep the gate from expiring.
    Touch,
    /// Store this number as the gate, or else delete the gate. Either way, guarded reads fail.
    EndReads(u64),
}

/// The result of [`JournalCommand::Poll`].
#[derive(Clone, Debug, Default)]
pub struct JournalState {
    /// The gate's number, or `None` if the gate is missing.
    pub gate: Option<u64>,
    /// memcached may have been flushed since [`JournalCommand::Open`]. The gate alone does not
    /// tell, since some versions of memcached let a busy item survive a flush.
    pub flushed: bool,
    /// Format 1.0's journal was there, and its keys have been taken.
    pub has_legacy_journal: bool,
    /// The sum and the cas of each round's tally, or `None` for a tally that is missing.
    pub tallies: Vec<Option<(u64, u64)>>,
}
