//! The hash functions for keys.

mod classic;

use std::str::FromStr;

use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};
use sha1::Sha1;
use sha2::Sha256;
use xxhash_rust::xxh3::xxh3_64;
use xxhash_rust::xxh64::xxh64;

use super::error::PlacementError;

/// The seed with which mcrouter hashes keys.
const MCROUTER_SEED: u64 = 4_193_360_111;

/// The hash function for keys. Those that twemproxy has bear its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Hash {
    Xxh3,
    #[serde(rename = "fnv1a_64")]
    Fnv1a64,
    Md5,
    Sha1,
    Sha256,
    OneAtATime,
    Crc16,
    /// Only 15 bits of a CRC-32.
    Crc32,
    /// A whole CRC-32.
    Crc32a,
    #[serde(rename = "fnv1_64")]
    Fnv164,
    #[serde(rename = "fnv1_32")]
    Fnv132,
    #[serde(rename = "fnv1a_32")]
    Fnv1a32,
    Hsieh,
    Murmur,
    Jenkins,
    /// Java's `String.hashCode`.
    Java,
    Murmur3,
    Murmur64a,
    Xxh64,
}

impl Hash {
    pub const ALL: [Self; 19] = [
        Self::Xxh3,
        Self::Fnv1a64,
        Self::Md5,
        Self::Sha1,
        Self::Sha256,
        Self::OneAtATime,
        Self::Crc16,
        Self::Crc32,
        Self::Crc32a,
        Self::Fnv164,
        Self::Fnv132,
        Self::Fnv1a32,
        Self::Hsieh,
        Self::Murmur,
        Self::Jenkins,
        Self::Java,
        Self::Murmur3,
        Self::Murmur64a,
        Self::Xxh64,
    ];

    /// Users write this name, and ring digests are computed from it. It must never change.
    pub fn name(self) -> &'static str {
        match self {
            Self::Xxh3 => "xxh3",
            Self::Fnv1a64 => "fnv1a_64",
            Self::Md5 => "md5",
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::OneAtATime => "one_at_a_time",
            Self::Crc16 => "crc16",
            Self::Crc32 => "crc32",
            Self::Crc32a => "crc32a",
            Self::Fnv164 => "fnv1_64",
            Self::Fnv132 => "fnv1_32",
            Self::Fnv1a32 => "fnv1a_32",
            Self::Hsieh => "hsieh",
            Self::Murmur => "murmur",
            Self::Jenkins => "jenkins",
            Self::Java => "java",
            Self::Murmur3 => "murmur3",
            Self::Murmur64a => "murmur64a",
            Self::Xxh64 => "xxh64",
        }
    }

    /// A hash of 64 bits.
    #[inline]
    pub(super) fn wide(self, bytes: &[u8]) -> u64 {
        let first_word = |digest: &[u8]| {
            digest
                .first_chunk()
                .map_or(0, |&word| u64::from_le_bytes(word))
        };
        match self {
            Self::Xxh3 => xxh3_64(bytes),
            Self::Xxh64 => xxh64(bytes, 0),
            Self::Murmur64a => murmur2::murmur64a(bytes, MCROUTER_SEED),
            Self::Md5 => first_word(&Md5::digest(bytes)),
            Self::Sha1 => first_word(&Sha1::digest(bytes)),
            Self::Sha256 => first_word(&Sha256::digest(bytes)),
            // The others have 32 bits, and FNV's high ones barely depend on a key's last byte.
            // Slots are chosen by the high bits.
            _ => xxh3_64(&self.narrow(bytes).to_le_bytes()),
        }
    }

    /// A hash of 32 bits.
    pub(super) fn narrow(self, bytes: &[u8]) -> u32 {
        match self {
            Self::Fnv1a64 => classic::Fnv::LOW_HALF_OF_64.xor_first(bytes),
            Self::Fnv164 => classic::Fnv::LOW_HALF_OF_64.multiply_first(bytes),
            Self::Fnv1a32 => classic::Fnv::OF_32.xor_first(bytes),
            Self::Fnv132 => classic::Fnv::OF_32.multiply_first(bytes),
            Self::OneAtATime => classic::one_at_a_time(bytes),
            Self::Crc16 => classic::crc16(bytes),
            Self::Crc32 => (crc32fast::hash(bytes) >> 16) & 0x7fff,
            Self::Crc32a => crc32fast::hash(bytes),
            Self::Hsieh => classic::hsieh(bytes),
            Self::Murmur => {
                let seed = (bytes.len() as u32).wrapping_mul(0xdead_beef);
                murmur2::murmur2(bytes, seed)
            }
            Self::Jenkins => classic::lookup3(bytes),
            Self::Java => classic::java(bytes),
            Self::Murmur3 => murmur3::murmur3_32_of_slice(bytes, 0),
            Self::Xxh3 | Self::Xxh64 | Self::Murmur64a | Self::Md5 | Self::Sha1 | Self::Sha256 => {
                self.wide(bytes) as u32
            }
        }
    }
}

impl FromStr for Hash {
    type Err = PlacementError;

    fn from_str(text: &str) -> Result<Self, PlacementError> {
        let found = Self::ALL.into_iter().find(|known| known.name() == text);
        found.ok_or_else(|| PlacementError::UnknownHash {
            given: text.into(),
            known: Self::ALL.map(Self::name).join(", "),
        })
    }
}
