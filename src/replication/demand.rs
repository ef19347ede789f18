//! What one thread wants a replica's mark to say, because its writes cannot reach that replica or
//! its keeper has seen a loss.

use std::collections::BTreeMap;

use super::mark::Missed;
use crate::time::Time;

#[derive(Debug, Default)]
pub(super) struct Demand {
    /// Until when the mark is to be set.
    until: Time,
    /// Until when the mark is to name each miss.
    misses: BTreeMap<Missed, Time>,
}

impl Demand {
    pub fn add(&mut self, missed: Option<Missed>, until: Time, now: Time) {
        self.until = self.until.max(until);
        self.misses.retain(|_, end| now < *end);
        if let Some(missed) = missed {
            let end = self.misses.entry(missed).or_insert(until);
            *end = until.max(*end);
        }
    }

    pub fn is_active(&self, now: Time) -> bool {
        now < self.until
    }

    pub fn misses(&self, now: Time) -> impl Iterator<Item = Missed> {
        let current = self.misses.iter().filter(move |&(_, &end)| now < end);
        current.map(|(&missed, _)| missed)
    }
}
