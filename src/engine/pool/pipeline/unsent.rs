//! The reads at the end of a pipeline that have not been written yet. A later read of the same key
//! can share one.
//!
//! Sharing keeps the promise Fresh: the shared read reaches the member after both were asked for,
//! and no write lies between them.

use hashbrown::HashTable;

use crate::protocol::{Expect, MetaVerb, Query};

/// A distance among the unsent reads, in the two queues of a pipeline.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub requests: usize,
    /// The bytes of those requests' keys and lines.
    pub bytes: usize,
}

/// Finds an unsent read by the hash of its key.
#[derive(Default)]
pub struct UnsentReads {
    /// For the hash of each key, what comes before its last read. Sharing an earlier read could
    /// show a client a newer value and then an older.
    places: HashTable<(u64, Place)>,
    /// The size of all unsent reads together.
    total: Place,
}

impl UnsentReads {
    /// Whether two such reads in a row get the same reply. A read that returns the item's usage
    /// would show the first read to the second.
    #[inline]
    pub fn may_share(read: &Query) -> bool {
        match read.expect {
            Expect::Meta(MetaVerb::Get) => !read.returns_usage(),
            expect => expect != Expect::Debug,
        }
    }

    /// The last read of the key with `hash`. Its place counts from the end of the pipeline, and
    /// includes it.
    #[inline]
    pub fn find(&self, hash: u64) -> Option<Place> {
        let (_, before) = self.places.find(hash, |&(other, _)| other == hash)?;
        Some(Place {
            requests: self.total.requests - before.requests,
            bytes: self.total.bytes - before.bytes,
        })
    }

    /// Notes a read that has been pushed, whose key and line have `bytes` together.
    #[inline]
    pub fn push(&mut self, hash: u64, bytes: usize) {
        self.places
            .entry(hash, |&(other, _)| other == hash, |&(hash, _)| hash)
            .insert((hash, self.total));
        self.total.requests += 1;
        self.total.bytes += bytes;
    }

    /// Forgets the reads, because they are being written or some other request follows them.
    #[inline]
    pub fn clear(&mut self) {
        if self.total.requests > 0 {
            self.places.clear();
            self.total = Place::default();
        }
    }
}
