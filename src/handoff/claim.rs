//! What one member's record allows a proxy to do with a key.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::epoch::{Epoch, EpochId};
use super::record::{Phase, Published, Standing};
use super::serial::Serial;
use crate::ring::{Ring, Roster};

/// One member's share of an epoch's ring.
#[derive(Clone, Debug)]
pub struct Share {
    pub id: EpochId,
    pub ring: Arc<Ring>,
    /// The member's index in the ring's roster, if it is on that ring.
    member: Option<usize>,
}

impl Share {
    /// Whether the ring gives `key` to the member. `None` stands for all keys, which no share has.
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
    pub(super) handoff: Option<ClaimedHandoff>,
    /// The record's [`awaited`](super::Record::awaited) old owners, while the member serves early.
    awaited: Option<BTreeSet<String>>,
}

/// The handoff in a [`Claim`].
#[derive(Clone, Debug)]
pub(super) struct ClaimedHandoff {
    pub to: Share,
    pub phase: Phase,
}

/// What a member's record says about one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum KeyVerdict {
    /// The member owns the key, and will keep it.
    Serves,
    /// The member still serves the key, but only with a guard or a permit from the handoff to this
    /// epoch.
    Moving(EpochId),
    /// The key is between two owners, and nobody serves it for a moment.
    Switching,
    /// The record is lost. The keeper usually puts it back within moments.
    Unrecorded,
    /// The record does not give the member this key.
    Refuses,
}

impl Claim {
    /// Returns `None` if `find` does not have one of the rings yet.
    pub fn new(
        published: &Published,
        mut find: impl FnMut(&Arc<Roster>) -> Option<Arc<Ring>>,
    ) -> Option<Self> {
        let Published { record, serial, .. } = published;
        let mut share_of = |epoch: &Epoch| {
            Some(Share {
                id: epoch.id,
                ring: find(&epoch.roster)?,
                member: epoch.roster.position(&record.member),
            })
        };
        // Both rings are asked for before either is missed, so that the caller can build both at
        // once.
        let from = record.ring.as_ref().and_then(&mut share_of);
        let to = record.next_ring().and_then(&mut share_of);

        let ring = match record.ring {
            Some(_) => Some(from?),
            None => None,
        };
        let handoff = match record.phase() {
            Some(phase) => Some(ClaimedHandoff { to: to?, phase }),
            None => None,
        };
        Some(Self {
            standing: record.standing,
            serial: *serial,
            ring,
            handoff,
            awaited: record.awaited.clone(),
        })
    }

    pub(super) fn ring_id(&self) -> Option<EpochId> {
        self.ring.as_ref().map(|share| share.id)
    }

    pub(super) fn phase_in(&self, to: EpochId) -> Option<Phase> {
        let handoff = self.handoff.as_ref()?;
        (handoff.to.id == to).then_some(handoff.phase)
    }

    /// Whether the member has yet to settle the handoff to `to`, but already serves this key that
    /// it gains in it.
    pub(super) fn serves_early(&self, to: EpochId, key: Option<&[u8]>) -> bool {
        let (Some(from), Some(handoff), Some(awaited)) = (&self.ring, &self.handoff, &self.awaited)
        else {
            return false;
        };
        if handoff.to.id != to || handoff.phase != Phase::Released || !handoff.to.has(key) {
            return false;
        }
        let old_owner = key.and_then(|key| from.ring.owner_identity(key));
        old_owner.is_some_and(|owner| !awaited.contains(&owner.name))
    }

    /// Judges a key that the ring `in_force` gives to this member, or that the member [serves
    /// early](Self::serves_early). With no key, the verdict is on all that the member stores, as a
    /// flush needs it.
    #[inline]
    pub(super) fn judge(&self, in_force: EpochId, key: Option<&[u8]>) -> KeyVerdict {
        if self.standing == Standing::Recovering {
            return KeyVerdict::Unrecorded;
        }
        let is_holding = self.standing == Standing::Holding;
        let is_on_ring_in_force = self.ring_id() == Some(in_force);

        match &self.handoff {
            None if is_holding && is_on_ring_in_force => KeyVerdict::Serves,
            Some(handoff) if handoff.to.id == in_force => self.judge_behind_others(handoff, key),
            Some(handoff) if is_on_ring_in_force => self.judge_in_handoff(handoff, key),
            _ => KeyVerdict::Refuses,
        }
    }

    /// Judges a key while the member's handoff leads away from the ring in force.
    fn judge_in_handoff(&self, handoff: &ClaimedHandoff, key: Option<&[u8]>) -> KeyVerdict {
        let is_holding = self.standing == Standing::Holding;
        let stays = is_holding && handoff.to.has(key);
        if stays || self.serves_early(handoff.to.id, key) {
            KeyVerdict::Serves
        } else if handoff.phase == Phase::Released {
            KeyVerdict::Switching
        } else if is_holding || key.is_none() {
            KeyVerdict::Moving(handoff.to.id)
        } else {
            KeyVerdict::Refuses
        }
    }

    /// Judges a key when other members have settled the handoff before this one, so that its new
    /// ring is already in force. The member goes on serving the keys that it has in both rings.
    fn judge_behind_others(&self, handoff: &ClaimedHandoff, key: Option<&[u8]>) -> KeyVerdict {
        let is_holding = self.standing == Standing::Holding;
        let stays = is_holding && self.ring.as_ref().is_some_and(|from| from.has(key));
        if stays || self.serves_early(handoff.to.id, key) {
            KeyVerdict::Serves
        } else if handoff.phase >= Phase::Copied {
            KeyVerdict::Switching
        } else {
            KeyVerdict::Refuses
        }
    }
}
