//! Whether an old owner has so little left to copy that it may vote.

use std::time::Duration;

use crate::time::Time;

/// Writes that can be copied within this time fit in the switch.
const SHORT_TURN: Duration = Duration::from_millis(100);
/// After this many turns that got no shorter, the writes outrun the link, and waiting will not
/// help.
const MAX_SLOW_TURNS: u32 = 2;

/// Tracks the turns in which written keys are copied. Each turn copies the keys that were written
/// during the one before.
#[derive(Debug, Default)]
pub(super) struct CatchUp {
    /// The writes until this time have reached their new owners.
    copied_until: Time,
    /// The shortest turn since the last one that would have fitted in the switch.
    shortest: Option<Duration>,
    /// The turns in a row that were not clearly shorter than `shortest`.
    slow_turns: u32,
}

impl CatchUp {
    /// A turn that `took` this long has copied all writes until `copied_until`.
    pub fn handle_turn(&mut self, copied_until: Time, took: Duration) {
        self.copied_until = copied_until;

        let has_shrunk = self
            .shortest
            .is_none_or(|shortest| took < shortest.mul_f64(0.9));
        if took <= SHORT_TURN {
            self.shortest = None;
            self.slow_turns = 0;
        } else if has_shrunk {
            self.shortest = Some(took);
            self.slow_turns = 0;
        } else {
            self.slow_turns += 1;
        }
    }

    /// Whether the writes that are left fit in the switch, or waiting would not make them fewer.
    pub fn may_switch(&self, slowdown: u32, now: Time) -> bool {
        // A keeper that keeps up pauses `slowdown` times longer between its turns.
        let keeps_up = self.shortest.is_none();
        let factor = if keeps_up { slowdown } else { 1 };
        let is_lag_short = now.since(self.copied_until) <= 2 * SHORT_TURN * factor;
        is_lag_short || self.slow_turns >= MAX_SLOW_TURNS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The turn after which the keeper may vote.
    fn votes_after(turns: &[u64]) -> Option<usize> {
        let mut catch_up = CatchUp::default();
        let mut now = Time::START;
        turns.iter().position(|&millis| {
            let took = Duration::from_millis(millis);
            catch_up.handle_turn(now, took);
            now += took;
            catch_up.may_switch(1, now)
        })
    }

    #[test]
    fn the_vote_waits_while_turns_shrink_and_no_longer() {
        assert_eq!(votes_after(&[3200, 1600, 1700, 800, 400, 150]), Some(5));
        assert_eq!(votes_after(&[3200, 3100, 3300, 3200]), Some(2));
    }
}
