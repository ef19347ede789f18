//! Keeps the cache's counters from falling when it shrinks.
//!
//! The first member of a ring adds the counters of those that have left it to its own.

use std::io;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::debug;

use crate::handoff::{Epoch, Record};
use crate::net::{Connector, Endpoint, figures};
use crate::stats::{Counter, Counters};

const TIMEOUT: Duration = Duration::from_secs(2);
const READING_INTERVAL: Duration = Duration::from_millis(100);
/// A member that has left stays up for longer than this many readings take.
const MAX_READINGS: usize = 15;

#[derive(Default)]
pub struct Inheritance {
    /// The ring in the member's last record.
    ring: Option<Epoch>,
    is_joining: bool,
    /// One task for each member that has left, which reads its counters.
    readers: JoinSet<io::Result<Counters>>,
}

impl Inheritance {
    /// Whether the counters of some member have yet to come in.
    pub fn is_pending(&self) -> bool {
        !self.readers.is_empty()
    }

    /// Returns the counters that have come in since the last call.
    pub fn collect(&mut self) -> Counters {
        let mut sum = Counters::default();
        while let Some(result) = self.readers.try_join_next() {
            match result.map_err(io::Error::other).flatten() {
                Ok(counters) => sum = sum + counters,
                Err(error) => debug!(%error, "the counters of a member that has left are lost"),
            }
        }
        sum
    }

    /// Returns whether `record` is the first to show that this member is joining the ring.
    pub fn begins_to_join(&mut self, record: &Record) -> bool {
        let ring = record.ring.as_ref();
        let is_outside = ring.is_some_and(|ring| !ring.roster.contains(&record.member));
        let was_joining = self.is_joining;
        self.is_joining = is_outside && record.handoff.is_some();
        self.is_joining && !was_joining
    }

    /// Begins to read the members that have left since the last record, if this member is the heir.
    pub fn follow_ring(&mut self, record: &Record, connector: &Connector) {
        let old = std::mem::replace(&mut self.ring, record.ring.clone());
        let (Some(old), Some(new)) = (old, &record.ring) else {
            return;
        };
        if new.roster.identities().next() != Some(&record.member) {
            return;
        }
        for member in old.roster.identities() {
            if !new.roster.contains(member) {
                let endpoint = connector.endpoint(member.address);
                self.readers.spawn(final_counters(endpoint));
            }
        }
    }
}

/// Reads the counters of a member that has left. Its keeper's overhead lags while it purges, so
/// they are read until the deletes stop changing.
async fn final_counters(member: Endpoint) -> io::Result<Counters> {
    let mut connection = member.connect(TIMEOUT).await?;
    let mut last = Counters::default();
    for reading in 0..MAX_READINGS {
        let figures = figures::read(&mut connection).await?;
        let earlier = last;
        last = figures.counters + figures.inherited;
        if reading > 0 && earlier[Counter::DeleteHits] == last[Counter::DeleteHits] {
            break;
        }
        sleep(READING_INTERVAL).await;
    }
    Ok(last)
}
