//! Which keys a member serves, gives away and keeps, by its record.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::record::Record;
use crate::membership::Identity;
use crate::ring::{Ring, Roster};

/// What a purge spares.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Keep {
    /// The keys that the member serves on its present ring.
    Served,
    /// The keys of the new ring that the member served already, or that came from these old
    /// owners.
    CopiesFrom(BTreeSet<Identity>),
}

/// A keeper's own record with its rings built, so that it can sort the keys in its memcached.
#[derive(Clone, Debug)]
pub struct Ownership {
    me: Identity,
    holding: bool,
    from: Option<Arc<Ring>>,
    pub to: Option<Arc<Ring>>,
}

impl Ownership {
    pub fn new(record: &Record, mut build: impl FnMut(&Arc<Roster>) -> Arc<Ring>) -> Self {
        let from = record.ring.as_ref().map(|epoch| build(&epoch.roster));
        let to = record.next_ring().map(|epoch| build(&epoch.roster));
        Self {
            me: record.member.clone(),
            holding: record.is_holding(),
            from,
            to,
        }
    }

    fn is_mine_in(&self, ring: &Ring, key: &[u8]) -> bool {
        ring.owner_identity(key) == Some(&self.me)
    }

    /// Whether the new ring gives the key to this member.
    pub fn stays(&self, key: &[u8]) -> bool {
        self.to.as_ref().is_none_or(|to| self.is_mine_in(to, key))
    }

    fn serves(&self, key: &[u8]) -> bool {
        match &self.from {
            Some(from) => self.holding && self.is_mine_in(from, key),
            // Before the first ring, proxies go by discovery, and the member keeps what that ring
            // will give it.
            None => self.stays(key),
        }
    }

    /// Whether any key can [move](Self::moves).
    pub fn may_give(&self) -> bool {
        let (Some(from), Some(to)) = (&self.from, &self.to) else {
            return false;
        };
        let from = from.roster();
        self.holding && from.contains(&self.me) && !from.keeps_its_keys(&self.me, to.roster())
    }

    /// Whether the member gives the key away in its handoff.
    pub fn moves(&self, key: &[u8]) -> bool {
        self.serves(key) && !self.stays(key)
    }

    /// Whether the key's new owner is not on the old ring, and so has no keys of its own.
    pub fn goes_to_a_joiner(&self, key: &[u8]) -> bool {
        let (Some(from), Some(to)) = (&self.from, &self.to) else {
            return false;
        };
        to.owner_identity(key)
            .is_some_and(|owner| !from.roster().contains(owner))
    }

    /// Whether a purge spares the key.
    pub fn keeps(&self, keep: &Keep, key: &[u8]) -> bool {
        match keep {
            Keep::Served => self.serves(key),
            Keep::CopiesFrom(senders) => {
                let sender = self.from.as_ref().and_then(|from| from.owner_identity(key));
                let is_trusted_copy = sender.is_some_and(|sender| senders.contains(sender));
                self.stays(key) && (self.serves(key) || is_trusted_copy)
            }
        }
    }
}
