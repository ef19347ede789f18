//! A table of members' indexes, in as few bits each as will do.
//!
//! Lookups land all over it, so its size decides whether they hit the processor's cache. With three members it
//! takes 128 KiB; at 16 bits each, its misses were a sixth of the CPU time of a multi-get.

pub struct Owners {
    words: Vec<u16>,
    /// A power of two, so that no entry spans two words.
    bits: usize,
    len: usize,
}

impl Owners {
    pub fn new(owners: &[u16]) -> Self {
        let highest = owners.iter().copied().max().unwrap_or(0);
        let bits = (u16::BITS - highest.leading_zeros()).next_power_of_two() as usize;
        let pack =
            |chunk: &[u16]| chunk.iter().enumerate().fold(0, |word, (index, owner)| word | owner << (index * bits));
        Self { words: owners.chunks(16 / bits).map(pack).collect(), bits, len: owners.len() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn get(&self, position: usize) -> Option<usize> {
        let bit = position * self.bits;
        self.words.get(bit / 16).map(|&word| usize::from(word) >> (bit % 16) & ((1 << self.bits) - 1))
    }

    /// Once round, from `start`.
    pub fn cycle(&self, start: usize) -> impl Iterator<Item = usize> {
        (start..self.len).chain(0..start).filter_map(|position| self.get(position))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_width_returns_what_it_was_given() {
        for members in [1, 2, 3, 5, 16, 17, 256, 257, 4096] {
            let owners: Vec<u16> = (0..9999).map(|index| index % members).collect();
            assert!(Owners::new(&owners).cycle(0).eq(owners.iter().map(|&owner| usize::from(owner))), "{members}");
        }
    }
}
