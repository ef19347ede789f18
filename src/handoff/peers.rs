//! What a keeper has seen of the other members.

use std::time::Duration;

use super::{Epoch, LEASE_WAIT, Pulse, Record, Standing};
use crate::time::Time;

/// A flush takes the pulse too, and a live keeper renews it well within this time.
const PULSE_GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sight {
    Record {
        record: Record,
        cas: u64,
    },
    Unrecorded,
    /// Nothing listens at the address, or another member does: this one certainly serves nothing.
    Gone,
    /// No answer, or a record that this release cannot read: it may be serving anything.
    Silent,
}

#[derive(Clone, Debug)]
pub struct Sighting {
    pub sight: Sight,
    pub pulse: Option<Pulse>,
    pub asked: Time,
    pub answered: Time,
}

#[derive(Debug)]
pub(super) struct Peer {
    pub sight: Sight,
    /// The last pulse, until the keeper counts as dead.
    pub pulse: Option<Pulse>,
    pub asked: Time,
    pub fenced: Time,
    unchanged_since: Time,
    pulseless_since: Option<Time>,
}

impl Peer {
    pub fn new(sighting: Sighting) -> Self {
        let (sight, unchanged_since) = (sighting.sight.clone(), sighting.answered);
        let (asked, fenced) = (Time::LONG_AGO, Time::LONG_AGO);
        let mut peer = Self { sight, pulse: None, asked, fenced, unchanged_since, pulseless_since: None };
        peer.update(sighting);
        peer
    }

    pub fn update(&mut self, Sighting { sight, pulse, asked, answered }: Sighting) {
        // A memcached can come and go between two looks that are far apart.
        let unwatched = sight == Sight::Gone && asked.since(self.asked) > LEASE_WAIT / 2;
        if sight != self.sight || unwatched {
            self.unchanged_since = answered;
        }
        (self.sight, self.asked) = (sight, asked);
        self.pulseless_since =
            (pulse.is_none() && self.is_reachable()).then(|| self.pulseless_since.unwrap_or(answered));
        if pulse.is_some() || !self.is_reachable() || self.is_unkept() {
            self.pulse = pulse;
        }
    }

    pub fn record(&self) -> Option<&Record> {
        match &self.sight {
            Sight::Record { record, .. } => Some(record),
            _ => None,
        }
    }

    pub fn is_reachable(&self) -> bool {
        matches!(self.sight, Sight::Record { .. } | Sight::Unrecorded)
    }

    pub fn is_kept(&self) -> bool {
        self.pulse.is_some()
    }

    /// Its memcached answers, and its keeper is dead. Judged by sightings alone, so that a pause of the
    /// observer proves nothing.
    pub fn is_unkept(&self) -> bool {
        self.pulseless_since.is_some_and(|since| self.asked.since(since) >= PULSE_GRACE)
    }

    /// How long the sight is known to have lasted, from `start` on.
    pub fn unchanged_for(&self, start: Time) -> Duration {
        self.asked.since(self.unchanged_since.max(start))
    }

    /// Whether it serves nothing, and cannot start to before the handoff to `to` is over.
    pub fn is_fenced_for(&self, to: &Epoch) -> bool {
        self.sight == Sight::Gone
            || self.record().is_some_and(|record| {
                record.standing == Standing::Empty && (record.handoff.is_none() || record.ring.as_ref() >= Some(to))
            })
    }
}
