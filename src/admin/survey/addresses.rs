//! Probes the members' addresses for a balancer.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::admin::members::find_several_servers;
use crate::discovery::Source;
use crate::engine::PoolId;
use crate::pools::PoolList;
use crate::time::jitter;

const INTERVAL: Duration = Duration::from_secs(1);
/// The probes begin this long after the proxy, so that they do not add to the work of its start.
const FIRST_PROBE_DELAY: Duration = Duration::from_secs(4);
/// An address is probed when its member is first up, and again within this time.
const PROBE_INTERVAL: Duration = Duration::from_secs(600);

/// Never returns.
pub async fn run(pools: PoolList) {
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
