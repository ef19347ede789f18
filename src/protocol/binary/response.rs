//! Binary responses, made from a member's text replies.

use super::header::{BinaryOperation, Echo, HEADER};
use crate::buffer::Buffer;
use crate::protocol::code::Code;
use crate::protocol::outcome::{CopiedItem, Failure, Outcome, TOO_LARGE};
use crate::protocol::reply::Reply;
use crate::protocol::{cas, words};

const RESPONSE_MAGIC: u8 = 0x81;

/// The status codes of a response that memring uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResponseStatus {
    Ok = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    InvalidArguments = 0x04,
    NotStored = 0x05,
    NotANumber = 0x06,
    Forbidden = 0x20,
    UnknownCommand = 0x81,
    OutOfMemory = 0x82,
}

/// One response.
#[derive(Clone, Copy)]
pub struct Packet<'a> {
    pub echo: Echo,
    pub status: ResponseStatus,
    pub cas: u64,
    pub extras: &'a [u8],
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Packet<'a> {
    pub fn ok(echo: Echo) -> Self {
        Self::error(echo, ResponseStatus::Ok)
    }

    /// A response with memcached's text for `status`.
    pub fn error(echo: Echo, status: ResponseStatus) -> Self {
        let text = match status {
            ResponseStatus::Ok => "",
            ResponseStatus::NotFound => "Not found",
            ResponseStatus::Exists => "Data exists for key.",
            ResponseStatus::TooLarge => "Too large.",
            ResponseStatus::InvalidArguments => "Invalid arguments",
            ResponseStatus::NotStored => "Not stored.",
            ResponseStatus::NotANumber => "Non-numeric server-side value for incr or decr",
            ResponseStatus::Forbidden => "Auth failure.",
            ResponseStatus::UnknownCommand => "Unknown command",
            ResponseStatus::OutOfMemory => "Out of memory",
        };
        Self {
            echo,
            status,
            cas: 0,
            extras: &[],
            key: &[],
            value: text.as_bytes(),
        }
    }

    /// Says that no member could be asked. Of the statuses that could mean this, libmemcached keeps
    /// its connection on `OutOfMemory` alone.
    pub fn unavailable(echo: Echo) -> Self {
        Self::error(echo, ResponseStatus::OutOfMemory)
            .with_value(b"A member of the cache is unavailable")
    }

    #[inline]
    pub fn with_value(self, value: &'a [u8]) -> Self {
        Self { value, ..self }
    }

    #[inline]
    fn header(self) -> [u8; HEADER] {
        let mut header = [0; HEADER];
        header[..2].copy_from_slice(&[RESPONSE_MAGIC, self.echo.opcode]);
        header[2..4].copy_from_slice(&(self.key.len() as u16).to_be_bytes());
        header[4] = self.extras.len() as u8;
        header[7] = self.status as u8;
        header[8..12].copy_from_slice(&(self.body_length() as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.echo.opaque);
        header[16..].copy_from_slice(&self.cas.to_be_bytes());
        header
    }

    #[inline]
    pub(super) fn write(self, mut put: impl FnMut(&[u8])) {
        for part in [&self.header(), self.extras, self.key, self.value] {
            put(part);
        }
    }

    fn body_length(self) -> usize {
        self.extras.len() + self.key.len() + self.value.len()
    }

    #[inline]
    pub fn put(self, out: &mut Buffer) {
        out.reserve(HEADER + self.body_length());
        self.write(|bytes| out.put(bytes));
    }
}

/// Takes apart the first response in `bytes`, which the proxy has made itself. Returns `None` if
/// they are text.
pub(in crate::protocol) fn status_and_message(bytes: &[u8]) -> Option<(u8, &[u8])> {
    let (header, message) = bytes.split_first_chunk::<HEADER>()?;
    (header[0] == RESPONSE_MAGIC).then_some((header[7], message))
}

/// Writes the response to a hit up to its value, and returns that value. Returns `None`, and writes
/// nothing, for any other reply.
pub fn render_head<'a>(
    echo: Echo,
    key: &[u8],
    reply: &Reply<'a>,
    salt: u64,
    out: &mut Buffer,
) -> Option<&'a [u8]> {
    let key = retrieved_key(echo.operation(), key)?;
    let value = reply.value?;
    put_hit_head(echo, key, reply, salt, out);
    Some(value)
}

/// For a retrieval, the key that its response has: either `key` or an empty one. `None` for all
/// other operations.
#[inline]
fn retrieved_key(operation: BinaryOperation, key: &[u8]) -> Option<&[u8]> {
    match operation {
        BinaryOperation::Get { key: true } | BinaryOperation::GetAndTouch { key: true } => {
            Some(key)
        }
        BinaryOperation::Get { key: false } | BinaryOperation::GetAndTouch { key: false } => {
            Some(&[])
        }
        _ => None,
    }
}

#[inline]
fn put_hit_head(echo: Echo, key: &[u8], reply: &Reply, salt: u64, out: &mut Buffer) {
    let extras = &(reply.flags() as u32).to_be_bytes();
    let value = reply.value.unwrap_or_default();
    let packet = Packet {
        cas: cas::salted(reply.cas(), salt),
        extras,
        key,
        value,
        ..Packet::ok(echo)
    };
    out.put_all(&[&packet.header(), extras, key]);
}

/// Writes the response that a retrieval of `key` would get for the `item`.
pub fn render_hit(echo: Echo, key: &[u8], item: CopiedItem, out: &mut Buffer) {
    let packet = Packet {
        cas: item.cas,
        extras: &(item.flags as u32).to_be_bytes(),
        key: retrieved_key(echo.operation(), key).unwrap_or_default(),
        value: item.value,
        ..Packet::ok(echo)
    };
    packet.put(out);
}

/// Writes the response to a request for `key`, unless a quiet request gets none.
pub fn render(echo: Echo, key: &[u8], outcome: &Outcome, out: &mut Buffer) {
    let operation = echo.operation();
    let key = retrieved_key(operation, key);
    let (reply, salt) = match outcome {
        Outcome::Reply { reply, salt } => (reply, *salt),
        Outcome::Miss | Outcome::Unavailable(Failure::Miss) => {
            return put_not_found(echo, key, out);
        }
        Outcome::Unavailable(_) => return Packet::unavailable(echo).put(out),
    };
    match status(operation, reply) {
        ResponseStatus::Ok if key.is_none() && echo.is_quiet() => {}
        ResponseStatus::Ok => {
            put_success(echo, operation, key.unwrap_or_default(), reply, salt, out);
        }
        ResponseStatus::NotFound => put_not_found(echo, key, out),
        status => Packet::error(echo, status).put(out),
    }
}

/// `key` is from [`retrieved_key`].
#[inline]
fn put_not_found(echo: Echo, key: Option<&[u8]>, out: &mut Buffer) {
    let packet = Packet::error(echo, ResponseStatus::NotFound);
    match key {
        Some(_) if echo.is_quiet() => {}
        None | Some([]) => packet.put(out),
        Some(key) => Packet {
            key,
            value: &[],
            ..packet
        }
        .put(out),
    }
}

#[inline]
fn put_success(
    echo: Echo,
    operation: BinaryOperation,
    key: &[u8],
    reply: &Reply,
    salt: u64,
    out: &mut Buffer,
) {
    let value = reply.value.unwrap_or_default();
    let with_cas = || Packet {
        cas: cas::salted(reply.cas(), salt),
        ..Packet::ok(echo)
    };
    match operation {
        BinaryOperation::Get { .. }
        | BinaryOperation::GetAndTouch { .. }
        | BinaryOperation::Touch => {
            out.reserve(HEADER + size_of::<u32>() + key.len() + value.len());
            put_hit_head(echo, key, reply, salt, out);
            out.put(value);
        }
        BinaryOperation::Increment | BinaryOperation::Decrement => {
            let number = words::digits(value).unwrap_or(0);
            with_cas().with_value(&number.to_be_bytes()).put(out);
        }
        _ => with_cas().put(out),
    }
}

/// The status that memcached gives to `operation` where the text protocol has this `reply`.
fn status(operation: BinaryOperation, reply: &Reply) -> ResponseStatus {
    match (reply.code(), operation) {
        (Code::Value | Code::Done, _) => ResponseStatus::Ok,
        (Code::Miss | Code::NotFound, _) | (Code::NotStored, BinaryOperation::Replace) => {
            ResponseStatus::NotFound
        }
        (Code::Exists, _) | (Code::NotStored, BinaryOperation::Add) => ResponseStatus::Exists,
        (Code::NotStored, _) => ResponseStatus::NotStored,
        (Code::ClientError, BinaryOperation::Increment | BinaryOperation::Decrement) => {
            ResponseStatus::NotANumber
        }
        (Code::ClientError, _) => ResponseStatus::InvalidArguments,
        _ if reply.raw == TOO_LARGE => ResponseStatus::TooLarge,
        _ => ResponseStatus::OutOfMemory,
    }
}
