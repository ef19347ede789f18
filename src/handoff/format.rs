//! The names and the JSON encoding of the items that memring stores in a member.

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::membership::Identity;
use crate::protocol::key;

/// The number that formats 1.0, 1.1 and 1.2 all have on the wire. They differ only in fields that a
/// reader may ignore.
pub const FORMAT: u32 = 1;
/// Keys that start with this belong to memring. They are never routed, moved or purged.
pub const RESERVED_PREFIX: &str = "__memring:";
pub const RECORD_KEY: &str = "__memring:record";

#[inline]
pub fn is_reserved(key: &[u8]) -> bool {
    key.starts_with(RESERVED_PREFIX.as_bytes())
}

/// Whether a key can be an application's: memcached can be asked for it, and it is not reserved.
pub fn is_application_key(key: &[u8]) -> bool {
    key::is_addressable(key) && !is_reserved(key)
}

/// Summaries and the salts of cas values are made from this hash, so it is part of the format.
pub(super) fn hash_of(member: &Identity) -> u64 {
    xxh3_64(member.to_string().as_bytes())
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    content: T,
}

/// Encodes `content` as a JSON object, with the format's number as its first field.
pub fn encode(content: &impl Serialize) -> Vec<u8> {
    let versioned = Versioned {
        format: FORMAT,
        content,
    };
    serde_json::to_vec(&versioned).unwrap_or_default()
}

#[derive(Debug, thiserror::Error)]
pub enum DecodeError {
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("it has format {0}, and this release reads format {FORMAT}")]
    OtherFormat(u32),
}

/// Checks the format's number first, so that an item of another format is reported as such.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, DecodeError> {
    let versioned: Versioned<IgnoredAny> = serde_json::from_slice(bytes)?;
    if versioned.format != FORMAT {
        return Err(DecodeError::OtherFormat(versioned.format));
    }
    Ok(serde_json::from_slice(bytes)?)
}
