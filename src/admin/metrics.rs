//! Writes the page of `/metrics`. `docs/operations.md` lists the names.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use hyper::StatusCode;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, MetricEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use super::http::Answer;
use crate::discovery::Health;

pub type Labels = Vec<(&'static str, String)>;

pub struct Page<'a>(pub DescriptorEncoder<'a>);

impl Page<'_> {
    pub fn one(&mut self, kind: MetricType, name: &str, help: &str, value: f64) -> fmt::Result {
        encode(
            self.0
                .encode_descriptor(&format!("memring_{name}"), help, None, kind)?,
            kind,
            value,
        )
    }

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
        rows.iter()
            .try_for_each(|(labels, row)| encode(family.encode_family(labels)?, row))
    }

    pub fn gauges(&mut self, name: &str, help: &str, rows: &[(Labels, f64)]) -> fmt::Result {
        self.family(Gauge, name, help, rows, |encoder, &value| {
            encode(encoder, Gauge, value)
        })
    }

    /// One sample for each row. A row without labels is written without braces.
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

    /// `discoveries` has the health of each pool's.
    pub fn common(&mut self, discoveries: &[(Labels, Health)]) -> fmt::Result {
        self.gauges(
            "build_info",
            "The release",
            &[(vec![("version", env!("CARGO_PKG_VERSION").into())], 1.0)],
        )?;
        let is_up =
            |health: &Health| (health.error.is_none() && health.confirmed_at.is_some()).into();
        self.each(
            Gauge,
            "discovery_up",
            "Whether the list of members is current",
            discoveries,
            is_up,
        )?;
        self.each(
            Counter,
            "discovery_errors",
            "Failures to learn the members",
            discoveries,
            |health| health.errors as f64,
        )?;
        let name = "discovery_last_success_timestamp_seconds";
        let help = "When the source last confirmed the members";
        self.each(Gauge, name, help, discoveries, |health| {
            health.confirmed_at.unwrap_or(0) as f64
        })
    }
}

pub fn encode(mut encoder: MetricEncoder, kind: MetricType, value: f64) -> fmt::Result {
    match kind {
        Counter => encoder.encode_counter::<NoLabelSet, _, u64>(&(value as u64), None),
        _ if value.fract() == 0.0 => encoder.encode_gauge(&(value as i64)),
        _ => encoder.encode_gauge(&value),
    }
}

pub fn load(counter: &AtomicU64) -> f64 {
    counter.load(Relaxed) as f64
}

pub fn member_label(name: &str) -> (&'static str, String) {
    ("member", name.into())
}

struct Scrape<F>(F);

impl<F> fmt::Debug for Scrape<F> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("Scrape")
    }
}

impl<F: Fn(&mut Page) -> fmt::Result + Send + Sync + 'static> Collector for Scrape<F> {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        self.0(&mut Page(encoder))
    }
}

pub fn scrape(write: impl Fn(&mut Page) -> fmt::Result + Send + Sync + 'static) -> Answer {
    let mut registry = Registry::default();
    let mut body = String::new();
    registry.register_collector(Box::new(Scrape(write)));
    let content_type = "application/openmetrics-text; version=1.0.0; charset=utf-8";
    match prometheus_client::encoding::text::encode(&mut body, &registry) {
        Ok(()) => Answer {
            status: StatusCode::OK,
            content_type,
            body: body.into(),
        },
        Err(_) => Answer::unavailable("cannot encode the metrics"),
    }
}
