//! The proxy's metrics.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use prometheus_client::metrics::MetricType::{Counter, Gauge, Histogram};

use super::metrics::{Labels, MetricsPage, encode, encode_latencies, load, member_label};
use super::problems::{Problem, ProblemKind};
use super::{replicas, traffic_metrics};
use crate::engine::{MemberMetrics, ProxyStatus, RingStatus};
use crate::pools::RunningPool;

/// What the metrics are read from, in one scrape.
pub struct ProxyMetrics<'a> {
    pub status: &'a ProxyStatus,
    pub pools: Vec<RunningPool>,
    pub problems: Vec<Problem>,
    pub lost_members: u64,
    pub slow_requests: u64,
    pub is_config_in_force: bool,
    pub memory_limit: usize,
}

impl ProxyMetrics<'_> {
    pub fn write(&self, page: &mut MetricsPage) -> fmt::Result {
        let mut pools = Vec::new();
        for pool in &self.pools {
            let mut labels = self.pool_label(&pool.config.name);
            labels.extend(replicas::zone_label(pool));
            pools.push((labels, pool.clone()));
        }
        pool_metrics(page, &pools)?;
        replicas::metrics(page, &pools)?;

        page.one(
            Gauge,
            "config_last_reload_successful",
            "Whether the config file's content is in force",
            self.is_config_in_force.into(),
        )?;
        traffic_metrics::write(page, &self.status.traffic.counts())?;
        client_metrics(page, self.status)?;
        self.problem_metrics(page)?;
        self.buffer_metrics(page)?;
        near_cache_metrics(page, self.status)?;
        self.hot_key_metrics(page)
    }

    /// A proxy that has only the default pool has no label for the pool.
    fn pool_label(&self, name: &str) -> Labels {
        if self
            .pools
            .iter()
            .all(|pool| pool.config.prefixes.is_empty())
        {
            return Labels::new();
        }
        vec![("pool", name.into())]
    }

    fn problem_metrics(&self, page: &mut MetricsPage) -> fmt::Result {
        let mut rows = Vec::new();
        for kind in ProblemKind::ALL {
            let count = self
                .problems
                .iter()
                .filter(|it| it.kind == kind.name())
                .count();
            if count > 0 {
                rows.push((vec![("kind", kind.name().into())], count as f64));
            }
        }
        page.gauges("problems", "The problems that the proxy has now", &rows)?;
        page.one(
            Counter,
            "members_lost",
            "Members that have restarted, or have left the ring while they were down",
            self.lost_members as f64,
        )?;
        page.one(
            Counter,
            "paused_seconds",
            "Time in which the proxy has not run when it should have",
            self.status.traffic.paused().as_secs_f64(),
        )?;
        page.one(
            Counter,
            "slow_requests",
            "Requests that have exceeded --slow-request",
            self.slow_requests as f64,
        )
    }

    fn buffer_metrics(&self, page: &mut MetricsPage) -> fmt::Result {
        page.one(
            Gauge,
            "buffer_bytes",
            "Memory held for requests and replies",
            sum(&self.status.buffered),
        )?;
        page.one(
            Gauge,
            "buffer_limit_bytes",
            "The cap on that memory",
            self.memory_limit as f64,
        )
    }

    fn hot_key_metrics(&self, page: &mut MetricsPage) -> fmt::Result {
        let mut rows = Vec::new();
        for (index, hot) in self.status.hot_keys().iter().enumerate() {
            let rank = index + 1;
            let mut labels = vec![("rank", rank.to_string()), member_label(&hot.member)];
            labels.extend(self.pool_label(&hot.pool));
            rows.push((labels, hot.reads_per_second));
        }

        page.gauges(
            "hot_key_reads_per_second",
            "Estimated reads of the hottest keys, by rank and owner",
            &rows,
        )
    }
}

fn sum(by_thread: &[AtomicUsize]) -> f64 {
    by_thread
        .iter()
        .map(|bytes| bytes.load(Relaxed) as f64)
        .sum()
}

fn client_metrics(page: &mut MetricsPage, status: &ProxyStatus) -> fmt::Result {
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
        (vec![("reason", "tls".into())], &status.handshakes_refused),
        (vec![("reason", "password".into())], &status.logins_refused),
    ];
    page.each(
        Counter,
        "client_auth_failures",
        "Failed TLS handshakes and wrong passwords",
        &refused,
        |count| load(count),
    )
}

fn near_cache_metrics(page: &mut MetricsPage, status: &ProxyStatus) -> fmt::Result {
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
    )
}

fn pool_metrics(page: &mut MetricsPage, pools: &[(Labels, RunningPool)]) -> fmt::Result {
    let mut discoveries = Vec::new();
    let mut members = Vec::new();
    let mut keepers = Vec::new();
    for (pool_labels, pool) in pools {
        discoveries.push((pool_labels.clone(), pool.discovery().health()));
        let has_keepers = pool.status.ring().is_some_and(|ring| ring.epoch.is_some());
        for (identity, metrics) in pool.members() {
            let mut labels = vec![member_label(&identity.name)];
            labels.extend_from_slice(pool_labels);
            // A member that is down says nothing of its keeper.
            if has_keepers && metrics.up.load(Relaxed) {
                keepers.push((labels.clone(), metrics.is_keeper_up().into()));
            }
            members.push((labels, metrics));
        }
    }

    page.common(&discoveries)?;
    member_metrics(page, &members)?;
    health_metrics(page, &members)?;
    page.gauges(
        "member_keeper_up",
        "Whether the member's keeper is alive",
        &keepers,
    )?;
    ring_metrics(page, pools)
}

fn ring_metrics(page: &mut MetricsPage, pools: &[(Labels, RunningPool)]) -> fmt::Result {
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
    // The upper 48 bits of the digest fit a float exactly.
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

fn member_metrics(page: &mut MetricsPage, members: &[(Labels, Arc<MemberMetrics>)]) -> fmt::Result {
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
    counter(
        "repeated_reads",
        "Reads that were sent again, which costs them a round trip",
        |metrics| &metrics.repeated_reads,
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
        Histogram,
        "request_duration_seconds",
        "From routing to the member's reply",
        members,
        |encoder, metrics| encode_latencies(encoder, &metrics.latencies.read()),
    )
}

fn health_metrics(page: &mut MetricsPage, members: &[(Labels, Arc<MemberMetrics>)]) -> fmt::Result {
    let mut add = |kind, name, help, value: fn(&MemberMetrics) -> f64| {
        page.each(kind, name, help, members, |metrics| value(metrics))
    };
    add(
        Gauge,
        "member_up",
        "Whether the member answers",
        |metrics| metrics.up.load(Relaxed).into(),
    )?;
    add(
        Counter,
        "member_stalled_seconds",
        "Time in silences of over 100 ms, while the member owed a reply",
        |metrics| metrics.stalls.read().time.as_secs_f64(),
    )?;
    add(
        Gauge,
        "member_several_servers",
        "Whether the member's address leads to several memcached",
        |metrics| metrics.has_several_servers.load(Relaxed).into(),
    )
}
