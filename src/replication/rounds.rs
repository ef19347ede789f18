//! When a thread reads the members' lists of marks. It reads all of them in one round, so that the
//! cost falls on all alike, and a proxy does so only while it has requests.

use std::time::Duration;

use super::witnesses::{ListPoll, Witnesses};
use crate::time::Time;

/// The time between a busy proxy's rounds. It leaves a slow link as long again before a lease ends.
const RENEWAL_INTERVAL: Duration = Duration::from_millis(200);
/// The interval while requests wait for a lease, or a keeper expects the list to change.
const FAST_INTERVAL: Duration = Duration::from_millis(25);
/// A thread without requests still reads the lists this often, for the status and the metrics.
const IDLE_INTERVAL: Duration = Duration::from_secs(2);
const KEEPER_INTERVAL: Duration = Duration::from_millis(100);
/// With many members, keepers slow down by this much for each, as far as their leases allow.
const INTERVAL_PER_MEMBER: Duration = Duration::from_millis(2);
/// A change is sent this soon, and no sooner, since a member may keep refusing it.
const RETRY_INTERVAL: Duration = Duration::from_millis(2);

#[derive(Debug, Default)]
pub(super) struct Rounds {
    is_keeper: bool,
    /// When the last round began.
    began: Time,
    last_use: Time,
    last_wait: Time,
    next_poll: Time,
}

impl Rounds {
    pub fn new(is_keeper: bool) -> Self {
        Self {
            is_keeper,
            ..Self::default()
        }
    }

    #[inline]
    pub fn next_poll(&self) -> Time {
        self.next_poll
    }

    #[inline]
    pub fn handle_use(&mut self, now: Time) {
        self.last_use = now;
        self.next_poll = self.next_poll.min(self.began + RENEWAL_INTERVAL);
    }

    /// Something waits for a lease, or for the list to change.
    pub fn handle_wait(&mut self, now: Time) {
        self.last_wait = now;
        self.next_poll = self.next_poll.min(self.began + FAST_INTERVAL);
    }

    /// A flush has taken the lists, which must be put back while the lease lasts.
    pub fn handle_flush(&mut self, now: Time) {
        self.began = Time::LONG_AGO;
        self.handle_wait(now);
    }

    /// Follows each reply and each proposal.
    pub fn handle_change(&mut self, witnesses: &Witnesses, now: Time) {
        if witnesses.has_changes(self.is_keeper, now) {
            self.next_poll = self.next_poll.min(now + RETRY_INTERVAL);
        }
    }

    pub fn poll(&mut self, witnesses: &mut Witnesses, now: Time) -> Vec<ListPoll> {
        let mut polls = Vec::new();
        if now >= self.began + self.interval(witnesses) {
            self.began = now;
            witnesses.poll_all(self.is_keeper, &mut polls, now);
        } else {
            witnesses.poll_changes(self.is_keeper, &mut polls, now);
        }
        self.next_poll = self.began + self.interval(witnesses);
        self.handle_change(witnesses, now);
        polls
    }

    fn interval(&self, witnesses: &Witnesses) -> Duration {
        let for_members = INTERVAL_PER_MEMBER * witnesses.count() as u32;
        if self.last_wait > self.began {
            FAST_INTERVAL
        } else if self.is_keeper {
            for_members.clamp(KEEPER_INTERVAL, RENEWAL_INTERVAL)
        } else if self.last_use > self.began || witnesses.last_lease().is_none() {
            RENEWAL_INTERVAL
        } else {
            IDLE_INTERVAL
        }
    }
}
