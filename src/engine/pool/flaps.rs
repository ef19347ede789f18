//! Keeps a member that goes down again and again from flooding the log.

use std::time::Duration;

use crate::time::Time;

/// So many failures in a row are logged one by one.
const MAX_LOGGED: u32 = 3;
/// Failures are in a row unless this much time lies between them.
const CALM_TIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Flaps {
    count: u32,
    last: Time,
}

impl Flaps {
    /// The member has gone down. Returns whether it has now begun to flap.
    pub fn handle_down(&mut self, now: Time) -> bool {
        if !self.is_flapping() && now.since(self.last) >= CALM_TIME {
            self.count = 0;
        }
        self.count = self.count.saturating_add(1);
        self.last = now;
        self.count == MAX_LOGGED + 1
    }

    pub fn is_flapping(&self) -> bool {
        self.count > MAX_LOGGED
    }

    /// If the member has just stopped flapping, returns how often it has gone down.
    pub fn poll_end(&mut self, now: Time) -> Option<u32> {
        let has_ended = self.is_flapping() && now.since(self.last) >= CALM_TIME;
        has_ended.then(|| std::mem::take(&mut self.count))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flapping_begins_with_the_fourth_failure_in_a_row_and_ends_after_a_calm_minute() {
        let at = |seconds| Time::START + Duration::from_secs(seconds);
        let mut flaps = Flaps::default();
        let begins = [0, 1, 2, 100, 101, 102, 103, 104].map(|it| flaps.handle_down(at(it)));
        assert_eq!(
            begins,
            [false, false, false, false, false, false, true, false]
        );
        assert_eq!(flaps.poll_end(at(163)), None);
        assert_eq!(flaps.poll_end(at(164)), Some(5));
        assert!(!flaps.is_flapping());
    }
}
