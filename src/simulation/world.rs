//! What the simulated processes act on: the pods, discovery and the clock.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;

use super::history::ClientHistory;
use super::memcached::{ModelMemcached, Name};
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
    /// Set while the keeper's inbox is open.
    pub opening: Option<InboxOpening>,
    /// Who has sent copies, and whether they have said "done".
    pub senders: BTreeMap<Identity, bool>,
}

/// One opening of a keeper's inbox. A stream to an earlier opening is dead.
#[derive(Clone, Copy)]
pub struct InboxOpening {
    pub handoff: EpochId,
    pub number: u64,
}

/// One member with its keeper, and the faults that they are under.
pub struct ModelPod {
    pub identity: Identity,
    /// `None` while the process is dead.
    pub memcached: Option<ModelMemcached>,
    /// Counts the restarts of memcached. Connections last as long as the count stays the same.
    pub life: u64,
    /// Until this time memcached answers nothing, or is not started again if it is dead.
    pub frozen_until: Time,
    /// `None` while the process is dead.
    pub keeper: Option<KeeperPort>,
    pub keeper_paused_until: Time,
    /// Until this time the other keepers cannot reach the pod. The proxies still can.
    pub cut_off_until: Time,
    /// When copying must end, if the pod is being stopped.
    pub departure: Option<Time>,
    /// Until when memcached evicts, and which kind of item.
    pub evicting: (Time, u8),
    /// Until this time memcached is short of memory.
    pub refusing_until: Time,
    /// The end of a delayed flush's second.
    pub flushing_until: Time,
    /// How long memcached's replies take to reach the proxies and the other keepers.
    pub delay: Duration,
    /// How long the keeper takes to list its keys.
    pub dump_time: Duration,
}

impl ModelPod {
    fn new(zone: u8, index: usize) -> Self {
        Self {
            identity: Identity {
                name: format!("cache-{index}"),
                address: ([127, 0, zone, 1], index as u16).into(),
            },
            memcached: Some(ModelMemcached::default()),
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
        }
    }

    /// Whether the pod's node is lost for good.
    pub fn is_lost(&self) -> bool {
        self.cut_off_until == Time::NEVER
    }

    /// Pauses both processes.
    pub fn freeze(&mut self, until: Time) {
        self.frozen_until = until;
        self.keeper_paused_until = until;
    }

    /// Ends the pod for good.
    pub fn kill(&mut self) {
        self.memcached = None;
        self.freeze(Time::NEVER);
    }

    /// Kills memcached, which comes back empty at `back_at`.
    pub fn restart_memcached(&mut self, back_at: Time) {
        self.memcached = None;
        self.life += 1;
        self.frozen_until = back_at;
    }

    fn member(&self) -> Member {
        Member {
            identity: self.identity.clone(),
            weight: 1,
        }
    }
}

pub struct World {
    pub now: Time,
    pub random: Rng,
    /// A purge that is not exact leaves keys behind.
    pub dumps_miss_keys: bool,
    /// How often each key has been sent to a new owner.
    pub copies: BTreeMap<Name, u32>,
    /// How many gaps have been mended.
    pub mends: u32,
    pub placement: Placement,
    pub pods: Vec<ModelPod>,
    /// Discovery's listings, each with the time when it was announced.
    pub listings: Vec<(Time, Listing)>,
    pub cache: RingCache,
    /// Keeps each ring in the cache for the whole run.
    rings: HashMap<u64, Arc<Ring>>,
    pub history: ClientHistory,
}

impl World {
    /// Starts with three members listed.
    pub fn new(seed: u64, zone: u8, placement: Placement) -> Self {
        let mut world = Self {
            now: Time::START,
            random: Rng::with_seed(seed),
            dumps_miss_keys: seed % 2 == 1,
            copies: BTreeMap::new(),
            mends: 0,
            placement,
            pods: (0..PODS).map(|index| ModelPod::new(zone, index)).collect(),
            listings: Vec::new(),
            cache: RingCache::default(),
            rings: HashMap::new(),
            history: ClientHistory::default(),
        };
        world.announce(3);
        world
    }

    /// The pod's memcached, unless that is dead or frozen.
    pub fn memcached(&mut self, pod: usize) -> Option<&mut ModelMemcached> {
        let pod = &mut self.pods[pod];
        if self.now < pod.frozen_until {
            return None;
        }
        pod.memcached.as_mut()
    }

    /// The memcached of `pod`, if the keeper of the pod `from` can reach it.
    pub fn reach(&mut self, from: usize, pod: usize) -> Option<&mut ModelMemcached> {
        if self.are_apart(from, pod) {
            return None;
        }
        self.memcached(pod)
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

    /// The index of a member's pod.
    pub fn pod(&self, identity: &Identity) -> usize {
        usize::from(identity.address.port())
    }

    /// The listing as it is heard by someone who is `lag` behind.
    pub fn listing(&self, lag: Duration) -> &Listing {
        let heard = self.listings.iter().rfind(|(at, _)| *at + lag <= self.now);
        let (_, listing) = heard.unwrap_or(&self.listings[0]);
        listing
    }

    /// Whether the keepers of the two pods are cut off from each other.
    pub fn are_apart(&self, one: usize, other: usize) -> bool {
        let until = self.pods[one]
            .cut_off_until
            .max(self.pods[other].cut_off_until);
        one != other && self.now < until
    }

    /// Lists `count` pods as ready: the first two, and others at random.
    pub fn announce(&mut self, count: usize) {
        let mut order: Vec<_> = (0..PODS).collect();
        self.random.shuffle(&mut order[2..]);
        order.retain(|&index| !self.pods[index].is_lost());

        let mut members = Vec::new();
        for (rank, index) in order.into_iter().enumerate() {
            // Members that go are either marked as leaving or simply dropped.
            if rank < count {
                members.push((self.pods[index].member(), Status::Ready));
            } else if rank % 2 == 0 {
                members.push((self.pods[index].member(), Status::Leaving));
            }
        }
        self.listings.push((self.now, Listing::new(members)));
    }

    /// Lists exactly these pods.
    pub fn list(&mut self, ready: &[usize], leaving: &[usize]) {
        let member = |index: usize| self.pods[index].member();
        let ready = ready.iter().map(|&index| (member(index), Status::Ready));
        let leaving = leaving
            .iter()
            .map(|&index| (member(index), Status::Leaving));
        self.listings
            .push((self.now, Listing::new(ready.chain(leaving))));
    }

    /// A random duration below `most_millis`.
    pub fn span(&mut self, most_millis: u64) -> Duration {
        Duration::from_millis(self.random.u64(..most_millis))
    }
}
