//! Reads some keys of each member.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::net::lookup_host;
use tokio::time::timeout;

use crate::handoff::{PULSE_KEY, Serial};
use crate::membership::Member;
use crate::net::key_sample::{KeySample, MIN_RECENT_KEYS};
use crate::net::{Connector, Endpoint};
use crate::protocol::{Code, Expect, MetaLine};

const TIMEOUT: Duration = Duration::from_secs(5);
const MEMBERS_AT_A_TIME: usize = 8;
/// The size of the whole sample, if the members have enough keys.
const SAMPLE_SIZE: usize = 3000;
/// With fewer keys, a wrong placement could explain them all by chance.
const MIN_SAMPLE_SIZE: usize = 100;

/// A member with some of its keys.
#[derive(Clone)]
pub struct SampledMember {
    pub member: Member,
    /// What DNS may call it.
    pub host: Option<String>,
    /// Whether `host` leads to the member, from where this process runs.
    pub host_resolves: bool,
    /// The keys that a placement is judged by. At first those are the recent ones.
    pub keys: Vec<Vec<u8>>,
    /// A random choice of its keys that are in use, which may show what the recent ones do not.
    pub keys_in_use: Vec<Vec<u8>>,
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
                bail!("{twin} and {member} are the same memcached");
            }
        }

        let count = (SAMPLE_SIZE / members.len()).max(MIN_RECENT_KEYS);
        let samples = stream::iter(members).map(|member| sample(member, count, connector));
        let members = samples.buffered(MEMBERS_AT_A_TIME).try_collect().await?;
        Ok(Self { members })
    }

    /// A sample of those keys in use that `is_wanted` picks, given the index of their member.
    pub fn of_keys_in_use(&self, is_wanted: impl Fn(usize, &[u8]) -> bool) -> Self {
        let mut members = self.members.clone();
        for (index, member) in members.iter_mut().enumerate() {
            member.keys = std::mem::take(&mut member.keys_in_use);
            member.keys.retain(|key| is_wanted(index, key));
        }
        Self { members }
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
    let endpoint = connector.endpoint(identity.address);
    let keys = KeySample::take(&endpoint, count).await;
    let keys = keys.with_context(|| {
        format!("cannot list the keys of {identity} with `lru_crawler metadump`")
    })?;

    ensure!(
        !has_lost_its_keeper(&endpoint).await?,
        "{identity} has had a keeper, and a proxy would wait for that to return. Make it a plain \
         member first, as in docs/runbooks.md#no-keepers"
    );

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
        keys: keys.recent,
        keys_in_use: keys.in_use,
    })
}

async fn has_lost_its_keeper(member: &Endpoint) -> std::io::Result<bool> {
    let mut connection = member.connect(TIMEOUT).await?;
    connection.push(Serial::READ_COMMAND, None);
    if Serial::find(connection.reply(Expect::Stats).await?.stats()).is_none() {
        return Ok(false);
    }
    connection.push(MetaLine::debug(PULSE_KEY), None);
    Ok(connection.reply(Expect::Debug).await?.code() != Code::Debug)
}
