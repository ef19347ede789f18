//! Which members a broadcast that changes them is sent to, and why it can fail.

use tracing::warn;

use crate::engine::event::{PoolId, PoolMember};
use crate::engine::pool::Pool;
use crate::engine::pools::Pools;
use crate::handoff::Route;
use crate::protocol::{Broadcast, INCOMPLETE_BROADCAST};
use crate::time::Time;

/// The client is told the greatest of its broadcast's errors, since that says the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum BroadcastError {
    Incomplete,
    ResizeFailed,
    ResizeForbidden,
    FlushForbidden,
}

impl BroadcastError {
    pub fn line(self) -> &'static [u8] {
        match self {
            Self::Incomplete => INCOMPLETE_BROADCAST,
            Self::ResizeFailed => b"MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust\r\n",
            Self::ResizeForbidden => b"CLIENT_ERROR cache_memlimit not allowed\r\n",
            Self::FlushForbidden => b"CLIENT_ERROR flush_all not allowed\r\n",
        }
    }
}

pub(super) struct Target {
    pub member: PoolMember,
    /// A reply that comes later does not count.
    pub deadline: Time,
}

#[derive(Default)]
pub struct Plan {
    pub(super) targets: Vec<Target>,
    /// The members of replicas that are down. A flush can do without them once they are marked.
    pub(super) missed: Vec<PoolMember>,
    /// The client's error, if that is certain already.
    pub(super) error: Option<BroadcastError>,
}

impl Plan {
    /// `None` if the command must be held.
    pub fn new(
        command: Broadcast,
        allow_flush: bool,
        pools: &mut Pools,
        now: Time,
    ) -> Option<Self> {
        match command {
            Broadcast::Flush { .. } if !allow_flush => {
                Some(Self::refusal(BroadcastError::FlushForbidden))
            }
            Broadcast::Flush { .. } => {
                let all: Vec<_> = pools.routes().pools().map(|pool| pool.id).collect();
                Self::flush(&all, pools, now)
            }
            _ if pools.is_refreshing() => None,
            Broadcast::LimitMemory { megabytes } => {
                Some(Self::limit_memory(megabytes, allow_flush, pools))
            }
            _ => Some(Self::members_up(pools)),
        }
    }

    /// A flush takes a permit from each member. So no key can move from a member that is not
    /// flushed yet to one that is. `None` if the flush must be held.
    pub(super) fn flush(flushed: &[PoolId], pools: &mut Pools, now: Time) -> Option<Self> {
        let mut plan = Self::default();
        let mut is_held = false;
        // Every pool is asked even if one holds the flush, so that all get their permits together.
        for &pool in flushed {
            let is_replica = pools
                .get(pool)
                .is_some_and(|it| it.status.replica.is_some());
            let routes = match pools.get_mut(pool) {
                Some(pool) => pool.route_all(now),
                None => Vec::new(),
            };
            if routes.is_empty() {
                plan.error = Some(BroadcastError::Incomplete);
            }
            for route in routes {
                match route {
                    Route::Send(grant) => plan.targets.push(Target {
                        member: PoolMember {
                            pool,
                            member: grant.member,
                        },
                        deadline: grant.deadline(),
                    }),
                    Route::Hold => is_held = true,
                    Route::Fail(Some(member)) if is_replica => {
                        plan.missed.push(PoolMember { pool, member });
                    }
                    Route::Fail(_) => plan.error = Some(BroadcastError::Incomplete),
                }
            }
        }
        if is_held { None } else { Some(plan) }
    }

    fn limit_memory(megabytes: u64, allow_flush: bool, pools: &Pools) -> Self {
        // Nothing says how one limit is to be shared between pools.
        if !allow_flush || pools.serving().count() > 1 {
            return Self::refusal(BroadcastError::ResizeForbidden);
        }
        let plan = Self::members_up(pools);
        let members = pools.serving().map(Pool::ring_size).sum();
        if plan.targets.is_empty() || plan.targets.len() < members {
            return Self::refusal(BroadcastError::Incomplete);
        }
        warn!(megabytes, "a client changes the cache's memory limit");
        plan
    }

    fn members_up(pools: &Pools) -> Self {
        let mut plan = Self::default();
        for member in pools.serving().flat_map(Pool::members_up) {
            let deadline = Time::NEVER;
            plan.targets.push(Target { member, deadline });
        }
        plan
    }

    fn refusal(error: BroadcastError) -> Self {
        Self {
            error: Some(error),
            ..Self::default()
        }
    }
}
