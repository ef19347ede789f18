//! The members and the placement that a ring is built from.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::Xxh3Default;

use super::placement::Placement;
use super::scheme::{Method, Scheme};
use crate::membership::{Identity, MAX_MEMBERS, Member};

/// Bounds the time that a build takes to a few seconds.
const MAX_POINTS: u64 = 1 << 28;
const MAX_LIST_LENGTH: u64 = 1 << 22;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RosterError {
    #[error("{0} members are more than the limit of {MAX_MEMBERS}")]
    TooManyMembers(usize),
    #[error(
        "the weights add up to {total}, over this placement's limit of {limit}: scale them down"
    )]
    TooMuchWeight { total: u64, limit: u64 },
    #[error("weights and virtual nodes must be at least 1")]
    ZeroWeight,
    #[error("members must have unique names, in order")]
    Unordered,
}

/// All that a ring is built from. Members are sorted by name, and names are unique.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Roster {
    pub placement: Placement,
    pub members: Vec<Member>,
}

impl Roster {
    pub fn new(placement: Placement, members: impl IntoIterator<Item = Member>) -> Self {
        let mut members: Vec<_> = members.into_iter().collect();
        members.sort();
        members.dedup_by(|later, earlier| later.identity.name == earlier.identity.name);
        Self { placement, members }
    }

    /// Refuses a roster whose ring would be wrong, or too costly to build.
    pub fn check(&self) -> Result<(), RosterError> {
        if self.members.len() > MAX_MEMBERS {
            return Err(RosterError::TooManyMembers(self.members.len()));
        }

        let total = self.total_weight();
        let limit = match self.placement.scheme.method() {
            Method::Slots => MAX_POINTS / u64::from(self.placement.virtual_nodes.max(1)),
            Method::List => MAX_LIST_LENGTH,
            Method::Ketama | Method::Rendezvous => u32::MAX.into(),
        };
        if total > limit {
            return Err(RosterError::TooMuchWeight { total, limit });
        }

        let has_zero_weight = self.members.iter().any(|member| member.weight == 0);
        if has_zero_weight || self.placement.virtual_nodes == 0 {
            return Err(RosterError::ZeroWeight);
        }
        if !self.identities().is_sorted_by(|a, b| a.name < b.name) {
            return Err(RosterError::Unordered);
        }
        Ok(())
    }

    pub fn total_weight(&self) -> u64 {
        self.members
            .iter()
            .map(|member| u64::from(member.weight))
            .sum()
    }

    pub fn position(&self, identity: &Identity) -> Option<usize> {
        self.members
            .binary_search_by(|member| member.identity.cmp(identity))
            .ok()
    }

    pub fn contains(&self, identity: &Identity) -> bool {
        self.position(identity).is_some()
    }

    pub fn identities(&self) -> impl Iterator<Item = &Identity> {
        self.members.iter().map(|member| &member.identity)
    }

    /// Whether `member` certainly owns in `next` every key that it owns here.
    pub fn keeps_its_keys(&self, member: &Identity, next: &Self) -> bool {
        let is_unchanged = |other: &Member| {
            let found = self
                .members
                .binary_search_by(|own| own.identity.name.cmp(&other.identity.name));
            found.is_ok_and(|index| self.members[index].weight == other.weight)
        };
        // In the other schemes, the removal of a member can move keys between those that stay.
        let may_shrink = self.placement.scheme == Scheme::Memring;
        self.placement == next.placement
            && next.contains(member)
            && next.members.iter().all(is_unchanged)
            && (may_shrink || next.members.len() == self.members.len())
    }

    /// A hash that is equal for rosters which give every key the same owner by name.
    pub fn digest(&self) -> u64 {
        let mut hasher = Xxh3Default::new();
        hasher.update(self.placement.to_string().as_bytes());
        for member in &self.members {
            hasher.update(format!("\n{} {}", member.identity.name, member.weight).as_bytes());
        }
        hasher.digest()
    }

    /// Like [`Self::fingerprint`], whatever the placement.
    pub fn members_fingerprint(&self) -> u64 {
        let roster = Self {
            placement: Placement::default(),
            members: self.members.clone(),
        };
        roster.fingerprint()
    }

    /// Like [`Self::digest`], but tells addresses apart too.
    pub fn fingerprint(&self) -> u64 {
        let mut hasher = Xxh3Default::new();
        hasher.update(&self.digest().to_le_bytes());
        for identity in self.identities() {
            hasher.update(format!("\n{}", identity.address).as_bytes());
        }
        hasher.digest()
    }
}
