//! Logs and counts the keys that a keeper could not keep.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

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
}

impl Loss {
    pub const ALL: [Self; 8] = [
        Self::Refused,
        Self::NoRoom,
        Self::Outrun,
        Self::Deadline,
        Self::Undelivered,
        Self::Discarded,
        Self::Emptied,
        Self::Unfilled,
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
        }
    }

    /// The end of the sentence "lost keys: ..." in the log.
    fn explanation(self) -> &'static str {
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
        }
    }
}

/// How many keys have been lost, for each cause.
#[derive(Default)]
pub struct Losses([AtomicU64; Loss::ALL.len()]);

impl Losses {
    /// Counts and logs a loss, unless `keys` is zero.
    pub fn report(&self, loss: Loss, keys: u64) {
        if keys > 0 {
            self.0[loss as usize].fetch_add(keys, Relaxed);
            warn!(
                keys,
                reason = loss.reason(),
                "lost keys: {}",
                loss.explanation()
            );
        }
    }

    pub fn count(&self, loss: Loss) -> u64 {
        self.0[loss as usize].load(Relaxed)
    }

    pub fn total(&self) -> u64 {
        Loss::ALL.into_iter().map(|loss| self.count(loss)).sum()
    }
}
