//! Which handoff a keeper takes part in.
//!
//! Safety rests on two rules here. A keeper never leaves a handoff in which some member has released, and it never
//! begins anew in one in which it may have said "done". The other rules only decide how soon a handoff begins, and how many keys it keeps.

use std::sync::Arc;
use std::time::Duration;

use tracing::debug;

use super::cluster::Cluster;
use super::switch::Attempt;
use crate::handoff::job::Progress;
use crate::handoff::peers::Peer;
use crate::handoff::record::{Epoch, EpochId, Handoff, Phase, Record};
use crate::membership::{Identity, Member};
use crate::ring::Roster;
use crate::time::Time;

/// Gives the keepers time to see each other's proposal before they make another.
const PROPOSE_INTERVAL: Duration = Duration::from_millis(300);
/// A handoff that has been replaced this often is not replaced again just to add members. One that comes and goes then
/// waits for the next, and cannot keep this one from ending.
const MAX_ATTEMPTS: u64 = 4;
/// After this many copies that a new owner refused, that owner's keys are given up.
const MAX_LOSSY_RETRIES: u32 = 2;

#[derive(Debug, Default)]
pub(super) struct Proposer {
    /// Only later epochs are proposed or joined, except that a member which has lost its keys may join this one again.
    last_joined: Option<Epoch>,
    /// The handoff in which this member may have said "done".
    finished: Option<EpochId>,
    lossy_copies: u32,
}

impl Proposer {
    /// The keeper's own record has become `own`.
    pub fn handle_record(&mut self, own: &Record) {
        self.last_joined = self
            .last_joined
            .take()
            .max(own.handoff.as_ref().map(|handoff| handoff.to.clone()));
    }

    pub fn handle_finish(&mut self, own: &Record) {
        self.finished = own.handoff.as_ref().map(|handoff| handoff.to.id);
    }

    pub fn has_finished(&self, own: &Record) -> bool {
        own.handoff
            .as_ref()
            .is_some_and(|handoff| Some(handoff.to.id) == self.finished)
    }

    fn may_join(&self, own: &Record, to: &Epoch) -> bool {
        let has_lost_its_keys = !own.is_holding() && own.handoff.is_none();
        let may_return = has_lost_its_keys
            && Some(to) == self.last_joined.as_ref()
            && Some(to.id) != self.finished;
        Some(to) > own.ring.as_ref() && (Some(to) > self.last_joined.as_ref() || may_return)
    }

    /// Whether a new owner has refused the copy, which is to be made again in a new handoff.
    pub fn will_retry(&self, attempt: &Attempt) -> bool {
        attempt.progress == Some(Progress::Copied { lossy: true })
            && self.lossy_copies < MAX_LOSSY_RETRIES
    }

    /// The latest handoff that a peer is in, if that starts from this keeper's ring and is later than its own.
    pub fn later_handoff<'a>(
        &self,
        own: &Record,
        cluster: &'a Cluster,
    ) -> Option<(&'a Peer, &'a Handoff)> {
        let voted = own
            .handoff
            .as_ref()
            .filter(|handoff| handoff.phase >= Phase::Copied);
        let records = cluster
            .peers
            .values()
            .filter_map(|peer| Some((peer, peer.record()?)));
        records
            .filter(|(_, record)| record.ring == own.ring)
            // After its vote, a keeper follows only a peer whose vote that handoff also needs.
            .filter(|(peer, record)| {
                voted.is_none_or(|mine| peer.has_keeper() && own.involves(&record.member, &mine.to))
            })
            .filter_map(|(peer, record)| Some((peer, record.handoff.as_ref()?)))
            .filter(|(_, handoff)| self.may_join(own, &handoff.to))
            .max_by_key(|(_, handoff)| &handoff.to)
    }

    /// The record with which the keeper joins a peer's later handoff.
    pub fn join(&self, own: &Record, cluster: &Cluster, attempt: &Attempt) -> Option<Record> {
        let (_, later) = self
            .later_handoff(own, cluster)
            .filter(|_| !attempt.is_decided(own))?;
        own.involves(&cluster.me, &later.to).then(|| {
            debug!(epoch = %later.to.id, "joining another keeper's handoff");
            own.with_handoff(later.to.clone(), Phase::Copying)
        })
    }

    /// The record with which the keeper begins a handoff, if one is needed.
    pub fn propose(
        &mut self,
        own: &Record,
        cluster: &Cluster,
        attempt: &Attempt,
        now: Time,
        unix_seconds: u64,
    ) -> Option<Record> {
        let later = self.later_handoff(own, cluster);
        let is_keeper_unknown =
            |peer: &Peer| peer.is_reachable() && !peer.has_keeper() && !peer.is_keeper_dead();
        // Whoever began this handoff may have seen what this keeper's earlier readings do not show.
        let is_outdated = |peer: &Peer| peer.is_reachable() && peer.seen.asked < attempt.started;
        let is_early = || {
            now.since(attempt.started) < PROPOSE_INTERVAL || cluster.peers.values().any(is_outdated)
        };
        if attempt.is_decided(own)
            || own.handoff.is_some() && is_early()
            || later.is_some_and(|(peer, _)| peer.has_keeper())
            || cluster.peers.values().any(is_keeper_unknown)
        {
            return None;
        }
        let agreed = cluster.agreed_roster(own)?;
        let target = Some(cluster.able_to_own_keys(&agreed, own))
            .filter(|target| !target.members.is_empty())?;
        let target = without_joiners_if_stuck(target, own, cluster);
        let is_lossy = self.will_retry(attempt);
        let is_broken = attempt.progress == Some(Progress::Broken);
        // Past half of a departing member's time, a new copy would get less far than this one has.
        let is_too_late = now + now.since(attempt.started) > cluster.deadline(own.ring.as_ref());
        let is_needed = match (&own.handoff, &own.ring) {
            (Some(handoff), Some(ring))
                if is_too_late && cluster.lets_departures_go(ring, &handoff.to) =>
            {
                is_broken
            }
            (Some(handoff), _) if handoff.phase == Phase::Copying => {
                is_lossy
                    || is_broken
                    || target != handoff.to.roster && !can_wait(&target, &handoff.to, own)
            }
            (Some(handoff), _) => {
                is_lossy || is_broken || has_lost_a_member(&handoff.to, &agreed, own, cluster)
            }
            (None, Some(ring)) => needs_change(ring, &agreed, &target, own, cluster),
            // Until every member has a keeper, the proxies go by discovery. The first ring must be the same as theirs.
            (None, None) => target == agreed,
        };
        if !is_needed {
            return None;
        }
        let latest = [
            self.last_joined.as_ref(),
            own.ring.as_ref(),
            later.map(|(_, handoff)| &handoff.to),
        ];
        let next_number = latest
            .into_iter()
            .flatten()
            .max()
            .map_or(0, |epoch| epoch.id.number.saturating_add(1));
        // Only a first ring is numbered by the clock. After that, keepers that propose the same change name one epoch.
        let to = Epoch::new(
            next_number.max(if own.ring.is_none() { unix_seconds } else { 0 }),
            target,
        );
        self.lossy_copies = if own.handoff.is_some() {
            self.lossy_copies + u32::from(is_lossy)
        } else {
            0
        };
        // Keepers that have voted wait for every member of their handoff. So that member must show that it has moved
        // on, even to a handoff that leaves it out.
        let is_awaited = own
            .handoff
            .as_ref()
            .is_some_and(|handoff| own.involves(&cluster.me, &handoff.to));
        (is_awaited || own.involves(&cluster.me, &to)).then(|| {
            debug!(epoch = %to.id, members = to.roster.members.len(), is_lossy, is_broken, "proposing a handoff");
            own.with_handoff(to, Phase::Copying)
        })
    }
}

/// A member that is left behind cannot release keys to a joiner. The handoff would then stay open until that member is
/// back or dropped, and no further member could leave meanwhile.
fn without_joiners_if_stuck(target: Arc<Roster>, own: &Record, cluster: &Cluster) -> Arc<Roster> {
    let Some(ring) = &own.ring else { return target };
    let is_away = |identity: &Identity| {
        cluster
            .peers
            .get(identity)
            .is_some_and(Peer::is_long_silent)
            && ring.roster.contains(identity)
    };
    if !target.identities().any(is_away) || !cluster.may_leave_some_behind(ring, Peer::is_reachable)
    {
        return target;
    }
    let staying = target
        .members
        .iter()
        .filter(|member| ring.roster.contains(&member.identity));
    let roster = Roster::new(target.placement, staying.cloned());
    if roster.identities().all(is_away) {
        target
    } else {
        Arc::new(roster)
    }
}

/// Whether `target` only adds members to a handoff that has been replaced too often.
fn can_wait(target: &Roster, to: &Epoch, own: &Record) -> bool {
    let attempts = own
        .ring
        .as_ref()
        .map_or(0, |ring| to.id.number.saturating_sub(ring.id.number));
    attempts > MAX_ATTEMPTS
        && to
            .roster
            .members
            .iter()
            .all(|member| target.members.binary_search(member).is_ok())
}

/// Whether a member of the ring `to` can no longer be given its keys.
fn has_lost_a_member(to: &Epoch, agreed: &Roster, own: &Record, cluster: &Cluster) -> bool {
    let is_dropped = |identity| {
        !agreed.contains(identity)
            && cluster
                .peers
                .get(identity)
                .is_some_and(|peer| !peer.has_keeper())
    };
    to.roster
        .identities()
        .any(|identity| !cluster.can_own_keys(identity, own) || is_dropped(identity))
}

/// A failure alone moves no key. It takes a change of the members, or a member that is up but serves nothing.
fn needs_change(
    ring: &Epoch,
    agreed: &Roster,
    target: &Roster,
    own: &Record,
    cluster: &Cluster,
) -> bool {
    let lacks = |roster: &Roster, member: &Member| roster.members.binary_search(member).is_err();
    let serves = |record: &Record| {
        record.phase_in(ring).is_some() && record.is_holding() && record.handoff.is_none()
    };
    let serves_nothing = |identity: &Identity| match cluster.peers.get(identity) {
        Some(peer) => {
            peer.is_keeper_dead() && (peer.is_record_lost || !peer.record().is_some_and(serves))
        }
        None => *identity == cluster.me && !own.is_holding(),
    };
    let are_all_there = target
        .identities()
        .filter_map(|identity| cluster.peers.get(identity))
        .all(Peer::is_reachable);
    let can_finish = are_all_there || cluster.may_leave_some_behind(ring, Peer::is_reachable);
    can_finish
        && (target.placement != ring.roster.placement
            || target
                .members
                .iter()
                .any(|member| lacks(&ring.roster, member))
            || ring
                .roster
                .members
                .iter()
                .any(|member| lacks(agreed, member) || serves_nothing(&member.identity)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handoff::peers::{Observation, Observed};
    use crate::handoff::record::Standing;
    use crate::ring::Placement;

    #[test]
    fn a_handoff_is_undone_only_on_readings_from_after_it_was_joined() {
        let at = |seconds| Time::START + Duration::from_secs(seconds);
        let [me, joiner] = [1, 2].map(|port| Identity {
            name: format!("cache-{port}"),
            address: ([10, 0, 0, 1], port).into(),
        });
        let epoch = |identities: &[&Identity]| {
            let members = identities.iter().map(|&identity| Member {
                identity: identity.clone(),
                weight: 1,
            });
            Epoch::new(
                identities.len() as u64,
                Arc::new(Roster::new(Placement::default(), members)),
            )
        };
        let own = Record {
            standing: Standing::Holding,
            ..Record::empty(me.clone(), Some(epoch(&[&me])))
        };
        let own = own.with_handoff(epoch(&[&me, &joiner]), Phase::Copying);
        let mut attempt = Attempt::default();
        attempt.restart(None, at(5));
        let is_undone = |last_read| {
            let keeperless = |time| Observation {
                state: Observed::Unrecorded,
                ..Observation::silent(false, time, time)
            };
            let mut cluster = Cluster::new(me.clone(), Placement::default());
            let mut peer = Peer::new(keeperless(at(0)));
            peer.update(keeperless(at(last_read)));
            cluster.peers.insert(joiner.clone(), peer);
            Proposer::default()
                .propose(&own, &cluster, &attempt, at(7), 0)
                .is_some()
        };
        assert_eq!([4, 6].map(is_undone), [false, true]);
    }
}
