//! Decides whether a copy is worth the item that it would evict.
//!
//! memcached treats every store as recent. So a member that takes more keys than it has room for
//! would evict its own latest writes for copies that nobody has touched in hours.

use std::collections::HashMap;
use std::io;

use tokio::time::Instant;

use crate::keeper::link::transfer::Usage;
use crate::net::Connection;
use crate::stats::{Stats, number};

/// The bytes that memcached adds to a key and a value.
const ITEM_OVERHEAD: usize = 59;
/// Larger items are stored in chunks of this size.
const MAX_CHUNK_SIZE: usize = 512 << 10;
/// This is a little above the usual step from one slab class to the next.
const CLASS_STEP: f64 = 1.34;
/// Where a class evicts items that have been read, an unread copy must be this many times less idle
/// than they are.
const READ_WEIGHT: u64 = 16;

/// What memcached says of one slab class.
struct ClassFigures {
    evictions: u64,
    /// The evictions of items that had been read.
    read_evictions: u64,
    /// The items that can be evicted, which the warm ones cannot.
    cold_items: u64,
    /// The idle seconds of the next item to be evicted.
    age: u64,
    is_full: bool,
}

impl ClassFigures {
    fn of(id: &str, items: &Stats, slabs: &Stats) -> Self {
        let of_items = |name| number(items, &format!("items:{id}:{name}"));
        let of_slabs = |name| number(slabs, &format!("{id}:{name}"));
        Self {
            evictions: of_items("evicted"),
            read_evictions: of_items("evicted").saturating_sub(of_items("evicted_unfetched")),
            cold_items: of_items("number").saturating_sub(of_items("number_warm")),
            age: of_items("age"),
            is_full: of_slabs("free_chunks") <= of_slabs("chunks_per_page") / 8 + 1,
        }
    }
}

#[derive(Debug, Default)]
struct SlabClass {
    /// The class holds the items that are larger than `size_below`, up to `chunk_size`.
    size_below: usize,
    chunk_size: usize,
    evictions: u64,
    read_evictions: u64,
    /// Whether the latest victims had mostly been read. `None` until the class evicts in this
    /// handoff.
    evicts_read_items: Option<bool>,
    /// The count of evictions at which the class has evicted most of what it held before the
    /// handoff. `None` if it held nothing.
    max_evictions: Option<u64>,
    /// The most seconds that an unread copy may have been idle. `None` while the class has room.
    longest_idle: Option<u64>,
}

impl SlabClass {
    fn new(figures: &ClassFigures, is_before_copies: bool) -> Self {
        let mut max_evictions = None;
        if is_before_copies && figures.cold_items > 0 {
            // The quarter that is spared covers the copies between two updates.
            max_evictions = Some(figures.evictions + figures.cold_items / 4 * 3);
        }
        Self {
            evictions: figures.evictions,
            read_evictions: figures.read_evictions,
            max_evictions,
            ..Self::default()
        }
    }

    /// `copy_age` is the seconds since the handoff's first copy.
    fn update(&mut self, figures: &ClassFigures, copy_age: u64) {
        let victims = figures.evictions.saturating_sub(self.evictions);
        let read_victims = figures.read_evictions.saturating_sub(self.read_evictions);
        if victims > 0 {
            self.evicts_read_items = Some(2 * read_victims > victims);
        }
        self.evictions = figures.evictions;
        self.read_evictions = figures.read_evictions;

        // The age gives no warning that the class's own items are running out. Behind them lie the
        // first copies, which are the ones that have been read.
        let mut age = figures.age;
        if self.max_evictions.is_some_and(|max| self.evictions >= max) {
            age = age.min(copy_age);
        }
        self.longest_idle = match self.evicts_read_items {
            Some(true) if figures.is_full => Some(age / READ_WEIGHT),
            Some(false) if figures.is_full => Some(age),
            _ => None,
        };
    }

    fn holds(&self, size: usize) -> bool {
        self.size_below < size && size <= self.chunk_size
    }
}

/// Follows the evictions of each slab class through one handoff.
#[derive(Debug, Default)]
pub struct CopyAdmission {
    classes: HashMap<String, SlabClass>,
    /// The time of the first refresh, which comes before the handoff's first copy.
    began: Option<Instant>,
}

impl CopyAdmission {
    /// Reads the slab classes anew. `connection` must owe no reply.
    pub async fn refresh(&mut self, connection: &mut Connection) -> io::Result<()> {
        let items = connection.stats("stats items").await?;
        let slabs = connection.stats("stats slabs").await?;
        let began = *self.began.get_or_insert_with(Instant::now);
        self.update(&items, &slabs, began.elapsed().as_secs());
        Ok(())
    }

    fn update(&mut self, items: &Stats, slabs: &Stats, copy_age: u64) {
        let mut chunk_sizes = Vec::new();
        for name in slabs.keys() {
            if let Some(id) = name.strip_suffix(":chunk_size") {
                chunk_sizes.push((number(slabs, name) as usize, id));
            }
        }
        chunk_sizes.sort_unstable();

        let is_first = self.classes.is_empty();
        let mut listed_below = 0;
        for (chunk_size, id) in chunk_sizes {
            let figures = ClassFigures::of(id, items, slabs);
            let entry = self.classes.entry(id.into());
            let class = entry.or_insert_with(|| SlabClass::new(&figures, is_first));
            class.update(&figures, copy_age);

            // The class below may not be in use, and so not be listed.
            let one_step_below = (chunk_size as f64 / CLASS_STEP) as usize;
            class.size_below = one_step_below.max(listed_below);
            class.chunk_size = chunk_size;
            listed_below = chunk_size;
        }
    }

    /// Whether to store a copy whose key and value have this many bytes together.
    pub fn admits(&self, key_and_value: usize, usage: Usage) -> bool {
        // The idle time of a busy item can mislead, since memcached does not record every use.
        if usage.was_read {
            return true;
        }
        let size = MAX_CHUNK_SIZE.min(ITEM_OVERHEAD + key_and_value);
        let class = self.classes.values().find(|class| class.holds(size));
        let Some(longest_idle) = class.and_then(|class| class.longest_idle) else {
            return true;
        };
        // memcached counts whole seconds, so a value that was just written can show as one second
        // old.
        u64::from(usage.idle) <= longest_idle.max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stats(pairs: &[(&str, u64)]) -> Stats {
        pairs
            .iter()
            .map(|(name, value)| (name.to_string(), value.to_string()))
            .collect()
    }

    #[test]
    fn only_an_unread_copy_that_is_colder_than_its_victim_is_turned_away() {
        let mut admission = CopyAdmission::default();
        let mut admits = |evicted, unread, free| {
            let items = [
                ("items:12:evicted", evicted),
                ("items:12:evicted_unfetched", unread),
                ("items:12:age", 60),
            ];
            let slabs = [
                ("11:chunk_size", 944),
                ("12:chunk_size", 1184),
                ("12:chunks_per_page", 885),
                ("12:free_chunks", free),
            ];
            admission.update(&stats(&items), &stats(&slabs), 0);
            [
                (1000, false, 61),
                (1000, false, 60),
                (1000, false, 3),
                (1000, true, 61),
                (880, false, 61),
            ]
            .map(|(size, was_read, idle)| admission.admits(size, Usage { was_read, idle }))
        };
        assert_eq!(
            admits(5, 5, 0),
            [true; 5],
            "it has not evicted since the copy began"
        );
        assert_eq!(admits(6, 6, 0), [false, true, true, true, true]);
        assert_eq!(
            admits(7, 6, 0),
            [false, false, true, true, true],
            "its victims have been read"
        );
        assert_eq!(admits(7, 6, 800), [true; 5], "it has room again");
    }

    #[test]
    fn unread_copies_stop_before_they_would_evict_the_first_copies() {
        let mut admission = CopyAdmission::default();
        let mut admits = |evicted| {
            let items = [
                ("items:12:number", 900),
                ("items:12:number_warm", 100),
                ("items:12:evicted", evicted),
                ("items:12:evicted_unfetched", evicted),
                ("items:12:age", 60),
            ];
            admission.update(
                &stats(&items),
                &stats(&[("12:chunk_size", 1184), ("12:chunks_per_page", 885)]),
                5,
            );
            [(false, 6), (false, 5), (true, 30)]
                .map(|(was_read, idle)| admission.admits(1000, Usage { was_read, idle }))
        };
        assert_eq!(admits(1000), [true; 3]);
        assert_eq!(admits(1599), [true; 3]);
        assert_eq!(
            admits(1600),
            [false, true, true],
            "it has evicted three quarters of its 800 cold items"
        );
    }
}
