//! How a keeper brings the members back to one list, when changes have crossed or lists were lost.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::mark_list::MarkList;
use super::trust::Trust;
use super::witness::ListReading;
use crate::time::Time;

/// A change that is under way has reached a majority by this time.
const SPREAD_TIME: Duration = Duration::from_millis(150);
/// By this time nobody has a lease under which to put lost lists back.
const LOSS_TIME: Duration = Duration::from_millis(500);
/// Keepers wait for up to this many milliseconds more, so that their merges seldom cross.
const MAX_STAGGER: u64 = 200;

#[derive(Debug)]
pub struct Reconciler {
    stagger: Duration,
    differing_since: Option<Time>,
}

impl Reconciler {
    pub fn new(member: &str, replica: usize) -> Self {
        let hash = xxh3_64(format!("{replica} {member}").as_bytes());
        Self {
            stagger: Duration::from_millis(hash % MAX_STAGGER),
            differing_since: None,
        }
    }

    /// Returns whether the members agree, so that the list may be changed.
    pub fn step(&mut self, trust: &mut Trust, now: Time) -> bool {
        let witnesses = trust.witnesses();
        let leased = witnesses.lease(now).map(|lease| lease.list.clone());
        let is_leased = |reading: &ListReading| leased.is_some() && reading.list == leased;
        let has_majority = witnesses.has_majority(now, is_leased);

        // Lists that are behind the majority's are simply replaced by it.
        let least = match &leased {
            Some(list) if has_majority => list.number + 1,
            _ => 0,
        };
        let shown = witnesses
            .readings(now)
            .filter_map(|(_, it)| it.list.as_deref());
        let mut lists: Vec<_> = shown.filter(|list| list.number >= least).collect();
        if has_majority && lists.is_empty() {
            self.differing_since = None;
            return true;
        }
        if !witnesses.has_majority(now, |reading| reading.version.is_some()) {
            self.differing_since = None;
            return false;
        }

        let since = *self.differing_since.get_or_insert(now);
        lists.extend(leased.as_deref());
        let mut next = None;
        if witnesses.has_kept_list(now) {
            if now >= since + SPREAD_TIME + self.stagger {
                next = MarkList::merge(&lists);
            }
        } else if now >= since + LOSS_TIME + self.stagger {
            // Format 1 knows how to go on when all marks have been lost.
            let number = lists.iter().map(|list| list.number).max();
            next = Some(MarkList::not_in_force(number.unwrap_or(0)));
        }
        if let Some(next) = next {
            self.differing_since = None;
            trust.change_lists(now, |all| all.propose(next, now, |_| true));
        }
        trust.handle_wait(now);
        false
    }
}
