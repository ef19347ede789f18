//! What a keeper finds when it reads a member once.

use std::time::Duration;

use super::pulse::Pulse;
use super::record::Published;
use super::serial::Serial;
use crate::membership::Identity;
use crate::time::Time;

/// A member that takes longer to read is far away or slow, and nobody waits for its seal.
pub const SLOW_READING: Duration = Duration::from_millis(100);
/// A member that takes longer to show its record is silent.
pub const OBSERVATION_TIMEOUT: Duration = Duration::from_secs(1);

/// One reading of a member's record.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    /// The item's content and its cas, or `None` if the item is missing. The content is `None` if
    /// this release cannot read it.
    pub item: Option<(Option<Published>, u64)>,
    /// The serial in memcached's settings, read after the item. It is not read beside a record that
    /// cannot be a fence: one that is holding, or is in the cache's first handoff.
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
    /// memcached answers, and has no record.
    Unrecorded,
    /// Another member listens at the address, so the peer certainly serves nothing.
    Gone,
    /// There was no answer, or a record that this release cannot read, so the peer may be serving
    /// anything. A refused connection counts as silence too, since a firewall can refuse one keeper
    /// and let the proxies through.
    Silent,
}

/// What a keeper found when it read a peer's record and pulse.
#[derive(Clone, Debug)]
pub struct Observation {
    pub state: Observed,
    /// The cas of the record's item, if there is one.
    pub cas: Option<u64>,
    /// The serial in memcached's settings, as in [`Reading::serial`].
    pub serial: Option<Serial>,
    /// The pulse from the member's memcached, or failing that from the keeper's own port.
    pub pulse: Option<Pulse>,
    /// There is no pulse, but the keeper's port did not refuse the connection, or is not known.
    pub keeper_listens: bool,
    /// The connection was refused, so memcached has most likely died. That may shorten a wait for
    /// its keys, but safety never rests on it.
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

    /// Interprets a `reading` from the address of `member`. The caller adds the pulse.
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

    pub(super) fn took(&self) -> Duration {
        self.answered.since(self.asked)
    }

    pub fn is_reachable(&self) -> bool {
        matches!(self.state, Observed::Record(_) | Observed::Unrecorded)
    }

    /// Whether a keeper of format 1.1 or later has been at work on the member.
    pub fn has_serial(&self) -> bool {
        self.serial.is_some()
            || matches!(&self.state, Observed::Record(published) if published.serial.is_some())
    }
}
