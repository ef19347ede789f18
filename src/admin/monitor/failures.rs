//! Turns single errors and flushes into problems that last, so that an operator finds them, and the
//! log gets two lines for a million errors.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::warn;

use crate::admin::problems::keepers::EVENT_SECONDS;
use crate::admin::problems::{Problem, requests};
use crate::engine::traffic::{ClientName, ErrorReason, SharedTraffic, Trace, TrafficCounts};
use crate::protocol::Verb;
use crate::time::{Throttle, Time};

/// Errors that the cache has caused are over after this long without one.
const RECOVERY_TIME: Duration = Duration::from_secs(10);
/// An application's mistakes tend to come back, and may be far apart.
const MISTAKE_TIME: Duration = Duration::from_secs(60);

/// The errors of one reason since its problem began.
struct ErrorRun {
    count: u64,
    last: Time,
    example: Option<Trace>,
}

#[derive(Default)]
pub struct Failures {
    counted: TrafficCounts,
    runs: BTreeMap<ErrorReason, ErrorRun>,
    last_flush: Option<Trace>,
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
        for example in traffic.take_examples() {
            self.handle_example(example, now);
        }

        self.runs
            .retain(|&reason, run| now.since(run.last) < quiet_time(reason));
        self.last_flush
            .take_if(|flush| now.since(flush.ended).as_secs() > EVENT_SECONDS);

        let mut problems = Vec::from_iter(self.last_flush.as_ref().map(requests::flushed));
        for (&reason, run) in self.runs.iter().filter(|(_, run)| run.count > 0) {
            problems.push(requests::failing(reason, run.count, run.example.as_ref()));
        }
        problems
    }

    fn run_of(&mut self, reason: ErrorReason, now: Time) -> &mut ErrorRun {
        self.runs.entry(reason).or_insert(ErrorRun {
            count: 0,
            last: now,
            example: None,
        })
    }

    fn handle_example(&mut self, example: Trace, now: Time) {
        // A flush that has missed a member has still emptied the others.
        let has_flushed = matches!(example.reason, None | Some(ErrorReason::MemberDown));
        if example.verb == Verb::Flush && has_flushed {
            self.log_flush(example.client, now);
            self.last_flush = Some(example.clone());
        }
        if let Some(reason) = example.reason {
            self.run_of(reason, now).example = Some(example);
        }
    }

    fn log_flush(&mut self, client: ClientName, now: Time) {
        let host = match client {
            ClientName::Tcp(address) => address.ip().to_string(),
            ClientName::Unix(_) => String::new(),
        };
        if self.flush_warnings.allows(&host, now) {
            warn!(%client, "a client has emptied the cache with flush_all");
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
