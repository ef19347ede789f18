//! Asks a member for its uptime whenever it is back after a lost connection.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::debug;

use crate::admin::members::MEMBER_TIMEOUT;
use crate::engine::{MemberMetrics, PoolId};
use crate::membership::Identity;
use crate::net::Endpoint;
use crate::pools::PoolList;

const INTERVAL: Duration = Duration::from_secs(1);

/// The memcached that a member was last known to have.
#[derive(Clone, Copy)]
struct KnownServer {
    /// It was running at this time.
    ran_at: Instant,
    /// The member's count of lost connections at that time.
    disconnects: u64,
}

impl KnownServer {
    fn at_present(metrics: &MemberMetrics) -> Self {
        Self {
            ran_at: Instant::now(),
            disconnects: metrics.disconnects.load(Relaxed),
        }
    }

    /// Whether the memcached at `member` has started after this one was known to run.
    async fn is_replaced(self, member: &Endpoint) -> io::Result<bool> {
        let known_for = self.ran_at.elapsed();
        let mut connection = member.connect(MEMBER_TIMEOUT).await?;
        let [uptime] = connection.counters(["uptime"]).await?;
        // The uptime begins at two seconds, so it is never less than the real age.
        Ok(Duration::from_secs(uptime) < known_for)
    }
}

/// Never returns. A member that leaves the ring is forgotten, so one that hands its keys over
/// before it restarts is not counted.
pub async fn run(pools: PoolList) {
    let mut known = BTreeMap::<(PoolId, Identity), KnownServer>::new();
    loop {
        sleep(INTERVAL).await;
        let mut earlier = std::mem::take(&mut known);
        for pool in pools.get() {
            for (member, metrics) in pool.members() {
                let endpoint = pool.connector().endpoint(member.address);
                let key = (pool.status.id, member);
                if let Some(server) = follow(earlier.remove(&key), &metrics, &endpoint).await {
                    known.insert(key, server);
                }
            }
        }
    }
}

/// Counts a restart since the `last` server was known, and returns what is known now.
async fn follow(
    last: Option<KnownServer>,
    metrics: &MemberMetrics,
    member: &Endpoint,
) -> Option<KnownServer> {
    if !metrics.up.load(Relaxed) {
        return last;
    }
    let present = KnownServer::at_present(metrics);
    let Some(last) = last else {
        return Some(present);
    };
    if last.disconnects == present.disconnects {
        return Some(last);
    }
    match last.is_replaced(member).await {
        Ok(true) => {
            metrics.restarts.fetch_add(1, Relaxed);
            return Some(present);
        }
        Ok(false) => {}
        Err(error) => debug!(address = %member.address, %error, "cannot read a member's uptime"),
    }
    Some(KnownServer {
        ran_at: last.ran_at,
        ..present
    })
}
