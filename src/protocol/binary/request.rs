//! Binary requests, translated to the text and meta commands that members are sent.

use super::header::{Echo, HEADER, Operation};
use super::response::{Packet, Status};
use crate::protocol::command::{Broadcast, Command, Login, Request, Shape, VERSION};
use crate::protocol::key;
use crate::protocol::parse::{MAX_LOGIN_LENGTH, Parsed, Scratch, drop_old_value};
use crate::protocol::query::{Expect, MetaVerb, Query};
use crate::protocol::words::Line;

pub const REQUEST_MAGIC: u8 = 0x80;
const SASL_LIST_MECHANISMS: u8 = 0x20;
const SASL_AUTH: u8 = 0x21;
/// As the expiry time of an increment: do not create a missing counter.
const NO_INITIAL: u32 = u32::MAX;

/// A big-endian number, or zero if `bytes` ends before it.
fn field(bytes: &[u8], start: usize, size: usize) -> u64 {
    bytes
        .get(start..start + size)
        .unwrap_or_default()
        .iter()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// Text has 31 bits for an expiry time; anything later is as good as the latest.
fn exptime(extras: &[u8], start: usize) -> i32 {
    field(extras, start, 4).try_into().unwrap_or(i32::MAX)
}

fn local<'a>(packet: Packet, line: &'a mut Vec<u8>) -> &'a [u8] {
    line.clear();
    packet.write(|bytes| line.extend_from_slice(bytes));
    line
}

/// For a client that has yet to give a password. As with memcached, it may only do that, or ask for the version.
pub(in crate::protocol) fn parse_locked<'a>(
    input: &'a [u8],
    scratch: &'a mut Scratch,
) -> Parsed<'a> {
    match input
        .first_chunk::<HEADER>()
        .map(|header| (header[0], Echo::of(header)))
    {
        Some((REQUEST_MAGIC, echo))
            if !matches!(echo.operation(), Operation::Sasl | Operation::Version) =>
        {
            Parsed::Command(
                Command::Close(local(
                    Packet::error(echo, Status::Forbidden),
                    &mut scratch.line,
                )),
                HEADER,
            )
        }
        _ => parse(input, 0, scratch),
    }
}

#[inline]
pub(in crate::protocol) fn parse<'a>(
    input: &'a [u8],
    max_value_size: usize,
    scratch: &'a mut Scratch,
) -> Parsed<'a> {
    use Operation::*;

    let Some(header) = input.first_chunk::<HEADER>() else {
        return Parsed::Need(HEADER);
    };
    if header[0] != REQUEST_MAGIC {
        return Parsed::Command(Command::Close(b""), HEADER);
    }
    let echo = Echo::of(header);
    let key_length = field(header, 2, 2) as usize;
    let extras_length = usize::from(header[4]);
    let whole = HEADER + field(header, 8, 4) as usize;
    let value_start = HEADER + extras_length + key_length;
    let line = &mut scratch.line;
    let close = |status, line| {
        Parsed::Command(
            Command::Close(local(Packet::error(echo, status), line)),
            HEADER,
        )
    };
    let answer = |packet, line| Parsed::Command(Command::Answer(local(packet, line)), whole);

    let Some(length) = whole.checked_sub(value_start) else {
        return close(Status::UnknownCommand, line);
    };
    let operation = echo.operation();
    let well_formed = key_length <= key::MAX_LENGTH
        && match operation {
            Version | Noop | Quit => whole == HEADER,
            Flush => key_length == 0 && length == 0 && matches!(extras_length, 0 | 4),
            Stat => extras_length == 0,
            Sasl | GetConfig | Unknown => true,
            _ if key_length == 0 => false,
            Set | Add | Replace => extras_length == 8,
            Append | Prepend => extras_length == 0,
            Get { .. } | Delete => extras_length == 0 && length == 0,
            Increment | Decrement => extras_length == 20 && length == 0,
            Touch | GetAndTouch { .. } => extras_length == 4,
        };
    if !well_formed {
        return close(Status::InvalidArguments, line);
    }
    let Some(front) = input.get(HEADER..value_start) else {
        return Parsed::Need(value_start);
    };
    let (extras, key) = front.split_at(extras_length);
    let shape = Shape::Binary(echo);
    let cas = field(header, 16, 8);

    let (verb, body) = match operation {
        Get { .. } if key::is_plain(key) => {
            let query = Query {
                key,
                line: &[],
                expect: Expect::Values { cas: true },
            };
            return Parsed::Command(
                Command::Keyed(Request {
                    query,
                    body: None,
                    shape,
                }),
                whole,
            );
        }
        Noop => return answer(Packet::ok(echo), line),
        Version => {
            return answer(
                Packet {
                    value: VERSION.as_bytes(),
                    ..Packet::ok(echo)
                },
                line,
            );
        }
        Quit if echo.is_quiet() => return Parsed::Command(Command::Close(b""), whole),
        Quit => return Parsed::Command(Command::Close(local(Packet::ok(echo), line)), whole),
        Flush => {
            return Parsed::Command(
                Command::Broadcast(
                    Broadcast::Flush {
                        delay: exptime(extras, 0),
                    },
                    shape,
                ),
                whole,
            );
        }
        Stat => {
            return match Broadcast::stats(key) {
                Some(stats) => Parsed::Command(Command::Broadcast(stats, shape), whole),
                None => answer(Packet::error(echo, Status::NotFound), line),
            };
        }
        Sasl if length > MAX_LOGIN_LENGTH => {
            return Parsed::Command(Command::Login(Login::Sasl(echo, None)), whole);
        }
        Sasl => {
            let Some(message) = input.get(value_start..whole) else {
                return Parsed::Need(whole);
            };
            return Parsed::Command(Command::Login(parse_sasl(echo, key, message)), whole);
        }
        GetConfig if key == b"cluster" => {
            return Parsed::Command(Command::DescribeCluster(shape), whole);
        }
        GetConfig | Unknown => return answer(Packet::error(echo, Status::UnknownCommand), line),
        _ if !key::is_addressable(key) => {
            let value = b"memring limits a key with a space, newline or NUL to 186 bytes";
            return answer(
                Packet {
                    value,
                    ..Packet::error(echo, Status::InvalidArguments)
                },
                line,
            );
        }
        Set if length > max_value_size => {
            return Parsed::Command(
                drop_old_value(key, line, Shape::BinaryTooLarge(echo)),
                whole,
            );
        }
        Add | Replace | Append | Prepend if length > max_value_size => {
            return answer(Packet::error(echo, Status::TooLarge), line);
        }
        Set | Add | Replace | Append | Prepend => match input.get(value_start..whole) {
            None => return Parsed::Need(whole),
            body => (MetaVerb::Set, body),
        },
        Get { .. } | GetAndTouch { .. } | Touch => (MetaVerb::Get, None),
        Delete => (MetaVerb::Delete, None),
        Increment | Decrement => (MetaVerb::Arithmetic, None),
    };
    key::begin_meta(line, verb.name(), key, body.map(<[u8]>::len));
    put_flags(line, operation, extras, cas);
    let query = Query {
        key,
        line,
        expect: Expect::Meta(verb),
    };
    Parsed::Command(Command::Keyed(Request { query, body, shape }), whole)
}

/// PLAIN's message is three parts with a NUL between them. The first, whom to act as, means nothing here.
fn parse_sasl<'a>(echo: Echo, mechanism: &[u8], message: &'a [u8]) -> Login<'a> {
    let mut parts = message.splitn(3, |&byte| byte == 0).skip(1);
    match echo.opcode {
        SASL_LIST_MECHANISMS => Login::Mechanisms(echo),
        opcode => Login::Sasl(
            echo,
            parts
                .next()
                .zip(parts.next())
                .filter(|_| opcode == SASL_AUTH && mechanism == b"PLAIN"),
        ),
    }
}

fn put_flags(line: &mut Vec<u8>, operation: Operation, extras: &[u8], cas: u64) {
    use Operation::*;

    match operation {
        Get { .. } => line.word(b"f c v"),
        GetAndTouch { .. } => line.word(b"f c v").number(b"T", exptime(extras, 0)),
        Touch => line.word(b"f c").number(b"T", exptime(extras, 0)),
        Set | Add | Replace => line
            .word(b"c")
            .number(b"F", field(extras, 0, 4))
            .number(b"T", exptime(extras, 4)),
        Append => line.word(b"c MA"),
        Prepend => line.word(b"c MP"),
        Increment => line.word(b"c v").number(b"D", field(extras, 0, 8)),
        Decrement => line.word(b"c v MD").number(b"D", field(extras, 0, 8)),
        _ => line,
    };
    match operation {
        // With a cas, each of the three is a compare-and-swap.
        Add if cas == 0 => line.word(b"ME"),
        Replace if cas == 0 => line.word(b"MR"),
        Increment | Decrement if field(extras, 16, 4) != u64::from(NO_INITIAL) => line
            .number(b"N", exptime(extras, 16))
            .number(b"J", field(extras, 8, 8)),
        _ => line,
    };
    if cas != 0 && !matches!(operation, Get { .. } | GetAndTouch { .. } | Touch) {
        line.number(b"C", cas);
    }
}
