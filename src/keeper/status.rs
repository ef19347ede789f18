//! What the keeper tells Kubernetes and the operator: whether its member is warm, or may stop.

pub mod departure;
pub mod losses;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::time::sleep;
use tracing::info;

use self::departure::{Departure, Timeouts};
use self::losses::Losses;
use crate::clock;
use crate::handoff::{Pulse, Record};
use crate::ring::{RingCache, Roster};
use crate::stats::Figures;
use crate::sync::lock;
use crate::time::Time;

/// A member that has left stays up for this long, so that idle proxies learn the new ring before their connections
/// close.
const LINGER: Duration = Duration::from_millis(2500);

#[derive(Clone, Default)]
pub struct State {
    pub record: Option<Record>,
    pub pulse: Pulse,
    pub reachable: bool,
    /// The member has been given its keys, or there is nobody to give it any.
    pub warm: bool,
    /// memcached's settings rule a keeper out.
    pub standing_by: bool,
    /// `None` while memcached does not answer.
    pub figures: Option<Figures>,
    pub handoffs: u64,
    pub last_handoff: Duration,
    departure: Departure,
    desired: Option<Arc<Roster>>,
    began: Option<Start>,
}

/// When the running handoff began, and the counters at that time.
#[derive(Clone, Copy)]
struct Start {
    at: Time,
    keys_moved: u64,
    keys_lost: u64,
}

impl State {
    pub fn serves(&self) -> bool {
        self.record.as_ref().is_some_and(|record| {
            record.is_holding()
                && record
                    .ring
                    .as_ref()
                    .is_some_and(|ring| ring.roster.contains(&record.member))
        })
    }

    pub fn handoff_time(&self) -> Duration {
        self.began
            .map_or(Duration::ZERO, |began| clock::now().since(began.at))
    }
}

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
    pub rings: RingCache,
    pub keys_moved: AtomicU64,
    pub keys_received: AtomicU64,
    /// Connections to the handoff port that lacked the right certificate or password.
    pub connections_refused: AtomicU64,
    pub keys_purged: AtomicU64,
    pub keys_left: AtomicU64,
    /// Gaps in the journal that have been mended.
    pub journal_gaps: AtomicU64,
    /// Members that do not answer, and that a change of the ring is waiting for.
    pub blockers: AtomicU64,
    pub losses: Losses,
    /// How often memcached has answered again after a failure. It may have restarted each time.
    pub reconnections: AtomicU64,
    pub repairs: RepairCounts,
    state: Mutex<State>,
}

impl KeeperStatus {
    pub fn new(timeouts: Timeouts) -> Self {
        Self {
            timeouts,
            ..Self::default()
        }
    }

    pub fn state(&self) -> State {
        lock(&self.state).clone()
    }

    /// That of the running handoff, or 1.
    pub(super) fn slowdown(&self) -> u32 {
        let state = lock(&self.state);
        state
            .record
            .as_ref()
            .and_then(|record| record.handoff.as_ref())
            .map_or(1, |handoff| handoff.to.slowdown())
    }

    pub(super) fn update(&self, change: impl FnOnce(&mut State)) {
        change(&mut lock(&self.state));
    }

    pub fn handle_signal(&self) {
        self.update(|state| state.departure.signal = Some(clock::now()));
    }

    pub fn handle_hook(&self) {
        self.update(|state| state.departure.hook = Some(clock::now()));
    }

    /// `is_dropped` if discovery has taken the member off the ring for good.
    pub(super) fn deadline(&self, is_dropped: bool) -> Option<Time> {
        lock(&self.state)
            .departure
            .deadline(self.timeouts, is_dropped)
    }

    pub(super) fn observe(
        &self,
        record: Option<&Record>,
        desired: Option<Arc<Roster>>,
        awaits_keepers: bool,
    ) {
        let state = &mut *lock(&self.state);
        if let Some(record) = record.filter(|&record| state.record.as_ref() != Some(record)) {
            self.note_change(state, record);
            state.record = Some(record.clone());
        }
        state.desired = desired;
        state.warm |= state.serves() || awaits_keepers;
    }

    fn note_change(&self, state: &mut State, record: &Record) {
        let now = Start {
            at: clock::now(),
            keys_moved: self.keys_moved.load(Relaxed),
            keys_lost: self.losses.total(),
        };
        if let Some(handoff) = &record.handoff {
            state.began.get_or_insert(now);
            info!(epoch = handoff.to.id.number, members = handoff.to.roster.members.len(), phase = ?handoff.phase, "handoff");
        } else if let Some(began) = state.began.take().filter(|_| record.is_holding()) {
            state.handoffs += 1;
            state.last_handoff = now.at.since(began.at);
            let keys_moved = now.keys_moved - began.keys_moved;
            let keys_lost = now.keys_lost - began.keys_lost;
            info!(
                keys_moved,
                keys_lost,
                seconds = state.last_handoff.as_secs_f64(),
                "handoff finished"
            );
        }
    }

    pub(super) fn fill(&self, pulse: &mut Pulse) {
        let state = lock(&self.state);
        pulse.keys_moved = state
            .began
            .map_or(0, |began| self.keys_moved.load(Relaxed) - began.keys_moved);
        pulse.keys_left = self.keys_left.load(Relaxed);
        pulse.handoff_seconds = state.handoff_time().as_secs();
    }

    /// Returns when stopping memcached would cost no hits, or when waiting cannot save any.
    pub async fn drained(&self) {
        let asked = clock::now();
        let mut busy_at = clock::now();
        loop {
            let state = self.state();
            let now = clock::now();
            let desired = state.desired.as_ref().zip(state.record.as_ref());
            // The other keepers may have heard of the departure first, and begun a handoff that leaves this member out.
            let is_left_out = |record: &Record| {
                record
                    .handoff
                    .as_ref()
                    .is_some_and(|h| !h.to.roster.contains(&record.member))
            };
            let leaving = desired
                .is_some_and(|(desired, record)| !desired.contains(&record.member))
                || state.record.as_ref().is_some_and(is_left_out);
            let has_heirs = desired.is_none_or(|(desired, _)| !desired.members.is_empty());
            if state.reachable && has_heirs && (state.serves() || state.began.is_some()) {
                busy_at = now;
            }
            if now.since(busy_at) >= LINGER || !leaving && now.since(asked) >= self.timeouts.notice
            {
                return;
            }
            sleep(Duration::from_millis(50)).await;
        }
    }
}
