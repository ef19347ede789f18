//! Turns a proxy's counters into those of the last 10 to 15 seconds.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::engine::traffic::TrafficCounts;
use crate::engine::{Latencies, MemberMetrics, PoolId, ProxyStatus, Silences};
use crate::membership::Identity;
use crate::pools::RunningPool;
use crate::time::Time;

const STEP: Duration = Duration::from_secs(5);
const STEPS: usize = 3;
/// Just after the start, a shorter span would make wild rates.
const MIN_SPAN: Duration = Duration::from_secs(1);

/// What this proxy has counted of one member.
#[derive(Clone, Copy, Default)]
pub struct MemberCounts {
    pub requests: u64,
    pub hits: u64,
    /// The hits, the misses and the failed reads.
    pub reads: u64,
    pub errors: u64,
    pub stalls: Silences,
    pub delays: Silences,
    pub latencies: Latencies,
}

impl MemberCounts {
    fn read(metrics: &MemberMetrics) -> Self {
        let hits = metrics.hits.load(Relaxed);
        Self {
            requests: metrics.requests.load(Relaxed),
            hits,
            reads: hits + metrics.misses.load(Relaxed) + metrics.failed_reads.load(Relaxed),
            errors: metrics.errors.load(Relaxed),
            stalls: metrics.stalls.read(),
            delays: metrics.delays.read(),
            latencies: metrics.latencies.read(),
        }
    }

    fn since(self, earlier: Self) -> Self {
        Self {
            requests: self.requests.saturating_sub(earlier.requests),
            hits: self.hits.saturating_sub(earlier.hits),
            reads: self.reads.saturating_sub(earlier.reads),
            errors: self.errors.saturating_sub(earlier.errors),
            stalls: self.stalls.since(earlier.stalls),
            delays: self.delays.since(earlier.delays),
            latencies: self.latencies - earlier.latencies,
        }
    }
}

/// The counts of a span of time that ends now.
#[derive(Clone, Default)]
pub struct Recent {
    pub span: Duration,
    pub traffic: TrafficCounts,
    pub near_cache_hits: u64,
    /// For how long the average thread has not run.
    pub paused: Duration,
    /// The clients that were over the limit, that had wrong credentials, and that were evicted.
    pub refused_clients: [u64; 3],
    members: BTreeMap<(PoolId, Identity), MemberCounts>,
}

impl Recent {
    /// The counts since the start of the process.
    fn read(status: &ProxyStatus, pools: &[RunningPool], now: Time) -> Self {
        let mut members = BTreeMap::new();
        for pool in pools {
            for (identity, metrics) in pool.members() {
                members.insert((pool.status.id, identity), MemberCounts::read(&metrics));
            }
        }
        Self {
            span: now.since(Time::START),
            traffic: status.traffic.counts(),
            near_cache_hits: status.near_cache_hits.load(Relaxed),
            paused: status.traffic.paused(),
            refused_clients: [
                status.clients_refused.load(Relaxed),
                status.logins_refused.load(Relaxed) + status.handshakes_refused.load(Relaxed),
                status.clients_evicted.load(Relaxed),
            ],
            members,
        }
    }

    fn since(mut self, earlier: &Self) -> Self {
        self.span = MIN_SPAN.max(self.span.saturating_sub(earlier.span));
        self.traffic = self.traffic.since(earlier.traffic);
        self.near_cache_hits -= earlier.near_cache_hits;
        self.paused = self.paused.saturating_sub(earlier.paused);
        for (count, before) in self.refused_clients.iter_mut().zip(earlier.refused_clients) {
            *count -= before;
        }
        for (member, counts) in &mut self.members {
            if let Some(&before) = earlier.members.get(member) {
                *counts = counts.since(before);
            }
        }
        self
    }

    pub fn member(&self, pool: PoolId, member: &Identity) -> MemberCounts {
        let counts = self.members.get(&(pool, member.clone()));
        counts.copied().unwrap_or_default()
    }

    /// The part of the span that this `time` is.
    pub fn part(&self, time: Duration) -> f64 {
        time.div_duration_f64(self.span).min(1.0)
    }

    pub fn per_second(&self, count: u64) -> f64 {
        count as f64 / self.span.as_secs_f64()
    }
}

/// A few earlier readings of the counters, the oldest first.
pub struct Window {
    readings: VecDeque<Recent>,
}

impl Window {
    pub fn new() -> Self {
        Self {
            readings: VecDeque::from([Recent::default()]),
        }
    }

    /// Must be called at least once in a few seconds.
    pub fn advance(&mut self, status: &ProxyStatus, pools: &[RunningPool], now: Time) -> Recent {
        let reading = Recent::read(status, pools, now);
        let is_due = |last: &Recent| reading.span >= last.span + STEP;
        if self.readings.back().is_none_or(is_due) {
            if self.readings.len() == STEPS {
                self.readings.pop_front();
            }
            self.readings.push_back(reading.clone());
        }
        reading.since(&self.readings[0])
    }
}
