//! The keeper's admin routes and metrics.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use prometheus_client::metrics::MetricType::{Counter, Gauge};
use tokio::task::JoinHandle;

use super::http::{self, HttpAnswer, Listeners};
use super::members::ask_all;
use super::metrics::{MetricsPage, encode, load, scrape};
use super::replicas;
use super::report::{PoolReport, RingReport, readiness};
use crate::clock;
use crate::discovery::Discovery;
use crate::engine::RingStatus;
use crate::keeper::{KeeperStatus, Loss};
use crate::net::Connector;
use crate::pools::PoolList;
use crate::stats::Counter::{Evictions, GetHits, GetMisses};
use crate::stats::Figures;
use crate::time::Time;

/// What the keeper's admin routes answer from.
#[derive(Clone)]
pub struct KeeperAdmin {
    pub status: Arc<KeeperStatus>,
    pub discovery: Discovery,
    pub connector: Connector,
    /// The pools of the cache's replicas, if it has any.
    pub replicas: Option<PoolList>,
    /// After this time the keeper reports ready, even if its member has not been given its keys.
    pub warm_timeout: Duration,
}

impl KeeperAdmin {
    pub async fn serve(self, listener: Listeners) {
        let started = clock::now();
        http::serve(listener, move |asked| {
            self.clone().answer(asked.path, started)
        })
        .await;
    }

    async fn answer(self, path: String, started: Time) -> HttpAnswer {
        match path.as_str() {
            "/healthz" => HttpAnswer::OK,
            "/readyz" => self.readiness(started),
            "/drained" => {
                self.status.handle_hook();
                self.status.drained().await;
                HttpAnswer::OK
            }
            "/metrics" => scrape(move |page| self.metrics(page)),
            "/ring" | "/members" => {
                let Ok(ring) = self.ring().await else {
                    return HttpAnswer::unavailable("cannot build the ring");
                };
                let report = PoolReport::new(ring, &self.discovery, &self.connector);
                if path == "/ring" {
                    HttpAnswer::json(&RingReport::of_one(report))
                } else {
                    HttpAnswer::json(&ask_all(&report, &self.connector).await)
                }
            }
            _ => HttpAnswer::NOT_FOUND,
        }
    }

    fn readiness(&self, started: Time) -> HttpAnswer {
        let has_waited_enough = clock::now().since(started) >= self.warm_timeout;
        readiness(
            self.status.state().warm || has_waited_enough,
            "this member has not been given its keys yet",
            self.discovery.health().error,
        )
    }

    /// Builds the ring of the member's record on another thread, since that can take seconds.
    fn ring(&self) -> JoinHandle<Option<RingStatus>> {
        let status = self.status.clone();
        tokio::task::spawn_blocking(move || {
            let record = status.state().record?;
            let epoch = record.ring?;
            Some(RingStatus {
                ring: status.rings.build(&epoch.roster),
                epoch: Some(epoch.id),
                handoff: record
                    .handoff
                    .map(|handoff| (handoff.to.roster, handoff.phase)),
            })
        })
    }

    fn metrics(&self, page: &mut MetricsPage) -> fmt::Result {
        page.common(&[(Vec::new(), self.discovery.health())])?;
        let state = self.status.state();
        page.one(
            Gauge,
            "keeper_serving",
            "Whether the member serves its part of the ring",
            state.serves().into(),
        )?;
        page.one(
            Gauge,
            "keeper_memcached_up",
            "Whether the keeper reaches its memcached",
            state.reachable.into(),
        )?;
        page.one(
            Gauge,
            "keeper_standing_by",
            "Whether memcached's settings rule a keeper out",
            state.standing_by.into(),
        )?;
        page.one(
            Gauge,
            "keeper_stray_writes",
            "Whether a client writes to the member although its keys have moved",
            self.status.has_stray_writes.load(Relaxed).into(),
        )?;
        page.one(
            Gauge,
            "memcached_certificate_outdated",
            "Whether memcached shows an earlier certificate than its files have",
            self.status.certificate_outdated.load(Relaxed).into(),
        )?;
        memcached_metrics(page, state.figures.as_ref())?;
        if let Some(pools) = &self.replicas {
            repair_metrics(page, &self.status, pools)?;
        }
        handoff_metrics(page, &self.status)?;
        outcome_metrics(page, &self.status)
    }
}

/// Writes how far the handoffs have got.
fn handoff_metrics(page: &mut MetricsPage, status: &KeeperStatus) -> fmt::Result {
    let state = status.state();
    page.one(
        Counter,
        "handoffs",
        "Handoffs finished",
        state.handoffs as f64,
    )?;
    page.one(
        Gauge,
        "handoff_running_seconds",
        "The age of the running handoff, or zero",
        state.handoff_time().as_secs_f64(),
    )?;
    page.one(
        Gauge,
        "handoff_last_duration_seconds",
        "How long the last handoff took",
        state.last_handoff.as_secs_f64(),
    )?;
    page.one(
        Gauge,
        "handoff_keys_left",
        "Keys still to be copied",
        load(&status.keys_left),
    )?;
    page.one(
        Counter,
        "handoff_keys_moved",
        "Copies sent, repeats included",
        load(&status.keys_moved),
    )?;
    page.one(
        Gauge,
        "handoff_blockers",
        "Members that do not answer, and that scaling waits for",
        load(&status.blockers),
    )?;
    page.one(
        Counter,
        "handoff_journal_gaps",
        "Times that a keeper had to search for written keys",
        load(&status.journal_gaps),
    )
}

/// Writes what the keeper has lost, refused, stored and purged.
fn outcome_metrics(page: &mut MetricsPage, status: &KeeperStatus) -> fmt::Result {
    let losses = Loss::ALL.map(|loss| {
        let labels = vec![("reason", loss.reason().into())];
        (labels, status.losses.count(loss) as f64)
    });
    page.family(
        Counter,
        "keys_lost",
        "Keys that keepers could not keep",
        &losses,
        |encoder, &count| encode(encoder, Counter, count),
    )?;
    page.one(
        Counter,
        "handoff_connections_refused",
        "Connections without this cache's credentials",
        load(&status.connections_refused),
    )?;
    page.one(
        Counter,
        "handoff_keys_received",
        "Copies stored",
        load(&status.keys_received),
    )?;
    page.one(
        Counter,
        "handoff_keys_purged",
        "Keys deleted because the member does not own them",
        load(&status.keys_purged),
    )
}

fn repair_metrics(page: &mut MetricsPage, status: &KeeperStatus, pools: &PoolList) -> fmt::Result {
    let mut labelled = Vec::new();
    for pool in pools.get() {
        labelled.push((replicas::zone_label(&pool), pool));
    }
    replicas::metrics(page, &labelled)?;

    let own = labelled.iter().find(|(_, pool)| {
        let replica = pool.config.replica.as_ref();
        replica.is_some_and(|replica| replica.is_local)
    });
    let mut items = Vec::new();
    if let Some((labels, _)) = own
        && let Some(figures) = status.state().figures
    {
        items.push((labels.clone(), figures.items as f64));
    }
    page.gauges(
        "replica_items",
        "The member's items, with its zone. The sums show how warm each is",
        &items,
    )?;

    let mut writers = Vec::new();
    for address in status.outdated_writers.addresses() {
        writers.push((vec![("client", address.to_string())], ()));
    }
    page.each(
        Gauge,
        "outdated_writer",
        "A client that has lately written to this zone alone",
        &writers,
        |()| 1.0,
    )?;

    let counts = &status.repairs;
    page.one(
        Gauge,
        "repair_running",
        "Whether the member is being repaired",
        counts.is_running.load(Relaxed).into(),
    )?;
    page.one(
        Counter,
        "repairs",
        "Repairs of the member finished",
        load(&counts.finished),
    )?;
    page.one(
        Counter,
        "repair_keys_deleted",
        "Copies that were not known to be fresh",
        load(&counts.keys_deleted),
    )?;
    page.one(
        Counter,
        "repair_keys_filled",
        "Keys copied from another replica",
        load(&counts.keys_filled),
    )
}

/// Writes memcached's figures. A figure that is not known has no sample.
fn memcached_metrics(page: &mut MetricsPage, figures: Option<&Figures>) -> fmt::Result {
    let mut add = |kind, name: &str, help, pick: fn(&Figures) -> Option<u64>| {
        let name = format!("memring_memcached_{name}");
        let encoder = page.0.encode_descriptor(&name, help, None, kind)?;
        match figures.and_then(pick) {
            Some(value) => encode(encoder, kind, value as f64),
            None => Ok(()),
        }
    };
    add(
        Gauge,
        "bytes",
        "Memory that the applications' items take",
        |f| Some(f.bytes),
    )?;
    add(Gauge, "limit_bytes", "memcached's memory for items", |f| {
        Some(f.limit_bytes)
    })?;
    add(Gauge, "items", "The applications' items", |f| Some(f.items))?;
    add(
        Counter,
        "hits",
        "The applications' reads that found their key",
        |f| f.counters[GetHits].try_into().ok(),
    )?;
    add(
        Counter,
        "misses",
        "The applications' reads that did not",
        |f| f.counters[GetMisses].try_into().ok(),
    )?;
    add(
        Counter,
        "evictions",
        "Live items that made room for others",
        |f| f.counters[Evictions].try_into().ok(),
    )?;
    add(
        Gauge,
        "evicted_age_seconds",
        "The least idle time of an item lately evicted",
        |f| f.evicted_age,
    )?;
    add(Gauge, "connections", "Open connections to memcached", |f| {
        Some(f.connections)
    })?;
    add(
        Gauge,
        "connection_limit",
        "The most that memcached takes",
        |f| Some(f.connection_limit),
    )
}
