//! Performs the [`RepairJob`]s of a member that is part of a replica.
//!
//! A member that has missed writes may hold stale keys and lack others. So a repair first checks
//! its keys, and then refills it from the other replicas. If the writes have left complete notes,
//! it does so only for the keys that those name.
//!
//! The keeper runs a proxy's engine for this, with a pool for each replica. The engine decides when
//! a repair is due, and checks or fills each key. This file only lists the keys.

use std::convert::Infallible;
use std::io;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use super::key_sets::spool::Spool;
use super::memcached::dump::{self, Effort};
use super::pending_flush;
use super::settings::KeeperSettings;
use super::status::KeeperStatus;
use super::status::losses::Loss;
use crate::engine::{self, Call, CallReply, refill_sources};
use crate::handoff::Standing;
use crate::net::{Advertised, Calls, Endpoint, Proxy};
use crate::pools::{PoolList, PoolSet};
use crate::replication::{RepairJob, RepairLink};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// How many keys are in flight at a time. Keys that fail, mostly for want of memory, are tried
/// again in the next smaller size.
const BATCH_SIZES: [usize; 3] = [128, 8, 1];
/// Keys that fail so often, such as those that memcached has no memory for, are given up.
const MAX_REFILLS: u32 = 3;
const NOTED_KEYS_MEMORY: usize = 1 << 20;
/// After these losses the member lacks keys that it has room for.
const REPAIRABLE_LOSSES: [Loss; 4] = [
    Loss::Deadline,
    Loss::Undelivered,
    Loss::Discarded,
    Loss::Emptied,
];

/// What the calls for a list of keys came to.
#[derive(Default)]
struct CallCounts {
    /// The keys that were deleted by a check, or stored by a refill.
    changed: u64,
    failed: u64,
}

/// The task that repairs this keeper's member.
pub struct Repairs {
    memcached: Endpoint,
    copy_rate: Option<NonZeroU32>,
    active_replicas: usize,
    status: Arc<KeeperStatus>,
    /// The engine posts its jobs here, and hears of their end.
    link: Arc<RepairLink>,
    calls: Calls,
    pools: PoolList,
    // The engine and its pools run for as long as these two are held.
    _proxy: Proxy,
    _pool_set: PoolSet,
}

impl Repairs {
    pub async fn start(
        settings: &KeeperSettings,
        status: Arc<KeeperStatus>,
    ) -> anyhow::Result<Self> {
        let link = Arc::new(RepairLink::new(settings.name.clone()));
        let engine = engine::Settings {
            repair: Some(link.clone()),
            ..engine::Settings::default()
        };
        let proxy = Proxy::start(engine, 1, Advertised::new(None))?;
        let mut pools = PoolSet::new();
        pools.apply(settings.replicas.clone(), &proxy).await?;
        Ok(Self {
            memcached: settings.memcached.clone(),
            copy_rate: settings.copy_rate,
            active_replicas: settings.zones().map_or(0, |zones| zones.active.len()),
            status,
            link,
            calls: proxy.calls(),
            pools: pools.list(),
            _proxy: proxy,
            _pool_set: pools,
        })
    }

    pub fn pools(&self) -> PoolList {
        self.pools.clone()
    }

    pub async fn run(self) -> Infallible {
        tokio::select! {
            never = self.watch_for_losses() => never,
            never = self.perform_jobs() => never,
            never = self.watch_for_outdated_writers() => never,
        }
    }

    async fn watch_for_outdated_writers(&self) -> Infallible {
        // While there is only one active replica, a proxy need not know of any.
        if self.active_replicas < 2 {
            return std::future::pending().await;
        }
        let settled_epoch = || {
            let record = self.status.state().record?;
            let is_settled = record.is_holding() && record.handoff.is_none();
            Some(record.ring.filter(|_| is_settled)?.id.number)
        };
        let writers = &self.status.outdated_writers;
        writers.watch(&self.memcached, settled_epoch).await
    }

    /// Tells the engine when the member may have lost keys. The other keepers report a member that
    /// is away for long, but only this keeper notices a quick restart.
    async fn watch_for_losses(&self) -> Infallible {
        let mut known = self.signs_of_loss();
        loop {
            sleep(POLL_INTERVAL).await;
            let signs = self.signs_of_loss();
            if signs != known || self.is_empty_on_ring() {
                known = signs;
                self.link.has_lost_keys.store(true, Relaxed);
            }
        }
    }

    /// Whether the member has no keys, although the ring gives it some. That shows a loss from
    /// before this keeper started.
    fn is_empty_on_ring(&self) -> bool {
        let Some(record) = self.status.state().record else {
            return false;
        };
        let mut members = record.ring.iter().flat_map(|ring| ring.roster.identities());
        record.standing == Standing::Empty && members.any(|it| it.name == record.member.name)
    }

    /// A number that grows whenever the member may have lost keys.
    fn signs_of_loss(&self) -> u64 {
        let mut signs = self.status.reconnections.load(Relaxed);
        for loss in REPAIRABLE_LOSSES {
            signs += self.status.losses.count(loss);
        }
        signs
    }

    async fn perform_jobs(&self) -> Infallible {
        loop {
            sleep(POLL_INTERVAL).await;
            let job = self.link.job().filter(|job| self.fits(job));
            self.status.repairs.is_running.store(job.is_some(), Relaxed);
            let Some(job) = job else { continue };

            tokio::select! {
                () = self.until_superseded(&job) => {
                    info!("the repair must be begun again, since its ring or its mark has changed");
                }
                result = self.perform(&job) => {
                    if let Err(error) = result {
                        warn!(%error, "cannot repair this member");
                        sleep(RETRY_DELAY).await;
                    }
                }
            }
        }
    }

    async fn until_superseded(&self, job: &RepairJob) {
        while self.link.job().is_some_and(|current| current.id == job.id) {
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Whether the member's own record is the one that `job` was made for.
    fn fits(&self, job: &RepairJob) -> bool {
        let record = self.status.state().record;
        record.is_some_and(|record| job.fits(&record))
    }

    async fn perform(&self, job: &RepairJob) -> io::Result<()> {
        let began = Instant::now();
        let deleted = self.check(job).await?;
        let filled = self.refill(job).await;

        self.status.repairs.finished.fetch_add(1, Relaxed);
        let seconds = began.elapsed().as_secs_f64();
        info!(deleted, filled, seconds, "repaired this member");
        self.link.finish(job);
        Ok(())
    }

    /// Deletes the member's keys that are not known to be fresh, and returns how many those were.
    async fn check(&self, job: &RepairJob) -> io::Result<u64> {
        let keys = match noted_keys(job)? {
            Some(keys) => keys,
            None => dump::list_at(&self.memcached, Effort::Exact, |key| job.covers(key)).await?,
        };
        if !self.fits(job) {
            return Err(io::Error::other(
                "its ring has changed while its keys were listed",
            ));
        }

        let CallCounts { changed, failed } = self.call_for_each(keys, Call::Check).await?;
        self.status.repairs.keys_deleted.fetch_add(changed, Relaxed);
        if failed > 0 {
            return Err(io::Error::other(format!(
                "{failed} of its keys could not be compared with another replica's"
            )));
        }
        Ok(changed)
    }

    /// Copies the keys that the member lacks, and returns how many those were. A replica that lacks
    /// keys must not become the home, so a source that cannot be reached is waited for.
    async fn refill(&self, job: &RepairJob) -> u64 {
        let mut filled = 0;
        let mut rounds = 1;
        loop {
            match self.refill_once(job, &mut filled).await {
                Ok(failed) if failed == 0 || rounds == MAX_REFILLS => {
                    self.status.losses.report(Loss::Unfilled, failed);
                    return filled;
                }
                Ok(_) => rounds += 1,
                Err(error) => warn!(%error, "cannot refill this member yet"),
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Adds the keys that it stores to `filled`, and returns how many could not be filled.
    async fn refill_once(&self, job: &RepairJob, filled: &mut u64) -> io::Result<u64> {
        if let Some(keys) = noted_keys(job)? {
            return self.fill(keys, filled).await;
        }
        let sources = self.sources();
        pending_flush::inherit(&self.memcached, &sources).await?;
        let mut failed = 0;
        for source in sources {
            let listed = dump::list_at(&source, Effort::Thorough, |key| job.covers(key)).await;
            let keys = listed.map_err(|error| {
                let address = source.address;
                io::Error::other(format!("cannot list the keys of {address}: {error}"))
            })?;
            failed += self.fill(keys, filled).await?;
        }
        Ok(failed)
    }

    async fn fill(&self, keys: Spool, filled: &mut u64) -> io::Result<u64> {
        let counts = self.call_for_each(keys, Call::Refill).await?;
        let repairs = &self.status.repairs;
        repairs.keys_filled.fetch_add(counts.changed, Relaxed);
        *filled += counts.changed;
        Ok(counts.failed)
    }

    /// The members whose keys a refill goes through.
    fn sources(&self) -> Vec<Endpoint> {
        let pools = self.pools.get();
        let statuses: Vec<_> = pools.iter().map(|pool| &*pool.status).collect();
        let mut sources = Vec::new();
        for (index, member) in refill_sources(&statuses) {
            sources.push(pools[index].connector().endpoint(member.address));
        }
        sources
    }

    /// Has the engine make a `call` for each of the `keys`, no faster than `--copy-rate`.
    async fn call_for_each(
        &self,
        mut keys: Spool,
        call: fn(Vec<u8>) -> Call,
    ) -> io::Result<CallCounts> {
        let mut counts = CallCounts::default();
        while !keys.is_empty() {
            let mut left = keys.pop_some(BATCH_SIZES[0])?;
            let began = Instant::now();
            let taken = left.len() as u64;

            for size in BATCH_SIZES {
                let mut failed = Vec::new();
                for batch in left.chunks(size) {
                    let calls = batch.iter().cloned().map(call).collect();
                    let replies = self.calls.read(calls).await?;
                    for (key, reply) in batch.iter().zip(replies) {
                        match reply {
                            CallReply::Done => counts.changed += 1,
                            CallReply::Unavailable => failed.push(key.clone()),
                            _ => {}
                        }
                    }
                }
                left = failed;
            }
            counts.failed += left.len() as u64;

            if let Some(rate) = self.copy_rate {
                sleep_until(began + Duration::from_secs(taken) / rate.get()).await;
            }
        }
        Ok(counts)
    }
}

/// The keys that a job names itself, so that nobody's need to be listed.
fn noted_keys(job: &RepairJob) -> io::Result<Option<Spool>> {
    let Some(noted) = job.noted() else {
        return Ok(None);
    };
    let mut keys = Spool::new(NOTED_KEYS_MEMORY);
    for key in noted {
        keys.push(key)?;
    }
    Ok(Some(keys))
}
