//! Notices when the clients' hit rate falls far below what it has been.

use std::time::Duration;

use crate::admin::activity::ratio;
use crate::admin::problems::{Problem, requests};
use crate::time::Time;

/// The usual rate follows a lasting change within about this time.
const MEMORY: Duration = Duration::from_secs(1800);
/// A proxy must have seen reads for this long before it has a usual rate.
const MIN_EXPERIENCE: Duration = Duration::from_secs(300);
const MIN_READS: u64 = 200;
/// A fall by this much begins the problem, which lasts while half of that remains.
const FALL: f64 = 0.2;
/// A longer time between two looks is a pause, in which nothing was learnt.
const MAX_STEP: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct UsualHitRate {
    rate: f64,
    /// For how long there have been enough reads.
    experience: Duration,
    last_look: Time,
    has_fallen: bool,
}

impl UsualHitRate {
    /// Takes the recent `hits` and `reads`.
    pub fn find(&mut self, hits: u64, reads: u64, now: Time) -> Option<Problem> {
        let step = now.since(self.last_look).min(MAX_STEP);
        self.last_look = now;
        let Some(rate) = ratio(hits, reads).filter(|_| reads >= MIN_READS) else {
            self.has_fallen = false;
            return None;
        };

        self.experience += step;
        let weight = step.div_duration_f64(self.experience.clamp(MAX_STEP, MEMORY));
        self.rate += (rate - self.rate) * weight;

        let fall = if self.has_fallen { FALL / 2.0 } else { FALL };
        self.has_fallen = self.experience >= MIN_EXPERIENCE && self.rate - rate >= fall;
        self.has_fallen
            .then(|| requests::hits_falling(self.rate, rate))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_large_fall_from_a_known_rate_is_a_problem_and_only_for_a_while() {
        let mut usual = UsualHitRate::default();
        let mut now = Time::START;
        let mut after = |seconds: u32, hits: u64, reads: u64| {
            let mut problem = None;
            for _ in 0..seconds {
                now += Duration::from_secs(1);
                problem = usual.find(hits, reads, now);
            }
            problem.map(|problem| problem.summary)
        };
        assert_eq!(after(100, 900, 1000), None);
        assert_eq!(after(1, 0, 1000), None, "the proxy has only just started");
        assert_eq!(after(3600, 900, 1000), None);
        assert_eq!(after(1, 750, 1000), None);
        assert_eq!(after(1, 0, 100), None, "these are too few reads");
        let summary = after(1, 400, 1000).unwrap();
        assert_eq!(summary, "the hit rate has fallen from 90% to 40%");
        assert!(after(60, 750, 1000).is_some());
        assert_eq!(after(1, 850, 1000), None);
        assert_eq!(after(3600, 400, 1000), None, "this is now the usual rate");
    }
}
