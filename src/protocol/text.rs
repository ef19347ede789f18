//! The classic text commands. Errors follow memcached 1.6.18; `docs/protocol.md` lists the
//! exceptions.

use memchr::memrchr;

use super::command::{Command, Request, Shape};
use super::key;
use super::meta;
use super::outcome::{END, TOO_LARGE};
use super::parse::{
    BAD_EXPTIME, BAD_FORMAT, ERROR, Parsed, Rest, Scratch, answer_unless, drop_old_value,
};
use super::query::{Expect, Query};
use super::server;
use super::words::{self, Line, Words};

const BAD_DELTA: &[u8] = b"CLIENT_ERROR invalid numeric delta argument\r\n";
const BAD_DELETE: &[u8] =
    b"CLIENT_ERROR bad command line format.  Usage: delete <key> [noreply]\r\n";

/// Which of `get`, `gets`, `gat` and `gats` a line is.
#[derive(Clone, Copy, Debug)]
pub(super) struct Retrieval {
    pub cas: bool,
    /// The expiry time of a `gat` or `gats`.
    pub touch: Option<i32>,
}

/// A line that begins with the verb of a retrieval.
pub(super) enum RetrievalLine<'a> {
    /// The line is valid, and has at least one key.
    Keys(Retrieval, &'a [u8]),
    /// The line asks no member anything, and this is its whole answer.
    Answer(&'static [u8]),
}

/// Checks a whole retrieval, before any of its keys is sent. Returns `None` if `line` is some other
/// command.
#[inline]
pub(super) fn retrieval(line: &[u8]) -> Option<RetrievalLine<'_>> {
    let mut words = Words(line);
    let (cas, touches) = match words.next()? {
        b"get" => (false, false),
        b"gets" => (true, false),
        b"gat" => (false, true),
        b"gats" => (true, true),
        _ => return None,
    };
    let is_blank = |bytes: &[u8]| bytes.iter().all(|&byte| byte == b' ');
    if is_blank(words.0) {
        return Some(RetrievalLine::Answer(ERROR));
    }

    let mut touch = None;
    if touches {
        touch = words.next().and_then(words::exptime);
        if touch.is_none() {
            return Some(RetrievalLine::Answer(BAD_EXPTIME));
        }
        if is_blank(words.0) {
            return Some(RetrievalLine::Answer(END));
        }
    }

    let keys = words.0;
    if has_long_key(keys) {
        return Some(RetrievalLine::Answer(BAD_FORMAT));
    }
    Some(RetrievalLine::Keys(Retrieval { cas, touch }, keys))
}

/// Whether any of `keys` is too long. The search leaps from space to space as far as a key may
/// reach, so a multi-get is not split into words twice.
fn has_long_key(mut keys: &[u8]) -> bool {
    while let Some(stretch) = keys.get(..=key::MAX_LENGTH) {
        let Some(space) = memrchr(b' ', stretch) else {
            return true;
        };
        keys = &keys[space + 1..];
    }
    false
}

/// Parses any line but a retrieval.
pub(super) fn parse<'a>(line: &'a [u8], rest: Rest<'a>, scratch: &'a mut Scratch) -> Parsed<'a> {
    // There is room for one word more than any command takes, so that a surplus shows.
    let mut all = [&[][..]; meta::MAX_WORDS + 1];
    let mut count = 0;
    for (slot, word) in all.iter_mut().zip(Words(line)) {
        *slot = word;
        count += 1;
    }
    let Some((&verb, arguments)) = all[..count].split_first() else {
        return rest.answer(ERROR);
    };
    let noreply = arguments.last() == Some(&&b"noreply"[..]);
    scratch.line.clear();
    let line = &mut scratch.line;

    // `rebuilt` is the kind of the reply to the line that is now in `scratch`, or else a refusal.
    let (key, rebuilt) = match (verb, arguments) {
        (b"mg" | b"ms" | b"md" | b"ma" | b"me", _) => {
            return meta::parse(verb, arguments, rest, scratch);
        }
        (b"set" | b"add" | b"replace" | b"append" | b"prepend", [_, _, _, _] | [_, _, _, _, _])
        | (b"cas", [_, _, _, _, _] | [_, _, _, _, _, _]) => {
            return store(verb, arguments, noreply, rest, &mut scratch.line);
        }
        (b"incr" | b"decr", &([key, delta] | [key, delta, _])) => match words::unsigned(delta) {
            Some(delta) => {
                line.word(verb).word(key).number(b"", delta);
                (key, Ok(Expect::Number))
            }
            None => (key, Err(BAD_DELTA)),
        },
        (b"touch", &([key, exptime] | [key, exptime, _])) => match words::exptime(exptime) {
            Some(exptime) => {
                line.word(verb).word(key).number(b"", exptime);
                (key, Ok(Expect::Touched))
            }
            None => (key, Err(BAD_EXPTIME)),
        },
        (b"delete", &[key, ref options @ ..]) if options.len() <= 2 => {
            if !matches!(options, [] | [b"0"] | [b"noreply"] | [b"0", b"noreply"]) {
                return rest.command(answer_unless(noreply, BAD_DELETE));
            }
            line.word(verb).word(key);
            // memcached 1.6.40 and later would take that name for the option, and not answer.
            if key == b"noreply" {
                line.word(b"0");
            }
            (key, Ok(Expect::Deleted))
        }
        _ => return rest.command(server::parse(verb, arguments, noreply, &mut scratch.line)),
    };

    // A key may be named "noreply".
    let noreply = noreply && arguments.len() > 1;
    if key.len() > key::MAX_LENGTH {
        return rest.command(answer_unless(noreply, BAD_FORMAT));
    }
    let expect = match rebuilt {
        Ok(expect) => expect,
        Err(refusal) => return rest.command(answer_unless(noreply, refusal)),
    };
    let line = &scratch.line;
    rest.command(Command::Keyed(Request {
        query: Query { key, line, expect },
        body: None,
        shape: Shape::Line { noreply },
    }))
}

/// Parses `<verb> <key> <flags> <exptime> <length> [<cas>]`. `arguments` has as many words as
/// `verb` needs.
fn store<'a>(
    verb: &[u8],
    arguments: &[&'a [u8]],
    noreply: bool,
    rest: Rest<'a>,
    line: &'a mut Vec<u8>,
) -> Parsed<'a> {
    let refusal = answer_unless(noreply, BAD_FORMAT);
    let Some(length) = words::length(arguments[3]) else {
        return rest.command(refusal);
    };

    let key = arguments[0];
    if key.len() > key::MAX_LENGTH {
        return rest.skip_value(length, refusal);
    }
    let Some(flags) = words::unsigned(arguments[1]) else {
        return rest.skip_value(length, refusal);
    };
    let Some(exptime) = words::exptime(arguments[2]) else {
        return rest.skip_value(length, refusal);
    };
    let mut cas = None;
    if verb == b"cas" {
        cas = words::unsigned(arguments[4]);
        if cas.is_none() {
            return rest.skip_value(length, refusal);
        }
    }

    if length > rest.largest {
        let command = match verb {
            b"set" => drop_old_value(key, line, Shape::TooLarge { noreply }),
            _ => answer_unless(noreply, TOO_LARGE),
        };
        return rest.skip_value(length, command);
    }

    line.word(verb)
        .word(key)
        .number(b"", flags)
        .number(b"", exptime)
        .number(b"", length);
    if let Some(cas) = cas {
        line.number(b"", cas);
    }
    let request = Request {
        query: Query {
            key,
            line,
            expect: Expect::Stored,
        },
        body: None,
        shape: Shape::Line { noreply },
    };
    rest.with_value(length, request, noreply)
}
