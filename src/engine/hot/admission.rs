//! Which keys are read often enough to be worth a place in the near cache.

use std::time::Duration;

use crate::time::Time;

const SLOTS: usize = 1 << 14;

/// Remembers the last read of some keys. A scan only overwrites these slots, and never reaches the cache.
pub struct Admission {
    /// A part of the key's hash, and the time in milliseconds, which wraps.
    slots: Box<[(u32, u32)]>,
    window_millis: u32,
    random: fastrand::Rng,
}

impl Admission {
    pub fn new(window: Duration) -> Self {
        Self {
            slots: vec![(0, 0); SLOTS].into(),
            window_millis: window.as_millis() as u32,
            random: fastrand::Rng::new(),
        }
    }

    /// Takes a read, and returns whether the key had another within the window. A rarer key would expire unused.
    #[inline]
    pub fn admits(&mut self, hash: u64, now: Time) -> bool {
        let tag = (hash >> 32) as u32;
        let millis = (now.micros_since(Time::LONG_AGO) / 1000) as u32;
        let slot = &mut self.slots[hash as usize % SLOTS];
        let is_same = slot.0 == tag;
        let is_recent = millis.wrapping_sub(slot.1) <= self.window_millis;
        // Two keys that share a slot, and are read in turn, must not keep each other out.
        if is_same || !is_recent || self.random.bool() {
            *slot = (tag, millis);
        }
        is_same && is_recent
    }
}
