//! How long a client has been stuck.
//!
//! The time is added up each time the engine looks at its sessions. So a request reads no clock for
//! it, and a pause of this process is not held against a client.

use std::time::Duration;

/// A client that sends or takes more than one part in this many of what it holds is slow, and not
/// stuck.
const MIN_PROGRESS_DIVISOR: usize = 32;

/// Measures how long a client has neither finished its request nor read its replies.
#[derive(Default)]
pub struct StuckTimer {
    /// `None` if the client has made progress since the last look.
    stuck_for: Option<Duration>,
    /// What the client has sent or taken since it was found stuck.
    bytes: usize,
}

impl StuckTimer {
    #[inline]
    pub fn restart(&mut self) {
        self.stuck_for = None;
    }

    #[inline]
    pub fn add_bytes(&mut self, count: usize) {
        self.bytes = self.bytes.wrapping_add(count);
    }

    /// Returns how long the client has been stuck. It holds `held` bytes, and the next step is its
    /// own.
    pub fn look(&mut self, held: usize, since_last_look: Duration) -> Duration {
        let has_moved = self.bytes > held / MIN_PROGRESS_DIVISOR;
        let stuck_for = if !has_moved && let Some(earlier) = self.stuck_for {
            earlier + since_last_look
        } else {
            self.bytes = 0;
            Duration::ZERO
        };
        self.stuck_for = Some(stuck_for);
        stuck_for
    }
}
