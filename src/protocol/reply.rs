//! Cuts a member's bytes into replies, and refuses whatever does not answer the question asked.

use memchr::{memchr, memchr2, memmem};

use super::code::Code;
use super::query::{Expect, MetaVerb};
use super::words::{self, CRLF, Words};

const MAX_LINE_LENGTH: usize = 2048;
/// The limit for a reply to `stats`. `stats items` is the longest, at some 60 kB.
const MAX_STATS_LENGTH: usize = 1 << 20;
const END_OF_STATS: &[u8] = b"\r\nEND\r\n";
const MAX_ITEM_SIZE: u64 = 1 << 30;

/// Why a connection can no longer be trusted to be in step. The error holds no bytes of the reply,
/// which may be a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Garbled {
    #[error("sent something that is not a reply to the request")]
    Unexpected,
    #[error("refuses new connections: raise its connection limit (memcached -c)")]
    TooManyConnections,
    #[error("wants a password: set member-auth-file for a member, or auth-file for a proxy")]
    Unauthenticated,
    /// memcached then also discards the replies that it had queued.
    #[error("ran out of memory in the middle of a reply")]
    OutOfMemory,
}

impl From<Garbled> for std::io::Error {
    fn from(garbled: Garbled) -> Self {
        let kind = match garbled {
            Garbled::Unauthenticated => std::io::ErrorKind::PermissionDenied,
            _ => std::io::ErrorKind::InvalidData,
        };
        Self::new(kind, garbled)
    }
}

/// How long an item has to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimeLeft {
    Unlimited,
    /// memcached counts whole seconds, and its clock may be about to tick.
    Seconds(u32),
}

impl TimeLeft {
    pub fn seconds(self) -> Option<u64> {
        match self {
            Self::Unlimited => None,
            Self::Seconds(seconds) => Some(seconds.into()),
        }
    }
}

/// The memory that an item takes in its memcached.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// The item's slab class.
    pub class: u64,
    pub size: u64,
}

/// The numbers on a `VALUE` line.
#[derive(Clone, Copy, Debug, Default)]
struct ValueLine {
    flags: u64,
    cas: u64,
}

/// The first line of a reply, which tells its size before the rest has arrived.
#[derive(Clone, Copy, Debug)]
pub struct Head<'a> {
    /// The line without its ending.
    pub line: &'a [u8],
    /// The key of a `VALUE` line.
    pub key: Option<&'a [u8]>,
    /// The size of the whole reply.
    pub size: usize,
    /// Zeros unless there is a `key`.
    numbers: ValueLine,
}

/// One whole reply of a member. For a classic retrieval that is one hit, or its `END`.
#[derive(Clone, Copy, Debug)]
pub struct Reply<'a> {
    /// All of the reply's bytes.
    pub raw: &'a [u8],
    /// The first line, without its ending.
    pub line: &'a [u8],
    pub value: Option<&'a [u8]>,
    /// `Some` for a classic hit.
    classic: Option<ValueLine>,
}

impl<'a> Reply<'a> {
    /// The reply that `input` begins with, or `Ok(None)` until that is whole.
    pub fn parse(input: &'a [u8], expect: Expect) -> Result<Option<Self>, Garbled> {
        match Head::parse(input, expect)? {
            Some(head) => head.complete(input),
            None => Ok(None),
        }
    }

    /// The number of bytes in the whole reply.
    #[inline]
    pub fn size(&self) -> usize {
        self.raw.len()
    }

    #[inline]
    pub fn code(&self) -> Code {
        Code::of(self.line)
    }

    /// The token of a meta reply's return flag.
    pub fn token(&self, flag: u8) -> Option<&'a [u8]> {
        words::token(self.line, flag)
    }

    /// The item's flags, or zero if the reply has none.
    pub fn flags(&self) -> u64 {
        match self.classic {
            Some(line) => line.flags,
            None => self.token(b'f').and_then(words::digits).unwrap_or(0),
        }
    }

    #[inline]
    pub fn has_flags(&self) -> bool {
        self.classic.is_some() || self.token(b'f').is_some()
    }

    /// The item's cas, without a salt, or zero if the reply has none.
    pub fn cas(&self) -> u64 {
        if let Some(line) = self.classic {
            return line.cas;
        }
        let cas = match self.code() {
            Code::Debug => self.detail(b"cas="),
            _ => self.token(b'c').and_then(words::digits),
        };
        cas.unwrap_or(0)
    }

    /// How long the item has to live. `None` unless the request had the flag `t`.
    pub fn time_left(&self) -> Option<TimeLeft> {
        match words::signed(self.token(b't')?)? {
            -1 => Some(TimeLeft::Unlimited),
            // memcached's clock can pass the expiry time after it has found the item. The
            // difference then wraps.
            seconds if seconds > i32::MAX.into() => Some(TimeLeft::Seconds(0)),
            seconds => seconds.try_into().ok().map(TimeLeft::Seconds),
        }
    }

    /// The item's size, from the reply to `me`. Zero for any other reply.
    pub fn item_size(&self) -> u64 {
        self.detail(b"size=").unwrap_or(0)
    }

    /// Where the item is stored, from the reply to `me`. `None` if there is no such item.
    pub fn footprint(&self) -> Option<Footprint> {
        Some(Footprint {
            class: self.detail(b"cls=")?,
            size: self.detail(b"size=")?,
        })
    }

    /// The seconds until the item expires, from the reply to `me`. `None` if it never does.
    pub fn expiry(&self) -> Option<u64> {
        let mut details = Words(self.line).skip(2);
        let seconds = details.find_map(|word| words::signed(word.strip_prefix(b"exp=")?))?;
        // memcached 1.6.18 gives the time with a minus sign.
        (seconds != -1).then_some(seconds.unsigned_abs())
    }

    /// The number behind `prefix` in the reply to `me`.
    fn detail(&self, prefix: &[u8]) -> Option<u64> {
        Words(self.line)
            .skip(2)
            .find_map(|word| words::digits(word.strip_prefix(prefix)?))
    }

    pub(super) fn with_raw(self, raw: &'a [u8]) -> Self {
        Self { raw, ..self }
    }

    /// The bytes of this reply as the client that won the right to refresh the item would have got
    /// them. `None` unless the reply says that another client has won.
    pub fn as_won(&self) -> Option<Vec<u8>> {
        self.token(b'Z')?;
        let mut words: Vec<_> = Words(self.line).filter(|word| *word != b"Z").collect();
        words.push(b"W");
        let mut raw = words.join(&b' ');
        raw.extend_from_slice(&self.raw[self.line.len()..]);
        Some(raw)
    }

    /// Whether the reply gives its client the right to refresh the item, which a second read would
    /// not.
    pub fn wins(&self) -> bool {
        self.classic.is_none() && self.line.ends_with(b" W")
    }

    /// Whether a meta hit says that its item is invalidated, or that some client is to refresh it.
    pub fn is_marked(&self) -> bool {
        self.has_return_flag(b'W') || self.is_stale() || self.is_won_by_another()
    }

    /// Whether a meta hit says that its item has been invalidated.
    pub fn is_stale(&self) -> bool {
        self.has_return_flag(b'X')
    }

    /// Whether a meta hit says that another client has won the right to refresh its item.
    pub fn is_won_by_another(&self) -> bool {
        self.has_return_flag(b'Z')
    }

    /// Whether the item was stored under a key in base64. The request must have had the flag `k`.
    pub fn has_encoded_key(&self) -> bool {
        self.has_return_flag(b'b')
    }

    /// Whether the item had been read before. The request must have had the flag `h`.
    pub fn was_read(&self) -> bool {
        self.token(b'h') == Some(b"1")
    }

    /// The time since the item's last use. The request must have been `me`, or had the flag `l`.
    pub fn idle_seconds(&self) -> Option<u64> {
        if self.code() == Code::Debug {
            let mut details = Words(self.line).skip(2);
            return details.find_map(|word| words::digits(word.strip_prefix(b"la=")?));
        }
        words::digits(self.token(b'l')?)
    }

    fn has_return_flag(&self, flag: u8) -> bool {
        self.classic.is_none() && self.token(flag).is_some()
    }

    pub fn is_error(&self) -> bool {
        self.code().is_error()
    }

    /// The names and values of a reply to `stats`.
    pub fn stats(&self) -> impl Iterator<Item = (&'a str, &'a str)> + use<'a> {
        let lines = str::from_utf8(self.raw).unwrap_or_default().lines();
        lines.filter_map(|line| line.strip_prefix("STAT ")?.split_once(' '))
    }
}

impl<'a> Head<'a> {
    /// The head of the reply that `input` begins with, or `Ok(None)` until its line is whole.
    #[inline(always)]
    pub fn parse(input: &'a [u8], expect: Expect) -> Result<Option<Self>, Garbled> {
        if let Expect::Values { cas } = expect
            && let Some(hit) = Self::parse_hit(input, cas)
        {
            return Ok(Some(hit));
        }
        Self::parse_other(input, expect)
    }

    /// Parses all but a classic hit.
    fn parse_other(input: &'a [u8], expect: Expect) -> Result<Option<Self>, Garbled> {
        let Some(end) = memchr(b'\n', &input[..input.len().min(MAX_LINE_LENGTH)]) else {
            if input.len() < MAX_LINE_LENGTH {
                return Ok(None);
            }
            return Err(Garbled::Unexpected);
        };
        let line = input[..end]
            .strip_suffix(b"\r")
            .ok_or(Garbled::Unexpected)?;
        let mut head = Self {
            line,
            key: None,
            size: end + 1,
            numbers: ValueLine::default(),
        };
        match (expect, line) {
            (Expect::Meta(MetaVerb::Get | MetaVerb::Arithmetic), [b'V', b'A', b' ', rest @ ..]) => {
                let length = rest.split(|&byte| byte == b' ').next();
                head.size += length.and_then(value_size).ok_or(Garbled::Unexpected)?;
            }
            (Expect::Stats, _) if line.starts_with(b"STAT ") => {
                match memmem::find(input, END_OF_STATS) {
                    Some(start) => head.size = start + END_OF_STATS.len(),
                    None if input.len() < MAX_STATS_LENGTH => return Ok(None),
                    None => return Err(Garbled::Unexpected),
                }
            }
            _ if answers(line, expect) => {}
            (_, b"ERROR Too many open connections") => return Err(Garbled::TooManyConnections),
            (_, b"CLIENT_ERROR unauthenticated") => return Err(Garbled::Unauthenticated),
            (_, b"SERVER_ERROR out of memory writing get response") => {
                return Err(Garbled::OutOfMemory);
            }
            _ if is_refusal(line, expect) => {}
            _ => return Err(Garbled::Unexpected),
        }
        Ok(Some(head))
    }

    #[inline]
    pub fn code(&self) -> Code {
        Code::of(self.line)
    }

    /// See [`Reply::wins`].
    pub fn wins(&self) -> bool {
        self.key.is_none() && self.line.ends_with(b" W")
    }

    /// A `VALUE` line, if `input` begins with a whole and valid one.
    #[inline(always)]
    fn parse_hit(input: &'a [u8], has_cas: bool) -> Option<Self> {
        let input = &input[..input.len().min(MAX_LINE_LENGTH)];
        let rest = input.strip_prefix(b"VALUE ")?;
        let (key, rest) = rest.split_at(memchr2(b' ', b'\n', rest)?);
        let (flags, rest) = next_number(rest)?;
        let (length, rest) = next_number(rest).filter(|&(length, _)| length <= MAX_ITEM_SIZE)?;
        let (cas, rest) = if has_cas {
            next_number(rest)?
        } else {
            (0, rest)
        };
        let line = &input[..input.len() - rest.len()];
        let size = line.len() + length as usize + 2 * CRLF.len();
        rest.starts_with(CRLF).then_some(Self {
            line,
            key: Some(key),
            size,
            numbers: ValueLine { flags, cas },
        })
    }

    /// The whole reply, or `Ok(None)` until `input` holds it. This head must have been parsed from
    /// `input`.
    #[inline(always)]
    pub fn complete(&self, input: &'a [u8]) -> Result<Option<Reply<'a>>, Garbled> {
        let Some(raw) = input.get(..self.size) else {
            return Ok(None);
        };
        let value = match &raw[self.line.len() + CRLF.len()..] {
            [] => None,
            block => Some(block.strip_suffix(CRLF).ok_or(Garbled::Unexpected)?),
        };
        Ok(Some(Reply {
            raw,
            line: self.line,
            value,
            classic: self.key.is_some().then_some(self.numbers),
        }))
    }
}

/// The number behind a space, and what follows it.
#[inline(always)]
fn next_number(input: &[u8]) -> Option<(u64, &[u8])> {
    let input = input.strip_prefix(b" ")?;
    let (digits, rest) = input.split_at(input.iter().position(|byte| !byte.is_ascii_digit())?);
    Some((words::digits(digits)?, rest))
}

/// The size of a value with its line ending, from its length on a `VA` line.
fn value_size(word: &[u8]) -> Option<usize> {
    words::digits(word)
        .filter(|&length| length <= MAX_ITEM_SIZE)
        .map(|length| length as usize + CRLF.len())
}

/// Whether `line` is a reply without a value, of the expected kind.
fn answers(line: &[u8], expect: Expect) -> bool {
    let code = |codes: &[&[u8; 2]]| match *line {
        [a, b] | [a, b, b' ', ..] => codes.contains(&&[a, b]),
        _ => false,
    };
    match expect {
        Expect::Values { .. } | Expect::Stats => line == b"END",
        Expect::Stored => matches!(line, b"STORED" | b"NOT_STORED" | b"EXISTS" | b"NOT_FOUND"),
        Expect::Deleted => matches!(line, b"DELETED" | b"NOT_FOUND"),
        Expect::Touched => matches!(line, b"TOUCHED" | b"NOT_FOUND"),
        Expect::Number => line == b"NOT_FOUND" || words::digits(line).is_some(),
        Expect::Meta(MetaVerb::Get) => code(&[b"HD", b"EN"]),
        Expect::Meta(_) => code(&[b"HD", b"NF", b"NS", b"EX"]),
        Expect::Debug => code(&[b"ME", b"EN"]),
        Expect::Ok => matches!(line, b"OK" | b"RESET") || line.starts_with(b"MEMLIMIT_"),
    }
}

/// Whether `line` is an error that leaves the connection in step.
fn is_refusal(line: &[u8], expect: Expect) -> bool {
    match expect {
        Expect::Values { .. } => false,
        // After a classic store that it cannot parse, memcached may take the value for commands.
        Expect::Stored => line.starts_with(b"SERVER_ERROR "),
        // Managed caches and old versions do not know all commands. No value follows these.
        Expect::Debug | Expect::Stats | Expect::Ok | Expect::Meta(MetaVerb::Get)
            if line == b"ERROR" =>
        {
            true
        }
        _ => line.starts_with(b"SERVER_ERROR ") || line.starts_with(b"CLIENT_ERROR "),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time_left(reply: &[u8]) -> Option<TimeLeft> {
        let reply = Reply::parse(reply, Expect::Meta(MetaVerb::Get));
        reply.unwrap().unwrap().time_left()
    }

    #[test]
    fn a_time_left_that_has_wrapped_is_zero() {
        assert_eq!(time_left(b"HD t4294967295\r\n"), Some(TimeLeft::Seconds(0)));
        assert_eq!(time_left(b"HD t60\r\n"), Some(TimeLeft::Seconds(60)));
        assert_eq!(time_left(b"HD t-1\r\n"), Some(TimeLeft::Unlimited));
        assert_eq!(time_left(b"HD c1\r\n"), None);
    }
}
