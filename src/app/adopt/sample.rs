//! Reads the most recently used keys of each member.
//!
//! A cache also has keys that an earlier list of servers or a fail-over has left behind. Nobody
//! reads those, so the recent keys show the placement that is in use.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::net::lookup_host;
use tokio::time::timeout;

use crate::handoff::is_application_key;
use crate::membership::Member;
use crate::net::crawler::{self, DumpEntry, Walk};
use crate::net::{Connector, Endpoint};

const TIMEOUT: Duration = Duration::from_secs(5);
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);
const MEMBERS_AT_A_TIME: usize = 8;
/// The size of the whole sample, if the members have enough keys.
const SAMPLE_SIZE: usize = 3000;
/// A member gives this many keys if it has them, however old some are.
const MIN_KEYS_EACH: usize = 50;
/// With fewer keys, a wrong placement could explain them all by chance.
const MIN_SAMPLE_SIZE: usize = 100;
/// A walk of the hash table meets keys in random order, so its beginning is enough.
const MAX_ENTRIES: usize = 200_000;

/// A member with some of its keys.
pub struct SampledMember {
    pub member: Member,
    /// What DNS may call it.
    pub host: Option<String>,
    /// Whether `host` leads to the member, from where this process runs.
    pub host_resolves: bool,
    pub keys: Vec<Vec<u8>>,
}

pub struct Sample {
    pub members: Vec<SampledMember>,
}

#[derive(Debug, thiserror::Error)]
#[error(
    "the members have too few keys to tell their placement: {found} were sampled on {holders} of \
     {members} members. It takes {needed}, on at least two members. Let the cache fill, or if \
     there is nothing to keep, install memring with its own placement"
)]
pub struct TooFewKeys {
    found: usize,
    needed: usize,
    holders: usize,
    members: usize,
}

impl Sample {
    pub async fn take(members: Vec<Member>, connector: &Connector) -> anyhow::Result<Self> {
        for (index, member) in members.iter().enumerate() {
            let member = &member.identity;
            ensure!(
                member.address.port() != 0,
                "cannot resolve the host of {}",
                member.name
            );
            let mut earlier = members[..index].iter().map(|other| &other.identity);
            if let Some(twin) = earlier.find(|other| other.address == member.address) {
                anyhow::bail!("{twin} and {member} are the same memcached");
            }
        }

        let count = (SAMPLE_SIZE / members.len()).max(MIN_KEYS_EACH);
        let samples = stream::iter(members).map(|member| sample(member, count, connector));
        let members = samples.buffered(MEMBERS_AT_A_TIME).try_collect().await?;
        Ok(Self { members })
    }

    pub fn len(&self) -> usize {
        self.members.iter().map(|member| member.keys.len()).sum()
    }

    /// Each key, with the index of the member that has it.
    pub fn keys(&self) -> impl Iterator<Item = (usize, &[u8])> {
        let members = self.members.iter().enumerate();
        members.flat_map(|(index, member)| member.keys.iter().map(move |key| (index, &key[..])))
    }

    pub fn check_size(&self) -> Result<(), TooFewKeys> {
        let members = self.members.len();
        let holders = self.members.iter().filter(|it| !it.keys.is_empty()).count();
        let needed = MIN_SAMPLE_SIZE.max(10 * members);
        let found = self.len();
        if members == 1 || (found >= needed && holders >= 2) {
            return Ok(());
        }
        Err(TooFewKeys {
            found,
            needed,
            holders,
            members,
        })
    }
}

async fn sample(
    member: Member,
    count: usize,
    connector: &Connector,
) -> anyhow::Result<SampledMember> {
    let identity = &member.identity;
    let keys = recent_keys(&connector.endpoint(identity.address), count).await;
    let keys = keys.with_context(|| {
        format!("cannot list the keys of {identity} with `lru_crawler metadump`")
    })?;

    let host = connector.names.host_of(identity);
    let mut host_resolves = false;
    if let Some(host) = &host {
        let lookup = lookup_host((host.as_str(), identity.address.port()));
        if let Ok(Ok(addresses)) = timeout(TIMEOUT, lookup).await {
            // A proxy takes the lowest address.
            host_resolves = addresses.min() == Some(identity.address);
        }
    }
    Ok(SampledMember {
        member,
        host,
        host_resolves,
        keys,
    })
}

/// Up to `count` keys from the more recently used half of those in `member`.
async fn recent_keys(member: &Endpoint, count: usize) -> io::Result<Vec<Vec<u8>>> {
    let walk = crawler::harmless_walk(&mut member.connect(TIMEOUT).await?).await?;
    let mut newest = BinaryHeap::new();
    let mut entries = 0;
    let take = |entry: DumpEntry| {
        if is_application_key(entry.key) {
            // The time of the last use is in seconds. The cas orders the writes within one.
            let recency = (entry.number(b"la="), entry.number(b"cas="));
            newest.push(Reverse((recency, entry.key.to_vec())));
            if newest.len() > count {
                newest.pop();
            }
            entries += 1;
        }
        if walk == Walk::Hash && entries == MAX_ENTRIES {
            return Err(io::ErrorKind::Interrupted.into());
        }
        Ok(())
    };
    match crawler::dump(member, walk, BUSY_TIMEOUT, take).await {
        Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
        _ => {}
    }

    let wanted = (entries / 2).max(MIN_KEYS_EACH);
    let newest = newest.into_sorted_vec().into_iter().take(wanted);
    Ok(newest.map(|Reverse((_, key))| key).collect())
}
