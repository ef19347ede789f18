//! Works out how much of a request's time was spent at members, and in the queues before them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::time::Time;

/// One member request that was sent on behalf of a client's request.
pub struct Visit<'a> {
    pub member: &'a Arc<str>,
    pub sent: Time,
    /// When the member's socket took the request.
    pub written: Time,
    pub answered: Time,
}

/// All the visits of one request. With replicas several run at once, and time counts only once.
#[derive(Default)]
pub struct Visits {
    pub queued: Duration,
    pub at_member: Duration,
    /// The member of the longest visit, and the length of that.
    pub slowest: Option<(Arc<str>, Duration)>,
    counted_until: Time,
}

impl Visits {
    /// Visits must come in the order in which they were answered. A reply may have lain unread
    /// through the proxy's last `pause`, so that time is not the member's.
    pub fn add(&mut self, visit: &Visit, pause: Range<Time>) {
        let start = visit.sent.max(self.counted_until);
        let written = visit.written.min(visit.answered).max(start);
        self.queued += written.since(start);
        let paused = pause
            .end
            .min(visit.answered)
            .since(pause.start.max(written));
        self.at_member += visit.answered.since(written).saturating_sub(paused);
        self.counted_until = self.counted_until.max(visit.answered);

        let took = visit.answered.since(visit.sent);
        if self.slowest.as_ref().is_none_or(|(_, most)| took > *most) {
            self.slowest = Some((visit.member.clone(), took));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn visits_that_overlap_count_once_a_pause_not_at_all_and_the_slowest_is_named() {
        let at = |millis| Time::START + Duration::from_millis(millis);
        let mut visits = Visits::default();
        for (member, sent, written, answered) in
            [("a", 0, 2, 5), ("b", 0, 1, 30), ("a", 40, 43, 44)]
        {
            let visit = Visit {
                member: &member.into(),
                sent: at(sent),
                written: at(written),
                answered: at(answered),
            };
            visits.add(&visit, at(20)..at(35));
        }
        assert_eq!(visits.queued.as_millis(), 2 + 3);
        assert_eq!(visits.at_member.as_millis(), 3 + 15 + 1);
        assert_eq!(&*visits.slowest.unwrap().0, "b");
    }
}
