//! Hot keys: finding them, and answering their reads from short-lived copies, here or on other members.

mod admission;
pub mod copy;
mod loads;
mod near;
mod settings;
mod sketch;
mod writes;

use std::collections::BTreeMap;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use self::loads::Loads;
pub use self::near::{Fill, Item, NearCache};
use self::settings::covers;
pub use self::settings::{BoundedLoad, HotSettings, NearCacheSettings};
use self::sketch::Sketch;
use self::writes::RecentWrites;
use super::event::{PoolId, PoolMember};
use super::pool::Pool;
use super::pools::Pools;
use super::status::{HotKey, ProxyStatus};
use crate::handoff::MemberId;
use crate::protocol::{Effect, Query, Request, render};
use crate::time::Time;

pub struct HotKeys {
    pub near_cache: Option<NearCache>,
    sketch: Sketch,
    settings: Option<HotSettings>,
    loads: BTreeMap<PoolId, Loads>,
}

impl HotKeys {
    pub fn new(settings: Option<HotSettings>, status: &Arc<ProxyStatus>, now: Time) -> Self {
        let near_cache = settings
            .as_ref()
            .and_then(|settings| settings.near_cache.clone());
        let near_cache = near_cache.map(|near_cache| NearCache::new(near_cache, status.clone()));
        Self {
            near_cache,
            sketch: Sketch::new(now),
            settings,
            loads: BTreeMap::new(),
        }
    }

    #[inline]
    pub fn is_load_bounded(&self) -> bool {
        self.settings
            .as_ref()
            .is_some_and(|settings| settings.bounded_load.is_some())
    }

    /// `None` unless there are copies of either kind.
    #[inline]
    pub fn recent_writes(&self) -> Option<&RecentWrites> {
        self.settings.as_ref().map(|settings| &*settings.writes)
    }

    /// The near cache's item for a read that `may_take` it. No write of the key may be ahead of that read.
    #[inline]
    pub fn read_near(
        &mut self,
        request: &Request,
        hash: u64,
        may_take: impl FnOnce(&Item) -> bool,
        now: Time,
    ) -> Option<&Item> {
        let query = &request.query;
        let writes = &self.settings.as_ref()?.writes;
        let near_cache = self.near_cache.as_mut()?;
        if !near_cache.covers(query.key) || !render::needs_only_value(request.shape, query) {
            return None;
        }
        let item = near_cache.get(query.key, hash, writes, may_take, now)?;
        self.sketch.observe(hash, query.key);
        Some(item)
    }

    /// `hash` is the key's XXH3.
    #[inline]
    pub fn count_read(&mut self, hash: u64, key: &[u8]) {
        self.sketch.observe(hash, key);
    }

    /// The member that is to take a read. It is the `owner`, unless that has too many and the key is hot. A read that
    /// shares another's is no load.
    pub fn choose_member(
        &mut self,
        request: &Request,
        hash: u64,
        owner: MemberId,
        pool: &Pool,
    ) -> MemberId {
        let query = &request.query;
        if pool.members.would_share(owner, query) {
            return owner;
        }
        let may_copy = |bounded: &&BoundedLoad| {
            // A copy is made from the reply to such a read, so that must have the item's flags.
            let has_flags = || query.line.is_empty() || query.flag(b'f').is_some();
            covers(&bounded.prefixes, query.key)
                && self.sketch.is_hot(hash)
                && render::needs_only_value(request.shape, query)
                && has_flags()
        };
        let bounded = self
            .settings
            .as_ref()
            .and_then(|settings| settings.bounded_load.as_ref())
            .filter(may_copy);
        let loads = self.loads.entry(pool.id).or_default();
        let member = bounded
            .and_then(|bounded| loads.first_with_room(query.key, bounded.factor, pool.view()))
            .unwrap_or(owner);
        if member == owner
            || !pool
                .members
                .would_share(member, &Query::get(&copy::copy_key(query.key)))
        {
            loads.add(member);
        }
        member
    }

    /// For a read that went to the key's owner after all.
    pub fn add_load(&mut self, PoolMember { pool, member }: PoolMember) {
        self.loads.entry(pool).or_default().add(member);
    }

    /// The pools, or their keys, have changed.
    pub fn forget_loads(&mut self) {
        self.loads.clear();
    }

    /// Due when a request is sent and again when it is answered. If it writes, no older copy is used afterwards.
    #[inline(always)]
    pub fn note_request(&self, query: &Query, now: Time) {
        if let Some(settings) = &self.settings
            && query.effect() != Effect::Read
            && settings.covers(query.key)
        {
            settings.writes.note_write(xxh3_64(query.key), now);
        }
    }

    /// About once a second, returns the hottest keys.
    pub fn tick(&mut self, pools: &Pools, now: Time) -> Option<Vec<HotKey>> {
        let hottest = self.sketch.decay(now)?;
        self.near_cache
            .iter_mut()
            .for_each(|near_cache| near_cache.sweep(now));
        let describe = |(key, reads_per_second): (&[u8], f64)| {
            let pool = pools.get(pools.routes().find(key)?)?;
            let member = pool.view().ring()?.0.owner_identity(key)?.name.clone();
            Some(HotKey {
                key: Some(key.escape_ascii().to_string()),
                pool: pool.status.name.clone(),
                member,
                reads_per_second,
            })
        };
        Some(hottest.into_iter().filter_map(describe).collect())
    }
}
