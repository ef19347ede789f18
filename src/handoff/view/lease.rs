//! A member's record as a proxy last read it, and for how long that reading may be used.

use std::time::Duration;

use crate::handoff::claim::Claim;
use crate::handoff::record::{EpochId, Phase};
use crate::handoff::timing::LEASE;
use crate::time::Time;

/// From this age on a lease is renewed in the background, so that steady traffic never waits for one.
const RENEW_AFTER: Duration = Duration::from_millis(500);
/// No request is sent under an older lease. That leaves the last one a second to be answered in.
const MAX_AGE: Duration = Duration::from_secs(1);
/// The least time between a member's answer and the next question to it.
pub(super) const MIN_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// A request is refused only on an answer that is this recent.
pub(super) const MAX_REFUSAL_AGE: Duration = Duration::from_millis(50);

/// It lasts as long as the connection to the member.
#[derive(Debug)]
pub(super) struct Lease {
    /// `None` if the member has no record that can be used.
    pub claim: Option<Claim>,
    /// When `claim` was last replaced.
    pub changed: Time,
    /// When the last answered read of the record was sent. The lease runs from then.
    pub asked: Time,
    pub answered: Time,
    /// A read of the record is on its way.
    pub is_renewing: bool,
    /// memcached has a serial, so a keeper has been at work on it.
    pub has_serial: bool,
    /// Answers in a row that came too late to be of use.
    late_answers: u32,
}

impl Lease {
    /// Every connection starts by reading the record, so a new lease is already being renewed.
    pub fn new() -> Self {
        let changed = Time::LONG_AGO;
        let asked = Time::LONG_AGO;
        let answered = Time::LONG_AGO;
        Self {
            claim: None,
            changed,
            asked,
            answered,
            is_renewing: true,
            has_serial: false,
            late_answers: 0,
        }
    }

    pub fn was_read(&self) -> bool {
        self.answered != Time::LONG_AGO
    }

    #[inline]
    pub fn end(&self) -> Time {
        self.asked + LEASE
    }

    #[inline]
    pub fn needs_renewal(&self, now: Time) -> bool {
        now > self.asked + RENEW_AFTER
    }

    pub fn is_usable(&self, now: Time) -> bool {
        now <= self.asked + MAX_AGE
    }

    /// Whether the member's answers keep coming too late to be used. Two can be late behind large values, but requests
    /// are held meanwhile, so none lie before the third.
    pub fn is_too_slow(&self) -> bool {
        self.late_answers >= 3
    }

    /// Returns whether a read of the record is to be sent.
    pub fn begin_renewal(&mut self, now: Time) -> bool {
        let is_due = !self.is_renewing && now.since(self.answered) >= MIN_POLL_INTERVAL;
        self.is_renewing |= is_due;
        is_due
    }

    pub fn renew(&mut self, asked: Time, now: Time) {
        self.asked = asked;
        self.answered = now;
        self.is_renewing = false;
        self.late_answers = if self.is_usable(now) {
            0
        } else {
            self.late_answers.saturating_add(1)
        };
    }

    /// Whether the record is in `handoff`, and has not voted yet.
    pub fn is_copying(&self, handoff: EpochId) -> bool {
        self.claim
            .as_ref()
            .and_then(|claim| claim.phase_in(handoff))
            == Some(Phase::Copying)
    }

    /// The serial of the record is known, so its keeper is not of the first version.
    pub fn knows_serial(&self) -> bool {
        self.claim
            .as_ref()
            .is_some_and(|claim| claim.serial.is_some())
    }
}
