//! How often a keeper reads its peers. Safety rests on none of this, only the length of a switch.
//!
//! If each keeper read all others quickly, the work would grow with the square of the ring. So in a large ring a keeper
//! is quick only for the peers that it waits for. News still spreads fast, because whoever hears it passes it on.

use std::collections::BTreeMap;
use std::time::Duration;

use super::cluster::Cluster;
use super::switch::Attempt;
use super::tree::Tree;
use crate::handoff::job::Stage;
use crate::handoff::record::{Epoch, Handoff, Phase, Record};
use crate::handoff::timing::FEW_PEERS;
use crate::membership::Identity;

/// A time for each peer, within bounds. So a keeper makes about as many reads a second in any ring.
struct Scale {
    least_millis: u64,
    per_peer_micros: u64,
    most_millis: u64,
}

impl Scale {
    fn at(&self, peers: usize) -> Duration {
        Duration::from_micros(
            (self.per_peer_micros * peers as u64)
                .clamp(1000 * self.least_millis, 1000 * self.most_millis),
        )
    }
}

const BACKGROUND: Scale = Scale {
    least_millis: 250,
    per_peer_micros: 50_000,
    most_millis: 5000,
};
const ALERT: Scale = Scale {
    least_millis: 250,
    per_peer_micros: 10_000,
    most_millis: 1000,
};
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
/// A keeper's own turn takes longer in a large ring, so it takes fewer.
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

#[derive(Debug)]
pub struct Pace {
    /// The longest time between two steps of the keeper's machine.
    pub turn: Duration,
    /// Between two reads of a peer, unless that is among the `exceptions`.
    usual: Duration,
    exceptions: BTreeMap<Identity, Duration>,
}

impl Pace {
    /// `desired` is the fingerprint in the keeper's own pulse.
    pub(super) fn new(
        own: Option<&Record>,
        desired: Option<u64>,
        cluster: &Cluster,
        attempt: &Attempt,
    ) -> Self {
        let count = cluster.peers.len();
        let handoff = own.and_then(|own| Some((own, own.handoff.as_ref()?)));
        let (quick, turn) = match handoff.map(|(_, handoff)| handoff.phase) {
            None => (ALERT, IDLE_TURN),
            Some(Phase::Copying) => (COPYING, TURN_IN_COPY),
            Some(Phase::Copied) if count > FEW_PEERS && attempt.stage == Stage::Copy => {
                (AFTER_VOTE, TURN_AFTER_VOTE)
            }
            // It only waits for readings, so it need not be quicker than those.
            Some(Phase::Released)
                if count > FEW_PEERS && !matches!(attempt.stage, Stage::Settle(_)) =>
            {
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
        if count <= FEW_PEERS {
            return pace;
        }
        let mut wishes = cluster
            .peers
            .values()
            .filter_map(|peer| peer.pulse()?.desired);
        pace.usual = if wishes.all(|wish| Some(wish) == desired) {
            BACKGROUND.at(count)
        } else {
            alert
        };
        if let Some((own, Handoff { to, phase })) = handoff {
            // A keeper with an old view of those who join or leave would propose to undo the change.
            let is_on = |ring: &Epoch, identity: &Identity| ring.roster.contains(identity);
            let changes = |identity: &&Identity| {
                own.ring
                    .as_ref()
                    .is_some_and(|ring| is_on(ring, identity) != is_on(to, identity))
            };
            pace.read_every(alert, cluster.peers.keys().filter(changes));
            let tree = Tree::new(to, cluster);
            match phase {
                Phase::Copying => {}
                Phase::Copied => match tree.parent() {
                    Some(parent) => pace.read_every(quick, [parent]),
                    None => pace.read_every(quick, cluster.peers.keys()),
                },
                Phase::Released => {
                    pace.read_every(quick, awaited(own, to, &tree, cluster, attempt))
                }
            }
        }
        pace.read_every(
            quick,
            cluster
                .peers
                .iter()
                .filter(|(_, peer)| peer.is_troubled())
                .map(|(identity, _)| identity),
        );
        pace
    }

    fn read_every<'a>(
        &mut self,
        interval: Duration,
        peers: impl IntoIterator<Item = &'a Identity>,
    ) {
        self.exceptions
            .extend(peers.into_iter().map(|peer| (peer.clone(), interval)));
    }

    /// The time between two reads of `peer`.
    pub fn interval(&self, peer: &Identity) -> Duration {
        self.exceptions.get(peer).copied().unwrap_or(self.usual)
    }
}

/// The peers that a keeper which has released reads quickly. It needs the release of all, so while one of a sample of
/// the `live` members lags, reading the others would only take time from those that have yet to release.
fn awaited<'a>(
    own: &'a Record,
    to: &'a Epoch,
    Tree { live, place }: &Tree<'a>,
    cluster: &Cluster,
    attempt: &Attempt,
) -> Vec<&'a Identity> {
    let unreleased = attempt.unreleased(own, to);
    let stride = (live.len() / FEW_PEERS).max(1);
    let is_lagging = |identity: &&Identity| {
        unreleased.contains(identity)
            && cluster
                .peers
                .get(identity)
                .is_some_and(|peer| !peer.is_fenced_for(to))
    };
    let sample = Vec::from_iter(
        live.iter()
            .copied()
            .skip(place % stride)
            .step_by(stride)
            .filter(is_lagging),
    );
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
    use crate::handoff::peers::{Observation, Observed, Peer};
    use crate::handoff::record::{Published, Standing};
    use crate::membership::Member;
    use crate::ring::{Placement, Roster};
    use crate::time::Time;

    /// The reads a second of all keepers together, if each `desires` that while its peers desire 1.
    fn reads(members: u16, phase: Option<Phase>, desires: u64) -> f64 {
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
        let ring = Epoch::new(1, Arc::new(roster));
        let record = |port| {
            let record = Record {
                standing: Standing::Holding,
                ..Record::empty(identity(port), Some(ring.clone()))
            };
            phase.map_or(record.clone(), |phase| {
                record.with_handoff(ring.clone(), phase)
            })
        };
        let peer = |port| {
            Peer::new(Observation {
                state: Observed::Record(Published {
                    record: record(port),
                    serial: None,
                }),
                pulse: Some(Pulse {
                    desired: Some(1),
                    ..Pulse::default()
                }),
                ..Observation::silent(false, Time::START, Time::START)
            })
        };
        let of_keeper = |me| {
            let peers = (0..members)
                .filter(|&port| port != me)
                .map(|port| (identity(port), peer(port)))
                .collect();
            let cluster = Cluster {
                peers,
                ..Cluster::new(identity(me), Placement::default())
            };
            let pace = Pace::new(
                Some(&record(me)),
                Some(desires),
                &cluster,
                &Attempt::default(),
            );
            cluster
                .peers
                .keys()
                .map(|peer| 1.0 / pace.interval(peer).as_secs_f64())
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
                reads(101, phase, 1) <= 12.0 * reads(10, phase, 1),
                "{phase:?}"
            );
        }
    }

    #[test]
    fn a_keeper_that_disagrees_with_a_peer_reads_all_sooner() {
        assert!(reads(101, None, 2) >= 2.0 * reads(101, None, 1));
    }
}
