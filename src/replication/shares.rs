//! Finds the share that a key is part of, in one replica's latest rings.

use std::collections::VecDeque;
use std::sync::Arc;

use super::mark::Missed;
use super::mark_list::{ListedMark, MarkList};
use crate::ring::Ring;

/// The marks for a ring stay usable until keepers have replaced them after a handoff.
const RINGS_KEPT: usize = 2;

/// What a list says of one key in one replica.
pub(super) enum KeyMark<'a> {
    Unmarked,
    Marked(&'a ListedMark),
    /// A mark names a share of a ring that this thread does not know, so the key may be in it.
    Unknown,
}

#[derive(Debug, Default)]
pub(super) struct RingShares {
    /// The rings with their digests, the newest first.
    rings: VecDeque<(u64, Arc<Ring>)>,
}

impl RingShares {
    pub fn set_ring(&mut self, ring: &Arc<Ring>) {
        let digest = ring.roster().digest();
        self.rings.retain(|(other, _)| *other != digest);
        self.rings.push_front((digest, ring.clone()));
        self.rings.truncate(RINGS_KEPT);
    }

    /// The digest of the ring in force.
    pub fn digest(&self) -> Option<u64> {
        Some(self.rings.front()?.0)
    }

    /// The share that `key` is part of in the ring in force.
    pub fn share_of(&self, key: &[u8]) -> Missed {
        let share = self.digest().and_then(|digest| self.share_in(digest, key));
        share.unwrap_or(Missed::All)
    }

    /// The name of the member that has `share` in the ring in force.
    pub fn name_of(&self, share: Missed) -> Option<&str> {
        let (digest, ring) = self.rings.front()?;
        let mut names = ring.roster().identities().map(|it| it.name.as_str());
        names.find(|name| Missed::share(*digest, name) == share)
    }

    fn share_in(&self, digest: u64, key: &[u8]) -> Option<Missed> {
        let (_, ring) = self.rings.iter().find(|(other, _)| *other == digest)?;
        Some(Missed::share(digest, &ring.owner_identity(key)?.name))
    }

    pub fn mark_of<'a>(&self, list: &'a MarkList, replica: usize, key: &[u8]) -> KeyMark<'a> {
        let mut found = KeyMark::Unmarked;
        for mark in list.marks_of(replica) {
            let share = match mark.keys {
                Missed::Share { ring, .. } => self.share_in(ring, key),
                Missed::All => Some(Missed::All),
            };
            match share {
                Some(share) if share != mark.keys => {}
                Some(_) if matches!(found, KeyMark::Unmarked) => found = KeyMark::Marked(mark),
                // After a merge, marks for two rings can both have the key.
                _ => return KeyMark::Unknown,
            }
        }
        found
    }
}
