//! A proxy's pools, each with its discovery and its credentials. They can be changed while it runs.

mod config;
mod error;
mod names;
mod running;
mod spec;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

pub use self::config::{DEFAULT_POOL, PoolConfig};
pub use self::error::ConfigError;
use self::running::Opened;
pub use self::running::{OpenError, Pool};
pub use self::spec::{
    CredentialsSpec, DURATION_RANGE, NamedPoolSpec, PlacementSpec, PoolSpec, PoolsSpec,
    ReplicaSpec, SourceSpec, key_pair,
};
use crate::engine::{PoolId, Prefixes, RouteTable};
use crate::net::Proxy;

/// After a change, the old routes stay in force for up to this long while new pools find their
/// members.
const WARM_UP_TIMEOUT: Duration = Duration::from_secs(3);
/// A pool that has not found its members by now no longer keeps the whole proxy from being ready.
const READY_TIMEOUT: Duration = Duration::from_secs(2);

/// The pools that are in force.
#[derive(Clone)]
pub struct PoolList {
    pools: watch::Receiver<Vec<Pool>>,
    started: Instant,
}

impl PoolList {
    pub fn get(&self) -> Vec<Pool> {
        self.pools.borrow().clone()
    }

    pub fn is_ready(&self) -> bool {
        let (pools, is_ready) = (self.pools.borrow(), |pool: &Pool| {
            pool.status.ready.load(Relaxed)
        });
        let has_home = |cache: &[Pool]| {
            cache.iter().any(|pool| {
                pool.status
                    .replica
                    .as_ref()
                    .is_none_or(|it| it.is_home.load(Relaxed))
            })
        };
        let are_all_ready = pools.iter().all(is_ready) && caches(&pools).all(has_home);
        pools.iter().any(is_ready) && (are_all_ready || self.started.elapsed() >= READY_TIMEOUT)
    }

    /// The first problem of any pool's discovery.
    pub fn problem(&self) -> Option<String> {
        self.pools
            .borrow()
            .iter()
            .find_map(|pool| pool.discovery().health().error)
    }
}

/// Dropping it and its lists stops all discovery.
pub struct PoolSet {
    pools: watch::Sender<Vec<Pool>>,
    started: Instant,
    last_id: u32,
}

impl PoolSet {
    pub fn new() -> Self {
        Self {
            pools: watch::Sender::default(),
            started: Instant::now(),
            last_id: 0,
        }
    }

    pub fn list(&self) -> PoolList {
        PoolList {
            pools: self.pools.subscribe(),
            started: self.started,
        }
    }

    /// Puts `configs` in force, which come from [`PoolsSpec::configs`]. After an error, nothing has
    /// changed.
    pub async fn apply(
        &mut self,
        configs: Vec<PoolConfig>,
        proxy: &Proxy,
    ) -> Result<(), OpenError> {
        let old = self.pools.borrow().clone();
        let mut opened = Vec::new();
        let previous =
            |config: &PoolConfig| old.iter().find(|pool| pool.config.has_same_place(config));
        for config in &configs {
            opened.push(Opened::new(config, previous(config)).await?);
        }
        let start = |(config, opened): (PoolConfig, Opened)| match previous(&config) {
            Some(pool) if pool.config.differs_only_in_prefixes(&config) => pool.with_config(config),
            _ => {
                self.last_id += 1;
                Pool::start(PoolId(self.last_id), config, opened, proxy)
            }
        };
        let new: Vec<_> = configs.into_iter().zip(opened).map(start).collect();
        if !old.is_empty() {
            if let Err(error) = warm_up(&old, &new).await {
                // The workers drop the pools that the routes leave out.
                proxy.set_routes(&routes(&old));
                return Err(error);
            }
            log_change(&old, &new);
        }
        for cache in caches(&new).filter(|cache| {
            cache
                .iter()
                .all(|pool| pool.config.replica.as_ref().is_some_and(|it| !it.is_local))
        }) {
            warn!(
                pool = cache[0].config.name,
                "no replica is in this process's zone, so reads cross zones: check --zone"
            );
        }
        proxy.set_routes(&routes(&new));
        self.pools.send_replace(new);
        Ok(())
    }
}

/// The pools, with the replicas of one cache together.
fn caches(pools: &[Pool]) -> impl Iterator<Item = &[Pool]> {
    pools.chunk_by(|one, other| one.config.name == other.config.name)
}

fn routes(pools: &[Pool]) -> Arc<RouteTable> {
    Arc::new(RouteTable::new(pools.iter().map(Pool::route).collect()))
}

/// Gives the new pools time to reach their members. It fails if one that reaches none would replace
/// one that works.
async fn warm_up(old: &[Pool], new: &[Pool]) -> Result<(), OpenError> {
    let is_cold =
        |pool: &&Pool| old.iter().all(|other| other.status.id != pool.status.id) && !pool.works();
    let deadline = Instant::now() + WARM_UP_TIMEOUT;
    while new.iter().any(|pool| is_cold(&pool)) && Instant::now() < deadline {
        sleep(Duration::from_millis(5)).await;
    }
    let replaces_a_working_one = |pool: &&Pool| {
        old.iter()
            .any(|other| other.config.has_same_place(&pool.config) && other.works())
    };
    new.iter()
        .filter(is_cold)
        .find(replaces_a_working_one)
        .map_or(Ok(()), |pool| Err(pool.unreachable()))
}

fn log_change(old: &[Pool], new: &[Pool]) {
    let table = |pools| {
        Prefixes::of_pools(
            <[Pool]>::iter(pools).map(|pool| (&pool.config.prefixes[..], &*pool.config.name)),
        )
    };
    let before = table(old);
    let after = table(new);
    let prefixes = old
        .iter()
        .chain(new)
        .flat_map(|pool| &pool.config.prefixes)
        .map(String::as_str);
    for prefix in BTreeSet::from_iter(prefixes.chain([""])) {
        if let (Some(from), to) = (
            before.find(prefix.as_bytes()),
            after.find(prefix.as_bytes()),
        ) && to != Some(from)
        {
            warn!(
                prefix,
                from,
                to,
                "keys change their pool without a handoff: they miss, or find what that pool last had"
            );
        }
    }
    info!(
        pools = Vec::from_iter(caches(new).map(|cache| &*cache[0].config.name)).join(","),
        "pools in force"
    );
}
