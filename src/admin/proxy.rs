//! The proxy's admin routes and metrics.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use futures::future::join_all;
use prometheus_client::encoding::NoLabelSet;
use prometheus_client::metrics::MetricType::{Counter, Gauge, Histogram};
use tokio::sync::watch;

use super::http::{self, Answer, Listeners, RequestInfo};
use super::members::{MemberFigures, ask_all};
use super::metrics::{Labels, Page, encode, load, member_label, scrape};
use super::replicas;
use super::report::{PoolReport, RingReport, readiness};
use crate::clock;
use crate::engine::{LATENCY_BUCKETS, MemberMetrics, ProxyStatus, RingStatus};
use crate::pools::{Pool, PoolList};
use crate::time::Time;

/// An application must be able to start while the API server is away.
const STARTUP_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct ProxyAdmin {
    pub status: Arc<ProxyStatus>,
    pub pools: PoolList,
    /// Why the config file's latest content is not in force.
    pub config_error: watch::Receiver<Option<String>>,
    pub memory_limit: usize,
    pub expose_hot_keys: bool,
}

impl ProxyAdmin {
    pub async fn serve(self, listener: Listeners) {
        let started = clock::now();
        http::serve(listener, move |request| {
            self.clone().answer(request, started)
        })
        .await
    }

    async fn answer(self, RequestInfo { path, local }: RequestInfo, started: Time) -> Answer {
        let ready = self.pools.is_ready();
        match path.as_str() {
            "/healthz" => Answer::OK,
            "/readyz" if self.status.stopping.load(Relaxed) => Answer::unavailable("stopping"),
            "/readyz" => readiness(ready, "no ring is in force yet", self.pools.problem()),
            "/startupz" => readiness(
                ready || clock::now().since(started) >= STARTUP_TIMEOUT,
                "starting",
                self.pools.problem(),
            ),
            "/metrics" => metrics(self),
            "/ring" => Answer::json(&self.report(local)),
            "/members" => {
                let pools = self.pools.get();
                let figures = pools.iter().map(|pool| async {
                    ask_all(&PoolReport::of_proxy(pool), pool.connector()).await
                });
                Answer::json(&MemberFigures::from_iter(
                    join_all(Vec::from_iter(figures))
                        .await
                        .into_iter()
                        .flatten(),
                ))
            }
            _ => Answer::NOT_FOUND,
        }
    }

    fn report(&self, is_local: bool) -> RingReport {
        let pools: Vec<_> = self.pools.get().iter().map(PoolReport::of_proxy).collect();
        let default = pools
            .iter()
            .find(|pool| pool.prefixes.is_empty())
            .cloned()
            .unwrap_or_default();
        let mut hot_keys = self.status.hot_keys();
        hot_keys
            .iter_mut()
            .filter(|_| !is_local && !self.expose_hot_keys)
            .for_each(|hot| hot.key = None);
        RingReport {
            default,
            pools,
            hot_keys,
            config_error: self.config_error.borrow().clone(),
        }
    }
}

fn metrics(
    ProxyAdmin {
        status,
        pools,
        config_error,
        memory_limit,
        ..
    }: ProxyAdmin,
) -> Answer {
    scrape(move |page| {
        let pools = pools.get();
        // A proxy with only the default pool has no such label.
        let has_pools = pools.iter().any(|pool| !pool.config.prefixes.is_empty());
        let pool_label = |name: &str| Labels::from_iter(has_pools.then(|| ("pool", name.into())));
        let labels =
            |pool: &Pool| [pool_label(&pool.config.name), replicas::zone_label(pool)].concat();
        let pools = Vec::from_iter(pools.into_iter().map(|pool| (labels(&pool), pool)));
        pool_metrics(page, &pools)?;
        replicas::metrics(page, &pools)?;
        let is_loaded = config_error.borrow().is_none();
        page.one(
            Gauge,
            "config_last_reload_successful",
            "Whether the config file's content is in force",
            is_loaded.into(),
        )?;
        page.one(
            Counter,
            "unrouted_requests",
            "Requests with no owner: there is no pool or no member for the key, or it is reserved",
            load(&status.unrouted),
        )?;
        page.one(
            Gauge,
            "clients",
            "Open client connections",
            status.clients.load(Relaxed) as f64,
        )?;
        page.one(
            Counter,
            "clients_refused",
            "Clients over the connection limit",
            load(&status.clients_refused),
        )?;
        page.one(
            Counter,
            "clients_evicted",
            "Stuck clients closed to free memory",
            load(&status.clients_evicted),
        )?;
        let refused = [
            ("tls", &status.handshakes_refused),
            ("password", &status.logins_refused),
        ];
        let refused = refused.map(|(reason, count)| (vec![("reason", reason.into())], load(count)));
        page.each(
            Counter,
            "client_auth_failures",
            "Failed TLS handshakes and wrong passwords",
            &refused,
            |&count| count,
        )?;
        let sum = |by_thread: &[AtomicUsize]| {
            by_thread
                .iter()
                .map(|bytes| bytes.load(Relaxed) as f64)
                .sum()
        };
        page.one(
            Gauge,
            "buffer_bytes",
            "Memory held for requests and replies",
            sum(&status.buffered),
        )?;
        page.one(
            Gauge,
            "buffer_limit_bytes",
            "The cap on that memory",
            memory_limit as f64,
        )?;
        page.one(
            Counter,
            "near_cache_hits",
            "Reads that the near cache answered",
            load(&status.near_cache_hits),
        )?;
        page.one(
            Counter,
            "near_cache_fills",
            "Reads that the near cache sent",
            load(&status.near_cache_fills),
        )?;
        page.one(
            Gauge,
            "near_cache_bytes",
            "Memory that the near cache holds",
            sum(&status.near_cache_bytes),
        )?;
        let hot = (1..).zip(status.hot_keys());
        let hot: Vec<_> = hot
            .map(|(rank, hot)| {
                (
                    [
                        vec![("rank", format!("{rank}")), member_label(&hot.member)],
                        pool_label(&hot.pool),
                    ]
                    .concat(),
                    hot.reads_per_second,
                )
            })
            .collect();
        page.gauges(
            "hot_key_reads_per_second",
            "Estimated reads of the hottest keys, by rank and owner",
            &hot,
        )
    })
}

fn pool_metrics(page: &mut Page, pools: &[(Labels, Pool)]) -> fmt::Result {
    page.common(&Vec::from_iter(
        pools
            .iter()
            .map(|(labels, pool)| (labels.clone(), pool.discovery().health())),
    ))?;
    let mut members = Vec::new();
    for (labels, pool) in pools {
        for identity in pool
            .status
            .ring()
            .iter()
            .flat_map(|status| status.ring.roster().identities())
        {
            members.push((
                [&[member_label(&identity.name)], &labels[..]].concat(),
                pool.status.member(identity),
            ));
        }
    }
    member_metrics(page, &members)?;
    page.each(
        Counter,
        "ring_changes",
        "Rings put in force",
        pools,
        |pool| load(&pool.status.ring_changes),
    )?;
    let mut gauge = |name, help, value: fn(RingStatus) -> f64| {
        page.each(Gauge, name, help, pools, |pool| {
            pool.status.ring().map_or(0.0, value)
        })
    };
    gauge("ring_members", "Members of the ring in force", |status| {
        status.ring.roster().members.len() as f64
    })?;
    // 48 bits fit a float exactly.
    gauge(
        "ring_digest",
        "Equal on proxies that agree on every owner",
        |status| (status.ring.roster().digest() >> 16) as f64,
    )?;
    gauge(
        "ring_keepers",
        "Whether keepers decide the ring",
        |status| status.epoch.is_some().into(),
    )?;
    gauge("ring_handoff", "Whether a handoff is running", |status| {
        status.handoff.is_some().into()
    })
}

fn member_metrics(page: &mut Page, members: &[(Labels, Arc<MemberMetrics>)]) -> fmt::Result {
    let mut counter = |name, help, field: fn(&MemberMetrics) -> &AtomicU64| {
        page.family(Counter, name, help, members, |encoder, metrics| {
            encode(encoder, Counter, load(field(metrics)))
        })
    };
    counter(
        "requests",
        "Requests, each key of a multi-get counted",
        |metrics| &metrics.requests,
    )?;
    counter("hits", "Reads that found their key", |metrics| {
        &metrics.hits
    })?;
    counter(
        "misses",
        "Reads that the member answered with a miss",
        |metrics| &metrics.misses,
    )?;
    counter(
        "errors",
        "Requests that failed, failed reads included",
        |metrics| &metrics.errors,
    )?;
    counter(
        "failed_reads",
        "Reads that no owner answered, which clients see as misses",
        |metrics| &metrics.failed_reads,
    )?;
    counter("copy_hits", "Hits on a hot key's copy", |metrics| {
        &metrics.copy_hits
    })?;
    counter(
        "member_downs",
        "Times that the member was marked down",
        |metrics| &metrics.downs,
    )?;
    page.family(
        Gauge,
        "member_up",
        "Whether the member answers",
        members,
        |encoder, metrics| encode(encoder, Gauge, metrics.up.load(Relaxed).into()),
    )?;
    page.family(
        Histogram,
        "request_duration_seconds",
        "From routing to the member's reply",
        members,
        |mut encoder, metrics| {
            let bound = |bucket| {
                if bucket + 1 == LATENCY_BUCKETS {
                    f64::INFINITY
                } else {
                    f64::from(64 << bucket) / 1e6
                }
            };
            let buckets: Vec<_> = metrics
                .latencies
                .iter()
                .enumerate()
                .map(|(bucket, n)| (bound(bucket), n.load(Relaxed)))
                .collect();
            let count = buckets.iter().map(|(_, count)| count).sum();
            encoder.encode_histogram::<NoLabelSet>(
                load(&metrics.latency_micros) / 1e6,
                count,
                &buckets,
                None,
            )
        },
    )
}
