//! Which keys a member serves, gives away and keeps, by its record.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::record::Record;
use crate::membership::Identity;
use crate::ring::{Ring, Roster};

/// What a purge spares.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Keep {
    Served,
    /// Of the new ring's keys, those that the member served and those that came from these members.
    CopiesFrom(BTreeSet<Identity>),
}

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
        let to = record
            .handoff
            .as_ref()
            .map(|handoff| build(&handoff.to.roster));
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

    /// Before the first ring, proxies go by discovery, and the member keeps what that ring will give it.
    fn serves(&self, key: &[u8]) -> bool {
        self.from.as_ref().map_or_else(
            || self.stays(key),
            |from| self.holding && self.is_mine_in(from, key),
        )
    }

    /// Whether any key can [move](Self::moves).
    pub fn may_give(&self) -> bool {
        let rings = self
            .from
            .as_ref()
            .zip(self.to.as_ref())
            .map(|(from, to)| (from.roster(), to.roster()));
        self.holding
            && rings.is_some_and(|(from, to)| {
                from.contains(&self.me) && !from.keeps_its_keys(&self.me, to)
            })
    }

    pub fn moves(&self, key: &[u8]) -> bool {
        self.serves(key) && !self.stays(key)
    }

    /// Whether the key's new owner is not on the old ring, and so has no keys of its own.
    pub fn goes_to_a_joiner(&self, key: &[u8]) -> bool {
        let owner = self.to.as_ref().and_then(|to| to.owner_identity(key));
        owner
            .zip(self.from.as_ref())
            .is_some_and(|(owner, from)| !from.roster().contains(owner))
    }

    pub fn keeps(&self, keep: &Keep, key: &[u8]) -> bool {
        match keep {
            Keep::Served => self.serves(key),
            Keep::CopiesFrom(senders) => {
                let sender = self.from.as_ref().and_then(|from| from.owner_identity(key));
                self.stays(key)
                    && (self.serves(key) || sender.is_some_and(|sender| senders.contains(sender)))
            }
        }
    }
}
