//! What can be wrong with the description of a pool.

use super::config::{DEFAULT_POOL, MAX_POOLS, MAX_PREFIXES};
use crate::replication::MAX_REPLICAS;
use crate::ring::PlacementError;

/// The messages name the command's flags, which are also its YAML keys. The `Builder` words some of
/// them anew, to name its methods.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum ConfigError {
    #[error("pool {name}: {cause}")]
    InPool { name: String, cause: Box<Self> },
    #[error("replica {zone}: {cause}")]
    InReplica { zone: String, cause: Box<Self> },

    #[error("the pool name {0:?} must be 1 to 63 letters, digits, '-', '_' and '.'")]
    InvalidName(String),
    #[error(
        "the name \"{DEFAULT_POOL}\" is that of the pool for keys that match no prefix, which is \
         set up outside `pools`"
    )]
    ReservedName,
    #[error("two pools are named {0:?}")]
    DuplicateName(String),
    #[error("there are more pools than the limit of {MAX_POOLS}")]
    TooManyPools,

    #[error("the pool {0:?} needs at least one prefix")]
    NoPrefix(String),
    #[error(
        "the prefix {0:?} must be 1 to 250 bytes without white space, and must not start with \
         \"__memring:\""
    )]
    InvalidPrefix(String),
    #[error("the prefix {prefix:?} is already that of the pool {pool:?}")]
    DuplicatePrefix { prefix: String, pool: String },
    #[error("there are more prefixes than the limit of {MAX_PREFIXES}")]
    TooManyPrefixes,

    #[error(
        "name the members with --service, --members-file, --member, --dns or --config-endpoint"
    )]
    NoSource,
    #[error(
        "give only one of --service, --members-file, --member, --dns and --config-endpoint, \
         MEMRING_* variables included"
    )]
    SeveralSources,
    #[error(
        "give either replicas or a source, MEMRING_* variables included: each replica has its own"
    )]
    SourceBesideReplicas,

    #[error("moving in from another cache needs both --old-member and --old-placement")]
    HalfOfOldCache,
    #[error("--old-member cannot be used with replicas: move in first, and add zones afterwards")]
    OldMembersBesideReplicas,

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

    #[error(transparent)]
    Placement(PlacementError),
    #[error("the time-out must be between a millisecond and 24 hours")]
    TimeoutOutOfRange,

    #[error("TLS to the members needs --member-tls-ca")]
    NoTlsCa,
    #[error("--member-tls-name must be a host name or an IP address")]
    InvalidTlsName,
    #[error("give both --{0}-cert and --{0}-key, or neither")]
    HalfOfKeyPair(&'static str),
}

impl ConfigError {
    pub(super) fn in_pool(self, name: &str) -> Self {
        Self::InPool {
            name: name.into(),
            cause: Box::new(self),
        }
    }

    pub(super) fn in_replica(self, zone: &str) -> Self {
        Self::InReplica {
            zone: zone.into(),
            cause: Box::new(self),
        }
    }
}
