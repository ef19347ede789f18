//! The ring itself, which finds the owner of a key.

use std::fmt;
use std::sync::{Arc, OnceLock};

use xxhash_rust::xxh3::xxh3_64;

use super::hash::Hash;
use super::owners::Owners;
use super::placement::Placement;
use super::roster::Roster;
use super::scheme::{Method, Scheme};
use super::{ketama, list, rendezvous, slots};
use crate::membership::Identity;

/// An immutable map from key to member.
pub struct Ring {
    roster: Arc<Roster>,
    /// The owner of each position. By method, that is a slot, a point, a place or a member.
    owners: Owners,
    /// The sorted points of a ketama ring. Empty in the other schemes.
    points: Vec<u32>,
    /// Working the shares out takes milliseconds, and the proxy reports them every second.
    shares: OnceLock<Vec<f64>>,
}

impl Ring {
    /// Builds the ring of a `roster` that has passed [`Roster::check`].
    pub fn new(roster: Arc<Roster>) -> Self {
        let pack = |owners: Vec<u16>| Owners::new(roster.members.len(), owners.into_iter());
        let (points, owners) = match roster.placement.scheme.method() {
            _ if roster.members.is_empty() => (Vec::new(), pack(Vec::new())),
            Method::Slots => (Vec::new(), slots::build(&roster)),
            Method::List => (Vec::new(), pack(list::owners(&roster))),
            Method::Rendezvous => {
                let members = 0..roster.members.len() as u16;
                (Vec::new(), pack(members.collect()))
            }
            Method::Ketama => {
                let (points, owners) = ketama::points(&roster).into_iter().unzip();
                (points, pack(owners))
            }
        };
        Self {
            roster,
            owners,
            points,
            shares: OnceLock::new(),
        }
    }

    pub fn roster(&self) -> &Arc<Roster> {
        &self.roster
    }

    /// The index of `key` in `owners`. The default placement has a short cut, which is inlined.
    #[inline(always)]
    fn position(&self, key: &[u8]) -> usize {
        match self.roster.placement {
            Placement {
                scheme: Scheme::Memring,
                hash: Hash::Xxh3,
                hash_tag: None,
                ..
            } => slots::of(xxh3_64(key)),
            _ => self.position_by_any_placement(key),
        }
    }

    #[inline(never)]
    fn position_by_any_placement(&self, key: &[u8]) -> usize {
        let placement = &self.roster.placement;
        let key = placement.hashed_part(key);
        match placement.scheme.method() {
            Method::Slots => slots::of(placement.hash.wide(key)),
            Method::List => list::place(placement, key, self.owners.len()),
            Method::Rendezvous => rendezvous::owner(&self.roster, key),
            Method::Ketama => {
                let hash = placement.hash.narrow(key);
                let next = self.points.partition_point(|&point| point < hash);
                next.checked_rem(self.points.len()).unwrap_or(0)
            }
        }
    }

    /// The owner's index in the roster, or `None` on an empty ring.
    #[inline]
    pub fn owner(&self, key: &[u8]) -> Option<usize> {
        self.owners.get(self.position(key))
    }

    pub fn owner_identity(&self, key: &[u8]) -> Option<&Identity> {
        self.owner(key)
            .map(|owner| &self.roster.members[owner].identity)
    }

    /// The members met on a walk round the ring from `key`, owner first and with repeats.
    pub fn walk(&self, key: &[u8]) -> impl Iterator<Item = usize> {
        self.owners.cycle(self.position(key))
    }

    /// The ring in order: each stretch's part of the whole, and its owner.
    pub fn arcs(&self) -> impl Iterator<Item = (f64, usize)> {
        let owners = self.owners.cycle(0);
        owners
            .enumerate()
            .map(|(position, owner)| (self.part_of(position), owner))
    }

    /// The part of the key space that falls on one position.
    fn part_of(&self, position: usize) -> f64 {
        let count = self.owners.len();
        let Some(point) = self.points.get(position) else {
            return 1.0 / count as f64;
        };
        let previous = self.points[(position + count - 1) % count];
        f64::from(point.wrapping_sub(previous)) / 2f64.powi(32)
    }

    /// Each member's part of the key space, in roster order.
    pub fn shares(&self) -> Vec<f64> {
        let shares = self.shares.get_or_init(|| {
            let mut shares = vec![0.0; self.roster.members.len()];
            for (part, owner) in self.arcs() {
                shares[owner] += part;
            }
            shares
        });
        shares.clone()
    }
}

impl fmt::Debug for Ring {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.roster.fmt(f)
    }
}
