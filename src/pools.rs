//! A proxy's pools, each with its discovery and its credentials.
//!
//! A user's description ([`PoolsSpec`]) is checked and becomes [`PoolConfig`]s. A [`PoolSet`] turns
//! those into [`RunningPool`]s, and can change them while the proxy runs.

mod config;
mod diagnosis;
mod error;
mod names;
mod running;
mod spec;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

pub use self::config::{DEFAULT_POOL, PoolConfig};
pub use self::error::ConfigError;
use self::running::MemberAccess;
pub use self::running::{OpenError, RunningPool};
pub use self::spec::{
    CredentialsSpec, DURATION_RANGE, NamedPoolSpec, OldCacheSpec, PlacementSpec, PoolSpec,
    PoolsSpec, ReplicaSpec, SourceSpec, key_pair,
};
use crate::engine::{PoolId, Prefixes, RouteTable};
use crate::net::Proxy;

/// After a change, the old routes stay in force for up to this long while new pools find their
/// members.
const WARM_UP_TIMEOUT: Duration = Duration::from_secs(3);
/// After this long, a pool that has not found its members no longer keeps the whole proxy from
/// being ready.
const READY_TIMEOUT: Duration = Duration::from_secs(2);

/// A read-only view of the pools that are in force.
#[derive(Clone)]
pub struct PoolList {
    pools: watch::Receiver<Vec<RunningPool>>,
    started: Instant,
}

impl PoolList {
    pub fn get(&self) -> Vec<RunningPool> {
        self.pools.borrow().clone()
    }

    /// Whether every pool can take requests. After [`READY_TIMEOUT`], one is enough.
    pub fn is_ready(&self) -> bool {
        let pools = self.pools.borrow();
        if !pools.iter().any(RunningPool::is_ready) {
            return false;
        }

        let are_all_ready = pools.iter().all(RunningPool::is_ready);
        let have_all_homes =
            caches(&pools).all(|cache| cache.iter().any(RunningPool::orders_writes));
        (are_all_ready && have_all_homes) || self.started.elapsed() >= READY_TIMEOUT
    }

    /// The first problem of any pool's discovery.
    pub fn problem(&self) -> Option<String> {
        let pools = self.pools.borrow();
        pools
            .iter()
            .find_map(|pool| pool.discovery().health().error)
    }
}

/// Starts and replaces a proxy's pools. All discovery stops once the set and its [`PoolList`]s are
/// dropped.
pub struct PoolSet {
    pools: watch::Sender<Vec<RunningPool>>,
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

        // Opening can fail, so no pool is started until all are open.
        let mut accesses = Vec::new();
        for config in &configs {
            accesses.push(MemberAccess::open(config, predecessor(&old, config)).await?);
        }

        let mut new = Vec::new();
        for (config, access) in configs.into_iter().zip(accesses) {
            if let Some(pool) = predecessor(&old, &config)
                && pool.config.differs_only_in_prefixes(&config)
            {
                new.push(pool.with_config(config));
            } else {
                self.last_id += 1;
                new.push(RunningPool::start(
                    PoolId(self.last_id),
                    config,
                    access,
                    proxy,
                ));
            }
        }

        if !old.is_empty() {
            if let Err(error) = warm_up(&old, &new).await {
                // The workers drop the pools that the routes leave out.
                proxy.set_routes(&routes(&old));
                return Err(error);
            }
            log_change(&old, &new);
        }

        warn_of_remote_caches(&new);
        proxy.set_routes(&routes(&new));
        self.pools.send_replace(new);
        Ok(())
    }
}

/// The pool whose place `config` takes.
fn predecessor<'a>(old: &'a [RunningPool], config: &PoolConfig) -> Option<&'a RunningPool> {
    old.iter().find(|pool| pool.config.has_same_place(config))
}

/// Groups the replicas of each cache. A pool that is no replica is a group by itself.
fn caches(pools: &[RunningPool]) -> impl Iterator<Item = &[RunningPool]> {
    pools.chunk_by(|one, other| one.config.name == other.config.name)
}

fn routes(pools: &[RunningPool]) -> Arc<RouteTable> {
    Arc::new(RouteTable::new(
        pools.iter().map(RunningPool::route).collect(),
    ))
}

/// Gives the new pools time to reach their members. Fails if a pool that reaches none would replace
/// one that works.
async fn warm_up(old: &[RunningPool], new: &[RunningPool]) -> Result<(), OpenError> {
    let is_cold = |pool: &RunningPool| {
        let was_running = old.iter().any(|other| other.status.id == pool.status.id);
        !was_running && !pool.works()
    };

    let deadline = Instant::now() + WARM_UP_TIMEOUT;
    while new.iter().any(is_cold) && Instant::now() < deadline {
        sleep(Duration::from_millis(5)).await;
    }

    for pool in new {
        if is_cold(pool) && predecessor(old, &pool.config).is_some_and(RunningPool::works) {
            return Err(pool.unreachable());
        }
    }
    Ok(())
}

fn warn_of_remote_caches(pools: &[RunningPool]) {
    for cache in caches(pools) {
        if cache.iter().all(|pool| pool.config.is_remote_replica()) {
            warn!(
                pool = cache[0].config.name,
                "no replica is in this process's zone, so reads cross zones: check --zone"
            );
        }
    }
}

fn names_by_prefix(pools: &[RunningPool]) -> Prefixes<&str> {
    let configs = pools.iter().map(|pool| &pool.config);
    Prefixes::of_pools(configs.map(|config| (&config.prefixes[..], config.name.as_str())))
}

/// Logs the new pools, and warns of each prefix whose keys go to another pool than before.
fn log_change(old: &[RunningPool], new: &[RunningPool]) {
    // The empty prefix stands for the keys of the default pool.
    let mut prefixes = BTreeSet::from([""]);
    for pool in old.iter().chain(new) {
        prefixes.extend(pool.config.prefixes.iter().map(String::as_str));
    }

    let before = names_by_prefix(old);
    let after = names_by_prefix(new);
    for prefix in prefixes {
        let Some(from) = before.find(prefix.as_bytes()) else {
            continue;
        };
        let to = after.find(prefix.as_bytes());
        if to != Some(from) {
            warn!(
                prefix,
                from,
                to,
                "keys change their pool without a handoff: they miss, or find what that pool last \
                 had"
            );
        }
    }

    let names: Vec<_> = caches(new)
        .map(|cache| cache[0].config.name.as_str())
        .collect();
    info!(pools = names.join(","), "pools in force");
}
