//! Whether a copy is worth the item that it would evict.
//!
//! memcached treats every store as recent. So a member that takes more keys than it has room for would evict its own
//! latest writes for copies that nobody has touched in hours.

use std::collections::HashMap;
use std::io;
use std::time::Instant;

use crate::keeper::link::transfer::Usage;
use crate::net::Connection;
use crate::stats::{Stats, number};

/// What memcached adds to a key and a value.
const ITEM_OVERHEAD: usize = 59;
/// Larger items are stored in chunks of this size.
const MAX_CHUNK_SIZE: usize = 512 << 10;
/// A little above the usual step from one slab class to the next.
const CLASS_STEP: f64 = 1.34;

/// Where a class evicts items that have been read, an unread copy must be this many times less idle than they are.
const READ_WEIGHT: u64 = 16;

#[derive(Debug, Default)]
struct SlabClass {
    /// The class holds items larger than the first size, up to the second.
    sizes: (usize, usize),
    /// memcached's counts of all evictions, and of those that had been read.
    evictions: (u64, u64),
    /// `None` until it has evicted during this handoff. Then, whether the latest victims had mostly been read.
    evicts_read_items: Option<bool>,
    /// When its evictions reach this count, it has evicted most of what it held before. `None` if it held nothing.
    max_evictions: Option<u64>,
    /// While it is full: the most seconds that an unread copy may have been idle.
    longest_idle: Option<u64>,
}

#[derive(Debug, Default)]
pub struct Admission {
    classes: HashMap<String, SlabClass>,
    /// The time of the first refresh, which comes before the handoff's first copy.
    began: Option<Instant>,
}

impl Admission {
    /// `connection` must owe no reply.
    pub async fn refresh(&mut self, connection: &mut Connection) -> io::Result<()> {
        let items = connection.stats("stats items").await?;
        let slabs = connection.stats("stats slabs").await?;
        let copy_age = self
            .began
            .get_or_insert_with(Instant::now)
            .elapsed()
            .as_secs();
        self.update(&items, &slabs, copy_age);
        Ok(())
    }

    fn update(&mut self, items: &Stats, slabs: &Stats, copy_age: u64) {
        let ids = slabs
            .keys()
            .filter_map(|name| Some((name.strip_suffix(":chunk_size")?, number(slabs, name))));
        let sizes = Vec::from_iter(ids);
        let is_first = self.classes.is_empty();
        for &(id, size) in &sizes {
            let of_items = |name| number(items, &format!("items:{id}:{name}"));
            let of_slabs = |name| number(slabs, &format!("{id}:{name}"));
            let evictions = (
                of_items("evicted"),
                of_items("evicted").saturating_sub(of_items("evicted_unfetched")),
            );
            let class = self.classes.entry(id.into()).or_insert_with(|| {
                // Warm items are not evicted. The quarter that is spared covers the copies between two updates.
                let evictable = of_items("number").saturating_sub(of_items("number_warm"));
                let max_evictions =
                    (is_first && evictable > 0).then(|| evictions.0 + evictable / 4 * 3);
                SlabClass {
                    evictions,
                    max_evictions,
                    ..SlabClass::default()
                }
            });
            let (all, read) = std::mem::replace(&mut class.evictions, evictions);
            if evictions.0 > all {
                class.evicts_read_items =
                    Some(2 * evictions.1.saturating_sub(read) > evictions.0 - all);
            }
            let is_full = of_slabs("free_chunks") <= of_slabs("chunks_per_page") / 8 + 1;
            let discount = class
                .evicts_read_items
                .map(|read| if read { READ_WEIGHT } else { 1 });
            // `age` is the idle time of the next item to go. It gives no warning that the class's own items are running
            // out. Behind them lie the first copies, which are the ones that have been read.
            let is_near_copies = class.max_evictions.is_some_and(|max| evictions.0 >= max);
            let age = of_items("age").min(if is_near_copies { copy_age } else { u64::MAX });
            class.longest_idle = discount.filter(|_| is_full).map(|discount| age / discount);
            // The class below may not be in use, and so not listed.
            let below = sizes
                .iter()
                .map(|&(_, other)| other)
                .filter(|&other| other < size)
                .max()
                .unwrap_or(0);
            class.sizes = (
                (below as usize).max((size as f64 / CLASS_STEP) as usize),
                size as usize,
            );
        }
    }

    /// A value that has been read is always taken: memcached does not record every use of a busy item.
    pub fn admits(&self, key_and_value: usize, usage: Usage) -> bool {
        let size = MAX_CHUNK_SIZE.min(ITEM_OVERHEAD + key_and_value);
        let class = self
            .classes
            .values()
            .find(|class| class.sizes.0 < size && size <= class.sizes.1);
        // memcached counts whole seconds, so a value that was written just now can show as one second old.
        let longest_idle = class
            .and_then(|class| class.longest_idle)
            .map_or(u64::MAX, |idle| idle.max(1));
        usage.was_read || u64::from(usage.idle) <= longest_idle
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
        let mut admission = Admission::default();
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
        let mut admission = Admission::default();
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
        assert_eq!([admits(1000), admits(1599)], [[true; 3]; 2]);
        assert_eq!(
            admits(1600),
            [false, true, true],
            "it has evicted three quarters of its 800 cold items"
        );
    }
}
