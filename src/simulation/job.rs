//! A model of the keeper's job around the real [`Work`]. The model performs the tasks and the
//! journal's commands, and decides nothing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::time::Duration;

use super::journal::ModelJournal;
use super::memcached::{ModelItem, ModelMemcached, Name};
use super::world::{InboxOpening, ModelPod, STEP, World};
use crate::handoff::{
    Awaited, Comparison, Delivery, EpochId, Expiry, Job, JobTask, Ownership, Patience, Receipts,
    Retries, TaskOutcome, Version, Work,
};
use crate::time::Time;

const KEYS_PER_STEP: usize = 2;

/// What an old owner's keeper sends to a new owner's.
#[derive(Clone)]
enum StreamMessage {
    /// A key with its item, or without one if the key is to be deleted.
    Copy(Name, Option<ModelItem>),
    Sync,
    Done,
}

pub struct ModelJob {
    pub id: u64,
    pub work: Work,
    pod: usize,
    /// The [life](Pod::life) of the keeper's memcached when the job began.
    life: u64,
    handoff: Option<EpochId>,
    ownership: Ownership,
    journal: ModelJournal,
    task: Option<JobTask>,
    /// The keys that the running copy has yet to read.
    unread: VecDeque<Name>,
    /// The running copy has sent its closing message to every new owner.
    confirming: bool,
    /// When the running task's key dump ends.
    listing_until: Time,
    /// The version of every key that has been listed or copied, for a mend.
    ledger: Vec<(Name, Version)>,
    /// Messages that are on their way, each with the pod that it goes to.
    messages: VecDeque<(usize, StreamMessage)>,
    /// By pod: the opening of its inbox that this keeper is connected to, or `None` once the stream
    /// has failed.
    streams: BTreeMap<usize, Option<u64>>,
    retries: BTreeMap<usize, Retries>,
    patience: Patience,
    /// The pods whose pulse the keeper has.
    pub responsive: BTreeSet<usize>,
}

impl ModelJob {
    pub fn start(job: &Job, previous: Option<Self>, pod: usize, world: &mut World) -> Self {
        let has_leftovers = previous.is_none_or(|previous| previous.work.has_leftovers());
        Self {
            id: job.id,
            work: Work::new(job, has_leftovers, world.now),
            pod,
            life: world.pods[pod].life,
            handoff: job.record.handoff.as_ref().map(|handoff| handoff.to.id),
            ownership: Ownership::new(&job.record, |roster| world.ring(roster)),
            journal: ModelJournal::default(),
            task: None,
            unread: VecDeque::new(),
            confirming: false,
            listing_until: Time::LONG_AGO,
            ledger: Vec::new(),
            messages: VecDeque::new(),
            streams: BTreeMap::new(),
            retries: BTreeMap::new(),
            patience: Patience::default(),
            responsive: BTreeSet::new(),
        }
    }

    pub fn step(&mut self, world: &mut World) {
        let now = world.now;
        let has_restarted = self.life != world.pods[self.pod].life;
        let journal_reader = self.work.journal_reader.as_ref();
        if has_restarted && journal_reader.is_some_and(|reader| !reader.has_ended()) {
            self.work.handle_failure();
            return;
        }

        self.run_journal(world);
        self.journal.written.retain(|key| self.ownership.moves(key));

        let is_listing =
            now < self.listing_until && !self.work.is_overdue(now) && !self.work.should_stop();
        let outcome = match self.task {
            None => self
                .work
                .next_task(now)
                .and_then(|task| self.begin(task, world)),
            Some(_) if is_listing => None,
            Some(JobTask::Mend) => Some(TaskOutcome::Done),
            Some(_) => self.go_on_copying(world),
        };
        if let Some(outcome) = outcome {
            self.task = None;
            self.work.handle_outcome(outcome, now);
        }
    }

    /// Performs the journal's next few commands.
    fn run_journal(&mut self, world: &mut World) {
        let now = world.now;
        let count = world.random.usize(1..4);
        let (Some(reader), Some(handoff)) = (&mut self.work.journal_reader, self.handoff) else {
            return;
        };
        for _ in 0..count {
            let Some(command) = reader.next_command(now) else {
                break;
            };
            let memcached = world.memcached(self.pod).unwrap();
            let succeeded = self
                .journal
                .perform(&command, handoff, memcached, reader, now);
            reader.handle_done(&command, succeeded, now);
        }
    }

    /// Returns `None` if the task takes further steps.
    fn begin(&mut self, task: JobTask, world: &mut World) -> Option<TaskOutcome> {
        let mut random = world.random.fork();
        let misses_keys = world.dumps_miss_keys;
        let ModelPod {
            memcached, keeper, ..
        } = &mut world.pods[self.pod];
        let values = &mut memcached.as_mut().unwrap().items.values;
        let inbox = keeper.as_mut().unwrap();

        match &task {
            JobTask::Purge { keep, exact } => {
                values.retain(|key, _| {
                    self.ownership.keeps(keep, key) || !exact && misses_keys && random.bool()
                });
            }
            JobTask::OpenInbox => {
                inbox.opening = self.handoff.map(|handoff| InboxOpening {
                    handoff,
                    number: random.u64(..),
                });
                inbox.senders.clear();
            }
            JobTask::GiveUp => self.messages.clear(),
            JobTask::CloseInbox => {
                inbox.opening = None;
                return Some(TaskOutcome::Senders(inbox.senders.clone()));
            }
            JobTask::CopyAll => {
                self.journal.written.clear();
                self.ledger = self.dump(values);
                self.unread = self.ledger.iter().map(|(key, _)| key.clone()).collect();
            }
            JobTask::Resend => self.begin_resend(self.dump(values)),
            JobTask::BarSenders(members) => {
                for member in members {
                    inbox.senders.entry(member.clone()).or_insert(true);
                }
                return Some(TaskOutcome::Senders(inbox.senders.clone()));
            }
            JobTask::Mend => self.mend(self.dump(values)),
            JobTask::CopyWrites | JobTask::CopyLastWrites | JobTask::Finish => {
                self.unread = mem::take(&mut self.journal.written).into_iter().collect();
            }
        }

        let lists_keys = matches!(task, JobTask::CopyAll | JobTask::Resend | JobTask::Mend);
        let copies_writes = matches!(
            task,
            JobTask::CopyWrites | JobTask::CopyLastWrites | JobTask::Finish
        );
        if lists_keys && self.ownership.may_give() {
            self.listing_until = world.now + world.pods[self.pod].dump_time;
            world.mends += u32::from(task == JobTask::Mend);
        }
        self.task = Some(task);
        self.confirming = false;
        (!lists_keys && !copies_writes).then_some(TaskOutcome::Done)
    }

    /// Opens the failed streams anew, and queues the keys in `dump` that go through them.
    fn begin_resend(&mut self, mut dump: Vec<(Name, Version)>) {
        let pods = self.streams.keys().copied();
        let reopened: Vec<_> = pods
            .filter(|&pod| self.delivery(pod) == Delivery::Resendable)
            .collect();
        self.streams.retain(|pod, _| !reopened.contains(pod));

        dump.retain(|(key, _)| reopened.contains(&self.new_owner(key)));
        self.unread = dump.iter().map(|(key, _)| key.clone()).collect();
        self.ledger.extend(dump);
    }

    fn dump(&self, values: &BTreeMap<Name, ModelItem>) -> Vec<(Name, Version)> {
        let moving = values.iter().filter(|(key, _)| self.ownership.moves(key));
        moving
            .map(|(key, item)| (key.clone(), version_of(item)))
            .collect()
    }

    fn mend(&mut self, dump: Vec<(Name, Version)>) {
        let mut comparison = Comparison::default();
        for (key, version) in &self.ledger {
            comparison.handle_known(key, *version);
        }
        for (key, version) in &dump {
            if comparison.has_changed(key, *version) {
                self.journal.written.insert(key.clone());
            }
        }
        self.journal
            .written
            .extend(comparison.into_gone().map(Name::from));
        self.ledger = dump;
    }

    fn new_owner(&self, key: &[u8]) -> usize {
        let to = self.ownership.to.as_ref().unwrap();
        to.owner_identity(key).unwrap().address.port().into()
    }

    fn delivery(&self, pod: usize) -> Delivery {
        if self.streams[&pod].is_some() {
            return Delivery::Final;
        }
        let has_pulse = self.responsive.contains(&pod);
        match self.retries.get(&pod) {
            Some(retries) => retries.delivery(has_pulse),
            None => Retries::default().delivery(has_pulse),
        }
    }

    /// Reads the next few keys, and puts their copies on their way.
    fn send_some_keys(&mut self, world: &mut World) {
        for _ in 0..KEYS_PER_STEP {
            let Some(key) = self.unread.pop_front() else {
                break;
            };
            let item = world
                .memcached(self.pod)
                .unwrap()
                .items
                .values
                .get(&key)
                .cloned();
            *world.copies.entry(key.clone()).or_default() += 1;

            if let Some(item) = &item {
                self.ledger.push((key.clone(), version_of(item)));
            }
            let owner = self.new_owner(&key);
            self.messages
                .push_back((owner, StreamMessage::Copy(key, item)));
        }
    }

    /// Returns `None` if the copy takes further steps.
    fn go_on_copying(&mut self, world: &mut World) -> Option<TaskOutcome> {
        if self.work.is_overdue(world.now) {
            return Some(TaskOutcome::Stopped);
        }

        while let Some((pod, message)) = self.messages.front().cloned() {
            if !self.deliver(pod, message, world) {
                let has_pulse = self.responsive.contains(&pod);
                if !self
                    .patience
                    .has_run_out(STEP, has_pulse, &self.work, world.now)
                {
                    return None;
                }
                self.streams.insert(pod, None);
            }
            self.patience = Patience::default();
            self.messages.pop_front();
        }

        let is_copying_all = matches!(self.task, Some(JobTask::CopyAll | JobTask::Resend));
        // The model's few keys take next to no time, so a deadline that is near stands for one that
        // has come.
        if is_copying_all && self.work.time_left(world.now) < Duration::from_millis(250) - STEP {
            self.unread.clear();
        }

        if self.confirming {
            let deliveries = self.streams.keys().map(|&pod| self.delivery(pod));
            return Some(TaskOutcome::Copied {
                delivery: deliveries.max().unwrap_or_default(),
                moved: self.ownership.may_give(),
            });
        }
        if self.work.should_stop() {
            self.journal.written.extend(self.unread.drain(..));
            return Some(TaskOutcome::Stopped);
        }
        if self.unread.is_empty() {
            let closing = if self.task == Some(JobTask::Finish) {
                StreamMessage::Done
            } else {
                StreamMessage::Sync
            };
            self.messages
                .extend(self.streams.keys().map(|&pod| (pod, closing.clone())));
            self.confirming = true;
        }
        self.send_some_keys(world);
        None
    }

    /// Returns false if the message has to wait for its receiver. A message on a failed stream is
    /// dropped.
    fn deliver(&mut self, pod: usize, message: StreamMessage, world: &mut World) -> bool {
        let me = world.pods[self.pod].identity.clone();
        let are_apart = world.are_apart(self.pod, pod);
        let ModelPod {
            keeper,
            memcached,
            keeper_paused_until,
            ..
        } = &mut world.pods[pod];
        let opening = match keeper.as_ref().and_then(|keeper| keeper.opening) {
            Some(opening) if Some(opening.handoff) == self.handoff => Some(opening.number),
            _ => None,
        };

        let is_new = !self.streams.contains_key(&pod);
        let has_failed = self.streams.get(&pod) == Some(&None);
        if has_failed || (is_new && !self.responsive.contains(&pod)) {
            self.streams.insert(pod, None);
            return true;
        }
        let is_unready = world.now < *keeper_paused_until || (is_new && opening.is_none());
        if !are_apart && keeper.is_some() && is_unready {
            return false;
        }

        let stream = self.streams.entry(pod).or_insert(opening);
        let retries = self.retries.entry(pod).or_default();
        if is_new {
            retries.handle_opening();
        }
        let is_open = !are_apart && stream.is_some() && *stream == opening;
        let (Some(inbox), Some(memcached), true) = (keeper, memcached, is_open) else {
            *stream = None;
            return true;
        };
        // An inbox takes only one stream from each sender.
        if is_new && inbox.senders.insert(me.clone(), false).is_some() {
            *stream = None;
            return true;
        }

        retries.handle_accepted();
        inbox
            .senders
            .insert(me, matches!(message, StreamMessage::Done));
        store(message, memcached);
        true
    }
}

/// No client of the simulation touches an item, so its cas tells all.
fn version_of(item: &ModelItem) -> Version {
    Version {
        cas: item.cas,
        expiry: Expiry::Never,
    }
}

fn store(message: StreamMessage, memcached: &mut ModelMemcached) {
    match message {
        StreamMessage::Copy(key, Some(item)) => {
            let mut receipts = Receipts::default();
            receipts.awaited.push_back(Awaited::Store(key.clone()));
            if let Some(refused) = receipts.handle_reply(memcached.store_value(&key, item)) {
                memcached.items.values.remove(&refused);
            }
        }
        StreamMessage::Copy(key, None) => {
            memcached.items.values.remove(&key);
        }
        StreamMessage::Sync | StreamMessage::Done => {}
    }
}
