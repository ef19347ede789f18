//! Gives a home back the keys that it has evicted, although their copies are still being read.
//!
//! A key may also be missing because a delete has reached the home and not yet the copies. So the
//! token is taken first, and the copy is read only when that delete would have run out of time.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;

use super::fill::{COPIES_AT_ONCE, read_stored, store_line};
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

/// A key whose home has got a placeholder.
#[derive(Clone, Copy)]
struct Restoration<'a> {
    hit: &'a SampledHit,
    home: Home,
    token: u64,
}

pub async fn run(operation: &Operation, set: &ReplicaSet, hits: &[&SampledHit]) {
    let mut restorations = Vec::new();
    for hits in hits.chunks(COPIES_AT_ONCE) {
        let begun = join_all(hits.iter().map(|hit| begin(operation, set, hit))).await;
        restorations.extend(begun.into_iter().flatten());
    }
    if !restorations.is_empty() && ReplicaRule::RestoreWait.holds() {
        operation.sleep_until(operation.now() + WRITE_WAIT).await;
    }

    let finish = async |&restoration: &Restoration| {
        let Restoration { hit, home, token } = restoration;
        if !store_copy(operation, set, restoration).await {
            placeholder::delete(operation, set.pool(home.replica), &hit.key, token).await;
        } else if let Some(status) = set.status(home.replica) {
            status.restored_keys.fetch_add(1, Relaxed);
        }
    };
    for restorations in restorations.chunks(COPIES_AT_ONCE) {
        join_all(restorations.iter().map(finish)).await;
    }
}

/// A delete takes a placeholder for an item. So the copy is looked at before and after the home
/// gets one, which spares the keys that have merely been deleted since their hit.
async fn begin<'a>(
    operation: &Operation,
    set: &ReplicaSet,
    hit: &'a SampledHit,
) -> Option<Restoration<'a>> {
    let key = &hit.key;
    if !has_lasting_copy(operation, set, hit).await {
        return None;
    }
    // A release that knows only format 1 may acknowledge a write after its time-out.
    let home = set
        .home(key, operation.now())
        .filter(|it| it.list.is_some())?;
    let pool = set.pool(home.replica);
    let Offer::Sent(placed) = placeholder::offer_add(operation, pool, key, PLACEHOLDER_TTL) else {
        return None;
    };
    let Placed::Stored { cas: token } = placed.await else {
        return None;
    };
    if !has_lasting_copy(operation, set, hit).await {
        placeholder::delete(operation, pool, key, token).await;
        return None;
    }
    Some(Restoration { hit, home, token })
}

/// Whether the copy that was hit is still there, and will not expire before it could be restored.
async fn has_lasting_copy(operation: &Operation, set: &ReplicaSet, hit: &SampledHit) -> bool {
    let lookup = Lookup::new(operation, set.pool(hit.replica), &hit.key);
    let Found::Item(copy) = lookup.without_value().await else {
        return false;
    };
    copy.seconds_left
        .is_none_or(|left| left > PLACEHOLDER_TTL.into())
}

/// Returns whether the home has been given the copy's value.
async fn store_copy(operation: &Operation, set: &ReplicaSet, restoration: Restoration<'_>) -> bool {
    let Restoration { hit, home, token } = restoration;
    let key = &hit.key;
    let has_lasted = set.confirm_home(operation, home, key).await;
    if !has_lasted || !set.is_trusted(hit.replica, key, operation.now()) {
        return false;
    }
    let lookup = Lookup::new(operation, set.pool(hit.replica), key);
    let Found::Item(copy) = lookup.with_value().await else {
        return false;
    };
    let seconds = copy.seconds_left.map(|left| left.saturating_sub(1));
    if seconds == Some(0) || copy.awaits_refresh {
        return false;
    }

    let value = copy.value.bytes();
    let line = store_line(operation, key, &copy, value, seconds, token);
    let request = MemberRequest::meta(&line).with_body(value);
    let stored = operation
        .ask(set.pool(home.replica), request, read_stored)
        .await;
    stored == Some(Some(Code::Done))
}
