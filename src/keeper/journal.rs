//! Runs the [`JournalReader`]'s commands on the keeper's own memcached.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tracing::debug;

use super::memcached::Memcached;
use super::memcached::control::{self, Condition, Item, Pinning};
use super::memcached::record_reader;
use crate::clock;
use crate::handoff::{
    EpochId, JOURNAL_TTL, JournalCommand, JournalReader, JournalState, NOTE_SLOTS, READABLE,
    ROUND_STEP, Round, SEALED, Work, note_attempts, note_key, split_keys,
};
use crate::net::{Connection, Meter};
use crate::protocol::Code;
use crate::protocol::{Expect, MetaVerb, words};
use crate::stats::Counter;
use crate::sync::lock;

const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_SLEEP: Duration = Duration::from_millis(25);
/// Emptying the first version's journal fails if a write comes in between. Once it is this long, writers are held back
/// until emptying succeeds.
const CROWDED_LENGTH: usize = 64 << 10;

/// memcached's count of flushes. `stats reset` could hide one from it, but then `bytes_read` falls too.
#[derive(Clone, Copy, Default)]
struct Flushes {
    count: u64,
    bytes_read: u64,
}

impl Flushes {
    async fn read(connection: &mut Connection) -> io::Result<Self> {
        let [count, bytes_read] = connection.counters(["cmd_flush", "bytes_read"]).await?;
        Ok(Self { count, bytes_read })
    }

    /// Returns whether there may have been a flush since the first reading.
    fn update(&mut self, later: Self) -> bool {
        let flushed = later.count != self.count || later.bytes_read < self.bytes_read;
        self.bytes_read = if flushed { u64::MAX } else { later.bytes_read };
        flushed
    }
}

pub struct JournalDriver<F> {
    connection: Connection,
    pinning: Pinning,
    meter: Arc<Meter>,
    gate: String,
    /// The item that proxies of the first version append their keys to.
    appended: String,
    /// The count of flushes when the gate was stored.
    flushes: Flushes,
    /// Called with each key that was written.
    each: F,
}

impl<F: FnMut(&[u8]) -> io::Result<()>> JournalDriver<F> {
    pub async fn connect(memcached: &Memcached, to: EpochId, each: F) -> io::Result<Self> {
        let connection = memcached.connect(TIMEOUT).await?;
        let pinning = memcached.options.pinning;
        Ok(Self {
            connection,
            pinning,
            meter: memcached.meter.clone(),
            gate: to.gate_key(),
            appended: to.legacy_journal_key(),
            flushes: Flushes::default(),
            each,
        })
    }

    /// Returns when the reads have ended.
    pub async fn follow(mut self, work: &Mutex<Work>) -> io::Result<()> {
        while let Some(command) =
            with_reader(work, |reader| reader.next_command(clock::now())).flatten()
        {
            let succeeded = self.perform(&command, work).await?;
            if !matches!(
                command,
                JournalCommand::Poll(_) | JournalCommand::ReadNotes | JournalCommand::Touch
            ) {
                debug!(?command, succeeded, "changed the gate or the journal");
            }
            with_reader(work, |reader| {
                reader.handle_done(&command, succeeded, clock::now())
            });
            let began = Instant::now();
            let slowdown = lock(work).slowdown();
            // A long pause is taken in parts, so that it ends when the switch begins.
            while let Some(left) = with_reader(work, |reader| {
                reader.pause(slowdown).saturating_sub(began.elapsed())
            }) && !left.is_zero()
            {
                sleep(left.min(MAX_SLEEP)).await;
            }
        }
        Ok(())
    }

    async fn perform(&mut self, command: &JournalCommand, work: &Mutex<Work>) -> io::Result<bool> {
        let gate = self.gate.clone();
        Ok(match command {
            JournalCommand::Open {
                stale,
                round,
                gate: count,
            } => {
                self.delete_tallies(stale).await?;
                self.flushes = Flushes::read(&mut self.connection).await?;
                self.store(&self.appended.clone(), b"", Condition::None)
                    .await?
                    && self.store_counter(&round.tally_key(), 0).await?
                    && self.store_counter(&gate, *count).await?
            }
            JournalCommand::Begin(round) => {
                self.store_counter(&round.tally_key(), 0).await?
                    && self.add(&gate, ROUND_STEP).await?.is_some()
            }
            JournalCommand::Poll(rounds) => {
                let asked = clock::now();
                let poll = self.poll(rounds).await?;
                with_reader(work, |reader| reader.handle_poll(poll, asked));
                true
            }
            JournalCommand::ReadNotes => self.read_notes(work).await.map(|()| true)?,
            JournalCommand::End(round, cas) => {
                self.delete(&format!("{} C{cas}", round.tally_key()))
                    .await?
            }
            JournalCommand::Seal if self.add(&gate, SEALED + READABLE).await?.is_some() => true,
            JournalCommand::EndReads(count) if self.store_counter(&gate, *count).await? => true,
            JournalCommand::Seal | JournalCommand::EndReads(_) => {
                self.delete(&gate).await.map(|_| false)?
            }
            JournalCommand::Touch => self.add(&gate, 0).await?.is_some(),
            JournalCommand::Close { stale } => {
                self.delete_tallies(stale).await?;
                self.drain_appended(true).await?
            }
        })
    }

    async fn poll(&mut self, rounds: &[Round]) -> io::Result<JournalState> {
        let gate = self
            .add(&self.gate.clone(), 0)
            .await?
            .map(|(count, _)| count);
        let mut tallies = Vec::new();
        for round in rounds {
            tallies.push(self.add(&round.tally_key(), 0).await?);
        }
        let flushed = self
            .flushes
            .update(Flushes::read(&mut self.connection).await?);
        Ok(JournalState {
            gate,
            flushed,
            has_legacy_journal: self.drain_appended(false).await?,
            tallies,
        })
    }

    async fn read_notes(&mut self, work: &Mutex<Work>) -> io::Result<()> {
        let taken = stored_notes(&mut self.connection).await?;
        // A note that is stored between the read and the delete is lost. Its tally then shows that.
        for key in &taken {
            self.connection
                .push(format!("mg {key} v T{JOURNAL_TTL}"), None)
                .push(format!("md {key}"), None);
        }
        for _ in &taken {
            let note = self
                .connection
                .meta(MetaVerb::Get)
                .await?
                .value
                .unwrap_or_default();
            self.meter
                .add(&[Counter::CmdSet], note_attempts(note).into());
            self.meter.add(&[Counter::TotalItems], 1);
            with_reader(work, |reader| {
                reader.handle_note(note).try_for_each(&mut self.each)
            })
            .transpose()?;
            self.connection.meta(MetaVerb::Delete).await?;
        }
        Ok(())
    }

    /// Takes the keys from the first version's journal and empties it, or deletes it if this is the `last` time.
    /// Returns whether no entry was lost.
    async fn drain_appended(&mut self, last: bool) -> io::Result<bool> {
        let key = self.appended.clone();
        let gate = self.gate.clone();
        let padding = control::padded(&key, b"").len();
        let mut seen = padding;
        let mut holding = false;
        loop {
            let reply = self
                .connection
                .push(format!("mg {key} c v T{JOURNAL_TTL}"), None)
                .meta(MetaVerb::Get)
                .await?;
            let (cas, Some(entries)) = (reply.cas(), reply.value) else {
                return Ok(false);
            };
            split_keys(entries.get(seen..).unwrap_or_default()).try_for_each(&mut self.each)?;
            seen = entries.len();
            let is_drained = match last {
                true => self.delete(&format!("{key} C{cas}")).await?,
                false => seen == padding || self.store(&key, b"", Condition::Cas(cas)).await?,
            };
            if is_drained && holding {
                let reply = self
                    .connection
                    .push(format!("ma {gate} MD D{SEALED}"), None);
                return Ok(reply
                    .reply(Expect::Meta(MetaVerb::Arithmetic))
                    .await?
                    .code()
                    == Code::Done);
            } else if is_drained {
                return Ok(true);
            } else if seen >= CROWDED_LENGTH && !holding {
                holding = self.add(&gate, SEALED).await?.is_some();
            }
        }
    }

    async fn store(&mut self, key: &str, value: &[u8], condition: Condition) -> io::Result<bool> {
        control::store(
            &mut self.connection,
            self.pinning,
            Item {
                key,
                value,
                ttl: JOURNAL_TTL,
                condition,
            },
        )
        .await
    }

    /// The padding leaves room for any number, so memcached can count in place.
    async fn store_counter(&mut self, key: &str, count: u64) -> io::Result<bool> {
        self.store(key, count.to_string().as_bytes(), Condition::None)
            .await
    }

    /// Adds to a counter, and returns its new count and cas. `None` if it is missing, or memcached could not change it.
    async fn add(&mut self, key: &str, amount: u64) -> io::Result<Option<(u64, u64)>> {
        self.connection
            .push(format!("ma {key} v c D{amount} T{JOURNAL_TTL}"), None);
        let reply = self
            .connection
            .reply(Expect::Meta(MetaVerb::Arithmetic))
            .await?;
        Ok(reply
            .value
            .and_then(words::digits)
            .map(|count| (count, reply.cas())))
    }

    async fn delete(&mut self, key_and_flags: &str) -> io::Result<bool> {
        Ok(self
            .connection
            .push(format!("md {key_and_flags}"), None)
            .meta(MetaVerb::Delete)
            .await?
            .code()
            == Code::Done)
    }

    async fn delete_tallies(&mut self, rounds: &[Round]) -> io::Result<()> {
        for round in rounds {
            self.delete(&round.tally_key()).await?;
        }
        Ok(())
    }
}

fn with_reader<T>(work: &Mutex<Work>, call: impl FnOnce(&mut JournalReader) -> T) -> Option<T> {
    lock(work).journal_reader.as_mut().map(call)
}

/// The keys of the slots that hold a note.
async fn stored_notes(connection: &mut Connection) -> io::Result<Vec<String>> {
    // Unlike a get, `me` leaves the member's hit rate alone.
    (0..NOTE_SLOTS).for_each(|slot| _ = connection.push(format!("me {}", note_key(slot)), None));
    let mut keys = Vec::new();
    for slot in 0..NOTE_SLOTS {
        keys.extend(
            record_reader::cas(connection)
                .await?
                .map(|_| note_key(slot)),
        );
    }
    Ok(keys)
}

/// Deletes `keys` and all notes, once no handoff runs. They would expire, but count as items until memcached notices.
pub async fn delete_items(memcached: &Memcached, keys: &[String]) -> io::Result<()> {
    let mut connection = memcached.connect(TIMEOUT).await?;
    for key in stored_notes(&mut connection).await?.iter().chain(keys) {
        connection
            .push(format!("md {key}"), None)
            .meta(MetaVerb::Delete)
            .await?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reset_of_the_counters_does_not_hide_a_flush() {
        let mut flushes = Flushes {
            count: 0,
            bytes_read: 100,
        };
        let readings = [900, 500, 2000].map(|bytes_read| Flushes {
            count: 0,
            bytes_read,
        });
        assert_eq!(
            readings.map(|later| flushes.update(later)),
            [false, true, true]
        );
    }
}
