//! The keeper's side of the handoff: from sightings of the members to writes of their records.
//!
//! The driver reads the keeper's own record and reports it, calls [`Machine::step`] and makes the writes, and
//! runs the [`Machine::job`]. The invariant: a member starts to serve a key only once every other member of the
//! old and the new ring has released it, or has been seen to serve nothing for longer than any lease.

mod proposal;
mod switch;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::peers::{Peer, Sighting};
use super::{Epoch, Handoff, Phase, Record, Standing};
use crate::discovery::Listing;
use crate::ring::{Identity, Placement};
use crate::time::Time;

/// A record that was in place this recently cannot have been fenced for a whole [`super::LEASE_WAIT`] since.
const RESTORE_WITHIN: Duration = Duration::from_millis(1500);

/// A compare-and-swap of `record.member`'s record, or with no `cas` an `add`.
#[derive(Clone, Debug)]
pub struct Write {
    pub record: Record,
    pub cas: Option<u64>,
}

/// The work on the keeper's own memcached. Whenever `id` changes, the old job is stopped and this one started.
#[derive(Clone, Debug)]
pub struct Job {
    pub id: u64,
    /// With a handoff: purge, copy and follow the [`Stage`]. Without: purge what the member does not serve.
    pub record: Record,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    #[default]
    Copy,
    /// Stop the permits, copy the last writes, and tell the new owners that they have everything.
    Seal,
    /// Keep only copies from members that said so and are among these, which did release their keys.
    Settle(BTreeSet<Identity>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// `lossy` if some new owner could not be given its keys.
    Copied {
        lossy: bool,
    },
    Sealed,
    Settled,
    /// The job cannot go on, for instance because its journal was evicted.
    Broken,
}

/// What is remembered of the current job, and lost with it.
#[derive(Debug, Default)]
struct Attempt {
    id: u64,
    started: Time,
    released_at: Time,
    stage: Stage,
    progress: Option<Progress>,
    released: BTreeSet<Identity>,
}

#[derive(Debug)]
pub struct Machine {
    me: Identity,
    placement: Placement,
    listing: Option<Listing>,
    warming: bool,
    peers: BTreeMap<Identity, Peer>,
    /// The keeper's own record, as of the last time that it was in place.
    record: Option<Record>,
    in_place_at: Time,
    /// A write whose result has not been read back.
    written: Option<Record>,
    attempt: Attempt,
    /// A handoff is joined once at most, so that its stamp names one copy.
    last_joined: Option<Epoch>,
    lossy_copies: u32,
}

impl Machine {
    pub fn new(me: Identity, placement: Placement) -> Self {
        Self {
            me,
            placement,
            listing: None,
            warming: true,
            peers: BTreeMap::new(),
            record: None,
            in_place_at: Time::LONG_AGO,
            written: None,
            attempt: Attempt::default(),
            last_joined: None,
            lossy_copies: 0,
        }
    }

    /// `warming` as in the keeper's own pulse.
    pub fn handle_listing(&mut self, listing: Option<Listing>, warming: bool) {
        (self.listing, self.warming) = (listing, warming);
    }

    pub fn handle_sighting(&mut self, identity: &Identity, sighting: Sighting) {
        match self.peers.get_mut(identity) {
            Some(peer) => peer.update(sighting),
            None => drop(self.peers.insert(identity.clone(), Peer::new(sighting))),
        }
        let record = self.peers.get(identity).and_then(Peer::record);
        if self.handoff().is_some_and(|handoff| record.and_then(|r| r.phase_in(&handoff.to)) == Some(Phase::Released)) {
            self.attempt.released.insert(identity.clone());
        }
    }

    pub fn handle_progress(&mut self, job: u64, progress: Progress) {
        if job == self.attempt.id && self.attempt.progress != Some(Progress::Broken) {
            self.attempt.progress = Some(progress);
        }
    }

    pub fn record(&self) -> Option<&Record> {
        self.record.as_ref()
    }

    fn handoff(&self) -> Option<&Handoff> {
        self.record.as_ref()?.handoff.as_ref()
    }

    pub fn job(&self) -> Option<Job> {
        self.record.clone().map(|record| Job { id: self.attempt.id, record })
    }

    pub fn stage(&self) -> &Stage {
        &self.attempt.stage
    }

    /// The members to report sightings of.
    pub fn watched(&self) -> BTreeSet<Identity> {
        let listed = self.listing.iter().flat_map(|listing| listing.identities());
        let own = self.record.iter().flat_map(|record| record.ring.iter().chain(self.handoff().map(|h| &h.to)));
        let named = own.chain(self.rival().map(|(_, handoff)| &handoff.to)).flat_map(|epoch| epoch.roster.identities());
        listed.chain(named).filter(|&identity| *identity != self.me).cloned().collect()
    }

    /// Decides on a reading of the keeper's own record and its cas. `own` has no record if that is unreadable.
    /// `unix_seconds` only makes epochs of a cache that starts afresh come after its earlier ones.
    pub fn step(
        &mut self,
        own: Option<(Option<Record>, u64)>,
        asked: Time,
        now: Time,
        unix_seconds: u64,
    ) -> Vec<Write> {
        let watched = self.watched();
        self.peers.retain(|identity, _| watched.contains(identity));
        let cas = own.as_ref().map(|(_, cas)| *cas);
        let mut fences = Vec::new();
        let ring = self.record.as_ref().and_then(Record::decided).cloned();
        let next = match own {
            None => Some(Record { standing: Standing::Recovering, ..Record::empty(self.me.clone(), ring) }),
            Some((Some(found), _)) if found.member == self.me && found.standing != Standing::Recovering => {
                self.accept(found.clone(), asked, now);
                let surveyed = self.watched().iter().all(|identity| self.peers.contains_key(identity));
                self.catch_up(&found)
                    .or_else(|| self.join(&found))
                    .or_else(|| surveyed.then(|| self.propose(&found, now, unix_seconds))?)
                    .or_else(|| self.advance(&found, now, &mut fences))
            }
            Some((Some(found), _)) if found.member == self.me => Some(self.restore(found, now)),
            Some(_) => Some(Record::empty(self.me.clone(), ring)),
        };
        self.written = next.clone();
        fences.extend(next.map(|record| Write { record, cas }));
        fences
    }

    /// Takes `found` as the keeper's record, and starts a new job unless it merely moved on a phase.
    fn accept(&mut self, found: Record, asked: Time, now: Time) {
        self.in_place_at = asked;
        if self.record.as_ref() == Some(&found) {
            return;
        }
        let ours = self.written.as_ref() == Some(&found);
        let to = found.handoff.as_ref().map(|handoff| &handoff.to);
        if !(ours && to.is_some() && to == self.handoff().map(|handoff| &handoff.to)) {
            self.restart_job(&found, ours, now);
        }
        self.attempt.released_at = now;
        self.last_joined = self.last_joined.take().max(to.cloned());
        self.record = Some(found);
    }

    /// A copy that is not `fresh` has lost its journal or its memory, so it can only be begun again.
    fn restart_job(&mut self, record: &Record, fresh: bool, now: Time) {
        let copying = record.handoff.as_ref().is_some_and(|handoff| handoff.phase < Phase::Released);
        let progress = (copying && !fresh).then_some(Progress::Broken);
        self.attempt =
            Attempt { id: self.attempt.id + 1, started: now, released_at: now, progress, ..Attempt::default() };
    }

    /// After a flush, an eviction or a restart of memcached. A peer that fences the placeholder `found`
    /// makes the write fail, however late it comes.
    fn restore(&mut self, found: Record, now: Time) -> Record {
        match self.record.clone().filter(|_| now.since(self.in_place_at) <= RESTORE_WITHIN) {
            Some(record) => {
                self.restart_job(&record, false, now);
                record
            }
            None => Record::empty(self.me.clone(), found.ring),
        }
    }

    /// A member that missed a handoff holds nothing that can be trusted.
    fn catch_up(&self, own: &Record) -> Option<Record> {
        let decided = self.peers.values().filter_map(|peer| peer.record()?.decided()).max()?;
        let voted = own.phase_in(decided) >= Some(Phase::Copied) && self.attempt.progress != Some(Progress::Broken);
        (Some(decided) > own.decided() && !voted).then(|| Record::empty(self.me.clone(), Some(decided.clone())))
    }
}
