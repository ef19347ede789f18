//! The keepers' side: which keys a member must check before its replica's mark can be cleared.
//!
//! Each keeper of the replica checks its own member, and stores a receipt. Whoever sees a receipt
//! from every member, all for the same ring and the same cas values of the mark, clears the mark
//! under those values.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::mark::{MarkState, Missed, PREFIX};
use super::repair_job::RepairJob;
use super::rule::ReplicaRule;
use super::sighting::Sighting;
use super::trust::Trust;
use crate::handoff::EpochId;
use crate::ring::Ring;
use crate::time::Time;

/// A repair begins when the mark has not changed for this long. By then no write skips the replica
/// any more.
const QUIET_TIME: Duration = Duration::from_millis(600);
/// A mark that names an older ring has every key checked.
const RINGS_KEPT: usize = 4;

pub fn receipt_key(member: &str) -> String {
    format!("{PREFIX}repaired:{:x}", xxh3_64(member.as_bytes()))
}

/// One try at clearing the mark. It ends if the ring or the mark changes.
#[derive(Debug)]
struct RepairAttempt {
    epoch: EpochId,
    /// The mark's cas at each witness that answers.
    cas: Vec<Option<u64>>,
    began: Time,
    /// `None` until the mark has been quiet for long enough.
    job: Option<Arc<RepairJob>>,
}

#[derive(Debug)]
pub struct Repair {
    /// The name of the keeper's member.
    member: String,
    /// The replica's latest rings, the newest first.
    rings: VecDeque<Arc<Ring>>,
    attempt: Option<RepairAttempt>,
}

impl Repair {
    pub fn new(member: String) -> Self {
        Self {
            member,
            rings: VecDeque::new(),
            attempt: None,
        }
    }

    /// The keys that the member has, or had before the last handoff.
    pub fn own_shares(&self) -> impl Iterator<Item = Missed> {
        let latest = self.rings.iter().take(2);
        latest.map(|ring| Missed::share(ring.roster().digest(), &self.member))
    }

    pub fn job(&self) -> Option<&Arc<RepairJob>> {
        self.attempt.as_ref()?.job.as_ref()
    }

    /// Takes the ring in force in the keeper's own `replica`, and begins or ends a job.
    pub fn step(
        &mut self,
        trust: &Trust,
        replica: usize,
        ring: &Arc<Ring>,
        epoch: EpochId,
        now: Time,
    ) {
        self.remember(ring);
        if !needs_repair(trust, replica) {
            self.attempt = None;
            return;
        }

        let cas = cas_by_witness(trust, replica);
        self.attempt
            .take_if(|attempt| attempt.cas != cas || attempt.epoch != epoch);
        let attempt = self.attempt.get_or_insert(RepairAttempt {
            epoch,
            cas,
            began: now,
            job: None,
        });

        let quiet_at = attempt.began + QUIET_TIME;
        let is_quiet = answering(trust, replica).all(|sighting| sighting.asked() >= quiet_at);
        if is_quiet && attempt.job.is_none() {
            let missed = missed_keys(trust, replica, now);
            let job = RepairJob::new(&self.member, epoch, ring, &self.rings, missed);
            attempt.job = Some(Arc::new(job));
        }
    }

    fn remember(&mut self, ring: &Arc<Ring>) {
        let latest = self.rings.front();
        if latest.is_none_or(|latest| !Arc::ptr_eq(latest, ring)) {
            self.rings.push_front(ring.clone());
            self.rings.truncate(RINGS_KEPT);
        }
    }

    /// What a keeper stores when its job is done. All keepers that have worked on the same mark and
    /// ring have the same receipt.
    pub fn receipt(&self) -> Option<String> {
        let attempt = self.attempt.as_ref()?;
        let mut words = vec![attempt.epoch.to_string()];
        for cas in &attempt.cas {
            words.push(cas.unwrap_or(0).to_string());
        }
        Some(words.join(" "))
    }

    /// The names of the members whose receipts are needed.
    pub fn members(&self) -> Vec<&str> {
        match self.job() {
            Some(job) => job.members().collect(),
            None => Vec::new(),
        }
    }

    /// Has the mark cleared, unless it changes first. Every member must have stored the
    /// [receipt](Self::receipt).
    pub fn clear_mark(&self, trust: &mut Trust, replica: usize, now: Time) {
        if let Some(attempt) = &self.attempt {
            trust.handle_repair(replica, &attempt.cas, now);
        }
    }
}

/// The sightings that a repair goes by. A late answer counts, so that a keeper that is throttled
/// does not start over.
fn answering(trust: &Trust, replica: usize) -> impl Iterator<Item = &Sighting> {
    let sightings = trust.sightings(replica);
    sightings.filter(|sighting| sighting.is_answering_with_mark())
}

/// Whether some witness has the mark set, and enough answer to clear it.
fn needs_repair(trust: &Trust, replica: usize) -> bool {
    let is_set = answering(trust, replica).any(|sighting| sighting.state() == MarkState::Set);
    is_set && trust.is_quorum(replica, Sighting::is_answering_with_mark)
}

fn cas_by_witness(trust: &Trust, replica: usize) -> Vec<Option<u64>> {
    let cas = |sighting: &Sighting| sighting.is_answering_with_mark().then(|| sighting.cas());
    trust.sightings(replica).map(cas).collect()
}

/// The keys in which `replica` may have missed a write.
fn missed_keys(trust: &Trust, replica: usize, now: Time) -> BTreeSet<Missed> {
    let mut missed = BTreeSet::new();
    // A write skips a replica only if a quorum has its mark set, and then it is not trusted.
    if trust.is_trusted(replica, now) || !ReplicaRule::Repair.holds() {
        return missed;
    }
    for mark in answering(trust, replica).filter_map(Sighting::mark) {
        missed.extend(&mark.missed);
    }
    let is_complete = |sighting: &Sighting| {
        sighting.is_answering_with_mark() && sighting.mark().is_some_and(|mark| mark.is_complete)
    };
    if !trust.is_quorum(replica, is_complete) {
        missed.insert(Missed::All);
    }
    missed
}
