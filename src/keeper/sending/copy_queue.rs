//! Decides which listed keys to copy next.
//!
//! Keys go in their usual order while all will fit before the deadline. Otherwise the hottest go
//! first, since the rest will be lost.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;
use tracing::warn;

use super::read_counts::{self, ReadCounts};
use crate::handoff::{self, Ownership};
use crate::keeper::key_sets::spool::Spool;
use crate::keeper::memcached::heat;
use crate::net::Endpoint;
use crate::sync::lock;

/// The rate is measured over this time.
const WINDOW: Duration = Duration::from_millis(100);
/// One slow window is not enough, since a new owner may still have been purging.
const MAX_SLOW_WINDOWS: u32 = 2;
/// The keys count as fitting only if they would still fit at a rate this many times lower.
const MARGIN: f64 = 1.5;

/// Judges by the copy's recent rate whether it will end in time.
struct Forecast {
    window_began: Instant,
    /// How many keys were left when the window began.
    keys_before: u64,
    /// How many windows in a row have been too slow.
    slow_windows: u32,
}

impl Forecast {
    fn new(keys: u64) -> Self {
        Self {
            window_began: Instant::now(),
            keys_before: keys,
            slow_windows: 0,
        }
    }

    fn is_too_slow(&mut self, keys_left: u64, time_left: Duration) -> bool {
        let elapsed = self.window_began.elapsed();
        if elapsed >= WINDOW {
            let rate = (self.keys_before - keys_left) as f64 / elapsed.as_secs_f64();
            let fits = keys_left as f64 * MARGIN <= rate * time_left.as_secs_f64();
            self.slow_windows = if fits { 0 } else { self.slow_windows + 1 };
            self.window_began = Instant::now();
            self.keys_before = keys_left;
        }
        self.slow_windows >= MAX_SLOW_WINDOWS
    }
}

/// The clients' reads of moving keys, and the task that counts them.
struct ReadWatch {
    counts: Arc<Mutex<ReadCounts>>,
    _task: JoinSet<()>,
}

impl ReadWatch {
    fn start(memcached: Endpoint, ownership: Ownership, keys: u64) -> Self {
        let counts = Arc::new(Mutex::new(ReadCounts::new(keys)));
        let shared = counts.clone();
        let each = move |key: &[u8]| {
            if handoff::is_application_key(key) && ownership.moves(key) {
                lock(&shared).handle_read(key);
            }
        };
        let mut task = JoinSet::new();
        task.spawn(async move {
            let Err(error) = read_counts::watch(&memcached, each).await;
            warn!(%error, "cannot watch which keys are read, so their last recorded use decides");
        });
        Self {
            counts,
            _task: task,
        }
    }
}

/// The listed keys that have yet to be copied.
pub struct CopyQueue {
    listed: Spool,
    memcached: Endpoint,
    ownership: Ownership,
    forecast: Forecast,
    /// `None` while the keys fit in the time left.
    reads: Option<ReadWatch>,
    /// How many keys in `listed` have been copied early, because clients were reading them.
    ahead: u64,
}

impl CopyQueue {
    pub fn new(listed: Spool, memcached: Endpoint, ownership: Ownership) -> Self {
        Self {
            forecast: Forecast::new(listed.len()),
            listed,
            memcached,
            ownership,
            reads: None,
            ahead: 0,
        }
    }

    /// About how many keys are left.
    pub fn len(&self) -> u64 {
        self.listed.len().saturating_sub(self.ahead)
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty()
    }

    /// Takes out the next keys to copy.
    pub fn take(&mut self, most: usize, time_left: Duration) -> io::Result<Vec<Vec<u8>>> {
        if self.reads.is_none() && self.forecast.is_too_slow(self.listed.len(), time_left) {
            self.put_hottest_first(time_left);
        }
        let Some(reads) = &self.reads else {
            return self.listed.pop_some(most);
        };

        let mut counts = lock(&reads.counts);
        let mut keys = Vec::new();
        while keys.len() < most
            && let Some(key) = counts.take()
        {
            keys.push(key);
            self.ahead += 1;
        }
        while keys.len() < most
            && let Some(key) = self.listed.pop()?
        {
            if counts.handle_listed(key) {
                keys.push(key.into());
            } else {
                self.ahead = self.ahead.saturating_sub(1);
            }
        }
        Ok(keys)
    }

    fn put_hottest_first(&mut self, time_left: Duration) {
        let keys = self.len();
        let seconds = time_left.as_secs();
        warn!(keys, seconds, "time is short, so the hottest keys go first");
        self.listed.rank_by(heat::hottest_first);
        self.reads = Some(ReadWatch::start(
            self.memcached.clone(),
            self.ownership.clone(),
            keys,
        ));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_two_slow_windows_in_a_row_show_that_time_will_run_out() {
        let mut forecast = Forecast::new(10_000);
        let mut keys_left = 10_000;
        let mut is_too_slow_after = async |copied| {
            tokio::time::sleep(WINDOW).await;
            keys_left -= copied;
            forecast.is_too_slow(keys_left, Duration::from_secs(10))
        };
        assert!(!is_too_slow_after(0).await);
        assert!(!is_too_slow_after(200).await);
        // At this rate the keys would just fit, but without the margin.
        assert!(!is_too_slow_after(110).await);
        assert!(is_too_slow_after(110).await);
    }
}
