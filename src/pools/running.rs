//! One pool's tasks: its discovery, the building of its rings, and the diagnosis of members that are down.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::StreamExt;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tracing::{Instrument, error_span, warn};

use super::config::{DEFAULT_POOL, PoolConfig, ReplicaConfig};
use crate::discovery::{Discovery, SourceError};
use crate::engine::{MemberMetrics, PoolId, PoolRoute, PoolStatus, ReplicaStatus};
use crate::membership::Identity;
use crate::net::{Connector, Proxy, diagnose};
use crate::security::{FileError, keep_fresh};
use crate::sync::lock;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A member is diagnosed when it has gone down, and again after this long.
const DIAGNOSIS_INTERVAL: Duration = Duration::from_secs(30);
const PARALLEL_DIAGNOSES: usize = 8;

#[derive(Debug, thiserror::Error)]
#[error("{}{problem}", if pool == DEFAULT_POOL { String::new() } else { format!("pool {pool}: ") })]
pub struct OpenError {
    pool: String,
    problem: Problem,
}

#[derive(Debug, thiserror::Error)]
enum Problem {
    #[error(transparent)]
    Source(SourceError),
    #[error(transparent)]
    File(FileError),
    #[error("with its new settings the pool reaches no member: {0}")]
    Unreachable(String),
}

/// A pool's discovery and credentials. They pass to its successor where their settings are the same, so that a change
/// of something else needs no API server.
#[derive(Clone)]
pub(super) struct Opened {
    connector: Connector,
    discovery: Discovery,
    _discovery_task: Arc<JoinSet<()>>,
}

impl Opened {
    pub async fn new(config: &PoolConfig, previous: Option<&Pool>) -> Result<Self, OpenError> {
        let error = |problem| OpenError {
            pool: config.name.clone(),
            problem,
        };
        let connect = |names| {
            Connector::open(&config.credentials, names).map_err(|cause| error(Problem::File(cause)))
        };
        match previous.filter(|pool| pool.config.source == config.source) {
            Some(pool) if pool.config.credentials == config.credentials => {
                return Ok(pool.opened.clone());
            }
            Some(Pool { opened, .. }) if !config.source.uses_credentials() => {
                return Ok(Self {
                    connector: connect(opened.connector.names.clone())?,
                    ..opened.clone()
                });
            }
            _ => {}
        }
        let connector = connect(Arc::default())?;
        let mut task = JoinSet::new();
        let opened = config.source.clone().open(&connector).await;
        let (discovery, watch) = opened.map_err(|cause| error(Problem::Source(cause)))?;
        match &*config.name {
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

/// Its tasks stop with the last of its clones.
#[derive(Clone)]
pub struct Pool {
    pub config: Arc<PoolConfig>,
    pub status: Arc<PoolStatus>,
    opened: Opened,
    _tasks: Arc<JoinSet<()>>,
}

impl Pool {
    pub(super) fn start(id: PoolId, config: PoolConfig, opened: Opened, proxy: &Proxy) -> Self {
        let replica = config.replica.clone().map(
            |ReplicaConfig {
                 zone,
                 is_local,
                 is_standby,
             }| ReplicaStatus {
                zone,
                is_local,
                is_standby,
                ..ReplicaStatus::default()
            },
        );
        let status = Arc::new(PoolStatus::new(id, &config.name, replica));
        let mut tasks = JoinSet::new();
        let listings = opened.discovery.listings.clone();
        tasks.spawn(proxy.add_pool(
            status.clone(),
            config.timeout,
            &opened.connector,
            listings,
            config.placement,
        ));
        let connector = opened.connector.clone();
        tasks.spawn(keep_fresh(move || connector.refresh()));
        tasks.spawn(diagnose_members(status.clone(), opened.connector.clone()));
        Self {
            config: Arc::new(config),
            status,
            opened,
            _tasks: Arc::new(tasks),
        }
    }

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

    fn member_metrics(&self) -> Vec<Arc<MemberMetrics>> {
        let ring = self.status.ring();
        ring.iter()
            .flat_map(|status| status.ring.roster().identities())
            .map(|member| self.status.member(member))
            .collect()
    }

    /// Whether it knows its members, and reaches one.
    pub(super) fn works(&self) -> bool {
        self.status.ready.load(Relaxed)
            && self
                .member_metrics()
                .iter()
                .any(|member| member.up.load(Relaxed))
    }

    pub(super) fn unreachable(&self) -> OpenError {
        let cause = self
            .member_metrics()
            .iter()
            .find_map(|member| lock(&member.cause).clone());
        let cause = self
            .discovery()
            .health()
            .error
            .or(cause.map(|cause| cause.diagnosis.unwrap_or(cause.fault)));
        OpenError {
            pool: self.config.name.clone(),
            problem: Problem::Unreachable(cause.unwrap_or("none is ready".into())),
        }
    }

    pub fn discovery(&self) -> &Discovery {
        &self.opened.discovery
    }

    pub fn connector(&self) -> &Connector {
        &self.opened.connector
    }
}

async fn diagnose_members(pool: Arc<PoolStatus>, connector: Connector) {
    let mut diagnosed = BTreeMap::<Identity, Instant>::new();
    loop {
        sleep(CHECK_INTERVAL).await;
        let mut unexplained = pool.vaguely_down();
        diagnosed
            .retain(|member, at| unexplained.contains(member) && at.elapsed() < DIAGNOSIS_INTERVAL);
        unexplained.retain(|member| !diagnosed.contains_key(member));
        diagnosed.extend(
            unexplained
                .iter()
                .map(|member| (member.clone(), Instant::now())),
        );
        let pool = &pool;
        let connector = &connector;
        let each = |member: Identity| async move {
            let diagnosis = diagnose(&connector.endpoint(member.address))
                .await
                .map(|mismatch| mismatch.to_string());
            if let Some(cause) = lock(&pool.member(&member).cause)
                .as_mut()
                .filter(|cause| cause.diagnosis != diagnosis)
            {
                diagnosis.iter().for_each(
                    |reason| warn!(pool = pool.name, %member, reason, "member is still down"),
                );
                cause.diagnosis = diagnosis;
            }
        };
        futures::stream::iter(unexplained)
            .for_each_concurrent(PARALLEL_DIAGNOSES, each)
            .await;
    }
}
