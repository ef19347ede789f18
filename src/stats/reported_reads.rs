//! The applications' hits and misses in a member of a replica.
//!
//! Such a member is read far more often than applications ask: a miss is repeated at the home, hits
//! are passed on, and writes and polls read too. Only a proxy knows which reply was a client's, so
//! each adds its counts to two items in the member.

use serde::{Deserialize, Serialize};

use super::counters::{Counter, Counters};

/// The items for the hits and for the misses.
pub const READ_COUNT_KEYS: [&str; 2] = ["__memring:hits", "__memring:misses"];

/// The values of the [`READ_COUNT_KEYS`]. A missing item counts as zero.
pub type ReadCountValues = [i64; 2];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportedReads {
    /// What earlier items had counted before they were flushed, less what was reset.
    base: ReadCountValues,
    last: ReadCountValues,
}

impl ReportedReads {
    /// Counts from now on, when the items have these `values`.
    pub fn starting_at(values: ReadCountValues) -> Self {
        Self {
            base: values.map(i64::saturating_neg),
            last: values,
        }
    }

    pub fn update(&mut self, values: ReadCountValues) {
        for ((base, last), value) in self.base.iter_mut().zip(&mut self.last).zip(values) {
            if value < *last {
                *base = base.saturating_add(*last);
            }
            *last = value;
        }
    }

    /// Makes `own` account for all of the member's reads but the reported ones. `stat` gives the
    /// member's present counters.
    pub fn correct(&self, own: &mut Counters, stat: impl Fn(&str) -> u64) {
        let [hits, misses] = [0, 1].map(|it| self.base[it].saturating_add(self.last[it]));
        let all = Counters::read(stat);
        for (counter, reported) in [
            (Counter::GetHits, hits),
            (Counter::GetMisses, misses),
            (Counter::CmdGet, hits.saturating_add(misses)),
        ] {
            own[counter] = all[counter].saturating_sub(reported);
        }
    }
}

/// The count in the value of an item that proxies report to.
pub fn parse_count(value: Option<&[u8]>) -> i64 {
    let text = str::from_utf8(value.unwrap_or_default()).unwrap_or_default();
    text.trim_end().parse().unwrap_or(0)
}
