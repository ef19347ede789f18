//! The ways in which a key's hash picks its member.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::error::PlacementError;
use super::hash::Hash;

/// How a key's hash picks its member: memring's own way, or that of another program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    Memring,
    Twemproxy,
    Libmemcached,
    Modulo,
    LibmemcachedModula,
    LibmemcachedConsistent,
    Pymemcache,
    PymemcacheBytes,
    PythonMemcached,
    Dalli,
    Gomemcache,
    Spymemcached,
    SpymemcachedKetama,
    Jump,
    Mcrouter,
}

/// The kinds of algorithm among the schemes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// Virtual nodes, cut into slots.
    Slots,
    /// Points on a circle, which are made from the members' names.
    Ketama,
    /// The hash picks a place in a list of the members. Their names decide only the order.
    List,
    /// The member whose name gives the highest hash together with the key.
    Rendezvous,
}

impl Scheme {
    pub const ALL: [Self; 15] = [
        Self::Memring,
        Self::Twemproxy,
        Self::Libmemcached,
        Self::Modulo,
        Self::LibmemcachedModula,
        Self::LibmemcachedConsistent,
        Self::Pymemcache,
        Self::PymemcacheBytes,
        Self::PythonMemcached,
        Self::Dalli,
        Self::Gomemcache,
        Self::Spymemcached,
        Self::SpymemcachedKetama,
        Self::Jump,
        Self::Mcrouter,
    ];

    /// Users write this name, and ring digests are computed from it. It must never change.
    pub fn name(self) -> &'static str {
        match self {
            Self::Memring => "memring",
            Self::Twemproxy => "twemproxy",
            Self::Libmemcached => "libmemcached",
            Self::Modulo => "modulo",
            Self::LibmemcachedModula => "libmemcached-modula",
            Self::LibmemcachedConsistent => "libmemcached-consistent",
            Self::Pymemcache => "pymemcache",
            Self::PymemcacheBytes => "pymemcache-bytes",
            Self::PythonMemcached => "python-memcached",
            Self::Dalli => "dalli",
            Self::Gomemcache => "gomemcache",
            Self::Spymemcached => "spymemcached",
            Self::SpymemcachedKetama => "spymemcached-ketama",
            Self::Jump => "jump",
            Self::Mcrouter => "mcrouter",
        }
    }

    /// Who places keys in this way.
    pub fn description(self) -> &'static str {
        match self {
            Self::Memring => "memring's virtual nodes, with even shares and constant-time lookup",
            Self::Twemproxy => "twemproxy with `distribution: ketama`",
            Self::Libmemcached => "pylibmc with `ketama_weighted`, or PHP with libketama on",
            Self::Modulo => "twemproxy with `distribution: modula`",
            Self::LibmemcachedModula => "pylibmc, Django's PyLibMCCache or PHP on their defaults",
            Self::LibmemcachedConsistent => "pylibmc with `ketama`, or PHP's consistent hashing",
            Self::Pymemcache => "pymemcache's HashClient, or Django's PyMemcacheCache",
            Self::PymemcacheBytes => "pymemcache's HashClient, with keys that are bytes",
            Self::PythonMemcached => "python-memcached",
            Self::Dalli => "Dalli, or Rails's mem_cache_store",
            Self::Gomemcache => "gomemcache",
            Self::Spymemcached => "spymemcached on its defaults",
            Self::SpymemcachedKetama => "spymemcached's KetamaConnectionFactory",
            Self::Jump => "the jump hash of Loki, Mimir and Thanos",
            Self::Mcrouter => "mcrouter's default, Ch3",
        }
    }

    pub fn method(self) -> Method {
        match self {
            Self::Memring => Method::Slots,
            Self::Twemproxy
            | Self::Libmemcached
            | Self::LibmemcachedConsistent
            | Self::Dalli
            | Self::SpymemcachedKetama => Method::Ketama,
            Self::Modulo
            | Self::LibmemcachedModula
            | Self::PythonMemcached
            | Self::Gomemcache
            | Self::Spymemcached
            | Self::Jump
            | Self::Mcrouter => Method::List,
            Self::Pymemcache | Self::PymemcacheBytes => Method::Rendezvous,
        }
    }

    pub fn default_hash(self) -> Hash {
        match self {
            Self::Memring => Hash::Xxh3,
            Self::Twemproxy | Self::Modulo => Hash::Fnv1a64,
            Self::Libmemcached | Self::SpymemcachedKetama => Hash::Md5,
            Self::LibmemcachedModula | Self::LibmemcachedConsistent => Hash::OneAtATime,
            Self::Pymemcache | Self::PymemcacheBytes => Hash::Murmur3,
            Self::PythonMemcached => Hash::Crc32,
            Self::Dalli | Self::Gomemcache => Hash::Crc32a,
            Self::Spymemcached => Hash::Java,
            Self::Jump => Hash::Xxh64,
            Self::Mcrouter => Hash::Murmur64a,
        }
    }

    pub(super) fn default_virtual_nodes(self) -> u32 {
        match self.method() {
            Method::Slots => 16384,
            Method::Ketama if self == Self::LibmemcachedConsistent => 100,
            Method::Ketama => 160,
            Method::List | Method::Rendezvous => 1,
        }
    }
}

impl FromStr for Scheme {
    type Err = PlacementError;

    fn from_str(text: &str) -> Result<Self, PlacementError> {
        let found = Self::ALL.into_iter().find(|known| known.name() == text);
        found.ok_or_else(|| PlacementError::UnknownScheme {
            given: text.into(),
            known: Self::ALL.map(Self::name).join(", "),
        })
    }
}
