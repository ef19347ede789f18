//! What a member sends behind a reply, before the reply to the next request.

use crate::protocol::reply::{Garbled, Head};
use crate::protocol::{Code, END, Expect};

/// What is expected behind a reply.
#[derive(Clone, Copy)]
pub struct Trailer {
    /// The reply is a hit on the last key of its line, so `END` follows.
    pub has_end: bool,
    /// For a write of a moving key, the kind of the journal's reply.
    pub journal: Option<Expect>,
}

/// A [`Trailer`] that has arrived.
pub struct ParsedTrailer {
    pub size: usize,
    /// The code of the journal's reply, if one was expected.
    pub journal: Option<Code>,
}

impl Trailer {
    pub const NONE: Self = Self {
        has_end: false,
        journal: None,
    };

    #[inline]
    pub fn is_none(self) -> bool {
        !self.has_end && self.journal.is_none()
    }

    /// Returns `Ok(None)` until `input` begins with the whole trailer.
    #[inline]
    pub fn parse(self, input: &[u8]) -> Result<Option<ParsedTrailer>, Garbled> {
        let end = if self.has_end { END } else { b"" };
        let Some(rest) = input.strip_prefix(end) else {
            if end.starts_with(input) {
                return Ok(None);
            }
            return Err(Garbled::Unexpected);
        };

        let mut parsed = ParsedTrailer {
            size: end.len(),
            journal: None,
        };
        if let Some(expect) = self.journal {
            let Some(head) = Head::parse(rest, expect)? else {
                return Ok(None);
            };
            parsed.size += head.size;
            parsed.journal = Some(head.code());
        }
        Ok(Some(parsed))
    }
}
