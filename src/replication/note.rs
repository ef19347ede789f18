//! The items in which writes name the keys that a marked member has missed.
//!
//! Each member of the other replicas has a counter for the mark, which its keeper creates before
//! any write can skip. A write adds one to the counter at its home, and stores its key in the slot
//! with that number. If a counter or a slot is lost, the repair sees so, and checks all keys.

use crate::handoff::RESERVED_PREFIX;

/// The most notes that one member keeps for one mark.
pub const MAX_COUNT: u64 = 1 << 16;
/// A write that finds no counter creates one with this value, so the notes count as incomplete.
pub const INCOMPLETE: u64 = 1 << 40;
/// In seconds. A member that is away for longer has all its keys checked.
pub const TTL: u16 = 600;

pub fn counter_key(notes: u64) -> String {
    format!("{RESERVED_PREFIX}missed:{notes:x}")
}

/// Slots are numbered from one.
pub fn slot_key(notes: u64, slot: u64) -> String {
    format!("{RESERVED_PREFIX}missed:{notes:x}:{slot}")
}
