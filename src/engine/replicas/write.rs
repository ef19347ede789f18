//! The operation for a write.
//!
//! ```text
//!         home                         each other replica
//! 1.      store the intent; write
//! 2.                                   store a placeholder, or delete
//!         ───────────── the client gets its reply ─────────────
//! 3.      remove the intent; read
//! 4.                                   store the value under the token
//! ```
//!
//! Step 2 keeps reads fresh: once the client has its reply, no trusted replica has the old value.
//! The client is told of success only if the same replica has been the home throughout.
//!
//! Steps 3 and 4 only make later reads local again, and may fail. A delete needs neither.
//!
//! Step 1 has more to it if the write's result depends on the item, as with `add`, `incr` or `cas`:
//!
//! - A cas that the client has read from a copy is first translated into that of the original.
//! - A lookup follows the write, to see whether it has met a placeholder. If so it is run again.
//! - If the write has left the item as it was, the copies stay, and the client is answered at once.
//!
//! A write that fails is not undone, and may show in the home alone. So may one whose proxy dies.
//! If its intent was stored, the home's keeper finds that, and takes steps 2 to 4 in the proxy's
//! place.

use std::pin::pin;

use tracing::debug;

use super::cas_translation::CasTranslation;
use super::fill::Fill;
use super::intent::Intent;
use super::invalidation::{Invalidation, Removal};
use super::lookup::{Found, Lookup};
use super::placeholder::{self, Token};
use super::set::{ReplicaSet, SetInUse};
use super::write_request::WriteRequest;
use crate::engine::inflight::{Offer, Operation, Pending};
use crate::engine::saved::SavedReply;
use crate::protocol::Code;
use crate::replication::Home;
use crate::replication::ReplicaRule;
use crate::replication::intent::WRITE_TIMEOUT;
use crate::time::Time;

/// How often a write is run if it keeps meeting placeholders at the home.
const MAX_TRIES: u8 = 4;

pub async fn run(operation: Operation, set: SetInUse, request: WriteRequest) {
    let query = request.original().clone();
    let deadline = operation.now() + WRITE_TIMEOUT;
    let mut write = Write {
        operation: &operation,
        set: &set,
        key: query.key(),
        request,
        deadline,
        intent: None,
        has_won: false,
    };

    // Steps 1 and 2.
    let result = {
        let steps = pin!(async {
            let applied = write.apply_at_home().await?;
            let tokens = write.invalidate_copies(&applied).await?;
            Ok((applied, tokens))
        });
        operation.timeout_at(deadline, steps).await
    };
    let (applied, tokens) = match result.unwrap_or(Err(WriteFailure::Held)) {
        Ok(done) => done,
        Err(failure) => {
            write.fail(failure);
            return;
        }
    };

    // The client's reply. Nothing is awaited between step 2 and here.
    let AppliedWrite { home, reply, .. } = applied;
    let written = write.request.take_written(&reply);
    if set.trust().is_still(home, operation.now()) {
        operation.answer(&query, write.request.client_reply(reply));
        write.remove_intent().await;
    } else {
        write.fail(WriteFailure::HomeChanged);
    }

    // Steps 3 and 4. After a change of home, this only deletes the placeholders.
    let fill = Fill {
        operation: &operation,
        set: &set,
        key: query.key(),
        home,
    };
    fill.run(&tokens, written).await;
}

/// Why a client is told that its write has failed.
#[derive(Debug, thiserror::Error)]
enum WriteFailure {
    #[error("no replica is the home")]
    NoHome,
    #[error("the key's owner in the home is down, and no other replica is trusted")]
    HomeUnavailable,
    #[error("the home's reply was lost or late")]
    ReplyLost,
    #[error("every try has met a placeholder")]
    Placeholders,
    #[error("a replica has kept failing to drop its copy")]
    CopyKept,
    #[error("it has waited too long for a home, a route or a mark")]
    Held,
    /// The other home may have ordered other writes of the key meanwhile.
    #[error("another replica has become the home")]
    HomeChanged,
}

/// A write that the home has answered.
struct AppliedWrite {
    home: Home,
    reply: SavedReply,
    /// How the copies must be removed. `None` if the item is as it was, so that they can stay.
    removal: Option<Removal>,
}

struct Write<'a> {
    operation: &'a Operation,
    set: &'a ReplicaSet,
    key: &'a [u8],
    request: WriteRequest,
    deadline: Time,
    intent: Option<Intent>,
    /// Translating the cas has got memcached's `W` (win) flag. [`Lookup`] says why that must be
    /// given back.
    has_won: bool,
}

impl Write<'_> {
    /// Step 1. After a failure the write may or may not have taken effect. The copies then stay,
    /// since they may be all that is left of the key, and so does the intent.
    async fn apply_at_home(&mut self) -> Result<AppliedWrite, WriteFailure> {
        self.translate_cas().await?;
        for _ in 0..MAX_TRIES {
            let (home, reply) = self.send_to_home().await?;
            let found = self.look_behind_write(home).await;
            let reply = reply.await;
            if let SavedReply::Failed = reply {
                return Err(WriteFailure::ReplyLost);
            }

            // A replica that has become the home can still have placeholders. A write that has met
            // one took it for an item, so it is run again.
            if let Some(Found::Placeholder { cas }) = found {
                let pool = self.set.pool(home.replica);
                placeholder::delete(self.operation, pool, self.key, cas).await;
                continue;
            }
            if reply.reply().is_some_and(|hit| placeholder::is_in(&hit)) {
                continue;
            }

            let removal = self.removal_after(&reply, found);
            return Ok(AppliedWrite {
                home,
                reply,
                removal,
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
        };
        // Few writes have a cas, so the others do not carry the room for this.
        let translated = Box::pin(translation.run(home.replica)).await;
        self.request.set_required_cas(translated.cas);
        self.has_won = translated.has_won;
        Ok(())
    }

    /// Sends the intent and the write, as soon as there is a home that can be reached.
    async fn send_to_home(&mut self) -> Result<(Home, Pending<SavedReply>), WriteFailure> {
        loop {
            let home = self.wait_for_home().await?;
            let pool = self.set.pool(home.replica);
            if self.intent.as_ref().map(Intent::pool) != Some(pool) {
                let slot = self.set.take_intent_slot();
                self.intent = Intent::store(self.operation, pool, self.key, slot);
            }

            let request = self.request.for_home();
            match self.operation.offer(pool, request, SavedReply::new) {
                Offer::Sent(reply) => return Ok((home, reply)),
                Offer::Held => {}
                Offer::Unavailable => {
                    let now = self.operation.now();
                    let mut trust = self.set.trust_mut();
                    trust.request_new_home(home.replica, now);
                    if !trust.is_other_trusted(home.replica, now) {
                        return Err(WriteFailure::HomeUnavailable);
                    }
                }
            }
            self.operation.wait_for_change().await;
        }
    }

    /// Fails if there is no home, and none is to be expected soon.
    async fn wait_for_home(&self) -> Result<Home, WriteFailure> {
        loop {
            let now = self.operation.now();
            if let Some(home) = self.set.trust().home(now) {
                return Ok(home);
            }
            if !self.set.expects_home(now) {
                return Err(WriteFailure::NoHome);
            }
            self.operation.wait_for_change().await;
        }
    }

    /// Reads what the home has just after the write. That takes no further round trip, unless the
    /// lookup is held. `None` for a write whose reply says enough.
    async fn look_behind_write(&self, home: Home) -> Option<Found> {
        if !self.request.depends_on_item() && !self.has_won {
            return None;
        }
        let lookup = Lookup::new(self.operation, self.set.pool(home.replica), self.key);
        Some(lookup.after_earlier(self.has_won).without_value().await)
    }

    /// How the copies must be removed, given the home's `reply` and what a lookup has `found`
    /// behind it. `None` if they can stay.
    fn removal_after(&self, reply: &SavedReply, found: Option<Found>) -> Option<Removal> {
        if !ReplicaRule::Invalidation.holds() {
            return None;
        }
        let Some(found) = found else {
            // A plain set or a delete, which no lookup has followed.
            return match reply.code() {
                // The home has refused the command.
                Some(Code::Exists | Code::ClientError) => None,
                Some(Code::Done) if !self.request.is_delete() => Some(Removal::ForPlaceholder),
                // A delete, even of a key that the home lacks, or a store whose error has dropped
                // the old item.
                _ => Some(Removal::ByDelete),
            };
        };
        match found {
            Found::Item(_) if self.request.has_left_item_alone(reply) => None,
            // A copy could not show that the item is invalidated, so no fill will follow.
            Found::Item(item) if item.awaits_refresh => Some(Removal::ByDelete),
            // A key that the home has evicted must not live on in the copies.
            Found::Nothing => Some(Removal::ByDelete),
            // The item has changed, or the lookup could not tell. The fill will read it.
            _ => Some(Removal::ForPlaceholder),
        }
    }

    /// Step 2. Returns at a moment when the copies allow the client's reply, and it is known
    /// whether the write's home has lasted. The result is the tokens for step 4.
    async fn invalidate_copies(&self, applied: &AppliedWrite) -> Result<Vec<Token>, WriteFailure> {
        let home = applied.home;
        let Some(removal) = applied.removal else {
            while self.is_home_in_doubt(home) {
                self.operation.wait_for_change().await;
            }
            return Ok(Vec::new());
        };

        // The invalidation goes on even if the home changes meanwhile. That can cost the new home
        // the key, but makes no read stale.
        let mut invalidation = Invalidation::new(
            self.operation,
            self.set,
            self.key,
            home.replica,
            removal,
            self.deadline,
        );
        while invalidation.run().await {
            if !self.is_home_in_doubt(home) {
                return Ok(invalidation.finish());
            }
            self.operation.wait_for_change().await;
        }
        Err(WriteFailure::CopyKept)
    }

    async fn remove_intent(&mut self) {
        if let Some(intent) = self.intent.take() {
            intent.remove(self.operation).await;
        }
    }

    fn fail(&self, failure: WriteFailure) {
        debug!("a replicated write has failed: {failure}");
        self.operation
            .answer(self.request.original(), SavedReply::Failed);
    }

    /// Whether the lease on `home` has ended, and the marks have yet to say which replica follows.
    fn is_home_in_doubt(&self, home: Home) -> bool {
        let now = self.operation.now();
        let trust = self.set.trust();
        !trust.is_still(home, now) && trust.home(now).is_none() && self.set.expects_home(now)
    }
}
