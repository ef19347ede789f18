//! The two ways to trade freshness for hot keys, and the keys that each applies to.

use std::sync::Arc;
use std::time::Duration;

use super::writes::RecentWrites;

/// Every engine of a process has a clone.
#[derive(Clone, Debug)]
pub struct HotSettings {
    pub bounded_load: Option<BoundedLoad>,
    pub near_cache: Option<NearCacheSettings>,
    pub(super) writes: Arc<RecentWrites>,
}

impl HotSettings {
    /// `None` if neither is on. Writes then need not be remembered.
    pub fn new(
        bounded_load: Option<BoundedLoad>,
        near_cache: Option<NearCacheSettings>,
    ) -> Option<Self> {
        (bounded_load.is_some() || near_cache.is_some()).then(|| Self {
            bounded_load,
            near_cache,
            writes: Arc::default(),
        })
    }

    /// Whether a read of `key` may be answered from a copy of either kind.
    pub(super) fn covers(&self, key: &[u8]) -> bool {
        self.bounded_load
            .as_ref()
            .is_some_and(|bounded| covers(&bounded.prefixes, key))
            || self
                .near_cache
                .as_ref()
                .is_some_and(|near| covers(&near.prefixes, key))
    }
}

/// The settings of consistent hashing with bounded loads.
#[derive(Clone, Debug)]
pub struct BoundedLoad {
    /// No member is to get more than this times the mean number of reads.
    pub factor: f64,
    /// The keys that may be copied. Empty for all.
    pub prefixes: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct NearCacheSettings {
    pub max_age: Duration,
    /// The keys that may be kept. Empty for all.
    pub prefixes: Vec<String>,
    /// One engine's share, in bytes.
    pub size: usize,
}

#[inline]
pub(super) fn covers(prefixes: &[String], key: &[u8]) -> bool {
    prefixes.is_empty()
        || prefixes
            .iter()
            .any(|prefix| key.starts_with(prefix.as_bytes()))
}
