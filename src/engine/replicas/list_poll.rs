//! The operation that reads the list of marks at one member, after changing it if need be.

use std::rc::Rc;
use std::time::Duration;

use super::set::ReplicaSet;
use crate::engine::event::PoolMember;
use crate::engine::inflight::{MemberRequest, Operation};
use crate::engine::pool::Response;
use crate::protocol::{Code, MetaLine, StoreMode};
use crate::replication::{
    KeeperReport, LIST_KEY, ListCommand, ListPoll, ListReply, ListVersion, REPORT_KEY,
};

/// An empty item, which is stored only for the cas that it gets.
const CLOCK_KEY: &str = "__memring:clock";
/// In seconds.
const CLOCK_TTL: u8 = 10;
/// How long a reading waits for that of the member's record, which was sent with it.
const RECORD_WAIT: Duration = Duration::from_millis(100);

/// What a poll finds out besides the list.
#[derive(Clone, Copy)]
pub struct PollExtras {
    /// The report of the member's keeper.
    pub reads_report: bool,
    /// The member's latest cas, with which a write can replace an older copy in one step.
    pub reads_highest_cas: bool,
}

pub async fn run(operation: Operation, set: Rc<ReplicaSet>, poll: ListPoll, extras: PollExtras) {
    // Whatever the poll learns counts from here.
    let began = operation.now();
    let witness = PolledMember {
        operation: &operation,
        member: PoolMember {
            pool: set.pool(poll.witness.replica),
            member: poll.witness.member,
        },
    };
    let reply = match witness.change_and_read(poll.command, extras).await {
        Some(reply) => reply,
        None if witness.is_down() => ListReply::Down,
        None => ListReply::Late,
    };

    let now = operation.now();
    set.follow_views(&operation.pools());
    let lease_id = || set.trust().lease(now).map(|lease| lease.list.number);
    let before = lease_id();
    set.trust_mut().handle_list(poll.witness, reply, began, now);
    set.handle_poll(now);
    if lease_id() != before
        && let Some(pool) = operation.pools().get_mut(witness.member.pool)
    {
        pool.unblock();
    }
}

struct PolledMember<'a> {
    operation: &'a Operation,
    member: PoolMember,
}

impl PolledMember<'_> {
    /// `None` if there is no answer that can be used.
    async fn change_and_read(
        &self,
        command: Option<ListCommand>,
        extras: PollExtras,
    ) -> Option<ListReply> {
        let PoolMember { pool, member } = self.member;
        let connection = self.operation.pools().connection_id(pool, member)?.number;
        if self.is_down() {
            return None;
        }
        // This asks for the member's record if that is due.
        self.is_view_current();
        if let Some(command) = command {
            self.send_change(command, connection);
        }
        if extras.reads_highest_cas {
            let line = MetaLine::set(CLOCK_KEY, 0).exptime(CLOCK_TTL).return_cas();
            let request = MemberRequest::meta(&line).with_body(&b""[..]);
            let note = |mut response: Response| response.note_stored_cas();
            self.operation.send_to(self.member, request, note);
        }

        let line = MetaLine::get(LIST_KEY).return_cas().return_value();
        let read = move |response: Response| {
            let reply = response.reply().filter(|reply| !reply.is_error())?;
            let cas = reply.cas();
            let version = ListVersion { connection, cas };
            Some(reply.value.map(|value| (version, value.to_vec())))
        };
        let item = self
            .operation
            .send_to(self.member, MemberRequest::meta(&line), read)?;
        let mut report = None;
        if extras.reads_report {
            report = self.read_report().await;
        }
        let item = item.await?;

        let deadline = self.operation.now() + RECORD_WAIT;
        while self.operation.now() < deadline {
            if let Some(may_vote) = self.is_view_current() {
                return Some(ListReply::Answered {
                    item,
                    may_vote,
                    report,
                });
            }
            self.operation.wait_for_change().await;
        }
        None
    }

    /// The reading that follows shows whether the change was made.
    fn send_change(&self, command: ListCommand, connection: u64) {
        let store = |value: &[u8]| MetaLine::set(LIST_KEY, value.len());
        let (line, value) = match command {
            ListCommand::AddBlank => (store(b"?").mode(StoreMode::Add), b"?".to_vec()),
            ListCommand::Replace(version, list) if version.connection == connection => {
                let value = list.encode();
                (store(&value).if_cas(version.cas), value)
            }
            ListCommand::Replace(..) => return,
        };
        let request = MemberRequest::meta(&line).with_body(&value[..]);
        self.operation.send_unawaited_to(self.member, request);
    }

    async fn read_report(&self) -> Option<KeeperReport> {
        let line = MetaLine::get(REPORT_KEY).return_value();
        let read = |response: Response| {
            let reply = response.reply().filter(|it| it.code() == Code::Value)?;
            serde_json::from_slice(reply.value?).ok()
        };
        let request = MemberRequest::meta(&line);
        self.operation.send_to(self.member, request, read)?.await
    }

    fn is_view_current(&self) -> Option<bool> {
        let mut pools = self.operation.pools();
        let pool = pools.get_mut(self.member.pool)?;
        pool.is_current_at(self.member.member, self.operation.now())
    }

    fn is_down(&self) -> bool {
        let pools = self.operation.pools();
        let pool = pools.get(self.member.pool);
        pool.is_none_or(|pool| pool.view().is_down(self.member.member))
    }
}
