//! Binary responses, made from a member's text replies.

use super::header::{Echo, HEADER, Operation};
use crate::buffer::Buffer;
use crate::protocol::code::Code;
use crate::protocol::outcome::{Failure, Outcome, TOO_LARGE};
use crate::protocol::reply::Reply;
use crate::protocol::{cas, words};

const RESPONSE_MAGIC: u8 = 0x81;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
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

#[derive(Clone, Copy)]
pub struct Packet<'a> {
    pub echo: Echo,
    pub status: Status,
    pub cas: u64,
    pub extras: &'a [u8],
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl Packet<'_> {
    pub fn ok(echo: Echo) -> Self {
        Self::error(echo, Status::Ok)
    }

    pub fn error(echo: Echo, status: Status) -> Self {
        let text = match status {
            Status::Ok => "",
            Status::NotFound => "Not found",
            Status::Exists => "Data exists for key.",
            Status::TooLarge => "Too large.",
            Status::InvalidArguments => "Invalid arguments",
            Status::NotStored => "Not stored.",
            Status::NotANumber => "Non-numeric server-side value for incr or decr",
            Status::Forbidden => "Auth failure.",
            Status::UnknownCommand => "Unknown command",
            Status::OutOfMemory => "Out of memory",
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

    /// Of the statuses that could mean this, libmemcached keeps its connection on `OutOfMemory` alone.
    pub fn unavailable(echo: Echo) -> Self {
        Self {
            value: b"A member of the cache is unavailable",
            ..Self::error(echo, Status::OutOfMemory)
        }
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

/// Writes the response to a hit up to its value, and returns that value.
pub fn render_head<'a>(
    echo: Echo,
    key: &[u8],
    reply: &Reply<'a>,
    salt: u64,
    out: &mut Buffer,
) -> Option<&'a [u8]> {
    let (Operation::Get { key: keyed } | Operation::GetAndTouch { key: keyed }) = echo.operation()
    else {
        return None;
    };
    let value = reply.value?;
    put_hit_head(echo, if keyed { key } else { &[] }, reply, salt, out);
    Some(value)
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

pub fn render(echo: Echo, key: &[u8], outcome: &Outcome, out: &mut Buffer) {
    let operation = echo.operation();
    let (retrieves, key) = match operation {
        Operation::Get { key: wanted } | Operation::GetAndTouch { key: wanted } => {
            (true, if wanted { key } else { &[] })
        }
        _ => (false, &[][..]),
    };
    let (status, reply, salt) = match outcome {
        Outcome::Reply { reply, salt } => (status(operation, reply), Some(reply), *salt),
        Outcome::Miss => (Status::NotFound, None, 0),
        Outcome::Unavailable(Failure::Miss) => (Status::NotFound, None, 0),
        Outcome::Unavailable(_) => return Packet::unavailable(echo).put(out),
    };
    match (status, reply) {
        (Status::NotFound, _) if retrieves && echo.is_quiet() => {}
        (Status::NotFound, _) if !key.is_empty() => Packet {
            key,
            value: &[],
            ..Packet::error(echo, status)
        }
        .put(out),
        (Status::Ok, _) if !retrieves && echo.is_quiet() => {}
        (Status::Ok, Some(reply)) => {
            let value = reply.value.unwrap_or_default();
            let packet = || Packet {
                cas: cas::salted(reply.cas(), salt),
                ..Packet::ok(echo)
            };
            match operation {
                Operation::Get { .. } | Operation::GetAndTouch { .. } | Operation::Touch => {
                    out.reserve(HEADER + size_of::<u32>() + key.len() + value.len());
                    put_hit_head(echo, key, reply, salt, out);
                    out.put(value);
                }
                Operation::Increment | Operation::Decrement => {
                    Packet {
                        value: &words::digits(value).unwrap_or(0).to_be_bytes(),
                        ..packet()
                    }
                    .put(out);
                }
                _ => packet().put(out),
            }
        }
        _ => Packet::error(echo, status).put(out),
    }
}

fn status(operation: Operation, reply: &Reply) -> Status {
    match (reply.code(), operation) {
        (Code::Value | Code::Done, _) => Status::Ok,
        (Code::Miss | Code::NotFound, _) | (Code::NotStored, Operation::Replace) => {
            Status::NotFound
        }
        (Code::Exists, _) | (Code::NotStored, Operation::Add) => Status::Exists,
        (Code::NotStored, _) => Status::NotStored,
        (Code::ClientError, Operation::Increment | Operation::Decrement) => Status::NotANumber,
        (Code::ClientError, _) => Status::InvalidArguments,
        _ if reply.raw == TOO_LARGE => Status::TooLarge,
        _ => Status::OutOfMemory,
    }
}
