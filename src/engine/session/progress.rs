//! How long a client has been stuck.
//!
//! The time is added up each time the engine looks at its sessions. So a request reads no clock for it, and a pause of
//! this process is not held against a client.

use std::time::Duration;

/// A client that sends or takes this part of what it holds is slow, and not stuck.
const MIN_PROGRESS_DIVISOR: usize = 32;

#[derive(Default)]
pub struct Progress {
    /// `None` if the client has made progress since the last look.
    stuck_for: Option<Duration>,
    /// What it has sent or taken since it was found stuck.
    bytes: usize,
}

impl Progress {
    #[inline]
    pub fn restart(&mut self) {
        self.stuck_for = None;
    }

    #[inline]
    pub fn add_bytes(&mut self, count: usize) {
        self.bytes = self.bytes.wrapping_add(count);
    }

    /// The client holds `held` bytes, and the next step is its own. Returns how long it has been stuck.
    pub fn look(&mut self, held: usize, since_last_look: Duration) -> Duration {
        let stuck_for = match self.stuck_for {
            Some(earlier) if self.bytes <= held / MIN_PROGRESS_DIVISOR => earlier + since_last_look,
            _ => {
                self.bytes = 0;
                Duration::ZERO
            }
        };
        self.stuck_for = Some(stuck_for);
        stuck_for
    }
}
