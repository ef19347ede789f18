//! Accounts for memring's own commands, so that a member's figures show only the applications'.
//!
//! memcached counts a copy as a get and a set like any other. So the keeper adds up what it and the
//! journal have caused, and stores that as the [`Overhead`], which readers of `stats` subtract. The
//! same readings give the figures for the keeper's metrics.
//!
//! `classes` finds what only memcached's slab classes show. `inheritance` takes over the counters
//! of members that leave. `upsets` notices restarts and flushes.

mod classes;
mod inheritance;
mod upsets;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::debug;

use self::classes::ClassHistories;
use self::inheritance::Inheritance;
use self::upsets::Upsets;
use super::memcached::Memcached;
use super::memcached::control::{self, ControlItem, Pinning};
use super::status::KeeperStatus;
use crate::clock;
use crate::handoff;
use crate::net::{Connection, Endpoint, Meter, figures};
use crate::stats::{
    self, Counters, Figures, OVERHEAD_KEY, Overhead, ReportedReads, ReportedWrites,
};

const TIMEOUT: Duration = Duration::from_secs(2);
/// A keeper that restarts within this many seconds carries on from the stored overhead.
const OVERHEAD_TTL: u32 = 3600;
/// The pause between two updates lies within these bounds, in a small ring.
const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(1);
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// Keeps the overhead in `memcached` up to date, and never returns.
pub async fn track(memcached: Memcached, status: Arc<KeeperStatus>, is_replica: bool) {
    let mut tracker = OverheadTracker::read_only(memcached.endpoint, status);
    tracker.pinning = Some(memcached.options.pinning);
    tracker.meter = memcached.meter;
    tracker.is_replica = is_replica;
    match tracker.run().await {}
}

pub struct OverheadTracker {
    memcached: Endpoint,
    /// `None` beside a memcached that cannot be kept, where nothing is stored.
    pinning: Option<Pinning>,
    /// The commands of the keeper's other tasks.
    meter: Arc<Meter>,
    status: Arc<KeeperStatus>,
    /// `None` until the keeper has checked whether an earlier one left an overhead.
    overhead: Option<Overhead>,
    classes: ClassHistories,
    /// The counters as last exported. A counter must never fall, which would read as a reset.
    exported: Counters,
    inheritance: Inheritance,
    upsets: Upsets,
    is_replica: bool,
}

impl OverheadTracker {
    /// A tracker that stores nothing, and only reads the figures for the metrics.
    pub fn read_only(memcached: Endpoint, status: Arc<KeeperStatus>) -> Self {
        Self {
            memcached,
            pinning: None,
            meter: Arc::default(),
            status,
            overhead: None,
            classes: ClassHistories::default(),
            exported: Counters::default(),
            inheritance: Inheritance::default(),
            upsets: Upsets::default(),
            is_replica: false,
        }
    }

    pub async fn run(mut self) -> Infallible {
        loop {
            let Err(error) = self.follow().await;
            debug!(%error, "cannot read memcached's figures");
            self.status.set_figures(None);
            sleep(RETRY_DELAY).await;
        }
    }

    async fn follow(&mut self) -> io::Result<Infallible> {
        // This task wakes when the meter changes. Its own stores go on another meter, or it would
        // wake itself for ever.
        let own_stores = Arc::<Meter>::default();
        let connection = self.memcached.connect(TIMEOUT).await?;
        let mut connection = connection.metered(own_stores.clone());
        loop {
            let overhead = self.update(&mut connection, own_stores.take()).await?;
            let is_busy = overhead.at_least.is_some();
            if let Some(pinning) = self.pinning {
                store(&mut connection, pinning, overhead).await?;
            }

            // The meter changes all through a handoff, in each keeper of the ring.
            sleep(MIN_PAUSE * self.status.slowdown()).await;
            if !is_busy && !self.inheritance.is_pending() {
                // The next update comes after a change, or after this time without one.
                let _ = timeout(MAX_PAUSE, self.meter.changed()).await;
            }
        }
    }

    /// Reads memcached's counters, publishes the figures, and returns the overhead so far.
    async fn update(
        &mut self,
        connection: &mut Connection,
        own_stores: Counters,
    ) -> io::Result<Overhead> {
        let mut stored = None;
        if self.overhead.is_none() {
            stored = figures::read_own(connection, OVERHEAD_KEY).await?;
        }
        let items = connection.stats("stats items").await?;
        let slabs = connection.stats("stats slabs").await?;
        let mut read_counts = None;
        let mut write_counts = None;
        if self.is_replica {
            read_counts = Some(figures::read_reported(connection).await?);
            write_counts = Some(figures::read_reported_writes(connection).await?);
        }
        let (general, own_items) = figures::read_general(connection).await?;

        let is_resumed = stored.is_some();
        let mut overhead = self.overhead.take().or(stored).unwrap_or_default();
        let is_reset = !overhead.is_valid(|name| stats::number(&general, name));
        if is_reset {
            // This task's own last stores came before the reset, and are forgotten with the rest.
            // The metered commands have only just woken it, so they came after.
            overhead = Overhead::default();
            self.classes = ClassHistories::default();
            self.exported = Counters::default();
        } else {
            overhead.own = overhead.own + own_stores;
        }
        overhead.own = overhead.own + self.meter.take();

        // An earlier keeper's overhead already has what the classes show at the first reading.
        let by_class = self.classes.update(&items, &slabs, clock::now());
        if is_reset || !is_resumed {
            overhead.own = overhead.own + by_class;
        }
        if self.pinning == Some(Pinning::Briefly) {
            let lines = items
                .iter()
                .map(|(name, value)| (name.as_str(), value.as_str()));
            overhead.pinned_hits.get_or_insert_default();
            overhead = overhead.catch_up(&stats::pinned_hits(lines));
        }
        overhead.evicted_age = self.classes.evicted_age(clock::now());
        overhead.mark(&general);
        overhead.reads = read_counts.map(|counts| {
            let mut reads = match overhead.reads {
                Some(reads) => reads,
                None if is_reset => ReportedReads::starting_at(counts),
                None => ReportedReads::default(),
            };
            reads.update(counts);
            reads
        });
        overhead.writes = write_counts.map(|counts| {
            let mut writes = match overhead.writes {
                Some(writes) => writes,
                None if is_reset => ReportedWrites::starting_at(counts),
                None => ReportedWrites::default(),
            };
            writes.update(counts);
            writes
        });
        // An earlier release reads only this field.
        overhead.own = overhead.own_part(|name| stats::number(&general, name));

        let mut figures = Figures::new(&general, &own_items, &overhead);
        self.upsets.follow(&general, figures.items, &self.status);
        self.inherit(&mut overhead, figures.counters);
        overhead.at_least = None;
        if self.status.is_busy() || self.upsets.was_just_flushed() {
            let uncounted = Counters::all(self.meter.unanswered() as i64);
            figures.counters = (figures.counters - uncounted).max(self.exported);
            overhead.at_least = Some(figures.counters);
        }
        self.exported = self.exported.max(figures.counters);
        figures.counters = self.exported;
        self.status.set_figures(Some(figures));
        self.overhead = Some(overhead.clone());
        Ok(overhead)
    }

    /// Brings the inherited counters up to date. `counters` are this member's own.
    fn inherit(&mut self, overhead: &mut Overhead, counters: Counters) {
        overhead.inherited = overhead.inherited + self.inheritance.collect();
        let Some(record) = self.status.state().record else {
            return;
        };
        if self.inheritance.begins_to_join(&record) {
            // If this member was on the ring before, another member has inherited its counts. They
            // must not count twice.
            overhead.inherited = Counters::default() - counters;
        }
        self.inheritance
            .follow_ring(&record, &self.memcached.connector);
    }
}

/// Stores the overhead, with this very store counted in it.
async fn store(
    connection: &mut Connection,
    pinning: Pinning,
    mut overhead: Overhead,
) -> io::Result<()> {
    control::count_store(pinning, &mut overhead.own);
    let value = handoff::encode(&overhead);
    let item = ControlItem::new(OVERHEAD_KEY, &value, OVERHEAD_TTL);
    if !control::store(connection, pinning, item).await? {
        debug!("memcached refused the account of memring's own commands");
    }
    Ok(())
}
