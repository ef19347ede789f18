//! Matches memcached's replies to the stores and deletes of a new owner's keeper.

use std::collections::VecDeque;

use super::rule::Rule;

/// Counts what memcached has answered.
#[derive(Clone, Copy, Debug, Default)]
pub struct Confirmed {
    pub stored: u64,
    pub refused: u64,
    /// Deletes that found their key.
    pub deleted: u64,
}

/// A command that has been sent to memcached. A store has its key, in case it is refused.
#[derive(Debug, PartialEq, Eq)]
pub enum Awaited {
    Store(Vec<u8>),
    Touch,
    Delete,
}

/// Makes sure that a copy which memcached refuses leaves no older copy behind.
#[derive(Debug, Default)]
pub struct Receipts {
    /// The commands that await their reply. Once there are none, every key has its new value or
    /// none.
    pub awaited: VecDeque<Awaited>,
    pub confirmed: Confirmed,
}

impl Receipts {
    /// Returns a key that must now be deleted: a store that runs out of memory in mid-value keeps
    /// the old value.
    pub fn handle_reply(&mut self, succeeded: bool) -> Option<Vec<u8>> {
        match self.awaited.pop_front()? {
            Awaited::Store(_) if succeeded => self.confirmed.stored += 1,
            Awaited::Store(key) => {
                self.confirmed.refused += 1;
                return Rule::Refusal.holds().then_some(key);
            }
            // A touch misses if the copy was refused, or has been evicted since.
            Awaited::Touch => {}
            Awaited::Delete => self.confirmed.deleted += u64::from(succeeded),
        }
        None
    }
}
