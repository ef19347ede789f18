//! What one member's record allows a proxy to do with a key.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::record::{Epoch, EpochId, Phase, Published, Standing};
use super::serial::Serial;
use crate::ring::{Ring, Roster};

/// One member's share of an epoch's ring.
#[derive(Clone, Debug)]
pub struct Share {
    pub id: EpochId,
    pub ring: Arc<Ring>,
    member: Option<usize>,
}

impl Share {
    #[inline]
    fn has(&self, key: Option<&[u8]>) -> bool {
        key.is_some_and(|key| self.member.is_some() && self.ring.owner(key) == self.member)
    }
}

/// A member's record with its rings built, so that it can judge keys.
#[derive(Clone, Debug)]
pub struct Claim {
    pub(super) standing: Standing,
    pub(super) serial: Option<Serial>,
    pub(super) ring: Option<Share>,
    pub(super) handoff: Option<(Share, Phase)>,
    awaited: Option<BTreeSet<String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The member owns the key, and will keep it.
    Serves,
    /// Served with a guard or a permit from the handoff to this epoch.
    Moving(EpochId),
    /// The owner changes within moments.
    Switching,
    /// The keeper puts a lost record back within moments.
    Unrecorded,
    /// The record does not give the member this key.
    Refuses,
}

impl Claim {
    /// `None` if `find` does not have one of the rings yet.
    pub fn new(
        published: &Published,
        mut find: impl FnMut(&Arc<Roster>) -> Option<Arc<Ring>>,
    ) -> Option<Self> {
        let Published { record, serial } = published;
        let mut part = |epoch: &Epoch| {
            let member = epoch.roster.position(&record.member);
            find(&epoch.roster).map(|ring| Share {
                id: epoch.id,
                ring,
                member,
            })
        };
        let ring = record.ring.as_ref().map(&mut part);
        let handoff = record
            .handoff
            .as_ref()
            .map(|handoff| Some((part(&handoff.to)?, handoff.phase)));
        if matches!(ring, Some(None)) || matches!(handoff, Some(None)) {
            return None;
        }
        let ring = ring.flatten();
        let handoff = handoff.flatten();
        let awaited = record.awaited.clone();
        Some(Self {
            standing: record.standing,
            serial: *serial,
            ring,
            handoff,
            awaited,
        })
    }

    pub(super) fn ring_id(&self) -> Option<EpochId> {
        self.ring.as_ref().map(|part| part.id)
    }

    pub(super) fn phase_in(&self, to: EpochId) -> Option<Phase> {
        self.handoff
            .as_ref()
            .filter(|(part, _)| part.id == to)
            .map(|(_, phase)| *phase)
    }

    /// Whether the member has yet to settle the handoff to `to`, but already serves this key that it gains in it.
    pub(super) fn serves_early(&self, to: EpochId, key: Option<&[u8]>) -> bool {
        let (Some(from), Some((share, Phase::Released)), Some(awaited)) =
            (&self.ring, &self.handoff, &self.awaited)
        else {
            return false;
        };
        let old_owner = key.and_then(|key| from.ring.owner_identity(key));
        share.id == to
            && share.has(key)
            && old_owner.is_some_and(|owner| !awaited.contains(&owner.name))
    }

    /// Judges a key that the ring `in_force` gives to this member, or that it [serves early](Self::serves_early). With no
    /// key, it judges all that the member stores.
    #[inline]
    pub(super) fn judge(&self, in_force: EpochId, key: Option<&[u8]>) -> Verdict {
        let holding = self.standing == Standing::Holding;
        match &self.handoff {
            _ if self.standing == Standing::Recovering => Verdict::Unrecorded,
            // Others have finished the handoff before this member. It goes on serving the keys that it has in both
            // rings.
            Some((to, phase)) if to.id == in_force => match &self.ring {
                Some(ring) if holding && ring.has(key) => Verdict::Serves,
                _ if self.serves_early(to.id, key) => Verdict::Serves,
                _ if *phase >= Phase::Copied => Verdict::Switching,
                _ => Verdict::Refuses,
            },
            _ if self.ring_id() != Some(in_force) => Verdict::Refuses,
            None if holding => Verdict::Serves,
            Some((to, _)) if holding && to.has(key) => Verdict::Serves,
            Some((to, Phase::Released)) if self.serves_early(to.id, key) => Verdict::Serves,
            Some((_, Phase::Released)) => Verdict::Switching,
            Some((to, _)) if holding || key.is_none() => Verdict::Moving(to.id),
            _ => Verdict::Refuses,
        }
    }
}
