//! The order of a keeper's work on its own memcached, for one [`Job`]: purge, open the inbox, copy,
//! finish, and discard the copies that cannot be trusted.
//!
//! Every member goes through all steps, since it may both give and gain keys. The driver performs
//! each [`Work::next_task`] and reports its [`TaskOutcome`]. Beside that it runs the commands of
//! the [`JournalReader`], and collects the written keys.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::catch_up::CatchUp;
use super::dumps::Dumps;
use super::job::{Job, Progress, Stage};
use super::journal_reader::JournalReader;
use super::ownership::Keep;
use super::record::{Phase, Record};
use super::rule::Rule;
use super::task::{Delivery, JobTask, TaskOutcome};
use super::timing::LEASE_WAIT;
use crate::membership::Identity;
use crate::time::Time;

/// A copy that begins after the deadline still gets this long.
const LEAST_COPY_TIME: Duration = Duration::from_millis(250);
/// If [`Stage::Finish`] takes longer, the keeper releases without saying "done". The others would
/// soon fence it.
const SWITCH_TIMEOUT: Duration = Duration::from_secs(3);

/// How far the job has got, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
enum WorkStep {
    Purging,
    OpeningInbox,
    /// Giving keys away, until "done" has been said.
    Copying,
    /// Waiting for the others to release, while their copies still arrive.
    Finished,
    /// Deleting all copies but those from these old owners.
    Discarding(BTreeSet<Identity>),
    Over,
    Failed,
}

/// The kind of record that the job began with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum JobKind {
    /// The record has no handoff, so the job only frees memory.
    Tidy,
    /// The member takes part in a handoff. It `may_gain` keys if it is on the new ring.
    Handoff { may_gain: bool },
    /// The member had released already, so the job knows nothing of the copies that it holds.
    Resumed,
}

/// The task that the driver is performing.
#[derive(Debug)]
struct RunningTask {
    task: JobTask,
    began: Time,
    /// When the task began, the written keys covered all writes until this time.
    read_until: Time,
}

/// Decides what the driver does next for one job, and tells the machine how far that has got.
#[derive(Debug)]
pub struct Work {
    /// `None` if the job has no handoff, or only the end of one.
    pub journal_reader: Option<JournalReader>,
    /// At this time the keeper votes, whatever is left. A key that was not copied is a miss.
    pub deadline: Time,
    kind: JobKind,
    step: WorkStep,
    stage: Stage,
    running: Option<RunningTask>,
    /// When the machine first asked for [`Stage::Finish`] or a later stage.
    finish_began: Time,
    /// The last writes have been copied since the gate was closed.
    is_drained: bool,
    /// When the leases from before this handoff have ended. From then on, every write of a moving
    /// key has a permit.
    leases_end: Time,
    dumps: Dumps,
    catch_up: CatchUp,
    /// The new ring's [`Epoch::slowdown`](super::Epoch::slowdown).
    slowdown: u32,
    /// What the last copy reported of its streams.
    delivery: Delivery,
    /// Keys may have been given away. They stay in memcached as leftovers.
    moved: bool,
    /// The released members that have been barred from the inbox, and those of them whose keys can
    /// be served.
    barred: BTreeSet<Identity>,
    delivered: BTreeSet<Identity>,
    /// An earlier job may have left keys behind, and no exact purge has removed them since.
    has_leftovers: bool,
}

impl Work {
    /// `has_leftovers` is the last job's [`Self::has_leftovers`]. For a keeper's first job it is
    /// true.
    pub fn new(Job { record, .. }: &Job, has_leftovers: bool, now: Time) -> Self {
        let handoff = record.handoff.as_ref();
        let kind = match handoff {
            None => JobKind::Tidy,
            Some(handoff) if handoff.phase == Phase::Released => JobKind::Resumed,
            Some(handoff) => JobKind::Handoff {
                may_gain: handoff.to.roster.contains(&record.member),
            },
        };
        let step = match kind {
            JobKind::Resumed => WorkStep::Finished,
            JobKind::Tidy if record.ring.is_none() => WorkStep::Over,
            JobKind::Tidy | JobKind::Handoff { .. } => WorkStep::Purging,
        };
        let journal_reader = match handoff {
            Some(handoff) if kind != JobKind::Resumed => Some(JournalReader::new(handoff.to.id)),
            _ => None,
        };
        let waits_for_leases = may_lose_keys(record) && Rule::LeaseWait.holds();

        Self {
            journal_reader,
            deadline: Time::NEVER,
            kind,
            step,
            stage: Stage::Copy,
            running: None,
            finish_began: Time::NEVER,
            is_drained: false,
            leases_end: if waits_for_leases {
                now + LEASE_WAIT
            } else {
                now
            },
            dumps: Dumps::default(),
            catch_up: CatchUp::default(),
            slowdown: handoff.map_or(1, |handoff| handoff.to.slowdown()),
            delivery: Delivery::Final,
            moved: false,
            barred: BTreeSet::new(),
            delivered: BTreeSet::new(),
            has_leftovers: has_leftovers || !record.is_holding(),
        }
    }

    /// Whether memcached may hold keys that the member does not serve, and that no exact purge has
    /// removed.
    pub fn has_leftovers(&self) -> bool {
        let may_hold_copies = self.kind != JobKind::Tidy && !self.is_over();
        self.has_leftovers || self.moved || may_hold_copies
    }

    /// The old owners that have released, and whose keys this member has either up to date or not
    /// at all.
    pub fn delivered(&self) -> &BTreeSet<Identity> {
        &self.delivered
    }

    pub fn is_over(&self) -> bool {
        self.step == WorkStep::Over
    }

    pub fn is_switching(&self) -> bool {
        self.stage != Stage::Copy
    }

    /// How many times longer the driver pauses when it finds nothing to do. There is no slowdown
    /// between the seal and "done", because requests wait then.
    pub fn slowdown(&self) -> u32 {
        if self.is_switching() && self.step != WorkStep::Finished {
            1
        } else {
            self.slowdown
        }
    }

    /// The driver has stopped the job after an error.
    pub fn handle_failure(&mut self) {
        self.step = WorkStep::Failed;
    }

    /// Takes what the machine wants of the job.
    pub fn set_stage(&mut self, stage: &Stage, now: Time) {
        if self.stage == *stage {
            return;
        }
        self.stage = stage.clone();
        match stage {
            Stage::Copy | Stage::Seal => self.is_drained = false,
            Stage::Finish | Stage::Await(_) | Stage::Settle(_) => {
                self.finish_began = self.finish_began.min(now);
            }
        }
        if let Some(journal_reader) = &mut self.journal_reader {
            journal_reader.set_stage(stage);
        }
    }

    /// Returns the task that the driver is to perform now, or `None` if there is none for now.
    pub fn next_task(&mut self, now: Time) -> Option<JobTask> {
        // Keys left over from an earlier ring must go first. They would be served as current if the
        // new ring gave them back.
        let may_gain = self.kind == JobKind::Handoff { may_gain: true };
        let exact = may_gain && self.has_leftovers && Rule::Purge.holds();

        let task = match (&self.step, &self.stage) {
            (WorkStep::Purging, _) if exact || self.kind == JobKind::Tidy => JobTask::Purge {
                keep: Keep::Served,
                exact,
            },
            (WorkStep::Purging | WorkStep::OpeningInbox, _) => JobTask::OpenInbox,
            (WorkStep::Copying, Stage::Copy) => self.next_copy(now)?,
            (WorkStep::Copying, _) => self.next_in_switch(now)?,
            (WorkStep::Finished, Stage::Await(released)) if *released != self.barred => {
                JobTask::BarSenders(released.clone())
            }
            (WorkStep::Finished, Stage::Settle(_)) => JobTask::CloseInbox,
            (WorkStep::Discarding(trusted), _) => JobTask::Purge {
                keep: Keep::CopiesFrom(trusted.clone()),
                exact: true,
            },
            (WorkStep::Finished | WorkStep::Over | WorkStep::Failed, _) => return None,
        };

        let read_until = match &self.journal_reader {
            Some(journal_reader) if self.is_whole() => journal_reader.read_until(),
            // Notes that are missing make no difference once a mend is needed anyway.
            _ => now,
        };
        self.running = Some(RunningTask {
            task: task.clone(),
            began: now,
            read_until,
        });
        Some(task)
    }

    /// The next task while clients still write the moving keys.
    fn next_copy(&mut self, now: Time) -> Option<JobTask> {
        // A proxy with an earlier lease writes without the journal. Only a dump that begins after
        // those leases have ended shows all such writes.
        if now < self.leases_end {
            return None;
        }

        let needs_dump = !self.is_whole() && self.dumps.is_due(self.complete_from(), now);
        if !self.dumps.is_first_done() {
            needs_dump.then_some(JobTask::CopyAll)
        } else if needs_dump {
            Some(JobTask::Mend)
        } else if self.must_resend(now) {
            Some(JobTask::Resend)
        } else {
            Some(JobTask::CopyWrites)
        }
    }

    /// The next task from the seal until "done".
    fn next_in_switch(&self, now: Time) -> Option<JobTask> {
        // The last writes are known only once no further write can be acknowledged.
        let journal_reader = self.journal_reader.as_ref()?;
        if !journal_reader.is_closed() {
            return None;
        }
        if self.stage == Stage::Seal && !self.is_whole() {
            return Some(JobTask::Mend);
        }
        if self.stage == Stage::Seal && !self.is_drained {
            return Some(JobTask::CopyLastWrites);
        }

        // After "done" a new owner may take writes, so the reads here must have ended before that.
        if !journal_reader.has_ended() {
            None
        } else if self.is_overdue(now) {
            Some(JobTask::GiveUp)
        } else if !self.is_whole() {
            Some(JobTask::Mend)
        } else {
            Some(JobTask::Finish)
        }
    }

    fn must_resend(&self, now: Time) -> bool {
        self.delivery == Delivery::Resendable && now < self.deadline
    }

    fn complete_from(&self) -> Time {
        self.journal_reader
            .as_ref()
            .map_or(Time::NEVER, JournalReader::complete_from)
    }

    /// Whether the last dump and the journal leave no gap, so that every moving key has been copied
    /// or is among the written keys.
    fn is_whole(&self) -> bool {
        self.dumps.cover(self.complete_from())
    }

    /// Whether the running copy should stop between two keys, because the switch has begun.
    pub fn should_stop(&self) -> bool {
        let task = self.running.as_ref().map(|running| &running.task);
        matches!(task, Some(JobTask::CopyWrites | JobTask::Resend)) && self.is_switching()
    }

    /// How long the running copy of all keys may go on. After a gap, time is left for a mend, since
    /// without one no copy could be kept. Checking a copy takes about a quarter of the time that
    /// making it did.
    pub fn time_left(&self, now: Time) -> Duration {
        let began = self.running.as_ref().map_or(now, |running| running.began);
        let has_gap = began < self.complete_from();
        let mend_time = if has_gap {
            now.since(began) / 4
        } else {
            Duration::ZERO
        };
        let until_deadline = self.deadline.since(now).saturating_sub(mend_time);
        until_deadline.max((began + LEAST_COPY_TIME).since(now))
    }

    /// Whether the running copy must be cut off, and reported as [stopped](TaskOutcome::Stopped).
    pub fn is_overdue(&self, now: Time) -> bool {
        self.step == WorkStep::Copying && now.since(self.finish_began) >= SWITCH_TIMEOUT
    }

    /// Takes the result of the task that [`Self::next_task`] last gave.
    pub fn handle_outcome(&mut self, outcome: TaskOutcome, now: Time) {
        let Some(RunningTask {
            task,
            began,
            read_until,
        }) = self.running.take()
        else {
            return;
        };

        let finished = !matches!(outcome, TaskOutcome::Stopped);
        match outcome {
            TaskOutcome::Copied { delivery, moved } => {
                self.delivery = delivery;
                self.moved |= moved;
            }
            TaskOutcome::Stopped => self.moved = true,
            TaskOutcome::Senders(senders) => self.handle_senders(&task, &senders),
            TaskOutcome::Done => {}
        }

        match task {
            JobTask::Purge { exact, .. } => {
                if exact {
                    self.has_leftovers = false;
                }
                self.step = if self.step == WorkStep::Purging && self.kind != JobKind::Tidy {
                    WorkStep::OpeningInbox
                } else {
                    WorkStep::Over
                };
            }
            JobTask::OpenInbox => self.step = WorkStep::Copying,
            JobTask::CopyAll | JobTask::Mend if finished => {
                self.dumps.handle_dump(began, now);
                self.catch_up = CatchUp::default();
            }
            JobTask::Resend => self.catch_up = CatchUp::default(),
            JobTask::BarSenders(released) => self.barred = released,
            JobTask::CopyWrites if finished => {
                self.catch_up.handle_turn(read_until, now.since(began));
            }
            JobTask::CopyLastWrites => {
                // The seal may have been taken back while the task ran.
                let journal_reader = self.journal_reader.as_ref();
                self.is_drained = journal_reader.is_some_and(JournalReader::is_closed);
            }
            JobTask::Finish if finished => self.step = WorkStep::Finished,
            JobTask::GiveUp => {
                self.step = WorkStep::Finished;
                self.moved = true;
            }
            JobTask::CopyAll
            | JobTask::Mend
            | JobTask::CopyWrites
            | JobTask::Finish
            | JobTask::CloseInbox => {}
        }
    }

    /// Copies are kept only if their sender said "done" and released. Without "done" they may be
    /// out of date, and without the release the sender may have gone on serving.
    fn handle_senders(&mut self, task: &JobTask, senders: &BTreeMap<Identity, bool>) {
        let released = if let JobTask::BarSenders(released) = task {
            released
        } else if let Stage::Settle(released) = &self.stage {
            released
        } else {
            return;
        };

        // An old owner that has sent nothing has left no copy that could be out of date.
        let is_resumed = self.kind == JobKind::Resumed;
        let is_done = |sender: &Identity| senders.get(sender).copied().unwrap_or(true);
        let trusted = released
            .iter()
            .filter(|sender| !is_resumed && is_done(sender));
        self.delivered = trusted.cloned().collect();

        if *task == JobTask::CloseInbox {
            let trusts_all =
                !is_resumed && senders.keys().all(|sender| self.delivered.contains(sender));
            self.step = if trusts_all || !Rule::DoneMarker.holds() {
                WorkStep::Over
            } else {
                WorkStep::Discarding(self.delivered.clone())
            };
        }
    }

    /// Whether what is left to do fits in the switch, or there is no time for more.
    fn may_switch(&self, now: Time) -> bool {
        let is_gap_small = self.is_whole() || self.dumps.may_mend_in_switch();
        let is_ready =
            is_gap_small && !self.must_resend(now) && self.catch_up.may_switch(self.slowdown, now);
        self.dumps.is_first_done() && (is_ready || now >= self.deadline)
    }

    /// What the driver reports to [`Machine::handle_progress`](super::Machine::handle_progress).
    pub fn progress(&self, now: Time) -> Progress {
        match self.step {
            WorkStep::Purging | WorkStep::OpeningInbox => Progress::Copying,
            WorkStep::Copying if self.is_switching() => self.progress_in_switch(now),
            WorkStep::Copying if self.may_switch(now) => self.copied(now),
            WorkStep::Copying => Progress::Copying,
            WorkStep::Finished | WorkStep::Discarding(_) => Progress::Finished,
            WorkStep::Over => Progress::Settled,
            WorkStep::Failed => Progress::Broken,
        }
    }

    fn progress_in_switch(&self, now: Time) -> Progress {
        if self.is_drained {
            Progress::Sealed
        } else if self.is_whole() || self.dumps.is_mend_quick() {
            self.copied(now)
        } else if self.dumps.may_mend_in_switch() || now >= self.deadline {
            Progress::Mending
        } else {
            // The machine then takes the seal back, and the gap is mended while writes go on.
            Progress::Copying
        }
    }

    fn copied(&self, now: Time) -> Progress {
        // Past the deadline there is no time for another attempt.
        let lossy = self.delivery == Delivery::Refused && now < self.deadline;
        Progress::Copied { lossy }
    }
}

/// Whether a proxy with an earlier lease may send the member a key that it will no longer own, or
/// has purged.
fn may_lose_keys(record: &Record) -> bool {
    let (Some(from), Some(to)) = (&record.ring, record.next_ring()) else {
        return true;
    };
    let member = &record.member;
    let keeps_all = record.is_holding() && from.roster.keeps_its_keys(member, &to.roster);
    from.roster.contains(member) && !keeps_all
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::handoff::{Epoch, JournalState};
    use crate::ring::{Placement, Roster};

    #[test]
    fn a_copy_that_runs_to_its_deadline_leaves_time_to_mend_a_gap() {
        let at = |seconds| Time::START + Duration::from_secs(seconds);
        let me = Identity {
            name: "cache-0".into(),
            address: ([10, 0, 0, 1], 1).into(),
        };
        let to = Epoch::new(1, Arc::new(Roster::new(Placement::default(), [])));
        let record = Record::empty(me, None).with_handoff(to, Phase::Copying);
        let mut work = Work::new(&Job { id: 1, record }, false, at(0));
        work.deadline = at(12);
        let journal_reader = work.journal_reader.as_mut().unwrap();
        let open = journal_reader.next_command(at(0)).unwrap();
        journal_reader.handle_done(&open, true, at(0));
        assert_eq!(work.next_task(at(0)), Some(JobTask::OpenInbox));
        work.handle_outcome(TaskOutcome::Done, at(0));
        assert_eq!(work.next_task(at(3)), Some(JobTask::CopyAll));

        assert_eq!(work.time_left(at(7)), Duration::from_secs(5));
        work.journal_reader
            .as_mut()
            .unwrap()
            .handle_poll(JournalState::default(), at(7));
        assert_eq!(work.time_left(at(7)), Duration::from_secs(4));
    }
}
