//! Reads two things from memcached's slab classes: how often the gates and tallies were changed,
//! and how old evicted items were.

use std::collections::HashMap;
use std::time::Duration;

use crate::handoff::PADDED_SIZE;
use crate::stats::{Counter, Counters, Stats, number};
use crate::time::Time;

/// An eviction says something of the cache's size for this long.
const MAX_EVICTION_AGE: Duration = Duration::from_secs(60);

/// What one slab class has counted so far.
#[derive(Debug, Default)]
struct ClassHistory {
    /// The increments and decrements of gates and tallies.
    own: Counters,
    /// `None` until the class is first read.
    evictions: Option<u64>,
    last_eviction: Option<LastEviction>,
}

#[derive(Clone, Copy, Debug)]
struct LastEviction {
    noticed: Time,
    /// How long the evicted item had been idle.
    idle_seconds: u64,
}

/// memcached leaves an empty class out of `stats items`, so what each has counted is remembered.
#[derive(Debug, Default)]
pub struct ClassHistories(HashMap<String, ClassHistory>);

impl ClassHistories {
    /// Returns the increments and decrements of memring's counters since the last call.
    pub fn update(&mut self, items: &Stats, slabs: &Stats, now: Time) -> Counters {
        let mut new = Counters::default();
        for name in slabs.keys() {
            let Some(id) = name.strip_suffix(":chunk_size") else {
                continue;
            };
            let of_items = |name| number(items, &format!("items:{id}:{name}"));
            let of_slabs = |name| number(slabs, &format!("{id}:{name}"));
            let class = self.0.entry(id.into()).or_default();

            // Gates and tallies are padded, so they are the only counters in a class of this size.
            // An application's counter is smaller even with the longest key.
            let mut own = Counters::default();
            if of_slabs("chunk_size") > PADDED_SIZE as u64 && id != "1" {
                own[Counter::IncrHits] = of_slabs("incr_hits") as i64;
                own[Counter::DecrHits] = of_slabs("decr_hits") as i64;
            }
            own = own.max(class.own);
            new = new + own - class.own;
            class.own = own;

            let evictions = of_items("evicted").max(class.evictions.unwrap_or(0));
            if class.evictions.is_some_and(|earlier| evictions > earlier) {
                class.last_eviction = Some(LastEviction {
                    noticed: now,
                    idle_seconds: of_items("evicted_time"),
                });
            }
            class.evictions = Some(evictions);
        }
        new
    }

    /// The shortest idle time of an evicted item, among the classes that have evicted lately.
    pub fn evicted_age(&self, now: Time) -> Option<u64> {
        let evictions = self.0.values().filter_map(|class| class.last_eviction);
        let recent = evictions.filter(|eviction| now.since(eviction.noticed) <= MAX_EVICTION_AGE);
        recent.map(|eviction| eviction.idle_seconds).min()
    }
}
