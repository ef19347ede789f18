//! Turns single errors and flushes into problems that last, so that an operator finds them, and the
//! log gets two lines for a million errors.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::warn;

use crate::admin::problems::keepers::EVENT_SECONDS;
use crate::admin::problems::{Problem, Severity, requests};
use crate::engine::traffic::{ErrorReason, SharedTraffic, Trace, TrafficCounts, has_flushed};
use crate::time::{Throttle, Time};

/// Errors that the cache has caused are over after this long without one.
const RECOVERY_TIME: Duration = Duration::from_secs(10);
/// An application's mistakes tend to come back, and may be far apart.
const MISTAKE_TIME: Duration = Duration::from_secs(60);
const LASTING_TIME: Duration = Duration::from_secs(3);
const ONGOING_TIME: Duration = Duration::from_millis(1500);

/// The errors of one reason since its problem began.
struct ErrorRun {
    count: u64,
    began: Time,
    last: Time,
    example: Option<Trace>,
}

impl ErrorRun {
    /// Whether the errors are more than a moment's, and are still going on.
    fn is_lasting(&self, now: Time) -> bool {
        self.last.since(self.began) >= LASTING_TIME && now.since(self.last) < ONGOING_TIME
    }
}

#[derive(Default)]
pub struct Failures {
    counted: TrafficCounts,
    runs: BTreeMap<ErrorReason, ErrorRun>,
    last_flush: Option<Trace>,
    /// The flushes since their problem began.
    flushes: u64,
    flush_warnings: Throttle,
}

impl Failures {
    pub fn find(&mut self, traffic: &SharedTraffic, now: Time) -> Vec<Problem> {
        // An engine leaves its example before it counts, so no new count is without one.
        let counts = traffic.counts();
        let new = counts.since(std::mem::replace(&mut self.counted, counts));
        for reason in ErrorReason::ALL {
            if new.errors(reason) > 0 {
                let run = self.run_of(reason, now);
                run.count += new.errors(reason);
                run.last = now;
            }
        }
        self.flushes += new.flushes;
        for example in traffic.take_examples() {
            self.handle_example(example, now);
        }

        self.runs
            .retain(|&reason, run| now.since(run.last) < quiet_time(reason));
        let is_old = |flush: &mut Trace| now.since(flush.ended).as_secs() > EVENT_SECONDS;
        if self.last_flush.take_if(is_old).is_some() {
            self.flushes = 0;
        }

        let mut problems = Vec::new();
        if let Some(flush) = &self.last_flush {
            problems.push(requests::flushed(self.flushes, flush));
        }
        for (&reason, run) in self.runs.iter().filter(|(_, run)| run.count > 0) {
            let mut problem = requests::failing(reason, run.count, run.example.as_ref());
            if !reason.is_of_application() && run.is_lasting(now) {
                problem.severity = Severity::Critical;
            }
            problems.push(problem);
        }
        problems
    }

    fn run_of(&mut self, reason: ErrorReason, now: Time) -> &mut ErrorRun {
        self.runs.entry(reason).or_insert(ErrorRun {
            count: 0,
            began: now,
            last: now,
            example: None,
        })
    }

    fn handle_example(&mut self, example: Trace, now: Time) {
        if has_flushed(example.verb, example.reason) {
            let client = example.client.to_string();
            if self.flush_warnings.allows(&client, now) {
                let flushes = self.flushes.max(1);
                warn!(client, flushes, "a client has sent flush_all");
            }
            self.last_flush = Some(example.clone());
        }
        if let Some(reason) = example.reason {
            self.run_of(reason, now).example = Some(example);
        }
    }
}

fn quiet_time(reason: ErrorReason) -> Duration {
    if reason.is_of_application() {
        MISTAKE_TIME
    } else {
        RECOVERY_TIME
    }
}
