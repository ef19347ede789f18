//! How the commands write figures and problems for people.

use std::time::{Duration, SystemTime};

use crate::admin::problems::{Problem, Severity, latency_text, without_controls};
use crate::admin::{ClientRates, MemberRates};
use crate::clock;

/// Stands in a cell whose value is not known.
pub const UNKNOWN: &str = "-";
/// Stands for a key that the proxy shows only to callers on its own host.
pub const HIDDEN: &str = "(hidden)";
/// The columns of [`member_rate_cells`].
pub const MEMBER_RATE_HEADER: [&str; 5] = ["REQ/S", "HIT RATE", "ERRORS/S", "P99", "STALLED"];

pub fn percent(part: Option<f64>) -> String {
    match part {
        Some(part) => format!("{:.1}%", part * 100.0),
        None => UNKNOWN.into(),
    }
}

/// A rate that is not zero never looks like zero.
pub fn rate(per_second: f64) -> String {
    if per_second > 0.0 && per_second < 9.95 {
        format!("{:.1}", per_second.max(0.1))
    } else {
        format!("{per_second:.0}")
    }
}

pub fn latency(millis: Option<f64>) -> String {
    match millis.map(|millis| Duration::try_from_secs_f64(millis / 1e3)) {
        Some(Ok(latency)) => latency_text(latency),
        _ => UNKNOWN.into(),
    }
}

pub fn seconds(seconds: u64) -> String {
    humantime::format_duration(Duration::from_secs(seconds)).to_string()
}

pub fn member_rate_cells(recent: Option<&MemberRates>) -> [String; 5] {
    let Some(MemberRates { rates, stalled }) = recent else {
        return [UNKNOWN; 5].map(String::from);
    };
    [
        rate(rates.requests_per_second),
        percent(rates.hit_rate),
        rate(rates.errors_per_second),
        latency(rates.p99_ms),
        percent(Some(*stalled).filter(|part| *part > 0.0)),
    ]
}

/// One line on what applications have lately got from the proxy.
pub fn client_line(recent: &ClientRates) -> String {
    let rates = &recent.rates;
    let mut line = format!("applications, last {:.0} s: ", recent.seconds);
    if rates.requests_per_second == 0.0 {
        return line + "no requests";
    }
    line += &format!("{} requests/s", rate(rates.requests_per_second));
    if rates.hit_rate.is_some() {
        line += &format!(", {} hits", percent(rates.hit_rate));
    }
    if recent.near_cache_share.is_some_and(|share| share > 0.0) {
        line += &format!(
            " ({} from the near cache)",
            percent(recent.near_cache_share)
        );
    }
    line += &format!(", {} errors/s", rate(rates.errors_per_second));
    if rates.p99_ms.is_some() {
        line += &format!(
            ", p50 {}, p99 {}",
            latency(rates.p50_ms),
            latency(rates.p99_ms)
        );
    }
    line
}

pub fn headline(problem: &Problem) -> String {
    let severity = match problem.severity {
        Severity::Critical => "CRITICAL",
        Severity::Warning => "WARNING",
    };
    format!("{severity}: {}", without_controls(&problem.summary))
}

/// A problem in a few lines.
pub fn paragraph(problem: &Problem) -> String {
    let mut text = headline(problem) + "\n";
    if let Some(since) = problem.since {
        let now = clock::unix().as_secs();
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(since.min(now));
        let ago = seconds(now.saturating_sub(since));
        text += &format!(
            "  since    {} ({ago} ago)\n",
            humantime::format_rfc3339_seconds(time)
        );
    }
    for (name, words) in [
        ("cause", &problem.cause),
        ("remedy", &problem.remedy),
        ("runbook", &problem.runbook),
    ] {
        text += &format!("  {name:<8} {}\n", without_controls(words));
    }
    text
}
