//! Reads two things from memcached's slab classes: how often the gates and tallies were changed, and how old evicted
//! items were.

use std::collections::HashMap;
use std::time::Duration;

use crate::handoff::PADDED_SIZE;
use crate::stats::{Counter, Counters, Stats, number};
use crate::time::Time;

/// An eviction says something of the cache's size for this long.
const MAX_EVICTION_AGE: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
struct Class {
    own: Counters,
    /// `None` until first read.
    evictions: Option<u64>,
    /// When it last evicted, and for how many seconds that item had been idle.
    last_eviction: Option<(Time, u64)>,
}

/// memcached leaves an empty class out of `stats items`, so what each has counted is remembered.
#[derive(Debug, Default)]
pub struct Classes(HashMap<String, Class>);

impl Classes {
    /// Returns the increments and decrements of memring's counters since the last call.
    pub fn update(&mut self, items: &Stats, slabs: &Stats, now: Time) -> Counters {
        let mut new = Counters::default();
        for id in slabs
            .keys()
            .filter_map(|name| name.strip_suffix(":chunk_size"))
        {
            let (of_items, of_slabs) = (
                |name| number(items, &format!("items:{id}:{name}")),
                |name| number(slabs, &format!("{id}:{name}")),
            );
            let class = self.0.entry(id.into()).or_default();
            let mut own = Counters::default();
            // Gates and tallies are padded, so they are the only counters in a class of this size. An application's
            // counter is smaller even with the longest key.
            if of_slabs("chunk_size") > PADDED_SIZE as u64 && id != "1" {
                own[Counter::IncrHits] = of_slabs("incr_hits") as i64;
                own[Counter::DecrHits] = of_slabs("decr_hits") as i64;
            }
            own = own.max(class.own);
            new = new + own - std::mem::replace(&mut class.own, own);

            let evictions = of_items("evicted").max(class.evictions.unwrap_or(0));
            if class
                .evictions
                .replace(evictions)
                .is_some_and(|earlier| evictions > earlier)
            {
                class.last_eviction = Some((now, of_items("evicted_time")));
            }
        }
        new
    }

    /// The shortest idle time of an evicted item, among the classes that have evicted lately.
    pub fn evicted_age(&self, now: Time) -> Option<u64> {
        let evictions = self.0.values().filter_map(|class| class.last_eviction);
        evictions
            .filter(|&(at, _)| now.since(at) <= MAX_EVICTION_AGE)
            .map(|(_, age)| age)
            .min()
    }
}
