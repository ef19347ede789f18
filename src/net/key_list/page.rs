//! The lines of those keys whose hash is in a range. The range narrows until they fit.

use std::collections::HashSet;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::buffer::Storage;

/// Each line follows a header with its key's hash, in 8 bytes, and its own length, in 2.
const HEADER: usize = 10;
/// What the set of hashes takes for each key, at the moment when it grows.
const SET_BYTES_PER_KEY: usize = 32;

/// As much of a key list as fits in memory.
pub struct KeyPage {
    /// The hash has a seed, because a member's keys already share a property of their plain hash.
    seed: u64,
    /// The lowest hash in the range.
    first: u64,
    /// The highest hash in the range.
    last: u64,
    lines: Storage,
    /// How many bytes of `lines` are in use.
    length: usize,
    /// The hashes of the keys that are on the page.
    hashes: HashSet<u64>,
    /// The most bytes that `lines` and `hashes` may take together.
    memory: usize,
}

impl KeyPage {
    /// The first page, whose range has every hash until it narrows.
    pub fn new(memory: usize) -> Self {
        Self {
            seed: fastrand::u64(..),
            first: 0,
            last: u64::MAX,
            lines: Storage::new(memory),
            length: 0,
            hashes: HashSet::new(),
            memory,
        }
    }

    /// The page for the following range, which starts out as wide as this one.
    pub fn next(self) -> Option<Self> {
        let first = self.last.checked_add(1)?;
        let last = first.saturating_add(self.last - self.first);
        Some(Self {
            first,
            last,
            length: 0,
            hashes: HashSet::new(),
            ..self
        })
    }

    /// Whether `key` is in the page's range.
    pub fn covers(&self, key: &[u8]) -> bool {
        (self.first..=self.last).contains(&xxh3_64_with_seed(key, self.seed))
    }

    /// Adds a key's line, and returns `true`, if the key is in the range and is new. `line` is in
    /// parts, and shorter than 64 KiB.
    pub fn add(&mut self, key: &[u8], line: &[&[u8]]) -> bool {
        let hash = xxh3_64_with_seed(key, self.seed);
        let size = line.iter().map(|part| part.len()).sum::<usize>();
        loop {
            if !(self.first..=self.last).contains(&hash) || self.hashes.contains(&hash) {
                return false;
            }
            if self.has_room(size) {
                break;
            }
            if self.first == self.last {
                return false;
            }
            self.narrow();
        }

        self.put(&hash.to_le_bytes());
        self.put(&(size as u16).to_le_bytes());
        for part in line {
            self.put(part);
        }
        self.hashes.insert(hash);
        true
    }

    /// Whether another line of `size` bytes fits.
    fn has_room(&self, size: usize) -> bool {
        let set_bytes = (self.hashes.len() + 1) * SET_BYTES_PER_KEY;
        self.length + HEADER + size + set_bytes <= self.memory
    }

    fn put(&mut self, bytes: &[u8]) {
        let end = self.length + bytes.len();
        self.lines.bytes_mut()[self.length..end].copy_from_slice(bytes);
        self.length = end;
    }

    /// Leaves the last quarter of the range to a later page.
    fn narrow(&mut self) {
        let last = self.first + (self.last - self.first) / 4 * 3;
        self.last = last;
        self.hashes.retain(|&hash| hash <= last);
        self.compact(0, |hash| hash <= last);
    }

    /// The text of at most `most` lines, and their number. Nothing can be added afterwards.
    pub fn finish(&mut self, most: usize) -> (&[u8], usize) {
        let mut count = 0;
        self.compact(HEADER, |_| {
            if count == most {
                return false;
            }
            count += 1;
            true
        });
        (&self.lines.bytes()[..self.length], count)
    }

    /// Keeps the lines whose hash `is_kept`, each without its first `skipped` bytes.
    fn compact(&mut self, skipped: usize, mut is_kept: impl FnMut(u64) -> bool) {
        let bytes = &mut self.lines.bytes_mut()[..self.length];
        let mut start = 0;
        let mut kept = 0;
        while let Some(&[hash @ .., low, high]) = bytes[start..].first_chunk::<HEADER>() {
            let end = start + HEADER + usize::from(u16::from_le_bytes([low, high]));
            if is_kept(u64::from_le_bytes(hash)) {
                bytes.copy_within(start + skipped..end, kept);
                kept += end - start - skipped;
            }
            start = end;
        }
        self.length = kept;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_together_have_each_key_once_however_often_it_is_added() {
        let mut keys: Vec<_> = (0..5000).map(|index| format!("key:{index}")).collect();
        let mut next = Some(KeyPage::new(20_000));
        let mut listed = Vec::new();
        let mut pages = 0;
        while let Some(mut page) = next {
            for key in keys.iter().chain(&keys) {
                page.add(key.as_bytes(), &[key.as_bytes(), b"\n"]);
            }
            let (text, count) = page.finish(usize::MAX);
            assert_eq!(text.iter().filter(|&&byte| byte == b'\n').count(), count);
            listed.extend(str::from_utf8(text).unwrap().lines().map(String::from));
            next = page.next();
            pages += 1;
        }
        listed.sort();
        keys.sort();
        assert!(listed == keys, "{pages} pages");
        assert!((12..30).contains(&pages), "{pages} pages");
    }
}
