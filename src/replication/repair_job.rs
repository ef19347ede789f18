//! What one keeper has to do in a repair: which of its member's keys it must check, and fill if
//! they are missing.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::mark::{Missed, is_own_key};
use crate::handoff::{EpochId, Record};
use crate::ring::Ring;

/// The keys that some members have in one ring.
#[derive(Debug)]
struct Shares {
    ring: Arc<Ring>,
    /// Indices into the ring's roster.
    members: Vec<usize>,
}

impl Shares {
    fn contain(&self, key: &[u8]) -> bool {
        let owner = self.ring.owner(key);
        owner.is_some_and(|owner| self.members.contains(&owner))
    }
}

#[derive(Debug)]
pub struct RepairJob {
    pub id: u64,
    epoch: EpochId,
    /// The ring in force.
    ring: Arc<Ring>,
    /// The name of the keeper's member.
    member: String,
    /// The keys that are in doubt. `None` for all keys.
    doubtful: Option<Vec<Shares>>,
}

impl RepairJob {
    /// The job for the keys that a mark names as `missed`. `ring` is in force, and `rings` are the
    /// replica's latest, the newest first.
    pub(super) fn new(
        member: &str,
        epoch: EpochId,
        ring: &Arc<Ring>,
        rings: &VecDeque<Arc<Ring>>,
        missed: BTreeSet<Missed>,
    ) -> Self {
        Self {
            id: fastrand::u64(1..),
            epoch,
            ring: ring.clone(),
            member: member.into(),
            doubtful: find_shares(missed, rings, member),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.doubtful.as_ref().is_some_and(Vec::is_empty)
    }

    /// Whether the keeper must check `key`, or fill it.
    pub fn covers(&self, key: &[u8]) -> bool {
        let owner = self.ring.owner_identity(key);
        if is_own_key(key) || owner.is_none_or(|owner| owner.name != self.member) {
            return false;
        }
        match &self.doubtful {
            Some(doubtful) => doubtful.iter().any(|shares| shares.contain(key)),
            None => true,
        }
    }

    /// Whether the member of this `record` holds its keys under the job's ring. A list of its keys
    /// counts only if that was so before and after the listing, since keys could otherwise have
    /// moved past it.
    pub fn fits(&self, record: &Record) -> bool {
        let epoch = record.ring.as_ref().map(|ring| ring.id);
        record.is_holding() && epoch == Some(self.epoch)
    }

    /// The names of all the members that take part in the repair.
    pub(super) fn members(&self) -> impl Iterator<Item = &str> {
        let members = self.ring.roster().identities();
        members.map(|member| member.name.as_str())
    }
}

/// Finds the rings and members that `missed` names. `None` if some are not among the `rings`.
fn find_shares(
    mut missed: BTreeSet<Missed>,
    rings: &VecDeque<Arc<Ring>>,
    own_name: &str,
) -> Option<Vec<Shares>> {
    let mut found = Vec::new();
    for (age, ring) in rings.iter().enumerate() {
        let digest = ring.roster().digest();
        let mut members = Vec::new();
        for (index, member) in ring.roster().identities().enumerate() {
            let is_named = missed.remove(&Missed::share(digest, &member.name));
            // In the ring in force, another member's keys are for its own keeper to check.
            if is_named && (age > 0 || member.name == own_name) {
                members.push(index);
            }
        }
        if !members.is_empty() {
            found.push(Shares {
                ring: ring.clone(),
                members,
            });
        }
    }
    missed.is_empty().then_some(found)
}
