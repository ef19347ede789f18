//! Turns a cas that a client has read from a copy into that of the original at the home.
//!
//! A copy that still has its cas has seen no acknowledged write since. A write that is not
//! acknowledged yet shows as a difference between the copy and the original.
//!
//! Each member's cas values have a salt of their own, which keepers bring. So a copy's cas does not
//! pass for the original's by chance.

use std::collections::VecDeque;

use futures::future::{OptionFuture, join};

use super::lookup::{Found, FoundItem, Lookup};
use super::set::ReplicaSet;
use crate::engine::inflight::Operation;
use crate::protocol::cas;

pub struct TranslatedCas {
    /// The cas to send to the home. If no copy matches, this is the client's own. The home accepts
    /// that only if the client has read it there.
    pub cas: u64,
    /// Reading the original has won the right to refresh it, which a later lookup must give back.
    pub has_won: bool,
    /// The client's copy differs from the original. Unless it is replaced, every try would fail.
    pub is_copy_outdated: bool,
}

pub struct CasTranslation<'a> {
    pub operation: &'a Operation,
    pub set: &'a ReplicaSet,
    pub key: &'a [u8],
    pub client_cas: u64,
    /// The write is to be stored as stale if its cas is an earlier one than the item's.
    pub stores_if_outdated: bool,
}

impl CasTranslation<'_> {
    pub async fn run(&self, home: usize) -> TranslatedCas {
        let now = self.operation.now();
        let is_copy =
            |&replica: &usize| replica != home && self.set.is_trusted(replica, self.key, now);
        let mut copies: VecDeque<_> = self.set.nearest_first().filter(is_copy).collect();

        // Most clients read and write through the same proxy, so the local copy is tried at once.
        let local = copies.pop_front_if(|replica| Some(*replica) == self.set.local());
        let read_local = OptionFuture::from(local.map(|local| self.matching_copy(local)));
        let read_original = Lookup::new(self.operation, self.set.pool(home), self.key);
        let (local_copy, (original, has_won)) = join(read_local, read_original.keeping_win()).await;

        let mut cas = self.client_cas;
        let mut is_copy_outdated = false;
        if let Found::Item(original) = original
            && original.cas != self.client_cas
        {
            let mut copy = local_copy.flatten();
            while copy.is_none()
                && let Some(replica) = copies.pop_front()
            {
                copy = self.matching_copy(replica).await;
            }
            is_copy_outdated = copy.as_ref().is_some_and(|copy| !copy.is_same(&original));
            if copy.is_some() && !is_copy_outdated {
                cas = original.cas;
            } else if self.stores_if_outdated {
                cas = cas::previous(original.cas);
            }
        }
        TranslatedCas {
            cas,
            has_won,
            is_copy_outdated,
        }
    }

    /// The copy in `replica`, if it has the client's cas.
    async fn matching_copy(&self, replica: usize) -> Option<FoundItem> {
        let lookup = Lookup::new(self.operation, self.set.pool(replica), self.key);
        match lookup.with_value().await {
            Found::Item(copy) if copy.cas == self.client_cas => Some(copy),
            _ => None,
        }
    }
}
