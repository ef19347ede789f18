//! Which moving keys to copy next: in the usual order while all will fit before the deadline, else the hottest first.

use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::task::JoinSet;
use tracing::warn;

use super::read_counts::{self, ReadCounts};
use crate::handoff::{self, Ownership};
use crate::keeper::key_sets::spool::Spool;
use crate::keeper::memcached::dump;
use crate::net::Endpoint;
use crate::sync::lock;

/// The rate is measured over this time.
const WINDOW: Duration = Duration::from_millis(100);
/// One slow window is not enough, since a new owner may still have been purging.
const MAX_SLOW_WINDOWS: u32 = 2;
/// The keys count as fitting only if they would still fit at a rate this many times lower.
const MARGIN: f64 = 1.5;

pub struct CopyQueue {
    listed: Spool,
    memcached: Endpoint,
    ownership: Ownership,
    /// When the current window began, and how many keys were left then.
    window: (Instant, u64),
    slow_windows: u32,
    /// The clients' reads, and the task that counts them. `None` while the keys fit in the time left.
    read_counts: Option<(Arc<Mutex<ReadCounts>>, JoinSet<()>)>,
    /// How many listed keys have been copied early, because clients were reading them.
    ahead: u64,
}

impl CopyQueue {
    pub fn new(listed: Spool, memcached: Endpoint, ownership: Ownership) -> Self {
        let window = (Instant::now(), listed.len());
        Self {
            listed,
            memcached,
            ownership,
            window,
            slow_windows: 0,
            read_counts: None,
            ahead: 0,
        }
    }

    /// About how many keys are left.
    pub fn len(&self) -> u64 {
        self.listed.len().saturating_sub(self.ahead)
    }

    pub fn is_empty(&self) -> bool {
        self.listed.len() == 0
    }

    pub fn take(&mut self, most: usize, time_left: Duration) -> io::Result<Vec<Vec<u8>>> {
        if self.read_counts.is_none() && self.is_too_slow(time_left) {
            warn!(
                keys = self.len(),
                seconds = time_left.as_secs(),
                "time is short, so the hottest keys go first"
            );
            self.listed.rank_by(dump::hottest_first);
            self.read_counts = Some(self.count_reads());
        }
        let Some((read_counts, _)) = &self.read_counts else {
            return self.listed.pop_some(most);
        };
        let read_counts = &mut *lock(read_counts);
        let mut keys: Vec<_> = std::iter::from_fn(|| read_counts.take())
            .take(most)
            .collect();
        self.ahead += keys.len() as u64;
        while keys.len() < most
            && let Some(key) = self.listed.pop()?
        {
            match read_counts.handle_listed(key) {
                true => keys.push(key.into()),
                false => self.ahead = self.ahead.saturating_sub(1),
            }
        }
        Ok(keys)
    }

    fn is_too_slow(&mut self, time_left: Duration) -> bool {
        let (began, before) = self.window;
        let left = self.listed.len();
        if began.elapsed() >= WINDOW {
            let rate = (before - left) as f64 / began.elapsed().as_secs_f64();
            let fits = left as f64 * MARGIN <= rate * time_left.as_secs_f64();
            self.window = (Instant::now(), left);
            self.slow_windows = if fits { 0 } else { self.slow_windows + 1 };
        }
        self.slow_windows >= MAX_SLOW_WINDOWS
    }

    fn count_reads(&self) -> (Arc<Mutex<ReadCounts>>, JoinSet<()>) {
        let read_counts = Arc::new(Mutex::new(ReadCounts::new(self.len())));
        let mut task = JoinSet::new();
        let fed = read_counts.clone();
        let memcached = self.memcached.clone();
        let ownership = self.ownership.clone();
        let each = move |key: &[u8]| {
            if handoff::is_application_key(key) && ownership.moves(key) {
                lock(&fed).handle_read(key);
            }
        };
        task.spawn(async move {
            let Err(error) = read_counts::watch(&memcached, each).await;
            warn!(%error, "cannot watch which keys are read, so their last recorded use decides");
        });
        (read_counts, task)
    }
}
