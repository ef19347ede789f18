//! Binary requests, translated to the text and meta commands that members are sent.

use super::header::{BinaryOperation, Echo, HEADER};
use super::response::{Packet, ResponseStatus};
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
    let digits = bytes.get(start..start + size).unwrap_or_default();
    digits
        .iter()
        .fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// The expiry time at `start` in `extras`. Text has 31 bits for it, and anything later is as good
/// as the latest.
fn exptime(extras: &[u8], start: usize) -> i32 {
    field(extras, start, 4).try_into().unwrap_or(i32::MAX)
}

/// Writes a response that the proxy makes itself to `line`, and returns its bytes.
fn local<'a>(packet: Packet, line: &'a mut Vec<u8>) -> &'a [u8] {
    line.clear();
    packet.write(|bytes| line.extend_from_slice(bytes));
    line
}

/// Answers with an error, and closes the connection.
fn refuse(echo: Echo, status: ResponseStatus, line: &mut Vec<u8>) -> Parsed<'_> {
    let response = local(Packet::error(echo, status), line);
    Parsed::Command(Command::Close(response), HEADER)
}

/// The lengths of the three parts that follow a request's header, in this order.
#[derive(Clone, Copy)]
struct Lengths {
    extras: usize,
    key: usize,
    value: usize,
}

impl Lengths {
    /// Whether a request for `operation` may have parts of these lengths.
    #[inline]
    fn suit(self, operation: BinaryOperation) -> bool {
        use BinaryOperation::*;

        let Self { extras, key, value } = self;
        match operation {
            _ if key > key::MAX_LENGTH => false,
            Version | Noop | Quit => extras + key + value == 0,
            Flush => key == 0 && value == 0 && matches!(extras, 0 | 4),
            Stat => extras == 0,
            Sasl | GetConfig | Unknown => true,
            _ if key == 0 => false,
            Set | Add | Replace => extras == 8,
            Append | Prepend => extras == 0,
            Get { .. } | Delete => extras == 0 && value == 0,
            Increment | Decrement => extras == 20 && value == 0,
            Touch | GetAndTouch { .. } => extras == 4,
        }
    }
}

/// A well-formed request that has arrived at least up to its value.
#[derive(Clone, Copy)]
struct Frame<'a> {
    echo: Echo,
    cas: u64,
    extras: &'a [u8],
    key: &'a [u8],
    /// `None` until all of the value has arrived.
    value: Option<&'a [u8]>,
    value_length: usize,
    /// The size of the whole request.
    whole: usize,
}

impl<'a> Frame<'a> {
    #[inline]
    fn command(self, command: Command<'a>) -> Parsed<'a> {
        Parsed::Command(command, self.whole)
    }

    #[inline]
    fn request(self, query: Query<'a>, body: Option<&'a [u8]>) -> Parsed<'a> {
        let shape = Shape::Binary(self.echo);
        self.command(Command::Keyed(Request { query, body, shape }))
    }

    /// The proxy answers by itself.
    fn answer(self, packet: Packet, line: &'a mut Vec<u8>) -> Parsed<'a> {
        self.command(Command::Answer(local(packet, line)))
    }
}

/// Parses the request of a client that has yet to give a password. As with memcached, such a client
/// may only do that, or ask for the version.
pub(in crate::protocol) fn parse_locked<'a>(
    input: &'a [u8],
    scratch: &'a mut Scratch,
) -> Parsed<'a> {
    if let Some(header) = input.first_chunk::<HEADER>()
        && header[0] == REQUEST_MAGIC
    {
        let echo = Echo::of(header);
        if !matches!(
            echo.operation(),
            BinaryOperation::Sasl | BinaryOperation::Version
        ) {
            return refuse(echo, ResponseStatus::Forbidden, &mut scratch.line);
        }
    }
    parse(input, 0, scratch)
}

/// Parses the request that `input` begins with.
#[inline]
pub(in crate::protocol) fn parse<'a>(
    input: &'a [u8],
    max_value_size: usize,
    scratch: &'a mut Scratch,
) -> Parsed<'a> {
    let Some(header) = input.first_chunk::<HEADER>() else {
        return Parsed::Need(HEADER);
    };
    if header[0] != REQUEST_MAGIC {
        return Parsed::Command(Command::Close(b""), HEADER);
    }
    let echo = Echo::of(header);
    let operation = echo.operation();
    let line = &mut scratch.line;

    let key_length = field(header, 2, 2) as usize;
    let extras_length = usize::from(header[4]);
    let whole = HEADER + field(header, 8, 4) as usize;
    let value_start = HEADER + extras_length + key_length;
    let Some(value_length) = whole.checked_sub(value_start) else {
        return refuse(echo, ResponseStatus::UnknownCommand, line);
    };
    let lengths = Lengths {
        extras: extras_length,
        key: key_length,
        value: value_length,
    };
    if !lengths.suit(operation) {
        return refuse(echo, ResponseStatus::InvalidArguments, line);
    }

    let Some(front) = input.get(HEADER..value_start) else {
        return Parsed::Need(value_start);
    };
    let (extras, key) = front.split_at(extras_length);
    let frame = Frame {
        echo,
        cas: field(header, 16, 8),
        extras,
        key,
        value: input.get(value_start..whole),
        value_length,
        whole,
    };
    translate(frame, operation, max_value_size, line)
}

/// The command that a request stands for.
#[inline]
fn translate<'a>(
    frame: Frame<'a>,
    operation: BinaryOperation,
    max_value_size: usize,
    line: &'a mut Vec<u8>,
) -> Parsed<'a> {
    use BinaryOperation::*;

    let Frame { echo, key, .. } = frame;
    let shape = Shape::Binary(echo);
    let verb = match operation {
        // A plain `gets` can be merged with its neighbours, which an `mg` cannot.
        Get { .. } if key::is_plain(key) => {
            let query = Query {
                key,
                line: &[],
                expect: Expect::Values { cas: true },
            };
            return frame.request(query, None);
        }
        Get { .. } | GetAndTouch { .. } | Touch => MetaVerb::Get,
        Set | Add | Replace | Append | Prepend => MetaVerb::Set,
        Delete => MetaVerb::Delete,
        Increment | Decrement => MetaVerb::Arithmetic,

        Noop => return frame.answer(Packet::ok(echo), line),
        Version => return frame.answer(Packet::ok(echo).with_value(VERSION.as_bytes()), line),
        Quit if echo.is_quiet() => return frame.command(Command::Close(b"")),
        Quit => return frame.command(Command::Close(local(Packet::ok(echo), line))),
        Flush => {
            let delay = exptime(frame.extras, 0);
            return frame.command(Command::Broadcast(Broadcast::Flush { delay }, shape));
        }
        Stat => {
            return match Broadcast::stats(key) {
                Some(stats) => frame.command(Command::Broadcast(stats, shape)),
                None => frame.answer(Packet::error(echo, ResponseStatus::NotFound), line),
            };
        }
        Sasl => return translate_sasl(frame),
        GetConfig if key == b"cluster" => return frame.command(Command::DescribeCluster(shape)),
        GetConfig | Unknown => {
            return frame.answer(Packet::error(echo, ResponseStatus::UnknownCommand), line);
        }
    };

    if !key::is_addressable(key) {
        let text = b"memring limits a key with a space, newline or NUL to 186 bytes";
        let refusal = Packet::error(echo, ResponseStatus::InvalidArguments).with_value(text);
        return frame.answer(refusal, line);
    }

    let mut body = None;
    if verb == MetaVerb::Set {
        if frame.value_length > max_value_size {
            return match operation {
                Set => frame.command(drop_old_value(key, line, Shape::BinaryTooLarge(echo))),
                _ => frame.answer(Packet::error(echo, ResponseStatus::TooLarge), line),
            };
        }
        if frame.value.is_none() {
            return Parsed::Need(frame.whole);
        }
        body = frame.value;
    }

    key::begin_meta(line, verb.name(), key, body.map(<[u8]>::len));
    put_flags(line, operation, frame.extras, frame.cas);
    let expect = Expect::Meta(verb);
    frame.request(Query { key, line, expect }, body)
}

/// The login that a SASL request stands for. The request's key names the mechanism.
fn translate_sasl(frame: Frame<'_>) -> Parsed<'_> {
    let echo = frame.echo;
    if frame.value_length > MAX_LOGIN_LENGTH {
        return frame.command(Command::Login(Login::Sasl(echo, None)));
    }
    let Some(message) = frame.value else {
        return Parsed::Need(frame.whole);
    };

    let login = match echo.opcode {
        SASL_LIST_MECHANISMS => Login::Mechanisms(echo),
        SASL_AUTH if frame.key == b"PLAIN" => Login::Sasl(echo, user_and_password(message)),
        _ => Login::Sasl(echo, None),
    };
    frame.command(Command::Login(login))
}

/// PLAIN's message is three parts with a NUL between them. The first, whom to act as, means nothing
/// here.
fn user_and_password(message: &[u8]) -> Option<(&[u8], &[u8])> {
    let mut parts = message.splitn(3, |&byte| byte == 0).skip(1);
    let user = parts.next()?;
    let password = parts.next()?;
    Some((user, password))
}

/// Appends the meta flags that have the effect of `operation`, and return what its response needs.
fn put_flags(line: &mut Vec<u8>, operation: BinaryOperation, extras: &[u8], cas: u64) {
    use BinaryOperation::*;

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

    // With a cas, `Set`, `Add` and `Replace` are all a compare-and-swap, and need no mode.
    if operation == Add && cas == 0 {
        line.word(b"ME");
    }
    if operation == Replace && cas == 0 {
        line.word(b"MR");
    }

    let is_arithmetic = matches!(operation, Increment | Decrement);
    if is_arithmetic && field(extras, 16, 4) != u64::from(NO_INITIAL) {
        line.number(b"N", exptime(extras, 16));
        line.number(b"J", field(extras, 8, 8));
    }

    if cas != 0 && !matches!(operation, Get { .. } | GetAndTouch { .. } | Touch) {
        line.number(b"C", cas);
    }
}
