//! What a keeper has seen of the other members.

use std::time::Duration;

use super::pulse::{Pulse, Seal};
use super::record::{Epoch, Published, Record, Standing};
use super::serial::Serial;
use super::timing::LEASE_WAIT;
use crate::membership::Identity;
use crate::time::Time;

/// A keeper that restarts is back within this time, perhaps on another port.
const DEAD_KEEPER_TIMEOUT: Duration = Duration::from_secs(1);
/// A keeper whose port takes connections is paused, not dead. It holds scaling up for this long.
const PAUSED_KEEPER_TIMEOUT: Duration = Duration::from_secs(10);
/// An older vote is not relied on. Its member may have frozen since, and would keep the others waiting in the switch.
const MAX_VOTE_AGE: Duration = Duration::from_millis(500);
const MAX_BEAT_AGE: Duration = Duration::from_millis(250);
/// A member that takes longer to read is far away or slow, and nobody waits for its seal.
pub const SLOW_READING: Duration = Duration::from_millis(100);
/// A member that takes longer to show its record is silent.
pub const OBSERVATION_TIMEOUT: Duration = Duration::from_secs(1);

/// One reading of a member's record.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// The item's content, if this release can read it, and its cas.
    pub item: Option<(Option<Published>, u64)>,
    /// The serial in memcached's settings, read after the item. Peers skip it beside a record that is holding, or is
    /// in the first handoff.
    pub serial: Option<Serial>,
}

impl Reading {
    pub fn cas(&self) -> Option<u64> {
        self.item.as_ref().map(|(_, cas)| *cas)
    }
}

/// What stood in place of the peer's record.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Observed {
    Record(Published),
    Unrecorded,
    /// Another member listens at the address: this one certainly serves nothing.
    Gone,
    /// No answer, or a record that this release cannot read: it may be serving anything. That goes for a refused
    /// connection too, since a firewall can refuse one peer and let the others through.
    Silent,
}

/// What a keeper found when it read a peer's record and pulse.
#[derive(Clone, Debug)]
pub struct Observation {
    pub state: Observed,
    /// Of the record's item, if there is one.
    pub cas: Option<u64>,
    /// As in a [`Reading`].
    pub serial: Option<Serial>,
    /// From the member's memcached, or failing that from the keeper itself.
    pub pulse: Option<Pulse>,
    /// There is no pulse, but the keeper's port did not refuse the connection, or is not known.
    pub keeper_listens: bool,
    /// Its memcached has most likely died. That may shorten a wait for its keys, but Fresh never rests on it.
    pub refused: bool,
    pub asked: Time,
    pub answered: Time,
}

impl Observation {
    pub fn silent(refused: bool, asked: Time, answered: Time) -> Self {
        Self {
            state: Observed::Silent,
            cas: None,
            serial: None,
            pulse: None,
            keeper_listens: false,
            refused,
            asked,
            answered,
        }
    }

    pub fn of(member: &Identity, reading: Reading, asked: Time, answered: Time) -> Self {
        let cas = reading.cas();
        let serial = reading.serial;
        let state = match reading.item {
            Some((Some(published), _)) if published.record.member == *member => {
                Observed::Record(published)
            }
            Some((Some(_), _)) => Observed::Gone,
            Some((None, _)) => Observed::Silent,
            None => Observed::Unrecorded,
        };
        Self {
            state,
            cas,
            serial,
            ..Self::silent(false, asked, answered)
        }
    }

    fn took(&self) -> Duration {
        self.answered.since(self.asked)
    }

    pub fn is_reachable(&self) -> bool {
        matches!(self.state, Observed::Record(_) | Observed::Unrecorded)
    }

    /// Whether a keeper later than the first version has been at work on the member.
    pub fn has_serial(&self) -> bool {
        self.serial.is_some()
            || matches!(&self.state, Observed::Record(published) if published.serial.is_some())
    }
}

#[derive(Debug)]
pub(super) struct Peer {
    /// The last observation. It keeps the earlier record while the serial shows that to be current, and the earlier
    /// pulse until the keeper counts as dead.
    pub seen: Observation,
    /// When this keeper last tried to fence it.
    pub fenced: Time,
    /// The record is known only by its serial, so a proxy that starts now cannot read it.
    pub is_record_lost: bool,
    /// When copying must end, if its last pulse asked to leave. This is kept after the member has gone, since discovery
    /// may not notice that.
    pub departure: Option<Time>,
    unchanged_since: Time,
    pulseless_since: Option<Time>,
    beat_at: Time,
    /// The shorter of its last two readings. One alone may show only a pause of this keeper.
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
        let known_serial = self.published().and_then(|published| published.serial);
        self.is_record_lost = match &observation.state {
            Observed::Record(published) => published.record.standing == Standing::Recovering,
            state => *state == Observed::Unrecorded,
        };
        if self.is_record_lost && known_serial.is_some() && known_serial == observation.serial {
            observation.state = self.seen.state.clone();
        }
        // A dead pod's address refuses connections only until its network is taken down.
        observation.refused |= self.seen.refused && observation.state == Observed::Silent;
        self.latency = observation.took().min(self.seen.took());
        let asked_before = self.seen.asked;
        let gap = observation.asked.since(self.seen.asked);
        // Between two observations that are far apart, the member could have come back and gone again.
        let unwatched = observation.state == Observed::Gone && gap > LEASE_WAIT / 2;
        let rewritten = known_serial.is_none() && observation.cas != self.seen.cas;
        if observation.state != self.seen.state
            || observation.serial != self.seen.serial
            || rewritten
            || unwatched
        {
            self.unchanged_since = observation.answered;
        }

        if let Some(pulse) = &observation.pulse {
            self.departure = pulse
                .seconds_left
                .map(|left| observation.asked + Duration::from_secs(left.min(u32::MAX.into())));
        }
        let earlier = std::mem::replace(&mut self.seen, observation).pulse;
        if let (Some(earlier), Some(pulse)) = (&earlier, &self.seen.pulse)
            && earlier.beat != pulse.beat
        {
            // After a long gap, the beat may be as old as the last observation.
            self.beat_at = if gap <= MAX_VOTE_AGE + self.latency {
                self.seen.asked
            } else {
                asked_before
            };
        }
        let is_pulseless = self.seen.pulse.is_none() && self.is_reachable();
        self.pulseless_since =
            is_pulseless.then(|| self.pulseless_since.unwrap_or(self.seen.answered));
        if is_pulseless && !self.is_keeper_dead() {
            self.seen.pulse = earlier;
        }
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

    /// For a silent member: whether it may only have been slow or restarting, or this keeper too slow to read it.
    pub fn may_only_be_late(&self) -> bool {
        self.unchanged_for() < 2 * OBSERVATION_TIMEOUT
    }

    /// It has been silent for longer than that.
    pub fn is_long_silent(&self) -> bool {
        self.is_silent() && !self.may_only_be_late()
    }

    pub fn has_keeper(&self) -> bool {
        self.pulse().is_some()
    }

    /// Whether the last reading found both its memcached and its keeper at work.
    pub fn is_responsive(&self) -> bool {
        self.has_keeper() && self.pulseless_since.is_none()
    }

    /// It lacks its record or its keeper, so a handoff may have to wait it out.
    pub fn is_troubled(&self) -> bool {
        self.record().is_none() || self.is_record_lost || self.pulseless_since.is_some()
    }

    /// Its memcached answers, and its keeper is dead. That is judged from observations alone, so a pause of this keeper
    /// proves nothing.
    pub fn is_keeper_dead(&self) -> bool {
        let limit = if self.seen.keeper_listens {
            PAUSED_KEEPER_TIMEOUT
        } else {
            DEAD_KEEPER_TIMEOUT
        };
        self.pulseless_since
            .is_some_and(|since| self.seen.asked.since(since) >= limit)
    }

    /// Whether a member that has voted could switch now. In a large ring, some peer is always a little late.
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

    /// For how long the member has been silent, counted from `start` at the earliest. The read that is still on its way
    /// counts too.
    pub fn silent_for(&self, start: Time, now: Time) -> Duration {
        now.min(self.seen.answered + OBSERVATION_TIMEOUT)
            .since(self.unchanged_since.max(start))
    }

    /// Whether it serves nothing, and cannot start to before the handoff to `to` is over.
    pub fn is_fenced_for(&self, to: &Epoch) -> bool {
        self.seen.state == Observed::Gone
            || self
                .published()
                .is_some_and(|Published { record, serial }| {
                    record.standing == Standing::Empty
                    && (record.handoff.is_none() || record.ring.as_ref() >= Some(to))
                    // If memcached had another serial, proxies could go back to an earlier record once this one was
                    // lost.
                    && *serial == self.seen.serial
                })
    }
}
