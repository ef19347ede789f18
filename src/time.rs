//! Time as a value, so that state machines take it as an argument and never read a clock.

use std::ops::{Add, AddAssign};
use std::time::Duration;

/// A moment on this process's monotonic clock, in microseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    /// Stands for "has not happened". This moment is so far before `START` that every time-out
    /// since then has passed.
    pub const LONG_AGO: Self = Self(0);
    /// The first reading of the clock.
    pub const START: Self = Self(1 << 40);
    /// Stands for a deadline that does not come.
    pub const NEVER: Self = Self(u64::MAX);

    /// The time from `earlier` until this moment, or zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.micros_since(earlier))
    }

    pub fn micros_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros() as u64))
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, duration: Duration) {
        *self = *self + duration;
    }
}

/// Tells the time since 1970 from a [`Time`], for values that other processes read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct WallClock {
    /// The time since 1970 at [`Time::START`].
    pub at_start: Duration,
}

impl WallClock {
    pub fn unix(self, now: Time) -> Duration {
        self.at_start + now.since(Time::START)
    }
}

/// Exponential back-off with jitter.
#[derive(Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    next: Duration,
}

impl Backoff {
    pub fn new(first: Duration, longest: Duration) -> Self {
        Self {
            first,
            longest,
            next: first,
        }
    }

    pub fn next_delay(&mut self) -> Duration {
        let delay = jitter(self.next);
        self.next = self.longest.min(self.next * 2);
        delay
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

/// Lets each of a few messages be logged once a minute.
#[derive(Debug, Default)]
pub struct Throttle {
    /// Each message of the last minute, and when it was logged.
    recent: Vec<(String, Time)>,
}

impl Throttle {
    const INTERVAL: Duration = Duration::from_secs(60);
    const MAX_MESSAGES: usize = 8;

    /// Whether `message` may be logged now. If so, it counts as logged.
    pub fn allows(&mut self, message: &str, now: Time) -> bool {
        self.recent
            .retain(|&(_, logged)| now.since(logged) < Self::INTERVAL);
        let is_new = self.recent.len() < Self::MAX_MESSAGES
            && self.recent.iter().all(|(other, _)| other != message);
        if is_new {
            self.recent.push((message.into(), now));
        }
        is_new
    }
}

/// A random duration between half of `span` and all of it.
pub fn jitter(span: Duration) -> Duration {
    span.mul_f64(0.5 + fastrand::f64() / 2.0)
}
