//! The old owner's tasks: copying all moving keys and their writes, mending a gap in the journal,
//! and the last copy.

use std::io;
use std::num::NonZeroU32;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::yield_now;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::info;

use super::backlog::Backlog;
use super::copier::{Copier, CopyReason};
use super::copy_queue::CopyQueue;
use super::ledger::Ledger;
use crate::clock;
use crate::handoff::{Ownership, TaskOutcome, Work};
use crate::keeper::context::JobContext;
use crate::keeper::key_sets::spool::Spool;
use crate::keeper::link::transfer::MessageKind;
use crate::keeper::memcached::dump::{self, Effort, ListedKeys};
use crate::keeper::memcached::heat::CopyOrder;
use crate::keeper::status::losses::{Loss, Losses};
use crate::sync::lock;

/// The pause after a turn that found no written key.
const IDLE_DELAY: Duration = Duration::from_millis(5);
/// How often a listing looks whether the switch has begun.
const STOP_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A new owner whose memcached has restarted opens its inbox anew within this time.
const RESEND_DELAY: Duration = Duration::from_millis(500);
/// Writes wait during the switch. After this long, the last written keys are deleted at their new
/// owners instead of copied.
const LAST_COPY_TIMEOUT: Duration = Duration::from_millis(600);
/// During the switch, values up to this size go first. Each takes little time, and counters and
/// locks are among them.
const SMALL_VALUE: usize = 16 << 10;
/// With `--copy-rate`, this many batches make a second.
const BATCHES_PER_SECOND: u32 = 50;
/// With `--copy-rate`, a copy that has fallen behind makes up for at most this much time.
const MAX_CATCH_UP: Duration = Duration::from_millis(20);
/// Each copy adds an entry to the ledger. The ledger may have this many for each listed key, and
/// [`SPARE_ENTRIES`] more.
const ENTRIES_PER_KEY: u64 = 4;
const SPARE_ENTRIES: u64 = 1_000_000;
/// How many keys are handled between two chances for the keeper's other tasks.
const KEYS_PER_TURN: usize = 1024;

/// Spaces the batches of a copy, so that it keeps to `--copy-rate`.
struct RateLimit {
    keys_per_second: u32,
    next_batch: Instant,
}

impl RateLimit {
    fn new(rate: NonZeroU32) -> Self {
        Self {
            keys_per_second: rate.get(),
            next_batch: Instant::now(),
        }
    }

    /// Waits until the next batch is due, and returns how many of the `wanted` keys it may have.
    async fn admit(&mut self, wanted: usize) -> usize {
        let keys = wanted.min(self.keys_per_second.div_ceil(BATCHES_PER_SECOND) as usize);
        sleep_until(self.next_batch).await;
        let began = self.next_batch.max(Instant::now() - MAX_CATCH_UP);
        self.next_batch = began + Duration::from_secs(keys as u64) / self.keys_per_second;
        keys
    }
}

/// The moving keys that a copy has not got to. They are reported in the switch.
#[derive(Default)]
struct LeftBehind {
    by_deadline: u64,
    /// The switch stops a resend, however much time is left.
    by_switch: u64,
    /// What the failed streams had not delivered. This stands for a resend's keys until it has
    /// listed them.
    by_failure: u64,
}

impl LeftBehind {
    fn report(&mut self, losses: &Losses) {
        losses.report(Loss::Deadline, self.by_deadline);
        losses.report(Loss::Undelivered, self.by_switch + self.by_failure);
        *self = Self::default();
    }
}

pub struct Sender<'a> {
    copier: Copier,
    ownership: &'a Ownership,
    /// The journal adds to the backlog while the sender's tasks run.
    backlog: &'a Mutex<Backlog>,
    context: &'a JobContext,
    work: &'a Mutex<Work>,
    /// How many keys the last dump has listed.
    listed: u64,
    left_behind: LeftBehind,
    /// Whether the deadline has ended a copy. There is then no time for another key dump.
    is_out_of_time: bool,
}

impl<'a> Sender<'a> {
    pub fn new(
        copier: Copier,
        ownership: &'a Ownership,
        backlog: &'a Mutex<Backlog>,
        context: &'a JobContext,
        work: &'a Mutex<Work>,
    ) -> Self {
        Self {
            copier,
            ownership,
            backlog,
            context,
            work,
            listed: 0,
            left_behind: LeftBehind::default(),
            is_out_of_time: false,
        }
    }

    /// Lists all moving keys and copies them, or as many as fit before the deadline.
    pub async fn copy_all(&mut self) -> io::Result<TaskOutcome> {
        // The writes so far will be in the dump.
        *lock(self.backlog) = Backlog::default();
        self.list_and_copy(|_| true).await
    }

    /// Opens the streams that have failed again, and copies the keys of the new owners that accept.
    pub async fn resend(&mut self) -> io::Result<TaskOutcome> {
        sleep(RESEND_DELAY).await;
        let owners = self.copier.streams.reopen().await;
        if owners.is_empty() {
            return Ok(self.confirm(MessageKind::Sync).await);
        }
        for (owner, undelivered) in &owners {
            info!(member = %owner, "sending a new owner its keys again");
            self.left_behind.by_failure += undelivered;
        }

        let new_ring = self.ownership.to.as_ref();
        let is_theirs = |key: &[u8]| {
            let owner = new_ring.and_then(|ring| ring.owner_identity(key));
            owner.is_some_and(|owner| owners.contains_key(owner))
        };
        self.list_and_copy(is_theirs).await
    }

    async fn list_and_copy(
        &mut self,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> io::Result<TaskOutcome> {
        let began = Instant::now();
        let work = self.work;
        let time_left = || lock(work).time_left(clock::now());
        let should_stop = || lock(work).should_stop();
        let stopped = async {
            while !should_stop() {
                sleep(STOP_POLL_INTERVAL).await;
            }
        };

        let mut listed = ListedKeys {
            keys: Spool::new(0),
            unlisted: 0,
        };
        if self.ownership.may_give() {
            listed = tokio::select! {
                listed = self.list(time_left(), is_wanted) => listed?,
                () = stopped => return Ok(TaskOutcome::Stopped),
            };
        }

        self.left_behind.by_failure = 0;
        let keys = self.copy_listed(listed, time_left, should_stop).await?;
        let outcome = self.confirm(MessageKind::Sync).await;
        let seconds = began.elapsed().as_secs_f64();
        info!(keys, seconds, "copied the moving keys");
        Ok(outcome)
    }

    /// Lists the moving keys that are wanted, and enters their versions in the ledger.
    async fn list(
        &mut self,
        time_left: Duration,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> io::Result<ListedKeys> {
        let order_of = |key: &[u8]| {
            if !self.ownership.moves(key) || !is_wanted(key) {
                None
            } else if self.ownership.goes_to_a_joiner(key) {
                Some(CopyOrder::ColdestFirst)
            } else {
                Some(CopyOrder::ReadFirst)
            }
        };
        let record = |key: &[u8], version| self.copier.ledger.record_listed(key, version);
        let memcached = &self.context.memcached;
        dump::list(memcached, Effort::Thorough, time_left, order_of, record).await
    }

    /// Copies `listed` keys until none is left, the time is up or the switch stops it. Returns how
    /// many it has copied.
    pub(super) async fn copy_listed(
        &mut self,
        listed: ListedKeys,
        time_left: impl Fn() -> Duration,
        should_stop: impl Fn() -> bool,
    ) -> io::Result<u64> {
        let total = listed.keys.len();
        self.listed = self.listed.max(total);
        let memcached = self.context.memcached.endpoint.clone();
        let mut queue = CopyQueue::new(listed.keys, memcached, self.ownership.clone());
        let mut rate_limit = self.context.copy_rate.map(RateLimit::new);

        while !queue.is_empty() && !time_left().is_zero() && !should_stop() {
            self.set_keys_left(queue.len());
            // Written keys are copied now only if there are many. Otherwise they wait, since a key
            // that is written again needs only one copy.
            if lock(self.backlog).is_crowded() {
                self.copy_some_writes(usize::MAX, || false).await?;
            }

            let mut batch_size = self.copier.batch_size();
            if let Some(rate_limit) = &mut rate_limit {
                self.copier.streams.flush().await;
                batch_size = rate_limit.admit(batch_size).await;
            }
            let keys = queue.take(batch_size, time_left())?;
            self.copier
                .copy(keys, CopyReason::Listed, |_| false)
                .await?;
        }
        self.set_keys_left(0);

        // Only the deadline cuts a listing short.
        self.left_behind.by_deadline += listed.unlisted;
        if should_stop() && !time_left().is_zero() {
            self.left_behind.by_switch += queue.len();
        } else {
            self.left_behind.by_deadline += queue.len();
        }
        if self.left_behind.by_deadline > 0 && !should_stop() {
            self.is_out_of_time = true;
        }
        Ok(total.saturating_sub(queue.len()))
    }

    /// Copies the keys that are in the backlog now, and waits until the new owners have them.
    pub async fn copy_writes(&mut self) -> io::Result<TaskOutcome> {
        let work = self.work;
        let should_stop = || lock(work).should_stop();
        let slowdown = lock(work).slowdown();

        // A mend from a dump leaves at most two entries for each key, which bounds the ledger
        // however long the writes go on.
        if self.copier.ledger.len() > ENTRIES_PER_KEY * self.listed + SPARE_ENTRIES {
            self.mend_from_dump().await?;
        }

        let mut left = lock(self.backlog).len() as usize;
        if left == 0 {
            sleep(IDLE_DELAY * slowdown).await;
        }
        while left > 0 {
            self.set_keys_left(left as u64);
            left -= self.copy_some_writes(left, should_stop).await?;
            if should_stop() {
                return Ok(TaskOutcome::Stopped);
            }
        }
        self.set_keys_left(0);
        Ok(self.confirm(MessageKind::Sync).await)
    }

    /// Copies one batch from the backlog, and returns how many keys it took. Once `should_stop`
    /// holds, the rest of the batch goes back.
    async fn copy_some_writes(
        &mut self,
        most: usize,
        should_stop: impl Fn() -> bool,
    ) -> io::Result<usize> {
        let keys = lock(self.backlog).take(most.min(self.copier.batch_size()))?;
        let taken = keys.len();
        let skip = |_size| should_stop();
        for skipped in self.copier.copy(keys, CopyReason::Written, skip).await? {
            lock(self.backlog).push(&skipped)?;
        }
        Ok(taken)
    }

    /// Adds to the backlog the keys that were written during a gap in the journal. Returns how many
    /// those are.
    pub async fn mend(&mut self) -> io::Result<u64> {
        if self.is_out_of_time {
            self.mend_by_asking().await
        } else {
            self.mend_from_dump().await
        }
    }

    /// Finds only the copies that are out of date. A key that was never sent stays a miss.
    async fn mend_by_asking(&mut self) -> io::Result<u64> {
        let mut count = 0;
        let on_written = |key: &[u8]| {
            count += 1;
            lock(self.backlog).push(key)
        };
        self.copier.check_copies(on_written).await?;
        Ok(count)
    }

    /// Finds every moving key that is new, changed or gone.
    async fn mend_from_dump(&mut self) -> io::Result<u64> {
        if !self.ownership.may_give() {
            return Ok(0);
        }

        // A key that a quick dump passes over counts as gone, which only has it read once more.
        let mut versions = Ledger::new_dump();
        let moves = |key: &[u8]| self.ownership.moves(key);
        let record = |key: &[u8], version| versions.push(key, version);
        dump::versions(&self.context.memcached, Effort::Quick, moves, record).await?;
        self.listed = versions.len();

        let mut written = self.copier.ledger.update(versions).await?;
        let count = written.len();
        while !written.is_empty() {
            for key in written.pop_some(KEYS_PER_TURN)? {
                lock(self.backlog).push(&key)?;
            }
            yield_now().await;
        }
        Ok(count)
    }

    /// Empties the backlog while the gate is sealed, and ends each stream's batch with `closing`.
    /// Afterwards a new owner has each key's last value or none, unless its stream has failed.
    pub async fn copy_last_writes(&mut self, closing: MessageKind) -> io::Result<TaskOutcome> {
        let deadline = Instant::now() + LAST_COPY_TIMEOUT;
        let is_late = || Instant::now() >= deadline;
        let mut rest = std::mem::take(&mut *lock(self.backlog));
        for largest in [SMALL_VALUE, usize::MAX] {
            let skip = |size| size > largest || is_late();
            let mut left = rest.len() as usize;
            while left > 0 && !is_late() {
                self.set_keys_left(rest.len());
                let keys = rest.take(left.min(self.copier.batch_size()))?;
                left -= keys.len();
                for skipped in self.copier.copy(keys, CopyReason::Written, skip).await? {
                    rest.push(&skipped)?;
                }
            }
        }

        let losses = &self.context.status.losses;
        self.left_behind.report(losses);
        losses.report(Loss::Outrun, rest.len());
        self.set_keys_left(0);

        // The earlier copies of the keys that are left are out of date.
        while rest.len() > 0 {
            for key in rest.take(KEYS_PER_TURN)? {
                self.copier.streams.delete(&key).await;
            }
        }
        Ok(self.confirm(closing).await)
    }

    /// Reports the keys that never reached a new owner. A new owner itself reports the keys that it
    /// discards.
    pub fn report_undelivered(&mut self) {
        let status = &self.context.status;
        self.left_behind.report(&status.losses);
        let interrupted = status.keys_left.swap(0, Relaxed);
        let unsent = lock(self.backlog).len().max(interrupted);
        let keys = unsent + self.copier.streams.undelivered();
        status.losses.report(Loss::Undelivered, keys);
    }

    async fn confirm(&mut self, closing: MessageKind) -> TaskOutcome {
        TaskOutcome::Copied {
            delivery: self.copier.streams.confirm(closing).await,
            moved: self.ownership.may_give(),
        }
    }

    fn set_keys_left(&self, keys: u64) {
        self.context.status.keys_left.store(keys, Relaxed);
    }
}
