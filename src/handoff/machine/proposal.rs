//! Which handoff a keeper takes part in.
//!
//! Safety rests on two rules here. A keeper never leaves a handoff in which some member has
//! released. And it never begins anew in one in which it may have said "done", since the new owners
//! would trust copies that miss later writes. The other rules only decide how soon a handoff
//! begins, and how many keys it keeps.

use std::sync::Arc;
use std::time::Duration;

use tracing::debug;

use super::cluster::KnownCluster;
use super::switch::HandoffAttempt;
use crate::handoff::epoch::{Epoch, EpochId};
use crate::handoff::job::Progress;
use crate::handoff::peer::Peer;
use crate::handoff::record::{Phase, Record};
use crate::membership::{Identity, Member};
use crate::ring::Roster;
use crate::time::Time;

/// Gives the keepers time to see each other's proposal before they make another.
const PROPOSE_INTERVAL: Duration = Duration::from_millis(300);
/// A handoff that has been replaced this often is not replaced again just to add members. A member
/// that comes and goes then waits for the next handoff, and cannot keep this one from ending.
const MAX_ATTEMPTS: u64 = 4;
/// After this many copies that a new owner refused, that owner's keys are given up.
const MAX_LOSSY_RETRIES: u32 = 2;

/// A handoff that a peer is in, and that this keeper may join.
#[derive(Clone, Copy)]
pub(super) struct LaterHandoff<'a> {
    pub peer: &'a Peer,
    pub to: &'a Epoch,
}

/// Proposes handoffs and joins those of others. Unlike a [`HandoffAttempt`], it outlasts each job.
#[derive(Debug, Default)]
pub(super) struct Proposer {
    /// Only later epochs are proposed or joined, except that a member which has lost its keys may
    /// join this one again.
    last_joined: Option<Epoch>,
    /// The handoff in which this member may have said "done".
    finished: Option<EpochId>,
    /// How often the running handoff has been replaced because a new owner refused a copy.
    lossy_copies: u32,
}

impl Proposer {
    /// The keeper's own record has become `own`.
    pub fn handle_record(&mut self, own: &Record) {
        if own.next_ring() > self.last_joined.as_ref() {
            self.last_joined = own.next_ring().cloned();
        }
    }

    /// From now on, the keeper may have said "done" in the handoff of `own`.
    pub fn handle_finish(&mut self, own: &Record) {
        self.finished = own.next_ring().map(|to| to.id);
    }

    pub fn has_finished(&self, own: &Record) -> bool {
        own.next_ring()
            .is_some_and(|to| Some(to.id) == self.finished)
    }

    fn may_join(&self, own: &Record, to: &Epoch) -> bool {
        let has_lost_its_keys = !own.is_holding() && own.handoff.is_none();
        let may_return = has_lost_its_keys
            && Some(to) == self.last_joined.as_ref()
            && Some(to.id) != self.finished;
        Some(to) > own.ring.as_ref() && (Some(to) > self.last_joined.as_ref() || may_return)
    }

    /// Whether a new owner has refused the copy, which is to be made again in a new handoff.
    pub fn will_retry(&self, attempt: &HandoffAttempt) -> bool {
        attempt.progress() == Some(Progress::Copied { lossy: true })
            && self.lossy_copies < MAX_LOSSY_RETRIES
    }

    /// The latest handoff that a peer is in, if that starts from this keeper's ring and is later
    /// than its own.
    pub fn later_handoff<'a>(
        &self,
        own: &Record,
        cluster: &'a KnownCluster,
    ) -> Option<LaterHandoff<'a>> {
        let handoffs = cluster
            .peers()
            .values()
            .filter_map(|peer| self.joinable_handoff(own, peer));
        handoffs.max_by_key(|handoff| handoff.to)
    }

    fn joinable_handoff<'a>(&self, own: &Record, peer: &'a Peer) -> Option<LaterHandoff<'a>> {
        let record = peer.record()?;
        let to = record.next_ring()?;
        if record.ring != own.ring || !self.may_join(own, to) {
            return None;
        }
        // After its vote, a keeper follows only a live peer that its own handoff needs. That
        // handoff cannot finish without the peer anyway.
        if let Some(mine) = &own.handoff
            && mine.phase >= Phase::Copied
            && !(peer.has_keeper() && own.involves(&record.member, &mine.to))
        {
            return None;
        }
        Some(LaterHandoff { peer, to })
    }

    /// The record with which the keeper joins a peer's later handoff.
    pub fn join(
        &self,
        own: &Record,
        cluster: &KnownCluster,
        attempt: &HandoffAttempt,
    ) -> Option<Record> {
        if attempt.is_decided(own) {
            return None;
        }
        let to = self.later_handoff(own, cluster)?.to;
        if !own.involves(cluster.me(), to) {
            return None;
        }

        debug!(epoch = %to.id, "joining another keeper's handoff");
        Some(own.with_handoff(to.clone(), Phase::Copying))
    }

    /// The record with which the keeper begins a handoff, if one is needed to reach the `agreed`
    /// roster, or to replace one that cannot finish.
    pub fn propose(
        &mut self,
        own: &Record,
        agreed: &Arc<Roster>,
        cluster: &KnownCluster,
        attempt: &HandoffAttempt,
        now: Time,
        unix_seconds: u64,
    ) -> Option<Record> {
        let later = self.later_handoff(own, cluster);
        let has_peer_proposed = later.is_some_and(|later| later.peer.has_keeper());
        if attempt.is_decided(own)
            || has_peer_proposed
            || knows_too_little(own, cluster, attempt, now)
        {
            return None;
        }

        let target = cluster.able_to_own_keys(agreed, own);
        if target.members.is_empty() {
            return None;
        }
        let target = without_joiners_if_stuck(target, own, cluster);
        // Clients may use the old cache directly again. They know nothing of a ring that leaves a
        // member out, and a later handoff would overwrite their writes.
        if cluster.desires_old_cache() && target != *agreed {
            return None;
        }
        if !self.is_needed(own, agreed, &target, cluster, attempt, now) {
            return None;
        }

        let to = Epoch::new(self.next_number(own, later, unix_seconds), target);
        let is_lossy = self.will_retry(attempt);
        self.lossy_copies = if own.handoff.is_some() {
            self.lossy_copies + u32::from(is_lossy)
        } else {
            0
        };

        // Keepers that have voted wait for every member of their handoff. So such a member must
        // show that it has moved on, even to a handoff that leaves it out.
        let is_awaited = own
            .next_ring()
            .is_some_and(|current| own.involves(cluster.me(), current));
        if !is_awaited && !own.involves(cluster.me(), &to) {
            return None;
        }
        debug!(
            epoch = %to.id,
            members = to.roster.members.len(),
            is_lossy,
            is_broken = attempt.is_broken(),
            "proposing a handoff"
        );
        Some(own.with_handoff(to, Phase::Copying))
    }

    /// Whether there should be a new handoff to `target`, which is the part of `agreed` that can be
    /// given keys.
    fn is_needed(
        &self,
        own: &Record,
        agreed: &Arc<Roster>,
        target: &Arc<Roster>,
        cluster: &KnownCluster,
        attempt: &HandoffAttempt,
        now: Time,
    ) -> bool {
        let Some(handoff) = &own.handoff else {
            return match &own.ring {
                Some(ring) => needs_change(ring, agreed, target, own, cluster),
                // Until every member has a keeper, the proxies go by discovery. The first ring must
                // be the same as theirs.
                None => target == agreed,
            };
        };
        if attempt.is_broken() {
            return true;
        }

        // Past half of a departing member's time, a new copy would get less far than this one has.
        let is_too_late = now + now.since(attempt.started()) > cluster.deadline(own.ring.as_ref());
        if let Some(ring) = &own.ring
            && is_too_late
            && cluster.lets_departures_go(ring, &handoff.to)
        {
            return false;
        }

        if self.will_retry(attempt) {
            true
        } else if handoff.phase == Phase::Copying {
            *target != handoff.to.roster && !can_wait(target, &handoff.to, own)
        } else {
            has_lost_a_member(&handoff.to, agreed, own, cluster)
        }
    }

    /// The number of a new epoch, which is above all that the keeper knows.
    fn next_number(&self, own: &Record, later: Option<LaterHandoff>, unix_seconds: u64) -> u64 {
        let known = [
            self.last_joined.as_ref(),
            own.ring.as_ref(),
            later.map(|later| later.to),
        ];
        let next = match known.into_iter().flatten().max() {
            Some(latest) => latest.id.number.saturating_add(1),
            None => 0,
        };
        // Only a first ring is numbered by the clock. After that, keepers that propose the same
        // change name one epoch.
        if own.ring.is_none() {
            next.max(unix_seconds)
        } else {
            next
        }
    }
}

/// Whether the keeper must see more of its peers before it proposes anything.
fn knows_too_little(
    own: &Record,
    cluster: &KnownCluster,
    attempt: &HandoffAttempt,
    now: Time,
) -> bool {
    let reachable = || cluster.peers().values().filter(|peer| peer.is_reachable());
    let is_any_keeper_unknown =
        reachable().any(|peer| !peer.has_keeper() && !peer.is_keeper_dead());
    if is_any_keeper_unknown {
        return true;
    }
    if own.handoff.is_none() {
        return false;
    }

    // Whoever began this handoff may have seen what this keeper's earlier readings do not show.
    let is_any_reading_older = reachable().any(|peer| peer.seen().asked < attempt.started());
    is_any_reading_older || now.since(attempt.started()) < PROPOSE_INTERVAL
}

/// Takes the joining members out of `target` if the handoff will leave a silent member behind. That
/// member cannot release keys to a joiner. The handoff would then stay open until it is back or
/// dropped, and no further member could leave meanwhile.
fn without_joiners_if_stuck(
    target: Arc<Roster>,
    own: &Record,
    cluster: &KnownCluster,
) -> Arc<Roster> {
    let Some(ring) = &own.ring else { return target };
    let is_away =
        |identity: &Identity| cluster.is_long_silent(identity) && ring.roster.contains(identity);
    let is_stuck =
        target.identities().any(is_away) && cluster.may_leave_some_behind(ring, Peer::is_reachable);
    if !is_stuck {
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
    // Each replacement of the handoff has raised the number by one.
    let attempts = match &own.ring {
        Some(ring) => to.id.number.saturating_sub(ring.id.number),
        None => 0,
    };
    attempts > MAX_ATTEMPTS && has_all(target, &to.roster)
}

/// Whether `roster` has every member of `part`, with the same weight.
fn has_all(roster: &Roster, part: &Roster) -> bool {
    let is_there = |member: &Member| roster.members.binary_search(member).is_ok();
    part.members.iter().all(is_there)
}

/// Whether a member of the ring `to` can no longer be given its keys.
fn has_lost_a_member(to: &Epoch, agreed: &Roster, own: &Record, cluster: &KnownCluster) -> bool {
    to.roster.identities().any(|identity| {
        let lacks_keeper = cluster
            .peer(identity)
            .is_some_and(|peer| !peer.has_keeper());
        let is_dropped = lacks_keeper && !agreed.contains(identity);
        is_dropped || !cluster.can_own_keys(identity, own)
    })
}

/// Whether a keeper that is in no handoff should begin one. A failure alone moves no key. It takes
/// a change of the members or the placement, or a member that is up but serves nothing.
fn needs_change(
    ring: &Epoch,
    agreed: &Roster,
    target: &Roster,
    own: &Record,
    cluster: &KnownCluster,
) -> bool {
    let mut peers = target
        .identities()
        .filter_map(|identity| cluster.peer(identity));
    let can_finish =
        peers.all(Peer::is_reachable) || cluster.may_leave_some_behind(ring, Peer::is_reachable);
    if !can_finish {
        return false;
    }

    let serves = |record: &Record| {
        record.phase_in(ring).is_some() && record.is_holding() && record.handoff.is_none()
    };
    let serves_nothing = |identity: &Identity| match cluster.peer(identity) {
        Some(peer) => {
            peer.is_keeper_dead() && (peer.is_record_lost() || !peer.record().is_some_and(serves))
        }
        None => identity == cluster.me() && !own.is_holding(),
    };
    let has_new_placement = target.placement != ring.roster.placement;
    let has_joiner = !has_all(&ring.roster, target);
    let has_leaver = !has_all(agreed, &ring.roster);
    has_new_placement || has_joiner || has_leaver || ring.roster.identities().any(serves_nothing)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::handoff::observation::{Observation, Observed};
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
        let mut attempt = HandoffAttempt::default();
        attempt.restart(None, at(5));
        let is_undone = |last_read| {
            let keeperless = |time| Observation {
                state: Observed::Unrecorded,
                ..Observation::silent(false, time, time)
            };
            let mut cluster = KnownCluster::new(me.clone(), Placement::default());
            cluster.handle_observation(&joiner, keeperless(at(0)));
            cluster.handle_observation(&joiner, keeperless(at(last_read)));
            let agreed = cluster.agreed_roster(&own).unwrap();
            Proposer::default()
                .propose(&own, &agreed, &cluster, &attempt, at(7), 0)
                .is_some()
        };
        assert_eq!([4, 6].map(is_undone), [false, true]);
    }
}
