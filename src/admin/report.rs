//! The answers that proxy and keeper share: the JSON of `/ring`, and the probes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::http::Answer;
use crate::discovery::{Discovery, Health};
use crate::engine::{HotKey, Prefixes, RingStatus};
use crate::handoff::Phase;
use crate::membership::Member;
use crate::net::Connector;
use crate::pools::{DEFAULT_POOL, Pool};
use crate::ring::{Placement, Ring, Roster};
use crate::sync::lock;

#[derive(Serialize, Deserialize)]
pub struct RingReport {
    /// The default pool, or a keeper's own.
    #[serde(flatten)]
    pub default: PoolReport,
    /// A proxy lists all its pools here, the default one included.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pools: Vec<PoolReport>,
    pub hot_keys: Vec<HotKey>,
    /// Why the config file's latest content is not in force.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub config_error: Option<String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PoolReport {
    pub pool: String,
    pub prefixes: Vec<String>,
    /// The replicas of one cache have the same `pool`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replica: Option<ReplicaReport>,
    /// Whether the members are reached with TLS, and with a password.
    pub tls: bool,
    pub password: bool,
    /// Equal on proxies that agree on every owner.
    pub digest: Option<String>,
    pub placement: Option<Placement>,
    /// Without keepers the proxy is a plain consistent-hash router.
    pub keepers: bool,
    pub epoch: Option<u64>,
    pub members: Vec<MemberReport>,
    pub handoff: Option<HandoffReport>,
    pub discovery: Health,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct ReplicaReport {
    pub zone: String,
    pub local: bool,
    pub standby: bool,
    pub trusted: bool,
    pub home: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct MemberReport {
    #[serde(flatten)]
    pub member: Member,
    pub share: f64,
    /// Only a proxy knows.
    pub up: Option<bool>,
    /// Why it is down.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct HandoffReport {
    pub phase: Phase,
    /// Of the ring to come.
    pub members: Vec<Member>,
}

impl RingReport {
    pub(super) fn of_one(default: PoolReport) -> Self {
        Self {
            default,
            pools: Vec::new(),
            hot_keys: Vec::new(),
            config_error: None,
        }
    }

    pub fn pools(&self) -> &[PoolReport] {
        if self.pools.is_empty() {
            std::slice::from_ref(&self.default)
        } else {
            &self.pools
        }
    }

    /// Whether there is any pool but the default one. Only then are pools named in what people read.
    pub fn has_named_pools(&self) -> bool {
        self.pools.iter().any(|pool| !pool.prefixes.is_empty())
    }

    /// Finds the index of a key's pool in [`Self::pools`], or that of its first replica.
    pub fn prefixes(&self) -> Prefixes<usize> {
        let pools = self.pools().iter().map(|pool| &pool.prefixes[..]).zip(0..);
        Prefixes::of_pools(pools.filter(|&(_, index)| self.first_replica(index) == index))
    }

    /// `index` itself for a pool that is no replica.
    pub fn first_replica(&self, index: usize) -> usize {
        self.pools()
            .iter()
            .position(|pool| pool.pool == self.pools()[index].pool)
            .unwrap_or(index)
    }
}

impl PoolReport {
    pub(super) fn of_proxy(pool: &Pool) -> Self {
        let mut report = Self::new(pool.status.ring(), pool.discovery(), pool.connector());
        for row in &mut report.members {
            let metrics = pool.status.member(&row.member.identity);
            row.up = Some(metrics.up.load(Relaxed));
            row.cause = lock(&metrics.cause)
                .clone()
                .map(|cause| cause.diagnosis.unwrap_or(cause.fault));
        }
        let replica = pool.status.replica.as_ref().map(|replica| ReplicaReport {
            zone: replica.zone.clone(),
            local: replica.is_local,
            standby: replica.is_standby,
            trusted: replica.is_trusted.load(Relaxed),
            home: replica.is_home.load(Relaxed),
        });
        Self {
            pool: pool.config.name.clone(),
            prefixes: pool.config.prefixes.clone(),
            replica,
            ..report
        }
    }

    pub(super) fn new(
        status: Option<RingStatus>,
        discovery: &Discovery,
        connector: &Connector,
    ) -> Self {
        let ring = status.as_ref().map(|status| &status.ring);
        let members = ring
            .into_iter()
            .flat_map(|ring| ring.roster().members.iter().zip(ring.shares()));
        let epoch = status.as_ref().and_then(|status| status.epoch);
        Self {
            pool: DEFAULT_POOL.into(),
            prefixes: Vec::new(),
            replica: None,
            tls: connector.tls().is_some(),
            password: connector.users().is_some(),
            digest: ring.map(|ring| format!("{:016x}", ring.roster().digest())),
            placement: ring.map(|ring| ring.roster().placement),
            keepers: epoch.is_some(),
            epoch: epoch.map(|stamp| stamp.number),
            members: members
                .map(|(member, share)| MemberReport {
                    member: member.clone(),
                    share,
                    up: None,
                    cause: None,
                })
                .collect(),
            handoff: status
                .and_then(|status| status.handoff)
                .map(|(to, phase)| HandoffReport {
                    phase,
                    members: to.members.clone(),
                }),
            discovery: discovery.health(),
        }
    }

    /// Those of the ring in force, and those that are joining it.
    pub fn all_members(&self) -> impl Iterator<Item = (&Member, Option<&MemberReport>)> {
        let is_new = |member: &&Member| {
            self.members
                .iter()
                .all(|row| row.member.identity != member.identity)
        };
        let joining = self
            .handoff
            .iter()
            .flat_map(|handoff| &handoff.members)
            .filter(is_new);
        self.members
            .iter()
            .map(|row| (&row.member, Some(row)))
            .chain(joining.map(|member| (member, None)))
    }

    /// The ring that the report describes, if it has members.
    pub fn ring(&self) -> Option<Ring> {
        let roster = Roster::new(
            self.placement?,
            self.members.iter().map(|report| report.member.clone()),
        );
        (!roster.members.is_empty() && roster.check().is_ok()).then(|| Ring::new(Arc::new(roster)))
    }
}

/// The answer to a probe. A problem of discovery is the likeliest reason for not being ready, so it is given first.
pub(super) fn readiness(ready: bool, otherwise: &str, problem: Option<String>) -> Answer {
    if ready {
        Answer::OK
    } else {
        Answer::unavailable(problem.as_deref().unwrap_or(otherwise))
    }
}
