//! memring's own placement: a ring of virtual nodes, cut into equal slots.
//!
//! A slot belongs to the first virtual node at or after its start. A lookup is then one hash and one load, and
//! the virtual nodes need neither sorting nor keeping, so there can be thousands of them per member.

use super::Roster;

/// 100 members get 5,000 slots each, which spreads their shares by 1.4%, in a table of 512 KiB.
const SLOT_BITS: u32 = 19;
const VACANT: u16 = u16::MAX;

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

pub fn build(roster: &Roster) -> Vec<u16> {
    let mut owners = vec![VACANT; 1 << SLOT_BITS];
    let mut offsets = vec![0u16; 1 << SLOT_BITS];
    for (owner, member) in (0..).zip(&roster.members) {
        let seed = roster.placement.hash.wide(member.identity.name.as_bytes());
        for index in 0..u64::from(roster.placement.virtual_nodes) * u64::from(member.weight) {
            let point = point(seed, index);
            let (slot, offset) = (of(point), (point >> (48 - SLOT_BITS)) as u16);
            // Members come in name order, so a tie goes to the lowest name.
            if owners[slot] == VACANT || offset < offsets[slot] {
                (owners[slot], offsets[slot]) = (owner, offset);
            }
        }
    }
    let mut next = owners.iter().copied().find(|&owner| owner != VACANT).unwrap_or(0);
    for owner in owners.iter_mut().rev() {
        next = if *owner == VACANT { next } else { *owner };
        *owner = next;
    }
    owners
}
