//! The operation that reads one witness's copy of a mark, after changing it if need be.

use std::rc::Rc;
use std::time::Duration;

use super::set::ReplicaSet;
use crate::engine::completion::Submitted;
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::protocol::Code;
use crate::protocol::{Expect, MetaVerb, Query, cas};
use crate::replication::{MarkCommand, MarkReply, mark_key};
use crate::time::Time;

/// A poll that has been held for longer is begun again, with a command that is up to date.
const HOLD_TIME: Duration = Duration::from_millis(50);

pub struct Poll {
    set: Rc<ReplicaSet>,
    replica: usize,
    witness: usize,
    command: Option<MarkCommand>,
    /// When it took its first step. Whatever it learns counts from then.
    began: Option<Time>,
    was_appended_to: bool,
    reply: Option<MarkReply>,
}

impl Poll {
    pub fn new(
        set: Rc<ReplicaSet>,
        replica: usize,
        witness: usize,
        command: Option<MarkCommand>,
    ) -> Self {
        Self {
            set,
            replica,
            witness,
            command,
            began: None,
            was_appended_to: false,
            reply: None,
        }
    }

    fn send(&self, key: &str, requester: &mut Requester) -> Submitted {
        let mut send = |line: String, verb, body: Option<&String>| {
            let query = Query {
                key: key.as_bytes(),
                line: line.as_bytes(),
                expect: Expect::Meta(verb),
            };
            requester.send_in(
                self.set.pool(self.witness),
                &query,
                body.map(String::as_bytes),
            )
        };
        let change = self.command.as_ref().map(|command| match command {
            MarkCommand::Add(value) => (value, "ME".into()),
            MarkCommand::Append(value) => (value, "MA".into()),
            MarkCommand::Replace { cas, value } => (value, format!("C{cas}")),
        });
        let changed = change.map(|(value, how)| {
            send(
                format!("ms {key} {} {how}", value.len()),
                MetaVerb::Set,
                Some(value),
            )
        });
        match changed {
            None | Some(Submitted::Sent) => send(format!("mg {key} c v"), MetaVerb::Get, None),
            Some(unsent) => unsent,
        }
    }
}

impl Task for Poll {
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        let now = context.now;
        let began = *self.began.get_or_insert(context.now);
        let key = mark_key(
            self.set
                .status(self.replica)
                .map_or("", |replica| &replica.zone),
        );
        let reply = match self.reply.take().ok_or_else(|| self.send(&key, requester)) {
            Ok(reply) => reply,
            Err(Submitted::Held) if now >= began + HOLD_TIME => MarkReply::Late,
            Err(Submitted::Sent | Submitted::Held) => return Step::Hold,
            Err(Submitted::Unavailable) => {
                let view = requester
                    .pools
                    .get(self.set.pool(self.witness))
                    .map(|pool| pool.view());
                MarkReply::Unavailable {
                    is_dropped: view.is_some_and(|view| view.is_unlisted()),
                }
            }
        };
        self.set
            .trust_mut()
            .handle_reply(self.replica, self.witness, reply, began, now);
        self.set.publish(context.shared.reports, now);
        Step::Done
    }

    fn handle_response(&mut self, response: Response, _: &mut Context) {
        let is_read = response.query.expect == Expect::Meta(MetaVerb::Get);
        let salt = response.entry.salt;
        match (response.answer, is_read) {
            // A change that was refused shows in the read that follows it.
            (answer, false) => {
                let is_append = matches!(self.command.take(), Some(MarkCommand::Append(_)));
                self.was_appended_to = is_append
                    && matches!(answer, Answer::Reply(reply) if reply.code() == Code::Done);
            }
            (Answer::Reply(reply), true) if !reply.is_error() => {
                let cas = cas::salted(reply.cas(), salt);
                let was_appended_to = self.was_appended_to;
                let found = reply.value.map(|value| MarkReply::Found {
                    value: value.into(),
                    cas,
                    was_appended_to,
                });
                self.reply = Some(found.unwrap_or(MarkReply::Missing));
            }
            (_, true) => self.reply = Some(MarkReply::Late),
        }
    }
}
