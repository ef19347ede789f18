//! Parses the meta commands, and rebuilds each in a form that its member always answers.

use super::command::{Command, Request, Shape};
use super::key;
use super::parse::{BAD_FORMAT, ERROR, Parsed, Rest, Scratch, drop_old_value};
use super::query::{Expect, MetaVerb, Query};
use super::words::{self, Line};

/// memcached 1.6.18's limit; later releases take one more.
pub(super) const MAX_WORDS: usize = 19;
const MAX_OPAQUE_LENGTH: usize = 31;
const BAD_TOKEN: &[u8] = b"CLIENT_ERROR bad token in command line format\r\n";

/// Parses `mg`, `ms`, `md`, `ma` or `me`.
pub(super) fn parse<'a>(
    verb: &[u8],
    arguments: &[&'a [u8]],
    rest: Rest<'a>,
    scratch: &'a mut Scratch,
) -> Parsed<'a> {
    let Scratch { line, key: decoded } = scratch;
    let Some(kind) = MetaVerb::of_name(verb) else {
        return debug(arguments, rest, line, decoded);
    };

    // `spelling` is the key as it stands on the line, which may be in base64.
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

    let checked = check_sizes(kind, arguments.len(), spelling)
        .and_then(|()| rebuild_flags(kind, flags, line, || key::decode(spelling, decoded)));
    let seen = match checked {
        Ok(seen) => seen,
        Err(refusal) => {
            return match length {
                Some(length) => rest.skip_value(length, Command::Answer(refusal)),
                None => rest.answer(refusal),
            };
        }
    };

    let key = if seen.has(b'b') { decoded } else { spelling };
    if kind == MetaVerb::Get && seen.has(b'k') && key::breaks_lines(key) {
        let flags_start = verb.len() + 1 + spelling.len();
        replace_key_flag(&mut line[flags_start..]);
    }
    if let Some(length) = length
        && length > rest.largest
    {
        let deletion = drop_old_value(key, line, Shape::TooLarge { noreply: false });
        return rest.skip_value(length, deletion);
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

/// Gives memcached's refusal of a key that is too long, or of too many arguments.
fn check_sizes(kind: MetaVerb, arguments: usize, spelling: &[u8]) -> Result<(), &'static [u8]> {
    if spelling.len() > key::MAX_LENGTH {
        Err(BAD_FORMAT)
    } else if arguments < MAX_WORDS {
        Ok(())
    } else if kind == MetaVerb::Get {
        Err(b"CLIENT_ERROR options flags are too long\r\n")
    } else {
        Err(b"CLIENT_ERROR options flags too long\r\n")
    }
}

/// Puts [`key::KEY_MARK`] in place of the flag `k`, so that the member does not return the key.
fn replace_key_flag(flags: &mut [u8]) {
    if let Some(space) = flags.windows(2).position(|pair| pair == b" k") {
        flags[space + 1] = key::KEY_MARK[0];
    }
}

/// Parses `me`.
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

/// The flags that a command has, with one bit for each ASCII character.
#[derive(Clone, Copy)]
struct Seen(u128);

impl Seen {
    fn add(&mut self, flag: u8) {
        self.0 |= 1 << flag;
    }

    fn has(self, flag: u8) -> bool {
        (self.0 >> flag) & 1 == 1
    }
}

/// Appends the flags in their plainest spelling and without `q`, or gives memcached's refusal.
fn rebuild_flags(
    kind: MetaVerb,
    flags: &[&[u8]],
    line: &mut Vec<u8>,
    mut decode_key: impl FnMut() -> bool,
) -> Result<Seen, &'static [u8]> {
    // `md` and `ma` have one refusal for nearly every mistake in their flags.
    let refuse = |refusal: &'static [u8]| -> &'static [u8] {
        match kind {
            MetaVerb::Delete | MetaVerb::Arithmetic => {
                b"CLIENT_ERROR invalid or duplicate flag\r\n"
            }
            MetaVerb::Get | MetaVerb::Set => refusal,
        }
    };
    let mut seen = Seen(0);
    let mut bad_token = None;
    let mut mode = None;
    let mut opaque_length = 0;
    for (&flag, token) in flags.iter().filter_map(|word| word.split_first()) {
        if flag >= 127 || seen.has(flag) {
            return Err(refuse(b"CLIENT_ERROR duplicate flag\r\n"));
        }
        seen.add(flag);

        // `None` if the flag's token is not valid.
        let rebuilt = match flag {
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
                opaque_length = token.len();
                line.word(b"O").extend_from_slice(token);
                continue;
            }
            _ => return Err(refuse(b"CLIENT_ERROR invalid flag\r\n")),
        };
        if rebuilt.is_none() {
            bad_token = Some(refusal_of_token(flag, bad_token));
        }
    }

    if let Some(refusal) = bad_token {
        return Err(refuse(refusal));
    }
    match (kind, mode) {
        (MetaVerb::Set, Some(mode)) if !b"EAPRS".contains(&mode) => {
            Err(b"CLIENT_ERROR invalid mode for ms M token\r\n")
        }
        (MetaVerb::Arithmetic, Some(mode)) if !b"I+D-".contains(&mode) => {
            Err(b"CLIENT_ERROR invalid mode for ma M token\r\n")
        }
        _ if opaque_length > MAX_OPAQUE_LENGTH => Err(b"CLIENT_ERROR opaque token too long\r\n"),
        _ => Ok(seen),
    }
}

/// memcached's refusal of a bad token for `flag`. It replaces the refusal of an `earlier` token,
/// except that `F` has none of its own.
fn refusal_of_token(flag: u8, earlier: Option<&'static [u8]>) -> &'static [u8] {
    match flag {
        b'b' => b"CLIENT_ERROR error decoding key\r\n",
        b'M' => b"CLIENT_ERROR incorrect length for M token\r\n",
        b'J' => b"CLIENT_ERROR invalid numeric initial value\r\n",
        b'D' => b"CLIENT_ERROR invalid numeric delta value\r\n",
        b'F' => earlier.unwrap_or(BAD_FORMAT),
        _ => BAD_TOKEN,
    }
}
