//! Which of two caches is to have the keys, while one replaces the other.
//!
//! Every keeper works that out from the listing and its ring, and from no setting that a rollout
//! changes. So the keepers never split into two camps of which neither has a majority.

use crate::handoff::epoch::Epoch;
use crate::membership::Listing;
use crate::ring::Placement;

/// The settings of a keeper whose listing has [old members](Listing::old).
#[derive(Clone, Copy, Debug)]
pub struct MoveIn {
    /// The placement of the old cache.
    pub old_placement: Placement,
    /// The keys leave the old members only when so many new ones can take them. The first new
    /// member to start would otherwise be given all keys, and evict most.
    pub min_new_members: usize,
}

impl MoveIn {
    /// Whether the keys belong on the old members, if `new_members` of the others can take keys.
    pub(super) fn wants_old(
        &self,
        ring: Option<&Epoch>,
        listing: &Listing,
        new_members: usize,
    ) -> bool {
        // The first ring must be the one that proxies have used without keepers.
        let Some(ring) = ring else { return true };
        let is_on_old = ring.roster.identities().any(|it| listing.old.contains(it));
        let needed = if is_on_old { self.min_new_members } else { 1 };
        new_members < needed.max(1)
    }
}
