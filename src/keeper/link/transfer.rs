//! The stream from an old owner's keeper to a new owner's.
//!
//! Copies pass through the new owner's keeper so that it can cut a sender off. A sender that wrote to memcached
//! directly could be paused, and overwrite a newer value long after the handoff had gone on without it.
//!
//! The sender opens with a [`Hello`] as a line of JSON, and goes on with messages. The receiver sends [`ACK`]
//! when it is ready for the handoff, and after each `Sync` and `Done` once memcached has stored all before it.

use std::io;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::handoff::EpochId;
use crate::membership::Identity;

pub const ACK: u8 = b'+';
pub const MAX_HELLO_LENGTH: u64 = 4096;
/// Sent in place of a [`Hello`]. The keeper answers with its pulse, and closes. The first version only closes.
pub const PULSE_QUERY: &[u8] = b"pulse\n";
const HEADER: usize = 18;
/// Added to the kind if four more bytes follow the header: the idle time, and in its top bit `was_read`.
const HAS_USAGE: u8 = 0x80;
const WAS_READ: u32 = 1 << 31;

#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub handoff: EpochId,
    pub from: Identity,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    #[default]
    Sync = 0,
    /// The sender's keys are sealed, and all their last values have been sent.
    Done = 1,
    Delete = 2,
    Store = 3,
    /// memcached remembers that a key was stored in base64, and returns it so.
    StoreEncoded = 4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    /// Some client has read the value.
    pub was_read: bool,
    /// Seconds since memcached last recorded a use.
    pub idle: u32,
}

/// Precedes a message's key and value. Numbers are big-endian.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub kind: Kind,
    pub key_length: u8,
    /// Seconds left, or zero for no limit.
    pub ttl: u32,
    pub value_length: u32,
    pub flags: u64,
    /// The first version does not understand this.
    pub usage: Option<Usage>,
}

impl Header {
    pub fn put(self, key: &[u8], value: &[u8], out: &mut Vec<u8>) {
        out.extend([
            self.kind as u8 | if self.usage.is_some() { HAS_USAGE } else { 0 },
            key.len() as u8,
        ]);
        out.extend(self.ttl.to_be_bytes());
        out.extend((value.len() as u32).to_be_bytes());
        out.extend(self.flags.to_be_bytes());
        if let Some(Usage { was_read, idle }) = self.usage {
            out.extend((idle.min(!WAS_READ) | if was_read { WAS_READ } else { 0 }).to_be_bytes());
        }
        out.extend_from_slice(key);
        out.extend_from_slice(value);
    }

    pub async fn read(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let mut bytes = [0; HEADER];
        stream.read_exact(&mut bytes).await?;
        let [kind, key_length, t0, t1, t2, t3, v0, v1, v2, v3, flags @ ..] = bytes;
        let kinds = [
            Kind::Sync,
            Kind::Done,
            Kind::Delete,
            Kind::Store,
            Kind::StoreEncoded,
        ];
        let usage = if kind & HAS_USAGE == 0 {
            None
        } else {
            Some(stream.read_u32().await?)
        };
        Ok(Self {
            kind: *kinds
                .get(usize::from(kind & !HAS_USAGE))
                .ok_or(io::ErrorKind::InvalidData)?,
            key_length,
            ttl: u32::from_be_bytes([t0, t1, t2, t3]),
            value_length: u32::from_be_bytes([v0, v1, v2, v3]),
            flags: u64::from_be_bytes(flags),
            usage: usage.map(|bits| Usage {
                was_read: bits & WAS_READ != 0,
                idle: bits & !WAS_READ,
            }),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn format_1_is_frozen() {
        let header = Header {
            kind: Kind::Store,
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
        assert_eq!(Header::read(&mut &bytes[..]).await.unwrap(), header);
        let header = Header {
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
        assert_eq!(Header::read(&mut &bytes[..]).await.unwrap(), header);
        let hello =
            br#"{"format":1,"handoff":{"number":1,"fingerprint":2},"from":{"name":"a","address":"10.0.0.1:1"}}"#;
        assert_eq!(
            crate::handoff::encode(&crate::handoff::decode::<Hello>(hello).unwrap()),
            hello
        );
    }
}
