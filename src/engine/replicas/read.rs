//! The operation for a read that the nearest trusted replica has not simply answered with a hit.
//!
//! The read asks the trusted replicas in turn, until one has the key or the home says that it is
//! absent. If no replica is trusted, it asks for a value that enough replicas agree on.

use std::rc::Rc;
use std::time::Duration;

use super::lookup::{Found, Lookup, count_same, look_up_all};
use super::placeholder;
use super::refill;
use super::set::{ReplicaSet, SetInUse};
use crate::engine::call::MAX_RETRIES;
use crate::engine::completion::Waiter;
use crate::engine::inflight::{MemberRequest, Offer, Operation, Pending, ReplyUse};
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::engine::saved::{SavedQuery, SavedReply};
use crate::engine::traffic::ErrorReason;
use crate::protocol::rewrite::{self, Returned};
use crate::protocol::{Code, Expect, MetaVerb, Query};
use crate::time::Time;

/// How long a read waits for a replica that holds it, while another could answer.
const PATIENCE: Duration = Duration::from_millis(250);
/// How long a read waits for any replica that it can ask.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Whether the response to a read that was sent to `replica` as a plain request is the client's. If
/// not, it goes to [`resume_read`].
#[inline]
pub fn is_final(set: &ReplicaSet, replica: usize, response: &Response) -> bool {
    match response.answer {
        Answer::Reply(_) | Answer::Miss if awaits_lease(set, replica, response) => false,
        Answer::Reply(reply) if reply.code() != Code::Miss => {
            let is_item = !placeholder::is_in(&reply);
            if is_item {
                note_hit(set, replica, response.query, response.now);
            }
            is_item
        }
        Answer::Reply(_) | Answer::Miss => {
            set.has_last_word(replica, response.query.key, response.now)
        }
        // The session sends such a read again by itself.
        Answer::NoRoom { .. } | Answer::Unconfirmed { .. } | Answer::Withdrawn => true,
        Answer::Lost => false,
    }
}

/// Whether the read was sent without a lease on the marks, and no later one covers it yet.
#[inline]
fn awaits_lease(set: &ReplicaSet, replica: usize, response: &Response) -> bool {
    if !matches!(response.entry.waiter, Waiter::EarlyReplica(_)) {
        return false;
    }
    let key = response.query.key;
    !set.trust()
        .has_been_trusted(replica, key, response.entry.sent, response.now)
}

/// Has the key's other holders told of a hit, unless the read was to leave no trace.
#[inline]
pub(super) fn note_hit(set: &ReplicaSet, replica: usize, query: &Query, now: Time) {
    if query.line.is_empty() || query.bumps_item() {
        set.hits().add(replica, query.key, now);
    }
}

pub async fn run(operation: Operation, set: SetInUse, query: SavedQuery) {
    let began = operation.now();
    Read::new(operation, set, query, began).run(None).await;
}

/// Goes on with a plain request whose `response` from `replica` was not final.
pub fn resume_read(
    operation: Operation,
    set: &Rc<ReplicaSet>,
    replica: usize,
    response: Response,
) -> impl Future<Output = ()> + use<> {
    let sent = response.entry.sent;
    let query = SavedQuery::new(response.query);
    let first = ReplicaReply {
        replica,
        awaits_lease: awaits_lease(set, replica, &response),
        reply: save(set, replica, response),
        found: None,
    };
    Read::new(operation, set.begin_request(), query, sent).run(Some(first))
}

/// Only the reply that the client gets is to count as a hit or a miss in its member's metrics.
fn save(set: &ReplicaSet, replica: usize, response: Response) -> SavedReply {
    let is_miss = matches!(response.answer, Answer::Miss) || response.code() == Some(Code::Miss);
    if is_miss {
        // Until the lease has come, the first replica is the best guess at the home.
        let has_last_word = if awaits_lease(set, replica, &response) {
            replica == 0
        } else {
            set.has_last_word(replica, response.query.key, response.now)
        };
        if !has_last_word {
            return SavedReply::Miss;
        }
    }
    if let Some(reply) = response.reply()
        && placeholder::is_in(&reply)
    {
        return SavedReply::of_member(&reply, response.query.expect, response.entry.salt);
    }
    SavedReply::new(response)
}

/// One replica's reply to the client's read.
struct ReplicaReply {
    replica: usize,
    reply: SavedReply,
    /// The reply counts only if the next lease on the marks covers it.
    awaits_lease: bool,
    /// The reply to `me` cannot show a placeholder, so a lookup follows it. This is its result.
    found: Option<Found>,
}

impl ReplicaReply {
    /// Whether a hit is certainly on an application's item, and not on a placeholder.
    fn is_of_item(&self) -> bool {
        match &self.found {
            None => !self
                .reply
                .reply()
                .is_some_and(|hit| placeholder::is_in(&hit)),
            Some(Found::Item(item)) => self.reply.cas() == Some(item.cas),
            Some(_) => false,
        }
    }
}

struct Read {
    operation: Operation,
    set: SetInUse,
    query: SavedQuery,
    /// The client's `mg` with the flag `f` added, if its reply could not show a placeholder.
    query_with_flags: Option<SavedQuery>,
    began: Time,
    /// The replicas that there is no point in asking again.
    exhausted: Vec<usize>,
    /// While no replica is trusted: the one whose copy enough others have too.
    agreed: Option<usize>,
    /// Some replica lacks the key. So if none has it, the result is a miss and not a failure.
    has_missed: bool,
    has_missed_locally: bool,
    late_replies: u8,
    /// A reply that was not passed on has won the right to refresh the item. memcached gives that
    /// only once, so the client must get it with a later reply.
    has_won: bool,
}

impl Read {
    fn new(operation: Operation, set: SetInUse, query: SavedQuery, began: Time) -> Self {
        let asked = query.get();
        let mut query_with_flags = None;
        if asked.expect == Expect::Meta(MetaVerb::Get) && !placeholder::shows_in_reply_to(&asked) {
            query_with_flags = Some(query.with_line(&rewrite::asking_for(&asked, Returned::Flags)));
        }
        Self {
            operation,
            set,
            query,
            query_with_flags,
            began,
            exhausted: Vec::new(),
            agreed: None,
            has_missed: false,
            has_missed_locally: false,
            late_replies: 0,
            has_won: false,
        }
    }

    async fn run(mut self, first: Option<ReplicaReply>) {
        let mut reply = match self.find_reply(first).await {
            Some(reply) => reply,
            None if self.has_missed => SavedReply::Miss,
            None => SavedReply::Failed(ErrorReason::Replicas),
        };
        if self.has_won {
            reply = reply.into_won(self.query.get().expect);
        }
        if self.query_with_flags.is_some() {
            reply = reply.rewritten(self.query.get().expect, |reply| {
                Some(rewrite::without(reply, Returned::Flags))
            });
        }
        let is_hit = !matches!(reply.code(), None | Some(Code::Miss));
        self.operation.answer(&self.query, reply);

        if is_hit
            && self.has_missed_locally
            && let Some(local) = self.set.local()
        {
            refill::run(&self.operation, &self.set, local, self.query.key()).await;
        }
    }

    /// The reply for the client, if some replica gives one.
    async fn find_reply(&mut self, first: Option<ReplicaReply>) -> Option<SavedReply> {
        if let Some(first) = first
            && (!first.awaits_lease || self.confirm(&first).await)
            && self.accepts(&first)
        {
            return Some(first.reply);
        }
        if let Some(reply) = self.ask_in_turn().await {
            return Some(reply);
        }
        if self.has_missed {
            return None;
        }

        self.agreed = Some(self.find_agreed().await?);
        self.exhausted.clear();
        self.ask_in_turn().await
    }

    /// Waits for the lease on the marks, and returns whether that covers an `early` reply.
    async fn confirm(&mut self, early: &ReplicaReply) -> bool {
        while self.operation.now().since(self.began) < TIMEOUT && self.awaits_marks() {
            self.operation.wait_for_change().await;
        }
        let now = self.operation.now();
        let key = self.query.key();
        let trust = self.set.trust();
        let is_covered = trust.has_been_trusted(early.replica, key, self.began, now);
        self.has_won = !is_covered && early.reply.reply().is_some_and(|reply| reply.wins());
        is_covered
    }

    async fn ask_in_turn(&mut self) -> Option<SavedReply> {
        loop {
            let (replica, reply) = self.send_to_next().await?;
            let mut found = None;
            if self.query.get().expect == Expect::Debug {
                let lookup = Lookup::new(&self.operation, self.set.pool(replica), self.query.key());
                found = Some(lookup.without_value().await);
            }
            let reply = ReplicaReply {
                replica,
                reply: reply.await,
                awaits_lease: false,
                found,
            };
            if self.accepts(&reply) {
                return Some(reply.reply);
            }
        }
    }

    /// Sends the read to the nearest replica that is worth asking. `None` if no such one is left.
    async fn send_to_next(&mut self) -> Option<(usize, Pending<SavedReply>)> {
        loop {
            let age = self.operation.now().since(self.began);
            let mut is_held = false;
            for replica in self.candidates() {
                match self.offer(replica) {
                    Offer::Sent(reply) => return Some((replica, reply)),
                    Offer::Held => is_held = true,
                    Offer::Unavailable => self.exhausted.push(replica),
                }
                if is_held && age < PATIENCE {
                    break;
                }
            }
            if age >= TIMEOUT || !is_held && !self.awaits_marks() {
                return None;
            }
            self.operation.wait_for_change().await;
        }
    }

    fn candidates(&self) -> Vec<usize> {
        let now = self.operation.now();
        let may_be_read = |replica| match self.agreed {
            Some(agreed) => replica == agreed,
            None => self.set.is_trusted(replica, self.query.key(), now),
        };
        let is_candidate =
            |&replica: &usize| may_be_read(replica) && !self.exhausted.contains(&replica);
        self.set.nearest_first().filter(is_candidate).collect()
    }

    /// Whether further readings of the marks may yet show a replica to be trusted.
    fn awaits_marks(&self) -> bool {
        let now = self.operation.now();
        let mut trust = self.set.trust_mut();
        let is_waiting = self.agreed.is_none() && !trust.is_informed(now) && !trust.is_cut_off();
        if is_waiting {
            trust.handle_wait(now);
        }
        is_waiting
    }

    fn offer(&self, replica: usize) -> Offer<Pending<SavedReply>> {
        let query = self.query_with_flags.as_ref().unwrap_or(&self.query);
        let request = MemberRequest::new(query.get()).reply_for(ReplyUse::Caller);
        let set = self.set.shared();
        let read = move |response: Response| save(&set, replica, response);
        self.operation.offer(self.set.pool(replica), request, read)
    }

    /// Takes a replica's reply, and returns whether the client is to get it.
    fn accepts(&mut self, reply: &ReplicaReply) -> bool {
        let replica = reply.replica;
        let now = self.operation.now();
        if matches!(reply.reply, SavedReply::Unconfirmed { .. }) {
            self.has_won |= matches!(reply.reply, SavedReply::Unconfirmed { won: true });
            // A lease may only have lapsed for a moment, so the replica can be asked again.
            self.late_replies += 1;
            if self.late_replies > MAX_RETRIES {
                self.exhausted.push(replica);
            }
            return false;
        }

        self.exhausted.push(replica);
        let has_last_word =
            self.agreed.is_some() || self.set.has_last_word(replica, self.query.key(), now);
        match reply.reply.code() {
            None => false,
            Some(Code::Miss) => {
                self.has_missed = true;
                self.has_missed_locally |= Some(replica) == self.set.local();
                has_last_word
            }
            Some(_) if reply.is_of_item() => {
                note_hit(&self.set, replica, &self.query.get(), now);
                true
            }
            // A placeholder counts as a miss, but needs no refill.
            Some(_) => {
                self.has_missed = true;
                if has_last_word {
                    self.exhausted.extend(self.set.replicas());
                }
                false
            }
        }
    }

    /// A replica whose item enough others have too. Any `for_read` replicas include one that each
    /// write has reached, so that item is fresh whatever the marks say.
    async fn find_agreed(&mut self) -> Option<usize> {
        let replicas: Vec<_> = self.set.trust().quorum().active().collect();
        let found = look_up_all(&self.operation, &self.set, &replicas, self.query.key()).await;

        let needed = self.set.trust().quorum().for_read();
        self.has_missed = found.iter().filter(|found| found.is_complete()).count() >= needed;
        for (&replica, own) in replicas.iter().zip(&found) {
            if let Some(item) = own.item()
                && count_same(&found, item) >= needed
            {
                return Some(replica);
            }
        }
        None
    }
}
