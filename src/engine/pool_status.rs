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
    pub handoff: Option<(Arc<Roster>, Phase)>,
}

#[derive(Default)]
pub struct ReplicaStatus {
    pub zone: String,
    /// It is in this process's zone.
    pub is_local: bool,
    /// It is written to, and never trusted.
    pub is_standby: bool,
    pub is_trusted: AtomicBool,
    pub is_home: AtomicBool,
    pub bytes_sent: AtomicU64,
    pub bytes_received: AtomicU64,
    pub skipped_writes: AtomicU64,
    pub failed_fills: AtomicU64,
}

#[derive(Default)]
pub struct PoolStatus {
    pub id: PoolId,
    /// The replicas of one cache have the same.
    pub name: String,
    pub replica: Option<ReplicaStatus>,
    pub ready: AtomicBool,
    pub ring_changes: AtomicU64,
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

    /// A member's metrics last as long as some thread uses it.
    pub fn member(&self, identity: &Identity) -> Arc<MemberMetrics> {
        let mut members = lock(&self.members);
        members
            .get(identity)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| {
                let metrics = Arc::default();
                members.retain(|_, metrics| metrics.strong_count() > 0);
                members.insert(identity.clone(), Arc::downgrade(&metrics));
                metrics
            })
    }

    /// The members that are down, and whose fault does not say why.
    pub fn vaguely_down(&self) -> BTreeSet<Identity> {
        let is_vague = |metrics: Arc<MemberMetrics>| {
            lock(&metrics.cause)
                .as_ref()
                .is_some_and(|cause| cause.is_vague)
        };
        let members = lock(&self.members);
        members
            .iter()
            .filter(|(_, metrics)| metrics.upgrade().is_some_and(is_vague))
            .map(|(member, _)| member.clone())
            .collect()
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
