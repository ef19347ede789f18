//! Takes one handoff from phase to phase: vote, seal, release, settle. Safety rests on these rules.
//!
//! The first release makes reads wait everywhere, and cannot be undone. So the keepers first wait for each other's
//! seal. Whatever goes wrong until then costs only a pause of the writes, because a seal can be taken back.

use std::collections::BTreeSet;
use std::time::Duration;

use tracing::debug;

use super::cluster::Cluster;
use super::other::Other;
use super::tree::Tree;
use crate::handoff::job::{Progress, Stage};
use crate::handoff::peers::Peer;
use crate::handoff::publication::{Publication, Write};
use crate::handoff::pulse::Seal;
use crate::handoff::record::{Epoch, Handoff, Phase, Record, Standing};
use crate::handoff::rule::Rule;
use crate::handoff::timing::{FEW_PEERS, LEASE_WAIT, SILENCE_WAIT};
use crate::membership::Identity;
use crate::ring::Roster;
use crate::time::Time;

/// How long a keeper that has sealed waits for the others to. It covers a permit that is never returned and a last copy.
/// In a large ring it grows like the age at which a vote is doubted, so that a seal which was taken back is noticed first.
const SEAL_TIMEOUT: Duration = Duration::from_millis(1200);
/// After taking this many seals back, a keeper no longer does so for the sake of its peers. In a large ring on busy
/// nodes, some peer may always be late.
const MAX_UNSEALS: u32 = 8;
/// A new owner that has not settled this long after its release begins to serve the keys that it can.
const SETTLE_PATIENCE: Duration = Duration::from_millis(150);
/// How long members that have released wait for one that has not, before they fence it.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(4);
const FENCE_INTERVAL: Duration = Duration::from_millis(200);
/// Keepers that fence at the same moment overwrite each other's serial, so they try again at different times.
const FENCE_JITTER_PER_PEER: Duration = Duration::from_millis(10);

/// The state of the current job. It is forgotten when another job begins.
#[derive(Debug, Default)]
pub(super) struct Attempt {
    pub id: u64,
    pub started: Time,
    /// When the keeper's record last changed, and when it first showed the release.
    record_since: Time,
    released_at: Time,
    pub stage: Stage,
    pub progress: Option<Progress>,
    /// The last time that the keeper had voted and could have switched at once.
    pub ready_at: Time,
    /// The old owners whose keys the job has ready to be served.
    pub delivered: BTreeSet<Identity>,
    sealed_at: Time,
    unseals: u32,
    /// It has made a long mend under its seal, and would most likely need another if it opened its gate.
    has_mended_sealed: bool,
    /// The peers that have been seen in this handoff, and those of them that have released.
    joined: BTreeSet<Identity>,
    released: BTreeSet<Identity>,
    /// When the latest of those releases was first seen.
    last_release: Time,
}

impl Attempt {
    pub fn restart(&mut self, progress: Option<Progress>, now: Time) {
        *self = Self {
            id: self.id + 1,
            started: now,
            released_at: now,
            progress,
            ready_at: self.ready_at,
            ..Self::default()
        };
    }

    /// The keeper's record has become `own`.
    pub fn handle_record(&mut self, own: &Record, now: Time) {
        self.record_since = now;
        if own.awaited.is_none() {
            self.released_at = now;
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
        let members = own
            .ring
            .iter()
            .chain([to])
            .flat_map(|epoch| epoch.roster.identities());
        members
            .filter(|&identity| *identity != own.member && !self.released.contains(identity))
            .collect()
    }

    /// Moves the job to its next stage when that is due. Returns the keeper's next record, if that is to change.
    pub fn advance(
        &mut self,
        own: &Record,
        cluster: &Cluster,
        agreed: &Roster,
        may_vote: bool,
        now: Time,
    ) -> Option<Record> {
        let Handoff { to, phase } = own.handoff.as_ref()?;
        let from = own.ring.as_ref();
        let other = |identity| {
            Some(Other {
                identity,
                peer: cluster.peers.get(identity)?,
                from,
                to,
                agreed,
            })
        };
        // A member that has not been observed yet holds everything up.
        let others: Option<Vec<_>> = self.unreleased(own, to).into_iter().map(other).collect();
        match (phase, self.progress) {
            (Phase::Copying, Some(Progress::Copied { .. })) if may_vote => {
                return Some(own.with_handoff(to.clone(), Phase::Copied));
            }
            (Phase::Copied, Some(Progress::Finished)) => {
                return Some(own.with_handoff(to.clone(), Phase::Released));
            }
            (Phase::Copied, Some(progress)) if progress != Progress::Broken => {
                if matches!(progress, Progress::Copied { .. } | Progress::Sealed) {
                    self.ready_at = now;
                }
                // Once a peer has released, this keeper must follow, even if it has fallen behind again.
                if self.is_decided(own) {
                    self.enter(Stage::Finish);
                } else if let Some(others) = &others {
                    self.steer_seal(progress, others, to, cluster, now);
                }
            }
            (Phase::Released, Some(Progress::Settled)) => {
                return Some(Record {
                    standing: Standing::Holding,
                    ..Record::empty(own.member.clone(), Some(to.clone()))
                });
            }
            (Phase::Released, _) => {
                // This is where the invariant is kept: every other member has released, serves nothing, or gives nothing.
                // A proxy may read any two records, so the wait for a silent member runs from the last release.
                let since = self.released_at.max(self.last_release);
                let is_out = |other: &Other| {
                    other.is_dispensable() || other.is_out(SILENCE_WAIT, since, now)
                };
                let is_settling = matches!(self.stage, Stage::Settle(_));
                if !is_settling
                    && others
                        .as_ref()
                        .is_some_and(|others| others.iter().all(is_out))
                {
                    self.enter(Stage::Settle(self.released.clone()));
                }
                return self.serve_early(own, others.as_deref().unwrap_or_default(), now);
            }
            _ => {}
        }
        None
    }

    /// The record with which a new owner that cannot settle yet serves the keys that it has. So a member that is dead or
    /// late is waited for by its own keys alone.
    fn serve_early(&mut self, own: &Record, others: &[Other], now: Time) -> Option<Record> {
        let from = own.ring.as_ref()?;
        let to = &own.handoff.as_ref()?.to;
        if !to.roster.contains(&own.member) || to.roster.keeps_its_keys(&own.member, &from.roster) {
            return None;
        }
        // In a usual switch the settle comes within moments, and a further record would only delay it.
        let are_all_away =
            !others.is_empty() && others.iter().all(|other| !other.peer.is_responsive());
        if !are_all_away && now.since(self.record_since) < SETTLE_PATIENCE * to.slowdown() {
            return None;
        }
        if !matches!(self.stage, Stage::Settle(_)) {
            self.enter(Stage::Await(self.released.clone()));
        }
        let was_awaited = |identity: &Identity| {
            own.awaited
                .as_ref()
                .is_none_or(|names| names.contains(&identity.name))
        };
        let is_delivered =
            |identity: &Identity| self.delivered.contains(identity) || !Rule::Awaited.holds();
        let earlier = Vec::from_iter(
            from.roster
                .identities()
                .filter(|identity| was_awaited(identity)),
        );
        let left = earlier.iter().filter(|identity| !is_delivered(identity));
        let awaited = BTreeSet::from_iter(left.map(|identity| identity.name.clone()));
        (awaited.len() < earlier.len()).then(|| Record {
            awaited: Some(awaited),
            ..own.clone()
        })
    }

    /// Seals while this keeper and its peers are ready, and takes the seal back when they no longer are.
    fn steer_seal(
        &mut self,
        progress: Progress,
        others: &[Other],
        to: &Epoch,
        cluster: &Cluster,
        now: Time,
    ) {
        let are_others_ready = others
            .iter()
            .all(|other| self.allows_seal(other, cluster, now))
            || has_parent_sealed(to, cluster, now);
        // A release would cut a peer's mend short, and lose its keys.
        let is_any_mending = others
            .iter()
            .any(|other| other.is_mending() && now < cluster.deadline(other.from));
        let may_stay_sealed = are_others_ready
            || self.unseals >= MAX_UNSEALS
            || self.has_mended_sealed && is_any_mending;
        match (&self.stage, progress) {
            (Stage::Copy, Progress::Copied { .. }) if are_others_ready => {
                self.sealed_at = now;
                self.enter(Stage::Seal);
            }
            (Stage::Seal, Progress::Mending) => {
                self.sealed_at = now;
                self.has_mended_sealed = true;
            }
            (Stage::Seal, _) if progress == Progress::Copying || !may_stay_sealed => {
                self.unseals += 1;
                self.enter(Stage::Copy);
            }
            (Stage::Seal, _) if is_any_mending => self.sealed_at = now,
            (Stage::Seal, Progress::Sealed)
                if !others.iter().any(Other::is_sealing)
                    || now.since(self.sealed_at) >= SEAL_TIMEOUT * to.slowdown() =>
            {
                self.enter(Stage::Finish)
            }
            _ => {}
        }
    }

    fn enter(&mut self, stage: Stage) {
        if self.stage != stage {
            debug!(?stage, "the switch goes on");
            self.stage = stage;
        }
    }

    /// Whether the peer has voted, or is to be left behind. This wait only gives its keys a chance to be handed over.
    /// Safety rests on the wait after the release.
    fn allows_seal(&self, other: &Other, cluster: &Cluster, now: Time) -> bool {
        let Other {
            identity,
            peer,
            from,
            to,
            ..
        } = *other;
        if other.has_voted() && peer.stands_by_its_vote(to.slowdown(), now) {
            return true;
        }
        let has_joined = |peer: &Peer| {
            peer.record()
                .is_some_and(|record| record.phase_in(to).is_some())
        };
        if from.is_some_and(|from| cluster.may_leave_some_behind(from, has_joined))
            && other.is_too_late(cluster.deadline(from), now)
        {
            return true;
        }
        if peer.record().is_some() && peer.has_keeper() {
            return false;
        }
        let is_listed = cluster
            .listing
            .as_ref()
            .is_none_or(|listing| listing.status(identity).is_some());
        let may_only_be_slow = is_listed || self.joined.contains(identity) && !peer.seen.refused;
        let silence = if may_only_be_slow {
            LEASE_WAIT
        } else {
            Duration::ZERO
        };
        !to.roster.contains(identity) && other.is_out(silence, Time::LONG_AGO, now)
    }

    /// The writes that empty the records of members which hold the handoff up, and whose own keeper will not release.
    pub fn fences(
        &self,
        own: &Record,
        cluster: &mut Cluster,
        publication: &mut Publication,
        now: Time,
    ) -> Vec<Write> {
        let Some(Handoff { to, phase }) = &own.handoff else {
            return Vec::new();
        };
        let jitter = FENCE_JITTER_PER_PEER * cluster.peers.len() as u32;
        let fence = |identity: &Identity| {
            let peer = cluster
                .peers
                .get_mut(identity)
                .filter(|peer| peer.is_reachable() && !peer.is_fenced_for(to))?;
            let is_due = match phase {
                Phase::Released => {
                    peer.is_keeper_dead()
                        || peer.seen.asked.since(self.released_at) >= RELEASE_TIMEOUT
                }
                _ => peer.is_keeper_dead() && !to.roster.contains(identity),
            };
            if !is_due || now.since(peer.fenced) < FENCE_INTERVAL {
                return None;
            }
            debug!(member = %identity, "fencing a member");
            peer.fenced = now + publication.random_delay(jitter);
            let record = Record::empty(identity.clone(), own.decided().cloned());
            let cas = peer.seen.cas;
            // A keeper of the first version gets no serial: it would not change that when it changes the record.
            Some(if peer.seen.has_serial() {
                publication.new_version(record, cas)
            } else {
                Write::without_serial(record, cas)
            })
        };
        self.unreleased(own, to)
            .into_iter()
            .filter_map(fence)
            .collect()
    }
}

/// In a large ring most keepers read only their parent quickly, and take its word that all are ready.
fn has_parent_sealed(to: &Epoch, cluster: &Cluster, now: Time) -> bool {
    if cluster.peers.len() <= FEW_PEERS {
        return false;
    }
    let Some(parent) = Tree::new(to, cluster)
        .parent()
        .and_then(|parent| cluster.peers.get(parent))
    else {
        return false;
    };
    let has_voted = parent.record().and_then(|record| record.phase_in(to)) == Some(Phase::Copied);
    has_voted
        && parent.seal().is_some_and(|seal| seal != Seal::Open)
        && parent.stands_by_its_vote(to.slowdown(), now)
}
