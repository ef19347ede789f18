//! The keeper's end of the gate and the [journal](super::journal). It tracks from what time on the keeper knows of
//! every write.
//!
//! Any of their items may be flushed, evicted or refused. That fails no write which is answered within its permit. The
//! reader notices, makes new items, and moves [`JournalReader::complete_from`] forward.
//! A new key dump then shows which keys were written.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tracing::debug;

use super::job::Stage;
use super::journal::{self, ROUND_STEP, Round, SEALED};
use super::record::EpochId;
use super::rule::Rule;
use super::timing::{LEASE_WAIT, PERMIT_WAIT};
use crate::time::Time;

const ROUND_LENGTH: Duration = Duration::from_millis(500);
/// A note that is still missing after this much polling is lost, for instance because its proxy died.
const NOTE_TIMEOUT: Duration = Duration::from_secs(2);
/// The same while writes wait for the switch.
const LAST_NOTE_TIMEOUT: Duration = Duration::from_millis(200);
/// A longer gap between two polls is the keeper's own pause, and does not count towards those time-outs.
const MAX_COUNTED_GAP: Duration = Duration::from_millis(20);
/// A gate that replaces a lost one starts with this many permits that nobody holds. So the return of the old gate's
/// permits can neither bring it to zero nor change its round.
const PHANTOM_PERMITS: u64 = ROUND_STEP / 2;

/// What the reader needs done in memcached. The result of each is reported to [`JournalReader::handle_done`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JournalCommand {
    /// Delete the `stale` tallies. Then store the first version's journal, the round's tally, and last the gate.
    Open {
        stale: Vec<Round>,
        round: Round,
        gate: u64,
    },
    /// Store the round's tally, then add [`ROUND_STEP`] to the gate.
    Begin(Round),
    /// Read the gate, then the rest of a [`JournalState`], and pass that to [`JournalReader::handle_poll`].
    Poll(Vec<Round>),
    /// Empty the slots, and pass each note to [`JournalReader::handle_note`].
    ReadNotes,
    /// Delete the tally if it still has this cas.
    End(Round, u64),
    /// Add [`SEALED`] and [`READABLE`](super::READABLE) to the gate, or else delete it.
    Seal,
    /// Delete the `stale` tallies, and the first version's journal after its last entries.
    Close { stale: Vec<Round> },
    /// Keep the gate from expiring.
    Touch,
    /// Store this number as the gate, or else delete it.
    EndReads(u64),
}

#[derive(Clone, Debug, Default)]
pub struct JournalState {
    pub gate: Option<u64>,
    /// memcached may have been flushed since [`JournalCommand::Open`]. Some versions let a busy item survive a flush.
    pub flushed: bool,
    /// The first version's journal was there, and its keys have been taken.
    pub has_legacy_journal: bool,
    /// The sum and the cas of each round's tally.
    pub tallies: Vec<Option<(u64, u64)>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Gate {
    Missing,
    Open,
    Sealed(Time),
    /// No write of a moving key is acknowledged any more.
    Closed,
    /// It was closed, and is being opened again.
    Reopening,
    /// No read is trusted any more either. This is final.
    Ended,
}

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
    fn is_balanced(&self) -> bool {
        self.tally == self.noted || !Rule::Tally.holds()
    }

    /// Its permits have all run out, so a missing note is not merely on its way.
    fn is_overdue(&self, now: Time) -> bool {
        !self.is_balanced() && now >= self.empty_at + ROUND_LENGTH + PERMIT_WAIT
    }
}

#[derive(Debug)]
pub struct JournalReader {
    latest: Round,
    gate: Gate,
    rounds: BTreeMap<Round, RoundState>,
    /// Rounds that were given up. Their tallies must be deleted, or a late write could still be counted and
    /// acknowledged.
    stale: Vec<Round>,
    commands: VecDeque<JournalCommand>,
    complete_from: Time,
    polled_at: Time,
    /// At the last poll, the gate was sealed and no permit was out.
    is_quiet: bool,
    stage: Stage,
}

impl JournalReader {
    pub(super) fn new(handoff: EpochId) -> Self {
        let (rounds, stale, commands) = Default::default();
        Self {
            latest: Round { handoff, number: 0 },
            gate: Gate::Missing,
            rounds,
            stale,
            commands,
            complete_from: Time::NEVER,
            polled_at: Time::LONG_AGO,
            is_quiet: false,
            stage: Stage::Copy,
        }
    }

    /// Every acknowledged write of a moving key after this time will be in a note. A key dump shows all other writes only
    /// if it began no earlier.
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

    pub(super) fn set_stage(&mut self, stage: &Stage) {
        self.stage = stage.clone();
    }

    pub(super) fn is_closed(&self) -> bool {
        matches!(self.gate, Gate::Closed | Gate::Ended)
    }

    pub fn has_ended(&self) -> bool {
        self.gate == Gate::Ended
    }

    fn is_sealed(&self) -> bool {
        matches!(self.gate, Gate::Sealed(_))
    }

    /// How long to wait before the next command. While no key is being written, a `slowdown` makes that up to 200 ms.
    pub fn pause(&self, slowdown: u32) -> Duration {
        let is_switching = self.stage != Stage::Copy || self.is_sealed();
        let is_busy = is_switching
            || self
                .rounds
                .values()
                .any(|state| state.is_overdue(self.polled_at));
        let is_written = self
            .rounds
            .get(&self.latest)
            .is_some_and(|state| state.tally > 0);
        Duration::from_millis(match () {
            () if !self.commands.is_empty() => 0,
            () if is_busy => 1,
            () if is_written => 5,
            () => 5 * u64::from(slowdown * slowdown).min(40),
        })
    }

    /// `None` once the reads have ended.
    pub fn next_command(&mut self, now: Time) -> Option<JournalCommand> {
        if let Some(command) = self.commands.pop_front() {
            return Some(command);
        }
        let is_long =
            |state: &RoundState| state.tally > 0 && now.since(state.empty_at) >= ROUND_LENGTH;
        Some(match (self.gate, &self.stage) {
            (Gate::Ended, _) => return None,
            (Gate::Missing | Gate::Reopening, Stage::Copy) => self.open(),
            (Gate::Open, Stage::Copy)
                if self.rounds.get(&self.latest).is_some_and(is_long) && self.has_rounds_left() =>
            {
                JournalCommand::Begin(self.next_round())
            }
            (Gate::Open, Stage::Copy) | (Gate::Sealed(_), _) => {
                JournalCommand::Poll(self.rounds.keys().copied().collect())
            }
            (Gate::Missing | Gate::Reopening | Gate::Open, _) => JournalCommand::Seal,
            (Gate::Closed, Stage::Copy) => {
                self.gate = Gate::Reopening;
                self.open()
            }
            (Gate::Closed, Stage::Seal) => JournalCommand::Touch,
            (Gate::Closed, _) => JournalCommand::EndReads(SEALED + PHANTOM_PERMITS),
        })
    }

    fn open(&mut self) -> JournalCommand {
        let permits = if self.latest.number == 0 {
            0
        } else {
            PHANTOM_PERMITS
        };
        let round = self.next_round();
        JournalCommand::Open {
            stale: std::mem::take(&mut self.stale),
            round,
            gate: round.number * ROUND_STEP + permits,
        }
    }

    fn has_rounds_left(&self) -> bool {
        self.latest.number < SEALED / ROUND_STEP / 2
    }

    fn next_round(&mut self) -> Round {
        self.latest.number += 1;
        self.latest
    }

    /// A command has `succeeded` if every item that it needed was there, and every store was taken.
    pub fn handle_done(&mut self, command: &JournalCommand, succeeded: bool, now: Time) {
        match *command {
            JournalCommand::Open { round, .. } | JournalCommand::Begin(round) => {
                self.rounds
                    .values_mut()
                    .for_each(|state| _ = state.ended.get_or_insert(now));
                self.rounds.insert(
                    round,
                    RoundState {
                        empty_at: now,
                        ..RoundState::default()
                    },
                );
                if !succeeded {
                    self.lose();
                } else if self.gate == Gate::Missing {
                    // Until then, a write may come under a permit of the gate before, or of none.
                    self.gate = Gate::Open;
                    self.complete_from = now + PERMIT_WAIT;
                } else if self.gate == Gate::Reopening {
                    // No write was acknowledged while it was closed, so the journal has no gap.
                    self.gate = Gate::Open;
                }
            }
            JournalCommand::Seal => {
                self.gate = Gate::Sealed(now);
                if !succeeded {
                    self.lose();
                }
            }
            JournalCommand::ReadNotes => self.settle_rounds(),
            // A tally that has grown or gone shows at the next poll.
            JournalCommand::End(round, _) if succeeded => {
                self.rounds.remove(&round);
                self.close_if_settled();
            }
            JournalCommand::Close { .. } => {
                self.gate = Gate::Closed;
                self.is_quiet = false;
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

    pub fn handle_poll(
        &mut self,
        JournalState {
            gate,
            flushed,
            has_legacy_journal,
            tallies,
        }: JournalState,
        asked: Time,
    ) {
        let gap = asked
            .since(std::mem::replace(&mut self.polled_at, asked))
            .min(MAX_COUNTED_GAP);
        // Before `complete_from`, proxies may hold permits that this gate has not counted.
        let is_counted = asked >= self.complete_from;
        self.is_quiet = matches!(self.gate, Gate::Sealed(since)
            if asked >= since + PERMIT_WAIT || is_counted && gate.is_some_and(|count| count % ROUND_STEP == 0));
        let is_sealed = self.is_sealed();
        let mut is_lost = gate.is_none() || flushed || !has_legacy_journal;
        for (state, tally) in self.rounds.values_mut().zip(tallies) {
            is_lost |= tally.is_none();
            (state.tally, state.cas) = tally.unwrap_or_default();
            if state.tally == 0 && state.ended.is_none() {
                state.empty_at = asked;
            }
            if state.is_overdue(asked) || is_sealed && !state.is_balanced() {
                state.waited += gap;
            }
            is_lost |= state.waited
                >= if is_sealed {
                    LAST_NOTE_TIMEOUT
                } else {
                    NOTE_TIMEOUT
                };
        }
        if is_lost {
            self.lose();
        }
        if self.rounds.values().all(|state| state.tally == state.noted) {
            self.settle_rounds();
        } else {
            self.commands.push_back(JournalCommand::ReadNotes);
        }
    }

    /// Returns the note's keys. A note of an earlier handoff is passed on too, which at worst copies a key again.
    pub fn handle_note<'a>(&mut self, note: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (tag, sum, keys) = journal::decode_note(note).unwrap_or_default();
        if let Some((_, state)) = self.rounds.iter_mut().find(|(round, _)| round.tag() == tag) {
            state.noted = state.noted.wrapping_add(sum);
            state.waited = Duration::ZERO;
        }
        journal::split_keys(keys)
    }

    fn settle_rounds(&mut self) {
        // Until its lease ends, a slow write is acknowledged if it finds its tally.
        let is_over = |state: &RoundState| {
            state
                .ended
                .is_some_and(|ended| self.polled_at >= ended + LEASE_WAIT)
        };
        let due = self
            .rounds
            .iter()
            .filter(|(_, state)| state.is_balanced() && (self.is_quiet || is_over(state)));
        self.commands
            .extend(due.map(|(&round, state)| JournalCommand::End(round, state.cas)));
        self.close_if_settled();
    }

    fn close_if_settled(&mut self) {
        if self.is_quiet && self.rounds.is_empty() {
            self.commands.push_back(JournalCommand::Close {
                stale: std::mem::take(&mut self.stale),
            });
        }
    }

    /// Some write may be unknown, so the journal starts anew, and the gap is mended from a key dump.
    fn lose(&mut self) {
        debug!(round = self.latest.number, "the journal is no longer whole");
        self.stale
            .extend(std::mem::take(&mut self.rounds).into_keys());
        self.complete_from = Time::NEVER;
        if matches!(self.gate, Gate::Open | Gate::Reopening) {
            self.gate = Gate::Missing;
        }
    }
}
