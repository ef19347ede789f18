//! What each member says of itself. `/members` serves it to commands that lack the members' credentials.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use serde::{Deserialize, Serialize};
use tracing::debug;

use super::report::PoolReport;
use crate::handoff::{PULSE_KEY, Pulse};
use crate::net::{Connector, Endpoint, figures};
use crate::stats::{Counter, Figures};

const MEMBER_TIMEOUT: Duration = Duration::from_secs(1);
const PARALLEL_MEMBERS: usize = 64;
const FEW_STORES: i64 = 10;

/// A member that does not answer is left out.
pub type MemberFigures = BTreeMap<SocketAddr, Inside>;

#[derive(Clone, Serialize, Deserialize)]
pub struct Inside {
    pub items: u64,
    pub bytes: u64,
    pub limit_bytes: u64,
    pub connections: u64,
    pub evictions: i64,
    /// If the member has a keeper, and has evicted in the last minute.
    pub evicted_age_seconds: Option<u64>,
    /// Since the member started.
    pub hit_rate: Option<f64>,
    pub keeper: Option<Progress>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Progress {
    pub keys_moved: u64,
    pub keys_left: u64,
    pub handoff_seconds: u64,
}

async fn ask(member: Endpoint) -> io::Result<Inside> {
    let mut connection = member.connect(MEMBER_TIMEOUT).await?;
    let Figures {
        items,
        bytes,
        limit_bytes,
        connections,
        counters,
        evicted_age,
        ..
    } = figures::read(&mut connection).await?;
    let pulse = figures::read_own(&mut connection, PULSE_KEY).await?;
    let hits = counters[Counter::GetHits];
    let misses = counters[Counter::GetMisses];
    // A keeper's account lags by a few commands, which in an unused cache would make a rate of 100%.
    let is_used = misses > 0 || items > 0 || counters[Counter::TotalItems] > FEW_STORES;
    Ok(Inside {
        items,
        bytes,
        limit_bytes,
        connections,
        evictions: counters[Counter::Evictions],
        evicted_age_seconds: evicted_age,
        hit_rate: (is_used && hits.max(misses) > 0)
            .then(|| hits as f64 / (hits as f64 + misses as f64)),
        keeper: pulse.map(
            |Pulse {
                 keys_moved,
                 keys_left,
                 handoff_seconds,
                 ..
             }| Progress {
                keys_moved,
                keys_left,
                handoff_seconds,
            },
        ),
    })
}

pub async fn ask_all(pool: &PoolReport, connector: &Connector) -> MemberFigures {
    let members: Vec<_> = pool
        .all_members()
        .map(|(member, _)| connector.endpoint(member.identity.address))
        .collect();
    let answers = futures::stream::iter(members).map(|member| async {
        let address = member.address;
        let answer = ask(member)
            .await
            .inspect_err(|error| debug!(%address, %error, "cannot read a member's figures"));
        answer.ok().map(|inside| (address, inside))
    });
    answers
        .buffer_unordered(PARALLEL_MEMBERS)
        .filter_map(std::future::ready)
        .collect()
        .await
}
