//! What is wrong with a cache, in words for its operator.
//!
//! Each submodule finds the problems that one source shows. A proxy's monitor uses `ring`,
//! `members` and `requests`, and the commands add `keepers`.

pub mod keepers;
pub(super) mod members;
pub(super) mod requests;
pub mod ring;

use std::time::Duration;

use serde::{Deserialize, Serialize};

const CRASH_REMEDY: &str =
    "Find out why it stopped, and never delete a cache pod by force. Its keys will refill";
const FLUSH_REMEDY: &str =
    "Unless that was meant, stop the client, or run the proxies with --disable-flush-all";

/// Each kind has a section in `docs/runbooks.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ProblemKind {
    NoRing,
    OutdatedSettings,
    SeveralServers,
    MemberDown,
    MemberStalls,
    NotTrusted,
    NoKeepers,
    KeeperDown,
    MemberSlow,
    ProxyPaused,
    RequestsFailing,
    RequestsSlow,
    ClientsRefused,
    Flushed,
    KeysLost,
    HitsFalling,
    HandoffStuck,
    DiscoveryFailing,
    ConfigBroken,
}

impl ProblemKind {
    /// Causes come before their symptoms, and problems are shown in this order.
    pub const ALL: [Self; 19] = [
        Self::NoRing,
        Self::OutdatedSettings,
        Self::SeveralServers,
        Self::MemberDown,
        Self::MemberStalls,
        Self::NotTrusted,
        Self::NoKeepers,
        Self::KeeperDown,
        Self::MemberSlow,
        Self::ProxyPaused,
        Self::RequestsFailing,
        Self::RequestsSlow,
        Self::ClientsRefused,
        Self::Flushed,
        Self::KeysLost,
        Self::HitsFalling,
        Self::HandoffStuck,
        Self::DiscoveryFailing,
        Self::ConfigBroken,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::NoRing => "no_ring",
            Self::OutdatedSettings => "outdated_settings",
            Self::SeveralServers => "several_servers",
            Self::MemberDown => "member_down",
            Self::MemberStalls => "member_stalls",
            Self::NotTrusted => "not_trusted",
            Self::NoKeepers => "no_keepers",
            Self::KeeperDown => "keeper_down",
            Self::MemberSlow => "member_slow",
            Self::ProxyPaused => "proxy_paused",
            Self::RequestsFailing => "requests_failing",
            Self::RequestsSlow => "requests_slow",
            Self::ClientsRefused => "clients_refused",
            Self::Flushed => "flushed",
            Self::KeysLost => "keys_lost",
            Self::HitsFalling => "hits_falling",
            Self::HandoffStuck => "handoff_stuck",
            Self::DiscoveryFailing => "discovery_failing",
            Self::ConfigBroken => "config_broken",
        }
    }

    fn severity(self) -> Severity {
        match self {
            Self::NoRing
            | Self::OutdatedSettings
            | Self::SeveralServers
            | Self::MemberDown
            | Self::MemberStalls
            | Self::NotTrusted
            | Self::NoKeepers
            | Self::KeeperDown => Severity::Critical,
            _ => Severity::Warning,
        }
    }

    /// Whether [`ring::find`] finds such problems.
    pub fn is_of_ring(self) -> bool {
        matches!(
            self,
            Self::NoRing
                | Self::OutdatedSettings
                | Self::SeveralServers
                | Self::MemberDown
                | Self::NotTrusted
                | Self::NoKeepers
                | Self::KeeperDown
                | Self::DiscoveryFailing
                | Self::ConfigBroken
        )
    }

    /// Whether the part of the proxy that notices such a problem logs it itself.
    pub(super) fn is_logged_at_its_source(self) -> bool {
        matches!(
            self,
            Self::OutdatedSettings
                | Self::MemberDown
                | Self::NotTrusted
                | Self::Flushed
                | Self::DiscoveryFailing
                | Self::ConfigBroken
        )
    }

    /// How long the monitor must find such a problem before it reports it. A start, a switch or a
    /// bulk load looks the same for a shorter time.
    pub(super) fn patience(self) -> Duration {
        Duration::from_secs(match self {
            Self::NoRing => 2,
            Self::MemberSlow => 5,
            Self::RequestsSlow => 30,
            _ => 0,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// A part of the cache is not working now.
    Critical,
    /// A symptom, a past event or the fault of an application.
    Warning,
}

/// One entry of `problems` in the JSON. Commands read it back, also from other releases.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    pub kind: String,
    pub severity: Severity,
    /// The member, the pool or the reason that the problem is about.
    pub subject: String,
    /// The pool that has lost keys, for such a problem of a single pool.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pool: Option<String>,
    pub summary: String,
    /// When the problem began, in seconds since 1970, if that is known.
    pub since: Option<u64>,
    pub cause: String,
    pub remedy: String,
    pub runbook: String,
}

impl Problem {
    /// Whether `other` tells of the same trouble, perhaps with other figures.
    pub fn is_same(&self, other: &Self) -> bool {
        self.kind == other.kind && self.subject == other.subject
    }

    /// `None` for a kind from a later release.
    pub fn known_kind(&self) -> Option<ProblemKind> {
        let mut kinds = ProblemKind::ALL.into_iter();
        kinds.find(|kind| kind.name() == self.kind)
    }
}

/// The words for one problem.
struct Finding<'a> {
    kind: ProblemKind,
    subject: &'a str,
    summary: String,
    cause: &'a str,
    remedy: &'a str,
}

impl From<Finding<'_>> for Problem {
    fn from(finding: Finding) -> Self {
        let kind = finding.kind;
        Self {
            kind: kind.name().into(),
            severity: kind.severity(),
            subject: without_controls(finding.subject),
            summary: without_controls(&finding.summary),
            pool: None,
            since: None,
            cause: without_controls(finding.cause),
            remedy: finding.remedy.into(),
            runbook: format!("docs/runbooks.md#{}", kind.name().replace('_', "-")),
        }
    }
}

/// A text can quote what a member or a file has said, which must not steer a terminal.
pub fn without_controls(text: &str) -> String {
    text.replace(char::is_control, " ")
}

/// A latency in the unit that suits it.
pub fn latency_text(latency: Duration) -> String {
    match latency.as_secs_f64() * 1e3 {
        millis @ ..9.995 => format!("{millis:.2} ms"),
        millis @ ..999.5 => format!("{millis:.0} ms"),
        millis => format!("{:.1} s", millis / 1e3),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_has_a_runbook() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/runbooks.md");
        let runbooks = std::fs::read_to_string(path).unwrap().to_lowercase();
        for kind in ProblemKind::ALL {
            let heading = format!("\n### {}\n", kind.name().replace('_', " "));
            assert!(runbooks.contains(&heading), "{heading}");
        }
    }
}
