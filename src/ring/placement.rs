//! The settings that decide where keys go.

use std::fmt;
use std::str::FromStr;

use clap::ValueEnum;
use md5::{Digest, Md5};
use memchr::memchr;
use serde::{Deserialize, Serialize};
use sha1::Sha1;
use sha2::Sha256;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    /// Virtual nodes, with even shares and constant-time lookup
    Memring,
    /// twemproxy's `distribution: ketama`
    Twemproxy,
    /// libmemcached's weighted ketama; name each member HOST:PORT as the client did
    Libmemcached,
    /// twemproxy's `distribution: modula`
    Modulo,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Hash {
    Xxh3,
    #[value(name = "fnv1a_64")]
    #[serde(rename = "fnv1a_64")]
    Fnv1a64,
    Md5,
    Sha1,
    Sha256,
}

impl Hash {
    #[inline]
    pub(super) fn wide(self, bytes: &[u8]) -> u64 {
        let first_word = |digest: &[u8]| digest.first_chunk().map_or(0, |&word| u64::from_le_bytes(word));
        match self {
            Self::Xxh3 => xxh3_64(bytes),
            // FNV's high bits barely depend on a key's last byte, and slots are chosen by the high bits.
            Self::Fnv1a64 => xxh3_64(&self.narrow(bytes).to_le_bytes()),
            Self::Md5 => first_word(&Md5::digest(bytes)),
            Self::Sha1 => first_word(&Sha1::digest(bytes)),
            Self::Sha256 => first_word(&Sha256::digest(bytes)),
        }
    }

    pub(super) fn narrow(self, bytes: &[u8]) -> u32 {
        match self {
            // As twemproxy on x86 computes it: in 32 bits, from signed characters.
            Self::Fnv1a64 => {
                bytes.iter().fold(0x8422_2325, |hash, &byte| (hash ^ byte as i8 as u32).wrapping_mul(0x1b3))
            }
            _ => self.wide(bytes) as u32,
        }
    }
}

/// Two characters that mark the part of a key which alone is hashed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct HashTag(char, char);

impl HashTag {
    pub(super) fn select(self, key: &[u8]) -> &[u8] {
        let tagged = || {
            let rest = &key[memchr(self.0 as u8, key)? + 1..];
            Some(&rest[..memchr(self.1 as u8, rest)?]).filter(|tag| !tag.is_empty())
        };
        tagged().unwrap_or(key)
    }
}

impl FromStr for HashTag {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match *text.as_bytes() {
            [open, close] if text.is_ascii() => Ok(Self(open.into(), close.into())),
            _ => Err("a hash tag is two ASCII characters, such as \"{}\""),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Placement {
    pub scheme: Scheme,
    pub hash: Hash,
    pub virtual_nodes: u32,
    pub hash_tag: Option<HashTag>,
}

impl Placement {
    /// What is `None` is as usual for the scheme.
    pub fn new(
        scheme: Scheme,
        hash: Option<Hash>,
        virtual_nodes: Option<u32>,
        hash_tag: Option<HashTag>,
    ) -> Result<Self, String> {
        let usual = Self::of(scheme);
        match virtual_nodes {
            Some(_) if scheme != Scheme::Memring => {
                Err("virtual nodes can be set for the memring placement only".into())
            }
            Some(0 | 65537..) => Err("virtual nodes must be 1 to 65536".into()),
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
        Self { scheme, hash, virtual_nodes, hash_tag: None }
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
        fn name(value: impl ValueEnum) -> String {
            value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
        }
        write!(f, "{}/{}/{}", name(self.scheme), name(self.hash), self.virtual_nodes)?;
        self.hash_tag.map_or(Ok(()), |HashTag(open, close)| write!(f, "/{open}{close}"))
    }
}
