//! The operation that keeps a key which is read in one zone alive in the others.
//!
//! Each member evicts what it has not been asked for. So a sample of the hits is repeated at the
//! key's other holders, without the value, and a holder that lacks the key is given it again.

use std::rc::Rc;

use futures::future::{join, join_all};

use super::fill::COPIES_AT_ONCE;
use super::lookup::Lookup;
use super::recent_hits::SampledHit;
use super::set::ReplicaSet;
use super::{refill, restore};
use crate::engine::inflight::{MemberRequest, Offer, Operation};
use crate::engine::pool::Response;
use crate::protocol::{Code, Expect, MetaLine, Query};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Bumped {
    Missing,
    /// The bump has won the right to refresh the item, which is meant for a client.
    Won,
    Other,
}

pub async fn run(operation: Operation, set: Rc<ReplicaSet>, hits: Vec<SampledHit>) {
    let now = operation.now();
    let mut bumps = Vec::new();
    for hit in &hits {
        let line = MetaLine::get(&hit.key);
        for replica in set.replicas() {
            if replica != hit.replica
                && set.is_trusted(replica, &hit.key, now)
                && let Offer::Sent(reply) =
                    operation.offer(set.pool(replica), MemberRequest::meta(&line), read_bumped)
            {
                bumps.push((hit, replica, reply));
            }
        }
    }
    if set.hits().take_shortage() && is_a_member_full(&operation, &set).await == Some(true) {
        set.hits().handle_full_member(operation.now());
    }

    let mut lost_by_copies = Vec::new();
    let mut lost_by_home: Vec<&SampledHit> = Vec::new();
    for (hit, replica, reply) in bumps {
        match reply.await {
            Bumped::Won => {
                let lookup = Lookup::new(&operation, set.pool(replica), &hit.key);
                lookup.after_earlier(true).without_value().await;
            }
            // The holders come in their order, so the home's reply is before the copies'.
            Bumped::Missing if lost_by_home.last().is_some_and(|it| it.key == hit.key) => {}
            Bumped::Missing if set.first_trusted(&hit.key, now) == Some(replica) => {
                lost_by_home.push(hit);
            }
            Bumped::Missing => lost_by_copies.push((replica, &*hit.key)),
            Bumped::Other => {}
        }
    }

    let refill_all = async {
        for lost in lost_by_copies.chunks(COPIES_AT_ONCE) {
            let refill = |&(replica, key)| refill::run(&operation, &set, replica, key);
            join_all(lost.iter().map(refill)).await;
        }
    };
    join(refill_all, restore::run(&operation, &set, &lost_by_home)).await;
}

fn read_bumped(response: Response) -> Bumped {
    match response.reply() {
        Some(reply) if reply.code() == Code::Miss => Bumped::Missing,
        Some(reply) if reply.wins() => Bumped::Won,
        _ => Bumped::Other,
    }
}

/// Asks any one member whether it evicts, or soon may.
async fn is_a_member_full(operation: &Operation, set: &ReplicaSet) -> Option<bool> {
    let mut members = Vec::new();
    for pool in set.pools() {
        members.extend(operation.pools().get(pool)?.members_up());
    }
    let read = |response: Response| {
        let reply = response.reply()?;
        let number = |wanted: &str| {
            let (_, value) = reply.stats().find(|(name, _)| *name == wanted)?;
            value.parse::<u64>().ok()
        };
        Some(number("evictions")? > 0 || number("bytes")? > number("limit_maxbytes")? / 2)
    };
    let request = MemberRequest::new(Query::line(b"stats", Expect::Stats));
    operation
        .send_to(fastrand::choice(members)?, request, read)?
        .await
}
