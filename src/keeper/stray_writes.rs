//! Notices a client that still uses a member whose keys have been moved to another cache.
//!
//! That client and those of the new cache miss each other's writes. It finds none of its keys, and
//! so soon stores them again. A member that is on no ring gets items in no other way, apart from a
//! late write by a proxy that was idle during the move.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;
use tracing::error;

use super::status::KeeperStatus;

const INTERVAL: Duration = Duration::from_secs(1);
/// The items must have grown at so many of the looks that are remembered.
const MIN_GROWTHS: u32 = 3;

/// Keeps [`KeeperStatus::has_stray_writes`] current. Never returns.
pub async fn watch(status: Arc<KeeperStatus>) {
    let mut last_items = None;
    // Each bit says whether the items had grown at one of the last looks.
    let mut growths = 0_u64;
    loop {
        sleep(INTERVAL).await;
        let items = status.items().filter(|_| is_off_ring(&status));
        let has_grown = last_items.is_some() && items > last_items;
        growths = growths << 1 | u64::from(has_grown);
        last_items = items;

        // Once the client has stored all its keys their number stands, so a finding holds for as
        // long as there are any.
        let was_found = status.has_stray_writes.load(Relaxed);
        let is_found = items > Some(0) && (was_found || growths.count_ones() >= MIN_GROWTHS);
        status.has_stray_writes.store(is_found, Relaxed);
        if is_found && !was_found {
            error!(
                "a client still writes to this member, whose keys have moved, so applications read \
                 old values: give that client the sidecar, and then flush both caches"
            );
        }
    }
}

fn is_off_ring(status: &KeeperStatus) -> bool {
    let Some(record) = status.state().record else {
        return false;
    };
    let is_left_out = record
        .ring
        .as_ref()
        .is_some_and(|ring| !ring.roster.contains(&record.member));
    is_left_out && record.handoff.is_none()
}
