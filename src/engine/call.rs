//! A request that a program makes by calling a function, with no session and no bytes to decode.

use super::completion::{Completion, Submitted};
use super::inflight::{Context, Requester, Step, Task};
use super::meta_call::MetaCall;
use super::pool::Response;
use crate::protocol::{Expect, Failure, Outcome, Query};

/// A read whose replies keep coming too late is a miss after this many more tries.
pub const MAX_RETRIES: u8 = 3;

#[derive(Clone, Debug)]
pub enum Call {
    Meta(MetaCall),
    /// A keeper's, for a key of the local replica: delete the copy unless it is fresh.
    Check(Vec<u8>),
    /// The same: copy it from the home, if it is missing.
    Refill(Vec<u8>),
}

impl Call {
    pub fn key(&self) -> &[u8] {
        let (Self::Meta(MetaCall { key, .. }) | Self::Check(key) | Self::Refill(key)) = self;
        key
    }
}

impl From<MetaCall> for Call {
    fn from(call: MetaCall) -> Self {
        Self::Meta(call)
    }
}

pub struct CallTask {
    call: MetaCall,
    retries: u8,
    is_answered: bool,
}

impl CallTask {
    pub fn new(call: MetaCall) -> Self {
        Self {
            call,
            retries: 0,
            is_answered: false,
        }
    }
}

impl Task for CallTask {
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        if self.is_answered {
            return Step::Done;
        }
        let MetaCall {
            verb,
            key,
            line,
            value,
        } = &mut self.call;
        let query = Query {
            key,
            line,
            expect: Expect::Meta(*verb),
        };
        match requester.send(&query, value.as_deref()) {
            Submitted::Sent => {
                // A write is never sent twice.
                *value = None;
                Step::Await
            }
            Submitted::Held => Step::Hold,
            Submitted::Unavailable => {
                context.complete_as_unavailable(&query);
                Step::Done
            }
        }
    }

    fn handle_response(&mut self, response: Response, context: &mut Context) {
        let query = response.query;
        let completion = match response.into_completion(context.shared.settings.read_errors) {
            Completion::Retry { size: None, .. } if self.retries < MAX_RETRIES => {
                return self.retries += 1;
            }
            Completion::Retry { size: None, .. } => {
                Completion::Outcome(Outcome::Unavailable(Failure::Miss))
            }
            // A call has room for any value within the limit, so a second try would fare no better.
            Completion::Retry { .. } => Completion::Outcome(Outcome::Unavailable(Failure::Read)),
            completion => completion,
        };
        self.is_answered = true;
        context.complete(query, completion);
    }

    fn relays_replies(&self) -> bool {
        true
    }
}
