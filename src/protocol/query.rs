//! What a member is asked about one key, and the kind of reply that it owes.

use std::time::Duration;

use super::words::Words;

/// memcached reads a larger expiry time as a Unix time.
pub const MAX_RELATIVE_TTL: u64 = 30 * 24 * 3600;

/// The expiry time that ends an item after `seconds`, or never for zero.
pub fn exptime_after(seconds: u64, unix_time: impl FnOnce() -> Duration) -> u64 {
    if seconds <= MAX_RELATIVE_TTL {
        seconds
    } else {
        unix_time()
            .as_secs()
            .saturating_add(seconds)
            .min(i32::MAX as u64)
    }
}

/// How far off an expiry time or a flush's delay is, at `unix_time`.
pub fn time_until(exptime: i32, unix_time: Duration) -> Duration {
    let seconds = Duration::from_secs(exptime.max(0) as u64);
    if seconds.as_secs() <= MAX_RELATIVE_TTL {
        seconds
    } else {
        seconds.saturating_sub(unix_time)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetaVerb {
    Get,
    Set,
    Delete,
    Arithmetic,
}

impl MetaVerb {
    pub fn name(self) -> &'static [u8] {
        match self {
            Self::Get => b"mg",
            Self::Set => b"ms",
            Self::Delete => b"md",
            Self::Arithmetic => b"ma",
        }
    }
}

/// The kind of reply that a member owes for a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    /// `VALUE` blocks, then `END`.
    Values {
        cas: bool,
    },
    Stored,
    Deleted,
    Touched,
    Number,
    Meta(MetaVerb),
    /// The reply to `me`.
    Debug,
    Ok,
    /// `STAT` lines, then `END`.
    Stats,
}

/// What a request does to its item. It alone decides what the proxy may do with the request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// May be sent again, and be answered as a miss when its owner is unavailable.
    Read,
    /// A retrieval that also sets the item's expiry, creates it or claims its refresh.
    ReadAndTouch,
    Write,
}

/// What a member is asked about one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query<'a> {
    /// Decoded, if the client sent base64.
    pub key: &'a [u8],
    /// Without its line ending. Empty for a plain `get` or `gets`, which may be merged with its neighbours.
    pub line: &'a [u8],
    pub expect: Expect,
}

impl<'a> Query<'a> {
    /// For a reply that the proxy makes itself.
    pub const NONE: Self = Self {
        key: b"",
        line: b"",
        expect: Expect::Ok,
    };

    /// For a request of the proxy's own, whose reply is not matched by key.
    pub fn line(line: &'a [u8], expect: Expect) -> Self {
        Self {
            key: b"",
            line,
            expect,
        }
    }

    /// A plain `get`.
    pub fn get(key: &'a [u8]) -> Self {
        Self {
            key,
            line: b"",
            expect: Expect::Values { cas: false },
        }
    }

    #[inline]
    pub fn effect(&self) -> Effect {
        match self.expect {
            Expect::Values { .. } if self.line.is_empty() => Effect::Read,
            Expect::Values { .. } => Effect::ReadAndTouch,
            Expect::Meta(MetaVerb::Get) if self.has_touching_flag() => Effect::ReadAndTouch,
            Expect::Meta(MetaVerb::Get) | Expect::Debug => Effect::Read,
            _ => Effect::Write,
        }
    }

    /// It is kept out of line, so that [`Self::effect`] is small enough to be inlined.
    #[inline(never)]
    fn has_touching_flag(&self) -> bool {
        Words(self.line).skip(2).any(is_touching_flag)
    }

    /// The token of a meta command's flag. It is empty if the flag takes none.
    pub fn flag(&self, flag: u8) -> Option<&'a [u8]> {
        let Expect::Meta(_) = self.expect else {
            return None;
        };
        Words(self.line)
            .skip(2)
            .find_map(|word| word.strip_prefix(&[flag]))
    }

    /// The line of a retrieval that returns the same, and is a plain read.
    pub fn plain_line(&self) -> Vec<u8> {
        let words = Words(if let Expect::Values { .. } = self.expect {
            b""
        } else {
            self.line
        });
        let kept = words
            .enumerate()
            .filter(|&(index, word)| index < 2 || !is_touching_flag(word));
        kept.map(|(_, word)| word).collect::<Vec<_>>().join(&b' ')
    }
}

fn is_touching_flag(flag: &[u8]) -> bool {
    matches!(flag, [b'T' | b'N' | b'R', ..])
}
