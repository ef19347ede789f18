//! A pool that has been started, with its tasks: discovery, the building of rings, the reloading of
//! credentials, and the diagnosis of members that are down.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::task::JoinSet;
use tracing::{Instrument, error_span};

use super::config::{DEFAULT_POOL, PoolConfig};
use super::diagnosis::diagnose_members;
use crate::discovery::{Discovery, SourceError};
use crate::engine::{MemberMetrics, PoolId, PoolRoute, PoolStatus, ReplicaStatus};
use crate::membership::Identity;
use crate::net::{Connector, Proxy};
use crate::security::{FileError, keep_fresh};
use crate::sync::lock;

/// Why a pool with valid settings could not be put in force. A later attempt may succeed.
#[derive(Debug, thiserror::Error)]
pub struct OpenError {
    pool: String,
    cause: OpenCause,
}

#[derive(Debug, thiserror::Error)]
enum OpenCause {
    #[error(transparent)]
    Source(SourceError),
    #[error(transparent)]
    File(FileError),
    #[error("with its new settings the pool reaches no member: {0}")]
    Unreachable(String),
}

impl OpenError {
    fn new(config: &PoolConfig, cause: OpenCause) -> Self {
        Self {
            pool: config.name.clone(),
            cause,
        }
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.pool != DEFAULT_POOL {
            write!(f, "pool {}: ", self.pool)?;
        }
        write!(f, "{}", self.cause)
    }
}

/// What a pool needs to find its members and to connect to them.
#[derive(Clone)]
pub(super) struct MemberAccess {
    connector: Connector,
    discovery: Discovery,
    _discovery_task: Arc<JoinSet<()>>,
}

impl MemberAccess {
    /// Takes over from `predecessor` whatever has the same settings, so that a change of something
    /// else needs no API server.
    pub async fn open(
        config: &PoolConfig,
        predecessor: Option<&RunningPool>,
    ) -> Result<Self, OpenError> {
        let open_connector = |names| {
            Connector::open(&config.credentials, names)
                .map_err(|cause| OpenError::new(config, OpenCause::File(cause)))
        };

        if let Some(old) = predecessor
            && old.config.source == config.source
        {
            if old.config.credentials == config.credentials {
                return Ok(old.access.clone());
            }
            if !config.source.uses_credentials() {
                return Ok(Self {
                    connector: open_connector(old.connector().names.clone())?,
                    ..old.access.clone()
                });
            }
        }

        let connector = open_connector(Arc::default())?;
        let opened = config.source.clone().open(&connector).await;
        let (discovery, watch) =
            opened.map_err(|cause| OpenError::new(config, OpenCause::Source(cause)))?;

        let mut task = JoinSet::new();
        match config.name.as_str() {
            DEFAULT_POOL => task.spawn(watch),
            pool => task.spawn(watch.instrument(error_span!("discovery", pool))),
        };
        Ok(Self {
            connector,
            discovery,
            _discovery_task: Arc::new(task),
        })
    }
}

/// A handle on a pool that the proxy's workers have. The pool's tasks stop with the last clone.
#[derive(Clone)]
pub struct RunningPool {
    pub config: Arc<PoolConfig>,
    pub status: Arc<PoolStatus>,
    access: MemberAccess,
    _tasks: Arc<JoinSet<()>>,
}

impl RunningPool {
    pub(super) fn start(
        id: PoolId,
        config: PoolConfig,
        access: MemberAccess,
        proxy: &Proxy,
    ) -> Self {
        let replica = config.replica.as_ref().map(|replica| ReplicaStatus {
            zone: replica.zone.clone(),
            is_local: replica.is_local,
            is_standby: replica.is_standby,
            ..ReplicaStatus::default()
        });
        let status = Arc::new(PoolStatus::new(id, &config.name, replica));

        let mut tasks = JoinSet::new();
        tasks.spawn(proxy.add_pool(
            status.clone(),
            config.timeout,
            &access.connector,
            access.discovery.listings.clone(),
            config.placement,
        ));
        let connector = access.connector.clone();
        tasks.spawn(keep_fresh(move || connector.refresh()));
        tasks.spawn(diagnose_members(status.clone(), access.connector.clone()));

        Self {
            config: Arc::new(config),
            status,
            access,
            _tasks: Arc::new(tasks),
        }
    }

    /// The same pool, for a config that differs only in its prefixes.
    pub(super) fn with_config(&self, config: PoolConfig) -> Self {
        Self {
            config: Arc::new(config),
            ..self.clone()
        }
    }

    pub(super) fn route(&self) -> PoolRoute {
        PoolRoute {
            pool: self.status.clone(),
            prefixes: self.config.prefixes.clone(),
        }
    }

    pub fn discovery(&self) -> &Discovery {
        &self.access.discovery
    }

    pub fn connector(&self) -> &Connector {
        &self.access.connector
    }

    /// The members of the ring in force, each with its metrics.
    pub fn members(&self) -> Vec<(Identity, Arc<MemberMetrics>)> {
        let Some(status) = self.status.ring() else {
            return Vec::new();
        };
        let members = status.ring.roster().identities();
        members
            .map(|member| (member.clone(), self.status.member(member)))
            .collect()
    }

    /// Why `member` is down, if it is.
    pub fn down_cause(&self, member: &Identity) -> Option<String> {
        let cause = lock(&self.status.member(member).cause).clone()?;
        Some(cause.diagnosis.unwrap_or(cause.fault))
    }

    /// Whether the pool knows its members.
    pub(super) fn is_ready(&self) -> bool {
        self.status.ready.load(Relaxed)
    }

    /// Whether the pool is the home among its cache's replicas, or is no replica at all.
    pub(super) fn orders_writes(&self) -> bool {
        match &self.status.replica {
            Some(replica) => replica.is_home.load(Relaxed),
            None => true,
        }
    }

    /// Whether the pool knows its members, and reaches one.
    pub(super) fn works(&self) -> bool {
        if !self.is_ready() {
            return false;
        }
        let members = self.members();
        members.iter().any(|(_, metrics)| metrics.up.load(Relaxed))
    }

    /// The error for a pool that does not work, with the likeliest cause.
    pub(super) fn unreachable(&self) -> OpenError {
        let members = self.members();
        let member_cause = members
            .iter()
            .find_map(|(member, _)| self.down_cause(member));
        let discovery_cause = self.discovery().health().error;

        let cause = discovery_cause
            .or(member_cause)
            .unwrap_or("none is ready".into());
        OpenError::new(&self.config, OpenCause::Unreachable(cause))
    }
}
