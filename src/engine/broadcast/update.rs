//! A broadcast that changes every member, such as `flush_all`. It succeeds only if they all do,
//! but a flush can do without the marked members of replicas.

use std::rc::Rc;
use std::sync::Arc;

use super::plan::{BroadcastError, Plan, Target};
use crate::buffer::Buffer;
use crate::engine::event::{PoolId, PoolMember};
use crate::engine::hot::RecentWrites;
use crate::engine::inflight::{MemberRequest, Operation};
use crate::engine::pool::Response;
use crate::engine::pools::Pools;
use crate::engine::replicas::{ReplicaSet, skip_for_flush};
use crate::engine::saved::{SavedQuery, SavedReply};
use crate::engine::stats_histories::StatsHistories;
use crate::engine::status::ProxyStatus;
use crate::protocol::binary::{Packet, ResponseStatus};
use crate::protocol::{Broadcast, Code, Query, Shape, time_until};
use crate::replication::{ReplicaRule, delayed_flush};
use crate::sync::lock;
use crate::time::Time;

pub struct UpdateBroadcast {
    pub command: Broadcast,
    pub shape: Shape,
    pub status: Arc<ProxyStatus>,
    pub replica_sets: Vec<Rc<ReplicaSet>>,
    /// `None` unless this proxy reads copies of hot keys.
    pub recent_writes: Option<Arc<RecentWrites>>,
}

impl UpdateBroadcast {
    pub async fn run(self, operation: Operation, plan: Plan) {
        let error = match self.command {
            Broadcast::Flush { delay } => self.flush(&operation, plan, delay).await,
            _ => self.send(&operation, plan).await,
        };
        if self.command == Broadcast::ResetStats {
            *lock(&self.status.stats_histories) = StatsHistories::default();
        }
        let reply = SavedReply::Rendered(self.render(error));
        operation.answer(&SavedQuery::new(&Query::NONE), reply);
    }

    async fn flush(&self, operation: &Operation, plan: Plan, delay: i32) -> Option<BroadcastError> {
        let began = operation.now();
        let has_targets = !plan.targets.is_empty();
        let missed = plan.missed.clone();
        let mut error = self.send(operation, plan).await;

        // A member that is repaired before a delayed flush takes effect would keep its keys.
        let mut is_complete =
            missed.is_empty() || (delay <= 0 && self.may_skip(operation, &missed).await);

        // A copy may have been filled from a home that was not flushed yet. A member that the flush
        // has missed is no longer such a home, now that it may be skipped.
        if has_targets && !self.replica_sets.is_empty() && ReplicaRule::SecondFlush.holds() {
            let plan = self.plan_second_flush(operation, began).await;
            is_complete &= plan.missed.iter().all(|member| missed.contains(member));
            error = error.max(self.send(operation, plan).await);
        }

        // The right to skip can lapse, and the second flush has taken the spoiled notes.
        if !is_complete || (!missed.is_empty() && !self.may_skip(operation, &missed).await) {
            error = error.max(Some(BroadcastError::Incomplete));
        }

        if let Some(writes) = &self.recent_writes {
            let now = operation.now();
            let unix_time = operation.wall_clock().unix(now);
            writes.note_flush(time_until(delay, unix_time), now);
        }
        error
    }

    async fn may_skip(&self, operation: &Operation, missed: &[PoolMember]) -> bool {
        for set in &self.replica_sets {
            if !skip_for_flush(operation, set, missed).await {
                return false;
            }
        }
        true
    }

    /// Plans a flush of every replica that has not been the home ever since `began`.
    async fn plan_second_flush(&self, operation: &Operation, began: Time) -> Plan {
        loop {
            let now = operation.now();
            let copies = self.pools_with_copies(began, now);
            let plan = Plan::flush(&copies, &mut operation.pools(), now);
            match plan {
                Some(plan) => return plan,
                None => operation.wait_for_change().await,
            }
        }
    }

    fn pools_with_copies(&self, since: Time, now: Time) -> Vec<PoolId> {
        let mut pools = Vec::new();
        for set in &self.replica_sets {
            for replica in set.replicas() {
                if !set.has_been_home(replica, since, now) {
                    pools.push(set.pool(replica));
                }
            }
        }
        pools
    }

    /// Sends the command to the plan's members, and waits for all their replies.
    async fn send(&self, operation: &Operation, plan: Plan) -> Option<BroadcastError> {
        let mut error = plan.error;
        let mut replies = Vec::new();
        let has_targets = !plan.targets.is_empty();
        for Target { member, deadline } in plan.targets {
            let command = command_for(member, self.command, &operation.pools());
            let mut line = Vec::new();
            let expect = command.put_line(&mut line);
            let request = MemberRequest::new(Query::line(&line, expect));
            match operation.send_with_deadline(member, request, deadline, read_error) {
                Some(reply) => replies.push(reply),
                None => error = error.max(Some(BroadcastError::Incomplete)),
            }
            self.note_delay(operation, member);
        }
        if has_targets && let Broadcast::Flush { .. } = self.command {
            self.expect_lost_items(operation);
        }
        for reply in replies {
            error = error.max(reply.await);
        }
        error
    }

    /// Leaves the time of a delayed flush in a member of a replica.
    fn note_delay(&self, operation: &Operation, member: PoolMember) {
        let is_replica = |set: &Rc<ReplicaSet>| set.replica_of(member.pool).is_some();
        if let Broadcast::Flush { delay } = self.command
            && self.replica_sets.iter().any(is_replica)
            && let left = time_until(delay, operation.wall_clock().unix(operation.now()))
            && !left.is_zero()
        {
            let line = delayed_flush::store_line(left.as_secs());
            operation.send_unawaited_to(member, MemberRequest::meta(&line).with_body(&b""[..]));
        }
    }

    /// A flush also takes the keepers' records and the replicas' marks.
    fn expect_lost_items(&self, operation: &Operation) {
        let now = operation.now();
        for pool in operation.pools().iter_mut() {
            pool.update_view(now, |view| view.handle_flush(now));
        }
        for set in &self.replica_sets {
            set.trust_mut().handle_flush(now);
        }
    }

    fn render(&self, error: Option<BroadcastError>) -> Buffer {
        let mut out = Buffer::default();
        match (self.shape, error) {
            (Shape::Binary(echo), None) if echo.is_quiet() => {}
            (Shape::Binary(echo), None) => Packet::ok(echo).put(&mut out),
            (Shape::Binary(echo), Some(BroadcastError::FlushForbidden)) => {
                Packet::error(echo, ResponseStatus::Forbidden).put(&mut out);
            }
            (Shape::Binary(echo), Some(_)) => Packet::unavailable(echo).put(&mut out),
            (Shape::Line { noreply: true }, _) => {}
            (_, Some(error)) => out.put(error.line()),
            (_, None) if self.command == Broadcast::ResetStats => out.put(b"RESET\r\n"),
            (_, None) => out.put(b"OK\r\n"),
        }
        out
    }
}

/// A memory limit is for the whole cache, as in `stats`. Each member is given its part by weight.
fn command_for(target: PoolMember, command: Broadcast, pools: &Pools) -> Broadcast {
    let Broadcast::LimitMemory { megabytes } = command else {
        return command;
    };
    let Some((ring, ids)) = pools.get(target.pool).and_then(|pool| pool.view().ring()) else {
        return command;
    };
    let roster = ring.roster();
    let weight = match ids.iter().position(|&id| id == target.member) {
        Some(index) => u64::from(roster.members[index].weight),
        None => 1,
    };
    Broadcast::LimitMemory {
        megabytes: (megabytes * weight).div_ceil(roster.total_weight()),
    }
}

fn read_error(response: Response) -> Option<BroadcastError> {
    let Some(reply) = response.reply() else {
        return Some(BroadcastError::Incomplete);
    };
    if reply.raw == BroadcastError::FlushForbidden.line() {
        return Some(BroadcastError::FlushForbidden);
    }
    match reply.code() {
        Code::LimitRefused => Some(BroadcastError::ResizeFailed),
        code if code.is_error() => Some(BroadcastError::Incomplete),
        _ => None,
    }
}
