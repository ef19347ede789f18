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
        if bounded_load.is_none() && near_cache.is_none() {
            return None;
        }
        Some(Self {
            bounded_load,
            near_cache,
            writes: Arc::default(),
        })
    }

    /// Whether a read of `key` may be answered from a copy of either kind.
    pub(super) fn covers(&self, key: &[u8]) -> bool {
        if let Some(bounded) = &self.bounded_load
            && covers(&bounded.prefixes, key)
        {
            return true;
        }
        let near_cache = self.near_cache.as_ref();
        near_cache.is_some_and(|near| covers(&near.prefixes, key))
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
    /// Whether reads that return a cas are answered too.
    pub serves_cas: bool,
}

#[inline]
pub(super) fn covers(prefixes: &[String], key: &[u8]) -> bool {
    prefixes.is_empty()
        || prefixes
            .iter()
            .any(|prefix| key.starts_with(prefix.as_bytes()))
}
