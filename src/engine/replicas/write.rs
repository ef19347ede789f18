//! The operation for a write.
//!
//! ```text
//!         home                                each other replica
//! 1.      store the intent; write; read       read the copy's cas
//! 2.                                          replace the copy; or store a placeholder; or delete
//!         ───────────────────── the client gets its reply ─────────────────────
//! 3.      remove the intent; read
//! 4.                                          store the value in the placeholder's place
//! ```
//!
//! Step 2 keeps reads fresh: once the client has its reply, no trusted replica has the old value.
//! The client is told of success only if the same replica has been the home throughout. A write
//! that has left the item as it was ends after step 1.
//!
//! The read in step 3, and step 4, are only for replicas that have got a placeholder, mostly since
//! the key is new. They may fail.
//!
//! A write that fails is not undone, and may show in some replicas alone. So may one whose proxy
//! dies. If its intent was stored, the home's keeper finds that, and makes the copies equal.

use std::mem;
use std::pin::pin;
use std::time::Duration;

use futures::future::join;

use super::fill::Fill;
use super::home_write::{AppliedWrite, CopyProbe, HomeWrite};
use super::invalidation::{Invalidation, Removal};
use super::placeholder::Token;
use super::resync;
use super::set::ReplicaSet;
use super::update::{HomeLost, OutdatedCopy, Update};
use super::write_failure::WriteFailure;
use super::write_request::WriteRequest;
use crate::engine::inflight::{Offer, Operation};
use crate::engine::saved::SavedReply;
use crate::engine::traffic::ErrorReason;
use crate::replication::intent::WRITE_TIMEOUT;
use crate::time::Time;

const RESYNC_INTERVAL: Duration = Duration::from_millis(50);

/// Returns whether the write has found an item, and left it as it was.
pub async fn run(operation: &Operation, set: &ReplicaSet, request: WriteRequest) -> bool {
    let query = request.original().clone();
    let key = query.key();
    let deadline = operation.now() + WRITE_TIMEOUT;
    let propagation = Propagation {
        operation,
        set,
        key,
        deadline,
        depends_on_item: request.depends_on_item(),
        sets_expiry: request.sets_expiry(),
    };
    let mut write = HomeWrite::new(operation, set, key, request);

    // Steps 1 and 2.
    let result = {
        let steps = pin!(async {
            let mut applied = write.apply().await?;
            let tokens = propagation.run(&mut applied).await?;
            Ok((applied, tokens))
        });
        operation.timeout_at(deadline, steps).await
    };
    let (applied, tokens) = match result.unwrap_or(Err(WriteFailure::Held)) {
        Ok(done) => done,
        Err(failure) => {
            set.report_failed_write(failure, operation.now());
            operation.answer(&query, SavedReply::Failed(ErrorReason::Replicas));
            if failure == WriteFailure::HomeChanged {
                Box::pin(resync_from_new_home(operation, set, key)).await;
            }
            return false;
        }
    };

    // The client's reply. Nothing is awaited between step 2 and here.
    if let Some(code) = applied.reply.code() {
        set.count_write(&query.get(), code);
    }
    operation.answer(&query, write.request.client_reply(applied.reply));

    // Steps 3 and 4.
    write.remove_intent().await;
    let fill = Fill {
        operation,
        set,
        key,
        home: applied.home,
    };
    fill.run(&tokens, applied.written).await;
    applied.removal.is_none()
}

/// Some copies may have got a write whose home was then lost, and its intent with it.
async fn resync_from_new_home(operation: &Operation, set: &ReplicaSet, key: &[u8]) {
    let deadline = operation.now() + WRITE_TIMEOUT;
    while operation.now() < deadline {
        let home = set.home(key, operation.now());
        if let Some(home) = home
            && resync::run(operation, set, key, home).await
        {
            return;
        }
        operation
            .sleep_until(operation.now() + RESYNC_INTERVAL)
            .await;
    }
}

/// Step 2 of one write.
struct Propagation<'a> {
    operation: &'a Operation,
    set: &'a ReplicaSet,
    key: &'a [u8],
    deadline: Time,
    depends_on_item: bool,
    sets_expiry: bool,
}

impl Propagation<'_> {
    /// Returns at a moment when the copies allow the client's reply, and the write's home has
    /// lasted. The result is the tokens for step 4.
    async fn run(&self, applied: &mut AppliedWrite) -> Result<Vec<Token>, WriteFailure> {
        let home = applied.home;
        let mut invalidation = Invalidation::new(
            self.operation,
            self.set,
            self.key,
            home.replica,
            self.deadline,
        );
        if let Some(removal) = applied.removal {
            let outdated = self.choose_updates(applied).await;
            let mut others = Vec::new();
            for replica in self.set.replicas() {
                let is_updated = outdated.iter().any(|copy| copy.replica == replica);
                if replica != home.replica && !is_updated {
                    others.push(replica);
                }
            }
            invalidation.add(&others, removal);

            let update = Update {
                operation: self.operation,
                set: self.set,
                key: self.key,
                home,
                written: applied.written.as_ref(),
                sets_expiry: self.sets_expiry,
            };
            match join(update.run(&outdated), invalidation.try_once()).await {
                (Ok(left), _) => invalidation.add(&left, removal),
                (Err(HomeLost), _) => return Err(WriteFailure::HomeChanged),
            }
        }

        loop {
            let now = self.operation.now();
            let renewed = self.set.trust().renewed(applied.home, self.key, now);
            applied.home = renewed.unwrap_or(applied.home);
            if self.set.has_lost_home(applied.home, self.key, now) {
                return Err(WriteFailure::HomeChanged);
            }
            if invalidation.lacks_holders() {
                return Err(WriteFailure::TooFewHolders);
            }
            if invalidation.is_overdue() {
                return Err(WriteFailure::CopyKept);
            }
            if now >= self.deadline {
                return Err(WriteFailure::Held);
            }
            if !invalidation.try_once().await {
                continue;
            }
            if self.set.is_still(applied.home, self.key, now) {
                return Ok(invalidation.finish());
            }
            self.operation.wait_for_change().await;
        }
    }

    /// The copies that are to be replaced by the new value, and not removed.
    async fn choose_updates(&self, applied: &mut AppliedWrite) -> Vec<OutdatedCopy> {
        let mut outdated = Vec::new();
        if applied.removal != Some(Removal::ForPlaceholder) {
            return outdated;
        }
        for CopyProbe { replica, offer } in mem::take(&mut applied.probes) {
            let probed = match offer {
                Offer::Sent(probed) => match probed.await {
                    Some(probed) => Some(probed),
                    None => continue,
                },
                Offer::Held => None,
                Offer::Unavailable => continue,
            };
            // An update without a token takes a third round trip. That is worth it for a count,
            // which nobody could work out again, but not for a plain store.
            let has_token = probed.is_some_and(|probed| probed.is_older_than_probe);
            if self.depends_on_item || (has_token && applied.written.is_some()) {
                outdated.push(OutdatedCopy { replica, probed });
            }
        }
        outdated
    }
}
