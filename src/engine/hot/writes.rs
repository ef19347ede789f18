//! What makes a proxy read its own writes, although it keeps copies of values: when it last wrote
//! each key.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::time::Time;

/// memcached counts whole seconds, so a delayed flush takes effect within this time of when it is
/// due.
const FLUSH_TOLERANCE: Duration = Duration::from_secs(2);

/// All threads share these times. Keys share buckets, which only costs a read of the owner.
#[derive(Debug)]
pub struct RecentWrites {
    /// A random number, by which the proxy knows its own copies.
    pub proxy: u64,
    buckets: Box<[AtomicU64]>,
    flushed: AtomicU64,
    /// When the last flush is due. As in memcached, a later flush replaces it.
    flush_due: AtomicU64,
}

impl Default for RecentWrites {
    fn default() -> Self {
        let buckets = (0..1 << 17).map(|_| AtomicU64::new(0)).collect();
        Self {
            proxy: fastrand::u64(..),
            buckets,
            flushed: AtomicU64::new(0),
            flush_due: AtomicU64::new(0),
        }
    }
}

impl RecentWrites {
    fn bucket(&self, hash: u64) -> &AtomicU64 {
        &self.buckets[hash as usize % self.buckets.len()]
    }

    /// `hash` is the key's XXH3. Another thread may have noted a later time already, and that one
    /// must stay.
    pub fn note_write(&self, hash: u64, now: Time) {
        self.bucket(hash).fetch_max(micros(now), Relaxed);
    }

    pub fn note_flush(&self, delay: Duration, now: Time) {
        self.flushed.fetch_max(micros(now), Relaxed);
        let due = if delay.is_zero() {
            0
        } else {
            micros(now + delay)
        };
        self.flush_due.store(due, Relaxed);
    }

    /// A value that its owner was asked for until this time may lack one of this proxy's writes.
    /// Around a delayed flush the time can be in the future.
    #[inline]
    pub fn last_write(&self, hash: u64, now: Time) -> Time {
        let written = time(self.bucket(hash)).max(time(&self.flushed));
        let due = time(&self.flush_due);
        if now + FLUSH_TOLERANCE >= due {
            written.max(due + FLUSH_TOLERANCE)
        } else {
            written
        }
    }
}

pub fn micros(time: Time) -> u64 {
    time.micros_since(Time::LONG_AGO)
}

#[inline]
fn time(micros: &AtomicU64) -> Time {
    Time::LONG_AGO + Duration::from_micros(micros.load(Relaxed))
}
