//! The operation that reads a mark of format 1 at one witness, after changing it if need be.

use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use super::set::ReplicaSet;
use crate::engine::call::MAX_RETRIES;
use crate::engine::event::PoolId;
use crate::engine::inflight::{MemberRequest, Operation, Pending};
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::protocol::{Code, MetaLine, StoreMode};
use crate::replication::{MarkCommand, MarkPoll, MarkReply, mark_key};

/// A poll that has been held for longer is begun again, with a command that is up to date.
const HOLD_TIME: Duration = Duration::from_millis(50);

pub async fn run(operation: Operation, set: Rc<ReplicaSet>, poll: MarkPoll) {
    // Whatever the poll learns counts from here.
    let began = operation.now();
    let zone = set.status(poll.replica).map_or("", |replica| &replica.zone);
    let mark = WitnessedMark {
        operation: &operation,
        pool: set.pool(poll.witness),
        key: mark_key(zone),
        knows_list: set.trust().quorum().allows_list(),
    };
    let exchange = pin!(mark.change_and_read(poll.command.clone()));
    let reply = match operation.timeout_at(began + HOLD_TIME, exchange).await {
        Some(Some(reply)) => reply,
        Some(None) => MarkReply::Unavailable {
            is_dropped: mark.is_witness_dropped(),
        },
        None => MarkReply::Late,
    };

    let now = operation.now();
    set.trust_mut().handle_mark(&poll, reply, began, now);
    set.handle_poll(now);
}

/// A mark's item in the pool of one witness.
struct WitnessedMark<'a> {
    operation: &'a Operation,
    pool: PoolId,
    key: String,
    /// This thread could go by format 2, so its reads must not show on the mark.
    knows_list: bool,
}

impl WitnessedMark<'_> {
    /// `None` if the mark's owner is unavailable.
    async fn change_and_read(&self, command: Option<MarkCommand>) -> Option<MarkReply> {
        let Some(command) = command else {
            return self.read().await;
        };
        // The read follows in the same round trip, and shows whether the change was refused.
        let is_changed = self.send_change(&command).await?;
        let mut reply = self.read().await?;
        if let MarkReply::Found {
            was_appended_to, ..
        } = &mut reply
        {
            *was_appended_to = matches!(command, MarkCommand::Append(_)) && is_changed.await;
        }
        Some(reply)
    }

    async fn send_change(&self, command: &MarkCommand) -> Option<Pending<bool>> {
        let store = |value: &str| MetaLine::set(&self.key, value.len());
        let (line, value) = match command {
            MarkCommand::Add(value) => (store(value).mode(StoreMode::Add), Some(value)),
            MarkCommand::Append(value) => (store(value).mode(StoreMode::Append), Some(value)),
            MarkCommand::Replace { cas, value } => (store(value).if_cas(*cas), Some(value)),
            MarkCommand::Delete { cas } => (MetaLine::delete(&self.key).if_cas(*cas), None),
        };
        let request = MemberRequest::meta(&line).with_body(value.map(String::as_bytes));
        let is_stored = |response: Response| response.code() == Some(Code::Done);
        self.operation.send(self.pool, request, is_stored).await
    }

    async fn read(&self) -> Option<MarkReply> {
        let mut line = MetaLine::get(&self.key).return_cas().return_value();
        if self.knows_list {
            line = line.return_usage().no_bump();
        }
        let request = MemberRequest::meta(&line);
        for _ in 0..=MAX_RETRIES {
            if let Some(reply) = self.operation.ask(self.pool, request, read_mark).await? {
                return Some(reply);
            }
        }
        Some(MarkReply::Late)
    }

    fn is_witness_dropped(&self) -> bool {
        let pools = self.operation.pools();
        let pool = pools.get(self.pool);
        pool.is_some_and(|pool| pool.view().is_unlisted())
    }
}

/// `None` if the response is unconfirmed, so that the mark must be read again.
fn read_mark(response: Response) -> Option<MarkReply> {
    let reply = match response.answer {
        Answer::Reply(reply) if !reply.is_error() => reply,
        Answer::Unconfirmed { .. } => return None,
        _ => return Some(MarkReply::Late),
    };
    let Some(value) = reply.value else {
        return Some(MarkReply::Missing);
    };
    Some(MarkReply::Found {
        value: value.into(),
        cas: response.salted(reply.cas()),
        was_appended_to: false,
        was_read: reply.was_read(),
    })
}
