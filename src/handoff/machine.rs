//! The keeper's side of the handoff. It turns observations of the members into writes of their records.
//!
//! The invariant: a member starts to serve a key only once every other member of the old and the new ring has released
//! it, or has been seen to serve nothing for longer than any lease.

mod cluster;
mod other;
mod pace;
mod proposal;
mod switch;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tracing::debug;

use self::cluster::Cluster;
pub use self::pace::Pace;
use self::proposal::Proposer;
use self::switch::Attempt;
use super::job::{Job, Progress, Stage};
use super::peers::{Observation, Peer, Reading};
use super::publication::{Publication, Write};
use super::pulse::Pulse;
use super::record::{Handoff, Phase, Published, Record, Standing};
use super::serial::Serial;
use super::summary::Summary;
use crate::membership::{Identity, Listing};
use crate::ring::{Placement, Roster};
use crate::time::Time;

/// The unit of [`Pulse::beat`].
const BEAT_MICROS: u64 = 25_000;

/// In each turn, its driver reports what it has seen to the `handle_` methods. It then reads the keeper's own record,
/// calls [`Machine::step`], makes the writes that this returns, and runs the [`Machine::job`].
#[derive(Debug)]
pub struct Machine {
    cluster: Cluster,
    /// The keeper's own record, as of the last time that it was in place.
    record: Option<Record>,
    /// A record that has been sent to memcached, with a result that is not known yet.
    written: Option<Record>,
    /// Of that record if there is one, and otherwise of the one in place.
    summary: Option<Summary>,
    publication: Publication,
    proposer: Proposer,
    attempt: Attempt,
}

impl Machine {
    pub fn new(me: Identity, placement: Placement, seed: u64) -> Self {
        Self {
            cluster: Cluster::new(me, placement),
            record: None,
            written: None,
            summary: None,
            publication: Publication::new(seed),
            proposer: Proposer::default(),
            attempt: Attempt::default(),
        }
    }

    /// `is_warming` is [`Pulse::warming`] of the keeper's own pulse.
    pub fn handle_listing(&mut self, listing: Option<Listing>, is_warming: bool) {
        self.cluster.listing = listing;
        self.cluster.is_warming = is_warming;
    }

    /// There is a `deadline` for copying once this member is being stopped.
    pub fn handle_departure(&mut self, deadline: Option<Time>) {
        self.cluster.departure = deadline;
    }

    pub fn handle_observation(&mut self, identity: &Identity, observation: Observation) {
        let answered = observation.answered;
        match self.cluster.peers.get_mut(identity) {
            Some(peer) => peer.update(observation),
            None => {
                _ = self
                    .cluster
                    .peers
                    .insert(identity.clone(), Peer::new(observation))
            }
        }
        let record = self.cluster.peers.get(identity).and_then(Peer::record);
        if let Some(phase) = self
            .handoff()
            .zip(record)
            .and_then(|(handoff, record)| record.phase_in(&handoff.to))
        {
            self.attempt.handle_peer(identity, phase, answered);
        }
    }

    pub fn handle_progress(&mut self, job: u64, progress: Progress) {
        if job == self.attempt.id && self.attempt.progress != Some(Progress::Broken) {
            self.attempt.progress = Some(progress);
        }
    }

    /// Takes the job's [`Work::delivered`](super::Work::delivered).
    pub fn handle_delivered(&mut self, job: u64, delivered: &BTreeSet<Identity>) {
        if job == self.attempt.id && self.attempt.delivered != *delivered {
            self.attempt.delivered = delivered.clone();
        }
    }

    /// Takes a reading of the keeper's own record, and returns the records to write: fences first, and last the
    /// keeper's own, whose result goes to [`Self::handle_written`]. `unix_seconds` numbers a cache's first epoch.
    pub fn step(&mut self, own: Reading, asked: Time, now: Time, unix_seconds: u64) -> Vec<Write> {
        let watched = self.watched();
        let unwatched = self
            .cluster
            .peers
            .keys()
            .filter(|identity| !watched.contains(identity));
        Vec::from_iter(unwatched.cloned())
            .iter()
            .for_each(|identity| _ = self.cluster.peers.remove(identity));
        self.cluster.update_desired();
        let cas = own.cas();
        let empty = Record::empty(
            self.cluster.me.clone(),
            self.record.as_ref().and_then(Record::decided).cloned(),
        );
        let in_place = own
            .item
            .as_ref()
            .and_then(|(published, _)| published.as_ref());
        self.summary =
            in_place.and_then(|published| Summary::new(&published.record, published.serial?));
        let mut writes = Vec::new();
        let next = match own.item {
            // A lost record comes back in two steps, so that a peer's fence cannot be overwritten unseen.
            None => {
                self.note_missing(own.serial, asked, now);
                Some(Write::without_serial(
                    Record {
                        standing: Standing::Recovering,
                        ..empty
                    },
                    None,
                ))
            }
            Some((
                Some(Published {
                    record: found,
                    serial,
                }),
                _,
            )) if found.member == self.cluster.me => {
                if found.standing == Standing::Recovering {
                    self.note_missing(own.serial, asked, now);
                    Some(self.restore(found, cas, own.serial, now))
                } else {
                    self.publication.handle_found(serial, own.serial, asked);
                    self.accept(found.clone(), now);
                    let next = self.next_record(&found, now, unix_seconds, &mut writes);
                    let next =
                        next.or((!self.publication.is_backed_by(own.serial)).then_some(found));
                    next.map(|record| self.publication.new_version(record, cas))
                }
            }
            Some(_) => Some(self.publication.new_version(empty, cas)),
        };
        self.written = next.as_ref().map(|write| write.record.clone());
        self.summary = next.as_ref().map_or(self.summary, |write| {
            Summary::new(&write.record, write.serial?)
        });
        writes.extend(next);
        writes
    }

    /// A flush can take a record before it is read back, so the reply to its write is what counts.
    pub fn handle_written(&mut self, write: &Write, stored: bool, now: Time) {
        self.publication.handle_written(write, stored, now);
        if stored && write.record.standing != Standing::Recovering {
            self.accept(write.record.clone(), now);
        }
    }

    pub fn record(&self) -> Option<&Record> {
        self.record.as_ref()
    }

    /// It should be in the pulse before the record is written. Readers fetch the whole record otherwise.
    pub fn summary(&self) -> Option<Summary> {
        self.summary
    }

    pub fn job(&self) -> Option<Job> {
        self.record.clone().map(|record| Job {
            id: self.attempt.id,
            record,
        })
    }

    pub fn stage(&self) -> &Stage {
        &self.attempt.stage
    }

    /// When copying must end, so that the members that are being stopped live to see the switch.
    pub fn deadline(&self) -> Time {
        self.cluster
            .deadline(self.record.as_ref().and_then(|own| own.ring.as_ref()))
    }

    /// The members that the driver is to observe.
    pub fn watched(&self) -> BTreeSet<&Identity> {
        let listed = self
            .cluster
            .listing
            .iter()
            .flat_map(|listing| listing.identities());
        let later = self
            .record
            .as_ref()
            .and_then(|own| self.proposer.later_handoff(own, &self.cluster));
        let handoffs = self
            .handoff()
            .into_iter()
            .chain(later.map(|(_, handoff)| handoff));
        let epochs = self
            .record
            .iter()
            .flat_map(|own| &own.ring)
            .chain(handoffs.map(|handoff| &handoff.to));
        let named = listed.chain(epochs.flat_map(|epoch| epoch.roster.identities()));
        named
            .filter(|&identity| *identity != self.cluster.me)
            .collect()
    }

    /// How often the driver is to observe them. `pulse` is the keeper's own.
    pub fn pace(&self, pulse: &Pulse) -> Pace {
        Pace::new(
            self.record.as_ref(),
            pulse.desired,
            &self.cluster,
            &self.attempt,
        )
    }

    /// The pulses of the peers whose keepers are at work.
    pub fn pulses(&self) -> BTreeMap<Identity, Pulse> {
        let peers = self
            .cluster
            .peers
            .iter()
            .filter(|(_, peer)| peer.is_responsive());
        peers
            .filter_map(|(identity, peer)| Some((identity.clone(), peer.pulse()?.clone())))
            .collect()
    }

    /// Fills in what the keeper tells its peers, and returns the roster that it desires.
    pub fn fill_pulse(&self, pulse: &mut Pulse, now: Time) -> Option<Arc<Roster>> {
        let desired = self.cluster.desired.as_ref();
        pulse.seconds_left = self
            .cluster
            .departure
            .map(|deadline| deadline.since(now).as_secs());
        pulse.desired = desired.map(|desired| desired.fingerprint);
        pulse.summary = self.summary;
        pulse.seal = Some(self.attempt.seal());
        pulse.placement = Some(self.cluster.placement);
        pulse.beat = Some(self.attempt.ready_at.micros_since(Time::START) / BEAT_MICROS);
        desired.map(|desired| desired.roster.clone())
    }

    /// The members that a change of the ring is waiting for, because they do not answer and discovery still asks for them.
    pub fn blockers(&self) -> Vec<&Identity> {
        let (Some(own), Some(desired)) = (&self.record, &self.cluster.desired) else {
            return Vec::new();
        };
        let is_change_due = own
            .ring
            .as_ref()
            .is_some_and(|ring| ring.roster.members != desired.roster.members);
        let members = desired.roster.identities().filter(|_| is_change_due);
        members
            .filter(|identity| {
                self.cluster
                    .peers
                    .get(identity)
                    .is_some_and(Peer::is_long_silent)
            })
            .collect()
    }

    /// Whether there can be no first ring yet, because some member has no keeper.
    pub fn awaits_keepers(&self) -> bool {
        self.record
            .as_ref()
            .is_some_and(|record| record.ring.is_none())
            && self.cluster.lacks_keepers()
    }

    fn handoff(&self) -> Option<&Handoff> {
        self.record.as_ref()?.handoff.as_ref()
    }

    fn next_record(
        &mut self,
        own: &Record,
        now: Time,
        unix_seconds: u64,
        fences: &mut Vec<Write>,
    ) -> Option<Record> {
        let has_seen_all = self
            .watched()
            .into_iter()
            .all(|identity| self.cluster.peers.contains_key(identity));
        self.empty_if_behind(own)
            .or_else(|| self.proposer.join(own, &self.cluster, &self.attempt))
            .or_else(|| {
                has_seen_all.then(|| {
                    self.proposer
                        .propose(own, &self.cluster, &self.attempt, now, unix_seconds)
                })?
            })
            .or_else(|| {
                own.handoff
                    .as_ref()
                    .filter(|handoff| own.involves(&own.member, &handoff.to))?;
                let agreed = self.cluster.agreed_roster(own)?;
                let may_vote = !self.proposer.will_retry(&self.attempt);
                *fences = self
                    .attempt
                    .fences(own, &mut self.cluster, &mut self.publication, now);
                let next = self
                    .attempt
                    .advance(own, &self.cluster, &agreed, may_vote, now);
                if self.attempt.stage == Stage::Finish {
                    self.proposer.handle_finish(own);
                }
                next
            })
    }

    /// A member that has missed a handoff holds nothing that can be trusted, so it empties itself.
    fn empty_if_behind(&self, own: &Record) -> Option<Record> {
        let decided = self
            .cluster
            .peers
            .values()
            .filter_map(|peer| peer.record()?.decided())
            .max()?;
        let has_voted = own.phase_in(decided) >= Some(Phase::Copied)
            && self.attempt.progress != Some(Progress::Broken);
        (Some(decided) > own.decided() && !has_voted).then(|| {
            debug!(epoch = %decided.id, "the other keepers are on a later ring");
            Record::empty(own.member.clone(), Some(decided.clone()))
        })
    }

    fn note_missing(&mut self, serial: Option<Serial>, asked: Time, now: Time) {
        let mut pulses = self.cluster.peers.values().filter_map(Peer::pulse);
        self.publication
            .handle_missing(serial, pulses.all(|pulse| !pulse.is_legacy()), asked, now);
    }

    /// Takes `found` as the keeper's record. That starts a new job, unless it is the next phase of the same handoff.
    fn accept(&mut self, found: Record, now: Time) {
        if self.record.as_ref() == Some(&found) {
            return;
        }
        let is_own_write = self.written.as_ref() == Some(&found);
        let to = found.handoff.as_ref().map(|handoff| &handoff.to);
        if !(is_own_write && to.is_some() && to == self.handoff().map(|handoff| &handoff.to)) {
            self.restart_job(&found, is_own_write, now);
            // An earlier process may have got that far.
            if found
                .handoff
                .as_ref()
                .is_some_and(|handoff| handoff.phase >= Phase::Copied)
            {
                self.proposer.handle_finish(&found);
            }
        }
        self.attempt.handle_record(&found, now);
        self.proposer.handle_record(&found);
        self.record = Some(found);
    }

    /// A copy that did not begin just now cannot be resumed, because the keeper has not seen all of its journal.
    fn restart_job(&mut self, record: &Record, begins_now: bool, now: Time) {
        let is_copying = record
            .handoff
            .as_ref()
            .is_some_and(|handoff| handoff.phase < Phase::Released);
        self.attempt
            .restart((is_copying && !begins_now).then_some(Progress::Broken), now);
    }

    /// Replaces the placeholder `found`, after a flush, an eviction or a restart of memcached. If a peer fences the
    /// member meanwhile, the placeholder's cas changes and this write fails.
    fn restore(
        &mut self,
        found: Record,
        cas: Option<u64>,
        serial: Option<Serial>,
        now: Time,
    ) -> Write {
        // A restart leaves no serial at all. So a serial that is not the keeper's own comes from a peer's fence.
        let is_fenced = serial.is_some() && !self.publication.is_undisturbed(serial);
        let Some(record) = self
            .record
            .clone()
            .filter(|_| self.publication.may_restore(now) && !is_fenced)
        else {
            debug!(
                is_fenced,
                "there is no record to put back, so the member starts empty"
            );
            return self
                .publication
                .new_version(Record::empty(self.cluster.me.clone(), found.ring), cas);
        };
        debug!("putting the lost record back");
        if !self.publication.is_undisturbed(serial) {
            // After a restart of memcached, no permit and no journal entry is left that a new job would have to know of.
            // So the others need not begin again. The copies that this member has sent so far will be discarded.
            let goes_on = serial.is_none()
                && !self.attempt.is_decided(&record)
                && !self.proposer.has_finished(&record);
            self.restart_job(&record, goes_on, now);
        }
        if self.publication.is_backed_by(serial) {
            self.publication.same_version(record, cas)
        } else {
            self.publication.new_version(record, cas)
        }
    }
}
