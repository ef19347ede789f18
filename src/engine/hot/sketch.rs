//! Finds the most read keys in a sample of the reads, with the Space-Saving algorithm.

use std::time::Duration;

use crate::engine::status::HOT_KEYS_SHOWN;
use crate::time::Time;

const COUNTERS: usize = 64;
const SAMPLE_ONE_IN: u32 = 32;
const HALF_LIFE: Duration = Duration::from_secs(1);
/// This count means 50 to 100 reads a second. A copy of a cooler key would expire before it paid
/// for itself.
const MIN_HOT_COUNT: u32 = 3;

pub struct HotCount {
    pub key: Vec<u8>,
    pub reads_per_second: f64,
}

pub struct Sketch {
    hashes: [u64; COUNTERS],
    counts: [u32; COUNTERS],
    /// The part of each count that it took over from another key.
    inherited: [u32; COUNTERS],
    keys: [Vec<u8>; COUNTERS],
    /// How many more reads pass before one is counted.
    skip: u32,
    random: fastrand::Rng,
    halved: Time,
}

impl Sketch {
    pub fn new(now: Time) -> Self {
        Self {
            hashes: [0; COUNTERS],
            counts: [0; COUNTERS],
            inherited: [0; COUNTERS],
            keys: [const { Vec::new() }; COUNTERS],
            skip: SAMPLE_ONE_IN,
            random: fastrand::Rng::new(),
            halved: now,
        }
    }

    #[inline]
    pub fn observe(&mut self, hash: u64, key: &[u8]) {
        self.skip -= 1;
        if self.skip == 0 {
            self.count(hash, key);
        }
    }

    fn count(&mut self, hash: u64, key: &[u8]) {
        // A fixed stride would fall in step with a client that repeats a pattern.
        self.skip = self.random.u32(1..2 * SAMPLE_ONE_IN);
        let index = match self.find(hash) {
            Some(index) => index,
            None => self.take_over_least(hash, key),
        };
        self.counts[index] += 1;
    }

    /// Gives the counter with the lowest count to a new key, which inherits that count.
    fn take_over_least(&mut self, hash: u64, key: &[u8]) -> usize {
        let least = (0..COUNTERS)
            .min_by_key(|&index| self.counts[index])
            .unwrap_or(0);
        self.hashes[least] = hash;
        self.inherited[least] = self.counts[least];
        key.clone_into(&mut self.keys[least]);
        least
    }

    fn find(&self, hash: u64) -> Option<usize> {
        self.hashes.iter().position(|&other| other == hash)
    }

    /// The part of a count that certainly belongs to the counter's present key.
    fn certain(&self, index: usize) -> u32 {
        self.counts[index] - self.inherited[index]
    }

    pub fn is_hot(&self, hash: u64) -> bool {
        self.find(hash)
            .is_some_and(|index| self.certain(index) >= MIN_HOT_COUNT)
    }

    /// Halves the counts once per half-life, and then returns the hottest keys.
    pub fn decay(&mut self, now: Time) -> Option<Vec<HotCount>> {
        let elapsed = now.since(self.halved);
        if elapsed < HALF_LIFE {
            return None;
        }
        self.halved = now;

        let mut hottest = Vec::new();
        for index in 0..COUNTERS {
            if self.certain(index) >= MIN_HOT_COUNT {
                // A steady rate builds up to twice its count per period.
                let reads = f64::from(self.certain(index) * SAMPLE_ONE_IN) / 2.0;
                hottest.push(HotCount {
                    key: self.keys[index].clone(),
                    reads_per_second: reads / elapsed.as_secs_f64(),
                });
            }
            self.counts[index] /= 2;
            self.inherited[index] /= 2;
        }
        hottest.sort_by(|a, b| b.reads_per_second.total_cmp(&a.reads_per_second));
        hottest.truncate(HOT_KEYS_SHOWN);
        Some(hottest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_a_hot_key_and_its_rate_among_many_cold_ones() {
        let mut sketch = Sketch {
            random: fastrand::Rng::with_seed(1),
            ..Sketch::new(Time::START)
        };
        let mut top = None;
        for second in 1..=8 {
            for read in 1..=50_000 {
                let (hash, key) = if read % 10 == 0 {
                    (1, "hot")
                } else {
                    (second * 100_000 + read, "cold")
                };
                sketch.observe(hash, key.as_bytes());
            }
            let hot = sketch
                .decay(Time::START + Duration::from_secs(second))
                .unwrap();
            assert_eq!(hot.len(), 1);
            top = Some((hot[0].key.clone(), hot[0].reads_per_second));
        }
        let (key, rate) = top.unwrap();
        assert_eq!(key, b"hot");
        assert!((4000.0..6000.0).contains(&rate), "{rate}");
    }
}
