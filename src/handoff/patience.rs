//! How long an old owner waits for one new owner, while the keys for all others wait too.

use std::time::Duration;

use super::work::Work;
use crate::time::Time;

/// The wait for a new owner whose pulse is gone is a quarter of the time until the deadline, within
/// these bounds.
const LEAST_ABSENCE: Duration = Duration::from_secs(1);
const MOST_ABSENCE: Duration = Duration::from_secs(10);
/// The wait for any new owner while writes are stopped. The other new owners can then still be told
/// "done" in time.
const MOST_IN_SWITCH: Duration = Duration::from_secs(2);

/// One wait for a stream. Time is counted in steps, so that a pause of this keeper is not held
/// against the new owner.
#[derive(Debug, Default)]
pub struct Patience {
    absent: Duration,
    in_switch: Duration,
}

impl Patience {
    /// Adds a `step` to the wait, and returns whether the stream is to be given up.
    pub fn has_run_out(&mut self, step: Duration, has_pulse: bool, work: &Work, now: Time) -> bool {
        self.absent = if has_pulse {
            Duration::ZERO
        } else {
            self.absent + step
        };
        self.in_switch = if work.is_switching() {
            self.in_switch + step
        } else {
            Duration::ZERO
        };
        let most_absence = (work.deadline.since(now) / 4).clamp(LEAST_ABSENCE, MOST_ABSENCE);
        self.absent >= most_absence || self.in_switch >= MOST_IN_SWITCH
    }
}
