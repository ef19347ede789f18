//! An engine's pools: which one has a key, and how one takes over from another.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::completion::{Submitted, Waiter};
use super::event::{ConnectionId, Event, PoolId};
use super::pool::pipeline::Body;
use super::pool::{Pool, PoolEvent, access_of};
use super::route_table::RouteTable;
use crate::handoff::Access;
use crate::protocol::Query;
use crate::time::Time;

/// How long a retiring pool tries to give its keepers what it owes them.
const RETIREMENT_TIMEOUT: Duration = Duration::from_secs(10);

/// A pool that has left the routes. It is kept until it has finished what it began.
struct Retiring {
    id: PoolId,
    /// The members that have not been idle since then, and so may still owe replies to clients.
    draining: BTreeSet<SocketAddr>,
    deadline: Time,
}

#[derive(Default)]
pub struct Pools {
    /// There are few, so they are searched in order. Some may not be in the routes yet, or not any more.
    pools: Vec<Pool>,
    routes: Arc<RouteTable>,
    retiring: Vec<Retiring>,
    /// Retiring pools that an operation has further requests for.
    pub still_needed: Vec<PoolId>,
    events: Vec<PoolEvent>,
}

impl Pools {
    /// The pool connects to its members at once, but gets no key until it is in the routes.
    pub fn add(&mut self, pool: Pool) {
        self.pools.push(pool);
    }

    /// Every pool that `routes` leaves out begins to retire.
    pub fn set_routes(&mut self, routes: Arc<RouteTable>, now: Time) {
        for pool in self.pools.iter_mut().filter(|pool| !pool.is_retiring) {
            if routes.pools().all(|serving| serving.id != pool.id) {
                pool.is_retiring = true;
                self.retiring.push(Retiring {
                    id: pool.id,
                    draining: pool.members.busy().collect(),
                    deadline: now + RETIREMENT_TIMEOUT,
                });
            }
        }
        self.routes = routes;
        self.retire(now);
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

    #[inline]
    pub fn send(
        &mut self,
        pool: PoolId,
        query: &Query,
        body: Option<&[u8]>,
        waiter: Waiter,
        now: Time,
    ) -> Submitted {
        let Some(pool) = self.get_mut(pool) else {
            return Submitted::Unavailable;
        };
        // A guard can fail in any switch, and a replica's operations cannot ask again. So their reads take a permit.
        let needs_permit = pool.status.replica.is_some() && matches!(waiter, Waiter::Operation(_));
        let access = if needs_permit {
            Access::Write
        } else {
            access_of(query)
        };
        let route = pool.route(query.key, access, now);
        pool.send(route, query, body.map(Body::Bytes), waiter, now)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &Pool> {
        self.pools.iter()
    }

    #[inline]
    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Pool> {
        self.pools.iter_mut()
    }

    /// Those that are in the routes.
    pub fn serving(&self) -> impl Iterator<Item = &Pool> {
        self.routes.pools().filter_map(|pool| self.get(pool.id))
    }

    pub fn is_refreshing(&self) -> bool {
        self.serving().any(|pool| pool.view().is_refreshing())
    }

    #[inline]
    pub fn poll_event(&mut self, now: Time) -> Option<PoolEvent> {
        if let Some(event) = self.pools.iter_mut().find_map(Pool::poll_event) {
            return Some(event);
        }
        if !self.retiring.is_empty() {
            self.retire(now);
        }
        self.events.pop()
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

    /// A retiring pool and its successor can each have a connection to one member. Two writes of a key could overtake each
    /// other on those, so the successor's requests for that member wait until the earlier ones are answered.
    #[cold]
    fn retire(&mut self, now: Time) {
        self.retiring.retain_mut(|retiring| {
            let Some(index) = self.pools.iter().position(|pool| pool.id == retiring.id) else {
                return false;
            };
            let pool = &self.pools[index];
            let busy = BTreeSet::from_iter(self.pools[index].members.busy());
            retiring.draining.retain(|address| busy.contains(address));
            let is_finished = !self.still_needed.contains(&pool.id)
                && busy.is_empty()
                && !pool.has_work()
                && !pool.has_late_writes()
                && (!pool.owes_keepers() || now >= retiring.deadline);
            if is_finished {
                let events = pool
                    .members
                    .connection_ids()
                    .map(Event::Disconnect)
                    .chain([Event::PoolRemoved(pool.id)]);
                self.events.extend(events.map(PoolEvent::ForDriver));
                self.pools.remove(index);
            }
            !is_finished
        });
        let held: Vec<_> = self
            .retiring
            .iter()
            .flat_map(|retiring| &retiring.draining)
            .copied()
            .collect();
        for pool in self
            .pools
            .iter_mut()
            .filter(|pool| pool.held_addresses != held)
        {
            pool.held_addresses = held.clone();
            self.events.push(PoolEvent::Unblocked);
        }
    }
}
