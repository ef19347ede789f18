//! Counts the clients' reads of the moving keys that have not been copied yet.
//!
//! A key dump cannot tell the hottest keys from warm ones: memcached records only some uses of a
//! busy item.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use fastbloom::BloomFilter;
use percent_encoding::percent_decode;
use xxhash_rust::xxh3::xxh3_64;

use crate::keeper::key_sets::key_filter;
use crate::net::Endpoint;
use crate::protocol::words::Words;

/// Keys that have been read more often than this are all as urgent.
const MAX_READS: usize = 8;
/// Further keys are not counted until there is room.
const MEMORY: usize = 4 << 20;
/// The memory that a key takes beyond its own bytes.
const KEY_OVERHEAD: usize = 100;
/// Once this many keys have been copied early, the rest go in the order of the dump.
const MAX_TAKEN: usize = 400_000;
/// The time-out is long, since a member that nobody reads sends no line at all.
const WATCH_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct ReadCounts {
    /// How often each key that is counted has been read.
    reads: HashMap<Arc<[u8]>, usize>,
    /// The keys by their number of reads. A key also stays in the lists of its earlier counts.
    by_reads: [Vec<Arc<[u8]>>; MAX_READS],
    /// The memory that the counted keys take.
    bytes: usize,
    /// The hashes of the keys that were copied ahead of their turn.
    taken: HashSet<u64>,
    /// The keys that have been copied. A key that is mistaken for one of them only waits for its
    /// turn.
    copied: BloomFilter,
}

impl ReadCounts {
    pub fn new(keys: u64) -> Self {
        let copied = key_filter::for_keys(keys);
        Self {
            reads: HashMap::new(),
            by_reads: Default::default(),
            bytes: 0,
            taken: HashSet::new(),
            copied,
        }
    }

    pub fn handle_read(&mut self, key: &[u8]) {
        let (key, reads) = match self.reads.get_key_value(key) {
            Some((key, &reads)) => (key.clone(), reads),
            None if !self.may_count(key) => return,
            None => {
                self.bytes += KEY_OVERHEAD + key.len();
                (key.into(), 0)
            }
        };
        if let Some(list) = self.by_reads.get_mut(reads) {
            list.push(key.clone());
            self.reads.insert(key, reads + 1);
        }
    }

    /// Whether to begin counting the reads of a key.
    fn may_count(&self, key: &[u8]) -> bool {
        let has_room = self.bytes < MEMORY && self.taken.len() < MAX_TAKEN;
        has_room && !self.copied.contains(key)
    }

    /// Takes out the key that has been read most often, to be copied ahead of its turn.
    pub fn take(&mut self) -> Option<Vec<u8>> {
        loop {
            let key = self.by_reads.iter_mut().rev().find_map(Vec::pop)?;
            if self.reads.contains_key(&key) {
                self.taken.insert(xxh3_64(&key));
                self.forget(&key);
                return Some(key.to_vec());
            }
        }
    }

    /// Takes note that a key's turn has come, and returns whether it has yet to be copied.
    pub fn handle_listed(&mut self, key: &[u8]) -> bool {
        self.forget(key);
        !self.taken.contains(&xxh3_64(key))
    }

    /// Stops counting a key. The copier's own read of it will be seen too, and must not count.
    fn forget(&mut self, key: &[u8]) {
        self.copied.insert(key);
        if self.reads.remove(key).is_some() {
            self.bytes -= KEY_OVERHEAD + key.len();
        }
    }
}

/// Gives `each` the key of every hit. memcached drops lines rather than wait for their reader.
pub async fn watch(memcached: &Endpoint, mut each: impl FnMut(&[u8])) -> io::Result<Infallible> {
    let mut connection = memcached.connect(WATCH_TIMEOUT).await?;
    let mut key = Vec::new();
    connection.push("watch fetchers", None).ok().await?;
    loop {
        let mut words = Words(connection.line().await?);
        let Some(encoded) = words.find_map(|word| word.strip_prefix(b"key=")) else {
            continue;
        };
        if words.any(|word| word == b"status=found") {
            key.clear();
            key.extend(percent_decode(encoded));
            each(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_read_key_goes_first_and_none_goes_twice() {
        let mut read_counts = ReadCounts::new(1000);
        for &key in b"abbcccccccccccd" {
            read_counts.handle_read(&[key]);
        }
        assert!(read_counts.handle_listed(b"d"));
        assert_eq!(
            [read_counts.take(), read_counts.take()],
            [Some(b"c".into()), Some(b"b".into())]
        );
        for &key in b"cd" {
            read_counts.handle_read(&[key]);
        }
        assert_eq!(
            [read_counts.take(), read_counts.take()],
            [Some(b"a".into()), None]
        );
        assert!(!read_counts.handle_listed(b"c"));
        assert_eq!(read_counts.bytes, 0);
    }
}
