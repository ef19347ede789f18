//! What the keeper tells Kubernetes and the operator: whether its member is warm, or may stop.
//!
//! All of the keeper's tasks report to one [`KeeperStatus`], which the admin routes read. In the
//! other direction it carries the news that the pod is being stopped. `departure` turns that news
//! into a deadline, and `losses` counts the keys that could not be kept.

pub mod departure;
pub mod losses;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::info;

use self::departure::{Departure, Timeouts};
use self::losses::Losses;
use super::outdated_writers::OutdatedWriters;
use crate::clock;
use crate::handoff::{Pulse, Record};
use crate::ring::{RingCache, Roster};
use crate::stats::Figures;
use crate::sync::lock;
use crate::time::Time;

/// A member that has left stays up for this long, so that idle proxies learn the new ring before
/// their connections close.
pub(super) const LINGER: Duration = Duration::from_millis(2500);
/// Within this time after a handoff, the task that cleans up has begun.
const CLEANER_DELAY: Duration = Duration::from_millis(100);
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The part of the status that is read and changed as a whole.
#[derive(Clone, Default)]
pub struct KeeperState {
    /// The member's own record.
    pub record: Option<Record>,
    /// The keeper's latest pulse, for a peer that does not find it in memcached.
    pub pulse: Pulse,
    /// Whether memcached has answered the driver's last turn.
    pub reachable: bool,
    /// The member has been given its keys, or there is nobody to give it any.
    pub warm: bool,
    /// memcached's settings rule a keeper out.
    pub standing_by: bool,
    /// `None` while memcached does not answer.
    pub figures: Option<Figures>,
    /// How many handoffs have finished.
    pub handoffs: u64,
    /// How long the last handoff took.
    pub last_handoff: Duration,
    /// When memcached started and when it was last flushed, in seconds since 1970.
    memcached_start: Option<u64>,
    last_flush: Option<u64>,
    /// When the last handoff ended.
    settled: Time,
    departure: Departure,
    /// The roster that this keeper wants the ring to have.
    desired: Option<Arc<Roster>>,
    /// `None` while no handoff runs.
    began: Option<HandoffStart>,
}

/// When the running handoff began, and the counters at that time.
#[derive(Clone, Copy)]
struct HandoffStart {
    at: Time,
    keys_moved: u64,
    keys_lost: u64,
}

impl KeeperState {
    /// Whether the member is on its ring, and holds its keys.
    pub fn serves(&self) -> bool {
        let Some(record) = &self.record else {
            return false;
        };
        let Some(ring) = &record.ring else {
            return false;
        };
        record.is_holding() && ring.roster.contains(&record.member)
    }

    /// The age of the running handoff, or zero.
    pub fn handoff_time(&self) -> Duration {
        match self.began {
            Some(began) => clock::now().since(began.at),
            None => Duration::ZERO,
        }
    }

    /// Whether the next ring will be without this member.
    fn is_leaving(&self) -> bool {
        let Some(record) = &self.record else {
            return false;
        };
        let lacks_member = |roster: &Roster| !roster.contains(&record.member);
        let wants_to_leave = self.desired.as_deref().is_some_and(lacks_member);
        // The other keepers may have heard of the departure first, and begun a handoff.
        let handoff = record.handoff.as_ref();
        let is_left_out = handoff.is_some_and(|handoff| lacks_member(&handoff.to.roster));
        wants_to_leave || is_left_out
    }

    /// Whether the member has keys or a handoff that its stop would cost, and that can be saved.
    fn is_needed(&self) -> bool {
        let desires_nobody = self
            .desired
            .as_ref()
            .is_some_and(|desired| desired.members.is_empty());
        let has_no_heirs = self.record.is_some() && desires_nobody;
        let is_busy = self.serves() || self.began.is_some();
        self.reachable && is_busy && !has_no_heirs
    }
}

/// The figures of a replica's repairs.
#[derive(Default)]
pub struct RepairCounts {
    pub is_running: AtomicBool,
    pub finished: AtomicU64,
    pub keys_deleted: AtomicU64,
    pub keys_filled: AtomicU64,
}

#[derive(Default)]
pub struct KeeperStatus {
    timeouts: Timeouts,
    /// The rings that have been built, which the jobs and the admin routes share.
    pub rings: RingCache,
    /// Copies that have been sent, repeats included.
    pub keys_moved: AtomicU64,
    /// Copies that have been stored.
    pub keys_received: AtomicU64,
    /// Connections to the handoff port that lacked the right certificate or password.
    pub connections_refused: AtomicU64,
    /// memcached has not taken up the certificate that is in its files now.
    pub certificate_outdated: AtomicBool,
    /// A client writes to the member although its keys have been moved to another cache.
    pub has_stray_writes: AtomicBool,
    pub keys_purged: AtomicU64,
    /// Keys that the running task has yet to copy.
    pub keys_left: AtomicU64,
    /// Gaps in the journal that have been mended.
    pub journal_gaps: AtomicU64,
    /// Members that do not answer, and that a change of the ring is waiting for.
    pub blockers: AtomicU64,
    pub losses: Losses,
    /// How often memcached has answered again after a failure. It may have restarted each time.
    pub reconnections: AtomicU64,
    pub repairs: RepairCounts,
    pub outdated_writers: OutdatedWriters,
    /// Each task that cleans up after a handoff holds a clone of this.
    pub(super) cleaners: Arc<()>,
    state: Mutex<KeeperState>,
}

impl KeeperStatus {
    pub fn new(timeouts: Timeouts) -> Self {
        Self {
            timeouts,
            ..Self::default()
        }
    }

    pub fn state(&self) -> KeeperState {
        lock(&self.state).clone()
    }

    /// How many times longer than usual to pause, which grows with the ring during a handoff.
    pub(super) fn slowdown(&self) -> u32 {
        let state = lock(&self.state);
        let handoff = state
            .record
            .as_ref()
            .and_then(|record| record.handoff.as_ref());
        handoff.map_or(1, |handoff| handoff.to.slowdown())
    }

    pub(super) fn set_reachable(&self, is_reachable: bool) {
        lock(&self.state).reachable = is_reachable;
    }

    pub(super) fn count_reconnection(&self) {
        self.reconnections.fetch_add(1, Relaxed);
    }

    pub(super) fn set_pulse(&self, pulse: Pulse) {
        lock(&self.state).pulse = pulse;
    }

    pub(super) fn set_figures(&self, figures: Option<Figures>) {
        lock(&self.state).figures = figures;
    }

    /// The applications' items in memcached, unless that does not answer.
    pub(super) fn items(&self) -> Option<u64> {
        Some(lock(&self.state).figures.as_ref()?.items)
    }

    pub(super) fn set_memcached_start(&self, unix_seconds: u64) {
        lock(&self.state).memcached_start = Some(unix_seconds);
    }

    pub(super) fn set_last_flush(&self, unix_seconds: u64) {
        lock(&self.state).last_flush = Some(unix_seconds);
    }

    /// Whether the keeper may be sending its memcached many commands.
    pub(super) fn is_busy(&self) -> bool {
        let state = lock(&self.state);
        state.began.is_some()
            || clock::now().since(state.settled) < CLEANER_DELAY
            || Arc::strong_count(&self.cleaners) > 1
    }

    /// The member will be given no keys, so its readiness must not wait for any.
    pub(super) fn stand_by(&self) {
        let mut state = lock(&self.state);
        state.warm = true;
        state.standing_by = true;
        state.record = None;
    }

    /// Takes note that the keeper has got SIGTERM.
    pub fn handle_signal(&self) {
        lock(&self.state).departure.signal = Some(clock::now());
    }

    /// Takes note that memcached's preStop hook has asked for `/drained`.
    pub fn handle_hook(&self) {
        lock(&self.state).departure.hook = Some(clock::now());
    }

    /// See [`Departure::deadline`].
    pub(super) fn deadline(&self, is_dropped: bool) -> Option<Time> {
        let departure = lock(&self.state).departure;
        departure.deadline(self.timeouts, is_dropped)
    }

    /// Takes over what the machine knows after a step.
    pub(super) fn observe(
        &self,
        record: Option<&Record>,
        desired: Option<Arc<Roster>>,
        awaits_keepers: bool,
    ) {
        let mut state = lock(&self.state);
        if let Some(record) = record
            && state.record.as_ref() != Some(record)
        {
            self.note_change(&mut state, record);
            state.record = Some(record.clone());
        }
        state.desired = desired;
        if state.serves() || awaits_keepers {
            state.warm = true;
        }
    }

    /// Logs and times the handoff that a new `record` begins, continues or ends.
    fn note_change(&self, state: &mut KeeperState, record: &Record) {
        let now = clock::now();
        let keys_moved = self.keys_moved.load(Relaxed);
        let keys_lost = self.losses.total();
        if let Some(handoff) = &record.handoff {
            state.began.get_or_insert(HandoffStart {
                at: now,
                keys_moved,
                keys_lost,
            });
            info!(
                epoch = handoff.to.id.number,
                members = handoff.to.roster.members.len(),
                phase = ?handoff.phase,
                "handoff"
            );
            return;
        }

        let Some(began) = state.began.take() else {
            return;
        };
        state.settled = now;
        if record.is_holding() {
            state.handoffs += 1;
            state.last_handoff = now.since(began.at);
            info!(
                keys_moved = keys_moved - began.keys_moved,
                keys_lost = keys_lost - began.keys_lost,
                seconds = state.last_handoff.as_secs_f64(),
                "handoff finished"
            );
        }
    }

    /// Writes the running handoff's progress into the pulse, for the operator.
    pub(super) fn fill_progress(&self, pulse: &mut Pulse) {
        let state = lock(&self.state);
        pulse.keys_moved = match state.began {
            Some(began) => self.keys_moved.load(Relaxed) - began.keys_moved,
            None => 0,
        };
        pulse.keys_left = self.keys_left.load(Relaxed);
        pulse.handoff_seconds = state.handoff_time().as_secs();
    }

    /// Writes into the pulse what has cost the member its keys, for the operator and the peers.
    pub(super) fn fill_losses(&self, pulse: &mut Pulse) {
        let state = lock(&self.state);
        pulse.started = state.memcached_start;
        pulse.flushed = state.last_flush;
        pulse.loss = self.losses.recent();
    }

    /// Returns when stopping memcached would cost no hits, or when waiting cannot save any.
    pub async fn drained(&self) {
        let asked = Instant::now();
        let mut needed_at = asked;
        loop {
            let state = self.state();
            if state.is_needed() {
                needed_at = Instant::now();
            }
            if needed_at.elapsed() >= LINGER {
                return;
            }
            // Without a sign that the member leaves, this is the restart of one container.
            if !state.is_leaving() && asked.elapsed() >= self.timeouts.notice {
                return;
            }
            sleep(DRAIN_POLL_INTERVAL).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handoff::{Epoch, Standing};
    use crate::membership::{Identity, Member};
    use crate::ring::Placement;

    const NOTICE: Duration = Duration::from_secs(5);

    fn identity(name: &str) -> Identity {
        Identity {
            name: name.into(),
            address: ([192, 0, 2, 1], 11211).into(),
        }
    }

    fn roster(names: &[&str]) -> Arc<Roster> {
        let members = names.iter().map(|name| Member {
            identity: identity(name),
            weight: 1,
        });
        Arc::new(Roster::new(Placement::default(), members))
    }

    /// Shows `status` that the member "me" is settled in `ring`, and wants the ring `desired`.
    fn observe(status: &KeeperStatus, ring: &[&str], desired: &[&str]) {
        let record = Record {
            standing: Standing::Holding,
            ..Record::empty(identity("me"), Some(Epoch::new(1, roster(ring))))
        };
        status.observe(Some(&record), Some(roster(desired)), false);
    }

    fn serving(desired: &[&str]) -> KeeperStatus {
        let status = KeeperStatus::new(Timeouts {
            notice: NOTICE,
            ..Timeouts::default()
        });
        status.set_reachable(true);
        observe(&status, &["me", "other"], desired);
        status
    }

    async fn time_to_drain(status: &KeeperStatus) -> Duration {
        let began = Instant::now();
        status.drained().await;
        began.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_that_is_not_leaving_may_stop_after_the_notice() {
        let status = serving(&["me", "other"]);
        assert_eq!(time_to_drain(&status).await, NOTICE);
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_that_leaves_stays_until_it_is_off_the_ring_and_then_lingers() {
        let status = serving(&["other"]);
        let handoff_time = Duration::from_secs(60);
        let handoff = async {
            sleep(handoff_time + DRAIN_POLL_INTERVAL / 2).await;
            observe(&status, &["other"], &["other"]);
        };
        let (waited, ()) = tokio::join!(time_to_drain(&status), handoff);
        assert_eq!(waited, handoff_time + LINGER);
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_without_heirs_only_lingers() {
        assert_eq!(time_to_drain(&serving(&[])).await, LINGER);
    }

    #[tokio::test(start_paused = true)]
    async fn a_member_whose_memcached_is_gone_only_lingers() {
        let status = serving(&["other"]);
        status.set_reachable(false);
        assert_eq!(time_to_drain(&status).await, LINGER);
    }
}
