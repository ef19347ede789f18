//! Writes the page of `/metrics`. `docs/operations.md` lists the names.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use super::http::HttpAnswer;
use crate::discovery::Health;
use crate::engine::Latencies;

const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// The names and values of a sample's labels.
pub type Labels = Vec<(&'static str, String)>;

/// The page that is being written. Its methods put `memring_` before each metric's name.
pub struct MetricsPage<'a>(pub DescriptorEncoder<'a>);

impl MetricsPage<'_> {
    /// Writes a metric that has one sample, without labels.
    pub fn one(&mut self, kind: MetricType, name: &str, help: &str, value: f64) -> fmt::Result {
        let name = format!("memring_{name}");
        let encoder = self.0.encode_descriptor(&name, help, None, kind)?;
        encode(encoder, kind, value)
    }

    /// Writes a metric with one sample for each row, which `encode` writes.
    pub fn family<T>(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        rows: &[(Labels, T)],
        encode: impl Fn(MetricEncoder, &T) -> fmt::Result,
    ) -> fmt::Result {
        let name = format!("memring_{name}");
        let mut family = self.0.encode_descriptor(&name, help, None, kind)?;
        for (labels, row) in rows {
            encode(family.encode_family(labels)?, row)?;
        }
        Ok(())
    }

    /// Writes a gauge with one sample for each row.
    pub fn gauges(&mut self, name: &str, help: &str, rows: &[(Labels, f64)]) -> fmt::Result {
        self.family(Gauge, name, help, rows, |encoder, &value| {
            encode(encoder, Gauge, value)
        })
    }

    /// Writes a counter or a gauge with one sample for each row. A single row without labels is
    /// written without braces.
    pub fn each<T>(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        rows: &[(Labels, T)],
        value: impl Fn(&T) -> f64,
    ) -> fmt::Result {
        match rows {
            [(labels, row)] if labels.is_empty() => self.one(kind, name, help, value(row)),
            _ => self.family(kind, name, help, rows, |encoder, row| {
                encode(encoder, kind, value(row))
            }),
        }
    }

    /// Writes the metrics that proxies and keepers both have. `discoveries` has the health of each
    /// pool's discovery.
    pub fn common(&mut self, discoveries: &[(Labels, Health)]) -> fmt::Result {
        let version = vec![("version", env!("CARGO_PKG_VERSION").into())];
        self.gauges("build_info", "The release", &[(version, 1.0)])?;

        let mut add = |kind, name, help, value: fn(&Health) -> f64| {
            self.each(kind, name, help, discoveries, value)
        };
        add(
            Gauge,
            "discovery_up",
            "Whether the list of members is current",
            |health| f64::from(health.error.is_none() && health.confirmed_at.is_some()),
        )?;
        add(
            Counter,
            "discovery_errors",
            "Failures to learn the members",
            |health| health.errors as f64,
        )?;
        add(
            Gauge,
            "discovery_last_success_timestamp_seconds",
            "When the source last confirmed the members",
            |health| health.confirmed_at.unwrap_or(0) as f64,
        )
    }
}

/// Writes one sample of a counter or a gauge. A whole number is written without a decimal point.
pub fn encode(mut encoder: MetricEncoder, kind: MetricType, value: f64) -> fmt::Result {
    match kind {
        Counter if value.fract() == 0.0 => {
            encoder.encode_counter::<NoLabelSet, _, u64>(&(value as u64), None)
        }
        Counter => encoder.encode_counter::<NoLabelSet, _, f64>(&value, None),
        _ if value.fract() == 0.0 => encoder.encode_gauge(&(value as i64)),
        _ => encoder.encode_gauge(&value),
    }
}

pub fn encode_latencies(mut encoder: MetricEncoder, latencies: &Latencies) -> fmt::Result {
    let mut buckets = Vec::new();
    for (index, &count) in latencies.counts.iter().enumerate() {
        let end = Latencies::end_of(index);
        let end_seconds = end.map_or(f64::INFINITY, |end| end.as_micros() as f64 / 1e6);
        buckets.push((end_seconds, count));
    }
    let total_seconds = latencies.total_micros as f64 / 1e6;
    encoder.encode_histogram::<NoLabelSet>(total_seconds, latencies.count(), &buckets, None)
}

pub fn load(counter: &AtomicU64) -> f64 {
    counter.load(Relaxed) as f64
}

pub fn member_label(name: &str) -> (&'static str, String) {
    ("member", name.into())
}

/// Lets a function stand for a registry of metrics, so that values are read only when asked for.
struct Scrape<F>(F);

impl<F> fmt::Debug for Scrape<F> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Scrape")
    }
}

impl<F: Fn(&mut MetricsPage) -> fmt::Result + Send + Sync + 'static> Collector for Scrape<F> {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        self.0(&mut MetricsPage(encoder))
    }
}

/// Answers `/metrics` with what `write` puts on the page.
pub fn scrape(
    write: impl Fn(&mut MetricsPage) -> fmt::Result + Send + Sync + 'static,
) -> HttpAnswer {
    let mut registry = Registry::default();
    registry.register_collector(Box::new(Scrape(write)));

    let mut body = String::new();
    match prometheus_client::encoding::text::encode(&mut body, &registry) {
        Ok(()) => HttpAnswer::success(CONTENT_TYPE, body),
        Err(_) => HttpAnswer::unavailable("cannot encode the metrics"),
    }
}
