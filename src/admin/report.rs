//! The answers that proxy and keeper share: the JSON of `/ring`, and the probes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::http::HttpAnswer;
use crate::discovery::{Discovery, Health};
use crate::engine::{HotKey, Prefixes, RingStatus};
use crate::handoff::Phase;
use crate::membership::{Identity, Member};
use crate::net::Connector;
use crate::pools::{DEFAULT_POOL, RunningPool};
use crate::ring::{Placement, Ring, Roster};
use crate::sync::lock;

/// The JSON of `/ring`. The commands read it back, also from other releases.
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

/// One pool, or one replica of a cache.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "these are the fields of the JSON"
)]
pub struct PoolReport {
    pub pool: String,
    pub prefixes: Vec<String>,
    /// The replicas of one cache have the same `pool`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replica: Option<ReplicaReport>,
    /// Why the pool refuses all requests, if its settings do not fit the cache's zones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outdated: Option<String>,
    /// Whether the members are reached with TLS, and with a password.
    pub tls: bool,
    pub password: bool,
    /// The digest is equal on proxies that agree on every owner.
    pub digest: Option<String>,
    pub placement: Option<Placement>,
    /// Without keepers the proxy is a plain consistent-hash router.
    pub keepers: bool,
    /// The members have had keepers, but their records are gone, so no key can be routed.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub awaits_keepers: bool,
    pub epoch: Option<u64>,
    pub members: Vec<MemberReport>,
    pub handoff: Option<HandoffReport>,
    pub discovery: Health,
}

/// The role of a pool that is a replica.
#[derive(Clone, Serialize, Deserialize)]
#[expect(
    clippy::struct_excessive_bools,
    reason = "these are the fields of the JSON"
)]
pub struct ReplicaReport {
    pub zone: String,
    pub local: bool,
    pub standby: bool,
    pub trusted: bool,
    pub home: bool,
    /// 2 while members are trusted one by one. A release that lacks the field gives 0.
    #[serde(default)]
    pub format: u8,
    /// The names of the members that are not read.
    #[serde(default)]
    pub untrusted: Vec<String>,
}

/// A member of the ring in force.
#[derive(Clone, Serialize, Deserialize)]
pub struct MemberReport {
    #[serde(flatten)]
    pub member: Member,
    /// The part of all keys that the member owns.
    pub share: f64,
    /// Whether the member answers. Only a proxy knows that.
    pub up: Option<bool>,
    /// Why the member is down.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// Whether the member's keeper is alive, if the ring has keepers. Only a proxy looks for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keeper_up: Option<bool>,
    /// Connections to the member's address reach different memcached.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub several_servers: bool,
}

/// The handoff that is running.
#[derive(Clone, Serialize, Deserialize)]
pub struct HandoffReport {
    pub phase: Phase,
    /// The members of the ring to come.
    pub members: Vec<Member>,
}

impl RingReport {
    /// A keeper's report, which has only its own pool.
    pub(super) fn of_one(default: PoolReport) -> Self {
        Self {
            default,
            pools: Vec::new(),
            hot_keys: Vec::new(),
            config_error: None,
        }
    }

    /// A proxy's report, without its hot keys.
    pub(super) fn of_proxy(pools: &[RunningPool], config_error: Option<String>) -> Self {
        let pools: Vec<_> = pools.iter().map(PoolReport::of_proxy).collect();
        let default = pools.iter().find(|pool| pool.prefixes.is_empty());
        Self {
            default: default.cloned().unwrap_or_default(),
            pools,
            hot_keys: Vec::new(),
            config_error,
        }
    }

    pub fn pools_mut(&mut self) -> &mut [PoolReport] {
        if self.pools.is_empty() {
            std::slice::from_mut(&mut self.default)
        } else {
            &mut self.pools
        }
    }

    /// All the pools, whether the report is a proxy's or a keeper's.
    pub fn pools(&self) -> &[PoolReport] {
        if self.pools.is_empty() {
            std::slice::from_ref(&self.default)
        } else {
            &self.pools
        }
    }

    /// Whether there is any pool but the default one. Only then are pools named in what people
    /// read.
    pub fn has_named_pools(&self) -> bool {
        self.pools.iter().any(|pool| !pool.prefixes.is_empty())
    }

    /// A table from a key to the index of its pool in [`Self::pools`]. For a cache with replicas,
    /// that is the index of the first.
    pub fn prefixes(&self) -> Prefixes<usize> {
        let mut pools = Vec::new();
        for (index, pool) in self.pools().iter().enumerate() {
            if self.first_replica(index) == index {
                pools.push((&pool.prefixes[..], index));
            }
        }
        Prefixes::of_pools(pools)
    }

    /// The index of the first replica of the same cache as the pool at `index`. A pool that is no
    /// replica is its own first.
    pub fn first_replica(&self, index: usize) -> usize {
        let pools = self.pools();
        let name = &pools[index].pool;
        let first = pools.iter().position(|pool| pool.pool == *name);
        first.unwrap_or(index)
    }
}

impl PoolReport {
    pub(super) fn of_proxy(pool: &RunningPool) -> Self {
        let mut report = Self::new(pool.status.ring(), pool.discovery(), pool.connector());
        for row in &mut report.members {
            let metrics = pool.status.member(&row.member.identity);
            row.up = Some(metrics.up.load(Relaxed));
            row.cause = pool.down_cause(&row.member.identity);
            row.keeper_up = report.keepers.then(|| metrics.is_keeper_up());
            row.several_servers = metrics.has_several_servers.load(Relaxed);
        }

        let replica = pool.status.replica.as_ref().map(|replica| ReplicaReport {
            zone: replica.zone.clone(),
            local: replica.is_local,
            standby: replica.is_standby,
            trusted: replica.is_trusted.load(Relaxed),
            home: replica.is_home.load(Relaxed),
            format: 1 + u8::from(replica.trusts_members.load(Relaxed)),
            untrusted: lock(&replica.untrusted).iter().cloned().collect(),
        });
        Self {
            pool: pool.config.name.clone(),
            prefixes: pool.config.prefixes.clone(),
            replica,
            awaits_keepers: pool.status.awaits_keepers.load(Relaxed),
            outdated: lock(&pool.status.outdated).clone(),
            ..report
        }
    }

    /// Reports on a default pool, without what only a proxy knows.
    pub(super) fn new(
        status: Option<RingStatus>,
        discovery: &Discovery,
        connector: &Connector,
    ) -> Self {
        let without_ring = Self {
            pool: DEFAULT_POOL.into(),
            tls: connector.tls().is_some(),
            password: connector.users().is_some(),
            discovery: discovery.health(),
            ..Self::default()
        };
        let Some(status) = status else {
            return without_ring;
        };

        let roster = status.ring.roster();
        let mut members = Vec::new();
        for (member, share) in roster.members.iter().zip(status.ring.shares()) {
            members.push(MemberReport {
                member: member.clone(),
                share,
                up: None,
                cause: None,
                keeper_up: None,
                several_servers: false,
            });
        }

        Self {
            digest: Some(format!("{:016x}", roster.digest())),
            placement: Some(roster.placement),
            keepers: status.epoch.is_some(),
            epoch: status.epoch.map(|epoch| epoch.number),
            members,
            handoff: status.handoff.map(|(to, phase)| HandoffReport {
                phase,
                members: to.members.clone(),
            }),
            ..without_ring
        }
    }

    /// Names a member for the operator, with its zone and its pool where it has one.
    pub fn label_of(&self, member: &Identity) -> String {
        self.label_of_name(&member.name)
    }

    pub(super) fn label_of_name(&self, member: &str) -> String {
        let mut label = member.to_string();
        if let Some(replica) = &self.replica {
            label = format!("{}/{label}", replica.zone);
        }
        if !self.prefixes.is_empty() {
            label += &format!(" in pool {}", self.pool);
        }
        label
    }

    /// Names the pool for the operator, with all its replicas.
    pub(super) fn cache_label(&self) -> String {
        if self.prefixes.is_empty() {
            "the cache".into()
        } else {
            format!("pool {}", self.pool)
        }
    }

    /// Names the pool, or the replica, for the operator.
    pub fn label(&self) -> String {
        match &self.replica {
            Some(replica) => format!("zone {} of {}", replica.zone, self.cache_label()),
            None => self.cache_label(),
        }
    }

    /// Whether the member may be read, as far as replicas are concerned.
    pub fn trusts(&self, member: &Identity) -> bool {
        let Some(replica) = &self.replica else {
            return true;
        };
        let is_judged_alone =
            replica.format == 2 && !replica.standby && !replica.untrusted.is_empty();
        replica.trusted || (is_judged_alone && !replica.untrusted.contains(&member.name))
    }

    /// Whether only a process with the credentials can ask the members.
    pub fn is_protected(&self) -> bool {
        self.tls || self.password
    }

    /// The report on a member of the ring in force.
    pub fn member(&self, identity: &Identity) -> Option<&MemberReport> {
        let mut members = self.members.iter();
        members.find(|report| report.member.identity == *identity)
    }

    /// The members of the ring in force with their reports, and then those that are joining it.
    pub fn all_members(&self) -> impl Iterator<Item = (&Member, Option<&MemberReport>)> {
        let mut all = Vec::new();
        for report in &self.members {
            all.push((&report.member, Some(report)));
        }
        if let Some(handoff) = &self.handoff {
            for member in &handoff.members {
                if self.member(&member.identity).is_none() {
                    all.push((member, None));
                }
            }
        }
        all.into_iter()
    }

    /// The ring that the report describes, if it has members.
    pub fn ring(&self) -> Option<Ring> {
        let members = self.members.iter().map(|report| report.member.clone());
        let roster = Roster::new(self.placement?, members);
        if roster.members.is_empty() || roster.check().is_err() {
            return None;
        }
        Some(Ring::new(Arc::new(roster)))
    }
}

/// The answer to a probe. A problem of discovery is the likeliest reason for not being ready, so it
/// is given in place of `otherwise`.
pub(super) fn readiness(is_ready: bool, otherwise: &str, problem: Option<String>) -> HttpAnswer {
    if is_ready {
        HttpAnswer::OK
    } else {
        HttpAnswer::unavailable(problem.as_deref().unwrap_or(otherwise))
    }
}
