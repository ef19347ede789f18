//! Performs a job's tasks, in the order that its [`Work`] gives them.

use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::sleep;
use tracing::{debug, info, trace, warn};

use crate::clock;
use crate::handoff::{EpochId, JobTask, Keep, Ownership, Record, TaskOutcome, Work};
use crate::keeper::context::JobContext;
use crate::keeper::journal::{JournalDriver, notes};
use crate::keeper::link::transfer::MessageKind;
use crate::keeper::memcached::purge;
use crate::keeper::sending::backlog::Backlog;
use crate::keeper::sending::copier::Copier;
use crate::keeper::sending::owner_streams::OwnerStreams;
use crate::keeper::sending::sender::Sender;
use crate::keeper::status::losses::Loss;
use crate::ring::Ring;
use crate::sync::lock;

/// How often a job with nothing to do asks for a task, in a small ring.
const POLL_INTERVAL: Duration = Duration::from_millis(2);
const OVERDUE_POLL_INTERVAL: Duration = Duration::from_millis(50);
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// Runs the job for `record` to its end. A failure reaches the machine through `work`.
pub async fn run(
    record: Record,
    old_items: Vec<String>,
    work: Arc<Mutex<Work>>,
    context: Arc<JobContext>,
) {
    debug!(%record, "starting a job");
    // Copies for the last job's handoff must not arrive during this job's purge, or after it.
    context.inbox.close().await;
    context.status.keys_left.store(0, Relaxed);

    if let Err(error) = JobRunner::run(&record, &old_items, work.clone(), context).await {
        warn!(%error, "the handoff must be begun again");
        lock(&work).handle_failure();
    }
}

struct JobRunner {
    work: Arc<Mutex<Work>>,
    ownership: Ownership,
    context: Arc<JobContext>,
}

impl JobRunner {
    async fn run(
        record: &Record,
        old_items: &[String],
        work: Arc<Mutex<Work>>,
        context: Arc<JobContext>,
    ) -> io::Result<()> {
        let runner = Self {
            work,
            ownership: context.ownership(record).await?,
            context,
        };
        if let Some(handoff) = &record.handoff
            && let Some(new_ring) = runner.ownership.to.clone()
        {
            return runner.hand_over(handoff.to.id, new_ring).await;
        }
        runner.clean_up(old_items).await;
        Ok(())
    }

    fn next_task(&self) -> Option<JobTask> {
        lock(&self.work).next_task(clock::now())
    }

    /// The job when no handoff runs: deletes the last journal, and the keys of other members.
    async fn clean_up(&self, old_items: &[String]) {
        let _cleaner = self.context.status.cleaners.clone();
        if let Err(error) = notes::delete_with(&self.context.memcached, old_items).await {
            debug!(%error, "the items of the last handoffs are left to expire");
        }
        while let Some(JobTask::Purge { keep, exact }) = self.next_task() {
            self.purge(&keep, exact).await;
            lock(&self.work).handle_outcome(TaskOutcome::Done, clock::now());
        }
    }

    /// The job during a handoff. The journal puts written keys into the backlog, while the tasks
    /// take them out and copy them.
    async fn hand_over(&self, handoff: EpochId, new_ring: Arc<Ring>) -> io::Result<()> {
        let backlog = Mutex::new(Backlog::default());
        let streams = OwnerStreams::new(self.context.clone(), self.work.clone(), handoff, new_ring);
        let copier = Copier::new(self.context.clone(), streams);
        let sender = Sender::new(copier, &self.ownership, &backlog, &self.context, &self.work);
        tokio::try_join!(
            self.follow_journal(handoff, &backlog),
            self.perform_tasks(handoff, sender)
        )?;
        Ok(())
    }

    async fn follow_journal(&self, handoff: EpochId, backlog: &Mutex<Backlog>) -> io::Result<()> {
        // A job that begins after the release needs no journal. It must not even connect, since a
        // failure could not be mended by beginning again.
        if lock(&self.work).journal_reader.is_none() {
            return Ok(());
        }

        let on_written = |key: &[u8]| {
            if self.ownership.moves(key) {
                lock(backlog).push(key)?;
            }
            Ok(())
        };
        let memcached = &self.context.memcached;
        let journal = JournalDriver::connect(memcached, handoff, &self.work, on_written).await?;
        journal.follow().await
    }

    async fn perform_tasks(&self, handoff: EpochId, mut sender: Sender<'_>) -> io::Result<()> {
        while !lock(&self.work).is_over() {
            let Some(task) = self.next_task() else {
                let slowdown = lock(&self.work).slowdown();
                sleep(POLL_INTERVAL * slowdown).await;
                continue;
            };

            let began = clock::now();
            let outcome = tokio::select! {
                biased;
                outcome = self.perform(&task, handoff, &mut sender) => outcome?,
                () = self.until_overdue() => TaskOutcome::Stopped,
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

    /// Returns when the switch has taken so long that the running task must be cut off.
    async fn until_overdue(&self) {
        while !lock(&self.work).is_overdue(clock::now()) {
            sleep(OVERDUE_POLL_INTERVAL).await;
        }
    }

    /// The tasks stand here in the order in which a handoff meets them.
    async fn perform(
        &self,
        task: &JobTask,
        handoff: EpochId,
        sender: &mut Sender<'_>,
    ) -> io::Result<TaskOutcome> {
        let inbox = &self.context.inbox;
        match task {
            JobTask::Purge { keep, exact } => {
                self.purge(keep, *exact).await;
                Ok(TaskOutcome::Done)
            }
            JobTask::OpenInbox => {
                inbox.open(handoff);
                Ok(TaskOutcome::Done)
            }
            JobTask::CopyAll => sender.copy_all().await,
            JobTask::CopyWrites => sender.copy_writes().await,
            JobTask::Resend => sender.resend().await,
            JobTask::Mend => {
                let keys = sender.mend().await?;
                self.context.status.journal_gaps.fetch_add(1, Relaxed);
                info!(
                    keys,
                    "mended a gap in the journal, after a flush or the loss of an entry"
                );
                Ok(TaskOutcome::Done)
            }
            JobTask::CopyLastWrites => sender.copy_last_writes(MessageKind::Sync).await,
            JobTask::Finish => {
                let outcome = sender.copy_last_writes(MessageKind::Done).await?;
                sender.report_undelivered();
                Ok(outcome)
            }
            JobTask::GiveUp => {
                warn!(
                    "the new owners did not get the last writes in time, \
                     and will discard their copies"
                );
                sender.report_undelivered();
                Ok(TaskOutcome::Done)
            }
            JobTask::BarSenders(members) => Ok(TaskOutcome::Senders(inbox.bar(members))),
            JobTask::CloseInbox => Ok(TaskOutcome::Senders(inbox.close().await)),
        }
    }

    /// Deletes all keys but those to `keep`. Nothing may go on until that has succeeded.
    async fn purge(&self, keep: &Keep, exact: bool) {
        let status = &self.context.status;
        // A key that goes although the new ring gives it to this member is a copy that is not
        // trusted.
        let discarded = AtomicU64::new(0);
        let keeps = |key: &[u8]| {
            let is_kept = self.ownership.keeps(keep, key);
            if !is_kept && *keep != Keep::Served && self.ownership.stays(key) {
                discarded.fetch_add(1, Relaxed);
            }
            is_kept
        };
        let mut keys = 0;
        let mut count = |deleted| {
            keys += deleted;
            status.keys_purged.fetch_add(deleted, Relaxed);
        };

        while let Err(error) = purge::run(&self.context.memcached, exact, keeps, &mut count).await {
            warn!(%error, "cannot purge");
            sleep(RETRY_DELAY).await;
        }

        let discarded = discarded.into_inner().min(keys);
        status.losses.report(Loss::Discarded, discarded);
        if keys > 0 {
            info!(keys, "purged keys that this member does not own");
        }
    }
}
