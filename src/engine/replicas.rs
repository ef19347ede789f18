//! The layer above the pools that are replicas of one cache. [`crate::replication`] has its rules.
//!
//! A read that hits in the nearest trusted replica is a plain request. Everything else here is an operation.

mod cas_lookup;
mod check;
mod claim;
mod fill;
mod intent;
mod intent_reader;
mod invalidation;
mod lookup;
mod poll;
mod read;
mod repair;
mod saved;
mod set;
mod write;
mod write_request;

use std::rc::Rc;

pub use self::check::Check;
use self::claim::Claim;
pub use self::fill::Refill;
use self::intent_reader::IntentReader;
use self::poll::Poll;
pub use self::read::{Read, shows_placeholders};
use self::repair::Repairer;
pub use self::set::ReplicaSet;
use self::write::Write;
use super::event::PoolId;
use super::inflight::{Caller, Inflight, Task};
use super::route_table::RouteTable;
use crate::protocol::{Effect, Query};
use crate::time::Time;

/// An engine's replica sets. Most engines have none.
#[derive(Default)]
pub struct ReplicaSets {
    sets: Vec<Rc<ReplicaSet>>,
    /// Those that have left the routes. They are polled, and keep their pools, until their requests are over.
    retiring: Vec<Rc<ReplicaSet>>,
}

impl ReplicaSets {
    /// A set keeps what it knows as long as it has the same pools.
    pub fn set_routes(&mut self, routes: &RouteTable, inflight: &mut Inflight, now: Time) {
        let old = std::mem::take(&mut self.sets);
        for pools in routes.replica_sets() {
            let kept = old
                .iter()
                .find(|set| set.pools().eq(pools.iter().map(|pool| pool.id)));
            self.sets.push(kept.cloned().unwrap_or_else(|| {
                let set = Rc::new(ReplicaSet::new(pools, now));
                if let Some((link, replica)) =
                    inflight.shared.settings.repair.clone().zip(set.local)
                {
                    inflight.add(
                        Caller::Nobody,
                        Box::new(IntentReader::new(&set, replica, link.member.clone())),
                    );
                    inflight.add(Caller::Nobody, Box::new(Repairer::new(&set, replica, link)));
                }
                set
            }));
        }
        self.retiring.extend(
            old.into_iter()
                .filter(|set| !self.sets.iter().any(|kept| Rc::ptr_eq(kept, set))),
        );
    }

    /// The pools that retiring sets still need. `None` if no set is retiring.
    #[inline]
    pub fn retire(&mut self) -> Option<Vec<PoolId>> {
        self.retiring.first()?;
        self.retiring.retain(|set| set.has_requests());
        Some(self.retiring.iter().flat_map(|set| set.pools()).collect())
    }

    /// The set that `pool` is a replica in.
    #[inline]
    pub fn find(&self, pool: PoolId) -> Option<&Rc<ReplicaSet>> {
        self.sets.iter().find(|set| set.replica_of(pool).is_some())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rc<ReplicaSet>> {
        self.sets.iter()
    }

    /// Returns whether a flush may go ahead.
    pub fn prepare_flush(&self, now: Time) -> bool {
        self.sets
            .iter()
            .for_each(|set| set.trust_mut().handle_use(now));
        self.sets
            .iter()
            .all(|set| set.trust().is_ready_for_flush(now))
    }

    /// Whether a request is still running. A write runs until it has filled its copies.
    pub fn have_requests(&self) -> bool {
        self.sets
            .iter()
            .chain(&self.retiring)
            .any(|set| set.has_requests())
    }

    #[inline]
    pub fn next_poll(&self) -> Time {
        self.sets
            .iter()
            .chain(&self.retiring)
            .map(|set| set.trust().next_poll())
            .min()
            .unwrap_or(Time::NEVER)
    }

    #[inline]
    pub fn start_polls(&self, inflight: &mut Inflight, now: Time) {
        for set in self
            .sets
            .iter()
            .chain(&self.retiring)
            .filter(|set| now >= set.trust().next_poll())
        {
            for (replica, witness, command) in set.trust_mut().poll(now) {
                inflight.add(
                    Caller::Nobody,
                    Box::new(Poll::new(set.clone(), replica, witness, command)),
                );
            }
        }
    }
}

/// The operation for any request with a key.
pub fn operation(
    set: &Rc<ReplicaSet>,
    query: &Query,
    body: Option<&[u8]>,
    now: Time,
) -> Box<dyn Task> {
    set.trust_mut().handle_use(now);
    match query.effect() {
        Effect::Read => Box::new(Read::new(set.clone(), query, now)),
        Effect::ReadAndTouch if Claim::fits(query) => Box::new(Claim::new(set.clone(), query)),
        Effect::ReadAndTouch | Effect::Write => Box::new(Write::new(set.clone(), query, body, now)),
    }
}
