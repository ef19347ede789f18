//! `/explain`: what the members and the near cache have of one key. No value is ever shown.

use std::io;
use std::net::SocketAddr;

use futures::StreamExt;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::activity::millis;
use super::members::{MEMBER_TIMEOUT, PARALLEL_MEMBERS};
use super::report::PoolReport;
use crate::engine::LocalCopies;
use crate::membership::Identity;
use crate::net::{Endpoint, refusal};
use crate::pools::RunningPool;
use crate::protocol::{Code, Expect, MetaLine, key};
use crate::replication::placeholder;
use crate::ring::Ring;

/// A larger value is not read to be compared, since the proxy would have to hold it.
const MAX_COMPARED_SIZE: u64 = 2 << 20;

/// The command reads this back, also from other releases.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Explanation {
    /// `None` if no pool has the key's prefix.
    pub pool: Option<String>,
    /// The key's owner in each zone, and then any other member that has it.
    pub holders: Vec<Holder>,
    /// `None` if the near cache is off for this key. Each thread may have an entry.
    pub near_cache: Option<Vec<NearCopy>>,
    /// The key is hot, so copies on other members answer some of its reads.
    pub spread: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    Owner,
    /// The running handoff is copying the key to this member.
    NextOwner,
    /// This proxy never reads the key from this member.
    Other,
}

#[derive(Serialize, Deserialize)]
pub struct Holder {
    pub member: String,
    pub zone: Option<String>,
    pub address: SocketAddr,
    pub role: Role,
    /// Whether the member is up for this proxy.
    pub up: bool,
    /// Whether the member may be read. Only one of a replica can be distrusted.
    pub trusted: bool,
    pub item: Option<HeldItem>,
    /// Why the member could not be asked.
    pub error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct HeldItem {
    /// The memory that the item takes, with its key.
    pub bytes: u64,
    /// `None` if the item does not expire.
    pub ttl_seconds: Option<u64>,
    pub idle_seconds: Option<u64>,
    /// Equal values have equal checksums. There is one only where there are values to compare.
    pub checksum: Option<String>,
    /// The item only stands in for a copy that is on its way.
    pub placeholder: bool,
}

#[derive(Serialize, Deserialize)]
pub struct NearCopy {
    pub size: usize,
    pub checksum: String,
    pub age_ms: f64,
    pub expires_in_ms: f64,
}

/// Two checksums need only be told apart, so a short one is enough.
fn checksum_text(checksum: u64) -> String {
    format!("{:08x}", checksum as u32)
}

/// `pools` are the replicas of the key's cache, or its only pool.
pub(super) async fn explain(
    key: &[u8],
    pools: &[RunningPool],
    copies: Vec<LocalCopies>,
) -> Explanation {
    let mut explanation = Explanation {
        pool: pools.first().map(|pool| pool.config.name.clone()),
        ..Explanation::default()
    };
    for copies in copies {
        explanation.spread |= copies.is_spread;
        if copies.has_near_cache {
            let near_copies = explanation.near_cache.get_or_insert_default();
            near_copies.extend(copies.near_entry.map(|entry| NearCopy {
                size: entry.size,
                checksum: checksum_text(entry.checksum),
                age_ms: millis(entry.age),
                expires_in_ms: millis(entry.time_left),
            }));
        }
    }

    let mut candidates = Vec::new();
    for pool in pools {
        candidates.extend(candidates_in(pool, key).await);
    }
    let answers = futures::stream::iter(candidates)
        .map(|(holder, endpoint)| ask(holder, endpoint, key))
        .buffered(PARALLEL_MEMBERS);
    let mut answers: Vec<_> = answers.collect().await;
    answers.retain(|(holder, _)| holder.role != Role::Other || holder.item.is_some());
    answers.sort_by_key(|(holder, _)| holder.role);

    // With replicas, only its value shows whether an item is a placeholder.
    let near_copies = explanation.near_cache.iter().flatten().count();
    let items = answers.iter().filter(|(it, _)| it.item.is_some()).count();
    let compares = pools.len() > 1 || items + near_copies > 1;
    for (mut holder, endpoint) in answers {
        if compares
            && let Some(item) = &mut holder.item
            && let Err(error) = add_checksum(&endpoint, key, item).await
        {
            holder.error = Some(error.to_string());
        }
        explanation.holders.push(holder);
    }
    explanation
}

/// Every member of the pool, since a key on the wrong one explains a miss.
async fn candidates_in(pool: &RunningPool, key: &[u8]) -> Vec<(Holder, Endpoint)> {
    let Some(status) = pool.status.ring() else {
        return Vec::new();
    };
    let owner = status.ring.owner_identity(key).cloned();
    let mut next_owner = None;
    if let Some((roster, _)) = status.handoff {
        let ring = tokio::task::spawn_blocking(|| Ring::new(roster)).await;
        next_owner = ring.ok().and_then(|ring| ring.owner_identity(key).cloned());
    }
    let role_of = |member: &Identity| match Some(member) {
        member if member == owner.as_ref() => Role::Owner,
        member if member == next_owner.as_ref() => Role::NextOwner,
        _ => Role::Other,
    };

    let report = PoolReport::of_proxy(pool);
    let mut candidates = Vec::new();
    for (member, member_report) in report.all_members() {
        let identity = &member.identity;
        let holder = Holder {
            member: identity.name.clone(),
            zone: pool.config.zone().map(Into::into),
            address: identity.address,
            role: role_of(identity),
            up: member_report.is_none_or(|report| report.up == Some(true)),
            trusted: report.trusts(identity),
            item: None,
            error: None,
        };
        candidates.push((holder, pool.connector().endpoint(identity.address)));
    }
    candidates
}

async fn ask(mut holder: Holder, endpoint: Endpoint, key: &[u8]) -> (Holder, Endpoint) {
    match read_item(&endpoint, key).await {
        Ok(item) => holder.item = item,
        Err(error) => holder.error = Some(error.to_string()),
    }
    (holder, endpoint)
}

async fn read_item(member: &Endpoint, key: &[u8]) -> io::Result<Option<HeldItem>> {
    let mut connection = member.connect(MEMBER_TIMEOUT).await?;
    // Unlike a get, `me` leaves the item and the hit rate alone.
    connection.push(MetaLine::debug(key), None);
    let reply = connection.reply(Expect::Debug).await?;
    match reply.code() {
        Code::Debug => Ok(Some(HeldItem {
            bytes: reply.item_size(),
            ttl_seconds: reply.expiry(),
            idle_seconds: reply.idle_seconds(),
            checksum: None,
            placeholder: false,
        })),
        code if code.is_error() => {
            let refusal = refusal(reply.line);
            Err(io::Error::other(format!("{refusal} to the command `me`")))
        }
        _ => Ok(None),
    }
}

/// The value is read with a classic `get`. An `mg` could win the right to refresh the item, which
/// no application would then get.
async fn add_checksum(member: &Endpoint, key: &[u8], item: &mut HeldItem) -> io::Result<()> {
    if !key::is_plain(key) || item.bytes > MAX_COMPARED_SIZE {
        return Ok(());
    }
    let mut connection = member.connect(MEMBER_TIMEOUT).await?;
    connection.push([b"get ", key].concat(), None);
    let reply = connection.reply(Expect::Values { cas: false }).await?;
    if let Some(value) = reply.value {
        item.checksum = Some(checksum_text(xxh3_64(value)));
        item.placeholder = placeholder::is_in(&reply);
    }
    Ok(())
}
