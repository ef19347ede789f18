//! A client's request, and a reply to it, kept while an operation asks other members.

use crate::buffer::Buffer;
use crate::engine::completion::Completion;
use crate::engine::inflight::Context;
use crate::engine::pool::Response;
use crate::protocol::Code;
use crate::protocol::reply::{Head, Reply};
use crate::protocol::words::Words;
use crate::protocol::{Expect, Failure, Outcome, Query};

pub struct SavedQuery {
    pub key: Vec<u8>,
    pub line: Vec<u8>,
    pub expect: Expect,
}

impl SavedQuery {
    pub fn new(query: &Query) -> Self {
        Self {
            key: query.key.into(),
            line: query.line.into(),
            expect: query.expect,
        }
    }

    pub fn get(&self) -> Query<'_> {
        Query {
            key: &self.key,
            line: &self.line,
            expect: self.expect,
        }
    }
}

pub enum SavedReply {
    Reply {
        raw: Buffer,
        expect: Expect,
        salt: u64,
    },
    Miss,
    /// There was a hit, of this size, and it found no room.
    NoRoom {
        size: usize,
        won: bool,
    },
    /// It may or may not have run.
    Failed,
}

impl SavedReply {
    /// It counts in the member's metrics.
    pub fn new(response: Response) -> Self {
        let expect = response.query.expect;
        match response.into_completion(true) {
            Completion::Outcome(Outcome::Reply { reply, salt }) => {
                Self::of_bytes(&[reply.raw], expect, salt)
            }
            Completion::Outcome(Outcome::Miss) => Self::Miss,
            Completion::Retry {
                size: Some(size),
                won,
            } => Self::NoRoom { size, won },
            _ => Self::Failed,
        }
    }

    pub fn of_bytes(parts: &[&[u8]], expect: Expect, salt: u64) -> Self {
        let mut raw = Buffer::default();
        raw.put_all(parts);
        Self::Reply { raw, expect, salt }
    }

    pub fn reply(&self) -> Option<Reply<'_>> {
        let Self::Reply { raw, expect, .. } = self else {
            return None;
        };
        Head::parse(raw.bytes(), *expect)
            .ok()??
            .complete(raw.bytes())
            .ok()?
    }

    /// The same without the return flag that the proxy has added to the request.
    pub fn without_flag(&self, flag: u8) -> Option<Self> {
        let (reply, &Self::Reply { expect, salt, .. }) =
            (self.reply().filter(|reply| !reply.is_error())?, self)
        else {
            return None;
        };
        let words = Vec::from_iter(Words(reply.line).filter(|word| !word.starts_with(&[flag])));
        Some(Self::of_bytes(
            &[&words.join(&b' '), &reply.raw[reply.line.len()..]],
            expect,
            salt,
        ))
    }

    pub fn code(&self) -> Code {
        match self {
            Self::Reply { .. } => self.reply().map_or(Code::ServerError, |reply| reply.code()),
            Self::Miss => Code::Miss,
            Self::NoRoom { .. } => Code::Value,
            Self::Failed => Code::ServerError,
        }
    }

    pub fn complete(&self, query: &Query, context: &mut Context) {
        match (self, self.reply()) {
            (Self::Reply { salt, .. }, Some(reply)) => context.complete(
                query,
                Completion::Outcome(Outcome::Reply { reply, salt: *salt }),
            ),
            (Self::Miss, _) => context.complete(query, Completion::Outcome(Outcome::Miss)),
            (&Self::NoRoom { size, won }, _) if context.has_session() => context.complete(
                query,
                Completion::Retry {
                    size: Some(size),
                    won,
                },
            ),
            (Self::NoRoom { .. }, _) => context.complete(
                query,
                Completion::Outcome(Outcome::Unavailable(Failure::Read)),
            ),
            _ => context.complete_as_unavailable(query),
        }
    }
}
