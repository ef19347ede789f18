//! Finds out two things about a proxy's members that no request shows: whether their keepers are
//! alive, and whether an address leads to several memcached.
//!
//! There may be hundreds of proxies, so each asks little.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::members::find_several_servers;
use crate::discovery::Source;
use crate::engine::PoolId;
use crate::net::Inspector;
use crate::pools::{PoolList, RunningPool};
use crate::time::jitter;

const INTERVAL: Duration = Duration::from_secs(1);
/// While nothing changes, one member of each pool is asked for its keeper at a time. After a
/// change, this many are, since keepers often die together.
const ALARMED_BATCH: usize = 32;
const ALARM_TIME: Duration = Duration::from_secs(5);
/// The probes begin this long after the proxy, so that they do not add to the work of its start.
const FIRST_PROBE_DELAY: Duration = Duration::from_secs(4);
/// An address is probed when its member is first up, and again within this time.
const PROBE_INTERVAL: Duration = Duration::from_secs(600);

/// Where the search for one pool's keepers stands.
struct Rotation {
    next: usize,
    /// The members whose last look has found no pulse.
    missing: usize,
    alarmed_until: Instant,
}

impl Rotation {
    fn ask(&mut self, pool: &RunningPool, inspector: &Inspector) {
        let members = pool.members();
        let missing = members
            .iter()
            .filter(|(_, it)| it.missed_pulses.load(Relaxed) > 0);
        let missing = missing.count();
        if missing != self.missing {
            self.missing = missing;
            self.alarmed_until = Instant::now() + ALARM_TIME;
        }

        let is_alarmed = Instant::now() < self.alarmed_until;
        let count = members
            .len()
            .min(if is_alarmed { ALARMED_BATCH } else { 1 });
        let mut batch = Vec::new();
        for _ in 0..count {
            self.next = (self.next + 1) % members.len();
            batch.push(members[self.next].0.clone());
        }
        inspector.check_pulses(pool.status.id, batch);
    }
}

/// Never returns.
pub async fn look_for_keepers(pools: PoolList, inspector: Inspector) {
    let mut rotations = BTreeMap::<PoolId, Rotation>::new();
    loop {
        sleep(INTERVAL).await;
        let mut pools = pools.get();
        pools.retain(|pool| pool.status.ring().is_some_and(|it| it.epoch.is_some()));
        rotations.retain(|id, _| pools.iter().any(|pool| pool.status.id == *id));
        for pool in &pools {
            let rotation = rotations.entry(pool.status.id).or_insert(Rotation {
                next: fastrand::usize(..1 << 16),
                missing: 0,
                alarmed_until: Instant::now(),
            });
            rotation.ask(pool, &inspector);
        }
    }
}

/// Never returns.
pub async fn probe_addresses(pools: PoolList) {
    let mut next_probes = BTreeMap::<(PoolId, SocketAddr), Instant>::new();
    sleep(FIRST_PROBE_DELAY).await;
    loop {
        sleep(INTERVAL).await;
        next_probes.retain(|_, due| *due > Instant::now());
        for pool in pools.get() {
            // These sources name the pods or the nodes themselves.
            if let Source::Service(_) | Source::ConfigEndpoint(_) = pool.config.source {
                continue;
            }
            let mut due = pool.members();
            due.retain(|(member, metrics)| {
                let key = (pool.status.id, member.address);
                metrics.up.load(Relaxed) && !next_probes.contains_key(&key)
            });

            let endpoints = due
                .iter()
                .map(|(it, _)| pool.connector().endpoint(it.address));
            let found = find_several_servers(endpoints.collect()).await;
            for (member, metrics) in due {
                let has_several = found.contains(&member.address);
                metrics.has_several_servers.store(has_several, Relaxed);
                let next = Instant::now() + jitter(PROBE_INTERVAL);
                next_probes.insert((pool.status.id, member.address), next);
            }
        }
    }
}
