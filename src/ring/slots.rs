//! memring's own placement: a ring of virtual nodes, cut into equal slots.
//!
//! A slot belongs to the first virtual node at or after its start. A lookup is then one hash and
//! one load, and the virtual nodes need neither sorting nor keeping, so there can be thousands of
//! them per member.

use super::owners::Owners;
use super::roster::Roster;
use crate::buffer::Storage;

/// 100 members get 5,000 slots each, which spreads their shares by 1.2%, in a table of 512 KiB.
const SLOT_BITS: u32 = 19;
/// The entry of a slot in which no point falls.
const NONE: [u8; 4] = [0; 4];

/// The slot in which `hash` falls.
#[inline]
pub fn of(hash: u64) -> usize {
    (hash >> (64 - SLOT_BITS)) as usize
}

/// The `index`th output of SplitMix64.
fn point(seed: u64, index: u64) -> u64 {
    let mut z = seed.wrapping_add((index + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    z ^ (z >> 31)
}

/// The owner of each slot.
pub fn build(roster: &Roster) -> Owners {
    // Each slot's entry has the offset of its first point in the high half, and that point's member
    // in the low half. The bits are inverted, so that zero means none and the greatest is the
    // first.
    //
    // The entries are in mapped storage, because `malloc` would keep these 2 MiB resident after
    // every change of ring.
    let mut scratch = Storage::new(4 << SLOT_BITS);
    let (firsts, _) = scratch.bytes_mut().as_chunks_mut();
    for (owner, member) in (0..).zip(&roster.members) {
        let seed = roster.placement.hash.wide(member.identity.name.as_bytes());
        let points = u64::from(roster.placement.virtual_nodes) * u64::from(member.weight);
        for index in 0..points {
            let point = point(seed, index);
            let offset = (point >> (48 - SLOT_BITS)) as u16;
            // Members come in name order, so a tie goes to the lowest name.
            let entry = !(u32::from(offset) << 16 | owner);
            let first = &mut firsts[of(point)];
            *first = entry.max(u32::from_ne_bytes(*first)).to_ne_bytes();
        }
    }

    // A slot without a point belongs to the next point round the ring.
    let mut next = *firsts.iter().find(|first| **first != NONE).unwrap_or(&NONE);
    for first in firsts.iter_mut().rev() {
        if *first != NONE {
            next = *first;
        }
        *first = next;
    }

    let owners = firsts
        .iter()
        .map(|&first| !u32::from_ne_bytes(first) as u16);
    Owners::new(roster.members.len(), owners)
}
