//! Makes a key's copies equal to what the home has, after a write that has not got to its end.

use std::pin::pin;

use super::fill::Fill;
use super::invalidation::{Invalidation, Removal};
use super::set::ReplicaSet;
use super::update::{OutdatedCopy, Update};
use crate::engine::inflight::Operation;
use crate::replication::Home;
use crate::replication::intent::WRITE_TIMEOUT;

/// Returns whether every copy is now equal to the original or absent, or is marked.
pub async fn run(operation: &Operation, set: &ReplicaSet, key: &[u8], home: Home) -> bool {
    let deadline = operation.now() + WRITE_TIMEOUT;
    let steps = pin!(async {
        let update = Update {
            operation,
            set,
            key,
            home,
            written: None,
            sets_expiry: false,
        };
        let mut copies = Vec::new();
        for replica in set.replicas().filter(|&replica| replica != home.replica) {
            let probed = None;
            copies.push(OutdatedCopy { replica, probed });
        }
        let left = update.run(&copies).await.ok()?;

        let mut invalidation = Invalidation::new(operation, set, key, home.replica, deadline);
        invalidation.add(&left, Removal::ForPlaceholder);
        // A replica that is no longer the home must not put placeholders into the new one.
        while !invalidation.is_overdue() && set.is_still(home, key, operation.now()) {
            if invalidation.try_once().await {
                return Some(invalidation.finish());
            }
        }
        None
    });
    let Some(Some(tokens)) = operation.timeout_at(deadline, steps).await else {
        return false;
    };
    let fill = Fill {
        operation,
        set,
        key,
        home,
    };
    fill.run(&tokens, None).await;
    true
}
