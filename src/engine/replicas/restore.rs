//! Gives a home back the keys that it has evicted, although their copies are still being read.
//!
//! A key may also be missing because a delete has reached the home and not yet the copies. So the
//! token is taken first, and the copy is read only when that delete would have run out of time.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;

use super::fill::{read_stored, store_line};
use super::lookup::{Found, Lookup};
use super::placeholder::{self, Placed};
use super::recent_hits::SampledHit;
use super::set::ReplicaSet;
use crate::engine::inflight::{MemberRequest, Offer, Operation};
use crate::protocol::Code;
use crate::replication::{Home, ReplicaRule};

/// The wait exceeds a write's time-out, because clocks may run 10% apart.
const WRITE_WAIT: Duration = Duration::from_millis(3300);
/// In seconds. The placeholder must outlast the wait.
const PLACEHOLDER_TTL: u8 = 6;

pub async fn run(operation: &Operation, set: &ReplicaSet, hits: &[&SampledHit]) {
    let mut placed = Vec::new();
    for &hit in hits {
        // A release that knows only format 1 may acknowledge a write after its time-out.
        if let Some(home) = set.home(&hit.key, operation.now())
            && home.list.is_some()
            && let pool = set.pool(home.replica)
            && let Offer::Sent(token) =
                placeholder::offer_add(operation, pool, &hit.key, PLACEHOLDER_TTL)
        {
            placed.push((hit, home, token));
        }
    }
    let mut restorations = Vec::new();
    for (hit, home, token) in placed {
        if let Placed::Stored { cas } = token.await {
            restorations.push(restore(operation, set, hit, home, cas));
        }
    }
    if !restorations.is_empty() && ReplicaRule::RestoreWait.holds() {
        operation.sleep_until(operation.now() + WRITE_WAIT).await;
    }
    join_all(restorations).await;
}

/// If this fails, the placeholder expires, and a later hit leads to another try.
async fn restore(
    operation: &Operation,
    set: &ReplicaSet,
    hit: &SampledHit,
    home: Home,
    token: u64,
) {
    let key = &hit.key;
    while set.home(key, operation.now()).is_none() && set.expects_home(key, operation.now()) {
        operation.wait_for_change().await;
    }
    let now = operation.now();
    if !set.is_still(home, key, now) || !set.is_trusted(hit.replica, key, now) {
        return;
    }
    let lookup = Lookup::new(operation, set.pool(hit.replica), key);
    let Found::Item(copy) = lookup.with_value().await else {
        return;
    };
    let seconds = copy.seconds_left.map(|left| left.saturating_sub(1));
    if seconds == Some(0) || copy.awaits_refresh {
        return;
    }

    let value = copy.value.bytes();
    let line = store_line(operation, key, &copy, value, seconds, token);
    let request = MemberRequest::meta(&line).with_body(value);
    let stored = operation
        .ask(set.pool(home.replica), request, read_stored)
        .await;
    if stored == Some(Some(Code::Done))
        && let Some(status) = set.status(home.replica)
    {
        status.restored_keys.fetch_add(1, Relaxed);
    }
}
