//! Keeps the [`Overhead`] of the keeper's memcached up to date, and that memcached's figures for the metrics.

pub mod classes;

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::debug;

use self::classes::Classes;
use super::memcached::control::{self, Condition, Item, Pinning};
use super::status::KeeperStatus;
use crate::clock;
use crate::handoff::{self, Epoch};
use crate::net::{Connection, Endpoint, Meter, figures};
use crate::stats::{self, Counter, Counters, Figures, OVERHEAD_KEY, Overhead};

const TIMEOUT: Duration = Duration::from_secs(2);
/// In seconds. A keeper that restarts within this time carries on from the stored overhead.
const OVERHEAD_TTL: u32 = 3600;
const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(1);
/// A member that has left stays up for longer than this many readings take.
const MAX_READINGS: usize = 15;

pub struct OverheadTracker {
    memcached: Endpoint,
    /// `None` beside a memcached that cannot be kept, where nothing is stored.
    pinning: Option<Pinning>,
    meter: Arc<Meter>,
    status: Arc<KeeperStatus>,
    /// `None` until the keeper has checked whether an earlier one left an overhead.
    overhead: Option<Overhead>,
    classes: Classes,
    /// The counters as last exported. They must never fall, which would read as a reset.
    exported: Counters,
    ring: Option<Epoch>,
    is_joining: bool,
    inheritances: JoinSet<io::Result<Counters>>,
}

impl OverheadTracker {
    pub fn new(
        memcached: Endpoint,
        pinning: Option<Pinning>,
        meter: Arc<Meter>,
        status: Arc<KeeperStatus>,
    ) -> Self {
        let (overhead, classes, exported, ring, is_joining, inheritances) = Default::default();
        Self {
            memcached,
            pinning,
            meter,
            status,
            overhead,
            classes,
            exported,
            ring,
            is_joining,
            inheritances,
        }
    }

    pub async fn run(mut self) -> Infallible {
        loop {
            if let Err(error) = self.follow().await {
                debug!(%error, "cannot read memcached's figures");
            }
            self.status.update(|state| state.figures = None);
            sleep(2 * MIN_PAUSE).await;
        }
    }

    async fn follow(&mut self) -> io::Result<()> {
        // This task wakes when the meter changes. Its own stores go on another meter, or it would wake itself for ever.
        let own_stores = Arc::<Meter>::default();
        let mut connection = self
            .memcached
            .connect(TIMEOUT)
            .await?
            .metered(own_stores.clone());
        loop {
            let mut overhead = self.update(&mut connection, own_stores.take()).await?;
            if let Some(pinning) = self.pinning {
                control::count_store(pinning, &mut overhead.own);
                let value = &handoff::encode(&overhead);
                let item = Item {
                    key: OVERHEAD_KEY,
                    value,
                    ttl: OVERHEAD_TTL,
                    condition: Condition::None,
                };
                if !control::store(&mut connection, pinning, item).await? {
                    debug!("memcached refused the account of memring's own commands");
                }
            }
            // The meter changes all through a handoff, in each keeper of the ring.
            sleep(MIN_PAUSE * self.status.slowdown()).await;
            let longest = if self.inheritances.is_empty() {
                MAX_PAUSE
            } else {
                Duration::ZERO
            };
            // The next update comes after a change, or after this time without one.
            let _ = timeout(longest, self.meter.changed()).await;
        }
    }

    async fn update(
        &mut self,
        connection: &mut Connection,
        own_stores: Counters,
    ) -> io::Result<Overhead> {
        let earlier = if self.overhead.is_none() {
            figures::read_own(connection, OVERHEAD_KEY).await?
        } else {
            None
        };
        let items = connection.stats("stats items").await?;
        let slabs = connection.stats("stats slabs").await?;
        let (general, own_items) = figures::read_general(connection).await?;
        let is_resumed = earlier.is_some();
        let mut overhead = self.overhead.take().or(earlier).unwrap_or_default();
        let is_reset = !overhead.is_valid(|name| stats::number(&general, name));
        // If memcached's counters were reset, this task's own last stores came before that. The metered commands have
        // only just woken it, so they came after.
        overhead.own = overhead.own + own_stores;
        if is_reset {
            (overhead, self.classes, self.exported) = Default::default();
        }
        let by_class = self.classes.update(&items, &slabs, clock::now());
        let by_class = if is_resumed && !is_reset {
            Counters::default()
        } else {
            by_class
        };
        overhead.own = overhead.own + self.meter.take() + by_class;
        if self.pinning == Some(Pinning::Briefly) {
            overhead.pinned_hits.get_or_insert_default();
            overhead = overhead.catch_up(&stats::pinned_hits(
                items.iter().map(|(name, value)| (&**name, &**value)),
            ));
        }
        overhead.evicted_age = self.classes.evicted_age(clock::now());
        overhead.mark(&general);

        let mut figures = Figures::new(&general, &own_items, &overhead);
        self.follow_ring(&mut overhead, figures.counters);
        self.exported = self.exported.max(figures.counters);
        figures.counters = self.exported;
        self.status.update(|state| state.figures = Some(figures));
        Ok(self.overhead.insert(overhead).clone())
    }

    /// The cache's counters must not fall when it shrinks, so a ring's first member inherits from those that left.
    fn follow_ring(&mut self, overhead: &mut Overhead, counters: Counters) {
        while let Some(result) = self.inheritances.try_join_next() {
            match result.map_err(io::Error::other).flatten() {
                Ok(inherited) => overhead.inherited = overhead.inherited + inherited,
                Err(error) => debug!(%error, "the counters of a member that has left are lost"),
            }
        }
        let Some(record) = self.status.state().record else {
            return;
        };
        let is_outside = record
            .ring
            .as_ref()
            .is_some_and(|ring| !ring.roster.contains(&record.member));
        let was_joining =
            std::mem::replace(&mut self.is_joining, is_outside && record.handoff.is_some());
        if self.is_joining && !was_joining {
            // If this member was on the ring before, another member has inherited its counts. They must not count
            // twice.
            overhead.inherited = Counters::default() - counters;
        }
        if let (Some(old), Some(new)) = (
            std::mem::replace(&mut self.ring, record.ring.clone()),
            &record.ring,
        ) && new.roster.identities().next() == Some(&record.member)
        {
            let left = old
                .roster
                .identities()
                .filter(|&member| !new.roster.contains(member));
            left.for_each(|member| {
                _ = self.inheritances.spawn(final_counters(
                    self.memcached.connector.endpoint(member.address),
                ))
            });
        }
    }
}

/// Reads the counters of a member that has left. Its keeper's overhead lags while it purges, so they are read until the
/// deletes stop changing.
async fn final_counters(member: Endpoint) -> io::Result<Counters> {
    let mut connection = member.connect(TIMEOUT).await?;
    let mut last = Counters::default();
    for reading in 0..MAX_READINGS {
        let Figures {
            counters,
            inherited,
            ..
        } = figures::read(&mut connection).await?;
        let earlier = std::mem::replace(&mut last, counters + inherited);
        if reading > 0 && earlier[Counter::DeleteHits] == last[Counter::DeleteHits] {
            break;
        }
        sleep(2 * MIN_PAUSE).await;
    }
    Ok(last)
}
