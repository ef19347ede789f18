//! Logs and counts the keys that a keeper could not keep.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tracing::{info, warn};

use crate::clock;
use crate::handoff::RecentLoss;
use crate::sync::lock;

/// Losses that are no more than this many seconds apart are shown as one.
const MAX_GAP_SECONDS: u64 = 600;

/// Why keys were lost. [`Loss::explanation`] describes each cause.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Refused,
    NoRoom,
    Outrun,
    Deadline,
    Undelivered,
    Discarded,
    Emptied,
    Unfilled,
    Crashed,
    Departed,
}

impl Loss {
    pub const ALL: [Self; 10] = [
        Self::Refused,
        Self::NoRoom,
        Self::Outrun,
        Self::Deadline,
        Self::Undelivered,
        Self::Discarded,
        Self::Emptied,
        Self::Unfilled,
        Self::Crashed,
        Self::Departed,
    ];

    /// The value of the metric's `reason` label.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Refused => "refused",
            Self::NoRoom => "no_room",
            Self::Outrun => "outrun",
            Self::Deadline => "deadline",
            Self::Undelivered => "undelivered",
            Self::Discarded => "discarded",
            Self::Emptied => "emptied",
            Self::Unfilled => "unfilled",
            Self::Crashed => "crashed",
            Self::Departed => "departed",
        }
    }

    /// The end of the sentence "lost keys: ..." in the log.
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Refused => "memcached refused to store their copies",
            Self::NoRoom => {
                "this member is full, and they were colder than what it would have had to evict"
            }
            Self::Outrun => "they were written faster than they could be copied",
            Self::Deadline => "a member had to stop before they could be copied",
            Self::Undelivered => "they could not be sent to their new owner",
            Self::Discarded => "their old owner did not finish the handoff",
            Self::Emptied => "a member's keys cannot be trusted any more, and will be purged",
            Self::Unfilled => "a repair could not copy them from another replica",
            Self::Crashed => "a member stopped or restarted without handing them over",
            Self::Departed => "a member has left, and could not hand them over in time",
        }
    }
}

/// How many keys have been lost, for each cause.
#[derive(Default)]
pub struct Losses {
    counts: [AtomicU64; Loss::ALL.len()],
    recent: Mutex<Option<RecentLoss>>,
}

impl Losses {
    /// Counts and logs a loss, unless `keys` is zero.
    pub fn report(&self, loss: Loss, keys: u64) {
        self.add(None, loss, keys, clock::unix().as_secs());
    }

    /// Like [`Self::report`], for what another `member` has lost `at` this time since 1970.
    pub fn report_for(&self, member: &str, loss: Loss, keys: u64, at: u64) {
        self.add(Some(member), loss, keys, at);
    }

    fn add(&self, member: Option<&str>, loss: Loss, keys: u64, at: u64) {
        if keys == 0 {
            return;
        }
        self.counts[loss as usize].fetch_add(keys, Relaxed);
        let reason = loss.reason();
        // A full cache evicts its coldest keys all the time, so this loss is no fault.
        if loss == Loss::NoRoom {
            info!(keys, reason, "lost keys: {}", loss.explanation());
            return;
        }
        warn!(keys, reason, member, "lost keys: {}", loss.explanation());

        let mut recent = lock(&self.recent);
        let earlier = recent.take_if(|earlier| at.abs_diff(earlier.at) <= MAX_GAP_SECONDS);
        *recent = Some(RecentLoss {
            keys: keys.saturating_add(earlier.map_or(0, |earlier| earlier.keys)),
            reason: reason.into(),
            member: member.map(Into::into),
            at,
        });
    }

    /// The last losses that were faults.
    pub fn recent(&self) -> Option<RecentLoss> {
        lock(&self.recent).clone()
    }

    pub fn count(&self, loss: Loss) -> u64 {
        self.counts[loss as usize].load(Relaxed)
    }

    pub fn total(&self) -> u64 {
        Loss::ALL.into_iter().map(|loss| self.count(loss)).sum()
    }
}
