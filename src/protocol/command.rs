//! What a client's bytes mean, whichever protocol it speaks.

use super::binary::header::Echo;
use super::query::{Expect, Query};
use super::words::Line;

/// The oldest memcached that memring supports. Clients need three plain numbers here.
pub const VERSION: &str = "1.6.18";
/// The least that `cache_memlimit` takes.
pub(super) const MIN_MEGABYTES: u64 = 8;

/// One command of a client, sorted by what the proxy must do for it.
#[derive(Debug)]
pub enum Command<'a> {
    /// A command with one key, for that key's owner.
    Keyed(Request<'a>),
    Broadcast(Broadcast, Shape),
    ListKeys(KeyList),
    Login(Login<'a>),
    /// `config get cluster`
    DescribeCluster(Shape),
    /// The proxy answers with these bytes.
    Answer(&'a [u8]),
    /// The proxy would answer with these bytes, but the command has `noreply`.
    Unanswered(&'a [u8]),
    /// The proxy answers with these bytes, and closes the connection.
    Close(&'a [u8]),
}

/// A command with one key: what its owner is asked, and how the client is to get the reply.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    pub query: Query<'a>,
    /// The value of a store.
    pub body: Option<&'a [u8]>,
    pub shape: Shape,
}

/// A step by which a client gives its password.
#[derive(Clone, Copy)]
pub enum Login<'a> {
    Text {
        user: &'a [u8],
        password: &'a [u8],
    },
    /// Asks which SASL mechanisms there are.
    Mechanisms(Echo),
    /// A SASL message. The user and the password are `None` unless its mechanism is PLAIN.
    Sasl(Echo, Option<(&'a [u8], &'a [u8])>),
}

/// Leaves the password out.
impl std::fmt::Debug for Login<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Login")
    }
}

/// How a member's reply is put to the client.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// One key of a classic retrieval; the last one brings `END`.
    Value {
        last: bool,
    },
    /// The one line of a classic command, which `noreply` leaves out.
    Line {
        noreply: bool,
    },
    /// A meta reply. With `quiet`, the uninteresting ones are left out.
    Meta {
        quiet: bool,
    },
    Binary(Echo),
    /// The deletion that stands in for an oversized store.
    TooLarge {
        noreply: bool,
    },
    /// Like `TooLarge`, in the binary protocol.
    BinaryTooLarge(Echo),
}

impl Shape {
    /// Whether the request is the deletion that stands in for an oversized store.
    #[inline(always)]
    pub fn is_too_large(self) -> bool {
        matches!(self, Self::TooLarge { .. } | Self::BinaryTooLarge(_))
    }
}

/// A command for every member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broadcast {
    Flush {
        delay: i32,
    },
    Stats(StatsGroup),
    ResetStats,
    LimitMemory {
        megabytes: u64,
    },
    /// Whether members count commands by key prefix.
    CountPrefixes(bool),
}

impl Broadcast {
    /// Writes what each member is asked, and returns the kind of its reply.
    pub fn put_line(self, line: &mut Vec<u8>) -> Expect {
        match self {
            Self::Flush { delay } => line.word(b"flush_all").number(b"", delay),
            Self::LimitMemory { megabytes } => line
                .word(b"cache_memlimit")
                .number(b"", megabytes.max(MIN_MEGABYTES)),
            Self::ResetStats => line.word(b"stats reset"),
            Self::CountPrefixes(true) => line.word(b"stats detail on"),
            Self::CountPrefixes(false) => line.word(b"stats detail off"),
            Self::Stats(StatsGroup::General) => line.word(b"stats"),
            Self::Stats(StatsGroup::Settings) => line.word(b"stats settings"),
            Self::Stats(StatsGroup::Items) => line.word(b"stats items"),
            Self::Stats(StatsGroup::Slabs) => line.word(b"stats slabs"),
            Self::Stats(StatsGroup::Sizes) => line.word(b"stats sizes"),
        };
        if let Self::Stats(_) = self {
            Expect::Stats
        } else {
            Expect::Ok
        }
    }

    /// The command `stats <group>`, if the proxy supports that group.
    pub(super) fn stats(group: &[u8]) -> Option<Self> {
        Some(Self::Stats(match group {
            b"" => StatsGroup::General,
            b"settings" => StatsGroup::Settings,
            b"items" => StatsGroup::Items,
            b"slabs" => StatsGroup::Slabs,
            b"sizes" => StatsGroup::Sizes,
            b"reset" => return Some(Self::ResetStats),
            _ => return None,
        }))
    }
}

/// The argument of `stats`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatsGroup {
    General,
    Settings,
    Items,
    Slabs,
    Sizes,
}

/// A command whose reply names keys, and may be of any length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyList {
    /// `lru_crawler metadump`, with a bit for each slab class.
    Metadata { classes: u64 },
    /// `stats cachedump`. A limit of zero is none.
    Items { class: u8, limit: u32 },
    /// `stats detail dump`
    Prefixes,
}

impl KeyList {
    /// The line that ends a list with an error. It says `CLIENT_ERROR` whoever is at fault, because
    /// libmemcached aborts its process at a `SERVER_ERROR` in a dump.
    pub fn error_line(cause: impl std::fmt::Display) -> String {
        format!("CLIENT_ERROR {cause}\r\n")
    }

    /// Whether this is a metadump that asks for the slab `class`.
    pub fn covers(self, class: u64) -> bool {
        match self {
            Self::Metadata { classes } => class < 64 && (classes >> class) & 1 == 1,
            Self::Items { .. } | Self::Prefixes => false,
        }
    }
}
