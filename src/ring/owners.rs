//! A table of members' indexes, in as few bits each as will do.
//!
//! Lookups land all over the table, so its size decides whether they hit the processor's cache.
//! With three members it takes 128 KiB; at 16 bits each, its misses were a sixth of the CPU time of
//! a multi-get.

/// The owner of each position on a ring, as its index in the roster.
pub struct Owners {
    words: Vec<u16>,
    /// The width of an entry. It is a power of two, so that no entry spans two words.
    bits: usize,
    len: usize,
}

impl Owners {
    pub fn new(members: usize, owners: impl ExactSizeIterator<Item = u16>) -> Self {
        let bits = members.next_power_of_two().ilog2().next_power_of_two() as usize;
        let len = owners.len();
        let mut words = vec![0; (len * bits).div_ceil(16)];
        for (position, owner) in owners.enumerate() {
            let bit = position * bits;
            words[bit / 16] |= owner << (bit % 16);
        }
        Self { words, bits, len }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, position: usize) -> Option<usize> {
        let bit = position * self.bits;
        let word = usize::from(*self.words.get(bit / 16)?);
        let mask = (1 << self.bits) - 1;
        Some((word >> (bit % 16)) & mask)
    }

    /// The owners once round the ring, from the position `start`.
    pub fn cycle(&self, start: usize) -> impl Iterator<Item = usize> {
        (start..self.len)
            .chain(0..start)
            .filter_map(|position| self.get(position))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_width_returns_what_it_was_given() {
        for members in [1, 2, 3, 5, 16, 17, 256, 257, 4096] {
            let owners: Vec<u16> = (0..9999).map(|index| index % members).collect();
            let table = Owners::new(members.into(), owners.iter().copied());
            let expected = owners.iter().map(|&owner| usize::from(owner));
            assert!(table.cycle(0).eq(expected), "{members}");
        }
    }
}
