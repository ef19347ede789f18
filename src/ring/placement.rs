//! The settings that decide where keys go.

use std::fmt;
use std::str::FromStr;

use md5::{Digest, Md5};
use memchr::memchr;
use serde::{Deserialize, Serialize};
use sha1::Sha1;
use sha2::Sha256;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PlacementError {
    #[error("{0:?} is not a placement: expected memring, twemproxy, libmemcached or modulo")]
    UnknownScheme(String),
    #[error("{0:?} is not a hash: expected xxh3, fnv1a_64, md5, sha1 or sha256")]
    UnknownHash(String),
    #[error("a hash tag is two ASCII characters, such as \"{{}}\"")]
    InvalidHashTag,
    #[error("virtual nodes can be set for the memring placement only")]
    FixedVirtualNodes,
    #[error("virtual nodes must be 1 to 65536")]
    VirtualNodesOutOfRange,
}

/// How a key's hash picks its member: memring's own way, or that of another program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    Memring,
    Twemproxy,
    Libmemcached,
    Modulo,
}

impl Scheme {
    pub const ALL: [Self; 4] = [
        Self::Memring,
        Self::Twemproxy,
        Self::Libmemcached,
        Self::Modulo,
    ];

    /// Users write this name, and ring digests are computed from it. It must never change.
    pub fn name(self) -> &'static str {
        match self {
            Self::Memring => "memring",
            Self::Twemproxy => "twemproxy",
            Self::Libmemcached => "libmemcached",
            Self::Modulo => "modulo",
        }
    }
}

impl FromStr for Scheme {
    type Err = PlacementError;

    fn from_str(text: &str) -> Result<Self, PlacementError> {
        Self::ALL
            .into_iter()
            .find(|known| known.name() == text)
            .ok_or_else(|| PlacementError::UnknownScheme(text.into()))
    }
}

/// The hash function for keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Hash {
    Xxh3,
    #[serde(rename = "fnv1a_64")]
    Fnv1a64,
    Md5,
    Sha1,
    Sha256,
}

impl Hash {
    pub const ALL: [Self; 5] = [
        Self::Xxh3,
        Self::Fnv1a64,
        Self::Md5,
        Self::Sha1,
        Self::Sha256,
    ];

    /// Users write this name, and ring digests are computed from it. It must never change.
    pub fn name(self) -> &'static str {
        match self {
            Self::Xxh3 => "xxh3",
            Self::Fnv1a64 => "fnv1a_64",
            Self::Md5 => "md5",
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
        }
    }

    /// A hash of 64 bits, for the memring scheme.
    #[inline]
    pub(super) fn wide(self, bytes: &[u8]) -> u64 {
        let first_word = |digest: &[u8]| {
            digest
                .first_chunk()
                .map_or(0, |&word| u64::from_le_bytes(word))
        };
        match self {
            Self::Xxh3 => xxh3_64(bytes),
            // FNV's high bits barely depend on a key's last byte, and slots are chosen by the high
            // bits.
            Self::Fnv1a64 => xxh3_64(&self.narrow(bytes).to_le_bytes()),
            Self::Md5 => first_word(&Md5::digest(bytes)),
            Self::Sha1 => first_word(&Sha1::digest(bytes)),
            Self::Sha256 => first_word(&Sha256::digest(bytes)),
        }
    }

    /// A hash of 32 bits, for the schemes of twemproxy and libmemcached.
    pub(super) fn narrow(self, bytes: &[u8]) -> u32 {
        match self {
            // As twemproxy on x86 computes it: in 32 bits, from signed characters.
            Self::Fnv1a64 => bytes.iter().fold(0x8422_2325, |hash, &byte| {
                (hash ^ byte as i8 as u32).wrapping_mul(0x1b3)
            }),
            _ => self.wide(bytes) as u32,
        }
    }
}

impl FromStr for Hash {
    type Err = PlacementError;

    fn from_str(text: &str) -> Result<Self, PlacementError> {
        Self::ALL
            .into_iter()
            .find(|known| known.name() == text)
            .ok_or_else(|| PlacementError::UnknownHash(text.into()))
    }
}

/// Two characters that mark the part of a key which alone is hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct HashTag(char, char);

impl HashTag {
    /// The part of `key` that is hashed: what stands between the two characters, or the whole key
    /// if nothing does.
    pub(super) fn select(self, key: &[u8]) -> &[u8] {
        let Self(open, close) = self;
        let Some(start) = memchr(open as u8, key) else {
            return key;
        };
        let rest = &key[start + 1..];
        match memchr(close as u8, rest) {
            Some(0) | None => key,
            Some(length) => &rest[..length],
        }
    }
}

impl FromStr for HashTag {
    type Err = PlacementError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match *text.as_bytes() {
            [open, close] if text.is_ascii() => Ok(Self(open.into(), close.into())),
            _ => Err(PlacementError::InvalidHashTag),
        }
    }
}

/// All settings that decide a key's owner, apart from the members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Placement {
    pub scheme: Scheme,
    pub hash: Hash,
    pub virtual_nodes: u32,
    pub hash_tag: Option<HashTag>,
}

impl Placement {
    /// A setting that is `None` takes the scheme's default.
    pub fn new(
        scheme: Scheme,
        hash: Option<Hash>,
        virtual_nodes: Option<u32>,
        hash_tag: Option<HashTag>,
    ) -> Result<Self, PlacementError> {
        let usual = Self::of(scheme);
        match virtual_nodes {
            Some(_) if scheme != Scheme::Memring => Err(PlacementError::FixedVirtualNodes),
            Some(0 | 65537..) => Err(PlacementError::VirtualNodesOutOfRange),
            _ => Ok(Self {
                scheme,
                hash: hash.unwrap_or(usual.hash),
                virtual_nodes: virtual_nodes.unwrap_or(usual.virtual_nodes),
                hash_tag,
            }),
        }
    }

    /// The scheme with its usual settings.
    pub fn of(scheme: Scheme) -> Self {
        let (hash, virtual_nodes) = match scheme {
            Scheme::Memring => (Hash::Xxh3, 16384),
            Scheme::Twemproxy => (Hash::Fnv1a64, 160),
            Scheme::Libmemcached => (Hash::Md5, 160),
            Scheme::Modulo => (Hash::Fnv1a64, 1),
        };
        Self {
            scheme,
            hash,
            virtual_nodes,
            hash_tag: None,
        }
    }
}

impl Default for Placement {
    fn default() -> Self {
        Self::of(Scheme::Memring)
    }
}

/// Ring digests are computed from this text, so it is frozen with the format.
impl fmt::Display for Placement {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{}/{}/{}",
            self.scheme.name(),
            self.hash.name(),
            self.virtual_nodes
        )?;
        if let Some(HashTag(open, close)) = self.hash_tag {
            write!(f, "/{open}{close}")?;
        }
        Ok(())
    }
}
