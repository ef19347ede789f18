//! The metrics of replicas. A process without any has none of them.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::metrics::MetricType::{Counter, Gauge};

use super::metrics::{Labels, Page, load};
use crate::engine::ReplicaStatus;
use crate::pools::Pool;

/// Each pool comes with its labels.
pub fn metrics(page: &mut Page, pools: &[(Labels, Pool)]) -> fmt::Result {
    let replicas = pools
        .iter()
        .filter_map(|(labels, pool)| Some((labels.clone(), pool.status.replica.as_ref()?)));
    let replicas: Vec<_> = replicas.collect();
    if replicas.is_empty() {
        return Ok(());
    }
    let mut add = |kind, name, help, value: fn(&ReplicaStatus) -> f64| {
        page.each(kind, name, help, &replicas, |it| value(it))
    };
    add(
        Gauge,
        "replica_trusted",
        "Whether the replica has every write, and so is read",
        |it| it.is_trusted.load(Relaxed).into(),
    )?;
    add(
        Gauge,
        "replica_home",
        "Whether it orders the writes",
        |it| it.is_home.load(Relaxed).into(),
    )?;
    add(
        Gauge,
        "replica_local",
        "Whether it is in this process's zone",
        |it| it.is_local.into(),
    )?;
    add(
        Gauge,
        "replica_standby",
        "Whether it is set up as a standby",
        |it| it.is_standby.into(),
    )?;
    add(
        Counter,
        "replica_skipped_writes",
        "Writes acknowledged without it",
        |it| load(&it.skipped_writes),
    )?;
    add(
        Counter,
        "replica_failed_fills",
        "Copies that it could not be given",
        |it| load(&it.failed_fills),
    )?;

    let bytes = |is_local: bool| {
        let chosen = replicas
            .iter()
            .filter(|(_, replica)| replica.is_local == is_local);
        let rows = chosen.flat_map(|(labels, replica)| {
            let row = |(direction, count): (&str, _)| {
                (
                    [&labels[..], &[("direction", direction.into())]].concat(),
                    load(count),
                )
            };
            [
                ("sent", &replica.bytes_sent),
                ("received", &replica.bytes_received),
            ]
            .map(row)
        });
        Vec::from_iter(rows)
    };
    page.each(
        Counter,
        "local_zone_bytes",
        "Bytes to and from the replica in this zone",
        &bytes(true),
        |&count| count,
    )?;
    page.each(
        Counter,
        "cross_zone_bytes",
        "Bytes to and from the other replicas",
        &bytes(false),
        |&count| count,
    )
}

pub fn zone_label(pool: &Pool) -> Labels {
    Labels::from_iter(
        pool.config
            .replica
            .as_ref()
            .map(|replica| ("zone", replica.zone.clone())),
    )
}
