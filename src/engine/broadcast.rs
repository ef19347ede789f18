//! The operations that send one command to every member of every pool, and make one reply of their answers.

mod change;
mod correction;
mod stats;
mod totals;

use std::sync::Arc;

use self::change::Change;
use self::stats::Stats;
use super::completion::{RequestId, Submitted};
use super::inflight::{Caller, Inflight};
use super::pools::Pools;
use super::replicas::ReplicaSets;
use super::status::ProxyStatus;
use crate::protocol::{Broadcast, Shape};
use crate::time::Time;

/// Never [`Submitted::Unavailable`]: a broadcast that reaches nobody still has a reply of its own.
pub fn start(
    (command, shape): (Broadcast, Shape),
    request: RequestId,
    status: &Arc<ProxyStatus>,
    inflight: &mut Inflight,
    pools: &mut Pools,
    replicas: &ReplicaSets,
    now: Time,
) -> Submitted {
    let caller = Caller::Session(request);
    match command {
        Broadcast::Stats(_) if pools.is_refreshing() => return Submitted::Held,
        Broadcast::Stats(group) => inflight.start(caller, pools, now, |requester| {
            Stats::start(group, shape, status.clone(), requester, now)
        }),
        Broadcast::Flush { .. } if !replicas.prepare_flush(now) => return Submitted::Held,
        _ => match change::plan(command, inflight.shared.settings.allow_flush, pools, now) {
            Some(plan) => inflight.start(caller, pools, now, |requester| {
                Change::start(command, shape, plan, replicas, requester, now)
            }),
            None => return Submitted::Held,
        },
    }
    Submitted::Sent
}
