//! Passes traces from the engines to those who watch them.
//!
//! An engine never waits for a watcher. Each watcher has a bounded queue, and a trace that finds it
//! full is dropped and counted.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::trace::{Candidate, Trace, TraceFilter};
use crate::sync::lock;
use crate::time::Time;

/// A sample takes this many of an engine's requests in each second, and of the further ones fewer
/// and fewer.
const SAMPLED_IN_FULL: f64 = 300.0;
/// Values of this size are sampled apart, so that a rare large one is not missed among small ones.
const LARGE_VALUE: usize = 16 << 10;

struct Watcher {
    filter: TraceFilter,
    queue: SyncSender<Trace>,
    lost: AtomicU64,
    slowest_lost: Mutex<Option<Trace>>,
}

impl Watcher {
    fn give(&self, trace: Trace) {
        let Err(TrySendError::Full(trace)) = self.queue.try_send(trace) else {
            return;
        };
        self.lost.fetch_add(1, Relaxed);
        if let Ok(mut slowest) = self.slowest_lost.try_lock()
            && slowest.as_ref().is_none_or(|it| it.total() < trace.total())
        {
            *slowest = Some(trace);
        }
    }
}

/// Everybody who watches one proxy.
#[derive(Default)]
pub(super) struct Watchers {
    list: Mutex<Vec<Arc<Watcher>>>,
    is_watched: AtomicBool,
    /// How often the list has changed.
    changes: AtomicU64,
}

impl Watchers {
    #[inline(always)]
    pub fn is_watched(&self) -> bool {
        self.is_watched.load(Relaxed)
    }

    /// `capacity` is the number of traces that may wait for the new watcher.
    pub fn subscribe(self: &Arc<Self>, filter: TraceFilter, capacity: usize) -> Subscription {
        let (queue, traces) = mpsc::sync_channel(capacity);
        let lost = AtomicU64::new(0);
        let watcher = Arc::new(Watcher {
            filter,
            queue,
            lost,
            slowest_lost: Mutex::default(),
        });
        self.change(|list| list.push(watcher.clone()));
        Subscription {
            watchers: self.clone(),
            watcher,
            traces,
            capacity,
        }
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Arc<Watcher>>)) {
        let mut list = lock(&self.list);
        change(&mut list);
        self.changes.fetch_add(1, Release);
        self.is_watched.store(!list.is_empty(), Relaxed);
    }
}

/// A watcher's own end. The watching ends when this is dropped.
pub struct Subscription {
    watchers: Arc<Watchers>,
    watcher: Arc<Watcher>,
    traces: Receiver<Trace>,
    capacity: usize,
}

impl Subscription {
    /// The traces that wait now. Their number is bounded even while more keep coming.
    pub fn take_traces(&self) -> impl Iterator<Item = Trace> {
        self.traces.try_iter().take(self.capacity)
    }

    /// The number of traces that were dropped since the last call.
    pub fn take_lost(&self) -> u64 {
        self.watcher.lost.swap(0, Relaxed)
    }

    /// The slowest of the traces that were dropped since the last call.
    pub fn take_slowest_lost(&self) -> Option<Trace> {
        lock(&self.watcher.slowest_lost).take()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.watchers
            .change(|list| list.retain(|other| !Arc::ptr_eq(other, &self.watcher)));
    }
}

/// Picks requests so that the weights of those picked add up to the number of all.
#[derive(Default)]
struct Sampler {
    second_began: Time,
    seen: f64,
}

impl Sampler {
    /// The weight of the next request, if it is picked.
    fn pick(&mut self, now: Time) -> Option<f64> {
        if now.since(self.second_began) >= Duration::from_secs(1) {
            self.second_began = now;
            self.seen = 0.0;
        }
        self.seen += 1.0;
        let weight = (self.seen / SAMPLED_IN_FULL).max(1.0);
        (fastrand::f64() * weight < 1.0).then_some(weight)
    }
}

struct Feed {
    watcher: Arc<Watcher>,
    small_values: Sampler,
    large_values: Sampler,
}

impl Feed {
    /// The weight of the request, if the watcher is to get it.
    fn pick(&mut self, request: &Candidate, now: Time) -> Option<f64> {
        let filter = &self.watcher.filter;
        if !filter.admits(request) {
            return None;
        }
        match request.size {
            _ if !filter.is_sample => Some(1.0),
            Some(LARGE_VALUE..) => self.large_values.pick(now),
            _ => self.small_values.pick(now),
        }
    }
}

/// One engine's copy of the list of watchers, so that a request takes no lock.
#[derive(Default)]
pub(super) struct Feeds {
    feeds: Vec<Feed>,
    changes: u64,
}

impl Feeds {
    /// Brings the copy up to date. A watcher's queue is freed once every engine has done so.
    #[inline]
    pub fn follow(&mut self, watchers: &Watchers) {
        let changes = watchers.changes.load(Acquire);
        if changes == self.changes {
            return;
        }
        self.changes = changes;
        self.feeds.clear();
        for watcher in &*lock(&watchers.list) {
            self.feeds.push(Feed {
                watcher: watcher.clone(),
                small_values: Sampler::default(),
                large_values: Sampler::default(),
            });
        }
    }

    /// Gives the `trace` of a request to each watcher that wants it.
    pub fn offer(&mut self, request: &Candidate, now: Time, trace: impl Fn() -> Trace) {
        for feed in &mut self.feeds {
            if let Some(weight) = feed.pick(request, now) {
                feed.watcher.give(Trace { weight, ..trace() });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_is_small_and_its_weights_add_up() {
        fastrand::seed(1);
        let mut sampler = Sampler::default();
        let mut weights = Vec::new();
        for micros in (0..10_000_000).step_by(10) {
            weights.extend(sampler.pick(Time::START + Duration::from_micros(micros)));
        }
        assert!(weights.len() < 25_000, "{}", weights.len());
        let total: f64 = weights.iter().sum();
        assert!((950_000.0..1_050_000.0).contains(&total), "{total}");
    }
}
