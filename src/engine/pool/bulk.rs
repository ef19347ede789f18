//! Notices when one client's values fill a connection for batches.
//!
//! Nobody knows the size of a value before it comes, and a member cannot be told to skip a read.
//! So other clients' batches would wait for all those values. The connection is closed instead.
//! Its reads are sent again, and by then the client that has caused this is known.

use std::time::Duration;

use crate::engine::completion::SessionId;
use crate::time::Time;

/// A fast link carries even many large values in this time, and then nobody waits for long.
const MIN_TIME: Duration = Duration::from_millis(20);
/// This is more than memcached's largest item by default, so one large value is no bulk.
const MIN_BYTES: usize = 3 << 19;
/// Less than this is sooner carried than asked for again.
const MIN_BYTES_LEFT: usize = 2 << 20;

/// What one read from the socket has brought.
pub struct Progress {
    pub bytes: usize,
    pub replies: usize,
    pub unanswered: usize,
    /// Who waits for the next reply, if that is a session.
    pub next: Option<SessionId>,
}

/// The replies that have come in a row for one session.
#[derive(Debug, Default)]
pub struct BulkDetector {
    session: Option<SessionId>,
    began: Time,
    bytes: usize,
    replies: usize,
}

impl BulkDetector {
    /// Returns whether the requests that are still unanswered are to be withdrawn.
    #[inline]
    pub fn handle_read(&mut self, progress: &Progress, now: Time) -> bool {
        if progress.next.is_none() || progress.next != self.session {
            *self = Self {
                session: progress.next,
                began: now,
                ..Self::default()
            };
            return false;
        }
        self.bytes += progress.bytes;
        self.replies += progress.replies;

        // Without a whole reply, the same would happen to the next connection.
        if self.replies == 0 || self.bytes < MIN_BYTES || now.since(self.began) < MIN_TIME {
            return false;
        }
        let mean_size = self.bytes / (self.replies + 1);
        mean_size.saturating_mul(progress.unanswered) >= MIN_BYTES_LEFT
    }
}
