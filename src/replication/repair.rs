//! The keepers' side of format 1: which keys a member must check before a mark can be cleared.
//!
//! Each keeper of the replica checks its own member, and stores a receipt. Whoever sees a receipt
//! from every member, all for the same ring and the same cas values of the mark, clears the mark
//! under those values.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::mark::{MarkState, Missed, PREFIX};
use super::repair_job::{OwnMember, RepairJob};
use super::rule::ReplicaRule;
use super::sighting::Sighting;
use super::zone_trust::ZoneTrust;
use crate::handoff::EpochId;
use crate::time::Time;

/// A repair begins when the mark has not changed for this long. By then no write skips the replica
/// any more.
const QUIET_TIME: Duration = Duration::from_millis(600);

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

#[derive(Debug, Default)]
pub struct Repair {
    attempt: Option<RepairAttempt>,
}

impl Repair {
    pub fn job(&self) -> Option<&Arc<RepairJob>> {
        self.attempt.as_ref()?.job.as_ref()
    }

    /// Begins or ends a job for the keeper's `own` member, which is part of `replica`.
    pub fn step(&mut self, trust: &ZoneTrust, replica: usize, own: &OwnMember, now: Time) {
        let Some(epoch) = own.epoch() else {
            return;
        };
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
            attempt.job = own.job(missed).map(Arc::new);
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

    /// Has the mark cleared, unless it changes first. Every member must have stored the
    /// [receipt](Self::receipt).
    pub fn clear_mark(&self, trust: &mut ZoneTrust, replica: usize, now: Time) {
        if let Some(attempt) = &self.attempt {
            trust.handle_repair(replica, &attempt.cas, now);
        }
    }
}

/// The sightings that a repair goes by. A late answer counts, so that a keeper that is throttled
/// does not start over.
fn answering(trust: &ZoneTrust, replica: usize) -> impl Iterator<Item = &Sighting> {
    let sightings = trust.sightings(replica);
    sightings.filter(|sighting| sighting.is_answering_with_mark())
}

/// Whether some witness has the mark set, and enough answer to clear it.
fn needs_repair(trust: &ZoneTrust, replica: usize) -> bool {
    let is_set = answering(trust, replica).any(|sighting| sighting.state() == MarkState::Set);
    is_set && trust.is_quorum(replica, Sighting::is_answering_with_mark)
}

fn cas_by_witness(trust: &ZoneTrust, replica: usize) -> Vec<Option<u64>> {
    let cas = |sighting: &Sighting| sighting.is_answering_with_mark().then(|| sighting.cas());
    trust.sightings(replica).map(cas).collect()
}

/// The keys in which `replica` may have missed a write.
fn missed_keys(trust: &ZoneTrust, replica: usize, now: Time) -> BTreeSet<Missed> {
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
