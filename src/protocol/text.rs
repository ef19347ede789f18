//! The classic text commands. Errors follow memcached 1.6.18; `docs/protocol.md` lists the exceptions.

use memchr::memrchr;

use super::command::{Command, Request, Shape};
use super::key;
use super::meta;
use super::outcome::TOO_LARGE;
use super::parse::{BAD_EXPTIME, BAD_FORMAT, ERROR, Parsed, Rest, Scratch, drop_old_value, unless};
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
    pub touch: Option<i32>,
}

type Refusal = &'static [u8];

/// If `line` is a retrieval: its kind and its keys, of which there is at least one, or the whole answer.
#[inline]
pub(super) fn retrieval(line: &[u8]) -> Option<Result<(Retrieval, &[u8]), Refusal>> {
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
        return Some(Err(ERROR));
    }
    let touch = if touches {
        words.next().and_then(words::exptime)
    } else {
        None
    };
    Some(if touches && touch.is_none() {
        Err(BAD_EXPTIME)
    } else if is_blank(words.0) {
        Err(b"END\r\n")
    } else if has_long_key(words.0) {
        Err(BAD_FORMAT)
    } else {
        Ok((Retrieval { cas, touch }, words.0))
    })
}

/// It leaps from space to space as far as a key may reach, so a multi-get is not split into words twice.
fn has_long_key(mut keys: &[u8]) -> bool {
    while let Some(stretch) = keys.get(..=key::MAX_LENGTH) {
        let Some(space) = memrchr(b' ', stretch) else {
            return true;
        };
        keys = &keys[space + 1..];
    }
    false
}

/// Any line but a retrieval.
pub(super) fn parse<'a>(line: &'a [u8], rest: Rest<'a>, scratch: &'a mut Scratch) -> Parsed<'a> {
    // One more than any command takes, so that a surplus shows.
    let mut all = [&[][..]; meta::MAX_WORDS + 1];
    let count = all
        .iter_mut()
        .zip(Words(line))
        .map(|(slot, word)| *slot = word)
        .count();
    let Some((&verb, arguments)) = all[..count].split_first() else {
        return rest.answer(ERROR);
    };
    let noreply = arguments.last() == Some(&&b"noreply"[..]);
    scratch.line.clear();
    let line = &mut scratch.line;

    let (key, rebuilt) = match (verb, arguments) {
        (b"mg" | b"ms" | b"md" | b"ma" | b"me", _) => {
            return meta::parse(verb, arguments, rest, scratch);
        }
        (b"set" | b"add" | b"replace" | b"append" | b"prepend", [_, _, _, _] | [_, _, _, _, _])
        | (b"cas", [_, _, _, _, _] | [_, _, _, _, _, _]) => {
            return store(verb, arguments, noreply, rest, &mut scratch.line);
        }
        (b"incr" | b"decr", &([key, delta] | [key, delta, _])) => {
            let rebuilt =
                words::unsigned(delta).map(|delta| line.word(verb).word(key).number(b"", delta));
            (key, rebuilt.and(Some(Expect::Number)).ok_or(BAD_DELTA))
        }
        (b"touch", &([key, exptime] | [key, exptime, _])) => {
            let rebuilt = words::exptime(exptime)
                .map(|exptime| line.word(verb).word(key).number(b"", exptime));
            (key, rebuilt.and(Some(Expect::Touched)).ok_or(BAD_EXPTIME))
        }
        (b"delete", &[key, ref options @ ..]) if options.len() <= 2 => {
            if !matches!(options, [] | [b"0"] | [b"noreply"] | [b"0", b"noreply"]) {
                return rest.answer(unless(noreply, BAD_DELETE));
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
    match rebuilt {
        _ if key.len() > key::MAX_LENGTH => rest.answer(unless(noreply, BAD_FORMAT)),
        Err(refusal) => rest.answer(unless(noreply, refusal)),
        Ok(expect) => {
            let query = Query {
                key,
                line: &scratch.line,
                expect,
            };
            rest.command(Command::Keyed(Request {
                query,
                body: None,
                shape: Shape::Line { noreply },
            }))
        }
    }
}

/// `arguments` has as many words as `verb` needs.
fn store<'a>(
    verb: &[u8],
    arguments: &[&'a [u8]],
    noreply: bool,
    rest: Rest<'a>,
    line: &'a mut Vec<u8>,
) -> Parsed<'a> {
    let refusal = Command::Answer(unless(noreply, BAD_FORMAT));
    let Some(length) = words::length(arguments[3]) else {
        return rest.command(refusal);
    };
    let key = arguments[0];
    let cas = if verb == b"cas" {
        words::unsigned(arguments[4]).map(Some)
    } else {
        Some(None)
    };
    let (Some(flags), Some(exptime), Some(cas), ..=key::MAX_LENGTH) = (
        words::unsigned(arguments[1]),
        words::exptime(arguments[2]),
        cas,
        key.len(),
    ) else {
        return rest.skip_value(length, refusal);
    };
    if length > rest.largest {
        let command = match verb {
            b"set" => drop_old_value(key, line, Shape::TooLarge { noreply }),
            _ => Command::Answer(unless(noreply, TOO_LARGE)),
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
    let query = Query {
        key,
        line,
        expect: Expect::Stored,
    };
    rest.with_value(
        length,
        Request {
            query,
            body: None,
            shape: Shape::Line { noreply },
        },
        noreply,
    )
}
