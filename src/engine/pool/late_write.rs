//! A write whose reply no lease covers. It was answered after its lease had ended, as happens
//! behind large values or in a pause of the proxy, or its guard has found the record changed.
//!
//! A write cannot be sent again. So its reply waits here until the view can tell whether the member
//! owned the key throughout.

use super::pipeline::{Answer, Entry};
use crate::buffer::Buffer;
use crate::engine::completion::Waiter;
use crate::engine::event::ConnectionId;
use crate::protocol::reply::Reply;
use crate::protocol::{Expect, Query};

/// How far a late write's key has got into its member's journal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Journaling {
    NotBegun,
    Sent,
    Entered,
    Failed,
}

pub struct LateWrite {
    pub connection: ConnectionId,
    pub entry: Entry<Waiter>,
    pub journaling: Journaling,
    /// The key, the request's line and the reply. A miss has no reply.
    bytes: Buffer,
    key_length: usize,
    line_length: usize,
    expect: Expect,
}

impl LateWrite {
    /// `None` if the answer would not be passed on anyway.
    pub fn new(
        connection: ConnectionId,
        entry: &Entry<Waiter>,
        query: &Query,
        answer: Answer,
    ) -> Option<Self> {
        let reply = match answer {
            Answer::Reply(reply) => reply.raw,
            Answer::Miss => b"",
            _ => return None,
        };
        let mut bytes = Buffer::default();
        bytes.put_all(&[query.key, query.line, reply]);
        let key_length = query.key.len();
        let line_length = query.line.len();
        Some(Self {
            connection,
            entry: *entry,
            journaling: Journaling::NotBegun,
            bytes,
            key_length,
            line_length,
            expect: query.expect,
        })
    }

    pub fn handle_journal(&mut self, is_entered: bool) {
        self.journaling = if is_entered {
            Journaling::Entered
        } else {
            Journaling::Failed
        };
    }

    pub fn query(&self) -> Query<'_> {
        let (key, rest) = self.bytes.bytes().split_at(self.key_length);
        Query {
            key,
            line: &rest[..self.line_length],
            expect: self.expect,
        }
    }

    pub fn answer(&self) -> Answer<'_> {
        let raw = &self.bytes.bytes()[self.key_length + self.line_length..];
        if raw.is_empty() {
            return Answer::Miss;
        }
        // These bytes have been parsed once before, so this cannot fail.
        match Reply::parse(raw, self.expect) {
            Ok(Some(reply)) => Answer::Reply(reply),
            _ => Answer::Lost,
        }
    }
}
