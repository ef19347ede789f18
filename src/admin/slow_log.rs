//! Logs the requests that exceed `--slow-request`, and keeps the latest of them for `/slow`.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use tracing::warn;

use super::watch::{RequestLine, WatchLine};
use crate::engine::traffic::{SharedTraffic, Subscription, Trace, TraceFilter};

/// Of the slow requests between two looks, this many and the slowest are seen. The others are only
/// counted.
const QUEUE_LENGTH: usize = 256;
/// The slowest few of those are logged, since a stall makes thousands of requests slow at once.
const LINES_PER_LOOK: usize = 5;
const KEPT: usize = 128;

pub struct SlowLog {
    subscription: Subscription,
    /// Logs leave the pod, so they have keys only if remote callers may see those too.
    logs_keys: bool,
    /// The oldest is first.
    kept: VecDeque<Trace>,
    pub count: u64,
}

impl SlowLog {
    pub fn new(traffic: &SharedTraffic, threshold: Duration, logs_keys: bool) -> Self {
        let filter = TraceFilter {
            min_latency: threshold,
            ..TraceFilter::default()
        };
        Self {
            subscription: traffic.watch(filter, QUEUE_LENGTH),
            logs_keys,
            kept: VecDeque::new(),
            count: 0,
        }
    }

    /// Takes the slow requests since the last look.
    pub fn look(&mut self) {
        let mut traces: Vec<_> = self.subscription.take_traces().collect();
        let count = traces.len() as u64 + self.subscription.take_lost();
        self.count += count;
        traces.extend(self.subscription.take_slowest_lost());

        let mut slowest: Vec<_> = traces.iter().collect();
        slowest.sort_by_key(|trace| Reverse(trace.total()));
        slowest.truncate(LINES_PER_LOOK);
        for trace in &slowest {
            log(&RequestLine::new(trace, self.logs_keys));
        }
        let left_out = count.saturating_sub(slowest.len() as u64);
        if left_out > 0 {
            warn!(requests = left_out, "further slow requests were left out");
        }

        for trace in traces {
            if self.kept.len() == KEPT {
                self.kept.pop_front();
            }
            self.kept.push_back(trace);
        }
    }

    pub fn lines(&self, filter: &TraceFilter, shows_keys: bool) -> Vec<WatchLine> {
        let mut lines = Vec::new();
        for trace in self.kept.iter().filter(|trace| filter.admits_trace(trace)) {
            let line = RequestLine::new(trace, shows_keys);
            lines.push(WatchLine::Request(Box::new(line)));
        }
        lines
    }
}

fn log(line: &RequestLine) {
    warn!(
        command = line.command,
        key = line.key,
        outcome = line.outcome,
        reason = line.reason,
        size = line.size,
        client = line.client,
        member = line.member,
        total_ms = line.total_ms,
        held_ms = line.held_ms,
        queued_ms = line.queued_ms,
        member_ms = line.member_ms,
        "slow request"
    );
}
