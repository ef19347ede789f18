//! Keeps a session's operations on one key in their order, while its other requests go ahead.
//!
//! An operation takes several steps, so a later one that began at once could overtake it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use super::workspace::OperationId;
use crate::engine::completion::SessionId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SessionKey {
    pub session: SessionId,
    pub hash: u64,
}

#[derive(Default)]
pub(super) struct KeyOrder {
    /// Each key that has an unanswered operation, with the operations that wait behind that one.
    waiting: BTreeMap<SessionKey, VecDeque<OperationId>>,
}

impl KeyOrder {
    /// Returns whether the operation may begin at once.
    pub fn add(&mut self, key: SessionKey, operation: OperationId) -> bool {
        match self.waiting.entry(key) {
            Entry::Vacant(entry) => {
                entry.insert(VecDeque::new());
                true
            }
            Entry::Occupied(entry) => {
                entry.into_mut().push_back(operation);
                false
            }
        }
    }

    /// The running operation on `key` has answered its session. Returns the one that may begin now.
    pub fn handle_answer(&mut self, key: SessionKey) -> Option<OperationId> {
        let next = self.waiting.get_mut(&key)?.pop_front();
        if next.is_none() {
            self.waiting.remove(&key);
        }
        next
    }
}
