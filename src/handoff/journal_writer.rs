//! The proxy's end of the [journal](super::journal): keeps the notes until their member has stored
//! them.
//!
//! No client waits for a note. If a note never arrives, the keeper notices by its tally, and finds
//! the keys in a key dump.

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use slab::Slab;

use super::epoch::EpochId;
use super::grant::MemberId;
use super::journal::{self, NOTE_ROOM, NOTE_SLOTS, Round};
use crate::time::Time;

/// The cap on the keys that wait for a slot, in one thread.
const MAX_WAITING_BYTES: usize = 8 << 20;
/// What a waiting key takes beyond its own bytes.
const KEY_OVERHEAD: usize = 96;
/// The most that a [`NoteQueue::window`] can be.
const MAX_WINDOW: usize = 128;
/// The pause after a note has found its slot taken.
const RETRY_DELAY: Duration = Duration::from_millis(2);

/// A note that the driver is to store with `add`. The result goes to
/// [`JournalWriter::handle_reply`].
#[derive(Clone, Debug)]
pub struct Note {
    pub id: usize,
    pub member: MemberId,
    pub slot: u16,
    pub value: Vec<u8>,
}

/// Keys, each with the sum of its writes' numbers.
type Writes = Vec<(Box<[u8]>, u64)>;

/// The written keys that have yet to reach one member.
#[derive(Debug, Default)]
struct NoteQueue {
    /// By round and key: the sum of the writes' numbers.
    waiting: BTreeMap<(Round, Box<[u8]>), u64>,
    next_slot: u16,
    in_flight: usize,
    /// How many notes beyond one may be in flight. The window shrinks when a note is refused, and
    /// grows while notes are stored.
    window: usize,
    retry_at: Time,
    /// Attempts that found their slot taken, and that no note has reported yet. The keeper takes
    /// them out of `stats`.
    refused: u32,
}

/// A note that awaits its reply, with what is needed to send its keys again.
#[derive(Debug)]
struct SentNote {
    member: MemberId,
    round: Round,
    writes: Writes,
    /// The number of attempts that the note reports.
    attempts: u32,
}

/// Turns one proxy thread's writes of moving keys into notes.
#[derive(Debug)]
pub struct JournalWriter {
    queues: BTreeMap<MemberId, NoteQueue>,
    in_flight: Slab<SentNote>,
    waiting_bytes: usize,
    /// Writes that found no room to wait in. Each leaves a gap in the journal.
    given_up: u64,
    random: fastrand::Rng,
}

impl JournalWriter {
    pub fn new(seed: u64) -> Self {
        Self {
            queues: BTreeMap::new(),
            in_flight: Slab::new(),
            waiting_bytes: 0,
            given_up: 0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queues.is_empty()
    }

    /// Enters a write, and returns the number to add to the round's tally. The key leaves in the
    /// same turn, in one note with the turn's other keys. So there are few notes, which rarely find
    /// their slot taken, and a proxy that is paused rarely holds any.
    pub fn handle_write(&mut self, member: MemberId, round: Round, key: &[u8]) -> u64 {
        let number = self.random.u64(1..1 << 31);
        let next_slot = self.random.u16(..NOTE_SLOTS);
        self.queues.entry(member).or_insert_with(|| NoteQueue {
            next_slot,
            window: MAX_WINDOW,
            ..NoteQueue::default()
        });
        self.enqueue(member, round, key.into(), number);
        number
    }

    /// Takes the reply to a note. `stored` is `None` if the connection was lost. The note may then
    /// have been stored, so it is not repeated.
    pub fn handle_reply(&mut self, id: usize, stored: Option<bool>, now: Time) {
        let Some(note) = self.in_flight.try_remove(id) else {
            return;
        };
        let Some(queue) = self.queues.get_mut(&note.member) else {
            return;
        };

        queue.in_flight -= 1;
        match stored {
            Some(true) => queue.window = MAX_WINDOW.min(queue.window + 1),
            Some(false) => {
                queue.window /= 2;
                queue.retry_at = now + RETRY_DELAY;
                queue.next_slot = self.random.u16(..NOTE_SLOTS);
                queue.refused = queue.refused.saturating_add(note.attempts);
                for (key, sum) in note.writes {
                    self.enqueue(note.member, note.round, key, sum);
                }
            }
            None => {}
        }
    }

    /// The next note to send.
    pub fn poll(&mut self, now: Time) -> Option<Note> {
        let is_due = |queue: &NoteQueue| {
            !queue.waiting.is_empty() && queue.in_flight <= queue.window && now >= queue.retry_at
        };
        let (&member, queue) = self.queues.iter_mut().find(|(_, queue)| is_due(queue))?;
        let (round, _) = *queue.waiting.keys().next()?;

        // A note has keys of one round only, and as many as fit.
        let mut writes = Writes::new();
        let mut room = NOTE_ROOM;
        while let Some(next) = queue.waiting.first_entry() {
            let (next_round, key) = next.key();
            if *next_round != round || key.len() >= room {
                break;
            }
            let ((_, key), sum) = next.remove_entry();
            room -= 1 + key.len();
            self.waiting_bytes -= KEY_OVERHEAD + key.len();
            writes.push((key, sum));
        }
        self.send(member, round, writes)
    }

    /// Forgets the keys that no keeper waits for any more.
    pub fn retain(&mut self, is_awaited: impl Fn(MemberId, EpochId) -> bool) {
        for (&member, queue) in &mut self.queues {
            while let Some(oldest) = queue.waiting.first_entry() {
                let (round, key) = oldest.key();
                if is_awaited(member, round.handoff) {
                    break;
                }
                self.waiting_bytes -= KEY_OVERHEAD + key.len();
                oldest.remove();
            }
        }
        self.queues
            .retain(|_, queue| queue.in_flight > 0 || !queue.waiting.is_empty());
    }

    /// How many writes found no room to wait in. All are reported together, once no key waits any
    /// more.
    pub fn take_given_up(&mut self) -> u64 {
        if self.is_empty() {
            mem::take(&mut self.given_up)
        } else {
            0
        }
    }

    fn send(&mut self, member: MemberId, round: Round, writes: Writes) -> Option<Note> {
        let queue = self.queues.get_mut(&member)?;
        queue.next_slot = (queue.next_slot + 1) % NOTE_SLOTS;
        queue.in_flight += 1;

        let attempts = mem::take(&mut queue.refused).saturating_add(1);
        let value = journal::encode_note(
            round,
            attempts,
            writes.iter().map(|(key, sum)| (&key[..], *sum)),
        );
        let id = self.in_flight.insert(SentNote {
            member,
            round,
            writes,
            attempts,
        });
        Some(Note {
            id,
            member,
            slot: queue.next_slot,
            value,
        })
    }

    fn enqueue(&mut self, member: MemberId, round: Round, key: Box<[u8]>, sum: u64) {
        let Some(NoteQueue { waiting, .. }) = self.queues.get_mut(&member) else {
            return;
        };
        let size = KEY_OVERHEAD + key.len();
        let key = (round, key);
        if let Some(total) = waiting.get_mut(&key) {
            *total = total.wrapping_add(sum);
        } else if self.waiting_bytes + size <= MAX_WAITING_BYTES {
            self.waiting_bytes += size;
            waiting.insert(key, sum);
        } else {
            self.given_up += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROUND: Round = Round {
        handoff: EpochId {
            number: 1,
            fingerprint: 1,
        },
        number: 1,
    };

    #[test]
    fn refused_notes_are_merged_and_add_up_to_the_tally() {
        let mut writer = JournalWriter::new(1);
        let mut tally = 0;
        for index in 0..1000 {
            tally += writer.handle_write(0, ROUND, format!("key:{}", index % 300).as_bytes());
            if let Some(note) = writer.poll(Time::START) {
                writer.handle_reply(note.id, Some(false), Time::START);
            }
        }
        assert!(writer.poll(Time::START).is_none());
        let mut noted = 0;
        let mut keys = 0;
        while let Some(note) = writer.poll(Time::START + RETRY_DELAY) {
            let decoded = journal::decode_note(&note.value).unwrap();
            noted += decoded.sum;
            keys += journal::split_keys(decoded.keys).count();
            writer.handle_reply(note.id, Some(true), Time::START);
        }
        writer.retain(|_, _| true);
        assert_eq!(noted, tally);
        assert_eq!(keys, 300);
        assert!(writer.is_empty());
        assert_eq!(writer.waiting_bytes, 0);
    }

    #[test]
    fn a_burst_leaves_at_once_in_few_notes() {
        let mut writer = JournalWriter::new(1);
        for index in 0..2000 {
            writer.handle_write(0, ROUND, format!("key:{index:05}").as_bytes());
        }
        let notes = std::iter::from_fn(|| writer.poll(Time::START)).count();
        assert_eq!(notes, 43);
        assert_eq!(writer.waiting_bytes, 0);
    }

    #[test]
    fn waiting_keys_have_a_cap_and_end_with_their_handoff() {
        let mut writer = JournalWriter::new(1);
        for index in 0..30_000 {
            writer.handle_write(0, ROUND, format!("{index:0250}").as_bytes());
        }
        writer.retain(|_, _| false);
        assert_eq!(
            writer.take_given_up() as usize,
            30_000 - MAX_WAITING_BYTES / (250 + KEY_OVERHEAD)
        );
        assert!(writer.is_empty());
        assert_eq!(writer.waiting_bytes, 0);
    }
}
