//! What one keeper has to do in a repair: which of its member's keys it must check, and fill if
//! they are missing.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use super::mark::{Missed, is_own_key};
use crate::handoff::{EpochId, Record};
use crate::ring::Ring;

/// A mark that names an older ring has every key checked.
const RINGS_KEPT: usize = 4;

/// A keeper's member, and its place in its replica's latest rings.
#[derive(Debug)]
pub struct OwnMember {
    name: String,
    epoch: Option<EpochId>,
    /// The newest first.
    rings: VecDeque<Arc<Ring>>,
    /// The member's keys in each of the `rings`.
    shares: VecDeque<Missed>,
}

impl OwnMember {
    pub fn new(name: String) -> Self {
        Self {
            name,
            epoch: None,
            rings: VecDeque::new(),
            shares: VecDeque::new(),
        }
    }

    /// Takes the ring in force.
    pub fn set_ring(&mut self, ring: &Arc<Ring>, epoch: EpochId) {
        self.epoch = Some(epoch);
        let latest = self.rings.front();
        if latest.is_none_or(|latest| !Arc::ptr_eq(latest, ring)) {
            let share = Missed::share(ring.roster().digest(), &self.name);
            self.rings.push_front(ring.clone());
            self.rings.truncate(RINGS_KEPT);
            self.shares.push_front(share);
            self.shares.truncate(RINGS_KEPT);
        }
    }

    pub fn epoch(&self) -> Option<EpochId> {
        self.epoch
    }

    /// The keys that the member has.
    pub fn share(&self) -> Option<Missed> {
        self.shares.front().copied()
    }

    /// The keys that the member has, or had before the last handoff.
    pub fn latest_shares(&self) -> impl Iterator<Item = Missed> {
        self.shares.iter().copied().take(2)
    }

    /// The job for the keys that a mark names as `missed`. `None` while there is no ring.
    pub(super) fn job(&self, missed: BTreeSet<Missed>) -> Option<RepairJob> {
        Some(RepairJob {
            id: fastrand::u64(1..),
            epoch: self.epoch?,
            ring: self.rings.front()?.clone(),
            member: self.name.clone(),
            doubtful: find_shares(missed, &self.rings, &self.name),
            noted: None,
        })
    }
}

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
    /// The only keys that writes have skipped, if their notes are complete.
    noted: Option<BTreeSet<Vec<u8>>>,
}

impl RepairJob {
    pub(super) fn only(self, keys: BTreeSet<Vec<u8>>) -> Self {
        let noted = Some(keys);
        Self { noted, ..self }
    }

    /// The keys to check and fill, if no member's keys need to be listed for that.
    pub fn noted(&self) -> Option<&BTreeSet<Vec<u8>>> {
        self.noted.as_ref()
    }

    pub fn is_empty(&self) -> bool {
        self.doubtful.as_ref().is_some_and(Vec::is_empty)
            || self.noted.as_ref().is_some_and(BTreeSet::is_empty)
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
    pub fn members(&self) -> impl Iterator<Item = &str> {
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
