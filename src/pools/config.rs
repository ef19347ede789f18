//! What a pool is set up with, and the rules for a set of pools.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use crate::discovery::Source;
use crate::handoff;
use crate::net::Credentials;
use crate::protocol::key;
use crate::replication::MAX_REPLICAS;
use crate::ring::Placement;

/// The pool of the keys that match no prefix.
pub const DEFAULT_POOL: &str = "default";
const MAX_POOLS: usize = 64;
const MAX_PREFIXES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplicaConfig {
    pub zone: String,
    /// It is in this process's zone.
    pub is_local: bool,
    pub is_standby: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolConfig {
    /// The replicas of one cache have the same name and prefixes, and follow each other.
    pub name: String,
    /// Empty for the default pool alone.
    pub prefixes: Vec<String>,
    pub replica: Option<ReplicaConfig>,
    pub source: Source,
    pub placement: Placement,
    pub timeout: Duration,
    pub credentials: Credentials,
}

impl PoolConfig {
    /// Whether one takes the place of the other, in a change of the settings.
    pub(super) fn has_same_place(&self, other: &Self) -> bool {
        self.name == other.name && self.zone() == other.zone()
    }

    pub fn zone(&self) -> Option<&str> {
        self.replica.as_ref().map(|replica| &*replica.zone)
    }

    pub(super) fn differs_only_in_prefixes(&self, other: &Self) -> bool {
        *self
            == Self {
                prefixes: self.prefixes.clone(),
                ..other.clone()
            }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error("the pool name {0:?} must be 1 to 63 letters, digits, '-', '_' and '.'")]
    InvalidName(String),
    #[error(
        "the name \"{DEFAULT_POOL}\" is that of the pool for keys that match no prefix, which is set up outside `pools`"
    )]
    ReservedName,
    #[error("two pools are named {0:?}")]
    DuplicateName(String),
    #[error("the pool {0:?} needs at least one prefix")]
    NoPrefix(String),
    #[error(
        "the prefix {0:?} must be 1 to 250 bytes without white space, and must not start with \"__memring:\""
    )]
    InvalidPrefix(String),
    #[error("the prefix {prefix:?} is already that of the pool {pool:?}")]
    DuplicatePrefix { prefix: String, pool: String },
    #[error("there are more pools than the limit of {MAX_POOLS}")]
    TooManyPools,
    #[error("there are more prefixes than the limit of {MAX_PREFIXES}")]
    TooManyPrefixes,
    #[error("the zone {0:?} must be 1 to 63 letters, digits, '-', '_' and '.'")]
    InvalidZone(String),
    #[error("two replicas are in the zone {0:?}")]
    DuplicateZone(String),
    #[error("the replicas {0:?} and {1:?} have the same source: each needs members of its own")]
    SharedSource(String, String),
    #[error("a cache needs 2 to {MAX_REPLICAS} replicas, or else a source in their place")]
    ReplicaCount,
    #[error("every replica is a standby, so none could be read")]
    OnlyStandbys,
}

fn is_name(name: &str) -> bool {
    (1..64).contains(&name.len())
        && name
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// The checks that can be made before the list is whole.
pub fn check_each_replica(replicas: &[(ReplicaConfig, Source)]) -> Result<(), ConfigError> {
    for (index, (ReplicaConfig { zone, .. }, source)) in replicas.iter().enumerate() {
        if index >= MAX_REPLICAS {
            return Err(ConfigError::ReplicaCount);
        } else if !is_name(zone) {
            return Err(ConfigError::InvalidZone(zone.clone()));
        } else if replicas[..index]
            .iter()
            .any(|(other, _)| other.zone == *zone)
        {
            return Err(ConfigError::DuplicateZone(zone.clone()));
        } else if let Some((other, _)) = replicas[..index].iter().find(|(_, other)| other == source)
        {
            return Err(ConfigError::SharedSource(other.zone.clone(), zone.clone()));
        }
    }
    Ok(())
}

pub fn check_replicas(replicas: &[(ReplicaConfig, Source)]) -> Result<(), ConfigError> {
    if replicas.len() < 2 {
        return Err(ConfigError::ReplicaCount);
    } else if replicas.iter().all(|(replica, _)| replica.is_standby) {
        return Err(ConfigError::OnlyStandbys);
    }
    check_each_replica(replicas)
}

/// Checks the pools other than the default one, given as their names and prefixes.
pub fn check<'a>(
    pools: impl IntoIterator<Item = (&'a str, &'a [String])>,
) -> Result<(), ConfigError> {
    let mut names = HashSet::new();
    let mut owners = HashMap::new();
    for (name, prefixes) in pools {
        if !is_name(name) {
            return Err(ConfigError::InvalidName(name.into()));
        } else if name == DEFAULT_POOL {
            return Err(ConfigError::ReservedName);
        } else if !names.insert(name) {
            return Err(ConfigError::DuplicateName(name.into()));
        } else if prefixes.is_empty() {
            return Err(ConfigError::NoPrefix(name.into()));
        } else if names.len() > MAX_POOLS {
            return Err(ConfigError::TooManyPools);
        } else if owners.len() + prefixes.len() > MAX_PREFIXES {
            return Err(ConfigError::TooManyPrefixes);
        }
        for prefix in prefixes {
            // White space would be invisible, and would send the keys to another pool.
            let is_plain = !prefix.chars().any(|c| c.is_whitespace() || c.is_control());
            if !is_plain
                || !(1..=key::MAX_LENGTH).contains(&prefix.len())
                || handoff::is_reserved(prefix.as_bytes())
            {
                return Err(ConfigError::InvalidPrefix(prefix.clone()));
            } else if let Some(pool) = owners.insert(prefix, name) {
                return Err(ConfigError::DuplicatePrefix {
                    prefix: prefix.clone(),
                    pool: pool.into(),
                });
            }
        }
    }
    Ok(())
}
