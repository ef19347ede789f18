//! When a member may have connections beside its main one. Without them, their reads take the main
//! connection.

use std::time::Duration;

use crate::protocol::reply::Reply;
use crate::time::{Backoff, Time};

const FIRST_RETRY_DELAY: Duration = Duration::from_secs(2);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(60);
/// How often a member that has such connections is asked how many it has in all.
const COUNT_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct ReadLanes {
    retry_at: Time,
    backoff: Backoff,
    next_count: Time,
}

impl Default for ReadLanes {
    fn default() -> Self {
        Self {
            retry_at: Time::LONG_AGO,
            backoff: Backoff::new(FIRST_RETRY_DELAY, MAX_RETRY_DELAY),
            next_count: Time::LONG_AGO,
        }
    }
}

impl ReadLanes {
    pub fn may_connect(&self, now: Time) -> bool {
        now >= self.retry_at
    }

    /// A connection has failed with reads on it. If it `had_worked`, the member takes connections.
    pub fn handle_fault(&mut self, had_worked: bool, now: Time) {
        if had_worked {
            self.backoff.reset();
        }
        self.retry_at = now + self.backoff.next_delay();
    }

    /// Returns whether the member is to be asked for its count of connections now.
    pub fn begin_count(&mut self, now: Time) -> bool {
        let is_due = now >= self.next_count;
        if is_due {
            self.next_count = now + COUNT_INTERVAL;
        }
        is_due
    }

    /// The count was [too high](is_crowded).
    pub fn handle_crowd(&mut self, now: Time) {
        self.retry_at = now + COUNT_INTERVAL;
    }
}

/// Whether a member's `stats` show over three quarters of its connection limit in use. The rest is
/// left for main connections, without which a proxy cannot use the member at all.
pub fn is_crowded(stats: &Reply) -> bool {
    let figure = |wanted| {
        let (_, value) = stats.stats().find(|&(name, _)| name == wanted)?;
        value.parse::<u64>().ok()
    };
    match (figure("curr_connections"), figure("max_connections")) {
        (Some(open), Some(limit)) => open > limit / 4 * 3,
        _ => false,
    }
}
