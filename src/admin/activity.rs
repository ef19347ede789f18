//! The JSON of `/activity`: a proxy's problems, and the rates of its last seconds.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::problems::Problem;
use super::window::{MemberCounts, Recent};
use crate::engine::Latencies;
use crate::engine::traffic::ErrorReason;
use crate::pools::RunningPool;

/// The commands read this back, also from other releases.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    pub problems: Vec<Problem>,
    pub recent: ClientRates,
    pub members: Vec<MemberActivity>,
}

/// What applications have got from the proxy.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ClientRates {
    /// The length of the time that all rates cover, which ends now.
    pub seconds: f64,
    #[serde(flatten)]
    pub rates: Rates,
    /// The part of all reads that the near cache has answered.
    pub near_cache_share: Option<f64>,
    /// The errors in each second, for the reasons that have any.
    pub errors: BTreeMap<String, f64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct MemberActivity {
    pub pool: String,
    pub address: SocketAddr,
    pub recent: MemberRates,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct MemberRates {
    #[serde(flatten)]
    pub rates: Rates,
    /// The part of the time in which the member has stalled.
    pub stalled: f64,
}

/// A figure is `None` if there was no request to measure it on.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rates {
    pub requests_per_second: f64,
    /// A failed read counts as a miss.
    pub hit_rate: Option<f64>,
    pub errors_per_second: f64,
    pub p50_ms: Option<f64>,
    pub p99_ms: Option<f64>,
}

pub fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1e3
}

pub fn ratio(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| (part as f64 / whole as f64).min(1.0))
}

impl Rates {
    fn of_latencies(latencies: Latencies) -> Self {
        Self {
            p50_ms: latencies.quantile(0.5).map(millis),
            p99_ms: latencies.quantile(0.99).map(millis),
            ..Self::default()
        }
    }
}

impl ClientRates {
    fn new(recent: &Recent) -> Self {
        let traffic = &recent.traffic;
        let mut errors = BTreeMap::new();
        for reason in ErrorReason::ALL {
            let count = traffic.errors(reason);
            if count > 0 {
                errors.insert(reason.name().into(), recent.per_second(count));
            }
        }
        Self {
            seconds: recent.span.as_secs_f64(),
            rates: Rates {
                requests_per_second: recent.per_second(traffic.all_requests()),
                hit_rate: ratio(traffic.hits(), traffic.reads()),
                errors_per_second: recent.per_second(traffic.all_errors()),
                ..Rates::of_latencies(traffic.all_latencies())
            },
            near_cache_share: ratio(recent.near_cache_hits, traffic.reads()),
            errors,
        }
    }
}

impl MemberRates {
    fn new(counts: &MemberCounts, recent: &Recent) -> Self {
        Self {
            rates: Rates {
                requests_per_second: recent.per_second(counts.requests),
                hit_rate: ratio(counts.hits, counts.reads),
                errors_per_second: recent.per_second(counts.errors),
                ..Rates::of_latencies(counts.latencies)
            },
            stalled: recent.part(counts.stalls.time),
        }
    }
}

impl Activity {
    pub(super) fn new(problems: Vec<Problem>, recent: &Recent, pools: &[RunningPool]) -> Self {
        let mut members = Vec::new();
        for pool in pools {
            for (member, _) in pool.members() {
                members.push(MemberActivity {
                    pool: pool.config.name.clone(),
                    address: member.address,
                    recent: MemberRates::new(&recent.member(pool.status.id, &member), recent),
                });
            }
        }
        Self {
            problems,
            recent: ClientRates::new(recent),
            members,
        }
    }

    pub fn member(&self, pool: &str, address: SocketAddr) -> Option<&MemberRates> {
        let is_it = |member: &&MemberActivity| member.address == address && member.pool == pool;
        Some(&self.members.iter().find(is_it)?.recent)
    }
}
