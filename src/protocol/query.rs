//! What a member is asked about one key, and the kind of reply that it owes.

use std::time::Duration;

use super::words::{self, Words};

/// memcached reads a larger expiry time as a Unix time.
pub const MAX_RELATIVE_TTL: u64 = 30 * 24 * 3600;

/// The expiry time that ends an item after `seconds`, or never for zero.
pub fn exptime_after(seconds: u64, unix_time: impl FnOnce() -> Duration) -> u64 {
    if seconds <= MAX_RELATIVE_TTL {
        return seconds;
    }
    let date = unix_time().as_secs().saturating_add(seconds);
    date.min(i32::MAX as u64)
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

/// The meta commands that take flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MetaVerb {
    Get,
    Set,
    Delete,
    Arithmetic,
}

impl MetaVerb {
    pub(super) fn of_name(name: &[u8]) -> Option<Self> {
        match name {
            b"mg" => Some(Self::Get),
            b"ms" => Some(Self::Set),
            b"md" => Some(Self::Delete),
            b"ma" => Some(Self::Arithmetic),
            _ => None,
        }
    }

    pub fn name(self) -> &'static [u8] {
        match self {
            Self::Get => b"mg",
            Self::Set => b"ms",
            Self::Delete => b"md",
            Self::Arithmetic => b"ma",
        }
    }
}

/// How `ms` treats an item that is there already.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreMode {
    Set,
    Add,
    Replace,
    Append,
    Prepend,
}

/// The kind of reply that a member owes for a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    /// `VALUE` blocks, then `END`.
    Values {
        cas: bool,
    },
    /// The reply to a classic store.
    Stored,
    Deleted,
    Touched,
    /// The reply to `incr` or `decr`.
    Number,
    Meta(MetaVerb),
    /// The reply to `me`.
    Debug,
    /// The one line of a command that names no key.
    Ok,
    /// `STAT` lines, then `END`.
    Stats,
}

/// What a request does to its item. The effect alone decides what the proxy may do with the
/// request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// A retrieval that changes nothing. It may be sent again, and be answered as a miss when its
    /// owner is unavailable.
    Read,
    /// A retrieval that also sets the item's expiry, creates it or claims its refresh.
    ReadAndTouch,
    Write,
}

/// What a member is asked about one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query<'a> {
    /// The key itself, even if the client sent it in base64.
    pub key: &'a [u8],
    /// The command's line, without its ending. It is empty for a plain `get` or `gets`, which may
    /// be merged with its neighbours.
    pub line: &'a [u8],
    pub expect: Expect,
}

impl<'a> Query<'a> {
    /// Stands in for the query of a reply that the proxy makes itself.
    pub const NONE: Self = Self {
        key: b"",
        line: b"",
        expect: Expect::Ok,
    };

    /// A request of the proxy's own, whose reply is not matched by key.
    pub fn line(line: &'a [u8], expect: Expect) -> Self {
        Self {
            key: b"",
            line,
            expect,
        }
    }

    /// Reads back a line of `mg`, `ms`, `md` or `ma` that memring itself has built. The key is as
    /// the line spells it. Returns `None` for any other command.
    pub fn of_meta_line(line: &'a [u8]) -> Option<Self> {
        let mut words = Words(line);
        let verb = MetaVerb::of_name(words.next()?)?;
        Some(Self {
            key: words.next().unwrap_or_default(),
            line,
            expect: Expect::Meta(verb),
        })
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

    /// Kept out of line, so that [`Self::effect`] is small enough to be inlined.
    #[inline(never)]
    fn has_touching_flag(&self) -> bool {
        Words(self.line).skip(2).any(is_touching_flag)
    }

    /// Whether a meta command gives its item a new expiry time.
    pub fn sets_expiry(&self) -> bool {
        self.flag(b'T').is_some()
    }

    /// Whether an `mg` creates its item if that is missing.
    pub fn creates_item(&self) -> bool {
        self.flag(b'N').is_some()
    }

    /// Whether a meta command takes effect only if its item has a certain cas.
    pub fn has_cas(&self) -> bool {
        self.flag(b'C').is_some()
    }

    /// Whether an `ma` subtracts.
    pub fn decrements(&self) -> bool {
        matches!(self.flag(b'M'), Some(b"D" | b"-"))
    }

    /// Whether an `mg` asks if its item has been read, or for how long it has been idle.
    pub fn returns_usage(&self) -> bool {
        self.flag(b'h').is_some() || self.flag(b'l').is_some()
    }

    /// Whether a meta command asks for its item's value or for its client flags.
    #[inline]
    pub fn returns_value_or_flags(&self) -> bool {
        let mut flags = Words(self.line).skip(2);
        flags.any(|flag| matches!(flag, b"v" | b"f"))
    }

    /// Whether a retrieval counts as a use of its item, which keeps that from being evicted.
    pub fn bumps_item(&self) -> bool {
        self.expect != Expect::Debug && self.flag(b'u').is_none()
    }

    pub fn returns_flags(&self) -> bool {
        self.flag(b'f').is_some()
    }

    pub fn returns_time_left(&self) -> bool {
        self.flag(b't').is_some()
    }

    /// An `mg` wins the right to refresh an item that has fewer seconds left than this.
    pub fn refresh_threshold(&self) -> Option<i64> {
        words::signed(self.flag(b'R')?)
    }

    /// Whether the request is an append or a prepend, in either form.
    pub fn extends_value(&self) -> bool {
        match self.expect {
            Expect::Stored => matches!(Words(self.line).next(), Some(b"append" | b"prepend")),
            _ => matches!(self.store_mode(), StoreMode::Append | StoreMode::Prepend),
        }
    }

    /// Whether an `ms` whose cas is outdated stores its value all the same, as a stale one.
    pub fn stores_if_outdated(&self) -> bool {
        self.expect == Expect::Meta(MetaVerb::Set) && self.flag(b'I').is_some()
    }

    /// The length of the value that follows the line of a store.
    pub fn value_length(&self) -> Option<usize> {
        let position = match self.expect {
            Expect::Stored => 4,
            Expect::Meta(MetaVerb::Set) => 2,
            _ => return None,
        };
        Words(self.line).nth(position).and_then(words::length)
    }

    /// The mode of an `ms`.
    pub fn store_mode(&self) -> StoreMode {
        match self.flag(b'M') {
            Some(b"E") => StoreMode::Add,
            Some(b"R") => StoreMode::Replace,
            Some(b"A") => StoreMode::Append,
            Some(b"P") => StoreMode::Prepend,
            _ => StoreMode::Set,
        }
    }

    /// The token of a meta command's flag, which is empty if the flag takes none.
    pub(super) fn flag(&self, flag: u8) -> Option<&'a [u8]> {
        let Expect::Meta(_) = self.expect else {
            return None;
        };
        let mut rest = Words(self.line);
        let _key = rest.nth(1)?;
        words::token(rest.0, flag)
    }

    /// The line of a retrieval that returns the same, and is a plain read.
    pub fn plain_line(&self) -> Vec<u8> {
        if let Expect::Values { .. } = self.expect {
            return Vec::new();
        }
        let mut words = Words(self.line);
        let mut kept: Vec<_> = words.by_ref().take(2).collect();
        kept.extend(words.filter(|flag| !is_touching_flag(flag)));
        kept.join(&b' ')
    }
}

/// Whether a flag of `mg` sets the item's expiry, creates the item or claims its refresh.
fn is_touching_flag(flag: &[u8]) -> bool {
    matches!(flag, [b'T' | b'N' | b'R', ..])
}
