//! The schemes in which a key's hash picks a place in a list of the members.
//!
//! The programs that use them go by the order of their configuration. A roster has no order but
//! that of its names, so the names must sort as the members were listed.

use std::iter::repeat_n;

use memchr::memmem;

use super::hash::Hash;
use super::placement::Placement;
use super::roster::Roster;
use super::scheme::Scheme;

/// The owner of each place, with one place for each unit of weight.
pub fn owners(roster: &Roster) -> Vec<u16> {
    let mut members: Vec<_> = (0..).zip(&roster.members).collect();
    if roster.placement.scheme == Scheme::Modulo {
        // twemproxy orders its servers by the length of their names, then by name.
        members.sort_by_key(|(_, member)| member.identity.name.len());
    } else {
        members.sort_by_cached_key(|(_, member)| natural_order(&member.identity.name));
    }

    let mut owners = Vec::new();
    for (owner, member) in members {
        owners.extend(repeat_n(owner, member.weight as usize));
    }
    owners
}

/// A run of digits or of other bytes in a name.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum NamePart<'a> {
    /// The digits without leading zeros, after their count.
    Number(usize, &'a [u8]),
    Text(&'a [u8]),
}

/// A sort key that puts `cache-9` before `cache-10`.
fn natural_order(name: &str) -> Vec<NamePart<'_>> {
    let is_same_kind = |a: &u8, b: &u8| a.is_ascii_digit() == b.is_ascii_digit();
    let mut parts = Vec::new();
    for run in name.as_bytes().chunk_by(is_same_kind) {
        if run[0].is_ascii_digit() {
            let zeros = run.iter().take_while(|&&digit| digit == b'0').count();
            parts.push(NamePart::Number(run.len() - zeros, &run[zeros..]));
        } else {
            parts.push(NamePart::Text(run));
        }
    }
    parts
}

/// The place of `key` in a list of `length` places. An empty list gives zero.
pub fn place(placement: &Placement, key: &[u8], length: usize) -> usize {
    let hash = placement.hash;
    match placement.scheme {
        _ if length == 0 => 0,
        Scheme::Jump => jump(hash.wide(key), length),
        Scheme::Mcrouter => {
            // mcrouter does not hash what follows its "hash stop".
            let end = memmem::find(key, b"|#|").unwrap_or(key.len());
            furc(hash.wide(&key[..end]), length)
        }
        _ => hash.narrow(key) as usize % length,
    }
}

/// The jump consistent hash of Lamping and Veach.
fn jump(mut state: u64, length: usize) -> usize {
    let mut place = 0;
    loop {
        state = state.wrapping_mul(2_862_933_555_777_941_757);
        state = state.wrapping_add(1);
        let stride = (1_u64 << 31) as f64 / ((state >> 33) + 1) as f64;
        let next = ((place + 1) as f64 * stride) as usize;
        if next >= length {
            return place;
        }
        place = next;
    }
}

/// An endless row of bits. Each word of it is the hash of the word before.
struct BitStream {
    first: u64,
    /// The word that was last read, and its number.
    word: u64,
    number: u32,
}

impl BitStream {
    fn bit(&mut self, index: u32) -> usize {
        if index / 64 < self.number {
            self.word = self.first;
            self.number = 0;
        }
        while self.number < index / 64 {
            self.word = Hash::Murmur64a.wide(&self.word.to_le_bytes());
            self.number += 1;
        }
        (self.word >> (index % 64)) as usize & 1
    }
}

/// mcrouter's FurcHash. A place has its highest set bit at some level. Each level reads every 23rd
/// bit of the stream: first whether the place is on that level, and then its lower bits. A place
/// past the end of the list is drawn again.
fn furc(hash: u64, length: usize) -> usize {
    const STRIDE: u32 = 23;
    const MAX_DRAWS: u32 = 32;

    let mut bits = BitStream {
        first: hash,
        word: hash,
        number: 0,
    };
    let mut draws = 0;
    for level in (1..=length.next_power_of_two().ilog2()).rev() {
        let mut index = level;
        while bits.bit(index) == 1 {
            let mut place = 1;
            for lower in 1..level {
                place = place << 1 | bits.bit(index + lower * STRIDE);
            }
            if place < length {
                return place;
            }

            index += level * STRIDE;
            draws += 1;
            if draws == MAX_DRAWS {
                return 0;
            }
        }
    }
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are those of mcrouter's own tests.
    #[test]
    fn mcrouter_gives_its_published_values() {
        let placement = Placement::of(Scheme::Mcrouter);
        let place = |key: &str, length| place(&placement, key.as_bytes(), length);
        assert_eq!(place("sample", 1), 0);
        assert_eq!(place("sample", 100), 97);
        assert_eq!(place("sample|#|more", 100), 97);
        assert_eq!(place("sample", 1 << 23), 5_167_780);

        let checksums = [
            (2, 1_346_413_954),
            (3, 914_505_363),
            (5, 1_517_365_794),
            (10, 2_894_016_351),
            (100, 2_289_223_413),
            (5000, 2_711_796_627),
        ];
        for (length, expected) in checksums {
            let mut checksum = 0_u32;
            for index in 0..100_000 {
                let place = place(&format!("k{index}"), length) as u32;
                checksum = checksum.wrapping_mul(31).wrapping_add(place);
            }
            assert_eq!(checksum, expected, "{length} members");
        }
    }

    #[test]
    fn numbers_in_names_sort_by_value() {
        let names = ["1-z", "10-a", "a-9.b:2", "a-9.b:10", "a-010", "a-11", "ab"];
        assert!(names.is_sorted_by_key(|name| natural_order(name)));
    }
}
