//! Hot keys: finding them, and answering their reads from short-lived copies, which are in the near
//! cache or on other members.

pub mod copy;
mod loads;
mod near;
mod recent_reads;
mod settings;
mod sketch;
mod writes;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64;

pub use self::loads::MemberLoads;
use self::near::NearCache;
pub use self::near::{CachedValue, FetchId, NearEntry};
use self::settings::covers;
pub use self::settings::{BoundedLoad, HotSettings, NearCacheSettings};
use self::sketch::{HotCount, Sketch};
pub use self::writes::RecentWrites;
use super::event::PoolMember;
use super::meta_call::MetaCall;
use super::pool::Pool;
use super::pools::Pools;
use super::status::{HotKey, ProxyStatus};
use crate::handoff::MemberId;
use crate::protocol::reply::Reply;
use crate::protocol::{Effect, Query, Request, Shape, render};
use crate::time::Time;

/// The copies from which one engine may answer the reads of one key.
#[derive(Default)]
pub struct LocalCopies {
    /// The near cache is on for the key.
    pub has_near_cache: bool,
    /// The near cache has a value that it would answer with now.
    pub near_entry: Option<NearEntry>,
    /// The key's reads may be going to copies on other members, since it is hot.
    pub is_spread: bool,
}

/// Wherever a method takes a `hash`, that is the XXH3 of the request's key.
pub struct HotKeys {
    /// `None` unless there are copies of either kind.
    settings: Option<HotSettings>,
    near_cache: Option<NearCache>,
    sketch: Sketch,
    loads: MemberLoads,
    status: Arc<ProxyStatus>,
    /// This engine's index among those that share the status.
    thread: usize,
}

impl HotKeys {
    pub fn new(
        settings: Option<HotSettings>,
        status: Arc<ProxyStatus>,
        thread: usize,
        now: Time,
    ) -> Self {
        let mut near_cache = None;
        if let Some(settings) = &settings
            && let Some(near) = &settings.near_cache
        {
            near_cache = Some(NearCache::new(near, status.clone()));
        }
        Self {
            settings,
            near_cache,
            sketch: Sketch::new(now),
            loads: MemberLoads::default(),
            status,
            thread,
        }
    }

    #[inline]
    pub fn count_read(&mut self, hash: u64, key: &[u8]) {
        self.sketch.observe(hash, key);
    }

    /// Takes a request when it is sent, and again when it is answered. If it writes, no older copy
    /// is used afterwards.
    #[inline(always)]
    pub fn note_request(&self, query: &Query, now: Time) {
        if let Some(settings) = &self.settings
            && query.effect() != Effect::Read
            && settings.covers(query.key)
        {
            settings.writes.note_write(xxh3_64(query.key), now);
        }
    }

    /// `None` unless there are copies of either kind.
    pub fn recent_writes(&self) -> Option<Arc<RecentWrites>> {
        Some(self.settings.as_ref()?.writes.clone())
    }

    /// Publishes the near cache's size, and about once a second the hottest keys.
    pub fn tick(&mut self, pools: &Pools, now: Time) {
        if let Some(hottest) = self.sketch.decay(now) {
            let keys = hottest.iter().filter_map(|hot| describe(hot, pools));
            self.status.publish_hot_keys(self.thread, keys.collect());
            if let Some(near_cache) = &mut self.near_cache {
                near_cache.sweep(now);
            }
        }
        let bytes = self.near_cache.as_ref().map_or(0, NearCache::bytes);
        self.status.near_cache_bytes[self.thread].store(bytes, Relaxed);
    }

    pub fn local_copies(&self, key: &[u8], now: Time) -> LocalCopies {
        let mut copies = LocalCopies::default();
        let Some(settings) = &self.settings else {
            return copies;
        };
        let hash = xxh3_64(key);
        if let (Some(near), Some(cache)) = (&settings.near_cache, &self.near_cache) {
            copies.has_near_cache = covers(&near.prefixes, key);
            copies.near_entry = cache.inspect(key, hash, &settings.writes, now);
        }
        if let Some(bounded) = &settings.bounded_load {
            copies.is_spread = covers(&bounded.prefixes, key) && self.sketch.is_hot(hash);
        }
        copies
    }

    // The near cache.

    #[inline]
    pub fn has_near_cache(&self) -> bool {
        self.near_cache.is_some()
    }

    /// The near cache's value for a read, if that `has_room` for its size. No write of the key may
    /// be ahead of the read.
    #[inline]
    pub fn read_near(
        &mut self,
        request: &Request,
        hash: u64,
        has_room: impl FnOnce(usize) -> bool,
        now: Time,
    ) -> Option<&CachedValue> {
        let query = &request.query;
        let settings = self.settings.as_ref()?;
        let near_settings = settings.near_cache.as_ref()?;
        let near_cache = self.near_cache.as_mut()?;
        let is_served = render::needs_only_value(request.shape, query)
            || (near_settings.serves_cas && render::needs_only_value_and_cas(request.shape, query));
        if !is_served || !covers(&near_settings.prefixes, query.key) {
            return None;
        }
        let value = near_cache.get(query.key, hash, &settings.writes, has_room, now)?;
        self.sketch.observe(hash, query.key);
        Some(value)
    }

    pub fn fits_near_cache(&self, size: usize) -> bool {
        self.near_cache
            .as_ref()
            .is_some_and(|cache| cache.fits(size))
    }

    #[inline]
    pub fn has_near_calls(&self) -> bool {
        self.near_cache.as_ref().is_some_and(NearCache::has_calls)
    }

    /// The next request that the near cache wants sent. If it is a fetch, its end must be passed to
    /// [`Self::handle_near_fetch`].
    #[inline]
    pub fn poll_near_call(&mut self) -> Option<(MetaCall, Option<FetchId>)> {
        self.near_cache.as_mut()?.poll_call()
    }

    /// Takes a fetch's reply with the salt of its member, if there is a reply.
    pub fn handle_near_fetch(&mut self, fetch: FetchId, key: &[u8], reply: Option<(Reply, u64)>) {
        if let Some(near_cache) = &mut self.near_cache {
            near_cache.handle_fetch(fetch, key, reply);
        }
    }

    // Copies on other members.

    #[inline]
    pub fn is_load_bounded(&self) -> bool {
        self.bounded_load().is_some()
    }

    #[inline]
    fn bounded_load(&self) -> Option<&BoundedLoad> {
        self.settings.as_ref()?.bounded_load.as_ref()
    }

    /// The member whose copy is to take a read, if the key is hot and its `owner` has too many
    /// reads. The read is counted for the member that takes it.
    pub fn choose_holder(
        &self,
        query: &Query,
        shape: Shape,
        hash: u64,
        owner: MemberId,
        pool: &Pool,
    ) -> Option<PoolMember> {
        // A read that shares another's costs its member nothing.
        if pool.members.would_share(owner, query) {
            return None;
        }
        let member = self
            .member_with_room(query, shape, hash, pool)
            .unwrap_or(owner);
        let chosen = PoolMember {
            pool: pool.id,
            member,
        };
        if member == owner {
            self.loads.add(chosen);
            return None;
        }
        let copy_key = copy::copy_key(query.key);
        if !pool.members.would_share(member, &Query::get(&copy_key)) {
            self.loads.add(chosen);
        }
        Some(chosen)
    }

    /// `None` unless a copy may answer the request.
    fn member_with_room(
        &self,
        query: &Query,
        shape: Shape,
        hash: u64,
        pool: &Pool,
    ) -> Option<MemberId> {
        let bounded = self.bounded_load()?;
        if !covers(&bounded.prefixes, query.key) || !self.sketch.is_hot(hash) {
            return None;
        }
        // A copy is made from the reply to such a read, so that reply must have the item's flags.
        let has_flags = query.line.is_empty() || query.returns_flags();
        if !has_flags || !render::needs_only_value(shape, query) {
            return None;
        }
        self.loads
            .first_with_room(pool.id, pool.view(), query.key, bounded.factor)
    }

    pub fn loads(&self) -> MemberLoads {
        self.loads.clone()
    }

    /// The counts mean nothing once the pools, or their keys, have changed.
    pub fn forget_loads(&self) {
        self.loads.clear();
    }
}

fn describe(hot: &HotCount, pools: &Pools) -> Option<HotKey> {
    let pool = pools.get(pools.routes().find(&hot.key)?)?;
    let (ring, _) = pool.view().ring()?;
    Some(HotKey {
        key: Some(hot.key.escape_ascii().to_string()),
        pool: pool.status.name.clone(),
        member: ring.owner_identity(&hot.key)?.name.clone(),
        reads_per_second: hot.reads_per_second,
    })
}
