//! Counts the times in which a member has owed a reply, and has sent nothing.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::time::Time;

/// A silence of this length is a stall, whatever the other members do.
pub const STALL_THRESHOLD: Duration = Duration::from_millis(100);
/// A silence of this length is a delay. It may be usual on a long link, so it says something only
/// beside the other members'.
pub const DELAY_THRESHOLD: Duration = Duration::from_millis(10);

/// The silences of one kind, on all connections to one member.
#[derive(Default)]
pub struct SharedSilences {
    count: AtomicU64,
    micros: AtomicU64,
    /// The end of the last silence, so that one which several connections see counts once.
    until: AtomicU64,
}

impl SharedSilences {
    /// The same silence may be added again as it grows.
    pub fn add(&self, since: Time, until: Time) {
        let [since, until] = [since, until].map(|time| time.micros_since(Time::LONG_AGO));
        let counted_until = self.until.fetch_max(until, Relaxed);
        self.count
            .fetch_add((counted_until <= since).into(), Relaxed);
        let micros = until.saturating_sub(since.max(counted_until));
        self.micros.fetch_add(micros, Relaxed);
    }

    pub fn read(&self) -> Silences {
        Silences {
            count: self.count.load(Relaxed),
            time: Duration::from_micros(self.micros.load(Relaxed)),
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Silences {
    pub count: u64,
    pub time: Duration,
}

impl Silences {
    pub fn since(self, earlier: Self) -> Self {
        Self {
            count: self.count.saturating_sub(earlier.count),
            time: self.time.saturating_sub(earlier.time),
        }
    }
}
