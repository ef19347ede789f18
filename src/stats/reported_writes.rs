//! The applications' writes in a member of a replica.
//!
//! One write takes commands of several kinds in every zone, and the marks take others all the time.
//! So each proxy counts its clients' writes as one memcached would, and adds the counts to items in
//! some member. Only their sum over the cache means anything.

use serde::{Deserialize, Serialize};

use super::counters::Counter::{self, *};
use super::counters::Counters;
use crate::protocol::{Code, Verb};

/// The counters that proxies report, each in an item of its own.
pub const WRITE_COUNTERS: [Counter; 14] = [
    CmdSet,
    TotalItems,
    CmdTouch,
    TouchHits,
    TouchMisses,
    DeleteHits,
    DeleteMisses,
    IncrHits,
    IncrMisses,
    DecrHits,
    DecrMisses,
    CasHits,
    CasMisses,
    CasBadval,
];

pub fn write_count_key(counter: Counter) -> String {
    format!("__memring:count:{}", counter.name())
}

/// The counters to which memcached adds one when it answers a write with `code`.
pub fn counters_of_write(verb: Verb, code: Code) -> &'static [Counter] {
    let is_found = !matches!(code, Code::NotFound | Code::Miss);
    match (verb, code) {
        (Verb::Get | Verb::Flush | Verb::Stats | Verb::Other, _) => &[],
        _ if code.is_error() => &[],
        (Verb::Cas, Code::Done) => &[CmdSet, TotalItems, CasHits],
        (Verb::Cas, Code::NotFound) => &[CmdSet, CasMisses],
        (Verb::Cas, _) => &[CmdSet, CasBadval],
        (Verb::Touch | Verb::GetAndTouch, _) if is_found => &[CmdTouch, TouchHits],
        (Verb::Touch | Verb::GetAndTouch, _) => &[CmdTouch, TouchMisses],
        (Verb::Delete, Code::Done) => &[DeleteHits],
        (Verb::Delete, _) => &[DeleteMisses],
        (Verb::Increment, _) if is_found => &[IncrHits],
        (Verb::Increment, _) => &[IncrMisses],
        (Verb::Decrement, _) if is_found => &[DecrHits],
        (Verb::Decrement, _) => &[DecrMisses],
        (_, Code::Done) => &[CmdSet, TotalItems],
        (_, _) => &[CmdSet],
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReportedWrites {
    /// What earlier items had counted before they were lost, less what was reset.
    base: Counters,
    last: Counters,
}

impl ReportedWrites {
    /// Counts from now on, when the items have these `values`.
    pub fn starting_at(values: Counters) -> Self {
        Self {
            base: Counters::default() - values,
            last: values,
        }
    }

    pub fn update(&mut self, values: Counters) {
        for counter in WRITE_COUNTERS {
            if values[counter] < self.last[counter] {
                self.base[counter] = self.base[counter].saturating_add(self.last[counter]);
            }
        }
        self.last = values;
    }

    /// Makes `own` account for `all` of the member's writes but the reported ones.
    pub fn correct(&self, own: &mut Counters, all: Counters) {
        let unreported = all - (self.base + self.last);
        for counter in WRITE_COUNTERS {
            own[counter] = unreported[counter];
        }
    }
}
