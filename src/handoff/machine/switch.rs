//! Takes one handoff from phase to phase: vote, seal, release, settle. Safety rests on these rules.
//!
//! The first release makes reads wait everywhere, and cannot be undone. So the keepers first wait
//! for each other's seal. Whatever goes wrong until then costs only a pause of the writes, because
//! a seal can be taken back.

use std::collections::BTreeSet;
use std::time::Duration;

use tracing::debug;

use super::cluster::KnownCluster;
use super::tree::Tree;
use super::unreleased::UnreleasedPeer;
use crate::handoff::epoch::Epoch;
use crate::handoff::job::{Progress, Stage};
use crate::handoff::peer::Peer;
use crate::handoff::pulse::Seal;
use crate::handoff::record::{Handoff, Phase, Record, Standing};
use crate::handoff::rule::Rule;
use crate::handoff::timing::{FEW_PEERS, LEASE_WAIT, SILENCE_WAIT};
use crate::membership::Identity;
use crate::ring::Roster;
use crate::time::Time;

/// How long a keeper that has sealed waits for the others to seal. That is enough for a permit that
/// is never returned, and a last copy. In a large ring the wait grows like the age at which a vote
/// is doubted, so that a seal which was taken back is noticed first.
const SEAL_TIMEOUT: Duration = Duration::from_millis(1200);
/// After taking this many seals back, a keeper stays sealed even if its peers are not ready. In a
/// large ring on busy nodes, some peer may always be late.
const MAX_UNSEALS: u32 = 8;
/// A new owner that has not settled this long after its release begins to serve the keys that it
/// can.
const SETTLE_PATIENCE: Duration = Duration::from_millis(150);

/// The machine's state for the current job. All but `ready_at` is forgotten when another job
/// begins.
#[derive(Debug, Default)]
pub(super) struct HandoffAttempt {
    /// The job's id.
    id: u64,
    started: Time,
    /// When the keeper's record last changed.
    record_since: Time,
    /// When the record first showed its present phase. In phase `Released` that is the release.
    phase_since: Time,
    /// What the job is asked to do, and what it last reported.
    stage: Stage,
    progress: Option<Progress>,
    /// The last time that the keeper had voted and could have switched at once.
    ready_at: Time,
    /// The old owners whose keys the job has ready to be served.
    delivered: BTreeSet<Identity>,
    /// When the wait for the others' seals began.
    sealed_at: Time,
    /// How often the seal has been taken back.
    unseals: u32,
    /// The job has made a long mend under its seal, and would most likely need another if it opened
    /// its gate.
    has_mended_sealed: bool,
    /// The peers that have been seen in this handoff, and those of them that have released.
    joined: BTreeSet<Identity>,
    released: BTreeSet<Identity>,
    /// When the latest of those releases was first seen.
    last_release: Time,
}

impl HandoffAttempt {
    pub fn restart(&mut self, progress: Option<Progress>, now: Time) {
        *self = Self {
            id: self.id + 1,
            started: now,
            phase_since: now,
            progress,
            ready_at: self.ready_at,
            ..Self::default()
        };
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn started(&self) -> Time {
        self.started
    }

    pub fn phase_since(&self) -> Time {
        self.phase_since
    }

    pub fn ready_at(&self) -> Time {
        self.ready_at
    }

    pub fn stage(&self) -> &Stage {
        &self.stage
    }

    pub fn progress(&self) -> Option<Progress> {
        self.progress
    }

    pub fn is_broken(&self) -> bool {
        self.progress == Some(Progress::Broken)
    }

    /// Takes the job's report. A job that is broken stays broken, whatever it reports later.
    pub fn handle_progress(&mut self, progress: Progress) {
        if !self.is_broken() {
            self.progress = Some(progress);
        }
    }

    pub fn handle_delivered(&mut self, delivered: &BTreeSet<Identity>) {
        if self.delivered != *delivered {
            self.delivered = delivered.clone();
        }
    }

    /// The keeper's record has become `own`.
    pub fn handle_record(&mut self, own: &Record, now: Time) {
        self.record_since = now;
        // Serving early changes the record, but not its phase.
        if own.awaited.is_none() {
            self.phase_since = now;
        }
    }

    /// A peer has been seen in `phase` of this handoff.
    pub fn handle_peer(&mut self, identity: &Identity, phase: Phase, now: Time) {
        self.joined.insert(identity.clone());
        if phase == Phase::Released && self.released.insert(identity.clone()) {
            self.last_release = self.last_release.max(now);
        }
    }

    /// Whether some member has released its keys in this handoff, which then cannot be undone.
    pub fn is_decided(&self, own: &Record) -> bool {
        own.handoff
            .as_ref()
            .is_some_and(|handoff| handoff.phase == Phase::Released || !self.released.is_empty())
    }

    /// What the keeper's pulse tells the peers of its seal.
    pub fn seal(&self) -> Seal {
        match self.stage {
            Stage::Copy => Seal::Open,
            Stage::Seal if self.progress == Some(Progress::Mending) => Seal::Mending,
            Stage::Seal if self.progress != Some(Progress::Sealed) => Seal::Begun,
            Stage::Seal | Stage::Finish | Stage::Await(_) | Stage::Settle(_) => Seal::Done,
        }
    }

    /// The other members of the old and the new ring that have not released.
    pub fn unreleased<'a>(&self, own: &'a Record, to: &'a Epoch) -> BTreeSet<&'a Identity> {
        let epochs = own.ring.iter().chain([to]);
        let members = epochs.flat_map(|epoch| epoch.roster.identities());
        members
            .filter(|&identity| *identity != own.member && !self.released.contains(identity))
            .collect()
    }

    /// Moves the job to its next stage when that is due. Returns the keeper's next record, if that
    /// is to change.
    pub fn advance(
        &mut self,
        own: &Record,
        cluster: &KnownCluster,
        agreed: &Roster,
        may_vote: bool,
        now: Time,
    ) -> Option<Record> {
        let Handoff { to, phase } = own.handoff.as_ref()?;
        let progress = self.progress;
        // A member that has not been observed yet makes this `None`, and holds everything up.
        let others: Option<Vec<_>> = self
            .unreleased(own, to)
            .into_iter()
            .map(|identity| {
                Some(UnreleasedPeer {
                    identity,
                    peer: cluster.peer(identity)?,
                    from: own.ring.as_ref(),
                    to,
                    agreed,
                })
            })
            .collect();

        match (phase, progress) {
            // Vote.
            (Phase::Copying, Some(Progress::Copied { .. })) if may_vote => {
                Some(own.with_handoff(to.clone(), Phase::Copied))
            }
            (Phase::Copying, _) | (Phase::Copied, None | Some(Progress::Broken)) => None,
            // Release: the job has ended the reads and writes of its moving keys.
            (Phase::Copied, Some(Progress::Finished)) => {
                Some(own.with_handoff(to.clone(), Phase::Released))
            }
            // Seal, and then finish.
            (Phase::Copied, Some(progress)) => {
                if matches!(progress, Progress::Copied { .. } | Progress::Sealed) {
                    self.ready_at = now;
                }
                // Once a peer has released, this keeper must follow, even if it has fallen behind
                // again.
                if self.is_decided(own) {
                    self.enter(Stage::Finish);
                } else if let Some(others) = &others {
                    self.steer_seal(progress, others, to, cluster, now);
                }
                None
            }
            // Settle: the job has closed its inbox, and has deleted the copies that it cannot
            // trust.
            (Phase::Released, Some(Progress::Settled)) => Some(Record {
                standing: Standing::Holding,
                ..Record::empty(own.member.clone(), Some(to.clone()))
            }),
            // Wait for the others to release.
            (Phase::Released, _) => {
                if let Some(others) = &others
                    && !self.is_settling()
                    && self.may_settle(others, now)
                {
                    self.enter(Stage::Settle(self.released.clone()));
                }
                self.serve_early(own, others.as_deref().unwrap_or_default(), now)
            }
        }
    }

    fn is_settling(&self) -> bool {
        matches!(self.stage, Stage::Settle(_))
    }

    /// Keeps the invariant: every member that has not released must give no key away, or be out of
    /// use by all proxies.
    fn may_settle(&self, others: &[UnreleasedPeer], now: Time) -> bool {
        // A proxy stops using a silent member once it reads a released record. It may read any two
        // records, so the wait runs from the last release.
        let since = self.phase_since.max(self.last_release);
        others
            .iter()
            .all(|other| other.is_dispensable() || other.is_out(SILENCE_WAIT, since, now))
    }

    /// The record with which a new owner that cannot settle yet serves the keys that it has. So
    /// only the keys of a dead or late member wait for that member.
    fn serve_early(
        &mut self,
        own: &Record,
        others: &[UnreleasedPeer],
        now: Time,
    ) -> Option<Record> {
        let from = own.ring.as_ref()?;
        let to = own.next_ring()?;
        let gains_keys =
            to.roster.contains(&own.member) && !to.roster.keeps_its_keys(&own.member, &from.roster);
        if !gains_keys {
            return None;
        }

        // In a usual switch the settle comes within moments, and a further record would only delay
        // it.
        let are_all_away =
            !others.is_empty() && others.iter().all(|other| !other.peer.is_responsive());
        if !are_all_away && now.since(self.record_since) < SETTLE_PATIENCE * to.slowdown() {
            return None;
        }
        if !self.is_settling() {
            self.enter(Stage::Await(self.released.clone()));
        }

        // The list of awaited old owners only shrinks. A new record is due when it has.
        let mut awaited = BTreeSet::new();
        let mut has_shrunk = false;
        for old_owner in from.roster.identities() {
            let was_awaited = own
                .awaited
                .as_ref()
                .is_none_or(|names| names.contains(&old_owner.name));
            if !was_awaited {
                continue;
            }
            if self.delivered.contains(old_owner) || !Rule::Awaited.holds() {
                has_shrunk = true;
            } else {
                awaited.insert(old_owner.name.clone());
            }
        }
        has_shrunk.then(|| Record {
            awaited: Some(awaited),
            ..own.clone()
        })
    }

    /// Seals while this keeper and its peers are ready, takes the seal back when they no longer
    /// are, and goes on to finish once all have sealed.
    fn steer_seal(
        &mut self,
        progress: Progress,
        others: &[UnreleasedPeer],
        to: &Epoch,
        cluster: &KnownCluster,
        now: Time,
    ) {
        let are_others_ready = others
            .iter()
            .all(|other| self.allows_seal(other, cluster, now))
            || has_parent_sealed(to, cluster, now);
        if self.stage == Stage::Copy
            && are_others_ready
            && matches!(progress, Progress::Copied { .. })
        {
            self.sealed_at = now;
            self.enter(Stage::Seal);
            return;
        }
        if self.stage != Stage::Seal {
            return;
        }

        // A release would cut a peer's mend short, and lose its keys.
        let is_any_mending = others
            .iter()
            .any(|other| other.is_mending() && now < cluster.deadline(other.from));
        let may_stay_sealed = are_others_ready
            || self.unseals >= MAX_UNSEALS
            || (self.has_mended_sealed && is_any_mending);

        if progress == Progress::Mending {
            // The wait for the others' seals begins only after this keeper's own mend.
            self.sealed_at = now;
            self.has_mended_sealed = true;
        } else if progress == Progress::Copying || !may_stay_sealed {
            // The seal is taken back, so that writes go on while somebody catches up.
            self.unseals += 1;
            self.enter(Stage::Copy);
        } else if is_any_mending {
            // A peer's mend does not count towards the time-out either.
            self.sealed_at = now;
        } else if progress == Progress::Sealed {
            let have_all_sealed = !others.iter().any(UnreleasedPeer::is_sealing);
            let has_timed_out = now.since(self.sealed_at) >= SEAL_TIMEOUT * to.slowdown();
            if have_all_sealed || has_timed_out {
                // From here this keeper cannot go back.
                self.enter(Stage::Finish);
            }
        }
    }

    fn enter(&mut self, stage: Stage) {
        if self.stage != stage {
            debug!(?stage, "the switch goes on");
            self.stage = stage;
        }
    }

    /// Whether the peer has voted, or is to be left behind. This wait only gives the peer's keys a
    /// chance to be handed over. Safety rests on [`Self::may_settle`].
    fn allows_seal(&self, other: &UnreleasedPeer, cluster: &KnownCluster, now: Time) -> bool {
        let UnreleasedPeer {
            identity,
            peer,
            from,
            to,
            ..
        } = *other;
        if other.has_voted() && peer.stands_by_its_vote(to.slowdown(), now) {
            return true;
        }

        // A member that is being stopped cannot wait for ever.
        let has_joined = |peer: &Peer| peer.phase_in(to).is_some();
        let may_leave_behind =
            from.is_some_and(|from| cluster.may_leave_some_behind(from, has_joined));
        if may_leave_behind && other.is_too_late(cluster.deadline(from), now) {
            return true;
        }

        // Otherwise only a member that is leaving the ring, and cannot vote, is left behind.
        let can_vote = peer.record().is_some() && peer.has_keeper();
        if can_vote || to.roster.contains(identity) {
            return false;
        }
        let is_listed = cluster
            .listing()
            .is_none_or(|listing| listing.status(identity).is_some());
        let may_only_be_slow =
            is_listed || (self.joined.contains(identity) && !peer.seen().refused);
        let silence = if may_only_be_slow {
            LEASE_WAIT
        } else {
            Duration::ZERO
        };
        other.is_out(silence, Time::LONG_AGO, now)
    }
}

/// In a large ring most keepers read only their parent quickly, and take its word that all are
/// ready.
fn has_parent_sealed(to: &Epoch, cluster: &KnownCluster, now: Time) -> bool {
    if cluster.peers().len() <= FEW_PEERS {
        return false;
    }
    let parent = Tree::new(to, cluster).parent();
    let Some(parent) = parent.and_then(|parent| cluster.peer(parent)) else {
        return false;
    };

    let has_voted = parent.phase_in(to) == Some(Phase::Copied);
    let has_sealed = parent.seal().is_some_and(|seal| seal != Seal::Open);
    has_voted && has_sealed && parent.stands_by_its_vote(to.slowdown(), now)
}
