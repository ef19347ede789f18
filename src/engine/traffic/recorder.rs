//! Takes note of each request that ends in one engine.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::counts::{ThreadCounts, TrafficCounts};
use super::outcome::{ErrorReason, RequestOutcome, has_flushed};
use super::trace::{Candidate, ClientName, Trace, TraceFilter};
use super::visits::Visits;
use super::watchers::{Feeds, Subscription, Watchers};
use crate::protocol::Verb;
use crate::sync::lock;
use crate::time::Time;

/// A member's error line is cut to this length.
const MAX_MESSAGE_LENGTH: usize = 120;

/// What the engines of one proxy tell the operator about their clients' requests.
#[derive(Default)]
pub struct SharedTraffic {
    counts: Vec<Arc<ThreadCounts>>,
    watchers: Arc<Watchers>,
    /// Until they are taken: the first error of each reason, and the first flush.
    examples: Mutex<Vec<Trace>>,
}

impl SharedTraffic {
    pub fn new(threads: usize) -> Self {
        Self {
            counts: (0..threads).map(|_| Arc::default()).collect(),
            ..Self::default()
        }
    }

    /// The counts of all threads since the start.
    pub fn counts(&self) -> TrafficCounts {
        let mut all = TrafficCounts::default();
        for counts in &self.counts {
            all.add(&counts.read());
        }
        all
    }

    /// For how long the average thread has not run when it should have.
    pub fn paused(&self) -> Duration {
        let micros: u64 = self
            .counts
            .iter()
            .map(|counts| counts.paused_micros())
            .sum();
        Duration::from_micros(micros / self.counts.len().max(1) as u64)
    }

    /// Begins to watch the requests. Up to `capacity` traces may wait to be taken.
    pub fn watch(&self, filter: TraceFilter, capacity: usize) -> Subscription {
        self.watchers.subscribe(filter, capacity)
    }

    /// One error of each reason, and one flush, from among those since the last call.
    pub fn take_examples(&self) -> Vec<Trace> {
        std::mem::take(&mut lock(&self.examples))
    }
}

/// A request that has ended.
pub struct Ending<'a> {
    pub client: ClientName,
    pub received: Time,
    pub verb: Verb,
    pub key: &'a [u8],
    pub outcome: RequestOutcome,
    pub reason: Option<ErrorReason>,
    pub message: Option<&'a [u8]>,
    pub size: Option<usize>,
    pub visits: Visits,
}

impl Ending<'_> {
    fn trace(&self, now: Time) -> Trace {
        let Visits {
            queued, at_member, ..
        } = self.visits;
        let slowest = self.visits.slowest.as_ref();
        Trace {
            ended: now,
            client: self.client,
            verb: self.verb,
            key: self.key.into(),
            outcome: self.outcome,
            reason: self.reason,
            message: self.message.map(printable),
            size: self.size,
            member: slowest.map(|(member, _)| member.clone()),
            held: now.since(self.received).saturating_sub(queued + at_member),
            queued,
            at_member,
            weight: 1.0,
        }
    }
}

fn printable(message: &[u8]) -> String {
    let length = message.len().min(MAX_MESSAGE_LENGTH);
    message[..length].escape_ascii().to_string()
}

/// All of an engine's sessions share one recorder. It also keeps the time for them, since a request
/// can end in many calls that have no other use for that.
pub struct Recorder {
    now: Cell<Time>,
    last_pause: RefCell<Range<Time>>,
    counts: Arc<ThreadCounts>,
    watchers: Arc<Watchers>,
    feeds: RefCell<Feeds>,
    shared: Arc<SharedTraffic>,
}

impl Recorder {
    pub fn new(shared: Arc<SharedTraffic>, thread: usize) -> Self {
        Self {
            now: Cell::new(Time::START),
            last_pause: RefCell::default(),
            counts: shared.counts[thread].clone(),
            watchers: shared.watchers.clone(),
            feeds: RefCell::default(),
            shared,
        }
    }

    #[inline(always)]
    pub fn set_time(&self, now: Time) {
        self.now.set(self.now.get().max(now));
    }

    #[inline(always)]
    pub fn is_watched(&self) -> bool {
        self.watchers.is_watched()
    }

    /// A pause has kept waiting requests that were not read yet, which no latency shows. It lay
    /// `within` that time, and lasted `at_least` so long.
    pub fn record_pause(&self, within: Range<Time>, at_least: Duration) {
        self.counts.add_pause(at_least.as_micros() as u64);
        self.last_pause.replace(within);
    }

    pub fn last_pause(&self) -> Range<Time> {
        self.last_pause.borrow().clone()
    }

    /// Lets go of the watchers that have left.
    pub fn sweep(&self) {
        self.feeds.borrow_mut().follow(&self.watchers);
    }

    /// Counts a request that has succeeded while nobody watches.
    #[inline(always)]
    pub fn count(&self, verb: Verb, outcome: RequestOutcome) {
        self.counts.add_request(verb, outcome);
    }

    /// Counts a command whose last reply is ready for its client.
    #[inline(always)]
    pub fn count_latency(&self, verb: Verb, received: Time) {
        let micros = self.now.get().micros_since(received);
        self.counts.add_latency(verb, micros);
    }

    /// Counts any request, and shows it to the watchers.
    pub fn record(&self, ending: &Ending) {
        let now = self.now.get();
        if ending.reason.is_some() || ending.verb == Verb::Flush {
            self.keep_example(ending, now);
        }
        self.counts.add_request(ending.verb, ending.outcome);
        if let Some(reason) = ending.reason {
            self.counts.add_error(reason);
        }
        if has_flushed(ending.verb, ending.reason) {
            self.counts.add_flush();
        }

        let candidate = Candidate {
            verb: ending.verb,
            key: ending.key,
            outcome: ending.outcome,
            size: ending.size,
            latency: now.since(ending.received),
        };
        let mut feeds = self.feeds.borrow_mut();
        feeds.follow(&self.watchers);
        feeds.offer(&candidate, now, || ending.trace(now));
    }

    /// The lock is held only for a moment, and only requests that have failed take it.
    fn keep_example(&self, ending: &Ending, now: Time) {
        let is_flush = ending.verb == Verb::Flush;
        let is_alike = |other: &Trace| {
            other.reason == ending.reason && (other.verb == Verb::Flush) == is_flush
        };
        let mut examples = lock(&self.shared.examples);
        if !examples.iter().any(is_alike) {
            examples.push(ending.trace(now));
        }
    }
}
