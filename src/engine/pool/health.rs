//! When a member counts as down, and when it is tried again.

use std::time::Duration;

use crate::time::{Backoff, Time};

const FIRST_RETRY_DELAY: Duration = Duration::from_millis(20);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(1);
/// A member that sends a few bytes now and then, but no whole reply, is dropped after this many
/// time-outs.
const TRICKLE_TIMEOUTS: u32 = 10;
/// This many bytes count as progress even without a whole reply.
const MIN_PROGRESS_BYTES: usize = 16 << 10;
/// A connection that fails sooner does not count as a recovery.
const STABLE_AFTER: Duration = Duration::from_secs(1);

/// Whether a member is up for this proxy, and when it may be connected to again.
#[derive(Debug)]
pub struct MemberHealth {
    /// When the present connection had its first answer.
    up_since: Option<Time>,
    is_down: bool,
    retry_at: Time,
    backoff: Backoff,
}

impl Default for MemberHealth {
    fn default() -> Self {
        Self {
            up_since: None,
            is_down: false,
            retry_at: Time::LONG_AGO,
            backoff: Backoff::new(FIRST_RETRY_DELAY, MAX_RETRY_DELAY),
        }
    }
}

impl MemberHealth {
    pub fn is_down(&self) -> bool {
        self.is_down
    }

    pub fn may_connect(&self, now: Time) -> bool {
        now >= self.retry_at
    }

    /// The member has answered a read of its record, which is the first request on every
    /// connection.
    pub fn handle_probe(&mut self, now: Time) {
        self.up_since.get_or_insert(now);
        self.is_down = false;
    }

    /// The connection has been lost. If it had worked and was merely closed, the member stays up
    /// for one reconnect, because idle connections are often closed.
    pub fn handle_fault(&mut self, was_closed: bool, now: Time) {
        let up_since = self.up_since.take();
        let was_stable = up_since.is_some_and(|since| now.since(since) >= STABLE_AFTER);
        if was_stable {
            self.backoff.reset();
            self.retry_at = now;
        } else {
            self.retry_at = now + self.backoff.next_delay();
        }

        let stays_up = was_closed && up_since.is_some();
        self.is_down = !stays_up;
        if stays_up {
            self.retry_at = self.retry_at.min(now + FIRST_RETRY_DELAY);
        }
    }
}

/// Notices a connection that makes no progress. A long batch of requests may take any time while
/// replies keep coming.
#[derive(Debug, Default)]
pub struct Watchdog {
    /// `None` while the member owes no reply.
    last_seen: Option<LastSeen>,
    /// The bytes that have come since the last progress.
    trickled: usize,
    /// The last write filled the socket.
    is_congested: bool,
}

/// When a member last showed that it is working.
#[derive(Clone, Copy, Debug)]
struct LastSeen {
    /// When any byte came.
    life: Time,
    /// When a whole reply came, or [`MIN_PROGRESS_BYTES`].
    progress: Time,
}

impl LastSeen {
    fn at(now: Time) -> Self {
        Self {
            life: now,
            progress: now,
        }
    }
}

impl Watchdog {
    /// Starts the time-out, unless it is running already.
    pub fn start(&mut self, now: Time) {
        self.last_seen.get_or_insert(LastSeen::at(now));
    }

    /// The kernel takes writes for a frozen member too. So a write counts as progress only if the
    /// socket was full before.
    pub fn handle_written(&mut self, count: usize, takes_more: bool, now: Time) {
        if self.is_congested && count > 0 {
            self.restart(now);
        }
        self.is_congested = !takes_more;
    }

    /// `count` bytes have come. `has_replies` if they completed a reply, and `is_idle` if the
    /// member now owes none.
    pub fn handle_read(&mut self, count: usize, has_replies: bool, is_idle: bool, now: Time) {
        self.trickled += count;
        let is_progress = has_replies || self.trickled >= MIN_PROGRESS_BYTES;
        if is_progress {
            self.trickled = 0;
        }

        if is_idle {
            self.last_seen = None;
        } else if let Some(seen) = &mut self.last_seen {
            seen.life = now;
            if is_progress {
                seen.progress = now;
            }
        }
    }

    /// Gives the member a whole time-out from `now`, if it owes a reply.
    pub fn restart(&mut self, now: Time) {
        if let Some(seen) = &mut self.last_seen {
            *seen = LastSeen::at(now);
        }
    }

    /// Leaves a `span` that ends `now` out of the member's silence.
    pub fn excuse(&mut self, span: Duration, now: Time) {
        if let Some(seen) = &mut self.last_seen {
            seen.life = now.min(seen.life + span);
            seen.progress = now.min(seen.progress + span);
        }
    }

    /// Since when the member has owed a reply, and sent nothing.
    pub fn silent_since(&self) -> Option<Time> {
        Some(self.last_seen?.life)
    }

    pub fn has_expired(&self, timeout: Duration, now: Time) -> bool {
        let Some(seen) = self.last_seen else {
            return false;
        };
        now > seen.life + timeout || now > seen.progress + timeout * TRICKLE_TIMEOUTS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TIMEOUT: Duration = Duration::from_millis(400);

    fn at(millis: u64) -> Time {
        Time::START + Duration::from_millis(millis)
    }

    #[test]
    fn a_long_batch_lives_by_its_replies_and_a_trickle_does_not() {
        for (replies, survives) in [(true, true), (false, false)] {
            let mut watchdog = Watchdog::default();
            watchdog.start(at(0));
            for step in 1..=20 {
                watchdog.handle_read(1, replies, false, at(step * 300));
            }
            assert_eq!(!watchdog.has_expired(TIMEOUT, at(6100)), survives);
        }
    }

    #[test]
    fn writes_into_the_kernel_are_no_progress() {
        let mut watchdog = Watchdog::default();
        watchdog.start(at(0));
        watchdog.handle_written(10, true, at(390));
        assert!(watchdog.has_expired(TIMEOUT, at(401)));
    }

    #[test]
    fn a_member_is_down_until_a_probe_is_answered() {
        let mut health = MemberHealth::default();
        health.handle_probe(at(0));
        health.handle_fault(true, at(5000));
        assert!(!health.is_down());
        assert!(health.may_connect(at(5000)));
        health.handle_fault(true, at(5001));
        assert!(health.is_down());
        assert!(!health.may_connect(at(5001)));
        assert!(health.may_connect(at(5001) + MAX_RETRY_DELAY));
        health.handle_probe(at(7000));
        assert!(!health.is_down());
    }
}
