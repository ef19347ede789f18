//! Tells the engine's recorder how each of one client's requests has ended.

use std::collections::BTreeMap;
use std::rc::Rc;

use super::slot::Slot;
use crate::engine::completion::Completion;
use crate::engine::traffic::{
    ClientName, Ending, ErrorReason, Recorder, RequestOutcome, Visit, Visits,
};
use crate::protocol::reply::Reply;
use crate::protocol::{Effect, ErrorReply, Outcome, Query, Shape, Verb};
use crate::time::Time;

pub struct Observer {
    recorder: Rc<Recorder>,
    client: ClientName,
    /// When the client was last read. A session reads only once it has run all its whole commands,
    /// so this is when the next command that it decodes became whole.
    pub received: Time,
    /// The visits of the open requests, by sequence number. They are noted only while somebody
    /// watches, or if a member gives trouble.
    visits: BTreeMap<u32, Visits>,
}

impl Observer {
    pub fn new(recorder: Rc<Recorder>, client: ClientName) -> Self {
        Self {
            recorder,
            client,
            received: Time::START,
            visits: BTreeMap::new(),
        }
    }

    pub fn add_visit(&mut self, sequence: u32, visit: &Visit) {
        let visits = self.visits.entry(sequence).or_default();
        visits.add(visit, self.recorder.last_pause());
    }

    /// Takes a command that the proxy has dealt with itself, and whose `answer` the client does not
    /// want.
    pub fn handle_unanswered(&mut self, answer: &[u8]) {
        let mut slot = Slot::blank();
        slot.received = self.received;
        self.record(&slot, &Query::NONE, &Completion::Bytes(answer), None);
    }

    /// Takes the final completion of a request.
    #[inline(always)]
    pub(super) fn handle_end(
        &mut self,
        sequence: u32,
        slot: &Slot,
        query: &Query,
        completion: &Completion,
    ) {
        let Some(verb) = slot.verb else {
            return;
        };
        let outcome = outcome_of(verb, slot, query, completion);
        let is_notable = outcome == RequestOutcome::Error || verb == Verb::Flush;
        if is_notable || self.recorder.is_watched() || !self.visits.is_empty() {
            self.record(slot, query, completion, Some(sequence));
        } else {
            self.recorder.count(verb, outcome);
        }
    }

    /// Only a request that has a `sequence` number can have visited members.
    #[inline(never)]
    fn record(
        &mut self,
        slot: &Slot,
        query: &Query,
        completion: &Completion,
        sequence: Option<u32>,
    ) {
        let verb = slot.verb.unwrap_or(Verb::Other);
        let outcome = outcome_of(verb, slot, query, completion);
        let visits = sequence.and_then(|sequence| self.visits.remove(&sequence));
        let mut ending = Ending {
            client: self.client,
            received: slot.received,
            verb,
            key: query.key,
            outcome,
            reason: None,
            message: None,
            size: value_size(query, completion),
            visits: visits.unwrap_or_default(),
        };
        if outcome == RequestOutcome::Error {
            let error = error_reply(completion);
            ending.message = error.map(|error| error.text);
            ending.reason = Some(match (completion, error) {
                _ if slot.shape.is_too_large() => ErrorReason::TooLarge,
                (Completion::Failed(_, reason), _) => *reason,
                (_, Some(error)) => error.kind.into(),
                (_, None) => ErrorReason::MemberError,
            });
        }
        self.recorder.record(&ending);
    }

    /// Takes a request whose reply is ready for the client, behind all earlier ones. A multi-get
    /// has taken as long as its last key.
    #[inline(always)]
    pub(super) fn handle_delivery(&self, slot: &Slot) {
        if !matches!(slot.shape, Shape::Value { last: false })
            && let Some(verb) = slot.verb
        {
            self.recorder.count_latency(verb, slot.received);
        }
    }
}

#[inline(always)]
fn outcome_of(verb: Verb, slot: &Slot, query: &Query, completion: &Completion) -> RequestOutcome {
    match completion {
        _ if slot.shape.is_too_large() => RequestOutcome::Error,
        Completion::Outcome(Outcome::Reply { reply, .. })
            if slot.effect == Some(Effect::ReadAndTouch) && has_created_item(query, reply) =>
        {
            RequestOutcome::Miss
        }
        Completion::Outcome(Outcome::Reply { reply, .. }) => {
            RequestOutcome::of_reply(verb, reply.code())
        }
        Completion::Outcome(Outcome::Miss) => RequestOutcome::Miss,
        Completion::CopyHit(_) => RequestOutcome::Hit,
        Completion::Bytes(bytes) if ErrorReply::parse(bytes).is_none() => RequestOutcome::Ok,
        _ => RequestOutcome::Error,
    }
}

/// An `mg` that creates its item is answered like a hit: with an empty value, and with the right to
/// fill it.
#[inline(never)]
fn has_created_item(query: &Query, reply: &Reply) -> bool {
    let is_empty = reply.value.is_none_or(<[u8]>::is_empty);
    query.creates_item() && reply.wins() && !reply.is_stale() && is_empty
}

fn error_reply<'a>(completion: &Completion<'a>) -> Option<ErrorReply<'a>> {
    match completion {
        Completion::Outcome(Outcome::Reply { reply, .. }) => ErrorReply::parse(reply.raw),
        Completion::Bytes(bytes) => ErrorReply::parse(bytes),
        _ => None,
    }
}

/// The size of the value that the request has stored or read.
fn value_size(query: &Query, completion: &Completion) -> Option<usize> {
    match completion {
        Completion::Outcome(Outcome::Reply { reply, .. }) if reply.value.is_some() => {
            reply.value.map(<[u8]>::len)
        }
        Completion::CopyHit(item) => Some(item.value.len()),
        _ => query.value_length(),
    }
}
