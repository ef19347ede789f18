//! The work that a record calls for on the keeper's own memcached.

use std::collections::HashSet;
use std::io;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

use super::KeeperStatus;
use super::copier::Copier;
use super::dump;
use super::inbox::Inbox;
use super::journal::Journal;
use super::spool::Spool;
use super::transfer::Kind;
use crate::handoff::{Epoch, Job, LEASE_WAIT, Phase, Progress, Record, Stage, Stamp};
use crate::ring::{Identity, Ring};
use crate::status::lock;

const BATCH: usize = 512;
/// Written keys beyond this many go to the spool, where repeats are not merged.
const MOST_WRITTEN: usize = 50_000;
const IDLE: Duration = Duration::from_millis(2);
/// Requests for moving keys wait during the switch, so a new owner that lags loses its copies instead.
const LAST_COPY_WITHIN: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_secs(1);

/// What every job works with.
pub struct Workshop {
    pub me: Identity,
    pub memcached: SocketAddr,
    pub copy_rate: Option<NonZeroU32>,
    pub inbox: Arc<Inbox>,
    pub status: Arc<KeeperStatus>,
}

/// Dropping it stops the job.
pub struct Running {
    id: u64,
    stage: watch::Sender<Stage>,
    progress: watch::Receiver<Option<Progress>>,
    _task: JoinSet<()>,
}

impl Running {
    pub fn start(Job { id, record }: Job, workshop: Arc<Workshop>) -> Self {
        let ((stage, stages), (reports, progress)) = (watch::channel(Stage::Copy), watch::channel(None));
        let mut task = JoinSet::new();
        task.spawn(async move { Work::new(record, workshop, stages, reports).await.run().await });
        Self { id, stage, progress, _task: task }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn set_stage(&self, stage: &Stage) {
        if *self.stage.borrow() != *stage {
            self.stage.send_replace(stage.clone());
        }
    }

    pub fn progress(&self) -> Option<(u64, Progress)> {
        self.progress.borrow().map(|progress| (self.id, progress))
    }
}

/// The keys that are still to be copied.
#[derive(Default)]
struct Backlog {
    /// Writes from before the dump are in the dump.
    dumping: bool,
    listed: Spool,
    written: HashSet<Vec<u8>>,
}

impl Backlog {
    fn note_write(&mut self, key: &[u8]) -> io::Result<()> {
        match self.dumping {
            true if self.written.len() >= MOST_WRITTEN => return self.listed.push(key),
            true => _ = self.written.insert(key.into()),
            false => {}
        }
        Ok(())
    }

    /// Some written keys, and up to `listed` of the others.
    fn take(&mut self, listed: usize) -> io::Result<Vec<Vec<u8>>> {
        let mut keys: Vec<_> = self.written.extract_if(|_| true).take(BATCH).collect();
        for _ in 0..listed {
            let Some(key) = self.listed.pop()? else { break };
            keys.push(key.into());
        }
        Ok(keys)
    }
}

struct Work {
    record: Record,
    workshop: Arc<Workshop>,
    from: Option<Arc<Ring>>,
    to: Option<Arc<Ring>>,
    stage: watch::Receiver<Stage>,
    progress: watch::Sender<Option<Progress>>,
    started: Instant,
}

impl Work {
    async fn new(
        record: Record,
        workshop: Arc<Workshop>,
        stage: watch::Receiver<Stage>,
        progress: watch::Sender<Option<Progress>>,
    ) -> Self {
        let build = |epoch: Option<&Epoch>| epoch.map(|epoch| workshop.status.rings.build(&epoch.roster));
        let (from, to) = (build(record.ring.as_ref()), build(record.handoff.as_ref().map(|handoff| &handoff.to)));
        workshop.inbox.close().await;
        workshop.status.keys_left.store(0, Relaxed);
        Self { record, workshop, from, to, stage, progress, started: Instant::now() }
    }

    fn gives_me(&self, ring: &Ring, key: &[u8]) -> bool {
        ring.owner_identity(key) == Some(&self.workshop.me)
    }

    /// Before the first ring, proxies go by discovery, and the member keeps what that ring will give it.
    fn serves(&self, key: &[u8]) -> bool {
        match (&self.from, &self.to) {
            (Some(from), _) => self.record.is_holding() && self.gives_me(from, key),
            (None, to) => to.as_ref().is_none_or(|to| self.gives_me(to, key)),
        }
    }

    async fn reached(&self, stage: impl Fn(&Stage) -> bool) -> Stage {
        let reached = self.stage.clone().wait_for(stage).await.map(|stage| stage.clone()).ok();
        match reached {
            Some(stage) => stage,
            None => std::future::pending().await,
        }
    }

    async fn run(&self) {
        let (Some(handoff), Some(to)) = (&self.record.handoff, &self.to) else {
            if let Some(ring) = &self.record.ring {
                // It would expire by itself.
                let _ =
                    async { Journal::connect(self.workshop.memcached, ring.stamp).await?.delete_gate().await }.await;
                self.purge(|key| self.serves(key)).await;
            }
            return;
        };
        let resumed = handoff.phase == Phase::Released;
        if !resumed && let Err(error) = self.give(handoff.to.stamp, to).await {
            warn!(%error, "the handoff must be begun again");
            self.progress.send_replace(Some(Progress::Broken));
            return;
        }
        let Stage::Settle(released) = self.reached(|stage| matches!(stage, Stage::Settle(_))).await else { return };
        let senders = self.workshop.inbox.close().await;
        let trusted = |sender: &Identity| !resumed && senders.get(sender) == Some(&true) && released.contains(sender);
        if resumed || !senders.keys().all(trusted) {
            let is_copy =
                |key: &[u8]| self.from.as_ref().and_then(|from| from.owner_identity(key)).is_some_and(trusted);
            self.purge(|key| self.gives_me(to, key) && (self.serves(key) || is_copy(key))).await;
        }
        self.progress.send_replace(Some(Progress::Settled));
    }

    /// Nothing may go on until a purge has succeeded.
    async fn purge(&self, keep: impl Fn(&[u8]) -> bool) {
        loop {
            match dump::purge(self.workshop.memcached, &keep).await {
                Ok(0) => return,
                Ok(keys) => {
                    self.workshop.status.keys_purged.fetch_add(keys, Relaxed);
                    return info!(keys, "purged keys that this member does not own");
                }
                Err(error) => warn!(%error, "cannot purge"),
            }
            sleep(RETRY).await;
        }
    }

    async fn give(&self, handoff: Stamp, to: &Arc<Ring>) -> io::Result<()> {
        let backlog = Mutex::new(Backlog::default());
        let note_write = |key: &[u8]| lock(&backlog).note_write(key);
        let mut journal = Journal::connect(self.workshop.memcached, handoff).await?;
        journal.create().await?;
        let overdue = async {
            self.reached(|stage| *stage != Stage::Copy).await;
            sleep(LAST_COPY_WITHIN).await;
        };
        let copier = tokio::select! {
            copier = self.copy(handoff, to, &backlog) => Some(copier?),
            Err(error) = journal.follow(note_write) => return Err(error),
            () = overdue => None,
        };
        Journal::connect(self.workshop.memcached, handoff).await?.seal(note_write).await?;
        if let Some(mut copier) = copier {
            let finish = async {
                while let keys @ [_, ..] = &lock_and_take(&backlog, BATCH)?[..] {
                    copier.copy(keys).await?;
                }
                io::Result::Ok(copier.confirm(Kind::Done).await)
            };
            if !matches!(timeout(LAST_COPY_WITHIN, finish).await, Ok(Ok(true))) {
                warn!("some new owners did not get the last writes, and will discard their copies");
            }
        }
        self.progress.send_replace(Some(Progress::Sealed));
        Ok(())
    }

    /// Copies the moving keys, and then their writes until the switch begins.
    async fn copy(&self, handoff: Stamp, to: &Arc<Ring>, backlog: &Mutex<Backlog>) -> io::Result<Copier> {
        let Workshop { memcached, copy_rate, inbox, status, .. } = &*self.workshop;
        // Leftovers of an earlier ring would come to life with the keys that this member gains.
        self.purge(|key| self.serves(key)).await;
        inbox.open(handoff);
        // From then on, every write to a moving key is journaled.
        sleep_until(self.started + LEASE_WAIT).await;
        lock(backlog).dumping = true;
        let began = Instant::now();
        if self.record.is_holding() {
            let moves = |key: &[u8]| self.serves(key) && !self.gives_me(to, key);
            dump::list(*memcached, |key| if moves(key) { lock(backlog).listed.push(key) } else { Ok(()) }).await?;
        }
        let keys = lock(backlog).listed.len();
        let mut copier = Copier::new(self.workshop.clone(), handoff, to.clone()).await?;
        let rate = copy_rate.map(NonZeroU32::get);
        let batch = rate.map_or(BATCH, |rate| (rate as usize / 50).clamp(1, BATCH));
        let mut next_batch = Instant::now();
        while let left @ 1.. = { lock(backlog).listed.len() } {
            status.keys_left.store(left, Relaxed);
            let due = Instant::now() >= next_batch;
            if let Some(rate) = rate.filter(|_| due) {
                next_batch = next_batch.max(Instant::now() - 10 * IDLE) + Duration::from_secs(batch as u64) / rate;
            }
            copy_some(&mut copier, backlog, if due { batch } else { 0 }).await?;
        }
        status.keys_left.store(0, Relaxed);
        let lossy = !copier.confirm(Kind::Sync).await;
        info!(keys, seconds = began.elapsed().as_secs_f64(), "copied the moving keys");
        self.progress.send_replace(Some(Progress::Copied { lossy }));
        while *self.stage.borrow() == Stage::Copy {
            copy_some(&mut copier, backlog, BATCH).await?;
        }
        Ok(copier)
    }
}

fn lock_and_take(backlog: &Mutex<Backlog>, listed: usize) -> io::Result<Vec<Vec<u8>>> {
    lock(backlog).take(listed)
}

async fn copy_some(copier: &mut Copier, backlog: &Mutex<Backlog>, listed: usize) -> io::Result<()> {
    let keys = lock_and_take(backlog, listed)?;
    if keys.is_empty() {
        copier.flush().await;
        sleep(IDLE).await;
    }
    copier.copy(&keys).await
}
