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
//! Steps 3 and 4 only make later reads local again, and may fail. If this proxy dies between steps
//! 1 and 3, the home's keeper finds the intent, and takes steps 2 to 4 in its place.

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
        intent: None,
        has_won: false,
    };

    // Steps 1 and 2.
    let steps = async {
        let applied = write.apply_at_home().await?;
        let tokens = write.invalidate_copies(&applied).await;
        Some((applied, tokens))
    };
    let Some(Some((applied, tokens))) = operation.timeout_at(deadline, steps).await else {
        debug!("a write has found no home, or could not reach its copies");
        operation.answer(&query, SavedReply::Failed);
        return;
    };

    let AppliedWrite { home, reply, .. } = applied;
    let written = write.request.take_written(&reply);
    if set.trust().is_still(home, operation.now()) {
        operation.answer(&query, write.request.client_reply(reply));
        // Step 3 begins.
        if let Some(intent) = write.intent {
            intent.remove(&operation).await;
        }
    } else {
        // Another home may have ordered other writes of the key meanwhile.
        debug!("a write's home has changed before it could be acknowledged");
        operation.answer(&query, SavedReply::Failed);
    }

    // The rest of step 3, and step 4.
    let fill = Fill {
        operation: &operation,
        set: &set,
        key: query.key(),
        home,
    };
    fill.run(&tokens, written).await;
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
    intent: Option<Intent>,
    /// Translating the cas has won the right to refresh the item, which must be given back.
    has_won: bool,
}

impl Write<'_> {
    /// Step 1. `None` if the write has failed, in which case it may or may not have taken effect.
    /// The copies then stay, since they may be all that is left of the key. If the home has the
    /// write after all, it has the intent too.
    async fn apply_at_home(&mut self) -> Option<AppliedWrite> {
        self.translate_cas().await?;
        for _ in 0..MAX_TRIES {
            let (home, reply) = self.send_to_home().await?;
            let found = self.look_behind_write(home).await;
            let reply = reply.await;
            if let SavedReply::Failed = reply {
                return None;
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
            return Some(AppliedWrite {
                home,
                reply,
                removal,
            });
        }
        None
    }

    /// A client may have read its cas from a copy, where it differs from the original's.
    async fn translate_cas(&mut self) -> Option<()> {
        let Some(client_cas) = self.request.required_cas() else {
            return Some(());
        };
        let home = self.wait_for_home().await?;
        let translation = CasTranslation {
            operation: self.operation,
            set: self.set,
            key: self.key,
            client_cas,
        };
        let translated = translation.run(home.replica).await;
        self.request.set_required_cas(translated.cas);
        self.has_won = translated.has_won;
        Some(())
    }

    /// Sends the intent and the write, as soon as there is a home that can be reached.
    async fn send_to_home(&mut self) -> Option<(Home, Pending<SavedReply>)> {
        loop {
            let home = self.wait_for_home().await?;
            let pool = self.set.pool(home.replica);
            if self.intent.as_ref().map(Intent::pool) != Some(pool) {
                let slot = self.set.take_intent_slot();
                self.intent = Intent::store(self.operation, pool, self.key, slot);
            }

            let request = self.request.for_home();
            match self.operation.offer(pool, request, SavedReply::new) {
                Offer::Sent(reply) => return Some((home, reply)),
                Offer::Held => {}
                Offer::Unavailable => {
                    let now = self.operation.now();
                    let has_successor = self.set.trust_mut().suspect(home.replica, now);
                    if !has_successor {
                        return None;
                    }
                }
            }
            self.operation.hold().await;
        }
    }

    /// `None` if there is no home, and none is to be expected soon.
    async fn wait_for_home(&self) -> Option<Home> {
        loop {
            let now = self.operation.now();
            if let Some(home) = self.set.trust().home(now) {
                return Some(home);
            }
            if !self.set.expects_home(now) {
                return None;
            }
            self.operation.hold().await;
        }
    }

    /// Reads what the home has just after the write, in the same round trip. `None` for a write
    /// whose reply says enough.
    async fn look_behind_write(&self, home: Home) -> Option<Found> {
        if !self.request.depends_on_item() && !self.has_won {
            return None;
        }
        let lookup = Lookup::new(self.operation, self.set.pool(home.replica), self.key);
        Some(lookup.after_earlier(self.has_won).without_value().await)
    }

    /// How the copies must be removed, given the home's `reply` and what was `found` behind it.
    fn removal_after(&self, reply: &SavedReply, found: Option<Found>) -> Option<Removal> {
        if !ReplicaRule::Invalidation.holds() {
            return None;
        }
        let Some(found) = found else {
            return match reply.code() {
                Some(Code::Exists | Code::ClientError) => None,
                Some(Code::Done) if !self.request.is_delete() => Some(Removal::ForPlaceholder),
                _ => Some(Removal::ByDelete),
            };
        };
        match found {
            Found::Item(_) if self.request.has_left_item_alone(reply) => None,
            Found::Item(item) if item.awaits_refresh => Some(Removal::ByDelete),
            // A key that the home has evicted must not live on in the copies.
            Found::Nothing => Some(Removal::ByDelete),
            _ => Some(Removal::ForPlaceholder),
        }
    }

    /// Step 2. Returns at a moment when the copies allow the client's reply, and it is known
    /// whether the write's home has lasted. The result is the tokens for step 4.
    async fn invalidate_copies(&self, applied: &AppliedWrite) -> Vec<Token> {
        let home = applied.home;
        let Some(removal) = applied.removal else {
            while self.is_home_in_doubt(home) {
                self.operation.hold().await;
            }
            return Vec::new();
        };

        let mut invalidation =
            Invalidation::new(self.operation, self.set, self.key, home.replica, removal);
        invalidation.run().await;
        while self.is_home_in_doubt(home) {
            self.operation.hold().await;
            invalidation.run().await;
        }
        invalidation.finish()
    }

    /// Whether the lease on `home` has ended, and the marks have yet to say which replica follows.
    fn is_home_in_doubt(&self, home: Home) -> bool {
        let now = self.operation.now();
        let trust = self.set.trust();
        !trust.is_still(home, now) && trust.home(now).is_none() && self.set.expects_home(now)
    }
}
