//! Performs the [`Work`] that a record calls for on the keeper's own memcached.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::sleep;
use tracing::{debug, info, trace, warn};

use super::context::JobContext;
use super::journal::{self, JournalDriver};
use super::link::transfer::MessageKind;
use super::memcached::dump;
use super::sending::backlog::Backlog;
use super::sending::copier::Copier;
use super::sending::owner_streams::OwnerStreams;
use super::sending::sender::Sender;
use super::status::losses::Loss;
use crate::clock;
use crate::handoff::{
    EpochId, Job, JobTask, JournalReader, Keep, Machine, Outcome, Ownership, Record, Stage, Work,
};
use crate::ring::Ring;
use crate::sync::lock;
use crate::time::Time;

const POLL_INTERVAL: Duration = Duration::from_millis(2);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// Further items of abandoned handoffs are left to expire.
const MAX_OLD_ITEMS: usize = 1024;

/// Dropping it stops the job.
pub struct RunningJob {
    pub id: u64,
    work: Arc<Mutex<Work>>,
    /// The gates, journals and tallies that earlier jobs have left, and that this one does not delete.
    old_items: Vec<String>,
    _task: JoinSet<()>,
}

impl RunningJob {
    pub fn start(job: Job, previous: Option<Self>, context: Arc<JobContext>) -> Self {
        let mut old_items = previous.as_ref().map(Self::items).unwrap_or_default();
        if previous.is_none() {
            // An earlier process may have stopped between its release and this clean-up.
            old_items.extend(job.record.decided().map(|epoch| epoch.id.gate_key()));
        }
        let to_delete = if job.record.handoff.is_none() {
            std::mem::take(&mut old_items)
        } else {
            Vec::new()
        };
        let has_leftovers = previous.is_none_or(|previous| lock(&previous.work).has_leftovers());
        let work = Arc::new(Mutex::new(Work::new(&job, has_leftovers, clock::now())));
        let mut task = JoinSet::new();
        task.spawn(run(job.record, to_delete, work.clone(), context));
        Self {
            id: job.id,
            work,
            old_items,
            _task: task,
        }
    }

    /// The keys of what this job and the abandoned ones before it have stored, the latest first.
    fn items(&self) -> Vec<String> {
        let own = lock(&self.work)
            .journal_reader
            .as_ref()
            .map(JournalReader::item_keys)
            .unwrap_or_default();
        own.into_iter()
            .chain(self.old_items.iter().cloned())
            .take(MAX_OLD_ITEMS)
            .collect()
    }

    pub fn steer(&self, stage: &Stage, deadline: Time) {
        let work = &mut *lock(&self.work);
        work.set_stage(stage, clock::now());
        work.deadline = deadline;
    }

    pub fn report(&self, machine: &mut Machine, now: Time) {
        let work = lock(&self.work);
        machine.handle_progress(self.id, work.progress(now));
        machine.handle_delivered(self.id, work.delivered());
    }
}

async fn run(
    record: Record,
    old_items: Vec<String>,
    work: Arc<Mutex<Work>>,
    context: Arc<JobContext>,
) {
    debug!(%record, "starting a job");
    context.inbox.close().await;
    context.status.keys_left.store(0, Relaxed);
    let perform = async {
        let worker = Worker {
            work: work.clone(),
            ownership: context.ownership(&record).await?,
            context: context.clone(),
        };
        match record.handoff.as_ref().zip(worker.ownership.to.clone()) {
            Some((handoff, to)) => worker.hand_over(handoff.to.id, to).await?,
            None => worker.clean_up(&old_items).await,
        }
        io::Result::Ok(())
    };
    if let Err(error) = perform.await {
        warn!(%error, "the handoff must be begun again");
        lock(&work).handle_failure();
    }
}

struct Worker {
    work: Arc<Mutex<Work>>,
    ownership: Ownership,
    context: Arc<JobContext>,
}

impl Worker {
    fn slowdown(&self) -> u32 {
        lock(&self.work).slowdown()
    }

    /// The job when no handoff runs.
    async fn clean_up(&self, old_items: &[String]) {
        if let Err(error) = journal::delete_items(&self.context.memcached, old_items).await {
            debug!(%error, "the items of the last handoffs are left to expire");
        }
        while let Some(JobTask::Purge { keep, exact }) =
            { lock(&self.work).next_task(clock::now()) }
        {
            self.purge(&keep, exact).await;
            lock(&self.work).handle_outcome(Outcome::Done, clock::now());
        }
    }

    async fn hand_over(&self, handoff: EpochId, to: Arc<Ring>) -> io::Result<()> {
        let backlog = Mutex::new(Backlog::default());
        let follow_journal = async {
            // After its release a job needs no journal, and a failure could not be mended by beginning again.
            if lock(&self.work).journal_reader.is_none() {
                return Ok(());
            }
            let each = |key: &[u8]| {
                if self.ownership.moves(key) {
                    lock(&backlog).push(key)
                } else {
                    Ok(())
                }
            };
            JournalDriver::connect(&self.context.memcached, handoff, each)
                .await?
                .follow(&self.work)
                .await
        };
        let copier = Copier::new(
            self.context.clone(),
            OwnerStreams::new(self.context.clone(), self.work.clone(), handoff, to),
        );
        let sender = Sender::new(copier, &self.ownership, &backlog, &self.context);
        tokio::try_join!(follow_journal, self.perform_tasks(handoff, sender)).map(drop)
    }

    async fn perform_tasks(&self, handoff: EpochId, mut sender: Sender<'_>) -> io::Result<()> {
        while !lock(&self.work).is_over() {
            let Some(task) = ({ lock(&self.work).next_task(clock::now()) }) else {
                sleep(POLL_INTERVAL * self.slowdown()).await;
                continue;
            };
            let overdue = async {
                while !lock(&self.work).is_overdue(clock::now()) {
                    sleep(25 * POLL_INTERVAL).await;
                }
            };
            let began = clock::now();
            let outcome = tokio::select! {
                biased;
                outcome = self.perform(&task, handoff, &mut sender) => outcome?,
                () = overdue => Outcome::Stopped,
            };
            let took = clock::now().since(began);
            // Written keys are copied in turns, many times a second.
            if task == JobTask::CopyWrites {
                trace!(?outcome, ?took, "copied the written keys");
            } else {
                debug!(?task, ?outcome, ?took, "finished a task");
            }
            lock(&self.work).handle_outcome(outcome, clock::now());
        }
        Ok(())
    }

    async fn perform(
        &self,
        task: &JobTask,
        handoff: EpochId,
        sender: &mut Sender<'_>,
    ) -> io::Result<Outcome> {
        match task {
            JobTask::Purge { keep, exact } => self.purge(keep, *exact).await,
            JobTask::OpenInbox => self.context.inbox.open(handoff),
            JobTask::CopyAll => return sender.copy_all(&self.work).await,
            JobTask::Resend => return sender.resend(&self.work).await,
            JobTask::Mend => {
                let keys = sender.mend().await?;
                self.context.status.journal_gaps.fetch_add(1, Relaxed);
                info!(
                    keys,
                    "mended a gap in the journal, after a flush or the loss of an entry"
                );
            }
            JobTask::CopyWrites => {
                return sender
                    .copy_writes(self.slowdown(), || lock(&self.work).should_stop())
                    .await;
            }
            JobTask::CopyLastWrites => return sender.drain(MessageKind::Sync).await,
            JobTask::Finish => {
                let outcome = sender.drain(MessageKind::Done).await?;
                sender.report_undelivered();
                return Ok(outcome);
            }
            JobTask::GiveUp => {
                warn!(
                    "the new owners did not get the last writes in time, and will discard their copies"
                );
                sender.report_undelivered();
            }
            JobTask::BarSenders(members) => {
                return Ok(Outcome::Senders(self.context.inbox.bar(members)));
            }
            JobTask::CloseInbox => return Ok(Outcome::Senders(self.context.inbox.close().await)),
        }
        Ok(Outcome::Done)
    }

    /// Nothing may go on until a purge has succeeded.
    async fn purge(&self, keep: &Keep, exact: bool) {
        let JobContext {
            memcached, status, ..
        } = &*self.context;
        let discarded = AtomicU64::new(0);
        let keeps = |key: &[u8]| {
            let keeps = self.ownership.keeps(keep, key);
            if !keeps && *keep != Keep::Served && self.ownership.stays(key) {
                discarded.fetch_add(1, Relaxed);
            }
            keeps
        };
        let mut keys = 0;
        let mut count = |deleted| {
            keys += deleted;
            status.keys_purged.fetch_add(deleted, Relaxed);
        };
        while let Err(error) = dump::purge(memcached, exact, keeps, &mut count).await {
            warn!(%error, "cannot purge");
            sleep(RETRY_DELAY).await;
        }
        status
            .losses
            .report(Loss::Discarded, discarded.into_inner().min(keys));
        if keys > 0 {
            info!(keys, "purged keys that this member does not own");
        }
    }
}
