//! What a pool runs with, once its description has been checked and the defaults filled in.

use std::time::Duration;

use crate::discovery::Source;
use crate::net::Credentials;
use crate::ring::Placement;

/// The name of the pool for the keys that match no prefix.
pub const DEFAULT_POOL: &str = "default";
pub const MAX_POOLS: usize = 64;
pub const MAX_PREFIXES: usize = 1024;

/// The settings of one pool. A cache with replicas has one pool for each. They have the same name
/// and prefixes, and stand next to each other in a list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PoolConfig {
    pub name: String,
    /// Only the default pool has no prefixes.
    pub prefixes: Vec<String>,
    pub replica: Option<ReplicaConfig>,
    pub source: Source,
    pub placement: Placement,
    pub timeout: Duration,
    pub credentials: Credentials,
}

/// What sets a pool that is a replica apart from the others of its cache.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplicaConfig {
    pub zone: String,
    /// Whether the replica is in this process's zone.
    pub is_local: bool,
    pub is_standby: bool,
}

impl PoolConfig {
    pub fn zone(&self) -> Option<&str> {
        self.replica.as_ref().map(|replica| &*replica.zone)
    }

    /// Whether the pool is a replica in another zone than this process.
    pub fn is_remote_replica(&self) -> bool {
        self.replica
            .as_ref()
            .is_some_and(|replica| !replica.is_local)
    }

    /// Whether one pool takes the place of the other when the settings change.
    pub(super) fn has_same_place(&self, other: &Self) -> bool {
        self.name == other.name && self.zone() == other.zone()
    }

    pub(super) fn differs_only_in_prefixes(&self, other: &Self) -> bool {
        let with_own_prefixes = Self {
            prefixes: self.prefixes.clone(),
            ..other.clone()
        };
        *self == with_own_prefixes
    }
}
