//! Reads the system's clocks. The state machines never do: they are given the [`Time`].

use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};

use crate::time::{Time, WallClock};

/// The present moment on the monotonic clock.
pub fn now() -> Time {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    Time::START + ORIGIN.elapsed()
}

/// The time since 1970, for values that other processes read.
pub fn unix() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// Relates the two clocks as they stand now. The system's time can be set, so callers ask again
/// from time to time.
pub fn wall_clock() -> WallClock {
    WallClock {
        at_start: unix().saturating_sub(now().since(Time::START)),
    }
}
