//! What the engines of one proxy tell the admin port, apart from what belongs to a pool.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use super::stats_histories::StatsHistories;
use super::traffic::SharedTraffic;
use crate::sync::lock;

pub const HOT_KEYS_SHOWN: usize = 5;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HotKey {
    /// The key, escaped. Readers on other hosts are not shown it.
    pub key: Option<String>,
    #[serde(default)]
    pub pool: String,
    pub member: String,
    pub reads_per_second: f64,
}

#[derive(Default)]
pub struct ProxyStatus {
    pub stopping: AtomicBool,
    pub traffic: Arc<SharedTraffic>,
    pub unrouted: AtomicU64,
    pub clients: AtomicUsize,
    pub clients_refused: AtomicU64,
    pub clients_evicted: AtomicU64,
    pub handshakes_refused: AtomicU64,
    pub logins_refused: AtomicU64,
    pub near_cache_hits: AtomicU64,
    pub near_cache_fills: AtomicU64,
    /// The bytes in buffers and in the near cache, by thread.
    pub buffered: Vec<AtomicUsize>,
    pub near_cache_bytes: Vec<AtomicUsize>,
    pub(super) stats_histories: Mutex<StatsHistories>,
    hot_keys: Mutex<BTreeMap<usize, Vec<HotKey>>>,
}

impl ProxyStatus {
    pub fn new(threads: usize) -> Self {
        let by_thread = || (0..threads).map(|_| AtomicUsize::new(0)).collect();
        Self {
            traffic: Arc::new(SharedTraffic::new(threads)),
            buffered: by_thread(),
            near_cache_bytes: by_thread(),
            ..Self::default()
        }
    }

    pub fn publish_hot_keys(&self, thread: usize, keys: Vec<HotKey>) {
        lock(&self.hot_keys).insert(thread, keys);
    }

    /// The hottest keys of all threads together, the hottest first.
    pub fn hot_keys(&self) -> Vec<HotKey> {
        let mut merged: Vec<HotKey> = Vec::new();
        for hot in lock(&self.hot_keys).values().flatten() {
            match merged.iter_mut().find(|other| other.key == hot.key) {
                Some(other) => other.reads_per_second += hot.reads_per_second,
                None => merged.push(hot.clone()),
            }
        }
        merged.sort_by(|a, b| b.reads_per_second.total_cmp(&a.reads_per_second));
        merged.truncate(HOT_KEYS_SHOWN);
        merged
    }
}
