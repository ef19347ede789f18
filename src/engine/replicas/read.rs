//! The operation for a read that the nearest trusted replica has not simply answered with a hit.
//!
//! It asks the other trusted replicas in turn. If there is none, it asks for a value that enough replicas agree on.

use std::rc::Rc;
use std::time::Duration;

use super::fill::Refill;
use super::lookup::{Found, Lookup, advance_all, count_same};
use super::saved::{SavedQuery, SavedReply};
use super::set::ReplicaSet;
use crate::engine::call::MAX_RETRIES;
use crate::engine::completion::Submitted;
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::protocol::Code;
use crate::protocol::words::Words;
use crate::protocol::{Expect, MetaVerb, Query, cas};
use crate::replication::placeholder;
use crate::time::Time;

/// How long it waits for one replica while another could answer, and for all of them.
const PATIENCE: Duration = Duration::from_millis(250);
const TIMEOUT: Duration = Duration::from_secs(3);

/// Whether a hit on a placeholder can be told from the reply alone.
#[inline]
pub fn shows_placeholders(query: &Query) -> bool {
    match query.expect {
        Expect::Meta(MetaVerb::Get) => Words(query.line)
            .skip(2)
            .any(|flag| matches!(flag, b"v" | b"f")),
        expect => expect != Expect::Debug,
    }
}

enum Stage {
    Choosing,
    Asking {
        replica: usize,
        sent: Time,
        reply: Option<SavedReply>,
        /// For `me`, whose reply cannot show what it has hit.
        lookup: Option<Lookup>,
    },
    Comparing(Vec<Lookup>),
    /// The client has its hit, and the local replica is being given the key.
    Refilling(Refill),
}

pub struct Read {
    set: Rc<ReplicaSet>,
    query: SavedQuery,
    /// The line of an `mg` with the flag `f` added, if it would not show a placeholder otherwise.
    line_with_flags: Option<Vec<u8>>,
    stage: Stage,
    /// A bit for each replica that has been asked.
    tried: u8,
    /// The replica whose copy enough others have too.
    agreed: Option<usize>,
    has_missed: bool,
    is_local_miss: bool,
    late_replies: u8,
    began: Time,
    _counted: Rc<()>,
}

impl Read {
    pub fn new(set: Rc<ReplicaSet>, query: &Query, now: Time) -> Self {
        let lacks_flags = query.expect == Expect::Meta(MetaVerb::Get) && !shows_placeholders(query);
        let line_with_flags = lacks_flags.then(|| [query.line, b" f"].concat());
        let _counted = set.count_request();
        let query = SavedQuery::new(query);
        let stage = Stage::Choosing;
        let (tried, agreed, has_missed, is_local_miss, late_replies) = Default::default();
        Self {
            set,
            query,
            line_with_flags,
            _counted,
            stage,
            tried,
            agreed,
            has_missed,
            is_local_miss,
            late_replies,
            began: now,
        }
    }

    /// Whether the response to a read that was sent as a plain request is the client's. If not, it goes to [`Self::resume`].
    #[inline]
    pub fn is_final(set: &ReplicaSet, replica: usize, response: &Response) -> bool {
        set.trust()
            .trusts(replica, response.entry.sent, response.now)
            && match response.answer {
                Answer::Reply(reply) if reply.code() != Code::Miss => !placeholder::is_in(&reply),
                Answer::Reply(_) | Answer::Miss => set.has_last_word(replica, response.now),
                Answer::NoRoom { .. } | Answer::Unconfirmed { .. } => true,
                Answer::Lost => false,
            }
    }

    pub fn resume(set: Rc<ReplicaSet>, replica: usize, response: Response) -> Self {
        let mut read = Self::new(set, response.query, response.entry.sent);
        let sent = response.entry.sent;
        read.stage = Stage::Asking {
            replica,
            sent,
            reply: Some(read.save(response)),
            lookup: None,
        };
        read
    }

    /// Only the reply that the client gets is to count as a hit or a miss.
    fn save(&self, response: Response) -> SavedReply {
        let is_last_word = self
            .set
            .replica_of(response.member.pool)
            .is_some_and(|it| self.set.has_last_word(it, response.now));
        match response.answer {
            Answer::Reply(reply) if !is_last_word && reply.code() == Code::Miss => SavedReply::Miss,
            Answer::Miss if !is_last_word => SavedReply::Miss,
            Answer::Reply(reply) if placeholder::is_in(&reply) => {
                SavedReply::of_bytes(&[reply.raw], response.query.expect, response.entry.salt)
            }
            _ => SavedReply::new(response),
        }
    }

    /// Asks the next replica. Returns `false` if none is left.
    fn choose(&mut self, requester: &mut Requester, now: Time) -> bool {
        let set = self.set.clone();
        let trust = set.trust();
        let age = now.since(self.began);
        let is_usable = |&replica: &usize| {
            self.agreed
                .map_or(trust.trusts(replica, now, now), |it| it == replica)
        };
        let untried = Vec::from_iter(
            set.nearest_first()
                .filter(is_usable)
                .filter(|it| self.tried >> it & 1 == 0),
        );
        let mut is_held = false;
        for &replica in &untried {
            let query = Query {
                line: self.line_with_flags.as_ref().unwrap_or(&self.query.line),
                ..self.query.get()
            };
            match requester.send_in(set.pool(replica), &query, None) {
                Submitted::Sent => {
                    let mut lookup = (query.expect == Expect::Debug)
                        .then(|| Lookup::new(set.pool(replica), false));
                    lookup
                        .iter_mut()
                        .for_each(|lookup| _ = lookup.advance(&self.query.key, requester));
                    self.stage = Stage::Asking {
                        replica,
                        sent: now,
                        reply: None,
                        lookup,
                    };
                    return true;
                }
                Submitted::Held if age < PATIENCE => return true,
                Submitted::Held => is_held = true,
                Submitted::Unavailable => self.tried |= 1 << replica,
            }
        }
        let awaits_marks = !trust.is_informed(now) && !trust.is_cut_off();
        if (is_held || awaits_marks && self.agreed.is_none()) && age < TIMEOUT {
            return true;
        } else if self.agreed.is_some() || self.has_missed {
            return false;
        }
        let mut lookups = Vec::from_iter(
            trust
                .quorum
                .active()
                .map(|replica| Lookup::new(set.pool(replica), true)),
        );
        advance_all(&mut lookups, &self.query.key, requester);
        self.stage = Stage::Comparing(lookups);
        true
    }

    /// Returns whether the client is to get the `reply`.
    fn judge(
        &mut self,
        replica: usize,
        sent: Time,
        reply: &SavedReply,
        found: Option<&Found>,
        now: Time,
    ) -> bool {
        if self.agreed.is_none() && !self.set.trust().trusts(replica, sent, now) {
            // The lease may only have lapsed for a moment, so the replica can be asked again.
            self.late_replies += 1;
            self.tried |= u8::from(self.late_replies > MAX_RETRIES) << replica;
            return false;
        }
        self.tried |= 1 << replica;
        let is_last_word = self.agreed.is_some() || self.set.has_last_word(replica, now);
        let is_placeholder = reply
            .reply()
            .is_some_and(|reply| placeholder::is_in(&reply));
        match (reply, found) {
            (SavedReply::Failed, _) => false,
            _ if reply.code() == Code::Miss => {
                self.has_missed = true;
                self.is_local_miss |= Some(replica) == self.set.local;
                is_last_word
            }
            (_, None) if !is_placeholder => true,
            (&SavedReply::Reply { salt, .. }, Some(Found::Item(item)))
                if reply
                    .reply()
                    .is_some_and(|reply| cas::salted(reply.cas(), salt) == item.cas) =>
            {
                true
            }
            _ => {
                self.has_missed = true;
                self.tried |= if is_last_word { u8::MAX } else { 0 };
                false
            }
        }
    }

    fn give_up(&self, context: &mut Context) -> Step {
        let reply = if self.has_missed {
            SavedReply::Miss
        } else {
            SavedReply::Failed
        };
        reply.complete(&self.query.get(), context);
        Step::Done
    }
}

impl Task for Read {
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        let now = context.now;
        match std::mem::replace(&mut self.stage, Stage::Choosing) {
            Stage::Choosing if self.choose(requester, now) => {
                let is_compared = matches!(&self.stage, Stage::Comparing(_));
                return if is_compared { Step::Await } else { Step::Hold };
            }
            Stage::Choosing => return self.give_up(context),
            Stage::Asking {
                replica,
                sent,
                reply,
                mut lookup,
            } => {
                if lookup
                    .as_mut()
                    .is_some_and(|lookup| !lookup.advance(&self.query.key, requester))
                {
                    self.stage = Stage::Asking {
                        replica,
                        sent,
                        reply,
                        lookup,
                    };
                    return Step::Hold;
                }
                let reply = reply.unwrap_or(SavedReply::Failed);
                let found = lookup.and_then(|lookup| lookup.found);
                if self.judge(replica, sent, &reply, found.as_ref(), now) {
                    let asked_for = self
                        .line_with_flags
                        .as_ref()
                        .and_then(|_| reply.without_flag(b'f'));
                    asked_for
                        .as_ref()
                        .unwrap_or(&reply)
                        .complete(&self.query.get(), context);
                    let local = self
                        .set
                        .local
                        .filter(|_| self.is_local_miss && reply.code() != Code::Miss);
                    let Some(local) = local else {
                        return Step::Done;
                    };
                    self.stage = Stage::Refilling(Refill::new(
                        self.set.clone(),
                        local,
                        self.query.key.clone(),
                        now,
                    ));
                }
            }
            Stage::Comparing(mut lookups) => {
                if !advance_all(&mut lookups, &self.query.key, requester) {
                    self.stage = Stage::Comparing(lookups);
                    return Step::Hold;
                }
                let needed = self.set.trust().quorum.for_read();
                let is_agreed = |lookup: &&Lookup| {
                    lookup
                        .item()
                        .is_some_and(|item| count_same(&lookups, item) >= needed)
                };
                self.has_missed = lookups
                    .iter()
                    .filter(|it| !matches!(it.found, Some(Found::Unknown | Found::NoRoom { .. })))
                    .count()
                    >= needed;
                self.agreed = lookups
                    .iter()
                    .find(is_agreed)
                    .and_then(|lookup| self.set.replica_of(lookup.pool));
                self.tried = 0;
                if self.agreed.is_none() {
                    return self.give_up(context);
                }
            }
            Stage::Refilling(mut refill) => {
                let step = refill
                    .step(requester, context)
                    .map_or(Step::Hold, |_| Step::Done);
                self.stage = Stage::Refilling(refill);
                return step;
            }
        }
        Step::Await
    }

    fn handle_response(&mut self, response: Response, context: &mut Context) {
        match &mut self.stage {
            Stage::Asking { reply: None, .. } => {
                let saved = self.save(response);
                if let Stage::Asking { reply, .. } = &mut self.stage {
                    *reply = Some(saved);
                }
            }
            Stage::Asking { lookup, .. } => lookup
                .iter_mut()
                .for_each(|lookup| lookup.handle_response(&response)),
            Stage::Comparing(lookups) => lookups
                .iter_mut()
                .for_each(|lookup| lookup.handle_response(&response)),
            Stage::Refilling(refill) => refill.handle_response(response, context),
            Stage::Choosing => {}
        }
    }

    fn relays_replies(&self) -> bool {
        matches!(self.stage, Stage::Asking { reply: None, .. })
    }

    fn reads_values(&self) -> bool {
        true
    }
}
