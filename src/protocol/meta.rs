//! The meta commands.

use super::command::{Command, Request, Shape};
use super::key;
use super::parse::{BAD_FORMAT, ERROR, Parsed, Rest, Scratch, drop_old_value};
use super::query::{Expect, MetaVerb, Query};
use super::words::{self, Line};

/// memcached 1.6.18's limit; later releases take one more.
pub(super) const MAX_WORDS: usize = 19;
const MAX_OPAQUE_LENGTH: usize = 31;
const BAD_TOKEN: &[u8] = b"CLIENT_ERROR bad token in command line format\r\n";

pub(super) fn parse<'a>(
    verb: &[u8],
    arguments: &[&'a [u8]],
    rest: Rest<'a>,
    scratch: &'a mut Scratch,
) -> Parsed<'a> {
    let Scratch { line, key: decoded } = scratch;
    let kind = match verb {
        b"mg" => MetaVerb::Get,
        b"ms" => MetaVerb::Set,
        b"md" => MetaVerb::Delete,
        b"ma" => MetaVerb::Arithmetic,
        _ => return debug(arguments, rest, line, decoded),
    };
    let (spelling, length, flags) = match (kind, arguments) {
        (_, []) => return rest.answer(ERROR),
        (MetaVerb::Set, [_]) => return rest.answer(BAD_FORMAT),
        (MetaVerb::Set, [key, length, flags @ ..]) => match words::length(length) {
            None => return rest.answer(BAD_FORMAT),
            length => (*key, length, flags),
        },
        (_, [key, flags @ ..]) => (*key, None, flags),
    };
    line.word(verb).word(spelling);
    if let Some(length) = length {
        line.number(b"", length);
    }
    let checked = match kind {
        _ if spelling.len() > key::MAX_LENGTH => Err(BAD_FORMAT),
        MetaVerb::Get if arguments.len() >= MAX_WORDS => {
            Err(&b"CLIENT_ERROR options flags are too long\r\n"[..])
        }
        _ if arguments.len() >= MAX_WORDS => Err(&b"CLIENT_ERROR options flags too long\r\n"[..]),
        _ => rebuild_flags(kind, flags, line, || key::decode(spelling, decoded)),
    };
    let seen = match (checked, length) {
        (Ok(seen), _) => seen,
        (Err(refusal), Some(length)) => return rest.skip_value(length, Command::Answer(refusal)),
        (Err(refusal), None) => return rest.answer(refusal),
    };
    let key = if seen.has(b'b') { decoded } else { spelling };
    if kind == MetaVerb::Get && seen.has(b'k') && key::breaks_lines(key) {
        let start = verb.len() + 1 + spelling.len();
        let flag = line[start..].windows(2).position(|pair| pair == b" k");
        flag.into_iter()
            .for_each(|offset| line[start + offset + 1] = key::KEY_MARK[0]);
    }
    if let Some(length) = length.filter(|&length| length > rest.largest) {
        return rest.skip_value(
            length,
            drop_old_value(key, line, Shape::TooLarge { noreply: false }),
        );
    }
    let request = Request {
        query: Query {
            key,
            line,
            expect: Expect::Meta(kind),
        },
        body: None,
        shape: Shape::Meta {
            quiet: seen.has(b'q'),
        },
    };
    match length {
        Some(length) => rest.with_value(length, request, false),
        None => rest.command(Command::Keyed(request)),
    }
}

fn debug<'a>(
    arguments: &[&'a [u8]],
    rest: Rest<'a>,
    line: &'a mut Vec<u8>,
    decoded: &'a mut Vec<u8>,
) -> Parsed<'a> {
    let Some(&spelling) = arguments.first().filter(|key| key.len() <= key::MAX_LENGTH) else {
        return rest.answer(BAD_FORMAT);
    };
    line.word(b"me").word(spelling);
    let key = match arguments.get(1) {
        Some(&b"b") if !key::decode(spelling, decoded) => return rest.answer(BAD_FORMAT),
        Some(&b"b") if key::breaks_lines(decoded) => {
            return rest.answer(b"CLIENT_ERROR me cannot show a key with a newline\r\n");
        }
        Some(&b"b") => {
            line.word(b"b");
            decoded
        }
        _ => spelling,
    };
    let query = Query {
        key,
        line,
        expect: Expect::Debug,
    };
    rest.command(Command::Keyed(Request {
        query,
        body: None,
        shape: Shape::Meta { quiet: false },
    }))
}

#[derive(Clone, Copy)]
struct Seen(u128);

impl Seen {
    fn has(self, flag: u8) -> bool {
        self.0 >> flag & 1 == 1
    }
}

/// Appends the flags in their plainest spelling and without `q`, or gives memcached's refusal.
fn rebuild_flags(
    kind: MetaVerb,
    flags: &[&[u8]],
    line: &mut Vec<u8>,
    mut decode_key: impl FnMut() -> bool,
) -> Result<Seen, &'static [u8]> {
    let terse = matches!(kind, MetaVerb::Delete | MetaVerb::Arithmetic);
    let refuse = |refusal: &'static [u8]| {
        if terse {
            &b"CLIENT_ERROR invalid or duplicate flag\r\n"[..]
        } else {
            refusal
        }
    };
    let mut seen = Seen(0);
    let mut fault = None;
    let mut mode = None;
    let mut opaque = 0;
    for (&flag, token) in flags.iter().filter_map(|word| word.split_first()) {
        if flag >= 127 || seen.has(flag) {
            return Err(refuse(b"CLIENT_ERROR duplicate flag\r\n"));
        }
        seen.0 |= 1 << flag;
        let refusal: &'static [u8] = match flag {
            b'b' => b"CLIENT_ERROR error decoding key\r\n",
            b'M' => b"CLIENT_ERROR incorrect length for M token\r\n",
            b'J' => b"CLIENT_ERROR invalid numeric initial value\r\n",
            b'D' => b"CLIENT_ERROR invalid numeric delta value\r\n",
            b'F' => fault.unwrap_or(BAD_FORMAT),
            _ => BAD_TOKEN,
        };
        let valid = match flag {
            b'q' | b'P' | b'L' => continue,
            b'b' => decode_key().then(|| line.word(b"b")),
            b'k' | b's' | b't' | b'c' | b'f' | b'v' | b'h' | b'l' | b'u' | b'I' | b'x' => {
                Some(line.word(&[flag]))
            }
            b'N' | b'T' | b'R' => words::exptime(token).map(|number| line.number(&[flag], number)),
            b'F' | b'C' | b'E' | b'J' | b'D' => {
                words::unsigned(token).map(|number| line.number(&[flag], number))
            }
            b'M' => {
                mode = token.first().copied();
                (token.len() == 1).then(|| line.word(&[flag, token[0]]))
            }
            b'O' => {
                opaque = token.len();
                line.word(b"O").extend_from_slice(token);
                continue;
            }
            _ => return Err(refuse(b"CLIENT_ERROR invalid flag\r\n")),
        };
        fault = valid.map_or(Some(refusal), |_| fault);
    }
    match (fault, kind, mode) {
        (Some(refusal), ..) => Err(refuse(refusal)),
        (_, MetaVerb::Set, Some(mode)) if !b"EAPRS".contains(&mode) => {
            Err(b"CLIENT_ERROR invalid mode for ms M token\r\n")
        }
        (_, MetaVerb::Arithmetic, Some(mode)) if !b"I+D-".contains(&mode) => {
            Err(b"CLIENT_ERROR invalid mode for ma M token\r\n")
        }
        _ if opaque > MAX_OPAQUE_LENGTH => Err(b"CLIENT_ERROR opaque token too long\r\n"),
        _ => Ok(seen),
    }
}
