//! The second step of a write: each copy that is not updated is dropped, or else its member is
//! marked as having missed the write.

use std::sync::atomic::Ordering::Relaxed;

use super::notes::BegunNote;
use super::placeholder::{self, Placed, Token};
use super::set::ReplicaSet;
use crate::engine::inflight::{MemberRequest, Offer, Operation, Pending};
use crate::engine::pool::Response;
use crate::protocol::{Code, MetaLine, StoreMode};
use crate::replication::{ReplicaRule, Skip};
use crate::time::Time;

/// How a replica is to drop its copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Removal {
    /// A placeholder takes the copy's place, so that a fill can follow.
    ForPlaceholder,
    ByDelete,
}

/// A replica that may still have its old copy.
#[derive(Clone, Copy)]
struct Unreached {
    replica: usize,
    removal: Removal,
}

enum Sent {
    Placeholder(Pending<Placed>),
    /// With whether the key is gone.
    Delete(Pending<bool>),
}

pub struct Invalidation<'a> {
    operation: &'a Operation,
    set: &'a ReplicaSet,
    key: &'a [u8],
    /// The replica that is the key's home.
    home: usize,
    unreached: Vec<Unreached>,
    /// The ids of the notes in which the key has been named.
    noted: Vec<u64>,
    tokens: Vec<Token>,
    deadline: Time,
    has_failed_last_try: bool,
}

impl<'a> Invalidation<'a> {
    pub fn new(
        operation: &'a Operation,
        set: &'a ReplicaSet,
        key: &'a [u8],
        home: usize,
        deadline: Time,
    ) -> Self {
        Self {
            operation,
            set,
            key,
            home,
            unreached: Vec::new(),
            noted: Vec::new(),
            tokens: Vec::new(),
            deadline,
            has_failed_last_try: false,
        }
    }

    /// Adds `replicas` that must drop their copies.
    pub fn add(&mut self, replicas: &[usize], removal: Removal) {
        for &replica in replicas {
            self.unreached.push(Unreached { replica, removal });
        }
    }

    /// Whether the deadline has passed, and some replica has just failed to drop its copy. A member
    /// that answers every request with an error is never down, so nothing else would end the tries.
    pub fn is_overdue(&self) -> bool {
        self.has_failed_last_try && self.operation.now() >= self.deadline
    }

    /// Whether too few holders are left for the write. Format 1 waits for them to come back.
    pub fn lacks_holders(&self) -> bool {
        let pools = self.operation.pools();
        let is_down = |other: &&Unreached| {
            let holder = self.set.down_holder(other.replica, self.key, &pools);
            holder.is_some()
        };
        let down = self.unreached.iter().filter(is_down).count();
        let trust = self.set.trust();
        trust.uses_list() && self.set.replicas().len() - down < trust.quorum().for_write()
    }

    /// Returns `true`, without waiting, if the copies allow the write to be acknowledged now.
    /// Otherwise it waits for one round trip, or for the routes or the marks to change. The right
    /// to skip a replica can lapse, so whoever awaits anything else before acknowledging must call
    /// this again.
    pub async fn try_once(&mut self) -> bool {
        let mut sent = Vec::new();
        let mut notes = Vec::new();
        let mut may_skip_all = true;
        for &Unreached { replica, removal } in &self.unreached {
            match self.offer(replica, removal) {
                Offer::Sent(request) => {
                    sent.push((replica, request));
                    may_skip_all = false;
                }
                Offer::Held => may_skip_all = false,
                Offer::Unavailable => may_skip_all &= self.request_skip(replica, &mut notes),
            }
        }
        if may_skip_all && self.has_reached_quorum() {
            return true;
        }

        self.has_failed_last_try = false;
        if sent.is_empty() && notes.is_empty() {
            self.operation.wait_for_change().await;
        }
        for note in notes {
            match note.finish(self.operation, self.key).await {
                Some(id) => self.noted.push(id),
                None => self.has_failed_last_try = true,
            }
        }
        for (replica, request) in sent {
            self.take_reply(replica, request).await;
        }
        false
    }

    fn offer(&self, replica: usize, removal: Removal) -> Offer<Sent> {
        let pool = self.set.pool(replica);
        match removal {
            Removal::ForPlaceholder => {
                placeholder::offer(self.operation, pool, self.key, StoreMode::Set)
                    .map(Sent::Placeholder)
            }
            Removal::ByDelete => {
                let line = MetaLine::delete(self.key);
                let request = MemberRequest::meta(&line);
                self.operation
                    .offer(pool, request, is_deleted)
                    .map(Sent::Delete)
            }
        }
    }

    /// A replica whose reply was lost or late stays unreached. Asking it again can do no harm.
    async fn take_reply(&mut self, replica: usize, request: Sent) {
        let has_dropped = match request {
            Sent::Delete(is_gone) => is_gone.await,
            Sent::Placeholder(placed) => match placed.await {
                Placed::Stored { cas } => {
                    self.tokens.push(Token { replica, cas });
                    true
                }
                // A member that has no memory for the placeholder may have kept the old copy.
                Placed::Refused | Placed::KeyPresent => {
                    self.switch_to_delete(replica);
                    false
                }
                Placed::Unknown => false,
            },
        };
        if has_dropped {
            self.unreached.retain(|other| other.replica != replica);
        } else {
            self.has_failed_last_try = true;
        }
    }

    fn switch_to_delete(&mut self, replica: usize) {
        for unreached in &mut self.unreached {
            if unreached.replica == replica {
                unreached.removal = Removal::ByDelete;
            }
        }
    }

    /// Returns whether the write may skip the replica already. If all that it lacks for that is a
    /// note, that is added to the `notes` under way.
    fn request_skip(&self, replica: usize, notes: &mut Vec<BegunNote>) -> bool {
        let now = self.operation.now();
        let skip = self.set.trust_mut().request_skip(replica, self.key, now);
        match skip {
            Skip::NotYet => false,
            Skip::Allowed { notes: Some(id) }
                if !self.noted.contains(&id) && ReplicaRule::Note.holds() =>
            {
                let home = self.set.pool(self.home);
                notes.extend(BegunNote::new(self.operation, home, self.key, id));
                false
            }
            Skip::Allowed { .. } => true,
        }
    }

    /// Whether enough replicas, with the home, know of the write.
    fn has_reached_quorum(&self) -> bool {
        let is_reached =
            |&replica: &usize| self.unreached.iter().all(|other| other.replica != replica);
        self.set.trust().quorum().is_enough_for_write(is_reached)
    }

    /// Counts the replicas that were skipped, and gives the tokens for those that can be filled.
    pub fn finish(self) -> Vec<Token> {
        for skipped in &self.unreached {
            if let Some(status) = self.set.status(skipped.replica) {
                status.skipped_writes.fetch_add(1, Relaxed);
            }
        }
        self.tokens
    }
}

/// Whether the response to a delete shows that the key is gone.
pub fn is_deleted(response: Response) -> bool {
    matches!(response.code(), Some(Code::Done | Code::NotFound))
}
