//! A member's `stats`, without memring's own items and commands.
//!
//! Each keeper adds up what memring has asked of its memcached, and stores that as the
//! [`Overhead`]. Readers take it off, and find the keeper's items with `me`, which memcached does
//! not count.

mod counters;
mod history;
mod kinds;
mod reported_reads;
mod reported_writes;

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};

pub use self::counters::{Counter, Counters};
pub use self::history::{Change, CounterHistory, Reading};
pub use self::kinds::field_of;
pub use self::reported_reads::{READ_COUNT_KEYS, ReadCountValues, ReportedReads, parse_count};
pub use self::reported_writes::{
    ReportedWrites, WRITE_COUNTERS, counters_of_write, write_count_key,
};
use crate::handoff::{PULSE_KEY, RECORD_KEY};
use crate::protocol::reply::{Footprint, Reply};

pub const OVERHEAD_KEY: &str = "__memring:overhead";
/// What a keeper stores outside a handoff.
pub const OWN_KEYS: [&str; 3] = [OVERHEAD_KEY, RECORD_KEY, PULSE_KEY];
/// These counters only grow, and a keeper alone keeps them growing. So a lower value shows a reset.
const MARKS: [&str; 3] = ["bytes_read", "cmd_touch", "total_connections"];

/// The names and values in a reply to `stats`.
pub type Stats = HashMap<String, String>;
/// The hits in each slab class's TEMP list. memcached leaves a class out while it is empty.
pub type PinnedHits = BTreeMap<String, u64>;

/// The number with that name, or zero if there is none.
pub fn number(stats: &Stats, name: &str) -> u64 {
    stats
        .get(name)
        .and_then(|value| value.parse().ok())
        .unwrap_or(0)
}

/// What memring itself has added to a member's counters. Two releases read each other's, so fields
/// are only ever added.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Overhead {
    /// The values of [`MARKS`] when this was written. If one is lower now, memcached was reset and
    /// this is void.
    marks: [u64; MARKS.len()],
    /// What memring itself has added to the counters.
    pub own: Counters,
    /// The counts of members that have left, less those that another has taken over from this one.
    pub inherited: Counters,
    /// The idle seconds of the youngest item among those that were last evicted, if any was lately.
    pub evicted_age: Option<u64>,
    /// The hits on pinned items when this was written. `None` unless only the keeper's items are
    /// pinned.
    pub pinned_hits: Option<PinnedHits>,
    /// These two are `None` unless the member is part of a replica.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reads: Option<ReportedReads>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub writes: Option<ReportedWrites>,
    /// While the keeper copies or purges, `own` lags by thousands of commands. These are then the
    /// applications' counts when this was written, or slightly less.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at_least: Option<Counters>,
}

impl Overhead {
    /// Whether memcached has not been reset since this was written. `stat` gives its present
    /// counters.
    pub fn is_valid(&self, stat: impl Fn(&str) -> u64) -> bool {
        MARKS
            .iter()
            .zip(self.marks)
            .all(|(name, mark)| stat(name) >= mark)
    }

    /// What memring itself has added to the member's present counters, which `stat` gives.
    pub fn own_part(&self, stat: impl Fn(&str) -> u64) -> Counters {
        let mut own = self.own;
        if let Some(reads) = &self.reads {
            reads.correct(&mut own, &stat);
        }
        if let Some(writes) = &self.writes {
            writes.correct(&mut own, Counters::read(stat));
        }
        own
    }

    /// How many bytes memcached had read when this was written, which dates it.
    pub fn bytes_read(&self) -> u64 {
        self.marks[0]
    }

    /// Notes the present [`MARKS`], before this is written.
    pub fn mark(&mut self, stats: &Stats) {
        self.marks = MARKS.map(|name| number(stats, name));
    }

    /// Adds the reads of the keeper's items since this was written. Every proxy and every other
    /// keeper makes some.
    pub fn catch_up(mut self, pinned_hits: &PinnedHits) -> Self {
        let Some(accounted) = &mut self.pinned_hits else {
            return self;
        };
        for (class, &hits) in pinned_hits {
            let earlier = accounted.insert(class.clone(), hits).unwrap_or(0);
            let new = hits.saturating_sub(earlier);
            for counter in [Counter::CmdGet, Counter::GetHits] {
                self.own[counter] = self.own[counter].saturating_add_unsigned(new);
            }
        }
        self
    }
}

/// Picks the hits on pinned items out of the reply to `stats items`.
pub fn pinned_hits<'a>(items: impl Iterator<Item = (&'a str, &'a str)>) -> PinnedHits {
    let mut pinned = PinnedHits::new();
    for (name, hits) in items {
        if let Some(name) = name.strip_prefix("items:")
            && let Some(class) = name.strip_suffix(":hits_to_temp")
            && let Ok(hits @ 1..) = hits.parse::<u64>()
        {
            pinned.insert(class.into(), hits);
        }
    }
    pinned
}

/// One of [`OWN_KEYS`], as memcached holds it.
#[derive(Clone, Copy, Debug)]
pub struct OwnItem {
    pub class: u64,
    pub size: u64,
}

impl OwnItem {
    /// Reads the reply to `me`. Returns `None` if there is no such item.
    pub fn parse(reply: &Reply) -> Option<Self> {
        let Footprint { class, size } = reply.footprint()?;
        Some(Self { class, size })
    }
}

/// What the applications have in one member, and have asked of it.
#[derive(Clone, Debug)]
pub struct Figures {
    pub items: u64,
    pub bytes: u64,
    pub limit_bytes: u64,
    /// All of the member's connections, including those of proxies and keepers.
    pub connections: u64,
    pub connection_limit: u64,
    pub counters: Counters,
    /// See [`Overhead::inherited`].
    pub inherited: Counters,
    /// See [`Overhead::evicted_age`].
    pub evicted_age: Option<u64>,
}

impl Figures {
    pub fn new(stats: &Stats, own_items: &[OwnItem], overhead: &Overhead) -> Self {
        let stat = |name: &str| number(stats, name);
        let mut bytes = stat("bytes");
        for item in own_items {
            bytes = bytes.saturating_sub(item.size);
        }
        Self {
            items: stat("curr_items").saturating_sub(own_items.len() as u64),
            bytes,
            limit_bytes: stat("limit_maxbytes"),
            connections: stat("curr_connections"),
            connection_limit: stat("max_connections"),
            counters: (Counters::read(stat) - overhead.own_part(stat)).max(Counters::default()),
            inherited: overhead.inherited,
            evicted_age: overhead.evicted_age,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handoff;

    #[test]
    fn the_overhead_has_a_frozen_format() {
        let text = concat!(
            r#"{"format":1,"marks":[1,2,3],"own":[4,5,0,6,0,0,0,0,0,0,0,0,0,0,0,0,0,7],"#,
            r#""inherited":[0,0,-8,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0],"#,
            r#""evicted_age":9,"pinned_hits":{"9":10}}"#
        );
        let overhead: Overhead = handoff::decode(text.as_bytes()).unwrap();
        assert_eq!(handoff::encode(&overhead), text.as_bytes());
        let own = [
            Counter::CmdGet,
            Counter::GetHits,
            Counter::CmdSet,
            Counter::Evictions,
        ]
        .map(|name| overhead.own[name]);
        assert_eq!(own, [4, 5, 6, 7]);
        assert_eq!(overhead.inherited.named("get_misses"), Some(-8));
        assert!(overhead.is_valid(|_| 3));
        assert!(!overhead.is_valid(|_| 2));
        let caught_up = |name| {
            overhead
                .clone()
                .catch_up(&pinned_hits([(name, "12")].into_iter()))
        };
        let names = [
            "items:9:hits_to_temp",
            "items:15:hits_to_temp",
            "items:9:hits_to_hot",
        ];
        assert_eq!(
            names.map(|name| caught_up(name).own[Counter::GetHits]),
            [7, 17, 5]
        );
    }
}
