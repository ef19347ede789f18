//! Which pool has which keys.

use std::sync::Arc;

use super::event::PoolId;
use super::pool_status::PoolStatus;
use super::prefixes::Prefixes;

#[derive(Clone)]
pub struct PoolRoute {
    pub pool: Arc<PoolStatus>,
    /// The default pool has none, and takes the keys that match no other's.
    pub prefixes: Vec<String>,
}

pub struct RouteTable {
    pub routes: Vec<PoolRoute>,
    prefixes: Prefixes<PoolId>,
}

impl RouteTable {
    /// The replicas of one cache follow each other, in their order.
    pub fn new(routes: Vec<PoolRoute>) -> Self {
        let firsts = routes.chunk_by(is_same_cache).flat_map(<[_]>::first);
        let prefixes = Prefixes::of_pools(firsts.map(|route| (&route.prefixes[..], route.pool.id)));
        Self { routes, prefixes }
    }

    /// The key's pool, or the first of its replicas.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<PoolId> {
        self.prefixes.find(key)
    }

    pub fn pools(&self) -> impl Iterator<Item = &Arc<PoolStatus>> {
        self.routes.iter().map(|route| &route.pool)
    }

    /// Whether `key` is for `pool`, or for the cache that it is a replica of.
    pub fn is_routed_to(&self, key: &[u8], pool: &PoolStatus) -> bool {
        let mut namesakes = self.pools().filter(|other| other.name == pool.name);
        self.find(key) == namesakes.next().map(|first| first.id)
    }

    /// The routes by cache: a single pool, or the replicas.
    pub fn caches(&self) -> impl Iterator<Item = &[PoolRoute]> {
        self.routes.chunk_by(is_same_cache)
    }

    /// The pools of each cache that has replicas.
    pub fn replica_sets(&self) -> Vec<Vec<Arc<PoolStatus>>> {
        let mut sets = Vec::new();
        for cache in self.caches() {
            if cache.iter().all(|route| route.pool.replica.is_some()) {
                sets.push(cache.iter().map(|route| route.pool.clone()).collect());
            }
        }
        sets
    }
}

fn is_same_cache(one: &PoolRoute, other: &PoolRoute) -> bool {
    one.pool.replica.is_some() && one.pool.name == other.pool.name
}

impl Default for RouteTable {
    fn default() -> Self {
        Self::new(Vec::new())
    }
}
