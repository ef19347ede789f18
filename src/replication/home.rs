//! The holder that orders a key's writes.

use crate::time::Time;

/// The first of a key's holders that is trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Home {
    pub replica: usize,
    /// From `since` until `until`, no thread has another home for the key.
    pub since: Time,
    pub until: Time,
    /// The number of the list of marks that says so. `None` in format 1.
    pub list: Option<u64>,
}

impl Home {
    /// Whether no thread can have had another home between this one and the `present` one.
    pub(super) fn lasts_into(self, present: Self) -> bool {
        let is_unbroken = match (self.list, present.list) {
            (None, None) => present.since <= self.until,
            // A home that is lost and regained takes four steps, of which one can be undone.
            (Some(earlier), Some(later)) => later < earlier + 3,
            _ => false,
        };
        present.replica == self.replica && is_unbroken
    }
}
