//! The first step of a write: the home applies it, while the copies are probed.
//!
//! There is more to it if the write's result depends on the item, as with `add`, `incr` or `cas`.
//! A cas that the client has read from a copy is first translated into that of the original. And
//! if the lookup behind the write shows that it has met a placeholder, it is run again.

use super::cas_translation::CasTranslation;
use super::intent::Intent;
use super::invalidation::Removal;
use super::lookup::{Found, FoundItem, Lookup};
use super::placeholder;
use super::probe::{self, ProbedCopy};
use super::set::{DownHolder, ReplicaSet};
use super::write_failure::WriteFailure;
use super::write_request::WriteRequest;
use crate::engine::inflight::{Offer, Operation, Pending};
use crate::engine::saved::SavedReply;
use crate::protocol::Code;
use crate::replication::{Home, ReplicaRule, Skip};

/// How often a write is run if it keeps meeting placeholders at the home.
const MAX_TRIES: u8 = 4;

/// The probe of one replica's copy.
pub struct CopyProbe {
    pub replica: usize,
    pub offer: Offer<Pending<Option<ProbedCopy>>>,
}

/// A write that the home has answered.
pub struct AppliedWrite {
    pub home: Home,
    pub reply: SavedReply,
    /// How a copy that is not updated must be removed. `None` if the item is as it was, so that the
    /// copies can stay.
    pub removal: Option<Removal>,
    /// The item that the home had just after the write, if its value is at hand.
    pub written: Option<FoundItem>,
    /// A delete has no probes.
    pub probes: Vec<CopyProbe>,
}

pub struct HomeWrite<'a> {
    operation: &'a Operation,
    set: &'a ReplicaSet,
    key: &'a [u8],
    pub request: WriteRequest,
    intent: Option<Intent>,
    /// Translating the cas has got memcached's `W` (win) flag. [`Lookup`] says why that must be
    /// given back.
    has_won: bool,
    /// Translating the cas has found a copy that differs from the original.
    is_copy_outdated: bool,
}

impl<'a> HomeWrite<'a> {
    pub fn new(
        operation: &'a Operation,
        set: &'a ReplicaSet,
        key: &'a [u8],
        request: WriteRequest,
    ) -> Self {
        Self {
            operation,
            set,
            key,
            request,
            intent: None,
            has_won: false,
            is_copy_outdated: false,
        }
    }

    /// After a failure the write may or may not have taken effect. The copies then stay, since they
    /// may be all that is left of the key, and so does the intent.
    pub async fn apply(&mut self) -> Result<AppliedWrite, WriteFailure> {
        self.translate_cas().await?;
        for _ in 0..MAX_TRIES {
            let (home, reply) = self.send().await?;
            let probes = self.probe_copies(home);
            let found = self.look_behind(home).await;
            let reply = reply.await;
            if let SavedReply::Failed(_) = reply {
                return Err(WriteFailure::ReplyLost);
            }

            // A replica that has become the home can still have placeholders. A write that has met
            // one took it for an item, so it is run again.
            if let Some(Found::Placeholder { cas }) = found
                && self.request.depends_on_item()
            {
                let pool = self.set.pool(home.replica);
                placeholder::delete(self.operation, pool, self.key, cas).await;
                continue;
            }
            if reply.reply().is_some_and(|hit| placeholder::is_in(&hit)) {
                continue;
            }

            let removal = self.removal_after(&reply, found.as_ref());
            let written = match found {
                Some(Found::Item(item)) if self.request.changes_item_in_place() => Some(item),
                Some(Found::Item(item)) => self.request.complete(item, &reply),
                _ => None,
            };
            return Ok(AppliedWrite {
                home,
                reply,
                removal,
                written,
                probes,
            });
        }
        Err(WriteFailure::Placeholders)
    }

    /// A client may have read its cas from a copy, where it differs from the original's.
    async fn translate_cas(&mut self) -> Result<(), WriteFailure> {
        let Some(client_cas) = self.request.required_cas() else {
            return Ok(());
        };
        let home = self.wait_for_home().await?;
        let translation = CasTranslation {
            operation: self.operation,
            set: self.set,
            key: self.key,
            client_cas,
            stores_if_outdated: self.request.original().get().stores_if_outdated(),
        };
        // Few writes have a cas, so the others do not carry the room for this.
        let translated = Box::pin(translation.run(home.replica)).await;
        self.request.set_required_cas(translated.cas);
        self.has_won = translated.has_won;
        self.is_copy_outdated = translated.is_copy_outdated;
        Ok(())
    }

    /// Sends the intent and the write, as soon as there is a home that can be reached.
    async fn send(&mut self) -> Result<(Home, Pending<SavedReply>), WriteFailure> {
        loop {
            let home = self.wait_for_home().await?;
            if !self.may_begin(home)? {
                self.operation.wait_for_change().await;
                continue;
            }
            let pool = self.set.pool(home.replica);
            if self.intent.as_ref().map(Intent::pool) != Some(pool) {
                let slot = self.set.take_intent_slot();
                self.intent = Intent::store(self.operation, pool, self.key, slot);
            }

            let request = self.request.for_home();
            match self.operation.offer(pool, request, SavedReply::new) {
                Offer::Sent(reply) => return Ok((home, reply)),
                Offer::Held => {}
                Offer::Unavailable => self.request_new_home(home)?,
            }
            self.operation.wait_for_change().await;
        }
    }

    /// In format 2, a write that could not be acknowledged waits or fails before it has changed
    /// anything. Returns whether it can reach or skip every holder.
    fn may_begin(&self, home: Home) -> Result<bool, WriteFailure> {
        let now = self.operation.now();
        let pools = self.operation.pools();
        let mut trust = self.set.trust_mut();
        if !trust.uses_list() {
            return Ok(true);
        }
        let mut may_begin = true;
        let mut reachable = 0;
        for replica in self.set.replicas() {
            let Some(DownHolder(witness)) = self.set.down_holder(replica, self.key, &pools) else {
                reachable += 1;
                continue;
            };
            if replica == home.replica || trust.request_skip(replica, self.key, now) == Skip::NotYet
            {
                may_begin = false;
                trust.handle_wait(now);
                if witness.is_some_and(|it| !trust.is_worth_waiting_for(it, now)) {
                    return Err(WriteFailure::HolderUnreachable);
                }
            }
        }
        if reachable < trust.quorum().for_write() {
            return Err(WriteFailure::TooFewHolders);
        }
        Ok(may_begin)
    }

    fn request_new_home(&self, home: Home) -> Result<(), WriteFailure> {
        let now = self.operation.now();
        let mut trust = self.set.trust_mut();
        if trust.uses_list() {
            trust.handle_wait(now);
            return Ok(());
        }
        trust.zones_mut().request_new_home(home.replica, now);
        if trust.zones().is_other_trusted(home.replica, now) {
            Ok(())
        } else {
            Err(WriteFailure::HomeUnavailable)
        }
    }

    /// Fails if there is no home, and none is to be expected soon.
    pub async fn wait_for_home(&self) -> Result<Home, WriteFailure> {
        loop {
            let now = self.operation.now();
            if let Some(home) = self.set.home(self.key, now) {
                return Ok(home);
            }
            if !self.set.expects_home(self.key, now) {
                return Err(WriteFailure::NoHome);
            }
            self.operation.wait_for_change().await;
        }
    }

    fn probe_copies(&self, home: Home) -> Vec<CopyProbe> {
        let mut probes = Vec::new();
        for replica in self.set.replicas() {
            if replica != home.replica && !self.request.is_delete() {
                let offer = probe::offer(self.operation, self.set.pool(replica), self.key);
                probes.push(CopyProbe { replica, offer });
            }
        }
        probes
    }

    /// Reads what the home has just after the write. That takes no further round trip, unless the
    /// lookup is held. `None` for a delete, whose reply says enough.
    async fn look_behind(&self, home: Home) -> Option<Found> {
        if self.request.is_delete() && !self.has_won {
            return None;
        }
        let lookup = Lookup::new(self.operation, self.set.pool(home.replica), self.key)
            .after_earlier(self.has_won);
        if self.request.changes_item_in_place() {
            Some(lookup.with_value().await)
        } else {
            Some(lookup.without_value().await)
        }
    }

    /// How the copies must be removed, given the home's `reply` and what a lookup has `found`
    /// behind it. `None` if they can stay.
    fn removal_after(&self, reply: &SavedReply, found: Option<&Found>) -> Option<Removal> {
        if !ReplicaRule::Invalidation.holds() {
            return None;
        }
        let may_stay = !self.is_copy_outdated;
        match found {
            None if may_stay && matches!(reply.code(), Some(Code::Exists | Code::ClientError)) => {
                None
            }
            Some(Found::Item(_)) if may_stay && self.request.has_left_item_alone(reply) => None,
            // A copy could not show that the item is invalidated, so no fill will follow.
            Some(Found::Item(item)) if item.awaits_refresh => Some(Removal::ByDelete),
            // A key that the home lacks must not live on in the copies.
            None | Some(Found::Nothing) => Some(Removal::ByDelete),
            // The item has changed, or the lookup could not tell.
            _ => Some(Removal::ForPlaceholder),
        }
    }

    pub async fn remove_intent(&mut self) {
        if let Some(intent) = self.intent.take() {
            intent.remove(self.operation).await;
        }
    }
}
