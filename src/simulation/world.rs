//! What the simulated processes act on: the pods, discovery and the clock.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::history::History;
use super::memcached::{Memcached, Name};
use crate::handoff::{EpochId, Pulse};
use crate::membership::{Identity, Listing, Member, Status};
use crate::ring::{Placement, Ring, RingCache, Roster};
use crate::time::Time;

pub const STEP: Duration = Duration::from_millis(10);
pub const PODS: usize = 6;

/// What other keepers reach on a keeper's own port.
#[derive(Default)]
pub struct KeeperPort {
    pub pulse: Pulse,
    /// The handoff that its inbox is open for, and a number for this opening.
    pub opening: Option<(EpochId, u64)>,
    /// Who has sent copies, and whether they have said "done".
    pub senders: BTreeMap<Identity, bool>,
}

pub struct Pod {
    pub identity: Identity,
    /// `None` while the process is dead.
    pub memcached: Option<Memcached>,
    /// Connections last as long as this stays the same.
    pub life: u64,
    pub frozen_until: Time,
    /// `None` while the process is dead.
    pub keeper: Option<KeeperPort>,
    pub keeper_paused_until: Time,
    /// From the other keepers only: the proxies still reach it.
    pub cut_off_until: Time,
    /// When copying must end, if the pod is being stopped.
    pub departure: Option<Time>,
    /// Until when it evicts, and which kind of item.
    pub evicting: (Time, u8),
    pub refusing_until: Time,
    /// The end of a delayed flush's second.
    pub flushing_until: Time,
    /// How long its replies take to reach the proxies and the other keepers.
    pub delay: Duration,
    /// How long its keeper takes to list its keys.
    pub dump_time: Duration,
}

pub struct World {
    pub now: Time,
    pub random: Rng,
    /// A purge that is not exact leaves keys behind.
    pub dumps_miss_keys: bool,
    /// How often each key has been sent to a new owner, and how many gaps have been mended.
    pub copies: BTreeMap<Name, u32>,
    pub mends: u32,
    pub placement: Placement,
    pub pods: Vec<Pod>,
    pub listings: Vec<(Time, Listing)>,
    pub cache: RingCache,
    /// Keeps each ring in the cache for the whole run.
    rings: HashMap<u64, Arc<Ring>>,
    pub history: History,
}

impl World {
    /// With three members listed.
    pub fn new(seed: u64, zone: u8, placement: Placement) -> Self {
        let pod = |index| Pod {
            identity: Identity {
                name: format!("cache-{index}"),
                address: ([127, 0, zone, 1], index as u16).into(),
            },
            memcached: Some(Memcached::default()),
            life: 0,
            frozen_until: Time::LONG_AGO,
            keeper: None,
            keeper_paused_until: Time::LONG_AGO,
            cut_off_until: Time::LONG_AGO,
            departure: None,
            evicting: (Time::LONG_AGO, 0),
            refusing_until: Time::LONG_AGO,
            flushing_until: Time::LONG_AGO,
            delay: Duration::ZERO,
            dump_time: Duration::ZERO,
        };
        let pods = (0..PODS).map(pod).collect();
        let random = Rng::with_seed(seed);
        let (listings, cache, rings, history) = Default::default();
        let dumps_miss_keys = seed % 2 == 1;
        let mut world = Self {
            now: Time::START,
            random,
            dumps_miss_keys,
            copies: BTreeMap::new(),
            mends: 0,
            placement,
            pods,
            listings,
            cache,
            rings,
            history,
        };
        world.announce(3);
        world
    }

    /// `None` if it is dead or frozen.
    pub fn memcached(&mut self, pod: usize) -> Option<&mut Memcached> {
        let pod = &mut self.pods[pod];
        pod.memcached
            .as_mut()
            .filter(|_| self.now >= pod.frozen_until)
    }

    /// The port of a keeper that is running.
    pub fn port(&mut self, pod: usize) -> &mut KeeperPort {
        self.pods[pod].keeper.as_mut().unwrap()
    }

    pub fn ring(&mut self, roster: &Arc<Roster>) -> Arc<Ring> {
        self.rings
            .entry(roster.fingerprint())
            .or_insert_with(|| self.cache.build(roster))
            .clone()
    }

    pub fn pod(&self, identity: &Identity) -> usize {
        usize::from(identity.address.port())
    }

    /// As heard by someone who is `lag` behind.
    pub fn listing(&self, lag: Duration) -> &Listing {
        &self
            .listings
            .iter()
            .rev()
            .find(|(at, _)| *at + lag <= self.now)
            .unwrap_or(&self.listings[0])
            .1
    }

    pub fn are_apart(&self, one: usize, other: usize) -> bool {
        one != other
            && self.now
                < self.pods[one]
                    .cut_off_until
                    .max(self.pods[other].cut_off_until)
    }

    pub fn announce(&mut self, count: usize) {
        let mut order: Vec<_> = (0..PODS).collect();
        self.random.shuffle(&mut order[2..]);
        // Members that go are either marked as leaving or simply dropped.
        let status = |rank| {
            if rank < count {
                Some(Status::Ready)
            } else {
                (rank % 2 == 0).then_some(Status::Leaving)
            }
        };
        let member = |index: usize| Member {
            identity: self.pods[index].identity.clone(),
            weight: 1,
        };
        order.retain(|&index| self.pods[index].cut_off_until != Time::NEVER);
        let members = order
            .into_iter()
            .enumerate()
            .filter_map(|(rank, index)| Some((member(index), status(rank)?)));
        self.listings.push((self.now, Listing::new(members)));
    }

    pub fn list(&mut self, ready: &[usize], leaving: &[usize]) {
        let member = |index: usize| Member {
            identity: self.pods[index].identity.clone(),
            weight: 1,
        };
        let ready = ready.iter().map(|&index| (member(index), Status::Ready));
        let leaving = leaving
            .iter()
            .map(|&index| (member(index), Status::Leaving));
        self.listings
            .push((self.now, Listing::new(ready.chain(leaving))));
    }

    pub fn span(&mut self, most_millis: u64) -> Duration {
        Duration::from_millis(self.random.u64(..most_millis))
    }
}
