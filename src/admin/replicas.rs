//! The metrics of replicas. A process without any has only the one that says if it should.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::metrics::MetricType::{Counter, Gauge};

use super::metrics::{Labels, MetricsPage, load};
use crate::engine::ReplicaStatus;
use crate::pools::RunningPool;
use crate::sync::lock;

/// Writes the metrics of those `pools` that are replicas. Each pool comes with its labels.
pub fn metrics(page: &mut MetricsPage, pools: &[(Labels, RunningPool)]) -> fmt::Result {
    page.each(
        Gauge,
        "settings_outdated",
        "Whether all requests are refused, since the cache has other zones than the settings",
        pools,
        |pool| lock(&pool.status.outdated).is_some().into(),
    )?;

    let mut replicas = Vec::new();
    for (labels, pool) in pools {
        if let Some(replica) = &pool.status.replica {
            replicas.push((labels.clone(), replica));
        }
    }
    if replicas.is_empty() {
        return Ok(());
    }

    state_metrics(page, &replicas)?;
    traffic_metrics(page, &replicas)
}

fn state_metrics(page: &mut MetricsPage, replicas: &[(Labels, &ReplicaStatus)]) -> fmt::Result {
    let mut add = |kind, name, help, value: fn(&ReplicaStatus) -> f64| {
        page.each(kind, name, help, replicas, |replica| value(replica))
    };
    add(
        Gauge,
        "replica_trusted",
        "Whether every member of the replica has every write, and so is read",
        |replica| replica.is_trusted.load(Relaxed).into(),
    )?;
    add(
        Gauge,
        "replica_untrusted_members",
        "Its members that are not read",
        |replica| lock(&replica.untrusted).len() as f64,
    )?;
    add(
        Gauge,
        "replica_format",
        "2 while members are trusted one by one, and 1 while whole replicas are",
        |replica| 1.0 + f64::from(replica.trusts_members.load(Relaxed)),
    )?;
    add(
        Gauge,
        "replica_home",
        "Whether it orders the writes",
        |replica| replica.is_home.load(Relaxed).into(),
    )?;
    add(
        Gauge,
        "replica_local",
        "Whether it is in this process's zone",
        |replica| replica.is_local.into(),
    )?;
    add(
        Gauge,
        "replica_standby",
        "Whether it is set up as a standby",
        |replica| replica.is_standby.into(),
    )?;
    add(
        Counter,
        "replica_skipped_writes",
        "Writes acknowledged without it",
        |replica| load(&replica.skipped_writes),
    )?;
    add(
        Counter,
        "replica_failed_writes",
        "Writes to the cache that have failed, counted under its first zone",
        |replica| load(&replica.failed_writes),
    )?;
    add(
        Counter,
        "replica_restored_keys",
        "Keys that it had evicted as their home, and was given back",
        |replica| load(&replica.restored_keys),
    )?;
    add(
        Counter,
        "replica_failed_fills",
        "Copies that it could not be given",
        |replica| load(&replica.failed_fills),
    )
}

fn traffic_metrics(page: &mut MetricsPage, replicas: &[(Labels, &ReplicaStatus)]) -> fmt::Result {
    let mut local = Vec::new();
    let mut remote = Vec::new();
    for (labels, replica) in replicas {
        let rows = if replica.is_local {
            &mut local
        } else {
            &mut remote
        };
        for (direction, bytes) in [
            ("sent", &replica.bytes_sent),
            ("received", &replica.bytes_received),
        ] {
            let mut labels = labels.clone();
            labels.push(("direction", direction.into()));
            rows.push((labels, load(bytes)));
        }
    }

    page.each(
        Counter,
        "local_zone_bytes",
        "Bytes to and from the replica in this zone",
        &local,
        |&bytes| bytes,
    )?;
    page.each(
        Counter,
        "cross_zone_bytes",
        "Bytes to and from the other replicas",
        &remote,
        |&bytes| bytes,
    )
}

/// A pool that is no replica has no label for the zone.
pub fn zone_label(pool: &RunningPool) -> Labels {
    match pool.config.zone() {
        Some(zone) => vec![("zone", zone.into())],
        None => Labels::new(),
    }
}
