//! The keeper's side of the handoff: turns observations of the members into writes of their
//! records.
//!
//! The invariant: a member starts to serve a key only once every other member of the old and the
//! new ring has released it, or has been seen to serve nothing for longer than any lease.
//!
//! - `cluster` holds what the keeper knows of its peers, and works out the roster that they want.
//!   `move_in` picks one of two caches for that, while one replaces the other.
//! - `proposal` decides which handoff the keeper takes part in.
//! - `switch` takes that handoff through vote, seal, release and settle.
//! - `unreleased` decides whether a peer must be waited for, and `fence` empties those that hold
//!   the handoff up.
//! - `pace` and `tree` keep the keepers of a large ring from reading each other too often.

mod cluster;
mod fence;
mod move_in;
mod pace;
mod proposal;
mod switch;
mod tree;
mod unreleased;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tracing::debug;

use self::cluster::KnownCluster;
pub use self::move_in::MoveIn;
pub use self::pace::Pace;
use self::proposal::Proposer;
use self::switch::HandoffAttempt;
use super::job::{Job, Progress, Stage};
use super::observation::{Observation, Reading};
use super::peer::Peer;
use super::publication::{Publication, RecordWrite};
use super::pulse::Pulse;
use super::record::{Phase, Record, Standing};
use super::serial::Serial;
use super::summary::Summary;
use crate::membership::{Identity, Listing};
use crate::ring::{Placement, Roster};
use crate::time::Time;

/// The unit of [`Pulse::beat`].
const BEAT_MICROS: u64 = 25_000;

/// Decides what one keeper writes, and what its job is to do.
///
/// In each turn, the driver reports what it has seen to the `handle_` methods. It then reads the
/// keeper's own record, calls [`Machine::step`], makes the writes that this returns, and runs the
/// [`Machine::job`].
#[derive(Debug)]
pub struct Machine {
    cluster: KnownCluster,
    /// The keeper's own record, as of the last time that it was in place.
    record: Option<Record>,
    /// A record that has been sent to memcached, with a result that is not known yet.
    written: Option<Record>,
    /// The summary of `written` if there is one, and otherwise of the record in place.
    summary: Option<Summary>,
    publication: Publication,
    proposer: Proposer,
    attempt: HandoffAttempt,
    /// Whether the member serves again at once after a quick restart of its memcached.
    resumes_after_restart: bool,
}

/// The moments and the findings that one [`Machine::step`] works with.
#[derive(Clone, Copy)]
struct StepContext {
    /// When the keeper's own record was asked for.
    asked: Time,
    now: Time,
    unix_seconds: u64,
    /// Every watched member has been observed at least once.
    has_seen_all: bool,
}

impl Machine {
    pub fn new(me: Identity, placement: Placement, seed: u64) -> Self {
        Self {
            cluster: KnownCluster::new(me, placement),
            record: None,
            written: None,
            summary: None,
            publication: Publication::new(seed),
            proposer: Proposer::default(),
            attempt: HandoffAttempt::default(),
            resumes_after_restart: true,
        }
    }

    /// Makes the member start empty after every restart of its memcached, and rejoin by a handoff.
    /// That leaves time to mark a member of a replica, before its misses are taken for the truth.
    pub fn rejoin_after_restarts(&mut self) {
        self.resumes_after_restart = false;
    }

    /// Makes the keeper choose between the old members of its listing and the others.
    pub fn move_in(&mut self, settings: MoveIn) {
        self.cluster.set_move_in(settings);
    }

    /// Takes discovery's listing. `is_warming` is [`Pulse::warming`] of the keeper's own pulse.
    pub fn handle_listing(&mut self, listing: Option<Listing>, is_warming: bool) {
        self.cluster.handle_listing(listing, is_warming);
    }

    /// Takes the `deadline` for copying, which exists once this member is being stopped.
    pub fn handle_departure(&mut self, deadline: Option<Time>) {
        self.cluster.handle_departure(deadline);
    }

    pub fn handle_observation(&mut self, identity: &Identity, observation: Observation) {
        let answered = observation.answered;
        self.cluster.handle_observation(identity, observation);

        if let Some(to) = self.record.as_ref().and_then(Record::next_ring)
            && let Some(peer) = self.cluster.peer(identity)
            && let Some(phase) = peer.phase_in(to)
        {
            self.attempt.handle_peer(identity, phase, answered);
        }
    }

    /// Takes the job's [`Work::progress`](super::Work::progress).
    pub fn handle_progress(&mut self, job: u64, progress: Progress) {
        if job == self.attempt.id() {
            self.attempt.handle_progress(progress);
        }
    }

    /// Takes the job's [`Work::delivered`](super::Work::delivered).
    pub fn handle_delivered(&mut self, job: u64, delivered: &BTreeSet<Identity>) {
        if job == self.attempt.id() {
            self.attempt.handle_delivered(delivered);
        }
    }

    /// Takes a reading of the keeper's own record, and returns the records to write: fences first,
    /// and last the keeper's own, whose result goes to [`Self::handle_written`]. `unix_seconds`
    /// numbers a cache's first epoch.
    pub fn step(
        &mut self,
        own: Reading,
        asked: Time,
        now: Time,
        unix_seconds: u64,
    ) -> Vec<RecordWrite> {
        let has_seen_all = self.forget_unwatched_peers();
        let ring = self.record.as_ref().and_then(Record::decided);
        self.cluster.update_desired(ring);
        let context = StepContext {
            asked,
            now,
            unix_seconds,
            has_seen_all,
        };

        self.summary = match &own.item {
            Some((Some(published), _)) => summarize(&published.record, published.serial),
            _ => None,
        };
        let mut writes = Vec::new();
        let own_write = self.next_write(own, context, &mut writes);

        self.written = None;
        if let Some(write) = own_write {
            self.written = Some(write.record.clone());
            self.summary = summarize(&write.record, write.serial);
            writes.push(write);
        }
        writes
    }

    /// Takes the result of the write of the keeper's own record. A flush can take a record before
    /// it is read back, so this reply is what counts.
    pub fn handle_written(&mut self, write: &RecordWrite, stored: bool, now: Time) {
        self.publication.handle_written(write, stored, now);
        if stored && write.record.standing != Standing::Recovering {
            self.accept(write.record.clone(), now);
        }
    }

    pub fn record(&self) -> Option<&Record> {
        self.record.as_ref()
    }

    /// The summary should be in the pulse before the record is written. Readers fetch the whole
    /// record otherwise.
    pub fn summary(&self) -> Option<Summary> {
        self.summary
    }

    /// The work that the keeper's record calls for.
    pub fn job(&self) -> Option<Job> {
        Some(Job {
            id: self.attempt.id(),
            record: self.record.clone()?,
        })
    }

    pub fn stage(&self) -> &Stage {
        self.attempt.stage()
    }

    /// When copying must end, so that the members that are being stopped live to see the switch.
    pub fn deadline(&self) -> Time {
        let ring = self.record.as_ref().and_then(|own| own.ring.as_ref());
        self.cluster.deadline(ring)
    }

    /// The members that the driver is to observe: those that discovery lists, and those on the
    /// keeper's ring, on its next ring, or on the ring of a handoff that it may join.
    pub fn watched(&self) -> BTreeSet<&Identity> {
        let mut watched = BTreeSet::new();
        if let Some(listing) = self.cluster.listing() {
            watched.extend(listing.identities());
        }
        if let Some(own) = &self.record {
            let later = self.proposer.later_handoff(own, &self.cluster);
            let epochs = [
                own.ring.as_ref(),
                own.next_ring(),
                later.map(|later| later.to),
            ];
            for epoch in epochs.into_iter().flatten() {
                watched.extend(epoch.roster.identities());
            }
        }
        watched.remove(self.cluster.me());
        watched
    }

    /// How often the driver is to observe the [watched](Self::watched) members.
    pub fn pace(&self) -> Pace {
        Pace::new(self.record.as_ref(), &self.cluster, &self.attempt)
    }

    /// The pulses of the peers whose keepers are at work.
    pub fn pulses(&self) -> BTreeMap<Identity, Pulse> {
        let mut pulses = BTreeMap::new();
        for (identity, peer) in self.cluster.peers() {
            if let Some(pulse) = peer.pulse()
                && peer.is_responsive()
            {
                pulses.insert(identity.clone(), pulse.clone());
            }
        }
        pulses
    }

    /// Fills in what the keeper tells its peers, and returns the roster that it desires.
    pub fn fill_pulse(&self, pulse: &mut Pulse, now: Time) -> Option<Arc<Roster>> {
        let departure = self.cluster.departure();
        pulse.seconds_left = departure.map(|deadline| deadline.since(now).as_secs());
        pulse.desired = self.cluster.desired_fingerprint();
        pulse.summary = self.summary;
        pulse.seal = Some(self.attempt.seal());
        pulse.placement = Some(self.cluster.placement());
        pulse.beat = Some(self.attempt.ready_at().micros_since(Time::START) / BEAT_MICROS);
        self.cluster.desired_roster().cloned()
    }

    /// The members that a change of the ring is waiting for, because they do not answer and
    /// discovery still asks for them. A move back also waits for an old member without a keeper.
    pub fn blockers(&self) -> Vec<&Identity> {
        let ring = self.record.as_ref().and_then(|own| own.ring.as_ref());
        let (Some(ring), Some(desired)) = (ring, self.cluster.desired_roster()) else {
            return Vec::new();
        };
        if ring.roster.members == desired.members {
            return Vec::new();
        }
        let is_blocking = |identity: &&Identity| {
            let lacks_keeper = self
                .cluster
                .peer(identity)
                .is_some_and(Peer::is_keeper_dead);
            self.cluster.is_long_silent(identity)
                || (self.cluster.desires_old_cache() && lacks_keeper)
        };
        desired.identities().filter(is_blocking).collect()
    }

    /// Whether there can be no first ring yet because some member has no keeper, and proxies use
    /// this member without one meanwhile.
    pub fn awaits_keepers(&self) -> bool {
        let lacks_ring = self.record.as_ref().is_some_and(|own| own.ring.is_none());
        lacks_ring && self.cluster.lacks_keepers() && !self.cluster.is_moving_in()
    }

    /// Returns whether all members that are still watched have been observed.
    fn forget_unwatched_peers(&mut self) -> bool {
        let watched = self.watched();
        let peers = self.cluster.peers().keys();
        let unwatched: Vec<_> = peers
            .filter(|peer| !watched.contains(peer))
            .cloned()
            .collect();
        if unwatched.is_empty() {
            return self.cluster.peers().len() == watched.len();
        }

        for identity in &unwatched {
            self.cluster.forget(identity);
        }
        // A forgotten peer may have named a handoff, whose members are then no longer watched.
        self.has_seen_all()
    }

    fn has_seen_all(&self) -> bool {
        self.watched()
            .into_iter()
            .all(|identity| self.cluster.peer(identity).is_some())
    }

    /// The write of the keeper's own record that the reading calls for. Fences go in `fences`.
    fn next_write(
        &mut self,
        own: Reading,
        mut context: StepContext,
        fences: &mut Vec<RecordWrite>,
    ) -> Option<RecordWrite> {
        let StepContext { asked, now, .. } = context;
        let cas = own.cas();

        let published = match own.item {
            Some((Some(published), _)) if published.record.member == *self.cluster.me() => {
                published
            }
            // The record is unreadable or another member's, so nothing in memcached can be trusted.
            Some(_) => return Some(self.publication.new_version(self.empty_record(), cas)),
            // A lost record comes back in two steps. First a `Recovering` record is added, and then
            // that is replaced by compare-and-swap. So a peer's fence cannot be overwritten unseen.
            None => {
                self.note_missing(own.serial, asked, now);
                let recovering = Record {
                    standing: Standing::Recovering,
                    ..self.empty_record()
                };
                return Some(RecordWrite::without_serial(recovering, None));
            }
        };
        let found = published.record;
        if found.standing == Standing::Recovering {
            self.note_missing(own.serial, asked, now);
            return Some(self.restore(found, cas, own.serial, now));
        }

        self.publication
            .handle_found(published.serial, own.serial, asked);
        if self.record.as_ref() != Some(&found) {
            self.accept(found.clone(), now);
            // The new record may name members that were not watched before.
            context.has_seen_all = self.has_seen_all();
        }

        let next = match self.next_record(&found, context, fences) {
            Some(next) => next,
            None if self.publication.is_backed_by(own.serial) => return None,
            // The record stays as it is, but is written again to give memcached its serial.
            None => found,
        };
        Some(self.publication.new_version(next, cas))
    }

    fn empty_record(&self) -> Record {
        let ring = self.record.as_ref().and_then(Record::decided).cloned();
        Record::empty(self.cluster.me().clone(), ring)
    }

    /// The record that is to replace `own`, if any. In order of precedence, the keeper empties its
    /// member, joins a later handoff, proposes one, or goes on with the one that it is in.
    fn next_record(
        &mut self,
        own: &Record,
        context: StepContext,
        fences: &mut Vec<RecordWrite>,
    ) -> Option<Record> {
        let StepContext {
            now,
            unix_seconds,
            has_seen_all,
            ..
        } = context;
        if let Some(empty) = self.empty_if_behind(own) {
            return Some(empty);
        }
        if let Some(joined) = self.proposer.join(own, &self.cluster, &self.attempt) {
            return Some(joined);
        }

        let agreed = self.cluster.agreed_roster(own)?;
        if has_seen_all
            && let Some(proposed) = self.proposer.propose(
                own,
                &agreed,
                &self.cluster,
                &self.attempt,
                now,
                unix_seconds,
            )
        {
            return Some(proposed);
        }

        if !own.involves(&own.member, own.next_ring()?) {
            return None;
        }
        *fences = fence::due_fences(
            own,
            &self.attempt,
            &mut self.cluster,
            &mut self.publication,
            now,
        );
        let may_vote = !self.proposer.will_retry(&self.attempt);
        let next = self
            .attempt
            .advance(own, &self.cluster, &agreed, may_vote, now);
        if *self.attempt.stage() == Stage::Finish {
            self.proposer.handle_finish(own);
        }
        next
    }

    /// A member that has missed a handoff holds nothing that can be trusted, so it empties itself.
    fn empty_if_behind(&self, own: &Record) -> Option<Record> {
        let records = self.cluster.peers().values().filter_map(Peer::record);
        let decided = records.filter_map(Record::decided).max()?;
        // A member that has voted in that handoff has not missed it, and is about to release too.
        let has_voted = own.phase_in(decided) >= Some(Phase::Copied) && !self.attempt.is_broken();
        if has_voted || Some(decided) <= own.decided() {
            return None;
        }

        debug!(epoch = %decided.id, "the other keepers are on a later ring");
        Some(Record::empty(own.member.clone(), Some(decided.clone())))
    }

    fn note_missing(&mut self, serial: Option<Serial>, asked: Time, now: Time) {
        let all_use_serials = !self.cluster.pulses().any(Pulse::is_legacy);
        self.publication
            .handle_missing(serial, all_use_serials, asked, now);
    }

    /// Takes `found` as the keeper's record. That starts a new job, unless the keeper wrote it as
    /// the next phase of the same handoff.
    fn accept(&mut self, found: Record, now: Time) {
        if self.record.as_ref() == Some(&found) {
            return;
        }

        let is_own_write = self.written.as_ref() == Some(&found);
        let earlier_to = self.record.as_ref().and_then(Record::next_ring);
        let is_same_handoff = earlier_to.is_some() && found.next_ring() == earlier_to;
        if !(is_own_write && is_same_handoff) {
            self.restart_job(&found, is_own_write, now);
            // An earlier process of this keeper has voted, and so may have said "done".
            if found.phase() >= Some(Phase::Copied) {
                self.proposer.handle_finish(&found);
            }
        }

        self.attempt.handle_record(&found, now);
        self.proposer.handle_record(&found);
        self.record = Some(found);
    }

    /// Starts a new job for `record`. Unless its copy `begins_now`, the keeper has not seen all of
    /// the journal. The job then counts as broken, which leads to a new handoff.
    fn restart_job(&mut self, record: &Record, begins_now: bool, now: Time) {
        let is_copying = matches!(record.phase(), Some(Phase::Copying | Phase::Copied));
        let is_broken = is_copying && !begins_now;
        self.attempt
            .restart(is_broken.then_some(Progress::Broken), now);
    }

    /// Replaces the `recovering` record, after a flush, an eviction or a restart of memcached. If a
    /// peer fences the member meanwhile, that record's cas changes and this write fails.
    fn restore(
        &mut self,
        recovering: Record,
        cas: Option<u64>,
        serial: Option<Serial>,
        now: Time,
    ) -> RecordWrite {
        // A restart leaves no serial at all. So a serial that is not the keeper's own comes from a
        // peer's fence.
        let is_undisturbed = self.publication.is_undisturbed(serial);
        let is_fenced = serial.is_some() && !is_undisturbed;
        let may_resume = !is_fenced && (serial.is_some() || self.resumes_after_restart);
        let record = match &self.record {
            Some(record) if self.publication.may_restore(now) && may_resume => record.clone(),
            _ => {
                debug!(
                    is_fenced,
                    "there is no record to put back, so the member starts empty"
                );
                let empty = Record::empty(self.cluster.me().clone(), recovering.ring);
                return self.publication.new_version(empty, cas);
            }
        };

        debug!("putting the lost record back");
        if !is_undisturbed {
            // memcached has restarted, so no permit and no journal entry is left that a new job
            // would have to know of. The others therefore need not begin again. They will discard
            // the copies that this member has sent so far.
            let goes_on = !self.attempt.is_decided(&record) && !self.proposer.has_finished(&record);
            self.restart_job(&record, goes_on, now);
        }
        if self.publication.is_backed_by(serial) {
            self.publication.same_version(record, cas)
        } else {
            self.publication.new_version(record, cas)
        }
    }
}

/// A record without a serial has no summary, since no reader could tie the two together.
fn summarize(record: &Record, serial: Option<Serial>) -> Option<Summary> {
    Summary::new(record, serial?)
}
