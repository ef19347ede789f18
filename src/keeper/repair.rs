//! Performs the [`RepairJob`]s of a member that is part of a replica.
//!
//! The keeper runs a proxy's engine for this, with a pool for each replica. That decides when a repair is due, and
//! checks or fills each key. This file only lists the keys.

use std::convert::Infallible;
use std::io;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::time::sleep;
use tracing::{info, warn};

use super::key_sets::spool::Spool;
use super::memcached::dump::{self, Effort, Order};
use super::settings::Settings;
use super::status::KeeperStatus;
use super::status::losses::Loss;
use crate::engine::{self, Call, CallReply};
use crate::net::{Advertised, Calls, Endpoint, Proxy};
use crate::pools::{PoolList, PoolSet};
use crate::replication::{RepairJob, RepairLink};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// The keys in flight at a time. Those that fail, mostly for want of memory, are tried again in the next smaller size.
const BATCH_SIZES: [usize; 3] = [128, 8, 1];
/// Keys that fail so often, such as those that memcached has no memory for, are given up.
const MAX_REFILLS: u32 = 3;
/// After these the member lacks keys that it has room for.
const REPAIRABLE_LOSSES: [Loss; 4] = [
    Loss::Deadline,
    Loss::Undelivered,
    Loss::Discarded,
    Loss::Emptied,
];

pub struct Repairs {
    memcached: Endpoint,
    copy_rate: Option<NonZeroU32>,
    status: Arc<KeeperStatus>,
    link: Arc<RepairLink>,
    calls: Calls,
    pools: PoolList,
    _running: (Proxy, PoolSet),
}

impl Repairs {
    pub async fn start(settings: &Settings, status: Arc<KeeperStatus>) -> anyhow::Result<Self> {
        let link = Arc::new(RepairLink::new(settings.name.clone()));
        let engine = engine::Settings {
            repair: Some(link.clone()),
            ..engine::Settings::default()
        };
        let proxy = Proxy::start(engine, 1, Advertised::new(None))?;
        let mut pools = PoolSet::new();
        pools.apply(settings.replicas.clone(), &proxy).await?;
        let memcached = settings.memcached.clone();
        let copy_rate = settings.copy_rate;
        Ok(Self {
            memcached,
            copy_rate,
            status,
            link,
            calls: proxy.calls(),
            pools: pools.list(),
            _running: (proxy, pools),
        })
    }

    pub fn pools(&self) -> PoolList {
        self.pools.clone()
    }

    pub async fn run(self) -> Infallible {
        tokio::select! {
            never = self.watch_for_losses() => never,
            never = self.perform_jobs() => never,
        }
    }

    /// The other keepers report a member that is away for long. Only this one notices a quick restart.
    async fn watch_for_losses(&self) -> Infallible {
        let count = || {
            self.status.reconnections.load(Relaxed)
                + REPAIRABLE_LOSSES
                    .map(|loss| self.status.losses.count(loss))
                    .iter()
                    .sum::<u64>()
        };
        let mut known = count();
        loop {
            sleep(POLL_INTERVAL).await;
            self.link
                .has_lost_keys
                .fetch_or(std::mem::replace(&mut known, count()) != known, Relaxed);
        }
    }

    async fn perform_jobs(&self) -> Infallible {
        loop {
            sleep(POLL_INTERVAL).await;
            let job = self.link.job().filter(|job| self.fits(job));
            self.status.repairs.is_running.store(job.is_some(), Relaxed);
            let Some(job) = job else { continue };
            let is_superseded = async {
                while self.link.job().is_some_and(|current| current.id == job.id) {
                    sleep(POLL_INTERVAL).await;
                }
            };
            tokio::select! {
                () = is_superseded => info!("the repair must be begun again, since its ring or its mark has changed"),
                result = self.perform(&job) => if let Err(error) = result {
                    warn!(%error, "cannot repair this member");
                    sleep(RETRY_DELAY).await;
                }
            }
        }
    }

    fn fits(&self, job: &RepairJob) -> bool {
        self.status
            .state()
            .record
            .is_some_and(|record| job.fits(&record))
    }

    async fn perform(&self, job: &RepairJob) -> io::Result<()> {
        let began = Instant::now();
        let counts = &self.status.repairs;
        let own = dump::list_at(&self.memcached, Effort::Exact, |key| {
            job.covers(key).then_some(Order::ColdestFirst)
        })
        .await?;
        if !self.fits(job) {
            return Err(io::Error::other(
                "its ring has changed while its keys were listed",
            ));
        }
        let (deleted, unchecked) = self.call_for_each(own, Call::Check).await?;
        counts.keys_deleted.fetch_add(deleted, Relaxed);
        if unchecked > 0 {
            return Err(io::Error::other(format!(
                "{unchecked} of its keys could not be compared with another replica's"
            )));
        }
        // A replica that lacks keys must not become the home, so a source that cannot be reached is waited for.
        let mut filled = 0;
        let mut rounds = 1;
        loop {
            match self.refill(job, &mut filled).await {
                Ok(failed) if failed == 0 || rounds == MAX_REFILLS => {
                    break self.status.losses.report(Loss::Unfilled, failed);
                }
                Ok(_) => rounds += 1,
                Err(error) => warn!(%error, "cannot refill this member yet"),
            }
            sleep(RETRY_DELAY).await;
        }
        counts.finished.fetch_add(1, Relaxed);
        info!(
            deleted,
            filled,
            seconds = began.elapsed().as_secs_f64(),
            "repaired this member"
        );
        self.link.finish(job);
        Ok(())
    }

    /// Returns how many keys could not be filled.
    async fn refill(&self, job: &RepairJob, filled: &mut u64) -> io::Result<u64> {
        let mut all_failed = 0;
        for source in self.sources() {
            let keys = dump::list_at(&source, Effort::Thorough, |key| {
                job.covers(key).then_some(Order::ColdestFirst)
            })
            .await;
            let keys = keys.map_err(|error| {
                io::Error::other(format!(
                    "cannot list the keys of {}: {error}",
                    source.address
                ))
            })?;
            let (stored, failed) = self.call_for_each(keys, Call::Refill).await?;
            self.status.repairs.keys_filled.fetch_add(stored, Relaxed);
            *filled += stored;
            all_failed += failed;
        }
        Ok(all_failed)
    }

    /// The members of the first replica that is trusted.
    fn sources(&self) -> Vec<Endpoint> {
        let pools = self.pools.get();
        let source = pools.iter().find(|pool| {
            pool.status
                .replica
                .as_ref()
                .is_some_and(|it| it.is_trusted.load(Relaxed))
        });
        let Some((pool, status)) = source.and_then(|pool| Some((pool, pool.status.ring()?))) else {
            return Vec::new();
        };
        status
            .ring
            .roster()
            .identities()
            .map(|member| pool.connector().endpoint(member.address))
            .collect()
    }

    /// Returns how many of the keys were changed, and how many calls have failed.
    async fn call_for_each(
        &self,
        mut keys: Spool,
        call: fn(Vec<u8>) -> Call,
    ) -> io::Result<(u64, u64)> {
        let mut changed = 0;
        let mut failed = 0;
        while keys.len() > 0 {
            let mut left = keys.pop_some(BATCH_SIZES[0])?;
            let pause = self
                .copy_rate
                .map(|rate| sleep(Duration::from_secs(left.len() as u64) / rate.get()));
            for size in BATCH_SIZES {
                for batch in std::mem::take(&mut left).chunks(size) {
                    let replies = self
                        .calls
                        .read(batch.iter().cloned().map(call).collect())
                        .await?;
                    changed += replies
                        .iter()
                        .filter(|&reply| *reply == CallReply::Done)
                        .count() as u64;
                    let failures = batch
                        .iter()
                        .zip(replies)
                        .filter(|(_, reply)| *reply == CallReply::Unavailable);
                    left.extend(failures.map(|(key, _)| key.clone()));
                }
            }
            failed += left.len() as u64;
            futures::future::OptionFuture::from(pause).await;
        }
        Ok((changed, failed))
    }
}
