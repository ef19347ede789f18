//! The keeper's end of the gate and the [journal](super::journal). It tracks from what time on the
//! keeper knows of every write.
//!
//! The gate goes from open to sealed, where it gives no more permits. Once all permits are back or
//! have expired, and the notes add up, the reader deletes the tallies. The gate is then closed: no
//! write can be acknowledged any more. Last, the reader ends the reads.
//!
//! Any of the items may be flushed, evicted or refused. That fails no write which is answered
//! within its permit. The reader notices, makes new items, and moves
//! [`JournalReader::complete_from`] forward. A new key dump then shows which keys were written.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::time::Duration;

use tracing::debug;

use super::epoch::EpochId;
use super::job::Stage;
use super::journal::{self, ROUND_STEP, Round, SEALED};
use super::journal_command::{JournalCommand, JournalState};
use super::rule::Rule;
use super::timing::{LEASE_WAIT, PERMIT_WAIT};
use crate::time::Time;

const ROUND_LENGTH: Duration = Duration::from_millis(500);
/// A note that is still missing after this much polling is lost, for instance because its proxy
/// died.
const NOTE_TIMEOUT: Duration = Duration::from_secs(2);
/// Replaces [`NOTE_TIMEOUT`] while writes wait for the switch.
const LAST_NOTE_TIMEOUT: Duration = Duration::from_millis(200);
/// A longer gap between two polls is the keeper's own pause, and does not count towards those
/// time-outs.
const MAX_COUNTED_GAP: Duration = Duration::from_millis(20);
/// A gate that replaces another starts with this many permits that nobody holds. So the return of
/// the old gate's permits can neither bring the new gate to zero nor change its round.
const PHANTOM_PERMITS: u64 = ROUND_STEP / 2;

/// The state of the gate, as far as the keeper knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Gate {
    /// The gate has not been stored yet, or must be stored anew after a gap.
    Missing,
    Open,
    /// The gate has given no permit since this time. Earlier permits may still be out.
    Sealed(Time),
    /// No write of a moving key is acknowledged any more.
    Closed,
    /// The gate was closed, and is being opened again because the seal was taken back.
    Reopening,
    /// No read is trusted any more either. This state is final.
    Ended,
}

/// What the keeper knows of one round.
#[derive(Debug, Default)]
struct RoundState {
    /// The round's tally and its cas, at the last poll.
    tally: u64,
    cas: u64,
    /// The sum of the notes that have been read. When it equals the tally, every write is known.
    noted: u64,
    /// The last time that the round had no writes.
    empty_at: Time,
    /// When the next round began.
    ended: Option<Time>,
    /// How long the keeper has polled for a missing note.
    waited: Duration,
}

impl RoundState {
    /// Whether the notes have named every write that the tally has counted.
    fn is_balanced(&self) -> bool {
        self.tally == self.noted || !Rule::Tally.holds()
    }

    /// Whether a note is missing although the round's permits have all run out, so that it is not
    /// merely on its way.
    fn is_overdue(&self, now: Time) -> bool {
        !self.is_balanced() && now >= self.empty_at + ROUND_LENGTH + PERMIT_WAIT
    }
}

/// Runs the gate and reads the journal, for one job. The driver performs each
/// [`JournalReader::next_command`], and reports back to the `handle_` methods.
#[derive(Debug)]
pub struct JournalReader {
    /// The round that was begun last.
    latest: Round,
    gate: Gate,
    /// The rounds whose tallies can still count a write.
    rounds: BTreeMap<Round, RoundState>,
    /// Rounds that were given up. Their tallies must be deleted, or a late write could still be
    /// counted and acknowledged.
    stale: Vec<Round>,
    /// Commands that follow from an earlier result, and go before any other.
    commands: VecDeque<JournalCommand>,
    complete_from: Time,
    polled_at: Time,
    /// At the last poll, the gate was sealed and no permit was out.
    is_quiet: bool,
    stage: Stage,
}

impl JournalReader {
    pub fn new(handoff: EpochId) -> Self {
        Self {
            latest: Round { handoff, number: 0 },
            gate: Gate::Missing,
            rounds: BTreeMap::new(),
            stale: Vec::new(),
            commands: VecDeque::new(),
            complete_from: Time::NEVER,
            polled_at: Time::LONG_AGO,
            is_quiet: false,
            stage: Stage::Copy,
        }
    }

    /// Every acknowledged write of a moving key after this time will be in a note, or else the
    /// reader will notice the gap and move this time forward. A key dump shows all other writes
    /// only if it began no earlier.
    pub(super) fn complete_from(&self) -> Time {
        self.complete_from
    }

    /// The keys of all writes until about this time have been passed on.
    pub(super) fn read_until(&self) -> Time {
        let overdue = self
            .rounds
            .values()
            .filter(|state| state.is_overdue(self.polled_at));
        overdue
            .map(|state| state.empty_at)
            .fold(self.polled_at, Time::min)
    }

    /// The keys of the gate, the journal and the tallies that may still be in memcached.
    pub fn item_keys(&self) -> Vec<String> {
        let handoff = self.latest.handoff;
        if self.is_closed() {
            return vec![handoff.gate_key()];
        }
        let rounds = self.rounds.keys().chain(&self.stale).chain([&self.latest]);
        rounds
            .map(|round| round.tally_key())
            .chain([handoff.gate_key(), handoff.legacy_journal_key()])
            .collect()
    }

    pub fn set_stage(&mut self, stage: &Stage) {
        self.stage = stage.clone();
    }

    /// Whether no write of a moving key can be acknowledged any more.
    pub(super) fn is_closed(&self) -> bool {
        matches!(self.gate, Gate::Closed | Gate::Ended)
    }

    /// Whether the reads of moving keys have ended too.
    pub fn has_ended(&self) -> bool {
        self.gate == Gate::Ended
    }

    fn is_sealed(&self) -> bool {
        matches!(self.gate, Gate::Sealed(_))
    }

    /// How long to wait before the next command. While no key is being written, a `slowdown` makes
    /// that up to 200 ms.
    pub fn pause(&self, slowdown: u32) -> Duration {
        let is_switching = self.stage != Stage::Copy || self.is_sealed();
        let lacks_note = self
            .rounds
            .values()
            .any(|state| state.is_overdue(self.polled_at));
        let is_written = self
            .rounds
            .get(&self.latest)
            .is_some_and(|state| state.tally > 0);

        let millis = if !self.commands.is_empty() {
            0
        } else if is_switching || lacks_note {
            1
        } else if is_written {
            5
        } else {
            5 * u64::from(slowdown * slowdown).min(40)
        };
        Duration::from_millis(millis)
    }

    /// Returns the command that the driver is to perform now, or `None` once the reads have ended.
    pub fn next_command(&mut self, now: Time) -> Option<JournalCommand> {
        if let Some(command) = self.commands.pop_front() {
            return Some(command);
        }

        let command = match (self.gate, &self.stage) {
            (Gate::Ended, _) => return None,

            // While keys are copied, the gate is kept open.
            (Gate::Missing | Gate::Reopening, Stage::Copy) => self.open(),
            (Gate::Open, Stage::Copy) if self.is_next_round_due(now) => {
                JournalCommand::Begin(self.next_round())
            }
            (Gate::Open, Stage::Copy) => self.poll(),
            (Gate::Closed, Stage::Copy) => {
                self.gate = Gate::Reopening;
                self.open()
            }

            // In the switch it is sealed, and polled until it can be closed.
            (Gate::Missing | Gate::Reopening | Gate::Open, _) => JournalCommand::Seal,
            (Gate::Sealed(_), _) => self.poll(),
            (Gate::Closed, Stage::Seal) => JournalCommand::Touch,
            (Gate::Closed, _) => JournalCommand::EndReads(SEALED + PHANTOM_PERMITS),
        };
        Some(command)
    }

    fn poll(&self) -> JournalCommand {
        JournalCommand::Poll(self.rounds.keys().copied().collect())
    }

    fn open(&mut self) -> JournalCommand {
        let permits = if self.latest.number == 0 {
            0
        } else {
            PHANTOM_PERMITS
        };
        let round = self.next_round();
        JournalCommand::Open {
            stale: mem::take(&mut self.stale),
            round,
            gate: round.number * ROUND_STEP + permits,
        }
    }

    fn is_next_round_due(&self, now: Time) -> bool {
        let is_long =
            |state: &RoundState| state.tally > 0 && now.since(state.empty_at) >= ROUND_LENGTH;
        // The round is part of the gate's number, which must stay well below the seal.
        let has_rounds_left = self.latest.number < SEALED / ROUND_STEP / 2;
        has_rounds_left && self.rounds.get(&self.latest).is_some_and(is_long)
    }

    fn next_round(&mut self) -> Round {
        self.latest.number += 1;
        self.latest
    }

    /// A command has `succeeded` if every item that it needed was there, and every store was taken.
    pub fn handle_done(&mut self, command: &JournalCommand, succeeded: bool, now: Time) {
        match *command {
            JournalCommand::Open { round, .. } | JournalCommand::Begin(round) => {
                self.handle_new_round(round, succeeded, now);
            }
            JournalCommand::Seal => {
                self.gate = Gate::Sealed(now);
                if !succeeded {
                    self.lose();
                }
            }
            JournalCommand::ReadNotes => self.retire_rounds(),
            // A tally that has grown or gone shows at the next poll.
            JournalCommand::End(round, _) if succeeded => {
                self.rounds.remove(&round);
                self.close_if_settled();
            }
            JournalCommand::Close { .. } => {
                self.gate = Gate::Closed;
                self.is_quiet = false;
                // No write comes after this, so a dump that begins now mends any gap.
                self.complete_from = if succeeded {
                    self.complete_from.min(now)
                } else {
                    now
                };
            }
            JournalCommand::EndReads(_) => self.gate = Gate::Ended,
            JournalCommand::End(..) | JournalCommand::Poll(_) | JournalCommand::Touch => {}
        }
    }

    fn handle_new_round(&mut self, round: Round, succeeded: bool, now: Time) {
        for earlier in self.rounds.values_mut() {
            earlier.ended.get_or_insert(now);
        }
        let state = RoundState {
            empty_at: now,
            ..RoundState::default()
        };
        self.rounds.insert(round, state);

        if !succeeded {
            self.lose();
        } else if self.gate == Gate::Missing {
            self.gate = Gate::Open;
            // Until then, a write may come under a permit of the gate before, or of none.
            self.complete_from = now + PERMIT_WAIT;
        } else if self.gate == Gate::Reopening {
            // No write was acknowledged while the gate was closed, so the journal has no gap.
            self.gate = Gate::Open;
        }
    }

    /// Takes the result of a [`JournalCommand::Poll`] that was sent at `asked`.
    pub fn handle_poll(&mut self, found: JournalState, asked: Time) {
        let polled_for = asked.since(self.polled_at).min(MAX_COUNTED_GAP);
        self.polled_at = asked;
        self.is_quiet = self.has_no_permit_out(found.gate, asked);

        let is_sealed = self.is_sealed();
        let note_timeout = if is_sealed {
            LAST_NOTE_TIMEOUT
        } else {
            NOTE_TIMEOUT
        };
        let mut is_lost = found.gate.is_none() || found.flushed || !found.has_legacy_journal;
        for (state, tally) in self.rounds.values_mut().zip(found.tallies) {
            is_lost |= tally.is_none();
            (state.tally, state.cas) = tally.unwrap_or_default();
            if state.tally == 0 && state.ended.is_none() {
                state.empty_at = asked;
            }
            if state.is_overdue(asked) || (is_sealed && !state.is_balanced()) {
                state.waited += polled_for;
            }
            is_lost |= state.waited >= note_timeout;
        }
        if is_lost {
            self.lose();
        }

        if self.rounds.values().all(|state| state.tally == state.noted) {
            self.retire_rounds();
        } else {
            self.commands.push_back(JournalCommand::ReadNotes);
        }
    }

    /// Whether the gate is sealed, and all its permits are back or have expired. `count` is the
    /// gate's number as of `asked`.
    fn has_no_permit_out(&self, count: Option<u64>, asked: Time) -> bool {
        let Gate::Sealed(since) = self.gate else {
            return false;
        };
        // Before `complete_from`, proxies may hold permits that this gate has not counted.
        let is_counted = asked >= self.complete_from;
        let are_all_back = is_counted && count.is_some_and(|count| count % ROUND_STEP == 0);
        are_all_back || asked >= since + PERMIT_WAIT
    }

    /// Returns the note's keys. A note of an earlier handoff is passed on too, which at worst
    /// copies a key again.
    pub fn handle_note<'a>(&mut self, note: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let note = journal::decode_note(note).unwrap_or_default();
        if let Some((_, state)) = self
            .rounds
            .iter_mut()
            .find(|(round, _)| round.tag() == note.tag)
        {
            state.noted = state.noted.wrapping_add(note.sum);
            state.waited = Duration::ZERO;
        }
        journal::split_keys(note.keys)
    }

    /// Plans to delete the tallies whose notes have all been read, and which no write needs any
    /// more.
    fn retire_rounds(&mut self) {
        for (&round, state) in &self.rounds {
            // Until its lease ends, a slow write is acknowledged if it finds its tally.
            let is_over = state
                .ended
                .is_some_and(|ended| self.polled_at >= ended + LEASE_WAIT);
            if state.is_balanced() && (self.is_quiet || is_over) {
                self.commands
                    .push_back(JournalCommand::End(round, state.cas));
            }
        }
        self.close_if_settled();
    }

    fn close_if_settled(&mut self) {
        if self.is_quiet && self.rounds.is_empty() {
            let stale = mem::take(&mut self.stale);
            self.commands.push_back(JournalCommand::Close { stale });
        }
    }

    /// Some write may be unknown, so the journal starts anew, and the gap is mended from a key
    /// dump.
    fn lose(&mut self) {
        debug!(round = self.latest.number, "the journal is no longer whole");
        self.stale.extend(mem::take(&mut self.rounds).into_keys());
        self.complete_from = Time::NEVER;
        if matches!(self.gate, Gate::Open | Gate::Reopening) {
            self.gate = Gate::Missing;
        }
    }
}
