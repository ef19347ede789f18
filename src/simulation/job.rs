//! A model of `crate::keeper::job` around the real [`Work`]: it performs the tasks and the journal's commands, and decides nothing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::memcached::{Follower, Item, Memcached, Name};
use super::world::{Pod, STEP, World};
use crate::handoff::{
    Awaited, Comparison, Delivery, EpochId, Expiry, Job, JobTask, Outcome, Ownership, Patience,
    Receipts, Retries, Version, Work,
};
use crate::time::Time;

const KEYS_PER_STEP: usize = 2;

#[derive(Clone)]
enum Message {
    Copy(Name, Option<Item>),
    Sync,
    Done,
}

pub struct RunningJob {
    pub id: u64,
    pub work: Work,
    pod: usize,
    /// Of the keeper's memcached, when the job began.
    life: u64,
    handoff: Option<EpochId>,
    ownership: Ownership,
    follower: Follower,
    task: Option<JobTask>,
    /// What the running copy has yet to read, and whether it has asked for confirmation.
    unread: VecDeque<Name>,
    confirming: bool,
    /// When the running task's key dump ends.
    listing_until: Time,
    ledger: Vec<(Name, Version)>,
    /// Read from the old owner, and on their way to a pod.
    messages: VecDeque<(usize, Message)>,
    /// By pod: the opening of its inbox that this keeper is connected to, or `None` once that has failed.
    streams: BTreeMap<usize, Option<u64>>,
    retries: BTreeMap<usize, Retries>,
    patience: Patience,
    /// The pods whose pulse the keeper has.
    pub responsive: BTreeSet<usize>,
}

impl RunningJob {
    pub fn start(job: &Job, previous: Option<Self>, pod: usize, world: &mut World) -> Self {
        let (follower, unread, ledger, messages, streams) = Default::default();
        Self {
            id: job.id,
            work: Work::new(
                job,
                previous.is_none_or(|previous| previous.work.has_leftovers()),
                world.now,
            ),
            life: world.pods[pod].life,
            handoff: job.record.handoff.as_ref().map(|handoff| handoff.to.id),
            ownership: Ownership::new(&job.record, |roster| world.ring(roster)),
            task: None,
            confirming: false,
            listing_until: Time::LONG_AGO,
            pod,
            follower,
            unread,
            ledger,
            messages,
            streams,
            retries: BTreeMap::new(),
            patience: Patience::default(),
            responsive: BTreeSet::new(),
        }
    }

    pub fn step(&mut self, world: &mut World) {
        let now = world.now;
        if self.life != world.pods[self.pod].life
            && self
                .work
                .journal_reader
                .as_ref()
                .is_some_and(|journal_reader| !journal_reader.has_ended())
        {
            return self.work.handle_failure();
        }
        for _ in 0..world.random.usize(1..4) {
            let (Some(journal_reader), Some(handoff)) =
                (&mut self.work.journal_reader, self.handoff)
            else {
                break;
            };
            let Some(command) = journal_reader.next_command(now) else {
                break;
            };
            let succeeded = world.memcached(self.pod).unwrap().perform(
                &command,
                handoff,
                &mut self.follower,
                journal_reader,
                now,
            );
            journal_reader.handle_done(&command, succeeded, now);
        }
        self.follower
            .written
            .retain(|key| self.ownership.moves(key));
        let outcome = match self.task {
            None => self
                .work
                .next_task(now)
                .and_then(|task| self.begin(task, world)),
            Some(_)
                if now < self.listing_until
                    && !self.work.is_overdue(now)
                    && !self.work.should_stop() =>
            {
                None
            }
            Some(JobTask::Mend) => Some(Outcome::Done),
            Some(_) => self.go_on_copying(world),
        };
        if let Some(outcome) = outcome {
            self.task = None;
            self.work.handle_outcome(outcome, now);
        }
    }

    /// `None` if the task takes further steps.
    fn begin(&mut self, task: JobTask, world: &mut World) -> Option<Outcome> {
        let mut random = world.random.fork();
        let misses_keys = world.dumps_miss_keys;
        let reopened = Vec::from_iter(
            self.streams
                .keys()
                .copied()
                .filter(|&pod| self.delivery(pod) == Delivery::Resendable),
        );
        let Pod {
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
                (inbox.opening, inbox.senders) =
                    (self.handoff.zip(Some(random.u64(..))), BTreeMap::new())
            }
            JobTask::GiveUp => self.messages.clear(),
            JobTask::CloseInbox => {
                inbox.opening = None;
                return Some(Outcome::Senders(inbox.senders.clone()));
            }
            JobTask::CopyAll => {
                self.follower.written.clear();
                self.ledger = self.dump(values);
                self.unread = self.ledger.iter().map(|(key, _)| key.clone()).collect();
            }
            JobTask::Resend => {
                self.streams.retain(|pod, _| !reopened.contains(pod));
                let mut dump = self.dump(values);
                dump.retain(|(key, _)| reopened.contains(&self.new_owner(key)));
                self.unread = dump.iter().map(|(key, _)| key.clone()).collect();
                self.ledger.extend(dump);
            }
            JobTask::BarSenders(members) => {
                for member in members {
                    inbox.senders.entry(member.clone()).or_insert(true);
                }
                return Some(Outcome::Senders(inbox.senders.clone()));
            }
            JobTask::Mend => self.mend(self.dump(values)),
            JobTask::CopyWrites | JobTask::CopyLastWrites | JobTask::Finish => {
                self.unread = std::mem::take(&mut self.follower.written)
                    .into_iter()
                    .collect()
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
        (!lists_keys && !copies_writes).then_some(Outcome::Done)
    }

    fn dump(&self, values: &BTreeMap<Name, Item>) -> Vec<(Name, Version)> {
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
                self.follower.written.insert(key.clone());
            }
        }
        self.follower
            .written
            .extend(comparison.into_gone().map(Name::from));
        self.ledger = dump;
    }

    fn new_owner(&self, key: &[u8]) -> usize {
        self.ownership
            .to
            .as_ref()
            .unwrap()
            .owner_identity(key)
            .unwrap()
            .address
            .port()
            .into()
    }

    fn delivery(&self, pod: usize) -> Delivery {
        let has_pulse = self.responsive.contains(&pod);
        match (self.streams[&pod], self.retries.get(&pod)) {
            (Some(_), _) => Delivery::Final,
            (None, retries) => retries.unwrap_or(&Retries::default()).delivery(has_pulse),
        }
    }

    fn send(&mut self, key: Name, item: Option<Item>) {
        let owner = self.new_owner(&key);
        self.ledger
            .extend(item.as_ref().map(|item| (key.clone(), version_of(item))));
        self.messages.push_back((owner, Message::Copy(key, item)));
    }

    fn go_on_copying(&mut self, world: &mut World) -> Option<Outcome> {
        if self.work.is_overdue(world.now) {
            return Some(Outcome::Stopped);
        }
        while let Some((pod, message)) = self.messages.front().cloned() {
            if self.deliver(pod, message, world).is_none() {
                if !self.patience.has_run_out(
                    STEP,
                    self.responsive.contains(&pod),
                    &self.work,
                    world.now,
                ) {
                    return None;
                }
                self.streams.insert(pod, None);
            }
            self.patience = Patience::default();
            self.messages.pop_front();
        }
        let is_copying_all = matches!(self.task, Some(JobTask::CopyAll | JobTask::Resend));
        // Its few keys take next to no time, so a deadline that is near stands for one that has come.
        if is_copying_all && self.work.time_left(world.now) < Duration::from_millis(250) - STEP {
            self.unread.clear();
        }
        if self.confirming {
            return Some(Outcome::Copied {
                delivery: self
                    .streams
                    .keys()
                    .map(|&pod| self.delivery(pod))
                    .max()
                    .unwrap_or_default(),
                moved: self.ownership.may_give(),
            });
        } else if self.work.should_stop() {
            self.follower.written.extend(self.unread.drain(..));
            return Some(Outcome::Stopped);
        } else if self.unread.is_empty() {
            let closing = if self.task == Some(JobTask::Finish) {
                Message::Done
            } else {
                Message::Sync
            };
            self.messages
                .extend(self.streams.keys().map(|&pod| (pod, closing.clone())));
            self.confirming = true;
        }
        for key in Vec::from_iter(self.unread.drain(..self.unread.len().min(KEYS_PER_STEP))) {
            let item = world
                .memcached(self.pod)
                .unwrap()
                .items
                .values
                .get(&key)
                .cloned();
            *world.copies.entry(key.clone()).or_default() += 1;
            self.send(key, item);
        }
        None
    }

    /// `None` if the message has to wait for its receiver.
    fn deliver(&mut self, pod: usize, message: Message, world: &mut World) -> Option<()> {
        let me = world.pods[self.pod].identity.clone();
        let are_apart = world.are_apart(self.pod, pod);
        let Pod {
            keeper,
            memcached,
            keeper_paused_until,
            ..
        } = &mut world.pods[pod];
        let opening = keeper.as_ref().and_then(|keeper| keeper.opening);
        let opening = opening
            .filter(|(handoff, _)| Some(*handoff) == self.handoff)
            .map(|(_, number)| number);
        let is_new = !self.streams.contains_key(&pod);
        let has_failed = self.streams.get(&pod) == Some(&None);
        if has_failed || is_new && !self.responsive.contains(&pod) {
            self.streams.insert(pod, None);
            return Some(());
        }
        if !are_apart
            && keeper.is_some()
            && (world.now < *keeper_paused_until || is_new && opening.is_none())
        {
            return None;
        }
        let stream = self.streams.entry(pod).or_insert(opening);
        let retries = self.retries.entry(pod).or_default();
        if is_new {
            retries.handle_opening();
        }
        let is_open = !are_apart && stream.is_some() && *stream == opening;
        let (Some(inbox), Some(memcached), true) = (keeper, memcached, is_open) else {
            *stream = None;
            return Some(());
        };
        if is_new && inbox.senders.insert(me.clone(), false).is_some() {
            *stream = None;
            return Some(());
        }
        retries.handle_accepted();
        inbox.senders.insert(me, matches!(message, Message::Done));
        store(message, memcached);
        Some(())
    }
}

/// No client of the simulation touches an item, so its cas tells all.
fn version_of(item: &Item) -> Version {
    Version {
        cas: item.cas,
        expiry: Expiry::Never,
    }
}

fn store(message: Message, memcached: &mut Memcached) {
    match message {
        Message::Copy(key, Some(item)) => {
            let mut receipts = Receipts::default();
            receipts.awaited.push_back(Awaited::Store(key.clone()));
            if let Some(refused) = receipts.handle_reply(memcached.store_value(&key, item)) {
                memcached.items.values.remove(&refused);
            }
        }
        Message::Copy(key, None) => _ = memcached.items.values.remove(&key),
        Message::Sync | Message::Done => {}
    }
}
