//! The settings that decide where keys go.

use std::fmt;
use std::str::FromStr;

use memchr::memchr;
use serde::{Deserialize, Serialize};

use super::error::PlacementError;
use super::hash::Hash;
use super::scheme::Scheme;

/// Marks the part of a key which alone is hashed.
///
/// A release that knows only the first kind cannot read a record with the second. So it refuses
/// such a ring, and does not misplace its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(untagged)]
pub enum HashTag {
    Between(char, char),
    /// What follows this many bytes. Several clients leave their key prefix out of the hash.
    After(u8),
}

impl HashTag {
    /// The part of `key` that is hashed. If the tag marks nothing, that is the whole key.
    fn select(self, key: &[u8]) -> &[u8] {
        let part = match self {
            Self::Between(open, close) => between(key, open as u8, close as u8),
            Self::After(length) => key.get(length.into()..),
        };
        part.filter(|part| !part.is_empty()).unwrap_or(key)
    }
}

fn between(key: &[u8], open: u8, close: u8) -> Option<&[u8]> {
    let rest = &key[memchr(open, key)? + 1..];
    Some(&rest[..memchr(close, rest)?])
}

impl FromStr for HashTag {
    type Err = PlacementError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if let Some(length) = text.strip_prefix("after:")
            && let Ok(length @ 1..250) = length.parse()
        {
            return Ok(Self::After(length));
        }
        match *text.as_bytes() {
            [open, close] if text.is_ascii() => Ok(Self::Between(open.into(), close.into())),
            _ => Err(PlacementError::InvalidHashTag),
        }
    }
}

impl fmt::Display for HashTag {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Between(open, close) => write!(f, "{open}{close}"),
            Self::After(length) => write!(f, "after:{length}"),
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

    pub(super) fn hashed_part<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        self.hash_tag.map_or(key, |tag| tag.select(key))
    }

    /// The scheme with its usual settings.
    pub fn of(scheme: Scheme) -> Self {
        Self {
            scheme,
            hash: scheme.default_hash(),
            virtual_nodes: scheme.default_virtual_nodes(),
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
        if let Some(tag) = self.hash_tag {
            write!(f, "/{tag}")?;
        }
        Ok(())
    }
}
