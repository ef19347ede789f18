//! The problems that have begun and not ended. Each is logged once at either end.

use std::collections::BTreeMap;

use tracing::{info, warn};

use crate::admin::problems::{Problem, ProblemKind};
use crate::time::{Time, WallClock};

struct OpenProblem {
    /// As it was last found.
    problem: Problem,
    began: Time,
    /// The problem has lasted long enough to be reported.
    is_reported: bool,
}

/// By kind and subject.
#[derive(Default)]
pub struct OpenProblems(BTreeMap<(ProblemKind, String), OpenProblem>);

impl OpenProblems {
    pub fn has(&self, kind: ProblemKind, subject: &str) -> bool {
        self.0.contains_key(&(kind, subject.into()))
    }

    /// Takes all the problems that there are `now`.
    pub fn update(&mut self, found: Vec<Problem>, now: Time, clock: WallClock) {
        let mut ended = std::mem::take(&mut self.0);
        for mut problem in found {
            let Some(kind) = problem.known_kind() else {
                continue;
            };
            let key = (kind, problem.subject.clone());
            let earlier = ended.remove(&key);
            let began = earlier.as_ref().map_or(now, |earlier| earlier.began);
            let was_reported = earlier.is_some_and(|earlier| earlier.is_reported);
            let is_reported = now.since(began) >= kind.patience();
            if is_reported && !was_reported && !kind.is_logged_at_its_source() {
                log_beginning(&problem);
            }
            problem.since = Some(clock.unix(began).as_secs());
            let open = OpenProblem {
                problem,
                began,
                is_reported,
            };
            self.0.insert(key, open);
        }

        for ((kind, _), open) in ended {
            if open.is_reported && !kind.is_logged_at_its_source() {
                log_end(&open, now);
            }
        }
    }

    pub fn reported(&self) -> Vec<Problem> {
        let reported = self.0.values().filter(|open| open.is_reported);
        reported.map(|open| open.problem.clone()).collect()
    }
}

fn log_beginning(problem: &Problem) {
    warn!(
        problem = problem.kind,
        cause = problem.cause,
        remedy = problem.remedy,
        runbook = problem.runbook,
        "{}",
        problem.summary
    );
}

fn log_end(open: &OpenProblem, now: Time) {
    info!(
        problem = open.problem.kind,
        seconds = now.since(open.began).as_secs(),
        "this has ended: {}",
        open.problem.summary
    );
}
