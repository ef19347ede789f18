//! The old owner's tasks: copying all moving keys and their writes, mending a gap in the journal, and the last copy.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::info;

use super::backlog::Backlog;
use super::copier::{self, Copier, Reason};
use super::copy_queue::CopyQueue;
use super::ledger::Ledger;
use crate::clock;
use crate::handoff::{Outcome, Ownership, Work};
use crate::keeper::context::JobContext;
use crate::keeper::key_sets::spool::Spool;
use crate::keeper::link::transfer::MessageKind;
use crate::keeper::memcached::dump::{self, Effort, Order};
use crate::keeper::status::losses::Loss;
use crate::sync::lock;

/// The pause after a turn that found no written key.
const IDLE_DELAY: Duration = Duration::from_millis(5);
/// A new owner whose memcached has restarted opens its inbox anew within this time.
const RESEND_DELAY: Duration = Duration::from_millis(500);
/// Writes wait during the switch. After this long, the last written keys are deleted instead of copied.
const LAST_COPY_TIMEOUT: Duration = Duration::from_millis(600);
/// During the switch, values up to this size go first. Each takes little time, and counters and locks are among them.
const SMALL_VALUE: usize = 16 << 10;
/// With `--copy-rate`, this many batches make a second.
const BATCHES_PER_SECOND: u32 = 50;
/// Each copy adds an entry to the ledger. It may have this many for each listed key, and [`SPARE_ENTRIES`] more.
const ENTRIES_PER_KEY: u64 = 4;
const SPARE_ENTRIES: u64 = 1_000_000;
/// How many keys are handled between two chances for the keeper's other tasks.
const KEYS_PER_TURN: usize = 1024;

pub struct Sender<'a> {
    copier: Copier,
    ownership: &'a Ownership,
    backlog: &'a Mutex<Backlog>,
    context: &'a Arc<JobContext>,
    /// How many keys the last dump has listed.
    listed: u64,
    /// How many keys the deadline left uncopied.
    left_behind: u64,
    was_cut_short: bool,
}

impl<'a> Sender<'a> {
    pub fn new(
        copier: Copier,
        ownership: &'a Ownership,
        backlog: &'a Mutex<Backlog>,
        context: &'a Arc<JobContext>,
    ) -> Self {
        Self {
            copier,
            ownership,
            backlog,
            context,
            listed: 0,
            left_behind: 0,
            was_cut_short: false,
        }
    }

    pub async fn copy_all(&mut self, work: &Mutex<Work>) -> io::Result<Outcome> {
        // These writes will be in the dump.
        *lock(self.backlog) = Backlog::default();
        self.list_and_copy(work, |_| true).await
    }

    pub async fn resend(&mut self, work: &Mutex<Work>) -> io::Result<Outcome> {
        sleep(RESEND_DELAY).await;
        let owners = self.copier.streams.reopen().await;
        let to = self.ownership.to.as_ref();
        if owners.is_empty() {
            return Ok(self.confirm(MessageKind::Sync).await);
        }
        for owner in &owners {
            info!(member = %owner, "sending a new owner its keys again");
        }
        let is_theirs = |key: &[u8]| {
            to.and_then(|to| to.owner_identity(key))
                .is_some_and(|owner| owners.contains(owner))
        };
        self.list_and_copy(work, is_theirs).await
    }

    async fn list_and_copy(
        &mut self,
        work: &Mutex<Work>,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> io::Result<Outcome> {
        let time_left = || lock(work).time_left(clock::now());
        let began = Instant::now();
        let JobContext {
            memcached,
            copy_rate,
            status,
            ..
        } = &**self.context;
        let order = |key: &[u8]| {
            if self.ownership.goes_to_a_joiner(key) {
                Order::ColdestFirst
            } else {
                Order::ReadFirst
            }
        };
        let wanted = |key: &[u8]| (self.ownership.moves(key) && is_wanted(key)).then(|| order(key));
        let enter = |key: &[u8], version| self.copier.ledger.push(key, version);
        let should_stop = || lock(work).should_stop();
        let stopped = async {
            while !should_stop() {
                sleep(4 * IDLE_DELAY).await;
            }
        };
        let (listed, unlisted) = match self.ownership.may_give() {
            true => tokio::select! {
                listed = dump::list(memcached, Effort::Thorough, time_left(), wanted, enter) => listed?,
                () = stopped => return Ok(Outcome::Stopped),
            },
            false => (Spool::new(0), 0),
        };
        let mut listed = CopyQueue::new(listed, memcached.endpoint.clone(), self.ownership.clone());
        let keys = listed.len();
        let mut next_batch = Instant::now();
        self.listed = self.listed.max(keys);
        while !listed.is_empty() && !time_left().is_zero() && !should_stop() {
            status.keys_left.store(listed.len(), Relaxed);
            // Written keys are copied now only if there are many. Otherwise they wait, since a key that is written
            // again needs only one copy.
            if lock(self.backlog).is_crowded() {
                self.copy_some_writes(usize::MAX, || false).await?;
            }
            let mut batch = self.copier.batch();
            if let Some(rate) = copy_rate {
                batch = batch.min(rate.get().div_ceil(BATCHES_PER_SECOND) as usize);
                self.copier.streams.flush().await;
                sleep_until(next_batch).await;
                next_batch = next_batch.max(Instant::now() - 4 * IDLE_DELAY)
                    + Duration::from_secs(batch as u64) / rate.get();
            }
            self.copier
                .copy(listed.take(batch, time_left())?, Reason::Listed, |_| false)
                .await?;
        }
        status.keys_left.store(0, Relaxed);
        self.left_behind += listed.len() + unlisted;
        self.was_cut_short |= self.left_behind > 0 && !should_stop();
        let outcome = self.confirm(MessageKind::Sync).await;
        info!(
            keys = keys.saturating_sub(listed.len()),
            seconds = began.elapsed().as_secs_f64(),
            "copied the moving keys"
        );
        Ok(outcome)
    }

    /// Adds to the backlog the keys that have been written unnoted. Returns how many those are.
    pub async fn mend(&mut self) -> io::Result<u64> {
        let Some(sent) = self.copier.sent.as_mut().filter(|_| self.was_cut_short) else {
            return self.mend_from_dump().await;
        };
        let mut connection = self.context.memcached.connect(copier::TIMEOUT).await?;
        let mut count = 0;
        let written = |key: &[u8]| {
            count += 1;
            lock(self.backlog).push(key)
        };
        sent.check(&mut connection, written).await?;
        Ok(count)
    }

    async fn mend_from_dump(&mut self) -> io::Result<u64> {
        if !self.ownership.may_give() {
            return Ok(0);
        }
        let mut dump = Ledger::default();
        let wanted = |key: &[u8]| self.ownership.moves(key).then_some(Order::ColdestFirst);
        let enter = |key: &[u8], version| dump.push(key, version);
        // A key that a quick dump passes over counts as gone, which only has it read once more.
        dump::list(
            &self.context.memcached,
            Effort::Quick,
            Duration::MAX,
            wanted,
            enter,
        )
        .await?;
        self.listed = dump.len();
        let mut written = self.copier.ledger.update(dump).await?;
        let count = written.len();
        while written.len() > 0 {
            for key in written.pop_some(KEYS_PER_TURN)? {
                lock(self.backlog).push(&key)?;
            }
            yield_now().await;
        }
        Ok(count)
    }

    pub async fn copy_writes(
        &mut self,
        slowdown: u32,
        should_stop: impl Fn() -> bool,
    ) -> io::Result<Outcome> {
        // A mend leaves one entry for each key, which bounds the ledger however long the writes go on.
        let most_entries = ENTRIES_PER_KEY * self.listed + SPARE_ENTRIES;
        if self.copier.ledger.len() > most_entries {
            self.mend_from_dump().await?;
        }
        self.copier.sent.take_if(|sent| sent.len() > most_entries);
        let mut left = lock(self.backlog).len() as usize;
        if left == 0 {
            sleep(IDLE_DELAY * slowdown).await;
        }
        while left > 0 {
            self.context.status.keys_left.store(left as u64, Relaxed);
            left -= self.copy_some_writes(left, &should_stop).await?;
            if should_stop() {
                return Ok(Outcome::Stopped);
            }
        }
        self.context.status.keys_left.store(0, Relaxed);
        Ok(self.confirm(MessageKind::Sync).await)
    }

    /// Returns how many keys it took.
    async fn copy_some_writes(
        &mut self,
        most: usize,
        should_stop: impl Fn() -> bool,
    ) -> io::Result<usize> {
        let keys = lock(self.backlog).take(most.min(self.copier.batch()))?;
        let taken = keys.len();
        let skipped = self
            .copier
            .copy(keys, Reason::Written, |_| should_stop())
            .await?;
        skipped
            .iter()
            .try_for_each(|key| lock(self.backlog).push(key))
            .map(|()| taken)
    }

    /// Copies the last writes, and ends with the message `closing`.
    pub async fn drain(&mut self, closing: MessageKind) -> io::Result<Outcome> {
        let deadline = Instant::now() + LAST_COPY_TIMEOUT;
        let is_late = || Instant::now() >= deadline;
        let mut rest = std::mem::take(&mut *lock(self.backlog));
        for largest in [SMALL_VALUE, usize::MAX] {
            let mut left = rest.len() as usize;
            while left > 0 && !is_late() {
                let keys = rest.take(left.min(self.copier.batch()))?;
                left -= keys.len();
                let skipped = self
                    .copier
                    .copy(keys, Reason::Written, |size| size > largest || is_late())
                    .await?;
                skipped.iter().try_for_each(|key| rest.push(key))?;
            }
        }
        self.context
            .status
            .losses
            .report(Loss::Deadline, std::mem::take(&mut self.left_behind));
        self.context.status.losses.report(Loss::Outrun, rest.len());
        while let keys @ [_, ..] = &rest.take(KEYS_PER_TURN)?[..] {
            for key in keys {
                self.copier.streams.delete(key).await;
            }
        }
        self.context.status.keys_left.store(0, Relaxed);
        Ok(self.confirm(closing).await)
    }

    async fn confirm(&mut self, kind: MessageKind) -> Outcome {
        Outcome::Copied {
            delivery: self.copier.streams.confirm(kind).await,
            moved: self.ownership.may_give(),
        }
    }

    /// Reports the keys that never reached a new owner. Those that a new owner discards, it reports itself.
    pub fn report_undelivered(&self) {
        let status = &self.context.status;
        let unsent = lock(self.backlog)
            .len()
            .max(status.keys_left.swap(0, Relaxed));
        status.losses.report(
            Loss::Undelivered,
            unsent + self.copier.streams.undelivered(),
        );
    }
}
