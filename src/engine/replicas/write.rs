//! The operation for a write. It runs at the home, invalidates the copies, answers its client, and fills the copies.

use std::mem;
use std::rc::Rc;

use tracing::debug;

use super::cas_lookup::CasLookup;
use super::fill::Fill;
use super::intent::Intent;
use super::invalidation::Invalidation;
use super::lookup::{Found, Lookup, send_meta};
use super::saved::SavedReply;
use super::set::ReplicaSet;
use super::write_request::WriteRequest;
use crate::buffer::Buffer;
use crate::engine::completion::Submitted;
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::Response;
use crate::handoff::Rule;
use crate::protocol::Code;
use crate::protocol::words::Line;
use crate::protocol::{Expect, MetaVerb, Query};
use crate::replication::intent::WRITE_TIMEOUT;
use crate::replication::{Home, placeholder};
use crate::time::Time;

const MAX_TRIES: u8 = 4;

enum Stage {
    /// It waits for a home that can be reached.
    Due,
    LookingUpCas(Box<CasLookup>),
    /// The home has been sent the write, and then perhaps a lookup, which shows what the write has met.
    Running(Option<Lookup>),
    /// It has met a placeholder with this cas. That is deleted, and the write is run again.
    Obstructed(u64),
    Invalidating(Invalidation),
    /// The item is as it was, so the copies stay.
    Unchanged,
    Filling(Fill),
}

/// What a stage has done.
enum Next {
    Go(Stage),
    Wait(Stage),
    Done,
}

pub struct Write {
    set: Rc<ReplicaSet>,
    request: WriteRequest,
    stage: Stage,
    /// The one that it was sent to.
    home: Home,
    intent: Option<Intent>,
    reply: Option<SavedReply>,
    is_cas_known: bool,
    /// Looking the cas up has taken the right to refresh the item, which must be given back.
    has_won: bool,
    is_answered: bool,
    tries: u8,
    began: Time,
    _counted: Rc<()>,
}

impl Write {
    pub fn new(set: Rc<ReplicaSet>, query: &Query, body: Option<&[u8]>, now: Time) -> Self {
        Self {
            _counted: set.count_request(),
            set,
            request: WriteRequest::new(query, body),
            stage: Stage::Due,
            home: Home {
                replica: 0,
                since: now,
                until: now,
            },
            intent: None,
            reply: None,
            is_cas_known: false,
            has_won: false,
            is_answered: false,
            tries: 0,
            began: now,
        }
    }

    /// Sends the write to the home, or finds out which cas it must have there.
    fn send(&mut self, requester: &mut Requester, now: Time) -> Next {
        let home = self.set.trust().home(now);
        let home = match home {
            _ if self.tries >= MAX_TRIES => return Next::Done,
            None if self.set.expects_home(now) => return Next::Wait(Stage::Due),
            None => return Next::Done,
            Some(home) => home,
        };
        if let Some(cas) = self.request.cas().filter(|_| !self.is_cas_known) {
            return Next::Go(Stage::LookingUpCas(Box::new(CasLookup::new(
                &self.set,
                home.replica,
                cas,
                now,
            ))));
        }
        let pool = self.set.pool(home.replica);
        let body = self.request.body.as_ref().map(Buffer::bytes);
        if self
            .intent
            .as_ref()
            .is_none_or(|intent| intent.member.pool != pool)
        {
            self.intent = Intent::store(
                pool,
                &self.request.original.key,
                self.set.next_intent_slot(),
                requester,
                now,
            );
        }
        match requester.send_in(pool, &self.request.query(), body) {
            Submitted::Sent => {
                self.home = home;
                self.reply = None;
                self.tries += 1;
                let mut lookup = (self.request.depends_on_item() || self.has_won)
                    .then(|| Lookup::new(pool, false));
                lookup
                    .iter_mut()
                    .for_each(|lookup| lookup.has_won = self.has_won);
                lookup
                    .iter_mut()
                    .for_each(|lookup| _ = lookup.advance(&self.request.original.key, requester));
                Next::Wait(Stage::Running(lookup))
            }
            Submitted::Held => Next::Wait(Stage::Due),
            Submitted::Unavailable if self.set.trust_mut().suspect(home.replica, now) => {
                Next::Wait(Stage::Due)
            }
            Submitted::Unavailable => Next::Done,
        }
    }

    /// What follows the home's reply, given what the home had just afterwards.
    fn after_reply(&self, reply: &SavedReply, found: Option<Found>) -> Stage {
        let code = reply.code();
        let hit = reply
            .reply()
            .filter(|hit| hit.value.is_some() || hit.has_flags());
        // `mg` with `N` or `R` changes an item only when it wins.
        let is_mere_read = self.request.query().expect == Expect::Meta(MetaVerb::Get)
            && self.request.query().flag(b'T').is_none()
            && reply
                .reply()
                .is_some_and(|reply| reply.token(b'W').is_none());
        let will_fill = match found {
            Some(Found::Placeholder { cas }) => return Stage::Obstructed(cas),
            _ if hit.is_some_and(|hit| placeholder::is_in(&hit)) => return Stage::Due,
            Some(Found::Item(_))
                if is_mere_read
                    || matches!(
                        code,
                        Code::NotStored | Code::NotFound | Code::Exists | Code::ClientError
                    ) =>
            {
                return Stage::Unchanged;
            }
            None if matches!(code, Code::Exists | Code::ClientError) => return Stage::Unchanged,
            Some(Found::Item(item)) => !item.is_pending,
            // A key that the home has evicted must not live on in the copies.
            Some(Found::Nothing) => false,
            Some(Found::Unknown | Found::NoRoom { .. }) => true,
            None => !self.request.is_delete() && code == Code::Done,
        };
        if !Rule::Invalidation.holds() {
            return Stage::Unchanged;
        }
        Stage::Invalidating(Invalidation::new(&self.set, self.home.replica, will_fill))
    }

    /// Gives the client the home's reply if that has been the home throughout. Returns `false` while that is not known.
    fn acknowledge(&mut self, requester: &mut Requester, context: &mut Context) -> bool {
        let now = context.now;
        match &self.reply {
            Some(reply) if self.set.trust().is_still(self.home, now) => {
                let original = self.request.original_reply(reply);
                original
                    .as_ref()
                    .unwrap_or(reply)
                    .complete(&self.request.original.get(), context);
                self.is_answered = true;
                self.intent
                    .take()
                    .into_iter()
                    .for_each(|intent| intent.remove(requester));
            }
            _ if self.set.trust().home(now).is_none() && self.set.expects_home(now) => {
                return false;
            }
            _ => self.fail(context),
        }
        true
    }

    fn fail(&mut self, context: &mut Context) {
        if !mem::replace(&mut self.is_answered, true) {
            debug!(
                tries = self.tries,
                "a write has found no home, or could not reach its copies"
            );
            context.complete_as_unavailable(&self.request.original.get());
        }
    }

    fn step(&mut self, stage: Stage, requester: &mut Requester, context: &mut Context) -> Next {
        let set = &self.set.clone();
        let key = &self.request.original.key[..];
        let now = context.now;
        match stage {
            Stage::Due => self.send(requester, now),
            Stage::LookingUpCas(mut lookup) => {
                let Some(cas) = lookup.advance(set, key, requester) else {
                    return Next::Wait(Stage::LookingUpCas(lookup));
                };
                self.request.set_cas(cas);
                self.is_cas_known = true;
                self.has_won = lookup.original.has_won;
                Next::Go(Stage::Due)
            }
            Stage::Running(mut lookup) => {
                match lookup.as_mut().is_none_or(|it| it.advance(key, requester)) {
                    true => match &self.reply {
                        // The copies may be all that is left. If the home has the write after all, it has the intent too.
                        None | Some(SavedReply::Failed) => Next::Done,
                        Some(reply) => Next::Go(
                            self.after_reply(reply, lookup.and_then(|lookup| lookup.found)),
                        ),
                    },
                    false => Next::Wait(Stage::Running(lookup)),
                }
            }
            Stage::Obstructed(cas) => {
                let pool = set.pool(self.home.replica);
                // If this fails, the next try meets the placeholder again.
                match send_meta(requester, pool, MetaVerb::Delete, key, None, |line| {
                    line.number(b"C", cas)
                }) {
                    Submitted::Held => Next::Wait(Stage::Obstructed(cas)),
                    _ => Next::Wait(Stage::Due),
                }
            }
            Stage::Invalidating(mut invalidation) => {
                if !invalidation.advance(set, key, requester, now)
                    || !self.acknowledge(requester, context)
                {
                    return Next::Wait(Stage::Invalidating(invalidation));
                }
                let written = self
                    .reply
                    .take()
                    .and_then(|reply| self.request.take_stored(&reply));
                Next::Go(Stage::Filling(Fill::new(
                    set,
                    self.home,
                    invalidation.finish(set),
                    written,
                    now,
                )))
            }
            Stage::Unchanged => match self.acknowledge(requester, context) {
                true => Next::Done,
                false => Next::Wait(Stage::Unchanged),
            },
            Stage::Filling(mut fill) => match fill.advance(set, key, requester, context) {
                Step::Done => Next::Done,
                Step::Await if !requester.has_sent() => Next::Go(Stage::Filling(fill)),
                _ => Next::Wait(Stage::Filling(fill)),
            },
        }
    }
}

impl Task for Write {
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        loop {
            let stage = mem::replace(&mut self.stage, Stage::Due);
            let age = context.now.since(self.began);
            match self.step(stage, requester, context) {
                Next::Go(stage) => self.stage = stage,
                Next::Wait(stage)
                    if age < WRITE_TIMEOUT || requester.has_sent() || self.is_answered =>
                {
                    self.stage = stage;
                    return Step::Hold;
                }
                Next::Wait(_) | Next::Done => {
                    self.fail(context);
                    return Step::Done;
                }
            }
        }
    }

    fn handle_response(&mut self, response: Response, _: &mut Context) {
        if self
            .intent
            .as_mut()
            .is_some_and(|intent| intent.handle_response(&response))
        {
            return;
        }
        match &mut self.stage {
            Stage::LookingUpCas(lookup) => lookup.handle_response(&response),
            Stage::Running(_) if self.reply.is_none() => {
                self.reply = Some(SavedReply::new(response))
            }
            Stage::Running(lookup) => lookup
                .iter_mut()
                .for_each(|lookup| lookup.handle_response(&response)),
            Stage::Invalidating(invalidation) => invalidation.handle_response(&self.set, &response),
            Stage::Filling(fill) => fill.handle_response(&self.set, &response),
            Stage::Due | Stage::Obstructed(_) | Stage::Unchanged => {}
        }
    }

    fn relays_replies(&self) -> bool {
        matches!(self.stage, Stage::Running(_)) && self.reply.is_none()
    }

    fn reads_values(&self) -> bool {
        true
    }
}
