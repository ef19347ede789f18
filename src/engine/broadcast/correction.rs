//! Takes memring's own items and commands out of one member's `stats`.

use crate::engine::pool::FetchedOverhead;
use crate::handoff::{self, Serial};
use crate::protocol::StatsGroup;
use crate::protocol::reply::Reply;
use crate::stats::{
    self, Counters, Overhead, OwnItem, PinnedHits, ReadCountValues, ReportedReads, ReportedWrites,
    WRITE_COUNTERS,
};

/// `stats sizes` rounds up to this.
const SIZE_STEP: u64 = 32;

/// What a member's replies have shown ahead of its `stats`.
#[derive(Default)]
pub(super) struct Correction {
    items: Vec<OwnItem>,
    pinned_hits: PinnedHits,
    /// The cas of the item that holds the keeper's [`Overhead`], if the member has one.
    overhead_cas: Option<u64>,
    has_pulse: bool,
    /// The overhead is fetched only when it has changed, because memcached counts that read too.
    fetched: Option<FetchedOverhead>,
    /// The hits and the misses that proxies have reported, if the member is part of a replica.
    read_counts: Vec<i64>,
    /// Likewise the writes, in the order of [`WRITE_COUNTERS`].
    write_counts: Vec<i64>,
}

impl Correction {
    /// Takes the reply to `me` for one of the keeper's items.
    pub fn handle_own_item(&mut self, reply: &Reply) {
        self.items.extend(OwnItem::parse(reply));
    }

    /// Takes the reply to `me` for the keeper's pulse.
    pub fn handle_pulse(&mut self, reply: &Reply) {
        self.has_pulse = OwnItem::parse(reply).is_some();
        self.handle_own_item(reply);
    }

    /// Takes the reply to `me` for the item that holds the overhead.
    pub fn handle_overhead_item(&mut self, reply: &Reply) {
        if let Some(item) = OwnItem::parse(reply) {
            self.items.push(item);
            self.overhead_cas = Some(reply.cas());
        }
    }

    /// Takes the reply to a read of the overhead.
    pub fn handle_overhead(&mut self, reply: &Reply) {
        let overhead = reply.value.and_then(|value| handoff::decode(value).ok());
        self.fetched = Some(FetchedOverhead {
            cas: reply.cas(),
            overhead: overhead.unwrap_or_default(),
        });
    }

    /// Takes the reply to `stats items`, which shows how often the keeper's items were read.
    pub fn handle_classes(&mut self, reply: &Reply) {
        self.pinned_hits = stats::pinned_hits(reply.stats());
    }

    /// Takes the replies to the reads of the reported hits and misses, in that order.
    pub fn handle_read_count(&mut self, reply: &Reply) {
        self.read_counts.push(stats::parse_count(reply.value));
    }

    /// Takes the replies to the reads of the reported writes, in their order.
    pub fn handle_write_count(&mut self, reply: &Reply) {
        self.write_counts.push(stats::parse_count(reply.value));
    }

    pub fn has_overhead_item(&self) -> bool {
        self.overhead_cas.is_some()
    }

    /// Replaces the `known` overhead by one that has just been fetched. Returns whether the known
    /// one is now what the member has.
    pub fn update_overhead(&mut self, known: &mut Option<FetchedOverhead>) -> bool {
        if let Some(fetched) = self.fetched.take() {
            *known = Some(fetched);
            return self.has_overhead_item();
        }
        match (known, self.overhead_cas) {
            (Some(known), Some(cas)) => known.cas == cas,
            _ => false,
        }
    }

    /// Whether the counters are to be those that the keeper has put in its `overhead`. What a
    /// keeper has put there before it died says nothing of later requests.
    pub fn goes_by_keeper(&self, overhead: &Overhead) -> bool {
        overhead.at_least.is_some() && self.has_pulse
    }

    /// The figures in `reply`, as they would be without memring.
    pub fn apply<'a>(
        &self,
        group: StatsGroup,
        overhead: Option<&Overhead>,
        reply: &Reply<'a>,
    ) -> Vec<(&'a str, String)> {
        let commands = self.own_commands(overhead, reply);
        let mut figures = Vec::new();
        for (name, value) in reply.stats() {
            let own = match group {
                StatsGroup::General => commands
                    .named(name)
                    .unwrap_or_else(|| self.own_items_part(group, name)),
                // This setting holds the serial. Taking off so much shows it as zero, its default.
                StatsGroup::Settings if Serial::find([(name, value)].into_iter()).is_some() => {
                    i64::MAX
                }
                _ => self.own_items_part(group, name),
            };
            figures.push((name, subtract(value, own)));
        }
        drop_empty(group, &mut figures);
        figures
    }

    /// What memring's commands have added to the counters in `reply`.
    fn own_commands(&self, overhead: Option<&Overhead>, reply: &Reply) -> Counters {
        let figure = |name: &str| number_in(reply, name);
        let mut overhead = match overhead {
            Some(overhead) if overhead.is_valid(figure) => overhead.clone(),
            Some(_) => self.stand_in(true),
            None => self.stand_in(false),
        };
        if self.goes_by_keeper(&overhead)
            && let Some(at_least) = overhead.at_least
        {
            return Counters::read(figure) - at_least - overhead.inherited;
        }
        overhead = overhead.catch_up(&self.pinned_hits);
        if let (Some(reads), Some(counts)) = (&mut overhead.reads, self.reported_reads()) {
            reads.update(counts);
        }
        if let (Some(writes), Some(counts)) = (&mut overhead.writes, self.reported_writes()) {
            writes.update(counts);
        }
        overhead.own_part(figure) - overhead.inherited
    }

    /// Stands in for an overhead that is missing, or that a reset has made void. A replica's member
    /// gets many of memring's own commands, and a sum that has once included them cannot fall.
    fn stand_in(&self, was_reset: bool) -> Overhead {
        let mut overhead = Overhead::default();
        let reads = self.reported_reads();
        let writes = self.reported_writes();
        if was_reset {
            overhead.reads = reads.map(ReportedReads::starting_at);
            overhead.writes = writes.map(ReportedWrites::starting_at);
        } else {
            overhead.reads = reads.map(|_| ReportedReads::default());
            overhead.writes = writes.map(|_| ReportedWrites::default());
        }
        overhead
    }

    fn reported_reads(&self) -> Option<ReadCountValues> {
        self.read_counts[..].try_into().ok()
    }

    fn reported_writes(&self) -> Option<Counters> {
        if self.write_counts.len() != WRITE_COUNTERS.len() {
            return None;
        }
        let mut counts = Counters::default();
        for (counter, &count) in WRITE_COUNTERS.into_iter().zip(&self.write_counts) {
            counts[counter] = count;
        }
        Some(counts)
    }

    /// What the keeper's items add to the figure `name`.
    fn own_items_part(&self, group: StatsGroup, name: &str) -> i64 {
        let mut sum: i64 = 0;
        for item in &self.items {
            sum = sum.saturating_add_unsigned(part_of(item, group, name));
        }
        sum
    }
}

/// The number with that name in the `reply` to `stats`, or zero if there is none.
pub(super) fn number_in(reply: &Reply, name: &str) -> u64 {
    let found = reply.stats().find(|(found, _)| *found == name);
    found.and_then(|(_, value)| value.parse().ok()).unwrap_or(0)
}

/// What one item adds to the figure `name`.
fn part_of(item: &OwnItem, group: StatsGroup, name: &str) -> u64 {
    let (class, field) = name
        .trim_start_matches("items:")
        .split_once(':')
        .unwrap_or(("", name));
    match (group, field) {
        (StatsGroup::General, "curr_items") => 1,
        (StatsGroup::General, "bytes") => item.size,
        (StatsGroup::Sizes, _) => {
            let rounded = item.size.checked_next_multiple_of(SIZE_STEP);
            u64::from(name.parse().ok() == rounded)
        }
        _ if class.parse() != Ok(item.class) => 0,
        (StatsGroup::Items, "number") | (StatsGroup::Slabs, "used_chunks") => 1,
        (StatsGroup::Items, "mem_requested") => item.size,
        _ => 0,
    }
}

/// A value that is no whole number stays as it is.
fn subtract(value: &str, own: i64) -> String {
    match value.parse::<i64>() {
        Ok(number) if own != 0 => number.saturating_sub(own).max(0).to_string(),
        _ => value.into(),
    }
}

/// memcached leaves out a size or a slab class that has no items.
fn drop_empty(group: StatsGroup, figures: &mut Vec<(&str, String)>) {
    match group {
        StatsGroup::Sizes => figures.retain(|(_, count)| count != "0"),
        StatsGroup::Items => {
            let mut empty_classes = Vec::new();
            for (name, value) in figures.iter() {
                if value == "0" {
                    empty_classes.extend(name.strip_suffix("number"));
                }
            }
            figures.retain(|(name, _)| !empty_classes.iter().any(|class| name.starts_with(class)));
        }
        _ => {}
    }
}
