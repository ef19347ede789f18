//! What a keeper concludes about another member from its observations over time.

use std::mem;
use std::time::Duration;

use super::epoch::Epoch;
use super::observation::{OBSERVATION_TIMEOUT, Observation, Observed, SLOW_READING};
use super::pulse::{Pulse, Seal};
use super::record::{Phase, Published, Record, Standing};
use super::timing::LEASE_WAIT;
use crate::time::Time;

/// A keeper that restarts is back within this time, perhaps on another port.
const DEAD_KEEPER_TIMEOUT: Duration = Duration::from_secs(1);
/// A keeper whose port takes connections is paused, not dead, and may hold scaling up this long.
const PAUSED_KEEPER_TIMEOUT: Duration = Duration::from_secs(10);
/// An older reading of a vote is not relied on. The member may have frozen since, and would keep
/// the others waiting in the switch.
const MAX_VOTE_AGE: Duration = Duration::from_millis(500);
/// Nor is a vote relied on if the keeper's [`Pulse::beat`] has stood still for longer than this.
const MAX_BEAT_AGE: Duration = Duration::from_millis(250);

/// Another member and its keeper, as this keeper has seen them.
#[derive(Debug)]
pub(super) struct Peer {
    /// The last observation, with two corrections. It keeps the earlier record while the serial
    /// shows that to be current, and the earlier pulse until the keeper counts as dead.
    seen: Observation,
    /// When this keeper last tried to fence the member, plus a random delay.
    fenced: Time,
    /// The record's item is missing or only says `Recovering`, so a proxy that starts now cannot
    /// read it.
    is_record_lost: bool,
    /// When copying must end, if the last pulse asked to leave. The time is kept after the member
    /// has gone, since discovery may not notice that.
    departure: Option<Time>,
    unchanged_since: Time,
    /// Since when memcached has answered without a pulse.
    pulseless_since: Option<Time>,
    /// When the pulse's beat last changed.
    beat_at: Time,
    /// The shorter of the last two readings. One slow reading may show only a pause of this keeper.
    latency: Duration,
}

impl Peer {
    pub fn new(observation: Observation) -> Self {
        let mut peer = Self {
            seen: observation.clone(),
            fenced: Time::LONG_AGO,
            is_record_lost: false,
            departure: None,
            unchanged_since: observation.answered,
            pulseless_since: None,
            beat_at: Time::LONG_AGO,
            latency: Duration::ZERO,
        };
        peer.update(observation);
        peer
    }

    pub fn update(&mut self, mut observation: Observation) {
        self.is_record_lost = match &observation.state {
            Observed::Record(published) => published.record.standing == Standing::Recovering,
            Observed::Unrecorded => true,
            Observed::Gone | Observed::Silent => false,
        };
        // An unchanged serial proves that the lost record is still the current one.
        let known_serial = self.published().and_then(|published| published.serial);
        if self.is_record_lost && known_serial.is_some() && known_serial == observation.serial {
            observation.state = self.seen.state.clone();
        }
        // A dead pod's address refuses connections only until its network is taken down.
        observation.refused |= self.seen.refused && observation.state == Observed::Silent;
        self.latency = observation.took().min(self.seen.took());

        if self.may_have_changed(&observation) {
            self.unchanged_since = observation.answered;
        }
        if let Some(pulse) = &observation.pulse {
            let deadline =
                |left: u64| observation.asked + Duration::from_secs(left.min(u32::MAX.into()));
            self.departure = pulse.seconds_left.map(deadline);
        }

        let earlier = mem::replace(&mut self.seen, observation);
        self.follow_pulse(earlier);
    }

    /// Whether the member may have been in another state at any time since the last observation.
    fn may_have_changed(&self, next: &Observation) -> bool {
        // Between two observations that are far apart, the member could have come back and gone
        // again.
        let gap = next.asked.since(self.seen.asked);
        let was_unwatched = next.state == Observed::Gone && gap > LEASE_WAIT / 2;
        // Without a serial, only the cas shows that a record was changed and changed back.
        let has_serial = self
            .published()
            .is_some_and(|published| published.serial.is_some());
        let was_rewritten = !has_serial && next.cas != self.seen.cas;

        next.state != self.seen.state
            || next.serial != self.seen.serial
            || was_rewritten
            || was_unwatched
    }

    /// Compares the pulse that has just been seen with the one in the `earlier` observation.
    fn follow_pulse(&mut self, earlier: Observation) {
        if let (Some(before), Some(pulse)) = (&earlier.pulse, &self.seen.pulse)
            && before.beat != pulse.beat
        {
            // After a long gap, the beat may be as old as the earlier observation.
            let gap = self.seen.asked.since(earlier.asked);
            self.beat_at = if gap <= MAX_VOTE_AGE + self.latency {
                self.seen.asked
            } else {
                earlier.asked
            };
        }

        if self.seen.pulse.is_some() || !self.is_reachable() {
            self.pulseless_since = None;
            return;
        }
        self.pulseless_since.get_or_insert(self.seen.answered);
        if !self.is_keeper_dead() {
            self.seen.pulse = earlier.pulse;
        }
    }

    pub fn seen(&self) -> &Observation {
        &self.seen
    }

    pub fn is_record_lost(&self) -> bool {
        self.is_record_lost
    }

    pub fn departure(&self) -> Option<Time> {
        self.departure
    }

    /// This keeper is fencing the member, and counts the wait before its next try from `time`.
    pub fn handle_fence(&mut self, time: Time) {
        self.fenced = time;
    }

    pub fn since_last_fence(&self, now: Time) -> Duration {
        now.since(self.fenced)
    }

    /// How far the member is in the handoff to `to`.
    pub fn phase_in(&self, to: &Epoch) -> Option<Phase> {
        self.record()?.phase_in(to)
    }

    pub fn published(&self) -> Option<&Published> {
        match &self.seen.state {
            Observed::Record(published) => Some(published),
            _ => None,
        }
    }

    pub fn record(&self) -> Option<&Record> {
        self.published().map(|published| &published.record)
    }

    pub fn pulse(&self) -> Option<&Pulse> {
        self.seen.pulse.as_ref()
    }

    pub fn is_reachable(&self) -> bool {
        self.seen.is_reachable()
    }

    pub fn is_silent(&self) -> bool {
        self.seen.state == Observed::Silent
    }

    /// Whether a silent member may only have been slow or restarting, or this keeper too slow to
    /// read it.
    pub fn may_only_be_late(&self) -> bool {
        self.unchanged_for() < 2 * OBSERVATION_TIMEOUT
    }

    /// Whether the member has been silent for too long to be merely late.
    pub fn is_long_silent(&self) -> bool {
        self.is_silent() && !self.may_only_be_late()
    }

    /// Whether the member's keeper has shown a pulse, and does not count as dead yet.
    pub fn has_keeper(&self) -> bool {
        self.pulse().is_some()
    }

    /// Whether the last reading found both memcached and its keeper at work.
    pub fn is_responsive(&self) -> bool {
        self.has_keeper() && self.pulseless_since.is_none()
    }

    /// Whether the member lacks its record or its pulse, so that a handoff may have to wait it out.
    pub fn is_troubled(&self) -> bool {
        self.record().is_none() || self.is_record_lost || self.pulseless_since.is_some()
    }

    /// Whether memcached answers, and its keeper is dead. Only time between observations counts, so
    /// a pause of this keeper proves nothing.
    pub fn is_keeper_dead(&self) -> bool {
        let limit = if self.seen.keeper_listens {
            PAUSED_KEEPER_TIMEOUT
        } else {
            DEAD_KEEPER_TIMEOUT
        };
        self.pulseless_since
            .is_some_and(|since| self.seen.asked.since(since) >= limit)
    }

    /// Whether a member that has voted could switch now. In a large ring, some peer is always a
    /// little late.
    pub fn stands_by_its_vote(&self, slowdown: u32, now: Time) -> bool {
        // A reading is as old as it took, and the next takes as long again.
        let is_recent =
            |time: Time, limit: Duration| now.since(time) <= limit * slowdown + 2 * self.latency;
        let is_beating = |pulse: &Pulse| pulse.is_legacy() || is_recent(self.beat_at, MAX_BEAT_AGE);
        is_recent(self.seen.asked, MAX_VOTE_AGE) && self.pulse().is_some_and(is_beating)
    }

    pub fn seal(&self) -> Option<Seal> {
        self.pulse()?.seal
    }

    pub fn is_slow(&self) -> bool {
        self.latency >= SLOW_READING
    }

    /// For how long the member is known to have been in its present state.
    pub fn unchanged_for(&self) -> Duration {
        self.seen.asked.since(self.unchanged_since)
    }

    /// For how long the member has been silent, counted from `start` at the earliest. The read that
    /// is still on its way counts too.
    pub fn silent_for(&self, start: Time, now: Time) -> Duration {
        now.min(self.seen.answered + OBSERVATION_TIMEOUT)
            .since(self.unchanged_since.max(start))
    }

    /// Whether the member serves nothing, and cannot start to before the handoff to `to` is over.
    pub fn is_fenced_for(&self, to: &Epoch) -> bool {
        let Some(Published { record, serial, .. }) = self.published() else {
            return self.seen.state == Observed::Gone;
        };
        // An empty member that is in a handoff from an earlier ring could still settle and serve.
        let cannot_gain_keys = record.handoff.is_none() || record.ring.as_ref() >= Some(to);
        // If memcached had another serial, proxies could go back to an earlier record once this one
        // was lost.
        let is_serial_in_place = *serial == self.seen.serial;
        record.standing == Standing::Empty && cannot_gain_keys && is_serial_in_place
    }
}
