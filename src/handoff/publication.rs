//! Gives each write of a record its serial, and decides whether a lost record may be put back.
//!
//! A flush, an eviction or a restart of memcached takes the record. The keeper may then write it
//! again from memory, unless a peer has fenced the member and that fence was lost too. Putting the
//! record back would then let the member serve keys that others have taken over.

use std::time::Duration;

use super::record::Record;
use super::serial::Serial;
use crate::time::Time;

/// A lost record may be put back only if it was current this recently. A peer's fence cannot then
/// have stood for a whole lease, so no other member has taken its keys.
const RESTORE_TIMEOUT: Duration = Duration::from_millis(1500);

/// A write of `record.member`'s record: a compare-and-swap, or without a `cas` an `add`.
#[derive(Clone, Debug)]
pub struct RecordWrite {
    pub record: Record,
    pub cas: Option<u64>,
    pub serial: Option<Serial>,
    /// The serial must be confirmed in memcached's settings before the record is sent. Each serial
    /// is set only once, so that a delayed write cannot bring an old one back.
    pub sets_serial: bool,
}

/// What a keeper knows of the state of its own record in memcached.
#[derive(Debug)]
pub(super) struct Publication {
    /// The serial of the keeper's record.
    serial: Option<Serial>,
    /// While memcached has this serial, it has not restarted and no peer has fenced it.
    undisturbed: Option<Serial>,
    /// When the keeper last knew that its record was current.
    confirmed_at: Time,
    random: fastrand::Rng,
}

impl Publication {
    pub fn new(seed: u64) -> Self {
        Self {
            serial: None,
            undisturbed: None,
            confirmed_at: Time::LONG_AGO,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// The record is in place with `serial`, and memcached's settings have `current`.
    pub fn handle_found(&mut self, serial: Option<Serial>, current: Option<Serial>, asked: Time) {
        self.serial = serial;
        self.confirmed_at = asked;
        self.undisturbed = if serial == current { serial } else { None };
    }

    /// The record is missing. An unchanged serial shows that it is still current, but only if
    /// `all_use_serials`: a keeper of format 1.0 fences without changing the serial.
    pub fn handle_missing(
        &mut self,
        current: Option<Serial>,
        all_use_serials: bool,
        asked: Time,
        now: Time,
    ) {
        if self.is_undisturbed(current) && (all_use_serials || self.may_restore(now)) {
            self.confirmed_at = asked;
        }
    }

    pub fn handle_written(&mut self, write: &RecordWrite, stored: bool, now: Time) {
        if write.sets_serial {
            // A late write whose record was not stored may have replaced a fence's serial, and so
            // hidden the fence.
            let may_hide_a_fence = !stored && !self.may_restore(now);
            self.undisturbed = if may_hide_a_fence { None } else { write.serial };
        }
        if stored && write.serial.is_some() {
            self.serial = write.serial;
        }
    }

    /// Whether the `current` serial shows that memcached has not restarted, and has not been
    /// fenced.
    pub fn is_undisturbed(&self, current: Option<Serial>) -> bool {
        current.is_some() && current == self.undisturbed
    }

    /// Whether others can tell from the `current` serial that the record has not changed.
    pub fn is_backed_by(&self, current: Option<Serial>) -> bool {
        current.is_some() && current == self.serial
    }

    pub fn may_restore(&self, now: Time) -> bool {
        now.since(self.confirmed_at) <= RESTORE_TIMEOUT
    }

    /// A write with a new serial, which every change of a record needs.
    pub fn new_version(&mut self, record: Record, cas: Option<u64>) -> RecordWrite {
        RecordWrite {
            record,
            cas,
            serial: Some(Serial::random(&mut self.random)),
            sets_serial: true,
        }
    }

    pub fn random_delay(&mut self, longest: Duration) -> Duration {
        longest.mul_f64(self.random.f64())
    }

    /// A write that puts the record back as it was, so that the proxies' leases on it go on.
    pub fn same_version(&self, record: Record, cas: Option<u64>) -> RecordWrite {
        RecordWrite {
            record,
            cas,
            serial: self.serial,
            sets_serial: false,
        }
    }
}

impl RecordWrite {
    pub(super) fn without_serial(record: Record, cas: Option<u64>) -> Self {
        Self {
            record,
            cas,
            serial: None,
            sets_serial: false,
        }
    }
}
