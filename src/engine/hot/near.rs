//! The near cache: hot values that one thread keeps, and answers reads from without asking a member.
//!
//! A client's read never waits for it, and is never changed by it. Values come from *fills*, which are reads of the
//! cache's own. A value's age counts from before its fill was sent.

use std::cell::Cell;
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use quick_cache::Weighter;
use quick_cache::unsync::Cache;

use super::admission::Admission;
use super::settings::{NearCacheSettings, covers};
use super::writes::RecentWrites;
use crate::engine::meta_call::MetaCall;
use crate::engine::status::ProxyStatus;
use crate::protocol::reply::Reply;
use crate::protocol::reply::TimeLeft;
use crate::protocol::words::Line;
use crate::protocol::{MetaVerb, cas};
use crate::time::Time;
use crate::{handoff, replication};

/// What an entry takes beyond its key and its value, with the cache's tables at their emptiest.
const ENTRY_OVERHEAD: usize = 320;
/// One value may take this fraction of the cache.
const LARGEST_SHARE: usize = 16;
/// After fills that served no read, up to two to the power of this many reads pass before the next.
const MAX_BACKOFF: u8 = 8;

/// Names a fill, so that its reply finds its entry.
#[derive(Clone, Copy, Debug)]
pub struct Fill {
    hash: u64,
    asked: Time,
}

pub struct Item {
    pub flags: u64,
    pub value: Box<[u8]>,
    expires: Time,
}

impl Item {
    /// `None` for an item that has been invalidated or is being recomputed. Its readers must see those marks.
    fn new(reply: &Reply, asked: Time, max_age: Duration) -> Option<Self> {
        let value = reply.value.filter(|_| !reply.is_marked())?;
        let life = match reply.time_left()? {
            TimeLeft::Unlimited => max_age,
            // memcached's clock may be about to tick.
            TimeLeft::Seconds(seconds) => {
                max_age.min(Duration::from_secs(seconds.checked_sub(1)?.into()))
            }
        };
        Some(Self {
            flags: reply.flags(),
            value: value.into(),
            expires: asked + life,
        })
    }
}

/// Makes the fills of a key rare while they serve no read: it may be missing, too large, or written as often as read.
#[derive(Clone, Copy, Default)]
struct Backoff {
    unused_fills: u8,
    reads_to_pass: u16,
}

impl Backoff {
    fn after_fill(self) -> Self {
        Self {
            unused_fills: MAX_BACKOFF.min(self.unused_fills + 1),
            reads_to_pass: (1 << self.unused_fills) - 1,
        }
    }
}

/// The result of a key's last fill.
struct Entry {
    key: Box<[u8]>,
    asked: Time,
    item: Option<Item>,
    backoff: Cell<Backoff>,
}

impl Entry {
    /// From here on it is filled again, so that a hot key's readers never all go to the owner at once.
    fn is_ageing(&self, item: &Item, now: Time) -> bool {
        now.since(self.asked) >= item.expires.since(self.asked) / 4 * 3
    }

    /// Takes a read that finds the `usable` item or none. Returns whether a fill is due.
    #[inline]
    fn handle_read(&self, usable: Option<&Item>, now: Time) -> bool {
        let backoff = if usable.is_some() {
            Backoff::default()
        } else {
            self.backoff.get()
        };
        self.backoff.set(Backoff {
            reads_to_pass: backoff.reads_to_pass.saturating_sub(1),
            ..backoff
        });
        backoff.reads_to_pass == 0 && usable.is_none_or(|item| self.is_ageing(item, now))
    }
}

#[derive(Clone)]
struct Bytes;

impl Weighter<u64, Entry> for Bytes {
    fn weight(&self, _: &u64, entry: &Entry) -> u64 {
        (ENTRY_OVERHEAD + entry.key.len() + entry.item.as_ref().map_or(0, |item| item.value.len()))
            as u64
    }
}

pub struct NearCache {
    settings: NearCacheSettings,
    /// By the XXH3 of their key. Those that are read again outlast those that are not.
    entries: Cache<u64, Entry, Bytes>,
    admission: Admission,
    /// The keys whose fill has not ended.
    filling: HashSet<u64>,
    calls: VecDeque<(MetaCall, Option<Fill>)>,
    status: Arc<ProxyStatus>,
}

impl NearCache {
    pub fn new(settings: NearCacheSettings, status: Arc<ProxyStatus>) -> Self {
        let entries = Cache::with_weighter(settings.size as u64, Bytes);
        let admission = Admission::new(settings.max_age);
        Self {
            settings,
            entries,
            admission,
            filling: HashSet::new(),
            calls: VecDeque::new(),
            status,
        }
    }

    #[inline]
    pub fn covers(&self, key: &[u8]) -> bool {
        covers(&self.settings.prefixes, key)
    }

    pub fn largest_value(&self) -> usize {
        self.settings.size / LARGEST_SHARE
    }

    pub fn bytes(&self) -> usize {
        self.entries.weight() as usize
    }

    /// The item to answer a read with, if that `may_take` it. `now` must be no earlier than when the read arrived.
    #[inline]
    pub fn get(
        &mut self,
        key: &[u8],
        hash: u64,
        writes: &RecentWrites,
        may_take: impl FnOnce(&Item) -> bool,
        now: Time,
    ) -> Option<&Item> {
        let entry = self.entries.get(&hash).filter(|entry| *entry.key == *key);
        let is_current = |entry: &&Entry| entry.asked > writes.last_write(hash, now);
        let item = entry
            .filter(is_current)
            .and_then(|entry| entry.item.as_ref())
            .filter(|item| now < item.expires);
        let is_due = match entry {
            Some(entry) => entry.handle_read(item, now),
            None => {
                self.admission.admits(hash, now)
                    && handoff::is_application_key(key)
                    && !replication::is_own_key(key)
            }
        };
        if is_due && self.filling.insert(hash) {
            self.status.near_cache_fills.fetch_add(1, Relaxed);
            let call = MetaCall::new(MetaVerb::Get, key, None, |line| line.word(b"v f t c"));
            self.calls
                .push_back((call, Some(Fill { hash, asked: now })));
        }
        item.filter(|item| may_take(item))
            .inspect(|_| _ = self.status.near_cache_hits.fetch_add(1, Relaxed))
    }

    /// The next request to send. If it is a fill, its end is due at [`Self::handle_fill`].
    #[inline]
    pub fn poll_call(&mut self) -> Option<(MetaCall, Option<Fill>)> {
        self.calls.pop_front()
    }

    #[inline]
    pub fn has_calls(&self) -> bool {
        !self.calls.is_empty()
    }

    /// Takes a fill's reply with the salt of its member, if there is one.
    pub fn handle_fill(
        &mut self,
        Fill { hash, asked }: Fill,
        key: &[u8],
        reply: Option<(Reply, u64)>,
    ) {
        // The fill has won the right to refresh an invalidated item. Invalidating it again passes that on to a client.
        if let Some((reply, salt)) = reply.filter(|(reply, _)| reply.wins()) {
            let call = MetaCall::new(MetaVerb::Delete, key, None, |line| {
                line.word(b"I").number(b"C", cas::salted(reply.cas(), salt))
            });
            self.calls.push_back((call, None));
        }
        self.filling.remove(&hash);
        let fits = |(reply, _): &(Reply, u64)| reply.raw.len() <= self.largest_value();
        let item = reply
            .filter(fits)
            .and_then(|(reply, _)| Item::new(&reply, asked, self.settings.max_age));
        let backoff = self
            .entries
            .peek(&hash)
            .map(|entry| entry.backoff.get())
            .unwrap_or_default()
            .after_fill();
        let entry = Entry {
            key: key.into(),
            asked,
            item,
            backoff: backoff.into(),
        };
        // Only reads protect an entry from eviction, so replacing it must not count as a use.
        if let Err((hash, entry)) = self.entries.replace(hash, entry, true) {
            self.entries.insert(hash, entry);
        }
    }

    /// Drops the keys that are no longer read.
    pub fn sweep(&mut self, now: Time) {
        self.entries
            .retain(|_, entry| now.since(entry.asked) < 2 * self.settings.max_age);
    }
}
