//! Samples the keys that this thread's clients have hit, so that their other holders can be told.

use std::mem;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use crate::time::Time;

/// A key is sampled up to twice in a window, since memcached favours an item from its second hit.
const WINDOW: Duration = Duration::from_millis(500);
/// The most hits that are sampled in a window while members have room, and once they evict.
const SAMPLES_WITH_ROOM: usize = 500;
const SAMPLES_WHEN_FULL: usize = 5000;
/// Samples wait this long, to be sent together.
const BATCH_TIME: Duration = Duration::from_millis(20);
const SLOTS: usize = 1 << 13;
/// One full member makes all count as full for this long.
const FULL_TIME: Duration = Duration::from_mins(5);

pub struct SampledHit {
    /// The replica that has served the hit.
    pub replica: usize,
    pub key: Box<[u8]>,
}

#[derive(Default)]
pub struct RecentHits {
    /// By hash: a tag of the key and the window, whose lowest bit is set after the second sample.
    seen: Vec<u32>,
    window: u32,
    window_end: Time,
    samples_left: usize,
    full_until: Time,
    /// A window has had more hits to sample than members with room are worth.
    is_short_of_samples: bool,
    batch: Vec<SampledHit>,
    batch_began: Time,
}

impl RecentHits {
    #[inline]
    pub fn add(&mut self, replica: usize, key: &[u8], now: Time) {
        if now >= self.window_end {
            self.begin_window(now);
        }
        if self.samples_left > 0 {
            self.sample(replica, key, now);
        }
    }

    #[cold]
    fn begin_window(&mut self, now: Time) {
        self.seen.resize(SLOTS, 0);
        self.window = self.window.wrapping_add(2);
        self.window_end = now + WINDOW;
        self.samples_left = if now < self.full_until {
            SAMPLES_WHEN_FULL
        } else {
            SAMPLES_WITH_ROOM
        };
    }

    fn sample(&mut self, replica: usize, key: &[u8], now: Time) {
        let hash = xxh3_64(key);
        let tag = ((hash >> 32) as u32 & !1).wrapping_add(self.window);
        let seen = &mut self.seen[hash as usize % SLOTS];
        if *seen == tag | 1 {
            return;
        }
        *seen = tag | u32::from(*seen == tag);

        self.samples_left -= 1;
        self.is_short_of_samples |= self.samples_left == 0 && now >= self.full_until;
        if self.batch.is_empty() {
            self.batch_began = now;
        }
        let key = key.into();
        self.batch.push(SampledHit { replica, key });
    }

    #[inline]
    pub fn next_batch(&self) -> Time {
        if self.batch.is_empty() {
            Time::NEVER
        } else {
            self.batch_began + BATCH_TIME
        }
    }

    pub fn take_batch(&mut self) -> Vec<SampledHit> {
        mem::take(&mut self.batch)
    }

    /// Whether it is worth asking a member if it is full.
    pub fn take_shortage(&mut self) -> bool {
        mem::take(&mut self.is_short_of_samples)
    }

    pub fn handle_full_member(&mut self, now: Time) {
        self.full_until = now + FULL_TIME;
        self.window_end = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_sampled_twice_in_a_window_and_more_keys_are_once_members_are_full() {
        let mut hits = RecentHits::default();
        let mut now = Time::START;
        for _ in 0..2 {
            for _ in 0..100 {
                hits.add(0, b"k", now);
            }
            assert_eq!(hits.take_batch().len(), 2);
            now += WINDOW;
        }

        for expected in [SAMPLES_WITH_ROOM, SAMPLES_WHEN_FULL] {
            for key in 0..10_000_u32 {
                hits.add(0, &key.to_le_bytes(), now);
            }
            assert_eq!(hits.take_batch().len(), expected);
            assert_eq!(hits.take_shortage(), expected == SAMPLES_WITH_ROOM);
            hits.handle_full_member(now);
        }
    }
}
