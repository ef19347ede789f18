//! The stream from an old owner's keeper to a new owner's.
//!
//! Copies pass through the new owner's keeper so that it can cut a sender off. A sender that wrote
//! to memcached directly could be paused, and overwrite a newer value long after the handoff had
//! gone on without it.
//!
//! ```text
//! old owner                                  new owner
//! Hello, as a line of JSON ────────────────►
//!                          ◄──────────────── ACK, once its inbox is open for that handoff
//! Store, Delete, ..., Sync ────────────────►
//!                          ◄──────────────── ACK, once memcached has taken all before it
//! Store, Delete, ..., Done ────────────────►
//!                          ◄──────────────── ACK
//! ```
//!
//! Every reader here takes a slice of bytes as well as a socket.

use std::io;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::handoff::{self, EpochId, Pulse};
use crate::membership::Identity;
use crate::security::name_cause;

pub const ACK: u8 = b'+';
/// The limit on a login, a [`FirstLine`] and a pulse.
pub const MAX_LINE_LENGTH: u64 = 4096;
const PULSE_QUERY: &[u8] = b"pulse\n";
const HEADER_LENGTH: usize = 18;
/// This bit of the kind says that four bytes with a [`Usage`] follow the header.
const HAS_USAGE: u8 = 0x80;
/// The top bit of those four bytes. The other bits are the idle time.
const WAS_READ: u32 = 1 << 31;

/// Says who sends copies, and for which handoff.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hello {
    pub handoff: EpochId,
    pub from: Identity,
}

/// What the connecting keeper wants. The line follows any logins.
#[derive(Debug, PartialEq, Eq)]
pub enum FirstLine {
    /// Messages with copies follow.
    Hello(Hello),
    /// The keeper answers with its pulse, and closes. A keeper of format 1.0 only closes.
    PulseQuery,
}

impl FirstLine {
    pub fn encode(&self) -> Vec<u8> {
        match self {
            Self::Hello(hello) => {
                let mut line = handoff::encode(hello);
                line.push(b'\n');
                line
            }
            Self::PulseQuery => PULSE_QUERY.to_vec(),
        }
    }

    pub fn decode(line: &[u8]) -> io::Result<Self> {
        if line == PULSE_QUERY {
            return Ok(Self::PulseQuery);
        }
        let hello = handoff::decode(line).map_err(io::Error::other)?;
        Ok(Self::Hello(hello))
    }
}

/// Reads the answer to [`FirstLine::PulseQuery`].
pub async fn read_pulse(stream: impl AsyncRead + Unpin) -> io::Result<Pulse> {
    let mut answer = Vec::new();
    let mut limited = stream.take(MAX_LINE_LENGTH);
    limited.read_to_end(&mut answer).await.map_err(name_cause)?;
    handoff::decode(&answer).map_err(io::Error::other)
}

/// Waits for the new owner's next [`ACK`].
pub async fn read_ack(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
    match stream.read_u8().await.map_err(name_cause)? {
        ACK => Ok(()),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageKind {
    /// Asks only for an [`ACK`].
    Sync = 0,
    /// The sender serves its moving keys no more, and has sent the last value of each.
    Done = 1,
    /// The new owner must drop any earlier copy of the key.
    Delete = 2,
    Store = 3,
    /// Stores under a key in base64. memcached remembers that spelling, and returns the key in it.
    StoreEncoded = 4,
}

impl MessageKind {
    fn from_byte(byte: u8) -> Option<Self> {
        match byte {
            0 => Some(Self::Sync),
            1 => Some(Self::Done),
            2 => Some(Self::Delete),
            3 => Some(Self::Store),
            4 => Some(Self::StoreEncoded),
            _ => None,
        }
    }

    /// Whether the message has no key, and asks for all before it to be confirmed.
    pub fn needs_ack(self) -> bool {
        matches!(self, Self::Sync | Self::Done)
    }
}

/// How an item was used at its old owner. A full new owner judges by this whether to take it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// Some client has read the value.
    pub was_read: bool,
    /// Seconds since memcached last recorded a use.
    pub idle: u32,
}

impl Usage {
    fn to_bits(self) -> u32 {
        let was_read = if self.was_read { WAS_READ } else { 0 };
        was_read | self.idle.min(!WAS_READ)
    }

    fn from_bits(bits: u32) -> Self {
        Self {
            was_read: bits & WAS_READ != 0,
            idle: bits & !WAS_READ,
        }
    }
}

/// What precedes a message's key and value, in the order of the fields. Numbers are big-endian.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MessageHeader {
    pub kind: MessageKind,
    pub key_length: u8,
    /// Seconds left, or zero for no limit.
    pub ttl: u32,
    pub value_length: u32,
    /// The item's client flags.
    pub flags: u64,
    /// A keeper of format 1.0 must not be sent a usage, which it does not understand.
    pub usage: Option<Usage>,
}

impl MessageHeader {
    /// A header that says nothing but its kind.
    pub fn of(kind: MessageKind) -> Self {
        Self {
            kind,
            key_length: 0,
            ttl: 0,
            value_length: 0,
            flags: 0,
            usage: None,
        }
    }

    /// Appends a whole message to `out`. The lengths are taken from `key` and `value`.
    pub fn put(mut self, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
        self.key_length = key.len() as u8;
        self.value_length = value.len() as u32;
        self.encode(out);
        out.extend_from_slice(key);
        out.extend_from_slice(value);
    }

    /// Appends the header alone to `out`.
    pub fn encode(self, out: &mut Vec<u8>) {
        let has_usage = if self.usage.is_some() { HAS_USAGE } else { 0 };
        out.push(self.kind as u8 | has_usage);
        out.push(self.key_length);
        out.extend(self.ttl.to_be_bytes());
        out.extend(self.value_length.to_be_bytes());
        out.extend(self.flags.to_be_bytes());
        if let Some(usage) = self.usage {
            out.extend(usage.to_bits().to_be_bytes());
        }
    }

    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut bytes = [0; HEADER_LENGTH];
        stream.read_exact(&mut bytes).await?;
        let [kind, key_length, t0, t1, t2, t3, v0, v1, v2, v3, flags @ ..] = bytes;

        let mut usage = None;
        if kind & HAS_USAGE != 0 {
            usage = Some(Usage::from_bits(stream.read_u32().await?));
        }

        Ok(Self {
            kind: MessageKind::from_byte(kind & !HAS_USAGE).ok_or(io::ErrorKind::InvalidData)?,
            key_length,
            ttl: u32::from_be_bytes([t0, t1, t2, t3]),
            value_length: u32::from_be_bytes([v0, v1, v2, v3]),
            flags: u64::from_be_bytes(flags),
            usage,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn format_1_is_frozen() {
        let header = MessageHeader {
            kind: MessageKind::Store,
            usage: None,
            key_length: 1,
            ttl: 0x0102,
            value_length: 2,
            flags: 7,
        };
        let mut bytes = Vec::new();
        header.put(b"k", b"vv", &mut bytes);
        assert_eq!(
            bytes,
            b"\x03\x01\0\0\x01\x02\0\0\0\x02\0\0\0\0\0\0\0\x07kvv"
        );
        assert_eq!(MessageHeader::read(&mut &bytes[..]).await.unwrap(), header);
        let header = MessageHeader {
            usage: Some(Usage {
                was_read: true,
                idle: 9,
            }),
            ..header
        };
        let mut bytes = Vec::new();
        header.put(b"k", b"vv", &mut bytes);
        assert_eq!(
            bytes,
            b"\x83\x01\0\0\x01\x02\0\0\0\x02\0\0\0\0\0\0\0\x07\x80\0\0\x09kvv"
        );
        assert_eq!(MessageHeader::read(&mut &bytes[..]).await.unwrap(), header);
        let hello = concat!(
            r#"{"format":1,"handoff":{"number":1,"fingerprint":2},"#,
            r#""from":{"name":"a","address":"10.0.0.1:1"}}"#,
            "\n"
        );
        for line in [hello.as_bytes(), b"pulse\n"] {
            assert_eq!(FirstLine::decode(line).unwrap().encode(), line);
        }
    }
}
