//! The near cache: hot values that one thread keeps, and answers reads from without asking a
//! member.
//!
//! A client's read never waits for it, and is never changed by it. Values come from *fetches*,
//! which are reads of the cache's own. A value's age counts from before its fetch was sent.

use std::cell::Cell;
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quick_cache::Weighter;
use quick_cache::unsync::Cache;
use xxhash_rust::xxh3::xxh3_64;

use super::recent_reads::RecentReads;
use super::settings::NearCacheSettings;
use super::writes::RecentWrites;
use crate::engine::meta_call::MetaCall;
use crate::engine::status::ProxyStatus;
use crate::protocol::reply::{Reply, TimeLeft};
use crate::protocol::{CopiedItem, MetaLine, cas};
use crate::time::Time;
use crate::{handoff, replication};

/// What an entry takes beyond its key and its value, with the cache's tables at their emptiest.
const ENTRY_OVERHEAD: usize = 320;
/// One value may take this fraction of the cache.
const LARGEST_SHARE: usize = 16;
/// After fetches that served no read, up to two to the power of this many reads pass before the
/// next.
const MAX_BACKOFF: u8 = 8;

/// Names a fetch, so that its reply finds its entry.
#[derive(Clone, Copy, Debug)]
pub struct FetchId {
    hash: u64,
    asked: Time,
}

/// What the operator is told of a cached value.
pub struct NearEntry {
    pub size: usize,
    /// The XXH3 of the value.
    pub checksum: u64,
    pub age: Duration,
    pub time_left: Duration,
}

pub struct CachedValue {
    flags: u64,
    /// As clients see it. Any write since then makes a `cas` with it fail at the member.
    cas: u64,
    value: Box<[u8]>,
    expires: Time,
}

impl CachedValue {
    /// `None` for an item that has been invalidated or is being recomputed. Its readers must see
    /// those marks.
    fn new(reply: &Reply, salt: u64, asked: Time, max_age: Duration) -> Option<Self> {
        if reply.is_marked() {
            return None;
        }
        let value = reply.value?;
        let life = match reply.time_left()? {
            TimeLeft::Unlimited => max_age,
            // memcached's clock may be about to tick.
            TimeLeft::Seconds(seconds) => {
                max_age.min(Duration::from_secs(seconds.checked_sub(1)?.into()))
            }
        };
        Some(Self {
            flags: reply.flags(),
            cas: cas::salted(reply.cas(), salt),
            value: value.into(),
            expires: asked + life,
        })
    }

    #[inline]
    pub fn item(&self) -> CopiedItem<'_> {
        CopiedItem {
            flags: self.flags,
            cas: self.cas,
            value: &self.value,
        }
    }
}

/// Makes the fetches of a key rare while they serve no read: it may be missing, too large, or
/// written as often as read.
#[derive(Clone, Copy, Default)]
struct FetchBackoff {
    unused_fetches: u8,
    reads_to_pass: u16,
}

impl FetchBackoff {
    fn after_fetch(self) -> Self {
        Self {
            unused_fetches: MAX_BACKOFF.min(self.unused_fetches + 1),
            reads_to_pass: (1 << self.unused_fetches) - 1,
        }
    }
}

/// The result of a key's last fetch.
struct CachedKey {
    key: Box<[u8]>,
    asked: Time,
    item: Option<CachedValue>,
    backoff: Cell<FetchBackoff>,
}

impl CachedKey {
    /// The value, unless it has expired or may lack this proxy's write at `last_write`.
    #[inline]
    fn usable(&self, last_write: Time, now: Time) -> Option<&CachedValue> {
        let item = self.item.as_ref()?;
        (self.asked > last_write && now < item.expires).then_some(item)
    }

    /// A value is fetched again in the last quarter of its life, so that a hot key's readers never
    /// all go to the owner at once.
    fn is_ageing(&self, item: &CachedValue, now: Time) -> bool {
        now.since(self.asked) >= item.expires.since(self.asked) / 4 * 3
    }

    /// Takes a read that finds the `usable` item or none. Returns whether a fetch is due.
    #[inline]
    fn handle_read(&self, usable: Option<&CachedValue>, now: Time) -> bool {
        let backoff = if usable.is_some() {
            FetchBackoff::default()
        } else {
            self.backoff.get()
        };
        self.backoff.set(FetchBackoff {
            reads_to_pass: backoff.reads_to_pass.saturating_sub(1),
            ..backoff
        });
        backoff.reads_to_pass == 0 && usable.is_none_or(|item| self.is_ageing(item, now))
    }
}

#[derive(Clone)]
struct BySize;

impl Weighter<u64, CachedKey> for BySize {
    fn weight(&self, _: &u64, entry: &CachedKey) -> u64 {
        let value_size = entry.item.as_ref().map_or(0, |item| item.value.len());
        (ENTRY_OVERHEAD + entry.key.len() + value_size) as u64
    }
}

pub struct NearCache {
    max_age: Duration,
    largest_reply: usize,
    /// By the XXH3 of the key. Entries that are read again outlast those that are not.
    entries: Cache<u64, CachedKey, BySize>,
    recent_reads: RecentReads,
    /// The keys whose fetch has not ended.
    fetching: HashSet<u64>,
    /// The requests that the engine has yet to send.
    calls: VecDeque<(MetaCall, Option<FetchId>)>,
    status: Arc<ProxyStatus>,
}

impl NearCache {
    pub fn new(settings: &NearCacheSettings, status: Arc<ProxyStatus>) -> Self {
        let entries = Cache::with_weighter(settings.size as u64, BySize);
        let recent_reads = RecentReads::new(settings.max_age);
        Self {
            max_age: settings.max_age,
            largest_reply: settings.size / LARGEST_SHARE,
            entries,
            recent_reads,
            fetching: HashSet::new(),
            calls: VecDeque::new(),
            status,
        }
    }

    /// Whether a reply of `size` is small enough to be kept.
    pub fn fits(&self, size: usize) -> bool {
        size <= self.largest_reply
    }

    pub fn bytes(&self) -> usize {
        self.entries.weight() as usize
    }

    /// The value to answer a read with, if that `has_room` for its size. `now` must be no earlier
    /// than when the read arrived.
    #[inline]
    pub fn get(
        &mut self,
        key: &[u8],
        hash: u64,
        writes: &RecentWrites,
        has_room: impl FnOnce(usize) -> bool,
        now: Time,
    ) -> Option<&CachedValue> {
        let mut usable = None;
        let is_fetch_due = match self.entries.get(&hash) {
            Some(entry) if *entry.key == *key => {
                usable = entry.usable(writes.last_write(hash, now), now);
                entry.handle_read(usable, now)
            }
            _ => {
                self.recent_reads.is_repeated(hash, now)
                    && handoff::is_application_key(key)
                    && !replication::is_own_key(key)
            }
        };
        if is_fetch_due && self.fetching.insert(hash) {
            self.status.near_cache_fills.fetch_add(1, Relaxed);
            let line = MetaLine::get(key)
                .return_value()
                .return_flags()
                .return_time_left()
                .return_cas();
            let fetch = FetchId { hash, asked: now };
            self.calls.push_back((line.into(), Some(fetch)));
        }

        let cached = usable?;
        if !has_room(cached.value.len()) {
            return None;
        }
        self.status.near_cache_hits.fetch_add(1, Relaxed);
        Some(cached)
    }

    /// Describes the value that [`Self::get`] would give, without counting a use of it.
    pub fn inspect(
        &self,
        key: &[u8],
        hash: u64,
        writes: &RecentWrites,
        now: Time,
    ) -> Option<NearEntry> {
        let entry = self
            .entries
            .peek(&hash)
            .filter(|entry| *entry.key == *key)?;
        let item = entry.usable(writes.last_write(hash, now), now)?;
        Some(NearEntry {
            size: item.value.len(),
            checksum: xxh3_64(&item.value),
            age: now.since(entry.asked),
            time_left: item.expires.since(now),
        })
    }

    #[inline]
    pub fn poll_call(&mut self) -> Option<(MetaCall, Option<FetchId>)> {
        self.calls.pop_front()
    }

    #[inline]
    pub fn has_calls(&self) -> bool {
        !self.calls.is_empty()
    }

    /// Takes a fetch's reply with the salt of its member, if there is a reply.
    pub fn handle_fetch(&mut self, fetch: FetchId, key: &[u8], reply: Option<(Reply, u64)>) {
        self.fetching.remove(&fetch.hash);
        let mut item = None;
        if let Some((reply, salt)) = reply {
            // The fetch has won the right to refresh an invalidated item. Invalidating the item
            // again passes that right on to a client.
            if reply.wins() {
                let cas = cas::salted(reply.cas(), salt);
                let line = MetaLine::delete(key).invalidate().if_cas(cas);
                self.calls.push_back((line.into(), None));
            }
            if self.fits(reply.raw.len()) {
                item = CachedValue::new(&reply, salt, fetch.asked, self.max_age);
            }
        }

        let backoff = match self.entries.peek(&fetch.hash) {
            Some(earlier) => earlier.backoff.get(),
            None => FetchBackoff::default(),
        };
        let entry = CachedKey {
            key: key.into(),
            asked: fetch.asked,
            item,
            backoff: Cell::new(backoff.after_fetch()),
        };
        // Only reads protect an entry from eviction, so replacing it must not count as a use.
        if let Err((hash, entry)) = self.entries.replace(fetch.hash, entry, true) {
            self.entries.insert(hash, entry);
        }
    }

    /// Drops the keys that are no longer read.
    pub fn sweep(&mut self, now: Time) {
        let max_idle_time = 2 * self.max_age;
        self.entries
            .retain(|_, entry| now.since(entry.asked) < max_idle_time);
    }
}
