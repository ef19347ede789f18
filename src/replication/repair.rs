//! The keepers' side: which keys a member must check before its replica's mark can be cleared.
//!
//! Each keeper of the replica checks its own member, and stores a receipt. Whoever sees a receipt from every member, all
//! for the same ring and the same cas values of the mark, clears the mark under those values.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::mark::{Missed, PREFIX, State};
use super::sighting::Sighting;
use super::trust::Trust;
use crate::handoff::{EpochId, Record, Rule};
use crate::ring::Ring;
use crate::time::Time;

/// A repair begins when the mark has not changed for this long. By then no write skips the replica any more.
const QUIET_TIME: Duration = Duration::from_millis(600);
/// A mark that names an older ring has every key checked.
const RINGS_KEPT: usize = 4;

pub fn receipt_key(member: &str) -> String {
    format!(
        "{PREFIX}repaired:{:x}",
        xxhash_rust::xxh3::xxh3_64(member.as_bytes())
    )
}

/// What one keeper has to do: check the keys in [`Self::covers`] that its member has, and fill those that it lacks.
#[derive(Debug)]
pub struct RepairJob {
    pub id: u64,
    epoch: EpochId,
    ring: Arc<Ring>,
    member: String,
    /// Rings, each with the members whose keys are in doubt. `None` for all keys.
    shares: Option<Vec<(Arc<Ring>, Vec<usize>)>>,
}

impl RepairJob {
    pub fn is_empty(&self) -> bool {
        self.shares.as_ref().is_some_and(Vec::is_empty)
    }

    pub fn covers(&self, key: &[u8]) -> bool {
        let has = |(ring, members): &(Arc<Ring>, Vec<usize>)| {
            ring.owner(key).is_some_and(|at| members.contains(&at))
        };
        !key.starts_with(PREFIX.as_bytes())
            && self
                .ring
                .owner_identity(key)
                .is_some_and(|owner| owner.name == self.member)
            && self
                .shares
                .as_ref()
                .is_none_or(|shares| shares.iter().any(has))
    }

    /// A list of the member's keys counts only if this held before and after it. Keys could otherwise have moved past it.
    pub fn fits(&self, record: &Record) -> bool {
        record.is_holding()
            && record
                .ring
                .as_ref()
                .is_some_and(|ring| ring.id == self.epoch)
    }
}

#[derive(Debug)]
struct Attempt {
    epoch: EpochId,
    /// The mark's cas at each witness that answers.
    cas: Vec<Option<u64>>,
    began: Time,
    job: Option<Arc<RepairJob>>,
}

#[derive(Debug)]
pub struct Repair {
    member: String,
    /// The replica's latest rings, the newest first.
    rings: VecDeque<Arc<Ring>>,
    attempt: Option<Attempt>,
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
        self.rings
            .iter()
            .take(2)
            .map(|ring| Missed::share(ring.roster().digest(), &self.member))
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
        if self
            .rings
            .front()
            .is_none_or(|latest| !Arc::ptr_eq(latest, ring))
        {
            self.rings.push_front(ring.clone());
            self.rings.truncate(RINGS_KEPT);
        }
        // An answer that is merely late changes nothing, so a keeper that is throttled does not start over.
        let counts =
            |sighting: &Sighting| sighting.answering_since.is_some() && sighting.mark.is_some();
        let is_needed = trust
            .sightings(replica)
            .any(|sighting| counts(sighting) && sighting.state() == State::Set);
        if !is_needed || !trust.is_quorum(replica, counts) {
            return self.attempt = None;
        }
        let cas: Vec<_> = trust
            .sightings(replica)
            .map(|sighting| counts(sighting).then_some(sighting.cas))
            .collect();
        self.attempt
            .take_if(|attempt| attempt.cas != cas || attempt.epoch != epoch);
        let attempt = self.attempt.get_or_insert(Attempt {
            epoch,
            cas,
            began: now,
            job: None,
        });
        let is_quiet =
            |sighting: &Sighting| !counts(sighting) || sighting.asked >= attempt.began + QUIET_TIME;
        if attempt.job.is_some() || !trust.sightings(replica).all(is_quiet) {
            return;
        }

        let marks = trust
            .sightings(replica)
            .filter(|sighting| counts(sighting))
            .flat_map(|sighting| &sighting.mark);
        let mut missed = BTreeSet::from_iter(marks.flat_map(|mark| &mark.missed).copied());
        let is_complete = |sighting: &Sighting| {
            counts(sighting) && sighting.mark.iter().all(|mark| mark.is_complete)
        };
        if trust.trusts(replica, now, now) || !Rule::Repair.holds() {
            missed.clear();
        } else if !trust.is_quorum(replica, is_complete) {
            missed.insert(Missed::All);
        }
        let member = self.member.clone();
        let shares = shares(&missed, &self.rings, &self.member);
        attempt.job = Some(Arc::new(RepairJob {
            id: fastrand::u64(1..),
            epoch,
            ring: ring.clone(),
            member,
            shares,
        }));
    }

    /// What a keeper stores when its job is done. It is the same for all that have worked on the same mark and ring.
    pub fn receipt(&self) -> Option<String> {
        let Attempt { epoch, cas, .. } = self.attempt.as_ref()?;
        Some(cas.iter().fold(epoch.to_string(), |text, cas| {
            format!("{text} {}", cas.unwrap_or(0))
        }))
    }

    /// The names of those whose receipts are needed.
    pub fn members(&self) -> impl Iterator<Item = &str> {
        self.job()
            .into_iter()
            .flat_map(|job| job.ring.roster().identities())
            .map(|member| member.name.as_str())
    }

    /// Every member has stored the [receipt](Self::receipt).
    pub fn handle_receipts(&self, trust: &mut Trust, replica: usize, now: Time) {
        self.attempt
            .iter()
            .for_each(|attempt| trust.handle_repair(replica, &attempt.cas, now));
    }
}

/// Finds the rings and members that `missed` names. Other members' shares of the ring in force are left out.
fn shares(
    missed: &BTreeSet<Missed>,
    rings: &VecDeque<Arc<Ring>>,
    me: &str,
) -> Option<Vec<(Arc<Ring>, Vec<usize>)>> {
    let mut unknown = missed.clone();
    let mut shares = Vec::new();
    for (age, ring) in rings.iter().enumerate() {
        let digest = ring.roster().digest();
        let names = ring
            .roster()
            .identities()
            .map(|member| member.name.as_str())
            .enumerate();
        let named = names.filter(|&(_, name)| {
            unknown.remove(&Missed::share(digest, name)) && (age > 0 || name == me)
        });
        let members: Vec<_> = named.map(|(index, _)| index).collect();
        shares.extend((!members.is_empty()).then(|| (ring.clone(), members)));
    }
    unknown.is_empty().then_some(shares)
}
