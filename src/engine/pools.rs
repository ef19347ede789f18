//! An engine's pools: which one has a key, and how one takes over from another.

use std::collections::BTreeSet;
use std::mem;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::completion::{Submitted, Waiter};
use super::event::{ConnectionId, Event, PoolId};
use super::pool::{Pool, PoolEvent, Submission};
use super::route_table::RouteTable;
use super::traffic::ErrorReason;
use crate::handoff::{ControlRequest, MemberId, ZoneList};
use crate::time::Time;
use crate::{handoff, replication};

/// How long a retiring pool tries to give its keepers what it owes them.
const RETIREMENT_TIMEOUT: Duration = Duration::from_secs(10);

/// A pool that has left the routes, and is kept until it has finished what it began.
struct Retiring {
    id: PoolId,
    /// The members that have not been idle since then, and so may still owe replies to clients.
    draining: BTreeSet<SocketAddr>,
    deadline: Time,
}

#[derive(Default)]
pub struct Pools {
    /// There are few pools, so they are searched in order. Some may not be in the routes yet, or
    /// not any more.
    pools: Vec<Pool>,
    routes: Arc<RouteTable>,
    retiring: Vec<Retiring>,
    events: Vec<PoolEvent>,
}

impl Pools {
    /// The pool connects to its members at once, but gets no key until it is in the routes.
    pub fn add(&mut self, pool: Pool) {
        self.pools.push(pool);
    }

    /// Every pool that `routes` leaves out begins to retire. [`Self::retire`] must follow.
    pub fn set_routes(&mut self, routes: Arc<RouteTable>, now: Time) {
        for cache in routes.caches() {
            let replicas = cache.iter().flat_map(|route| &route.pool.replica);
            let zones = ZoneList::new(replicas.map(|it| (&*it.zone, it.is_standby)));
            for route in cache {
                if let Some(pool) = self.get_mut(route.pool.id) {
                    pool.set_zones(zones.clone());
                }
            }
        }
        for pool in &mut self.pools {
            let is_in_routes = routes.pools().any(|serving| serving.id == pool.id);
            if !is_in_routes && !pool.is_retiring() {
                pool.begin_retiring();
                self.retiring.push(Retiring {
                    id: pool.id,
                    draining: pool.members.busy().collect(),
                    deadline: now + RETIREMENT_TIMEOUT,
                });
            }
        }
        self.routes = routes;
    }

    pub fn routes(&self) -> &Arc<RouteTable> {
        &self.routes
    }

    #[inline]
    pub fn get(&self, id: PoolId) -> Option<&Pool> {
        self.pools.iter().find(|pool| pool.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: PoolId) -> Option<&mut Pool> {
        self.pools.iter_mut().find(|pool| pool.id == id)
    }

    /// The name of the owner of `key` in a trace.
    pub fn owner_label(&self, key: &[u8]) -> Option<&Arc<str>> {
        let pool = self.get(self.routes().find(key)?)?;
        pool.members.label(pool.owner(key)?)
    }

    /// The reason for which a request for `key` has just been found unavailable.
    pub fn why_unavailable(&self, key: &[u8]) -> ErrorReason {
        let Some(pool) = self.routes().find(key).and_then(|pool| self.get(pool)) else {
            return ErrorReason::NoPool;
        };
        let is_replica = pool.status.replica.is_some();
        if handoff::is_reserved(key) || (is_replica && replication::is_own_key(key)) {
            return ErrorReason::ReservedKey;
        }
        if pool.zones.is_outdated() {
            return ErrorReason::OutdatedSettings;
        }
        match pool.owner(key) {
            None => ErrorReason::NoRing,
            Some(owner) if pool.view().is_down(owner) => ErrorReason::MemberDown,
            Some(owner) if pool.lacks_meta_commands(owner) => ErrorReason::NoMetaCommands,
            Some(_) => ErrorReason::NotServing,
        }
    }

    pub fn connection_id(&self, pool: PoolId, member: MemberId) -> Option<ConnectionId> {
        self.get(pool)?.members.connection_id(member)
    }

    /// Sends a request to its key's owner in `pool`.
    #[inline]
    pub fn send(
        &mut self,
        pool: PoolId,
        submission: Submission,
        waiter: Waiter,
        now: Time,
    ) -> Submitted {
        let Some(pool) = self.get_mut(pool) else {
            return Submitted::Unavailable;
        };
        let route = pool.route(submission.query.key, submission.access, now);
        pool.send(route, submission, waiter, now)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &Pool> {
        self.pools.iter()
    }

    #[inline]
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Pool> {
        self.pools.iter_mut()
    }

    /// The pools that are in the routes.
    pub fn serving(&self) -> impl Iterator<Item = &Pool> {
        self.routes.pools().filter_map(|pool| self.get(pool.id))
    }

    pub fn is_refreshing(&self) -> bool {
        self.serving().any(|pool| pool.view().is_refreshing())
    }

    #[inline]
    pub fn poll_event(&mut self) -> Option<PoolEvent> {
        for pool in &mut self.pools {
            if let Some(event) = pool.poll_event() {
                return Some(event);
            }
        }
        self.events.pop()
    }

    #[inline]
    pub fn poll_control_request(&mut self) -> Option<(PoolId, ControlRequest)> {
        for pool in &mut self.pools {
            if let Some(request) = pool.poll_control_request() {
                return Some((pool.id, request));
            }
        }
        None
    }

    #[inline]
    pub fn poll_transmit(&mut self, now: Time) -> Option<ConnectionId> {
        self.pools
            .iter_mut()
            .find_map(|pool| pool.members.poll_transmit(now))
    }

    #[inline]
    pub fn has_work(&self) -> bool {
        self.pools.iter().any(Pool::has_work) || !self.events.is_empty()
    }

    #[inline]
    pub fn has_retiring(&self) -> bool {
        !self.retiring.is_empty()
    }

    /// Removes the retiring pools that have finished. A pool `is_needed` while an operation may
    /// have further requests for it.
    pub fn retire(&mut self, is_needed: impl Fn(PoolId) -> bool, now: Time) {
        for mut retiring in mem::take(&mut self.retiring) {
            let Some(pool) = self.get(retiring.id) else {
                continue;
            };
            let busy: BTreeSet<_> = pool.members.busy().collect();
            retiring.draining.retain(|address| busy.contains(address));

            let has_requests = !busy.is_empty() || pool.has_work() || pool.has_late_writes();
            let awaits_keepers = pool.owes_keepers() && now < retiring.deadline;
            if is_needed(pool.id) || has_requests || awaits_keepers {
                self.retiring.push(retiring);
            } else {
                self.remove(retiring.id);
            }
        }
        self.hold_draining_members();
    }

    fn remove(&mut self, id: PoolId) {
        for pool in self.pools.extract_if(.., |pool| pool.id == id) {
            for connection in pool.members.connection_ids() {
                let event = Event::Disconnect(connection);
                self.events.push(PoolEvent::ForDriver(event));
            }
        }
        let event = Event::PoolRemoved(id);
        self.events.push(PoolEvent::ForDriver(event));
    }

    /// A retiring pool and its successor can each have a connection to one member, and two writes
    /// of a key could overtake each other on those. So requests for that member wait until the
    /// earlier ones are answered.
    fn hold_draining_members(&mut self) {
        let mut addresses = Vec::new();
        for retiring in &self.retiring {
            addresses.extend(&retiring.draining);
        }
        for pool in &mut self.pools {
            if pool.hold_addresses(&addresses) {
                self.events.push(PoolEvent::Unblocked);
            }
        }
    }
}
