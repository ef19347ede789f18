//! A broadcast that changes every member, such as `flush_all`. It succeeds only if they all do.

use std::rc::Rc;

use tracing::warn;

use crate::buffer::Buffer;
use crate::engine::completion::Completion;
use crate::engine::event::{PoolId, PoolMember};
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::pipeline::Answer;
use crate::engine::pool::{Pool, Response};
use crate::engine::pools::Pools;
use crate::engine::replicas::{ReplicaSet, ReplicaSets};
use crate::handoff::{Route, Rule};
use crate::protocol::binary::{Packet, Status};
use crate::protocol::{Broadcast, Query, Shape, time_until};
use crate::time::Time;

const FLUSH_FORBIDDEN: &[u8] = b"CLIENT_ERROR flush_all not allowed\r\n";
const RESIZE_FORBIDDEN: &[u8] = b"CLIENT_ERROR cache_memlimit not allowed\r\n";
const RESIZE_FAILED: &[u8] = b"MEMLIMIT_ADJUST_FAILED out of bounds or unable to adjust\r\n";
const INCOMPLETE: &[u8] = b"SERVER_ERROR not every member of the cache could be reached\r\n";

pub(super) struct Plan {
    /// The members to ask, each with the deadline for its reply.
    targets: Vec<(PoolMember, Time)>,
    /// The client's error, if it is already certain.
    failure: Option<&'static [u8]>,
}

impl Plan {
    fn refuse(failure: &'static [u8]) -> Self {
        Self {
            targets: Vec::new(),
            failure: Some(failure),
        }
    }
}

/// `None` if the command must be held.
pub(super) fn plan(
    command: Broadcast,
    allow_flush: bool,
    pools: &mut Pools,
    now: Time,
) -> Option<Plan> {
    if let Broadcast::Flush { .. } = command {
        let all = Vec::from_iter(pools.routes().pools().map(|pool| pool.id));
        return if allow_flush {
            plan_flush(&all, pools, now)
        } else {
            Some(Plan::refuse(FLUSH_FORBIDDEN))
        };
    } else if pools.is_refreshing() {
        return None;
    }
    let targets: Vec<_> = pools
        .serving()
        .flat_map(Pool::members_up)
        .map(|member| (member, Time::NEVER))
        .collect();
    if let Broadcast::LimitMemory { megabytes } = command {
        // Nothing says how one limit is to be shared between pools.
        if !allow_flush || pools.serving().count() > 1 {
            return Some(Plan::refuse(RESIZE_FORBIDDEN));
        } else if targets.is_empty() || targets.len() < pools.serving().map(Pool::ring_size).sum() {
            return Some(Plan::refuse(INCOMPLETE));
        }
        warn!(megabytes, "a client changes the cache's memory limit");
    }
    Some(Plan {
        targets,
        failure: None,
    })
}

/// A flush takes a permit from each member. So no key can move from a member that is not flushed yet to one that is.
fn plan_flush(flushed: &[PoolId], pools: &mut Pools, now: Time) -> Option<Plan> {
    let mut plan = Plan {
        targets: Vec::new(),
        failure: None,
    };
    let mut is_held = false;
    // Every pool is asked even if one holds the flush, so that they all get their permits at the same time.
    for &pool in flushed {
        let routes = pools
            .get_mut(pool)
            .map(|pool| pool.route_all(now))
            .unwrap_or_default();
        if routes.is_empty() {
            plan.failure = Some(INCOMPLETE);
        }
        for route in routes {
            match route {
                Route::Send(grant) => plan.targets.push((
                    PoolMember {
                        pool,
                        member: grant.member,
                    },
                    grant.deadline(),
                )),
                Route::Hold => is_held = true,
                Route::Fail(_) => plan.failure = Some(INCOMPLETE),
            }
        }
    }
    (!is_held).then_some(plan)
}

/// A memory limit is for the whole cache, as in `stats`. Each member is given its part by weight.
fn command_for(
    PoolMember { pool, member }: PoolMember,
    command: Broadcast,
    pools: &Pools,
) -> Broadcast {
    let ring = pools.get(pool).and_then(|pool| pool.view().ring());
    let (Broadcast::LimitMemory { megabytes }, Some((ring, members))) = (command, ring) else {
        return command;
    };
    let found = members
        .iter()
        .zip(&ring.roster().members)
        .find(|(id, _)| **id == member);
    let weight = found.map_or(1, |(_, member)| u64::from(member.weight));
    Broadcast::LimitMemory {
        megabytes: (megabytes * weight).div_ceil(ring.roster().total_weight()),
    }
}

pub(super) struct Change {
    command: Broadcast,
    shape: Shape,
    failure: Option<&'static [u8]>,
    /// A copy may be filled from a home that is not flushed yet. So once all are, these sets' copies are flushed again.
    replicas: Vec<Rc<ReplicaSet>>,
    began: Time,
}

impl Change {
    pub fn start(
        command: Broadcast,
        shape: Shape,
        plan: Plan,
        replicas: &ReplicaSets,
        requester: &mut Requester,
        now: Time,
    ) -> Self {
        let is_flush = matches!(command, Broadcast::Flush { .. }) && !plan.targets.is_empty();
        let replicas = replicas.iter().filter(|_| is_flush).cloned().collect();
        let mut change = Self {
            command,
            shape,
            failure: None,
            replicas,
            began: now,
        };
        change.send(plan, requester, now);
        change
    }

    fn send(&mut self, Plan { targets, failure }: Plan, requester: &mut Requester, now: Time) {
        self.failure = self.failure.or(failure);
        for (member, deadline) in targets {
            let mut line = Vec::new();
            let expect = command_for(member, self.command, requester.pools).put_line(&mut line);
            if !requester.send_with_deadline(member, &Query::line(&line, expect), deadline) {
                self.failure = Some(INCOMPLETE);
            }
        }
        if let Broadcast::Flush { .. } = self.command {
            requester
                .pools
                .iter_mut()
                .for_each(|pool| pool.update_view(now, |view| view.handle_flush(now)));
            self.replicas
                .iter()
                .for_each(|set| set.trust_mut().handle_flush(now));
        }
    }

    fn flush_copies(&mut self, requester: &mut Requester, now: Time) -> Step {
        let copies = |set: &ReplicaSet| {
            Vec::from_iter(
                set.replicas()
                    .filter(|&at| !set.has_been_home(at, self.began, now))
                    .map(|at| set.pool(at)),
            )
        };
        let copies = Vec::from_iter(self.replicas.iter().flat_map(|set| copies(set)));
        let Some(plan) = plan_flush(&copies, requester.pools, now) else {
            return Step::Hold;
        };
        self.send(plan, requester, now);
        self.replicas.clear();
        Step::Await
    }
}

impl Task for Change {
    fn handle_response(&mut self, response: Response, _: &mut Context) {
        self.failure = match response.answer {
            Answer::Reply(reply) if reply.raw == FLUSH_FORBIDDEN => Some(FLUSH_FORBIDDEN),
            Answer::Reply(reply) if reply.line.starts_with(b"MEMLIMIT_") => Some(RESIZE_FAILED),
            Answer::Reply(reply) if !reply.is_error() => self.failure,
            _ => self.failure.or(Some(INCOMPLETE)),
        };
    }

    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        if !self.replicas.is_empty() && Rule::SecondFlush.holds() {
            return self.flush_copies(requester, context.now);
        }
        if let (Broadcast::Flush { delay }, Some(writes)) =
            (self.command, context.shared.hot.recent_writes())
        {
            writes.note_flush(
                time_until(delay, context.shared.wall_clock.unix(context.now)),
                context.now,
            );
        }
        let mut out = Buffer::default();
        match (self.shape, self.failure) {
            (Shape::Binary(echo), None) if echo.is_quiet() => {}
            (Shape::Binary(echo), None) => Packet::ok(echo).put(&mut out),
            (Shape::Binary(echo), Some(FLUSH_FORBIDDEN)) => {
                Packet::error(echo, Status::Forbidden).put(&mut out)
            }
            (Shape::Binary(echo), Some(_)) => Packet::unavailable(echo).put(&mut out),
            (Shape::Line { noreply: true }, _) => {}
            (_, Some(failure)) => out.put(failure),
            _ => out.put(if self.command == Broadcast::ResetStats {
                b"RESET\r\n"
            } else {
                b"OK\r\n"
            }),
        }
        context.complete(&Query::NONE, Completion::Bytes(out.bytes()));
        Step::Done
    }
}
