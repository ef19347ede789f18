//! Keeps the summed counters in a proxy's `stats` from ever falling.
//!
//! A monitoring system takes a fall for a restart from zero, and so counts the whole history again
//! as new traffic. A member that does not answer therefore stands with its last counts, and the
//! counts of one that has restarted or left are carried on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::counters::Counters;
use super::kinds::is_counter;
use crate::time::Time;

/// memcached has some 1,500 counters with all its slab classes in use.
const MAX_COUNTERS: usize = 4096;
/// Every flush reaches all members, so this counter is that of one member and not a sum.
const FLUSHES: &str = "cmd_flush";
/// The counters of CPU time have six decimals. They are kept in microseconds.
const CPU_TIME_PREFIX: &str = "rusage_";
/// A member's start, as worked out from two figures in whole seconds, can waver by this much.
const START_TOLERANCE: u64 = 2;

/// One member's reply to one kind of `stats`.
pub struct Reading<'a> {
    pub figures: &'a [(&'a str, String)],
    /// The part of the figures that the member has taken over from members that have left.
    pub inherited: Counters,
    pub asked: Time,
    pub answered: Time,
    /// In a handoff, a member may have inherited from one that this proxy still has on its ring.
    pub is_in_handoff: bool,
}

impl Reading<'_> {
    fn number(&self, name: &str) -> Option<u64> {
        let (_, value) = self.figures.iter().find(|(found, _)| *found == name)?;
        value.parse().ok()
    }

    /// Only the general `stats` tell of the process.
    fn process(&self) -> Option<Process> {
        let uptime = self.number("uptime")?;
        Some(Process {
            uptime: Duration::from_secs(uptime),
            started: self.number("time")?.saturating_sub(uptime),
            bytes_read: self.number("bytes_read")?,
        })
    }
}

#[derive(Clone, Copy)]
struct Process {
    uptime: Duration,
    started: u64,
    /// This counter grows with every command, so a fall shows a reset.
    bytes_read: u64,
}

/// What has happened to a member since its last reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The member has gone on counting. A counter may still seem to fall a little, because the
    /// keeper's account of memring's own commands lags.
    Continued,
    /// Somebody has sent it `stats reset`.
    Reset,
    Restarted,
    /// The reading does not tell, so each counter that has fallen was reset.
    Unknown,
}

impl Change {
    fn between(earlier: Option<Process>, later: Option<Process>) -> Self {
        let (Some(earlier), Some(later)) = (earlier, later) else {
            return Self::Unknown;
        };
        if later.started.abs_diff(earlier.started) > START_TOLERANCE {
            Self::Restarted
        } else if later.bytes_read < earlier.bytes_read {
            Self::Reset
        } else {
            Self::Continued
        }
    }

    /// Whether a counter has begun again from zero between these two values.
    fn has_wiped(self, earlier: i64, later: i64) -> bool {
        match self {
            Self::Continued => false,
            Self::Restarted => true,
            Self::Reset | Self::Unknown => later < earlier,
        }
    }
}

/// A member's last reading.
#[derive(Default)]
struct MemberCounts {
    /// In the order of [`CounterHistory::totals`].
    values: Vec<i64>,
    inherited: Counters,
    process: Option<Process>,
    answered: Time,
}

#[derive(Clone, Copy, Default)]
struct Total {
    /// The counts that no member of the ring shows any more.
    carried: i64,
    /// What members had counted before they first answered, if sums had been reported without them.
    /// Adding it would look like a burst of traffic.
    withheld: i64,
    /// The highest sum that clients have been given.
    reported: i64,
}

impl Total {
    /// Takes counts back that some member shows again, as far as they were carried.
    fn take_back(&mut self, count: i64) {
        self.carried -= count.clamp(0, self.carried.max(0));
    }
}

/// The counters of one kind of `stats`. `M` names a member.
pub struct CounterHistory<M> {
    /// Each counter's place among the totals.
    places: BTreeMap<String, usize>,
    totals: Vec<Total>,
    members: BTreeMap<M, MemberCounts>,
    /// The members of the ring that have never answered.
    silent: BTreeSet<M>,
    /// Those of them that the last report has lacked.
    left_out: BTreeSet<M>,
    last_report: Time,
}

impl<M> Default for CounterHistory<M> {
    fn default() -> Self {
        Self {
            places: BTreeMap::new(),
            totals: Vec::new(),
            members: BTreeMap::new(),
            silent: BTreeSet::new(),
            left_out: BTreeSet::new(),
            last_report: Time::LONG_AGO,
        }
    }
}

impl<M: Ord + Clone> CounterHistory<M> {
    /// Takes the members that are to be asked. The counts of those that have left are carried on.
    pub fn follow_ring(&mut self, ring: &BTreeSet<M>) {
        self.silent.clone_from(ring);
        self.silent
            .retain(|member| !self.members.contains_key(member));
        for (_, counts) in self
            .members
            .extract_if(.., |member, _| !ring.contains(member))
        {
            for (total, value) in self.totals.iter_mut().zip(counts.values) {
                total.carried = total.carried.saturating_add(value);
            }
        }
    }

    /// Takes a member's reading, and returns what it shows.
    pub fn update(&mut self, member: M, reading: &Reading) -> Change {
        let process = reading.process();
        let counters = self.counters_in(reading);
        let is_known = self.members.contains_key(&member);
        let was_left_out = self.left_out.remove(&member);
        self.silent.remove(&member);
        let last = self.members.entry(member).or_default();
        last.values.resize(self.totals.len(), 0);

        // Of two readings that overlap, the one that has come later may be the older.
        let overlaps = reading.asked < last.answered;
        let has_fallen = |&(_, place, value): &(&str, usize, i64)| value < last.values[place];
        if overlaps && counters.iter().any(has_fallen) {
            return Change::Continued;
        }

        let change = Change::between(last.process, process);
        let since_report = reading.answered.since(self.last_report);
        let has_just_started = process.is_some_and(|process| process.uptime < since_report);
        for (name, place, value) in counters {
            let total = &mut self.totals[place];
            let earlier = std::mem::replace(&mut last.values[place], value);
            let mut inherited = reading.inherited.named(name).unwrap_or(0);
            if change.has_wiped(earlier, value) {
                total.carried = total.carried.saturating_add(earlier);
            } else {
                inherited = inherited.saturating_sub(last.inherited.named(name).unwrap_or(0));
            }

            if was_left_out && !has_just_started {
                total.withheld = total.withheld.saturating_add(value);
            } else if !is_known && !has_just_started {
                // The member may have been on the ring before, with these counts.
                total.take_back(value);
            } else if is_known && reading.is_in_handoff {
                total.carried = total.carried.saturating_sub(inherited.max(0));
            } else {
                total.take_back(inherited);
            }
        }
        last.inherited = reading.inherited;
        last.process = process;
        last.answered = reading.answered;
        change
    }

    /// The name, the place and the value of each counter in `reading`.
    fn counters_in<'a>(&mut self, reading: &Reading<'a>) -> Vec<(&'a str, usize, i64)> {
        let mut counters = Vec::new();
        for (name, value) in reading.figures {
            if is_counter(name)
                && let Some(value) = parse(name, value)
                && let Some(place) = self.place_of(name)
            {
                counters.push((*name, place, value));
            }
        }
        counters
    }

    fn place_of(&mut self, name: &str) -> Option<usize> {
        if !self.places.contains_key(name) && self.totals.len() < MAX_COUNTERS {
            self.places.insert(name.into(), self.totals.len());
            self.totals.push(Total::default());
        }
        self.places.get(name).copied()
    }

    /// Lets the sums begin again from what the members show, since all of them have been reset.
    pub fn forget_the_past(&mut self) {
        self.totals.fill(Total::default());
    }

    /// The name and the sum of each counter, for a client.
    pub fn report(&mut self, is_in_handoff: bool, now: Time) -> Vec<(String, String)> {
        self.last_report = now;
        self.left_out.clone_from(&self.silent);
        let mut sums = Vec::new();
        for (name, &place) in &self.places {
            let total = &mut self.totals[place];
            if !is_in_handoff {
                total.carried = total.carried.max(0);
            }
            let members = self.members.values();
            let values = members.filter_map(|member| member.values.get(place).copied());
            let sum = if name == FLUSHES {
                values.max().unwrap_or(0)
            } else {
                values.fold(
                    total.carried.saturating_sub(total.withheld),
                    i64::saturating_add,
                )
            };
            total.reported = total.reported.max(sum);
            sums.push((name.clone(), format(name, total.reported)));
        }
        sums
    }
}

fn parse(name: &str, value: &str) -> Option<i64> {
    if name.starts_with(CPU_TIME_PREFIX) {
        let seconds: f64 = value.parse().ok()?;
        Some((seconds * 1e6).round() as i64)
    } else {
        value.parse().ok().filter(|count| *count >= 0)
    }
}

fn format(name: &str, value: i64) -> String {
    if name.starts_with(CPU_TIME_PREFIX) {
        format!("{:.6}", value as f64 / 1e6)
    } else {
        value.to_string()
    }
}

#[cfg(test)]
mod tests;
