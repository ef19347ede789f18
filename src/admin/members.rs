//! What each member says of itself. `/members` serves it to commands that lack the members'
//! credentials.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures::StreamExt;
use serde::{Deserialize, Serialize};
use tracing::debug;

use super::report::PoolReport;
use crate::handoff::{PULSE_KEY, Pulse, RecentLoss};
use crate::net::{Connector, Endpoint, figures, has_several_servers};
use crate::stats::{Counter, Figures};

pub(super) const MEMBER_TIMEOUT: Duration = Duration::from_secs(1);
pub(super) const PARALLEL_MEMBERS: usize = 64;
/// Up to this many stores may be a keeper's own, in a cache that no application has used.
const FEW_STORES: i64 = 10;

/// The figures of several members. A member that does not answer is left out.
pub type FiguresByAddress = BTreeMap<SocketAddr, MemberFigures>;

/// What `memring status` shows of one member's content and use.
#[derive(Clone, Serialize, Deserialize)]
pub struct MemberFigures {
    pub items: u64,
    pub bytes: u64,
    pub limit_bytes: u64,
    pub connections: u64,
    pub evictions: i64,
    /// The age is known if the member has a keeper, and has evicted in the last minute.
    pub evicted_age_seconds: Option<u64>,
    /// The rate covers the time since the member started.
    pub hit_rate: Option<f64>,
    pub keeper: Option<KeeperFigures>,
}

/// What a member's keeper says in its pulse: how far it has got with a handoff, and what was lost.
#[derive(Clone, Serialize, Deserialize)]
pub struct KeeperFigures {
    pub keys_moved: u64,
    pub keys_left: u64,
    pub handoff_seconds: u64,
    /// When the member was last flushed, in seconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_flush: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_loss: Option<RecentLoss>,
}

fn hit_rate(figures: &Figures) -> Option<f64> {
    let hits = figures.counters[Counter::GetHits];
    let misses = figures.counters[Counter::GetMisses];
    let stores = figures.counters[Counter::TotalItems];

    // A keeper's account lags by a few commands, which in an unused cache would make a rate of
    // 100%.
    let is_used = misses > 0 || figures.items > 0 || stores > FEW_STORES;
    let was_read = hits > 0 || misses > 0;
    if !is_used || !was_read {
        return None;
    }
    Some(hits as f64 / (hits as f64 + misses as f64))
}

async fn ask(member: Endpoint) -> io::Result<MemberFigures> {
    let mut connection = member.connect(MEMBER_TIMEOUT).await?;
    let figures = figures::read(&mut connection).await?;
    let pulse: Option<Pulse> = figures::read_own(&mut connection, PULSE_KEY).await?;

    Ok(MemberFigures {
        items: figures.items,
        bytes: figures.bytes,
        limit_bytes: figures.limit_bytes,
        connections: figures.connections,
        evictions: figures.counters[Counter::Evictions],
        evicted_age_seconds: figures.evicted_age,
        hit_rate: hit_rate(&figures),
        keeper: pulse.map(|pulse| KeeperFigures {
            keys_moved: pulse.keys_moved,
            keys_left: pulse.keys_left,
            handoff_seconds: pulse.handoff_seconds,
            last_flush: pulse.flushed,
            last_loss: pulse.loss,
        }),
    })
}

/// Asks all members of `pool`, those that are joining included.
pub async fn ask_all(pool: &PoolReport, connector: &Connector) -> FiguresByAddress {
    let members: Vec<_> = pool
        .all_members()
        .map(|(member, _)| connector.endpoint(member.identity.address))
        .collect();
    let mut answers = futures::stream::iter(members)
        .map(|member| async { (member.address, ask(member).await) })
        .buffer_unordered(PARALLEL_MEMBERS);

    let mut all = FiguresByAddress::new();
    while let Some((address, answer)) = answers.next().await {
        match answer {
            Ok(figures) => {
                all.insert(address, figures);
            }
            Err(error) => debug!(%address, %error, "cannot read a member's figures"),
        }
    }
    all
}

/// Those of the `members` whose address leads to several memcached.
pub async fn find_several_servers(members: Vec<Endpoint>) -> BTreeSet<SocketAddr> {
    let mut answers = futures::stream::iter(members)
        .map(|member| async move { (member.address, has_several_servers(&member).await) })
        .buffer_unordered(PARALLEL_MEMBERS);

    let mut found = BTreeSet::new();
    while let Some((address, answer)) = answers.next().await {
        match answer {
            Ok(true) => {
                found.insert(address);
            }
            Ok(false) => {}
            Err(error) => debug!(%address, %error, "cannot count the servers at an address"),
        }
    }
    found
}
