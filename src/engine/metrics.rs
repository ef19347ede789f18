//! One member's metrics. A request touches only its own engine's [`Counts`], which are added to the
//! shared metrics once per batch.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use super::latencies::{LATENCY_BUCKETS, SharedLatencies, bucket_of};
use super::silences::SharedSilences;

/// A flush takes a pulse for a moment, so its keeper is down only if so many looks in a row fail.
const MAX_MISSED_PULSES: u32 = 3;

#[derive(Default)]
pub struct Counts {
    copy_hits: u64,
    requests: u64,
    hits: u64,
    misses: u64,
    failed_reads: u64,
    errors: u64,
    repeated_reads: u64,
    latency_micros: u64,
    latencies: [u32; LATENCY_BUCKETS],
}

/// Which counter a member's reply adds to, besides that of all requests.
#[derive(Clone, Copy)]
pub enum Counted {
    Hit,
    Miss,
    Error,
    Other,
}

impl Counts {
    /// Counts a reply that has taken this many microseconds.
    #[inline]
    pub fn reply(&mut self, micros: u64, counted: Counted) {
        self.requests += 1;
        match counted {
            Counted::Hit => self.hits += 1,
            Counted::Miss => self.misses += 1,
            Counted::Error => self.errors += 1,
            Counted::Other => {}
        }
        self.latency_micros += micros;
        self.latencies[bucket_of(micros)] += 1;
    }

    /// Counts a hit on a hot key's copy.
    pub fn copy_hit(&mut self, micros: u64) {
        self.reply(micros, Counted::Hit);
        self.copy_hits += 1;
    }

    /// Counts a read that must be sent again. It counts as a request only when it ends.
    pub fn repeat(&mut self) {
        self.repeated_reads += 1;
    }

    /// Counts a request that has got no reply to pass on.
    pub fn fail(&mut self, is_read: bool) {
        self.requests += 1;
        self.errors += 1;
        self.failed_reads += u64::from(is_read);
    }
}

/// Why a member is down.
#[derive(Clone, Debug)]
pub struct DownCause {
    pub fault: String,
    /// The fault could have several causes, so the driver may try to find a `diagnosis`.
    pub is_vague: bool,
    pub diagnosis: Option<String>,
}

#[derive(Default)]
pub struct MemberMetrics {
    pub up: AtomicBool,
    pub downs: AtomicU64,
    /// `None` while the member is up.
    pub cause: Mutex<Option<DownCause>>,
    pub requests: AtomicU64,
    pub hits: AtomicU64,
    pub copy_hits: AtomicU64,
    pub misses: AtomicU64,
    pub failed_reads: AtomicU64,
    pub errors: AtomicU64,
    pub repeated_reads: AtomicU64,
    pub latencies: SharedLatencies,
    pub stalls: SharedSilences,
    /// Unlike the stalls, these may include pauses of the proxy itself.
    pub delays: SharedSilences,
    /// How often a connection to the member has been lost, as one is when it restarts.
    pub disconnects: AtomicU64,
    /// How often its memcached has been found to have restarted.
    pub restarts: AtomicU64,
    /// How many looks in a row have not found the pulse of the member's keeper.
    pub missed_pulses: AtomicU32,
    /// Connections to the member's address reach different memcached.
    pub has_several_servers: AtomicBool,
    /// The hits and the misses that a member of a replica has been told of.
    reported: [AtomicU64; 2],
}

impl MemberMetrics {
    pub fn is_keeper_up(&self) -> bool {
        self.missed_pulses.load(Relaxed) < MAX_MISSED_PULSES
    }

    /// The hits and the misses since the last call, in any thread.
    pub fn take_unreported_reads(&self) -> [u64; 2] {
        let [hits, misses] = &self.reported;
        [(&self.hits, hits), (&self.misses, misses)].map(|(counted, reported)| {
            let count = counted.load(Relaxed);
            count.saturating_sub(reported.fetch_max(count, Relaxed))
        })
    }

    /// Adds `counts` to the metrics, and sets them back to zero.
    #[inline]
    pub fn add(&self, counts: &mut Counts) {
        if counts.requests + counts.repeated_reads == 0 {
            return;
        }
        let add = |counter: &AtomicU64, count: u64| {
            if count > 0 {
                counter.fetch_add(count, Relaxed);
            }
        };
        add(&self.requests, counts.requests);
        add(&self.hits, counts.hits);
        add(&self.copy_hits, counts.copy_hits);
        add(&self.misses, counts.misses);
        add(&self.failed_reads, counts.failed_reads);
        add(&self.errors, counts.errors);
        add(&self.repeated_reads, counts.repeated_reads);
        add(&self.latencies.total_micros, counts.latency_micros);
        for (counter, &count) in self.latencies.counts.iter().zip(&counts.latencies) {
            add(counter, count.into());
        }
        *counts = Counts::default();
    }
}
