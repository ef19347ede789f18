//! Which keys are read often enough to be worth a place in the near cache.

use std::time::Duration;

use crate::time::Time;

const SLOTS: usize = 1 << 14;

#[derive(Clone, Copy, Default)]
struct LastRead {
    /// A part of the key's hash.
    tag: u32,
    /// The time of the read, which wraps.
    millis: u32,
}

/// Remembers the last read of some keys. A scan only overwrites these slots, and never reaches the
/// cache.
pub struct RecentReads {
    slots: Box<[LastRead]>,
    window_millis: u32,
    random: fastrand::Rng,
}

impl RecentReads {
    pub fn new(window: Duration) -> Self {
        Self {
            slots: vec![LastRead::default(); SLOTS].into(),
            window_millis: window.as_millis() as u32,
            random: fastrand::Rng::new(),
        }
    }

    /// Takes a read, and returns whether the key had another within the window. A rarer key would
    /// expire unused.
    #[inline]
    pub fn is_repeated(&mut self, hash: u64, now: Time) -> bool {
        let tag = (hash >> 32) as u32;
        let millis = (now.micros_since(Time::LONG_AGO) / 1000) as u32;
        let slot = &mut self.slots[hash as usize % SLOTS];
        let is_same = slot.tag == tag;
        let is_recent = millis.wrapping_sub(slot.millis) <= self.window_millis;
        // Two keys that share a slot, and are read in turn, must not keep each other out.
        if is_same || !is_recent || self.random.bool() {
            *slot = LastRead { tag, millis };
        }
        is_same && is_recent
    }
}
