//! The metrics of what applications ask of a proxy, and get.

use std::fmt;

use prometheus_client::metrics::MetricType::{Counter, Histogram};

use super::metrics::{MetricsPage, encode_latencies};
use crate::engine::traffic::{ErrorReason, LatencyClass, RequestOutcome, TrafficCounts};
use crate::protocol::Verb;

pub fn write(page: &mut MetricsPage, counts: &TrafficCounts) -> fmt::Result {
    let mut requests = Vec::new();
    for verb in Verb::ALL {
        for outcome in RequestOutcome::ALL {
            let count = counts.requests(verb, outcome);
            if count > 0 || is_expected(verb, outcome) {
                let labels = [("command", verb.name()), ("outcome", outcome.name())];
                let labels = labels.map(|(name, value)| (name, value.into()));
                requests.push((labels.into(), count));
            }
        }
    }
    page.each(
        Counter,
        "client_requests",
        "Requests of clients, each key of a multi-get counted",
        &requests,
        |&count| count as f64,
    )?;

    let errors = ErrorReason::ALL.map(|reason| (vec![("reason", reason.name().into())], reason));
    page.each(
        Counter,
        "client_errors",
        "Those that failed, including reads that were answered as misses",
        &errors,
        |&reason| counts.errors(reason) as f64,
    )?;

    page.one(
        Counter,
        "flushes",
        "Flushes that were passed on to the members",
        counts.flushes as f64,
    )?;

    let classes = LatencyClass::ALL.map(|class| (vec![("access", class.name().into())], class));
    page.family(
        Histogram,
        "client_request_duration_seconds",
        "From reading a command until its whole reply is ready for the client",
        &classes,
        |encoder, &class| encode_latencies(encoder, &counts.latencies(class)),
    )
}

/// Whether the series exists before its first request. Prometheus sees no increase in a series that
/// appears, and the alerts and the dashboard need these from zero.
fn is_expected(verb: Verb, outcome: RequestOutcome) -> bool {
    use RequestOutcome::{Error, Hit, Miss, Ok};

    match verb {
        Verb::Get => matches!(outcome, Hit | Miss | Error),
        Verb::Set | Verb::Flush => matches!(outcome, Ok | Error),
        _ => false,
    }
}
