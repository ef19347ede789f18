//! The operation that looks whether members' keepers are alive. Routing does not depend on that, so
//! only the operator is told.

use std::sync::atomic::Ordering::Relaxed;

use super::event::{PoolId, PoolMember};
use super::inflight::{MemberRequest, Operation};
use super::pool::Response;
use crate::handoff::PULSE_KEY;
use crate::membership::Identity;
use crate::protocol::{Code, MetaLine};

/// Looks for the pulse in each of those `members` that are up, and notes the result in its metrics.
pub async fn run(operation: Operation, pool: PoolId, members: Vec<Identity>) {
    let mut targets = Vec::new();
    if let Some(found) = operation.pools().get(pool) {
        for (member, identity) in found.view().members() {
            if found.view().is_up(member) && members.contains(identity) {
                targets.push((PoolMember { pool, member }, found.status.member(identity)));
            }
        }
    }

    // Unlike a get, `me` leaves the member's hit rate alone.
    let line = MetaLine::debug(PULSE_KEY);
    let mut looks = Vec::new();
    for (member, metrics) in targets {
        let read = move |response: Response| match response.code() {
            Some(Code::Debug) => metrics.missed_pulses.store(0, Relaxed),
            Some(Code::Miss) => {
                metrics.missed_pulses.fetch_add(1, Relaxed);
            }
            // A member that does not answer says nothing of its keeper.
            _ => {}
        };
        looks.extend(operation.send_to(member, MemberRequest::meta(&line), read));
    }
    for look in looks {
        look.await;
    }
}
