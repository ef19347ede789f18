//! What the engines of one proxy share about a pool, and tell the admin port.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, Weak};

use tracing::info;

use super::event::PoolId;
use super::metrics::MemberMetrics;
use crate::handoff::{EpochId, Phase};
use crate::membership::Identity;
use crate::ring::{Ring, Roster};
use crate::sync::lock;

#[derive(Clone)]
pub struct RingStatus {
    pub ring: Arc<Ring>,
    /// `None` without keepers.
    pub epoch: Option<EpochId>,
    /// The members that a running handoff leads to, and its phase.
    pub handoff: Option<(Arc<Roster>, Phase)>,
}

#[derive(Default)]
pub struct ReplicaStatus {
    pub zone: String,
    /// The replica is in this process's zone.
    pub is_local: bool,
    /// A standby is written to, and never trusted.
    pub is_standby: bool,
    /// Every member is trusted.
    pub is_trusted: AtomicBool,
    /// The replica is the home of all keys, or of all but some marked members'.
    pub is_home: AtomicBool,
    /// Format 2 is in force, so that members are trusted one by one.
    pub trusts_members: AtomicBool,
    /// The names of the members that are not read.
    pub untrusted: Mutex<BTreeSet<String>>,
    pub bytes_sent: AtomicU64,
    pub bytes_received: AtomicU64,
    pub skipped_writes: AtomicU64,
    pub failed_fills: AtomicU64,
    pub restored_keys: AtomicU64,
    /// A cache's failed writes are counted in its first replica.
    pub failed_writes: AtomicU64,
}

#[derive(Default)]
pub struct PoolStatus {
    pub id: PoolId,
    /// The replicas of one cache have the same name.
    pub name: String,
    pub replica: Option<ReplicaStatus>,
    pub ready: AtomicBool,
    pub ring_changes: AtomicU64,
    /// The members have had keepers, but their records are gone, so no key can be routed.
    pub awaits_keepers: AtomicBool,
    /// Why the pool refuses all requests, if its settings do not fit the cache's zones.
    pub outdated: Mutex<Option<String>>,
    ring: Mutex<Option<RingStatus>>,
    members: Mutex<BTreeMap<Identity, Weak<MemberMetrics>>>,
}

impl PoolStatus {
    pub fn new(id: PoolId, name: &str, replica: Option<ReplicaStatus>) -> Self {
        Self {
            id,
            name: name.into(),
            replica,
            ..Self::default()
        }
    }

    pub fn zone(&self) -> Option<&str> {
        self.replica.as_ref().map(|replica| &*replica.zone)
    }

    /// Names a member for the operator. Members of different replicas may have the same name.
    pub fn label_of(&self, member: &str) -> String {
        match self.zone() {
            Some(zone) => format!("{zone}/{member}"),
            None => member.into(),
        }
    }

    /// A member's metrics last as long as some thread uses it.
    pub fn member(&self, identity: &Identity) -> Arc<MemberMetrics> {
        let mut members = lock(&self.members);
        if let Some(metrics) = members.get(identity).and_then(Weak::upgrade) {
            return metrics;
        }
        let metrics = Arc::default();
        members.retain(|_, metrics| metrics.strong_count() > 0);
        members.insert(identity.clone(), Arc::downgrade(&metrics));
        metrics
    }

    /// The members that are down, and whose fault does not say why.
    pub fn vaguely_down(&self) -> BTreeSet<Identity> {
        let mut down = BTreeSet::new();
        for (member, metrics) in &*lock(&self.members) {
            if let Some(metrics) = metrics.upgrade()
                && let Some(cause) = &*lock(&metrics.cause)
                && cause.is_vague
            {
                down.insert(member.clone());
            }
        }
        down
    }

    pub fn ring(&self) -> Option<RingStatus> {
        lock(&self.ring).clone()
    }

    pub fn publish_ring(&self, status: RingStatus) {
        let roster = status.ring.roster().clone();
        let keepers = status.epoch.is_some();
        let previous = lock(&self.ring).replace(status);
        let changed = previous
            .as_ref()
            .is_none_or(|previous| *previous.ring.roster() != roster);
        self.ring_changes.fetch_add(changed.into(), Relaxed);
        if changed || previous.is_some_and(|previous| previous.epoch.is_some() != keepers) {
            info!(
                pool = self.name,
                zone = self.zone(),
                members = roster.members.len(),
                digest = format!("{:016x}", roster.digest()),
                keepers,
                "ring in force"
            );
        }
    }
}

/// The members that have all of a cache's keys between them, each with its place among the
/// `replicas`. These are the members of the first trusted replica, or else all trusted ones.
pub fn refill_sources(replicas: &[&PoolStatus]) -> Vec<(usize, Identity)> {
    let mut sources = Vec::new();
    for (index, pool) in replicas.iter().enumerate() {
        let (Some(replica), Some(status)) = (&pool.replica, pool.ring()) else {
            continue;
        };
        let untrusted = lock(&replica.untrusted);
        let members = status.ring.roster().identities();
        let trusted = members.filter(|member| !untrusted.contains(&member.name));
        let trusted = trusted.map(|member| (index, member.clone()));
        if replica.is_trusted.load(Relaxed) {
            return trusted.collect();
        }
        sources.extend(trusted);
    }
    sources
}
