//! A client's write, in the form in which the home is sent it.
//!
//! A store is made to return its cas. The copies can then be filled with the value at hand, which is not read back.

use super::saved::{SavedQuery, SavedReply};
use crate::buffer::Buffer;
use crate::protocol::Code;
use crate::protocol::words::{self, Line, Words};
use crate::protocol::{CRLF, Expect, MetaVerb, Query, cas};

/// `ms` drops the old item if the new one is too large, which of the classic stores only `set` does.
const MAX_TRANSLATED_SIZE: usize = 256 << 10;
/// memcached takes no more words than this in a meta command.
const MAX_META_WORDS: usize = 18;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Change {
    None,
    /// A classic store has become a meta one.
    Translated,
    /// The flag `c` has been added.
    AsksForCas,
}

pub struct WriteRequest {
    pub original: SavedQuery,
    line: Vec<u8>,
    change: Change,
    pub body: Option<Buffer>,
}

impl WriteRequest {
    pub fn new(query: &Query, body: Option<&[u8]>) -> Self {
        let words = || Words(query.line);
        let (line, change) = match query.expect {
            Expect::Stored => translate(query.line)
                .map_or((query.line.into(), Change::None), |line| {
                    (line, Change::Translated)
                }),
            Expect::Meta(MetaVerb::Set)
                if words().skip(3).all(|flag| flag != b"c") && words().count() < MAX_META_WORDS =>
            {
                ([query.line, b" c"].concat(), Change::AsksForCas)
            }
            _ => (query.line.into(), Change::None),
        };
        let body = body.map(|body| {
            let mut buffer = Buffer::default();
            buffer.put(body);
            buffer
        });
        Self {
            original: SavedQuery::new(query),
            line,
            change,
            body,
        }
    }

    pub fn query(&self) -> Query<'_> {
        let expect = if self.change == Change::Translated {
            Expect::Meta(MetaVerb::Set)
        } else {
            self.original.expect
        };
        Query {
            key: &self.original.key,
            line: &self.line,
            expect,
        }
    }

    /// Where the cas to compare with stands in the line, and its number.
    fn find_cas(&self) -> Option<(usize, u64)> {
        let mut words = Words(&self.line).enumerate();
        let (index, number) = match self.query().expect {
            Expect::Stored => words.nth(5)?,
            Expect::Meta(MetaVerb::Get) => return None,
            Expect::Meta(_) => words
                .skip(2)
                .find_map(|(index, word)| Some((index, word.strip_prefix(b"C")?)))?,
            _ => return None,
        };
        Some((index, words::digits(number)?))
    }

    pub fn cas(&self) -> Option<u64> {
        self.find_cas().map(|(_, cas)| cas)
    }

    pub fn set_cas(&mut self, cas: u64) {
        let (Some((at, _)), mut line) = (self.find_cas(), Vec::new()) else {
            return;
        };
        for (index, word) in Words(&self.line).enumerate() {
            let prefix: &[u8] = if word.starts_with(b"C") { b"C" } else { b"" };
            if index == at {
                line.number(prefix, cas)
            } else {
                line.word(word)
            };
        }
        self.line = line;
    }

    pub fn is_delete(&self) -> bool {
        matches!(
            self.original.expect,
            Expect::Deleted | Expect::Meta(MetaVerb::Delete)
        )
    }

    /// Whether its result depends on the item that it finds, and so is wrong if that is a placeholder.
    pub fn depends_on_item(&self) -> bool {
        let is_set = self.query().expect == Expect::Meta(MetaVerb::Set)
            && matches!(self.query().flag(b'M'), None | Some(b"S"));
        !self.is_delete() && (!is_set || self.cas().is_some())
    }

    /// The value that the item has if `reply` says that it was stored, with its cas.
    pub fn take_stored(&mut self, reply: &SavedReply) -> Option<(u64, Buffer)> {
        let (body, SavedReply::Reply { salt, .. }) = (self.body.take()?, reply) else {
            return None;
        };
        let is_whole = !matches!(self.query().flag(b'M'), Some(b"A" | b"P"));
        let reply = reply
            .reply()
            .filter(|reply| is_whole && reply.code() == Code::Done && reply.cas() != 0)?;
        Some((cas::salted(reply.cas(), *salt), body))
    }

    /// The reply that the original request would have had, if that is another.
    pub fn original_reply(&self, saved: &SavedReply) -> Option<SavedReply> {
        let (reply, &SavedReply::Reply { salt, .. }) = (saved.reply()?, saved) else {
            return None;
        };
        let line = match (self.change, reply.code()) {
            (Change::Translated, Code::Done) => &b"STORED"[..],
            (Change::Translated, Code::NotStored) => b"NOT_STORED",
            (Change::Translated, Code::Exists) => b"EXISTS",
            (Change::Translated, Code::NotFound) => b"NOT_FOUND",
            (Change::AsksForCas, _) => return saved.without_flag(b'c'),
            _ => return None,
        };
        Some(SavedReply::of_bytes(
            &[line, CRLF],
            self.original.expect,
            salt,
        ))
    }
}

fn translate(line: &[u8]) -> Option<Vec<u8>> {
    let mut words = Words(line);
    let verb = words.next()?;
    let key = words.next()?;
    let flags = words.next()?;
    let exptime = words.next()?;
    let length = words.next()?;
    let mode: &[u8] = match verb {
        b"set" => b"MS",
        _ if words::length(length)? > MAX_TRANSLATED_SIZE => return None,
        b"cas" => b"MS",
        b"add" => b"ME",
        b"replace" => b"MR",
        _ => return None,
    };
    let mut meta = Vec::with_capacity(line.len() + 16);
    meta.word(b"ms")
        .word(key)
        .word(length)
        .word(mode)
        .word(b"c");
    meta.number(b"F", words::digits(flags)? as u32)
        .number(b"T", words::exptime(exptime)?);
    if let Some(cas) = words.next() {
        meta.number(b"C", words::digits(cas)?);
    }
    Some(meta)
}
