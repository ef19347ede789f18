//! Whom a keeper of a large ring follows into the switch.

use super::cluster::Cluster;
use crate::handoff::record::Epoch;
use crate::membership::Identity;

/// Only this many keepers watch all votes. One of them seals first, and the others follow it.
const VOTE_WATCHERS: usize = 3;
/// The others form a tree, in which each keeper is followed by this many. All on one would overload its member.
const FAN_OUT: usize = 16;

pub(super) struct Tree<'a> {
    /// The members of the new ring whose keepers are alive.
    pub live: Vec<&'a Identity>,
    /// This keeper's place among them. One that is leaving has the last that there could be.
    pub place: usize,
}

impl<'a> Tree<'a> {
    pub fn new(to: &'a Epoch, cluster: &Cluster) -> Self {
        let is_live = |identity: &&Identity| {
            cluster
                .peers
                .get(identity)
                .map_or(**identity == cluster.me, |peer| peer.has_keeper())
        };
        let live = Vec::from_iter(to.roster.identities().filter(is_live));
        let place = live.binary_search(&&cluster.me).unwrap_or(usize::MAX);
        Self { live, place }
    }

    /// `None` for a keeper that watches all votes itself. One that is leaving follows the first.
    pub fn parent(&self) -> Option<&'a Identity> {
        match self.place {
            ..VOTE_WATCHERS => None,
            usize::MAX => self.live.first().copied(),
            place => self.live.get(place / FAN_OUT).copied(),
        }
    }
}
