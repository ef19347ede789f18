//! The counters of memcached that tell what the applications do.

use std::ops::{Add, Index, IndexMut, Sub};

use serde::{Deserialize, Serialize};

/// One counter. The variants are in the order of [`NAMES`], which is part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Counter {
    CmdGet,
    GetHits,
    GetMisses,
    CmdSet,
    TotalItems,
    CmdTouch,
    TouchHits,
    TouchMisses,
    DeleteHits,
    DeleteMisses,
    IncrHits,
    IncrMisses,
    DecrHits,
    DecrMisses,
    CasHits,
    CasMisses,
    CasBadval,
    Evictions,
}

const NAMES: [&str; Counter::Evictions as usize + 1] = [
    "cmd_get",
    "get_hits",
    "get_misses",
    "cmd_set",
    "total_items",
    "cmd_touch",
    "touch_hits",
    "touch_misses",
    "delete_hits",
    "delete_misses",
    "incr_hits",
    "incr_misses",
    "decr_hits",
    "decr_misses",
    "cas_hits",
    "cas_misses",
    "cas_badval",
    "evictions",
];

impl Counter {
    pub fn name(self) -> &'static str {
        NAMES[self as usize]
    }
}

/// A value for each [`Counter`]. A value may be negative, since some are differences.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters([i64; NAMES.len()]);

impl Counters {
    /// `stat` gives the value of a counter by its name in `stats`.
    pub fn read(stat: impl Fn(&str) -> u64) -> Self {
        Self(NAMES.map(|name| stat(name).try_into().unwrap_or(i64::MAX)))
    }

    /// Every counter has this `value`.
    pub fn all(value: i64) -> Self {
        Self([value; NAMES.len()])
    }

    /// The counter with that name in `stats`.
    pub fn named(&self, name: &str) -> Option<i64> {
        let index = NAMES.iter().position(|&known| known == name)?;
        Some(self.0[index])
    }

    /// The greater value of each counter.
    pub fn max(self, other: Self) -> Self {
        self.combine(other, i64::max)
    }

    fn combine(self, other: Self, combine: fn(i64, i64) -> i64) -> Self {
        Self(std::array::from_fn(|index| {
            combine(self.0[index], other.0[index])
        }))
    }
}

impl Add for Counters {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, i64::saturating_add)
    }
}

impl Sub for Counters {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.combine(other, i64::saturating_sub)
    }
}

impl Index<Counter> for Counters {
    type Output = i64;

    fn index(&self, counter: Counter) -> &i64 {
        &self.0[counter as usize]
    }
}

impl IndexMut<Counter> for Counters {
    fn index_mut(&mut self, counter: Counter) -> &mut i64 {
        &mut self.0[counter as usize]
    }
}
