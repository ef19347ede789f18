//! How often a keeper reads its peers. Only the length of a switch depends on this, not its safety.
//!
//! If each keeper read all others quickly, the work would grow with the square of the ring. So in a
//! large ring a keeper is quick only for the peers that it waits for. News still spreads fast,
//! because whoever hears it passes it on.

use std::collections::BTreeMap;
use std::time::Duration;

use super::cluster::KnownCluster;
use super::switch::HandoffAttempt;
use super::tree::Tree;
use crate::handoff::epoch::Epoch;
use crate::handoff::job::Stage;
use crate::handoff::record::{Phase, Record};
use crate::handoff::timing::FEW_PEERS;
use crate::membership::Identity;

/// An interval that grows with the number of peers, within bounds. So a keeper makes about as many
/// reads a second in any ring.
struct Scale {
    least_millis: u64,
    per_peer_micros: u64,
    most_millis: u64,
}

impl Scale {
    fn at(&self, peers: usize) -> Duration {
        let micros = self.per_peer_micros * peers as u64;
        Duration::from_micros(micros.clamp(1000 * self.least_millis, 1000 * self.most_millis))
    }
}

/// Between two reads of a peer that a keeper of a large ring does not wait for.
const BACKGROUND: Scale = Scale {
    least_millis: 250,
    per_peer_micros: 50_000,
    most_millis: 5000,
};
/// Between two reads of a peer while a change may be coming.
const ALERT: Scale = Scale {
    least_millis: 250,
    per_peer_micros: 10_000,
    most_millis: 1000,
};
/// Between two reads of a peer that is waited for: in the copy, in the switch, and between the two.
const COPYING: Scale = Scale {
    least_millis: 50,
    per_peer_micros: 2000,
    most_millis: 400,
};
const SWITCHING: Scale = Scale {
    least_millis: 5,
    per_peer_micros: 500,
    most_millis: 100,
};
const AFTER_VOTE: Scale = Scale {
    per_peer_micros: 1000,
    ..SWITCHING
};
/// Between two steps of the keeper's machine. A step takes longer in a large ring, so there are
/// fewer.
const IDLE_TURN: Scale = Scale {
    least_millis: 100,
    per_peer_micros: 5000,
    most_millis: 500,
};
const TURN_IN_COPY: Scale = Scale {
    least_millis: 20,
    per_peer_micros: 2000,
    most_millis: 100,
};
const TURN_AFTER_VOTE: Scale = Scale {
    least_millis: 2,
    per_peer_micros: 1000,
    most_millis: 100,
};
const TURN_IN_SWITCH: Scale = Scale {
    least_millis: 2,
    per_peer_micros: 200,
    most_millis: 20,
};

/// The intervals that a keeper's driver is to keep until the next step.
#[derive(Debug)]
pub struct Pace {
    /// The longest time between two steps of the keeper's machine.
    pub turn: Duration,
    /// The time between two reads of a peer that is not among the `exceptions`.
    usual: Duration,
    exceptions: BTreeMap<Identity, Duration>,
}

impl Pace {
    pub(super) fn new(
        own: Option<&Record>,
        cluster: &KnownCluster,
        attempt: &HandoffAttempt,
    ) -> Self {
        let count = cluster.peers().len();
        let is_large = count > FEW_PEERS;
        let stage = attempt.stage();
        let (quick, turn) = match own.and_then(Record::phase) {
            None => (ALERT, IDLE_TURN),
            Some(Phase::Copying) => (COPYING, TURN_IN_COPY),
            Some(Phase::Copied) if is_large && *stage == Stage::Copy => {
                (AFTER_VOTE, TURN_AFTER_VOTE)
            }
            // The keeper only waits for readings, so its turns need not be quicker than those.
            Some(Phase::Released) if is_large && !matches!(stage, Stage::Settle(_)) => {
                (SWITCHING, SWITCHING)
            }
            Some(Phase::Copied | Phase::Released) => (SWITCHING, TURN_IN_SWITCH),
        };
        let quick = quick.at(count);
        let alert = ALERT.at(count);
        let mut pace = Self {
            turn: turn.at(count),
            usual: quick,
            exceptions: BTreeMap::new(),
        };
        if !is_large {
            return pace;
        }

        let mut desires = cluster.pulses().filter_map(|pulse| pulse.desired);
        let all_agree = desires.all(|desired| Some(desired) == cluster.desired_fingerprint());
        pace.usual = if all_agree {
            BACKGROUND.at(count)
        } else {
            alert
        };

        let peers = cluster.peers();
        if let Some(own) = own
            && let Some(handoff) = &own.handoff
        {
            let to = &handoff.to;
            // A keeper with an old view of those who join or leave would propose to undo the
            // change.
            if let Some(from) = &own.ring {
                let joins_or_leaves =
                    |peer: &&Identity| from.roster.contains(peer) != to.roster.contains(peer);
                pace.read_every(alert, peers.keys().filter(joins_or_leaves));
            }

            let tree = Tree::new(to, cluster);
            match handoff.phase {
                Phase::Copying => {}
                Phase::Copied => match tree.parent() {
                    Some(parent) => pace.read_every(quick, [parent]),
                    None => pace.read_every(quick, peers.keys()),
                },
                Phase::Released => {
                    pace.read_every(quick, awaited(own, to, &tree, cluster, attempt));
                }
            }
        }

        let troubled = peers.iter().filter(|(_, peer)| peer.is_troubled());
        pace.read_every(quick, troubled.map(|(identity, _)| identity));
        pace
    }

    fn read_every<'a>(
        &mut self,
        interval: Duration,
        peers: impl IntoIterator<Item = &'a Identity>,
    ) {
        for peer in peers {
            self.exceptions.insert(peer.clone(), interval);
        }
    }

    /// The time between two reads of `peer`.
    pub fn interval(&self, peer: &Identity) -> Duration {
        self.exceptions.get(peer).copied().unwrap_or(self.usual)
    }
}

/// The peers that a keeper reads quickly after its own release. The keeper needs the release of
/// all. So while one of a small sample lags, reading the others would only take time from those
/// that have yet to release.
fn awaited<'a>(
    own: &'a Record,
    to: &'a Epoch,
    tree: &Tree<'a>,
    cluster: &KnownCluster,
    attempt: &HandoffAttempt,
) -> Vec<&'a Identity> {
    let unreleased = attempt.unreleased(own, to);
    let is_lagging = |identity: &&Identity| {
        let is_unfenced = cluster
            .peer(identity)
            .is_some_and(|peer| !peer.is_fenced_for(to));
        unreleased.contains(identity) && is_unfenced
    };
    let sample: Vec<_> = tree.sample().filter(is_lagging).collect();
    if sample.is_empty() {
        unreleased.into_iter().collect()
    } else {
        sample
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::handoff::Pulse;
    use crate::handoff::observation::{Observation, Observed};
    use crate::handoff::record::{Published, Standing};
    use crate::membership::{Listing, Member, Status};
    use crate::ring::{Placement, Roster};
    use crate::time::Time;

    /// The reads a second of all keepers together. Each finds that its peers desire the same roster
    /// as it does if they `agree`, and another otherwise.
    fn reads(members: u16, phase: Option<Phase>, agree: bool) -> f64 {
        let identity = |port| Identity {
            name: format!("cache-{port}"),
            address: ([10, 0, 0, 1], port).into(),
        };
        let roster = Roster::new(
            Placement::default(),
            (0..members).map(|port| Member {
                identity: identity(port),
                weight: 1,
            }),
        );
        let listing = Listing::new(
            roster
                .members
                .iter()
                .map(|member| (member.clone(), Status::Ready)),
        );
        let desired = roster.members_fingerprint() ^ u64::from(!agree);
        let ring = Epoch::new(1, Arc::new(roster));
        let record = |port| {
            let record = Record {
                standing: Standing::Holding,
                ..Record::empty(identity(port), Some(ring.clone()))
            };
            match phase {
                Some(phase) => record.with_handoff(ring.clone(), phase),
                None => record,
            }
        };
        let observation = |port| Observation {
            state: Observed::Record(Published {
                record: record(port),
                serial: None,
                zones: None,
            }),
            pulse: Some(Pulse {
                desired: Some(desired),
                ..Pulse::default()
            }),
            ..Observation::silent(false, Time::START, Time::START)
        };
        let of_keeper = |me| {
            let mut cluster = KnownCluster::new(identity(me), Placement::default());
            for port in (0..members).filter(|&port| port != me) {
                cluster.handle_observation(&identity(port), observation(port));
            }
            cluster.handle_listing(Some(listing.clone()), false);
            cluster.update_desired(None);

            let pace = Pace::new(Some(&record(me)), &cluster, &HandoffAttempt::default());
            let intervals = cluster.peers().keys().map(|peer| pace.interval(peer));
            intervals
                .map(|interval| 1.0 / interval.as_secs_f64())
                .sum::<f64>()
        };
        (0..members).map(of_keeper).sum()
    }

    #[test]
    fn the_reads_grow_with_the_ring_and_not_with_its_square() {
        for phase in [
            None,
            Some(Phase::Copying),
            Some(Phase::Copied),
            Some(Phase::Released),
        ] {
            assert!(
                reads(101, phase, true) <= 12.0 * reads(10, phase, true),
                "{phase:?}"
            );
        }
    }

    #[test]
    fn a_keeper_that_disagrees_with_a_peer_reads_all_sooner() {
        assert!(reads(101, None, false) >= 2.0 * reads(101, None, true));
    }
}
