//! A member's record as a proxy last read it, and for how long that reading may be used.

use std::mem;
use std::time::Duration;

use crate::handoff::claim::Claim;
use crate::handoff::epoch::EpochId;
use crate::handoff::record::Phase;
use crate::handoff::rule::Rule;
use crate::handoff::serial::Serial;
use crate::handoff::timing::LEASE;
use crate::time::Time;

/// From this age on a lease is renewed in the background, so that steady traffic never waits for
/// one.
const RENEW_AFTER: Duration = Duration::from_millis(500);
/// An older lease has lapsed, and covers no further request. That leaves the last request a second
/// to be answered in.
const MAX_AGE: Duration = Duration::from_secs(1);
/// The least time between a member's answer and the next question to it.
pub(super) const MIN_POLL_INTERVAL: Duration = Duration::from_millis(2);
/// A request is refused only on an answer that is this recent.
pub(super) const MAX_REFUSAL_AGE: Duration = Duration::from_millis(50);

/// A proxy's right to act on one member's record. The lease is dropped with the connection to the
/// member, since memcached may have restarted.
#[derive(Debug)]
pub(super) struct Lease {
    /// `None` if the member has no record that can be used.
    claim: Option<Claim>,
    /// The member has shown another record, and only its serial can tell whether `claim` holds.
    is_in_doubt: bool,
    /// When `claim` was last replaced.
    changed: Time,
    /// When the last answered read of the record was sent. The lease runs from then.
    asked: Time,
    answered: Time,
    /// A read of the record is on its way.
    is_renewing: bool,
    /// memcached has a serial, so a keeper has been at work on it.
    has_serial: bool,
    /// Answers in a row that came too late to be of use.
    late_answers: u32,
}

impl Lease {
    /// Every connection starts by reading the record, so a new lease is already being renewed.
    pub fn new() -> Self {
        Self {
            claim: None,
            is_in_doubt: false,
            changed: Time::LONG_AGO,
            asked: Time::LONG_AGO,
            answered: Time::LONG_AGO,
            is_renewing: true,
            has_serial: false,
            late_answers: 0,
        }
    }

    #[inline]
    pub fn claim(&self) -> Option<&Claim> {
        self.claim.as_ref()
    }

    pub fn changed(&self) -> Time {
        self.changed
    }

    pub fn asked(&self) -> Time {
        self.asked
    }

    pub fn answered(&self) -> Time {
        self.answered
    }

    pub fn is_renewing(&self) -> bool {
        self.is_renewing
    }

    pub fn has_serial(&self) -> bool {
        self.has_serial
    }

    pub fn replace_claim(&mut self, claim: Option<Claim>, now: Time) {
        self.claim = claim;
        self.changed = now;
        self.has_serial |= self.knows_serial();
    }

    /// Takes the serial of a member whose record is missing. Returns whether it shows that nothing
    /// has changed since the last reading.
    pub fn handle_serial(&mut self, serial: Option<Serial>) -> bool {
        let had_serial = mem::replace(&mut self.has_serial, serial.is_some());
        match &self.claim {
            Some(claim) => (serial.is_some() && claim.serial == serial) || !Rule::Serial.holds(),
            None => self.was_read() && self.has_serial == had_serial,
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

    /// Whether the record has been read since `resumed`, and the answer came in time. It is then
    /// most likely still the same.
    pub fn is_dependable(&self, resumed: Time) -> bool {
        self.asked >= resumed && self.late_answers == 0 && !self.is_in_doubt
    }

    /// Lasts until the next renewal.
    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    /// Whether the member's answers keep coming too late to be used. Two answers can be late
    /// because they wait behind large values. Requests are held meanwhile, so the third has nothing
    /// before it.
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
        self.is_in_doubt = false;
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

    /// Whether the record has a serial, so that its keeper is of format 1.1 or later.
    pub fn knows_serial(&self) -> bool {
        self.claim
            .as_ref()
            .is_some_and(|claim| claim.serial.is_some())
    }
}
