//! The counts of the clients' requests.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::outcome::{ErrorReason, RequestOutcome};
use crate::engine::latencies::{Latencies, SharedLatencies, bucket_of};
use crate::protocol::Verb;

const OUTCOMES: usize = RequestOutcome::ALL.len();

/// Which histogram a command's latency goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LatencyClass {
    Read,
    Write,
}

impl LatencyClass {
    pub const ALL: [Self; 2] = [Self::Read, Self::Write];

    /// A command without a key is in neither class. A key list may take minutes, and a `version`
    /// no time at all.
    #[inline(always)]
    fn of(verb: Verb) -> Option<Self> {
        match verb {
            Verb::Get | Verb::GetAndTouch => Some(Self::Read),
            Verb::Flush | Verb::Stats | Verb::Other => None,
            _ => Some(Self::Write),
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
        }
    }
}

/// One engine's counts. No other thread writes them, so counting takes no locked instruction.
#[derive(Default)]
pub(super) struct ThreadCounts {
    requests: [[AtomicU64; OUTCOMES]; Verb::ALL.len()],
    errors: [AtomicU64; ErrorReason::ALL.len()],
    latencies: [SharedLatencies; LatencyClass::ALL.len()],
    flushes: AtomicU64,
    paused_micros: AtomicU64,
}

#[inline(always)]
fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

impl ThreadCounts {
    #[inline(always)]
    pub fn add_request(&self, verb: Verb, outcome: RequestOutcome) {
        add(&self.requests[verb as usize][outcome as usize], 1);
    }

    pub fn add_error(&self, reason: ErrorReason) {
        add(&self.errors[reason as usize], 1);
    }

    #[inline(always)]
    pub fn add_latency(&self, verb: Verb, micros: u64) {
        if let Some(class) = LatencyClass::of(verb) {
            let latencies = &self.latencies[class as usize];
            add(&latencies.counts[bucket_of(micros)], 1);
            add(&latencies.total_micros, micros);
        }
    }

    pub fn add_flush(&self) {
        add(&self.flushes, 1);
    }

    pub fn add_pause(&self, micros: u64) {
        add(&self.paused_micros, micros);
    }

    pub fn paused_micros(&self) -> u64 {
        self.paused_micros.load(Relaxed)
    }

    pub fn read(&self) -> TrafficCounts {
        let load = |count: &AtomicU64| count.load(Relaxed);
        TrafficCounts {
            requests: self.requests.each_ref().map(|it| it.each_ref().map(load)),
            errors: self.errors.each_ref().map(load),
            latencies: self.latencies.each_ref().map(SharedLatencies::read),
            flushes: load(&self.flushes),
        }
    }
}

/// The counts at one moment, or the difference between two moments. Each key of a multi-get is a
/// request, but the whole command has one latency.
#[derive(Clone, Copy, Debug, Default)]
pub struct TrafficCounts {
    requests: [[u64; OUTCOMES]; Verb::ALL.len()],
    errors: [u64; ErrorReason::ALL.len()],
    latencies: [Latencies; LatencyClass::ALL.len()],
    /// The flushes that have been passed on, even if some member has missed them.
    pub flushes: u64,
}

impl TrafficCounts {
    pub fn requests(&self, verb: Verb, outcome: RequestOutcome) -> u64 {
        self.requests[verb as usize][outcome as usize]
    }

    pub fn all_requests(&self) -> u64 {
        self.requests.iter().flatten().sum()
    }

    /// The retrievals, failed ones included.
    pub fn reads(&self) -> u64 {
        let verbs = Verb::ALL.into_iter().filter(|verb| verb.is_retrieval());
        verbs.flat_map(|verb| self.requests[verb as usize]).sum()
    }

    pub fn hits(&self) -> u64 {
        let hits = Verb::ALL.map(|verb| self.requests(verb, RequestOutcome::Hit));
        hits.iter().sum()
    }

    pub fn errors(&self, reason: ErrorReason) -> u64 {
        self.errors[reason as usize]
    }

    pub fn all_errors(&self) -> u64 {
        self.errors.iter().sum()
    }

    pub fn latencies(&self, class: LatencyClass) -> Latencies {
        self.latencies[class as usize]
    }

    pub fn all_latencies(&self) -> Latencies {
        self.latencies(LatencyClass::Read) + self.latencies(LatencyClass::Write)
    }

    pub(super) fn add(&mut self, other: &Self) {
        for (count, more) in self.counters().zip(other.clone().counters()) {
            *count += *more;
        }
    }

    pub fn since(mut self, mut earlier: Self) -> Self {
        for (count, before) in self.counters().zip(earlier.counters()) {
            *count = count.saturating_sub(*before);
        }
        self
    }

    fn counters(&mut self) -> impl Iterator<Item = &mut u64> {
        let latencies = self.latencies.iter_mut();
        let latencies = latencies.flat_map(|it| it.counts.iter_mut().chain([&mut it.total_micros]));
        let requests = self.requests.iter_mut().flatten();
        let others = self.errors.iter_mut().chain([&mut self.flushes]);
        requests.chain(latencies).chain(others)
    }
}
