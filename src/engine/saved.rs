//! A request and a reply that own their bytes, so that an operation can keep them while it waits.

use std::rc::Rc;

use super::completion::Completion;
use super::pool::Response;
use super::traffic::ErrorReason;
use crate::buffer::Buffer;
use crate::protocol::reply::Reply;
use crate::protocol::{Code, CopiedItem, Expect, Outcome, Query, cas};

/// Cloning a saved query copies no bytes.
#[derive(Clone)]
pub struct SavedQuery {
    /// The key, and then the line.
    bytes: Rc<[u8]>,
    key_length: usize,
    expect: Expect,
}

impl SavedQuery {
    pub fn new(query: &Query) -> Self {
        Self {
            bytes: query.key.iter().chain(query.line).copied().collect(),
            key_length: query.key.len(),
            expect: query.expect,
        }
    }

    /// The same kind of request for the same key, with another `line`.
    pub fn with_line(&self, line: &[u8]) -> Self {
        Self::new(&Query { line, ..self.get() })
    }

    pub fn key(&self) -> &[u8] {
        &self.bytes[..self.key_length]
    }

    pub fn get(&self) -> Query<'_> {
        let (key, line) = self.bytes.split_at(self.key_length);
        Query {
            key,
            line,
            expect: self.expect,
        }
    }
}

/// How a request has ended.
pub enum SavedReply {
    /// A member's reply, with the salt of its cas values.
    Member {
        raw: Buffer,
        expect: Expect,
        code: Code,
        salt: u64,
    },
    /// A retrieval has not found the key.
    Miss,
    /// A hit on a hot key's copy.
    CopyHit { flags: u64, value: Buffer },
    /// A reply that the proxy has made itself, and that is ready to be written.
    Rendered(Buffer),
    /// A hit of this size has found no room. `won` is as in [`Completion::Retry`].
    NoRoom { size: usize, won: bool },
    /// A read has been answered, but its member may no longer have owned the key.
    Unconfirmed { won: bool },
    /// No member has answered. A write may or may not have taken effect.
    Failed(ErrorReason),
}

impl SavedReply {
    /// Saves the response to a client's request, and counts it in the member's metrics.
    pub fn new(response: Response) -> Self {
        let expect = response.query.expect;
        match response.into_completion(true) {
            Completion::Outcome(Outcome::Reply { reply, salt }) => {
                Self::of_member(&reply, expect, salt)
            }
            Completion::Outcome(Outcome::Miss) => Self::Miss,
            Completion::Retry { size, won } => match size {
                Some(size) => Self::NoRoom { size, won },
                None => Self::Unconfirmed { won },
            },
            Completion::Failed(_, reason) => Self::Failed(reason),
            _ => Self::Failed(ErrorReason::MemberDown),
        }
    }

    pub fn of_member(reply: &Reply, expect: Expect, salt: u64) -> Self {
        let mut raw = Buffer::default();
        raw.put(reply.raw);
        let code = reply.code();
        Self::Member {
            raw,
            expect,
            code,
            salt,
        }
    }

    /// The member's reply, if this is one.
    pub fn reply(&self) -> Option<Reply<'_>> {
        let Self::Member { raw, expect, .. } = self else {
            return None;
        };
        // These bytes have been parsed once before, so this cannot fail.
        Reply::parse(raw.bytes(), *expect).ok()?
    }

    /// The cas in the member's reply, as clients see it.
    pub fn cas(&self) -> Option<u64> {
        let Self::Member { salt, .. } = self else {
            return None;
        };
        Some(cas::salted(self.reply()?.cas(), *salt))
    }

    /// `None` if the request has no result.
    pub fn code(&self) -> Option<Code> {
        match self {
            Self::Member { code, .. } => Some(*code),
            Self::Miss => Some(Code::Miss),
            Self::CopyHit { .. } | Self::NoRoom { .. } => Some(Code::Value),
            Self::Rendered(_) | Self::Unconfirmed { .. } | Self::Failed(_) => None,
        }
    }

    /// Replaces a member's reply by what `rewrite` makes of it, which is of the kind `expect` and
    /// must have the same code. An error stays as it is, and so does a reply for which `rewrite`
    /// returns `None`.
    pub fn rewritten(
        self,
        expect: Expect,
        rewrite: impl FnOnce(&Reply) -> Option<Vec<u8>>,
    ) -> Self {
        if let Self::Member { code, salt, .. } = self
            && !code.is_error()
            && let Some(reply) = self.reply()
            && let Some(bytes) = rewrite(&reply)
        {
            let mut raw = Buffer::default();
            raw.put(&bytes);
            return Self::Member {
                raw,
                expect,
                code,
                salt,
            };
        }
        self
    }

    /// The reply as it would be if its read had won the right to refresh the item.
    pub fn into_won(self, expect: Expect) -> Self {
        match self {
            Self::NoRoom { size, .. } => Self::NoRoom { size, won: true },
            other => other.rewritten(expect, |reply| reply.as_won()),
        }
    }

    pub fn completion(&self, query: &Query, read_errors: bool) -> Completion<'_> {
        match *self {
            Self::Member { salt, .. } => match self.reply() {
                Some(reply) => Completion::Outcome(Outcome::Reply { reply, salt }),
                None => Completion::unavailable(query, read_errors, ErrorReason::MemberError),
            },
            Self::Miss => Completion::Outcome(Outcome::Miss),
            Self::CopyHit { flags, ref value } => Completion::CopyHit(CopiedItem {
                flags,
                cas: 0,
                value: value.bytes(),
            }),
            Self::Rendered(ref bytes) => Completion::Bytes(bytes.bytes()),
            Self::NoRoom { size, won } => Completion::Retry {
                size: Some(size),
                won,
            },
            Self::Unconfirmed { won } => Completion::Retry { size: None, won },
            Self::Failed(reason) => Completion::unavailable(query, read_errors, reason),
        }
    }
}
