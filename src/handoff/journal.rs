//! The gate, and the items of the journal, which tells an old owner's keeper of the writes to
//! moving keys.
//!
//! A proxy follows each such write by adding a random number to the **tally**, a counter of the
//! current round. It then stores a **note**, with some keys and the sum of their numbers, in one of
//! a fixed set of slots. A note that finds its slot taken waits in the proxy. The keeper has every
//! key of a round when the notes add up to the tally. So a client waits only for the tally, and yet
//! no note can be lost unnoticed.

use super::epoch::EpochId;
use super::format::RESERVED_PREFIX;

/// What each round adds to a gate. A gate is one number:
///
/// ```text
/// bit 44      bit 40    bits 20 to 39    bits 0 to 19
/// READABLE    SEALED    the round        the permits that are out
/// ```
pub const ROUND_STEP: u64 = 1 << 20;
/// The keeper adds this to its gate to seal it. A sealed gate gives out no permit.
pub const SEALED: u64 = 1 << 40;
/// The keeper adds this together with [`SEALED`], so that reads go on, and takes it away before it
/// releases. Keepers before format 1.2 never add it.
pub const READABLE: u64 = 1 << 44;
/// How many notes a member can hold at once.
pub const NOTE_SLOTS: u16 = 512;
/// Notes and the keeper's own items are padded to this, key included, so that they share one slab
/// class.
pub const PADDED_SIZE: usize = 512;
/// The TTL of the gate and the journal's items, in seconds. With it, the items of an abandoned
/// handoff go by themselves.
pub const JOURNAL_TTL: u32 = 10;

const NOTE_SIZE: usize = PADDED_SIZE - RESERVED_PREFIX.len() - "note:000".len();
/// The round's tag, and the sum of the writes' numbers.
const NOTE_HEADER: usize = 16;
/// A zero that ends the keys, and the number of attempts.
const NOTE_TRAILER: usize = 5;
/// Room for keys in a note, each after a length byte.
pub(super) const NOTE_ROOM: usize = NOTE_SIZE - NOTE_HEADER - NOTE_TRAILER;

/// Whether a gate that shows `count` proves that its member has not released, and so still has the
/// latest values.
pub fn allows_reads(count: u64) -> bool {
    count < SEALED || count & READABLE != 0
}

/// Where a permit's writes are entered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JournalTarget {
    /// The writes are counted in this round's tally, and named in notes.
    Round(Round),
    /// The keeper is of format 1.0, and wants each key appended to one item.
    Appended(EpochId),
    /// The gate was flushed or evicted. The keeper will notice, and find the written keys in a key
    /// dump.
    Lost,
}

/// About half a second of a handoff, with a tally of its own. A round's tally stops growing soon
/// after the next round has begun, so the notes can catch up with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Round {
    pub handoff: EpochId,
    pub number: u64,
}

impl JournalTarget {
    /// Where writes go under a permit from a gate that shows `count`. `None` if the gate is sealed.
    pub(super) fn of_gate(handoff: EpochId, count: u64) -> Option<Self> {
        if count >= SEALED {
            return None;
        }
        match count / ROUND_STEP {
            0 => Some(Self::Appended(handoff)),
            number => Some(Self::Round(Round { handoff, number })),
        }
    }
}

impl Round {
    pub fn tally_key(self) -> String {
        format!("{RESERVED_PREFIX}tally:{}:{}", self.handoff, self.number)
    }

    /// Names the round in a note.
    pub(super) fn tag(self) -> u64 {
        self.handoff.fingerprint ^ self.handoff.number.rotate_left(32) ^ self.number
    }
}

pub fn note_key(slot: u16) -> String {
    format!("{RESERVED_PREFIX}note:{slot:03}")
}

/// A note is the round's tag and the sum of the writes' numbers, then the keys, zeros and
/// `attempts`. Numbers are big-endian.
pub(super) fn encode_note<'a>(
    round: Round,
    attempts: u32,
    writes: impl Iterator<Item = (&'a [u8], u64)> + Clone,
) -> Vec<u8> {
    let sum = writes
        .clone()
        .map(|(_, number)| number)
        .fold(0, u64::wrapping_add);

    let mut note = Vec::with_capacity(NOTE_SIZE);
    note.extend(round.tag().to_be_bytes());
    note.extend(sum.to_be_bytes());
    for (key, _) in writes {
        note.push(key.len() as u8);
        note.extend_from_slice(key);
    }
    note.resize(NOTE_SIZE - size_of::<u32>(), 0);
    note.extend(attempts.to_be_bytes());
    note
}

/// The stores that memcached has counted for this note: its own, and those of the proxy that found
/// their slot taken.
pub fn note_attempts(note: &[u8]) -> u32 {
    note.last_chunk()
        .map_or(0, |attempts| u32::from_be_bytes(*attempts))
}

/// The parts of a note that the keeper reads.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct DecodedNote<'a> {
    /// The [tag](Round::tag) of the note's round.
    pub tag: u64,
    pub sum: u64,
    /// The keys, to be taken apart by [`split_keys`].
    pub keys: &'a [u8],
}

pub(super) fn decode_note(note: &[u8]) -> Option<DecodedNote<'_>> {
    let (tag, rest) = note.split_first_chunk()?;
    let (sum, keys) = rest.split_first_chunk()?;
    Some(DecodedNote {
        tag: u64::from_be_bytes(*tag),
        sum: u64::from_be_bytes(*sum),
        keys,
    })
}

/// Takes apart keys that each follow a byte with their length. The keys end at a length of zero, or
/// at one that is cut off.
pub fn split_keys(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&length, rest) = bytes.split_first()?;
        if length == 0 {
            return None;
        }
        let (key, rest) = rest.split_at_checked(length.into())?;
        bytes = rest;
        Some(key)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_is_frozen() {
        let handoff = EpochId {
            number: 7,
            fingerprint: 0xab00,
        };
        let round = Round { handoff, number: 3 };
        assert_eq!(
            JournalTarget::of_gate(handoff, 3_145_733),
            Some(JournalTarget::Round(round))
        );
        assert_eq!(
            JournalTarget::of_gate(handoff, 5),
            Some(JournalTarget::Appended(handoff))
        );
        assert_eq!(JournalTarget::of_gate(handoff, (1 << 40) + 3_145_733), None);
        assert_eq!(
            [3_145_733, 1 << 40, (1 << 44) + (1 << 40)].map(allows_reads),
            [true, false, true]
        );
        assert_eq!(
            [round.tally_key(), note_key(9)],
            ["__memring:tally:7-000000000000ab00:3", "__memring:note:009"]
        );
        let note = encode_note(round, 2, [(&b"a"[..], 1), (b"bc", 256)].into_iter());
        assert_eq!(
            &note[..22],
            b"\0\0\0\x07\0\0\xab\x03\0\0\0\0\0\0\x01\x01\x01a\x02bc\0"
        );
        assert_eq!(note.len(), 494);
        assert_eq!(note_attempts(&note), 2);

        let decoded = decode_note(&note).unwrap();
        assert_eq!(decoded.sum, 257);
        assert_eq!(
            split_keys(decoded.keys).collect::<Vec<_>>(),
            [&b"a"[..], b"bc"]
        );
    }
}
