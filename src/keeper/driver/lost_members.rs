//! Counts the keys that other members have lost, where their own keepers cannot.
//!
//! A keeper that crashes counts nothing, and one that leaves is gone before its metrics are read.
//! So one keeper that stays does it for them: the first of the ring that was there before.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::task::JoinSet;
use tracing::debug;

use crate::clock;
use crate::handoff::{
    Epoch, OBSERVATION_TIMEOUT, Observation, Observed, Pulse, RecentLoss, Record,
};
use crate::keeper::memcached::record_reader::RecordReader;
use crate::keeper::status::KeeperStatus;
use crate::keeper::status::losses::Loss;
use crate::membership::{Identity, Member};
use crate::net::{Connector, Endpoint};

/// A member that has left was probably not scraped in its last so many seconds.
const UNSCRAPED_SECONDS: u64 = 120;

/// The last that was seen of a peer.
#[derive(Clone, Default)]
struct LastSeen {
    /// Its record served no keys, so whoever emptied it has counted them.
    is_empty: bool,
    /// The number of the latest ring for which it has given its keys up.
    decided_ring: u64,
    /// The token of its keeper, and when its memcached started.
    processes: Option<(u64, u64)>,
    loss: Option<RecentLoss>,
}

impl LastSeen {
    fn update(&mut self, record: Option<&Record>, pulse: Option<&Pulse>) {
        if let Some(record) = record {
            self.is_empty = !record.is_holding();
            self.decided_ring = record.decided().map_or(0, |ring| ring.id.number);
        }
        if let Some(pulse) = pulse
            && let Some(started) = pulse.started
        {
            self.processes = Some((pulse.token, started));
            self.loss.clone_from(&pulse.loss);
        }
    }

    /// Whether `pulse` is of a new keeper beside a new memcached. A keeper that outlives its
    /// memcached counts the loss itself.
    fn has_restarted(&self, pulse: &Pulse) -> bool {
        match (self.processes, pulse.started) {
            (Some((token, earlier)), Some(started)) => token != pulse.token && earlier != started,
            _ => false,
        }
    }
}

pub struct LostMembers {
    me: Identity,
    /// The last ring in which this member has served.
    ring: Option<Epoch>,
    /// How many items this member had before the present handoff.
    own_items: u64,
    peers: BTreeMap<Identity, LastSeen>,
    /// One task for each member that has just left.
    inquiries: JoinSet<()>,
    connector: Connector,
    status: Arc<KeeperStatus>,
}

impl LostMembers {
    pub fn new(me: Identity, connector: Connector, status: Arc<KeeperStatus>) -> Self {
        Self {
            me,
            ring: None,
            own_items: 0,
            peers: BTreeMap::new(),
            inquiries: JoinSet::new(),
            connector,
            status,
        }
    }

    pub fn handle_observation(&mut self, peer: &Identity, observation: &Observation) {
        let Some(ring) = self.ring.as_ref().filter(|ring| ring.roster.contains(peer)) else {
            return;
        };
        let seen = self.peers.entry(peer.clone()).or_default();
        let pulse = observation.pulse.as_ref();
        let has_restarted = pulse.is_some_and(|pulse| seen.has_restarted(pulse));
        let record = match &observation.state {
            Observed::Record(published) => Some(&published.record),
            _ => None,
        };
        seen.update(record, pulse);

        let first_other = ring.roster.identities().find(|member| *member != peer);
        if has_restarted && first_other == Some(&self.me) {
            let keys = self.estimate_items(ring, peer);
            let losses = &self.status.losses;
            losses.report_for(&peer.name, Loss::Crashed, keys, clock::unix().as_secs());
        }
    }

    /// Takes this member's own record, after each step of the machine.
    pub fn follow(&mut self, own: &Record) {
        while self.inquiries.try_join_next().is_some() {}
        if !own.is_holding() {
            return;
        }
        if self.ring != own.ring {
            let old = std::mem::replace(&mut self.ring, own.ring.clone());
            if let (Some(old), Some(new)) = (old, &own.ring) {
                self.handle_new_ring(&old, new);
            }
        }
        if own.handoff.is_none()
            && let Some(items) = self.status.items()
        {
            self.own_items = items;
        }
    }

    fn handle_new_ring(&mut self, old: &Epoch, new: &Epoch) {
        let mut stayers = new.roster.identities().filter(|it| old.roster.contains(it));
        let is_first = stayers.next() == Some(&self.me);
        for member in old.roster.identities() {
            if new.roster.contains(member) {
                continue;
            }
            let seen = self.peers.remove(member).unwrap_or_default();
            if is_first {
                let inquiry = Inquiry {
                    member: member.clone(),
                    seen,
                    new_ring: new.id.number,
                    items: self.estimate_items(old, member),
                };
                let endpoint = self.connector.endpoint(member.address);
                self.inquiries
                    .spawn(inquiry.run(endpoint, self.status.clone()));
            }
        }
    }

    /// A ring shares the keys out by weight, so this member's items tell what a peer has had.
    fn estimate_items(&self, ring: &Epoch, peer: &Identity) -> u64 {
        let weight_of = |identity: &Identity| {
            let is_it = |member: &&Member| member.identity == *identity;
            let member = ring.roster.members.iter().find(is_it);
            member.map_or(1, |member| u64::from(member.weight))
        };
        self.own_items * weight_of(peer) / weight_of(&self.me)
    }
}

/// Finds out what became of the keys of a member that has left the ring.
struct Inquiry {
    member: Identity,
    seen: LastSeen,
    new_ring: u64,
    /// About how many items the member has had.
    items: u64,
}

impl Inquiry {
    /// In a large ring a keeper reads most peers slowly, so the member is asked once more.
    async fn run(mut self, endpoint: Endpoint, status: Arc<KeeperStatus>) {
        let mut reader = RecordReader::new(endpoint, OBSERVATION_TIMEOUT);
        match reader.read().await {
            Ok((reading, pulse)) => {
                if let Some((Some(published), _)) = &reading.item
                    && published.record.member == self.member
                {
                    self.seen.update(Some(&published.record), pulse.as_ref());
                }
            }
            Err(error) => debug!(member = %self.member, %error, "a member that has left is gone"),
        }

        let name = &self.member.name;
        let now = clock::unix().as_secs();
        if !self.seen.is_empty && self.seen.decided_ring < self.new_ring {
            status
                .losses
                .report_for(name, Loss::Crashed, self.items, now);
        } else if let Some(loss) = &self.seen.loss
            && now.saturating_sub(loss.at) <= UNSCRAPED_SECONDS
        {
            let loser = loss.member.as_ref().unwrap_or(name);
            status
                .losses
                .report_for(loser, Loss::Departed, loss.keys, loss.at);
        }
    }
}
