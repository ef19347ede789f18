//! A histogram of latencies, whose buckets double in width.

use std::ops::{Add, Sub};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// Bucket `n` ends at `64 << n` microseconds. The last has no end.
pub const LATENCY_BUCKETS: usize = 16;
const FIRST_END_MICROS: u64 = 64;

#[inline(always)]
pub fn bucket_of(micros: u64) -> usize {
    let bucket = u64::BITS - (micros.saturating_sub(1) / FIRST_END_MICROS).leading_zeros();
    (bucket as usize).min(LATENCY_BUCKETS - 1)
}

/// The histogram as engines write it.
#[derive(Default)]
pub struct SharedLatencies {
    pub counts: [AtomicU64; LATENCY_BUCKETS],
    pub total_micros: AtomicU64,
}

impl SharedLatencies {
    pub fn read(&self) -> Latencies {
        Latencies {
            counts: self.counts.each_ref().map(|count| count.load(Relaxed)),
            total_micros: self.total_micros.load(Relaxed),
        }
    }
}

/// The histogram at one moment, or the difference between two moments.
#[derive(Clone, Copy, Debug, Default)]
pub struct Latencies {
    pub counts: [u64; LATENCY_BUCKETS],
    pub total_micros: u64,
}

impl Latencies {
    /// Where the bucket with that `index` ends, or `None` for the last.
    pub fn end_of(index: usize) -> Option<Duration> {
        let end = Duration::from_micros(FIRST_END_MICROS << index);
        (index + 1 < LATENCY_BUCKETS).then_some(end)
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn mean(&self) -> Option<Duration> {
        self.total_micros
            .checked_div(self.count())
            .map(Duration::from_micros)
    }

    /// How many requests have certainly taken longer than `latency`.
    pub fn count_over(&self, latency: Duration) -> u64 {
        let first = bucket_of(latency.as_micros() as u64) + 1;
        self.counts[first..].iter().sum()
    }

    /// The latency that this `part` of the requests stayed within, or `None` without requests. It
    /// is interpolated within its bucket, as Prometheus does.
    pub fn quantile(&self, part: f64) -> Option<Duration> {
        let mut rank = part * self.count() as f64;
        let mut start = Duration::ZERO;
        for (index, &count) in self.counts.iter().enumerate() {
            let end = Self::end_of(index).unwrap_or(start);
            if count > 0 && rank <= count as f64 {
                return Some(start + (end - start).mul_f64(rank / count as f64));
            }
            rank -= count as f64;
            start = end;
        }
        None
    }

    fn combine(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            counts: std::array::from_fn(|index| combine(self.counts[index], other.counts[index])),
            total_micros: combine(self.total_micros, other.total_micros),
        }
    }
}

impl Add for Latencies {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }
}

impl Sub for Latencies {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quantile_lies_in_the_bucket_of_its_requests() {
        let mut latencies = Latencies::default();
        assert_eq!(latencies.quantile(0.99), None);
        latencies.counts[bucket_of(100)] = 90;
        latencies.counts[bucket_of(300_000)] = 9;
        latencies.counts[bucket_of(u64::MAX)] = 1;
        let micros = |part| latencies.quantile(part).unwrap().as_micros();
        assert_eq!(micros(0.45), 96);
        assert_eq!(micros(0.99), 524_288);
        assert_eq!(micros(1.0), 1_048_576);
        assert_eq!(latencies.count_over(Duration::from_micros(70)), 10);
    }
}
