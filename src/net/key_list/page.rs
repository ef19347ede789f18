//! The lines of those keys whose hash is in a range. The range narrows until they fit.

use std::collections::HashSet;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::buffer::Storage;

/// Each line follows its key's hash and its own length.
const HEADER: usize = 10;
/// What the set of hashes takes for each key, at the moment when it grows.
const SET_BYTES_PER_KEY: usize = 32;

pub struct Page {
    /// A member's keys already share a property of their plain hash.
    seed: u64,
    first: u64,
    last: u64,
    lines: Storage,
    length: usize,
    hashes: HashSet<u64>,
    memory: usize,
}

impl Page {
    pub fn new(memory: usize) -> Self {
        let seed = fastrand::u64(..);
        let lines = Storage::new(memory);
        Self {
            seed,
            first: 0,
            last: u64::MAX,
            lines,
            length: 0,
            hashes: HashSet::new(),
            memory,
        }
    }

    /// The page for the following range, which starts out as wide as this one.
    pub fn next(self) -> Option<Self> {
        let first = self.last.checked_add(1)?;
        let last = first.saturating_add(self.last - self.first);
        let hashes = HashSet::new();
        Some(Self {
            first,
            last,
            length: 0,
            hashes,
            ..self
        })
    }

    pub fn covers(&self, key: &[u8]) -> bool {
        (self.first..=self.last).contains(&xxh3_64_with_seed(key, self.seed))
    }

    /// Returns whether the key is in the range, and is new. `line` is in parts, and shorter than 64 KiB.
    pub fn add(&mut self, key: &[u8], line: &[&[u8]]) -> bool {
        let hash = xxh3_64_with_seed(key, self.seed);
        let size = line.iter().map(|part| part.len()).sum::<usize>();
        while (self.first..=self.last).contains(&hash) && !self.hashes.contains(&hash) {
            if self.length + HEADER + size + (self.hashes.len() + 1) * SET_BYTES_PER_KEY
                <= self.memory
            {
                for part in [&hash.to_le_bytes()[..], &(size as u16).to_le_bytes()]
                    .iter()
                    .chain(line)
                {
                    self.lines.bytes_mut()[self.length..][..part.len()].copy_from_slice(part);
                    self.length += part.len();
                }
                return self.hashes.insert(hash);
            } else if self.first == self.last {
                break;
            }
            self.narrow();
        }
        false
    }

    fn narrow(&mut self) {
        let last = self.first + (self.last - self.first) / 4 * 3;
        self.last = last;
        self.hashes.retain(|&hash| hash <= last);
        self.compact(|hash| (hash <= last).then_some(0));
    }

    /// The text of at most `most` lines, and their number. Nothing can be added afterwards.
    pub fn finish(&mut self, most: usize) -> (&[u8], usize) {
        let mut count = 0;
        self.compact(|_| (count < most).then(|| count += 1).and(Some(HEADER)));
        (&self.lines.bytes_mut()[..self.length], count)
    }

    /// Keeps each line for which `skipped` gives the number of leading bytes to drop.
    fn compact(&mut self, mut skipped: impl FnMut(u64) -> Option<usize>) {
        let bytes = &mut self.lines.bytes_mut()[..self.length];
        let mut start = 0;
        let mut kept = 0;
        while let Some(&[hash @ .., low, high]) = bytes[start..].first_chunk::<HEADER>() {
            let end = start + HEADER + usize::from(u16::from_le_bytes([low, high]));
            if let Some(skipped) = skipped(u64::from_le_bytes(hash)) {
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
        let mut next = Some(Page::new(20_000));
        let mut listed = Vec::new();
        let mut pages = 0;
        while let Some(mut page) = next {
            keys.iter()
                .chain(&keys)
                .for_each(|key| _ = page.add(key.as_bytes(), &[key.as_bytes(), b"\n"]));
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
