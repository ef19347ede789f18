//! Finds out why a member is down, where the proxy's own connection could not tell.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use tokio::time::{Instant, sleep};
use tracing::warn;

use crate::engine::PoolStatus;
use crate::membership::Identity;
use crate::net::{Connector, diagnose};
use crate::sync::lock;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A member is diagnosed when it has gone down, and again after this long.
const DIAGNOSIS_INTERVAL: Duration = Duration::from_secs(30);
const PARALLEL_DIAGNOSES: usize = 8;

/// Keeps diagnosing the members of `pool` that are down. Never returns.
pub async fn diagnose_members(pool: Arc<PoolStatus>, connector: Connector) {
    let mut diagnosed_at = BTreeMap::<Identity, Instant>::new();
    loop {
        sleep(CHECK_INTERVAL).await;

        let mut down = pool.vaguely_down();
        diagnosed_at
            .retain(|member, at| down.contains(member) && at.elapsed() < DIAGNOSIS_INTERVAL);
        down.retain(|member| !diagnosed_at.contains_key(member));
        for member in &down {
            diagnosed_at.insert(member.clone(), Instant::now());
        }

        futures::stream::iter(down)
            .for_each_concurrent(PARALLEL_DIAGNOSES, |member| {
                diagnose_member(&pool, &connector, member)
            })
            .await;
    }
}

async fn diagnose_member(pool: &PoolStatus, connector: &Connector, member: Identity) {
    let mismatch = diagnose(&connector.endpoint(member.address)).await;
    let diagnosis = mismatch.map(|mismatch| mismatch.to_string());

    let metrics = pool.member(&member);
    // A member that has come back in the meantime has no cause.
    if let Some(cause) = lock(&metrics.cause).as_mut()
        && cause.diagnosis != diagnosis
    {
        if let Some(reason) = &diagnosis {
            warn!(pool = pool.name, %member, reason, "member is still down");
        }
        cause.diagnosis = diagnosis;
    }
}
