//! The order of a keeper's work on its own memcached, for one [`Job`].
//!
//! The driver performs each [`Work::next_task`] and reports its [`Outcome`]. Beside that it runs the commands of the
//! [`JournalReader`], and collects the written keys.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::catch_up::CatchUp;
use super::dumps::Dumps;
use super::job::{Job, Progress, Stage};
use super::journal_reader::JournalReader;
use super::ownership::Keep;
use super::record::{Phase, Record};
use super::rule::Rule;
use super::timing::LEASE_WAIT;
use crate::membership::Identity;
use crate::time::Time;

/// A copy that begins after the deadline still gets this long.
const LEAST_COPY_TIME: Duration = Duration::from_millis(250);
/// If [`Stage::Finish`] takes longer, the keeper releases without saying "done". The others would soon fence it.
const SWITCH_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum JobTask {
    /// Delete the keys that are not to be kept. Unless it is `exact`, this only frees memory and may miss some.
    Purge {
        keep: Keep,
        exact: bool,
    },
    OpenInbox,
    /// Forget the written keys, then list and copy the moving keys.
    CopyAll,
    /// Open the streams that have failed again, and copy the keys of their new owners.
    Resend,
    /// List the moving keys again, and add to the written keys those that a [`Comparison`](super::Comparison) finds.
    Mend,
    /// Copy the keys that have been written so far.
    CopyWrites,
    /// Copy the last written keys, or delete them if that takes too long.
    CopyLastWrites,
    /// The same for any that are left, and then tell the new owners that they have everything.
    Finish,
    /// The switch goes on without "done", so the new owners will discard their copies.
    GiveUp,
    /// Take no further copies from these members. One that has sent none counts as done.
    BarSenders(BTreeSet<Identity>),
    CloseInbox,
}

/// What can be done about the streams to new owners that have failed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Delivery {
    /// Nothing: there is none, or its new owner is away or has failed too often. Only that member's keys are lost.
    #[default]
    Final,
    /// A new owner refuses a second stream, because it still has the copies of the first. Only a new handoff gets past that.
    Refused,
    /// A new owner is there to be tried again.
    Resendable,
}

#[derive(Clone, Debug)]
pub enum Outcome {
    Done,
    /// The keys were copied. It has `moved` if there may have been a key to copy.
    Copied {
        delivery: Delivery,
        moved: bool,
    },
    /// The copy stopped early, as [`Work::should_stop`] asked.
    Stopped,
    /// Who has sent copies, and whether they said "done".
    Senders(BTreeMap<Identity, bool>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Step {
    Purging,
    Opening,
    Copying,
    Finished,
    Discarding(BTreeSet<Identity>),
    Over,
    Failed,
}

#[derive(Debug)]
pub struct Work {
    /// `None` if the job has no handoff, or only the end of one.
    pub journal_reader: Option<JournalReader>,
    step: Step,
    stage: Stage,
    finish_began: Time,
    /// The last writes have been copied since the gate was closed.
    is_drained: bool,
    /// At this time the keeper votes, whatever is left. A key that was not copied is a miss.
    pub deadline: Time,
    /// When the leases from before this handoff have ended. From then on, every write of a moving key has a permit.
    leases_end: Time,
    task: Option<(JobTask, Time)>,
    dumps: Dumps,
    catch_up: CatchUp,
    slowdown: u32,
    read_until: Time,
    delivery: Delivery,
    moved: bool,
    /// The released members that have been barred from the inbox, and those of them whose keys can be served.
    barred: BTreeSet<Identity>,
    delivered: BTreeSet<Identity>,
    /// The member is on the new ring.
    may_gain: bool,
    /// The job began after the member had released, so it knows nothing of the copies that it holds.
    resumed: bool,
    has_handoff: bool,
    has_leftovers: bool,
}

impl Work {
    /// `has_leftovers` is the last job's [`Self::has_leftovers`]. For a keeper's first job it is true.
    pub fn new(Job { record, .. }: &Job, has_leftovers: bool, now: Time) -> Self {
        let handoff = record.handoff.as_ref();
        let resumed = handoff.is_some_and(|handoff| handoff.phase == Phase::Released);
        Self {
            journal_reader: handoff
                .filter(|_| !resumed)
                .map(|handoff| JournalReader::new(handoff.to.id)),
            step: match handoff {
                Some(_) if resumed => Step::Finished,
                None if record.ring.is_none() => Step::Over,
                _ => Step::Purging,
            },
            stage: Stage::Copy,
            finish_began: Time::NEVER,
            is_drained: false,
            deadline: Time::NEVER,
            leases_end: if may_lose_keys(record) && Rule::LeaseWait.holds() {
                now + LEASE_WAIT
            } else {
                now
            },
            task: None,
            dumps: Dumps::default(),
            catch_up: CatchUp::default(),
            slowdown: handoff.map_or(1, |handoff| handoff.to.slowdown()),
            read_until: Time::LONG_AGO,
            delivery: Delivery::Final,
            barred: BTreeSet::new(),
            delivered: BTreeSet::new(),
            moved: false,
            may_gain: handoff.is_some_and(|handoff| handoff.to.roster.contains(&record.member)),
            resumed,
            has_handoff: handoff.is_some(),
            has_leftovers: has_leftovers || !record.is_holding(),
        }
    }

    /// Whether memcached may hold keys that the member does not serve, and that no exact purge has removed.
    pub fn has_leftovers(&self) -> bool {
        self.has_leftovers || self.moved || self.has_handoff && self.step != Step::Over
    }

    /// The old owners that have released, and whose keys this member has either up to date or not at all.
    pub fn delivered(&self) -> &BTreeSet<Identity> {
        &self.delivered
    }

    pub fn is_over(&self) -> bool {
        self.step == Step::Over
    }

    pub fn is_switching(&self) -> bool {
        self.stage != Stage::Copy
    }

    /// How many times longer the driver pauses when it finds nothing to do. Requests wait while it seals.
    pub fn slowdown(&self) -> u32 {
        if self.is_switching() && self.step != Step::Finished {
            1
        } else {
            self.slowdown
        }
    }

    /// The driver has stopped the job after an error.
    pub fn handle_failure(&mut self) {
        self.step = Step::Failed;
    }

    pub fn set_stage(&mut self, stage: &Stage, now: Time) {
        if self.stage == *stage {
            return;
        }
        self.stage = stage.clone();
        match stage {
            Stage::Copy | Stage::Seal => self.is_drained = false,
            Stage::Finish | Stage::Await(_) | Stage::Settle(_) => {
                self.finish_began = self.finish_began.min(now)
            }
        }
        if let Some(journal_reader) = &mut self.journal_reader {
            journal_reader.set_stage(stage);
        }
    }

    /// `None` if there is nothing to do for now.
    pub fn next_task(&mut self, now: Time) -> Option<JobTask> {
        // Keys left over from an earlier ring must go first. They would be served as current if the new ring gave them
        // back.
        let exact = self.may_gain && self.has_leftovers && Rule::Purge.holds();
        let task = match (&self.step, &self.stage) {
            (Step::Purging, _) if exact || !self.has_handoff => JobTask::Purge {
                keep: Keep::Served,
                exact,
            },
            (Step::Purging | Step::Opening, _) => JobTask::OpenInbox,
            (Step::Copying, Stage::Copy) => self.next_copy(now)?,
            (Step::Copying, _) => self.next_in_switch(now)?,
            (Step::Finished, Stage::Await(released)) if *released != self.barred => {
                JobTask::BarSenders(released.clone())
            }
            (Step::Finished, Stage::Settle(_)) => JobTask::CloseInbox,
            (Step::Discarding(trusted), _) => JobTask::Purge {
                keep: Keep::CopiesFrom(trusted.clone()),
                exact: true,
            },
            (Step::Finished | Step::Over | Step::Failed, _) => return None,
        };
        // Notes that are missing make no difference once a mend is needed anyway.
        self.read_until = self
            .journal_reader
            .as_ref()
            .filter(|_| self.is_whole())
            .map_or(now, JournalReader::read_until);
        self.task = Some((task.clone(), now));
        Some(task)
    }

    fn next_copy(&mut self, now: Time) -> Option<JobTask> {
        if now < self.leases_end {
            return None;
        }
        let needs_dump = !self.is_whole() && self.dumps.is_due(self.complete_from(), now);
        match (self.dumps.is_first_done(), needs_dump) {
            (false, false) => None,
            (false, true) => Some(JobTask::CopyAll),
            (true, true) => Some(JobTask::Mend),
            (true, false) if self.must_resend(now) => Some(JobTask::Resend),
            (true, false) => Some(JobTask::CopyWrites),
        }
    }

    fn next_in_switch(&self, now: Time) -> Option<JobTask> {
        let journal_reader = self
            .journal_reader
            .as_ref()
            .filter(|reader| reader.is_closed())?;
        match self.stage {
            Stage::Seal if !self.is_whole() => Some(JobTask::Mend),
            Stage::Seal if !self.is_drained => Some(JobTask::CopyLastWrites),
            _ if !journal_reader.has_ended() => None,
            _ if self.is_overdue(now) => Some(JobTask::GiveUp),
            _ if !self.is_whole() => Some(JobTask::Mend),
            _ => Some(JobTask::Finish),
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

    /// Whether every moving key has been copied, or is among the written keys.
    fn is_whole(&self) -> bool {
        self.dumps.cover(self.complete_from())
    }

    /// Whether the running copy should stop between two keys, because the switch has begun.
    pub fn should_stop(&self) -> bool {
        matches!(self.task, Some((JobTask::CopyWrites | JobTask::Resend, _))) && self.is_switching()
    }

    /// How long the running copy of all keys may go on. After a gap it leaves time for a mend, since without one no copy
    /// could be kept. Checking a copy takes about a quarter of the time that making it did.
    pub fn time_left(&self, now: Time) -> Duration {
        let began = self.task.as_ref().map_or(now, |(_, began)| *began);
        let has_gap = began < self.complete_from();
        let mend_time = if has_gap {
            now.since(began) / 4
        } else {
            Duration::ZERO
        };
        let until_deadline = self.deadline.since(now).saturating_sub(mend_time);
        until_deadline.max((began + LEAST_COPY_TIME).since(now))
    }

    /// Whether the running copy must be cut off, and reported as [stopped](Outcome::Stopped).
    pub fn is_overdue(&self, now: Time) -> bool {
        self.step == Step::Copying && now.since(self.finish_began) >= SWITCH_TIMEOUT
    }

    pub fn handle_outcome(&mut self, outcome: Outcome, now: Time) {
        let Some((task, began)) = self.task.take() else {
            return;
        };
        let finished = !matches!(outcome, Outcome::Stopped);
        match outcome {
            Outcome::Copied { delivery, moved } => {
                (self.delivery, self.moved) = (delivery, self.moved || moved)
            }
            Outcome::Stopped => self.moved = true,
            Outcome::Senders(senders) => self.handle_senders(&task, &senders),
            Outcome::Done => {}
        }
        match task {
            JobTask::Purge { exact, .. } => {
                self.has_leftovers &= !exact;
                self.step = if self.step == Step::Purging && self.has_handoff {
                    Step::Opening
                } else {
                    Step::Over
                };
            }
            JobTask::OpenInbox => self.step = Step::Copying,
            JobTask::CopyAll | JobTask::Mend if finished => {
                self.dumps.handle_dump(began, now);
                self.catch_up = CatchUp::default();
            }
            JobTask::Resend => self.catch_up = CatchUp::default(),
            JobTask::BarSenders(released) => self.barred = released,
            JobTask::CopyWrites if finished => {
                self.catch_up.handle_turn(self.read_until, now.since(began))
            }
            JobTask::CopyLastWrites => {
                self.is_drained = self
                    .journal_reader
                    .as_ref()
                    .is_some_and(JournalReader::is_closed)
            }
            JobTask::Finish if finished => self.step = Step::Finished,
            JobTask::GiveUp => (self.step, self.moved) = (Step::Finished, true),
            JobTask::CopyAll
            | JobTask::Mend
            | JobTask::CopyWrites
            | JobTask::Finish
            | JobTask::CloseInbox => {}
        }
    }

    /// Copies are kept only if their sender said "done" and released. Without "done" they may be out of date, and
    /// without the release the sender may have gone on serving.
    fn handle_senders(&mut self, task: &JobTask, senders: &BTreeMap<Identity, bool>) {
        let ((JobTask::BarSenders(released), _) | (_, Stage::Settle(released))) =
            (task, &self.stage)
        else {
            return;
        };
        let is_trusted = |sender: &&Identity| !self.resumed && senders.get(sender) != Some(&false);
        self.delivered = released.iter().filter(is_trusted).cloned().collect();
        if *task == JobTask::CloseInbox {
            let trusts_all =
                !self.resumed && senders.keys().all(|sender| self.delivered.contains(sender));
            let keeps_all = trusts_all || !Rule::DoneMarker.holds();
            self.step = if keeps_all {
                Step::Over
            } else {
                Step::Discarding(self.delivered.clone())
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

    pub fn progress(&self, now: Time) -> Progress {
        // Past the deadline there is no time for another attempt.
        let copied = Progress::Copied {
            lossy: self.delivery == Delivery::Refused && now < self.deadline,
        };
        match self.step {
            Step::Failed => Progress::Broken,
            Step::Over => Progress::Settled,
            Step::Finished | Step::Discarding(_) => Progress::Finished,
            Step::Purging | Step::Opening => Progress::Copying,
            Step::Copying if !self.is_switching() && self.may_switch(now) => copied,
            Step::Copying if !self.is_switching() => Progress::Copying,
            Step::Copying if self.is_drained => Progress::Sealed,
            Step::Copying if self.is_whole() || self.dumps.is_mend_quick() => copied,
            Step::Copying if self.dumps.may_mend_in_switch() || now >= self.deadline => {
                Progress::Mending
            }
            // The gap is mended while writes go on.
            Step::Copying => Progress::Copying,
        }
    }
}

/// Whether a proxy with an earlier lease may send the member a key that it will no longer own, or has purged.
fn may_lose_keys(record: &Record) -> bool {
    let Record {
        member,
        ring,
        handoff,
        ..
    } = record;
    let Some((from, handoff)) = ring.as_ref().zip(handoff.as_ref()) else {
        return true;
    };
    from.roster.contains(member)
        && !(record.is_holding() && from.roster.keeps_its_keys(member, &handoff.to.roster))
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
        work.handle_outcome(Outcome::Done, at(0));
        assert_eq!(work.next_task(at(3)), Some(JobTask::CopyAll));

        assert_eq!(work.time_left(at(7)), Duration::from_secs(5));
        work.journal_reader
            .as_mut()
            .unwrap()
            .handle_poll(JournalState::default(), at(7));
        assert_eq!(work.time_left(at(7)), Duration::from_secs(4));
    }
}
