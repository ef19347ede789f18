//! Takes memring's own items and commands out of one member's `stats`.

use crate::handoff::{self, Serial};
use crate::protocol::reply::Reply;
use crate::protocol::{Expect, Query, StatsGroup};
use crate::stats::{self, OVERHEAD_KEY, Overhead, OwnItem, PinnedHits};

/// It is sent before a plain `stats`, and shows how often the keeper's items were read.
pub(super) const CLASSES_COMMAND: &[u8] = b"stats items";
/// `stats sizes` rounds up to this.
const SIZE_STEP: u64 = 32;

/// What a member's replies have shown, ahead of its `stats`.
#[derive(Default)]
pub(super) struct Correction {
    items: Vec<OwnItem>,
    pinned_hits: PinnedHits,
    /// The cas of the keeper's [`Overhead`], if the member has one.
    pub overhead_cas: Option<u64>,
    /// That overhead and its cas. It is fetched only when it has changed, because the read is counted too.
    pub fetched: Option<(u64, Overhead)>,
}

impl Correction {
    pub fn handle_reply(&mut self, query: &Query, reply: &Reply) {
        if query.expect == Expect::Stats {
            self.pinned_hits = stats::pinned_hits(reply.stats());
        } else if query.expect != Expect::Debug {
            let overhead = reply.value.and_then(|value| handoff::decode(value).ok());
            self.fetched = Some((reply.cas(), overhead.unwrap_or_default()));
        } else if let Some(item) = OwnItem::parse(reply) {
            self.items.push(item);
            if query.line.ends_with(OVERHEAD_KEY.as_bytes()) {
                self.overhead_cas = Some(reply.cas());
            }
        }
    }

    pub fn apply<'a>(
        &self,
        group: StatsGroup,
        overhead: Option<&Overhead>,
        reply: &Reply<'a>,
    ) -> Vec<(&'a str, String)> {
        let stat = |name: &str| {
            reply
                .stats()
                .find(|(found, _)| *found == name)
                .and_then(|(_, value)| value.parse().ok())
        };
        let overhead =
            overhead.filter(|overhead| overhead.is_valid(|name| stat(name).unwrap_or(0)));
        let overhead = overhead.map(|overhead| overhead.clone().catch_up(&self.pinned_hits));
        let counters = overhead
            .map(|overhead| overhead.own - overhead.inherited)
            .unwrap_or_default();
        let correct = |(name, value): (&'a str, &str)| {
            let own = match group {
                StatsGroup::General => counters
                    .named(name)
                    .unwrap_or_else(|| self.own_part(group, name)),
                // This setting holds the serial. Taking off so much shows it as zero, its default.
                StatsGroup::Settings if Serial::find([(name, value)].into_iter()).is_some() => {
                    i64::MAX
                }
                _ => self.own_part(group, name),
            };
            let corrected = value
                .parse::<i64>()
                .ok()
                .filter(|_| own != 0)
                .map(|value| value.saturating_sub(own).max(0));
            (
                name,
                corrected.map_or_else(|| value.into(), |value| value.to_string()),
            )
        };
        let mut stats: Vec<_> = reply.stats().map(correct).collect();
        // memcached leaves out a size or a class that has no items.
        let empty = stats
            .iter()
            .filter(|(_, value)| value == "0")
            .filter_map(|(name, _)| name.strip_suffix("number"));
        let empty: Vec<_> = empty.filter(|_| group == StatsGroup::Items).collect();
        stats.retain(|(name, value)| {
            !(group == StatsGroup::Sizes && value == "0"
                || empty.iter().any(|class| name.starts_with(class)))
        });
        stats
    }

    /// What the keeper's items add to the figure `name`.
    fn own_part(&self, group: StatsGroup, name: &str) -> i64 {
        let (class, field) = name
            .trim_start_matches("items:")
            .split_once(':')
            .unwrap_or(("", name));
        let part = |item: &OwnItem| match (group, field) {
            (StatsGroup::General, "curr_items") => 1,
            (StatsGroup::General, "bytes") => item.size,
            (StatsGroup::Sizes, _) => {
                u64::from(name.parse().ok() == item.size.checked_next_multiple_of(SIZE_STEP))
            }
            _ if class.parse() != Ok(item.class) => 0,
            (StatsGroup::Items, "number") | (StatsGroup::Slabs, "used_chunks") => 1,
            (StatsGroup::Items, "mem_requested") => item.size,
            _ => 0,
        };
        self.items
            .iter()
            .fold(0, |sum: i64, item| sum.saturating_add_unsigned(part(item)))
    }
}
