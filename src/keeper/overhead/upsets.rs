//! Notices in memcached's figures that it has restarted, or has been flushed.

use std::time::Duration;

use tracing::info;

use crate::clock;
use crate::keeper::status::KeeperStatus;
use crate::keeper::status::losses::Loss;
use crate::stats::{Stats, number};
use crate::time::{Throttle, Time};

/// Within this time after a flush, the keeper has put its own items back.
const FLUSH_RECOVERY_TIME: Duration = Duration::from_millis(200);

#[derive(Clone, Copy)]
struct LastReading {
    /// When memcached started, in seconds since 1970.
    started: u64,
    items: u64,
    flushes: u64,
}

#[derive(Default)]
pub struct Upsets {
    last: Option<LastReading>,
    flushed_at: Time,
    log_lines: Throttle,
}

impl Upsets {
    /// Takes memcached's `stats`, in which the applications have this many `items`.
    pub fn follow(&mut self, stats: &Stats, items: u64, status: &KeeperStatus) {
        let reading = LastReading {
            started: number(stats, "time").saturating_sub(number(stats, "uptime")),
            items,
            flushes: number(stats, "cmd_flush"),
        };
        status.set_memcached_start(reading.started);
        let Some(last) = self.last.replace(reading) else {
            return;
        };

        if reading.started != last.started {
            let keys = last.items.saturating_sub(items);
            status.losses.report(Loss::Crashed, keys);
        } else if reading.flushes > last.flushes {
            self.flushed_at = clock::now();
            status.set_last_flush(clock::unix().as_secs());
            if self.log_lines.allows("flush", self.flushed_at) {
                info!(keys = last.items, "a client has sent flush_all");
            }
        }
    }

    pub fn was_just_flushed(&self) -> bool {
        clock::now().since(self.flushed_at) < FLUSH_RECOVERY_TIME
    }
}
