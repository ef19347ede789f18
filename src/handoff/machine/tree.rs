//! Whom a keeper of a large ring follows into the switch.

use super::cluster::KnownCluster;
use crate::handoff::epoch::Epoch;
use crate::handoff::peer::Peer;
use crate::handoff::timing::FEW_PEERS;
use crate::membership::Identity;

/// Only this many keepers watch all votes. One of them seals first, and the others follow it.
const VOTE_WATCHERS: usize = 3;
/// The others form a tree, in which each keeper is followed by this many. If all followed one
/// keeper, they would overload its member.
const FAN_OUT: usize = 16;
/// The place of a keeper that is not on the new ring.
const LEAVING: usize = usize::MAX;

/// One keeper's place among the keepers of the new ring.
pub(super) struct Tree<'a> {
    /// The members of the new ring whose keepers are alive.
    live: Vec<&'a Identity>,
    /// This keeper's index in `live`, or [`LEAVING`].
    place: usize,
}

impl<'a> Tree<'a> {
    pub fn new(to: &'a Epoch, cluster: &KnownCluster) -> Self {
        let is_live = |identity: &&Identity| cluster.is_me_or(identity, Peer::has_keeper);
        let live: Vec<_> = to.roster.identities().filter(is_live).collect();
        let place = live.binary_search(&cluster.me()).unwrap_or(LEAVING);
        Self { live, place }
    }

    /// About [`FEW_PEERS`] of the live members. Neighbouring keepers get different ones.
    pub fn sample(&self) -> impl Iterator<Item = &'a Identity> {
        let stride = (self.live.len() / FEW_PEERS).max(1);
        let members = self.live.iter().copied();
        members.skip(self.place % stride).step_by(stride)
    }

    /// The keeper to follow, or `None` if this one watches all votes itself.
    pub fn parent(&self) -> Option<&'a Identity> {
        match self.place {
            ..VOTE_WATCHERS => None,
            LEAVING => self.live.first().copied(),
            place => self.live.get(place / FAN_OUT).copied(),
        }
    }
}
