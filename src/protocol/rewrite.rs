//! Changes a client's request so that its reply tells the proxy more, and changes the reply back.

use super::code::Code;
use super::meta_line::MetaLine;
use super::query::{Expect, MetaVerb, Query, StoreMode};
use super::reply::Reply;
use super::words::{self, Line, Words};

/// `ms` drops the old item if the new one is too large. Of the classic stores only `set` does, so
/// the others are translated only up to a size that no memcached refuses.
const MAX_TRANSLATED_SIZE: usize = 256 << 10;
/// memcached takes no more words than this in a meta command.
const MAX_META_WORDS: usize = 18;
/// The place of the cas among the words of a classic `cas`.
const CLASSIC_CAS_INDEX: usize = 5;

/// Something that a meta command can ask to be returned.
#[derive(Clone, Copy)]
pub enum Returned {
    Cas,
    Flags,
}

impl Returned {
    fn flag(self) -> u8 {
        match self {
            Self::Cas => b'c',
            Self::Flags => b'f',
        }
    }
}

/// The line of a meta command that also asks for `returned`.
pub fn asking_for(query: &Query, returned: Returned) -> Vec<u8> {
    [query.line, b" ", &[returned.flag()]].concat()
}

/// Whether an `ms` does not return its cas, and has room for the flag that would make it.
pub fn could_ask_for_cas(query: &Query) -> bool {
    query.flag(Returned::Cas.flag()).is_none() && Words(query.line).count() < MAX_META_WORDS
}

/// The bytes of a meta reply as they would be if `returned` had not been asked for.
pub fn without(reply: &Reply, returned: Returned) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(reply.raw.len());
    for word in Words(reply.line) {
        if !word.starts_with(&[returned.flag()]) {
            bytes.word(word);
        }
    }
    bytes.extend_from_slice(&reply.raw[reply.line.len()..]);
    bytes
}

/// The `ms` that does what a classic store does, and returns the item's new cas.
pub fn meta_store(classic: &Query) -> Option<MetaLine> {
    let mut words = Words(classic.line);
    let verb = words.next()?;
    let key = words.next()?;
    let flags = words::digits(words.next()?)? as u32;
    let exptime = words::exptime(words.next()?)?;
    let length = words::length(words.next()?)?;
    let mode = match verb {
        b"set" => StoreMode::Set,
        _ if length > MAX_TRANSLATED_SIZE => return None,
        b"cas" => StoreMode::Set,
        b"add" => StoreMode::Add,
        b"replace" => StoreMode::Replace,
        _ => return None,
    };
    let line = MetaLine::set(key, length)
        .mode(mode)
        .return_cas()
        .flags(flags)
        .exptime(exptime);
    match words.next() {
        Some(cas) => Some(line.if_cas(words::digits(cas)?)),
        None => Some(line),
    }
}

/// The classic form of the reply to a [`meta_store`]. `None` for an error, which has only one form.
pub fn classic_store_reply(reply: &Reply) -> Option<Vec<u8>> {
    let line: &[u8] = match reply.code() {
        Code::Done => b"STORED\r\n",
        Code::NotStored => b"NOT_STORED\r\n",
        Code::Exists => b"EXISTS\r\n",
        Code::NotFound => b"NOT_FOUND\r\n",
        _ => return None,
    };
    Some(line.into())
}

/// The cas that a write's item must have.
pub fn required_cas(query: &Query) -> Option<u64> {
    match query.expect {
        Expect::Stored => words::digits(Words(query.line).nth(CLASSIC_CAS_INDEX)?),
        Expect::Meta(MetaVerb::Get) => None,
        _ => words::digits(query.flag(b'C')?),
    }
}

/// The line of a write that has a [`required_cas`], with `cas` in its place.
pub fn with_required_cas(query: &Query, cas: u64) -> Vec<u8> {
    let is_classic = query.expect == Expect::Stored;
    let mut line = Vec::with_capacity(query.line.len());
    for (index, word) in Words(query.line).enumerate() {
        if is_classic && index == CLASSIC_CAS_INDEX {
            line.number(b"", cas);
        } else if !is_classic && index >= 2 && word.starts_with(b"C") {
            line.number(b"C", cas);
        } else {
            line.word(word);
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    fn classic(line: &str) -> Query<'_> {
        Query::line(line.as_bytes(), Expect::Stored)
    }

    fn translated(line: &str) -> Option<String> {
        let meta = meta_store(&classic(line))?;
        Some(meta.as_ref().escape_ascii().to_string())
    }

    #[test]
    fn a_classic_store_becomes_an_ms_only_if_that_does_the_same() {
        assert_eq!(translated("add k 1 60 5").unwrap(), "ms k 5 ME c F1 T60");
        assert_eq!(translated("cas k 0 0 5 7").unwrap(), "ms k 5 MS c F0 T0 C7");
        assert_eq!(translated("append k 0 0 5"), None);
        assert_eq!(translated("add k 0 0 2000000"), None);
    }

    #[test]
    fn only_the_cas_is_replaced() {
        let meta = Query::line(b"ms Cat 5 C7 T1", Expect::Meta(MetaVerb::Set));
        assert_eq!(required_cas(&meta), Some(7));
        assert_eq!(with_required_cas(&meta, 9), b"ms Cat 5 C9 T1");

        let classic = classic("cas Cat 7 7 7 7");
        assert_eq!(required_cas(&classic), Some(7));
        assert_eq!(with_required_cas(&classic, 9), b"cas Cat 7 7 7 9");
    }
}
