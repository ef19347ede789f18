//! Keeps the gate, and finds out which moving keys the proxies write during a handoff.
//!
//! All of this is items in the keeper's own memcached:
//!
//! - The *gate* counts the permits that proxies have taken to write moving keys. Its high bits say
//!   whether it is sealed, and whether reads may go on.
//! - A *note* names keys that a proxy has written. The keeper reads each note and deletes it.
//! - A *tally* is a sum to which each write adds a number, for one round of the journal. The notes
//!   carry the same numbers, so a lost note shows as a difference. That is a *gap*.
//! - The *legacy journal* is one item to which proxies of format 1.0 append their keys.
//!
//! The [`JournalReader`] decides on each command and judges the results, and [`JournalDriver`]
//! performs the commands. `items` spells them for memcached, `notes` finds the notes, and `flushes`
//! notices the one kind of write that leaves none.

mod flushes;
mod items;
pub mod notes;

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::debug;

use self::flushes::Flushes;
use self::items::JournalItems;
use super::memcached::Memcached;
use super::memcached::control::{self, StoreCondition};
use crate::clock;
use crate::handoff::{
    EpochId, JOURNAL_TTL, JournalCommand, JournalReader, JournalState, READABLE, ROUND_STEP, Round,
    SEALED, Work, note_attempts, split_keys,
};
use crate::net::Meter;
use crate::protocol::{MetaLine, MetaVerb};
use crate::stats::Counter;
use crate::sync::lock;

/// A longer pause is taken in parts, so that it ends when the switch begins.
const MAX_SLEEP: Duration = Duration::from_millis(25);
/// Emptying the legacy journal fails if a write comes in between. Once that journal is this long,
/// writers are held back until emptying succeeds.
const CROWDED_LENGTH: usize = 64 << 10;

/// What becomes of the legacy journal once its keys have been taken.
#[derive(Clone, Copy)]
enum Afterwards {
    Empty,
    Delete,
}

pub struct JournalDriver<'a, F> {
    items: JournalItems,
    work: &'a Mutex<Work>,
    meter: Arc<Meter>,
    gate_key: String,
    legacy_key: String,
    /// The count of flushes when the gate was stored.
    flushes: Flushes,
    /// Is called with each key that a proxy has written.
    on_written: F,
}

impl<'a, F: FnMut(&[u8]) -> io::Result<()>> JournalDriver<'a, F> {
    pub async fn connect(
        memcached: &Memcached,
        handoff: EpochId,
        work: &'a Mutex<Work>,
        on_written: F,
    ) -> io::Result<Self> {
        Ok(Self {
            items: JournalItems::connect(memcached).await?,
            work,
            meter: memcached.meter.clone(),
            gate_key: handoff.gate_key(),
            legacy_key: handoff.legacy_journal_key(),
            flushes: Flushes::default(),
            on_written,
        })
    }

    /// Performs the reader's commands, and returns when the gate has ended the reads.
    pub async fn follow(mut self) -> io::Result<()> {
        while let Some(command) = self.next_command() {
            let succeeded = self.perform(&command).await?;
            let only_reads = matches!(
                command,
                JournalCommand::Poll(_) | JournalCommand::ReadNotes | JournalCommand::Touch
            );
            if !only_reads {
                debug!(?command, succeeded, "changed the gate or the journal");
            }
            self.tell_reader(|reader| reader.handle_done(&command, succeeded, clock::now()));
            self.pause().await;
        }
        Ok(())
    }

    fn next_command(&self) -> Option<JournalCommand> {
        let mut work = lock(self.work);
        work.journal_reader.as_mut()?.next_command(clock::now())
    }

    fn tell_reader(&self, tell: impl FnOnce(&mut JournalReader)) {
        if let Some(reader) = &mut lock(self.work).journal_reader {
            tell(reader);
        }
    }

    /// Waits for as long as the reader wants, which can change meanwhile.
    async fn pause(&mut self) {
        let began = Instant::now();
        let slowdown = lock(self.work).slowdown();
        loop {
            let wanted = match &lock(self.work).journal_reader {
                Some(reader) => reader.pause(slowdown),
                None => Duration::ZERO,
            };
            let left = wanted.saturating_sub(began.elapsed());
            if left.is_zero() {
                return;
            }
            sleep(left.min(MAX_SLEEP)).await;
        }
    }

    /// Returns whether the command has succeeded.
    async fn perform(&mut self, command: &JournalCommand) -> io::Result<bool> {
        match command {
            JournalCommand::Open { stale, round, gate } => {
                self.delete_tallies(stale).await?;
                self.open(&round.tally_key(), *gate).await
            }
            JournalCommand::Begin(round) => {
                if !self.items.store_counter(&round.tally_key(), 0).await? {
                    return Ok(false);
                }
                self.items.add(&self.gate_key, ROUND_STEP).await
            }
            JournalCommand::Poll(rounds) => {
                let asked = clock::now();
                let state = self.poll(rounds).await?;
                self.tell_reader(|reader| reader.handle_poll(state, asked));
                Ok(true)
            }
            JournalCommand::ReadNotes => {
                self.read_notes().await?;
                Ok(true)
            }
            JournalCommand::End(round, cas) => {
                self.items.delete_unchanged(&round.tally_key(), *cas).await
            }
            JournalCommand::Seal => {
                let is_sealed = self.items.add(&self.gate_key, SEALED + READABLE).await?;
                self.delete_gate_unless(is_sealed).await
            }
            JournalCommand::EndReads(count) => {
                let is_stored = self.items.store_counter(&self.gate_key, *count).await?;
                self.delete_gate_unless(is_stored).await
            }
            JournalCommand::Touch => self.items.add(&self.gate_key, 0).await,
            JournalCommand::Close { stale } => {
                self.delete_tallies(stale).await?;
                self.drain_legacy_journal(Afterwards::Delete).await
            }
        }
    }

    /// Stores the gate last, so that a proxy which gets a permit finds the other items in place.
    async fn open(&mut self, tally_key: &str, gate: u64) -> io::Result<bool> {
        self.flushes = Flushes::read(&mut self.items.connection).await?;
        if !self
            .items
            .store_empty(&self.legacy_key, StoreCondition::Always)
            .await?
        {
            return Ok(false);
        }
        if !self.items.store_counter(tally_key, 0).await? {
            return Ok(false);
        }
        self.items.store_counter(&self.gate_key, gate).await
    }

    /// A gate that could not be changed must not go on allowing what it did. Returns `is_changed`.
    async fn delete_gate_unless(&mut self, is_changed: bool) -> io::Result<bool> {
        if !is_changed {
            self.items.delete(&self.gate_key).await?;
        }
        Ok(is_changed)
    }

    async fn delete_tallies(&mut self, rounds: &[Round]) -> io::Result<()> {
        for round in rounds {
            self.items.delete(&round.tally_key()).await?;
        }
        Ok(())
    }

    /// Reads the gate before all else. If it shows no permit, the later readings include every
    /// write that had one.
    async fn poll(&mut self, rounds: &[Round]) -> io::Result<JournalState> {
        let gate = self.items.read_counter(&self.gate_key).await?;
        let mut tallies = Vec::new();
        for round in rounds {
            let tally = self.items.read_counter(&round.tally_key()).await?;
            tallies.push(tally.map(|tally| (tally.count, tally.cas)));
        }
        let flushes = Flushes::read(&mut self.items.connection).await?;
        let flushed = self.flushes.update(flushes);
        let has_legacy_journal = self.drain_legacy_journal(Afterwards::Empty).await?;

        Ok(JournalState {
            gate: gate.map(|gate| gate.count),
            flushed,
            has_legacy_journal,
            tallies,
        })
    }

    /// Takes the keys from all notes, and frees their slots.
    async fn read_notes(&mut self) -> io::Result<()> {
        let connection = &mut self.items.connection;
        let slots = notes::stored(connection).await?;
        // A note that is stored between the read and the delete is lost. Its tally then shows that.
        for slot in &slots {
            connection.push(
                MetaLine::get(slot).return_value().exptime(JOURNAL_TTL),
                None,
            );
            connection.push(MetaLine::delete(slot), None);
        }

        for _ in &slots {
            let reply = connection.meta(MetaVerb::Get).await?;
            let note = reply.value.unwrap_or_default();
            // The proxy's stores of the note are memring's own commands too.
            self.meter
                .add(&[Counter::CmdSet], note_attempts(note).into());
            self.meter.add(&[Counter::TotalItems], 1);
            if let Some(reader) = &mut lock(self.work).journal_reader {
                for key in reader.handle_note(note) {
                    (self.on_written)(key)?;
                }
            }
            connection.meta(MetaVerb::Delete).await?;
        }
        Ok(())
    }

    /// Takes the keys from the legacy journal. Returns whether no entry was lost.
    async fn drain_legacy_journal(&mut self, afterwards: Afterwards) -> io::Result<bool> {
        let key = &self.legacy_key;
        let padding = control::padded(key, b"").len();
        let mut seen = padding;
        let mut holds_writers_back = false;
        loop {
            let line = MetaLine::get(key).return_cas().return_value();
            self.items.connection.push(line.exptime(JOURNAL_TTL), None);
            let reply = self.items.connection.meta(MetaVerb::Get).await?;
            let cas = reply.cas();
            let Some(entries) = reply.value else {
                return Ok(false);
            };
            for written in split_keys(entries.get(seen..).unwrap_or_default()) {
                (self.on_written)(written)?;
            }
            seen = entries.len();

            let is_drained = match afterwards {
                Afterwards::Empty if seen == padding => true,
                Afterwards::Empty => {
                    self.items
                        .store_empty(key, StoreCondition::Cas(cas))
                        .await?
                }
                Afterwards::Delete => self.items.delete_unchanged(key, cas).await?,
            };
            if is_drained {
                break;
            }
            if seen >= CROWDED_LENGTH && !holds_writers_back {
                holds_writers_back = self.items.add(&self.gate_key, SEALED).await?;
            }
        }

        if holds_writers_back {
            return self.items.subtract(&self.gate_key, SEALED).await;
        }
        Ok(true)
    }
}
