//! The members' `stats`, added up to those of one memcached.

use std::collections::HashMap;
use std::time::Duration;

use crate::protocol::{StatsGroup, VERSION};
use crate::stats::field_of;

/// memcached's uptime starts here too. Tools divide by it, so it must not be zero.
const FIRST_UPTIME: u64 = 2;

/// A sum of these figures means nothing, so the largest member's stands for all.
const NOT_ADDITIVE: &[&str] = &[
    "accepting_conns",
    "active_slabs",
    "age",
    "age_hot",
    "age_warm",
    "chunk_size",
    "chunks_per_page",
    "cmd_flush",
    "evicted_time",
    "hash_is_expanding",
    "hash_power_level",
    "lru_crawler_running",
    "pointer_size",
    "slab_reassign_running",
];

/// Clients read these figures without checking that they exist, so they are there with every member
/// down too.
const ALWAYS_PRESENT: &[&str] = &[
    "curr_connections",
    "total_connections",
    "cmd_get",
    "cmd_set",
    "get_hits",
    "get_misses",
    "bytes_read",
    "bytes_written",
    "limit_maxbytes",
    "bytes",
    "curr_items",
    "total_items",
    "evictions",
];

/// The figures in `stats` that are the proxy's own.
#[derive(Clone, Copy)]
pub(super) struct ProxyFigures {
    pub uptime: Duration,
    pub unix_time: Duration,
    pub clients: usize,
}

#[derive(Default)]
pub(super) struct Totals {
    members: usize,
    answered: usize,
    /// How many of the members that have answered were reset since they were last asked.
    resets: usize,
    /// Each name with its total, in the order of first mention.
    values: Vec<(String, String)>,
    /// The place of each name among the values.
    positions: HashMap<String, usize>,
}

impl Totals {
    /// For rings with this many `members` in all.
    pub fn new(members: usize) -> Self {
        Self {
            members,
            ..Self::default()
        }
    }

    pub fn add(&mut self, group: StatsGroup, stats: Vec<(&str, String)>) {
        self.answered += 1;
        for (name, value) in stats {
            let is_additive = match group {
                StatsGroup::Settings => matches!(name, "maxbytes" | "maxconns"),
                _ => !NOT_ADDITIVE.contains(&field_of(name)),
            };
            let total = self.entry(name);
            if total.is_empty() {
                *total = value;
            } else if let Some(combined) = combine(total, &value, is_additive) {
                *total = combined;
            }
        }
    }

    pub fn count_reset(&mut self) {
        self.resets += 1;
    }

    pub fn were_all_reset(&self) -> bool {
        self.resets > 0 && self.resets == self.answered
    }

    /// Puts `counters` in place of the sums of the members that have answered. A slab class that
    /// none of them has named stays out.
    pub fn replace_counters(&mut self, group: StatsGroup, counters: Vec<(String, String)>) {
        for (name, value) in counters {
            if group == StatsGroup::General || self.positions.contains_key(&name) {
                *self.entry(&name) = value;
            }
        }
    }

    fn entry(&mut self, name: &str) -> &mut String {
        let position = *self.positions.entry(name.into()).or_insert_with(|| {
            self.values.push((name.into(), String::new()));
            self.values.len() - 1
        });
        &mut self.values[position].1
    }

    pub fn finish(mut self, group: StatsGroup, process: ProxyFigures) -> Vec<(String, String)> {
        if group == StatsGroup::General {
            let own = [
                ("pid", std::process::id().to_string()),
                (
                    "uptime",
                    (FIRST_UPTIME + process.uptime.as_secs()).to_string(),
                ),
                ("time", process.unix_time.as_secs().to_string()),
                ("version", VERSION.into()),
                ("memring_version", env!("CARGO_PKG_VERSION").into()),
                ("memring_members", self.members.to_string()),
                ("memring_members_up", self.answered.to_string()),
                ("memring_clients", process.clients.to_string()),
            ];
            for (name, value) in own {
                *self.entry(name) = value;
            }
            for name in ALWAYS_PRESENT {
                let value = self.entry(name);
                if value.is_empty() {
                    value.push('0');
                }
            }
        }
        if group == StatsGroup::Sizes {
            self.values
                .sort_by_key(|(size, _)| size.parse::<u64>().ok());
        }
        self.values
    }
}

/// `None` if the figure is of a kind for which the first member's stands.
fn combine(total: &str, value: &str, is_additive: bool) -> Option<String> {
    if let (Ok(total), Ok(value)) = (total.parse::<u64>(), value.parse::<u64>()) {
        let combined = if is_additive {
            total.saturating_add(value)
        } else {
            total.max(value)
        };
        return Some(combined.to_string());
    }
    if !is_additive {
        return None;
    }
    let sum = total.parse::<f64>().ok()? + value.parse::<f64>().ok()?;
    Some(format!("{sum:.6}"))
}
