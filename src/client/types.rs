//! The types that the client's methods take and return.

use std::time::Duration;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A setting is wrong, or the members could not be learnt in time.
    #[error("{0}")]
    Setup(String),
    /// The key is empty, too long or reserved.
    #[error(
        "a key is 1 to 250 bytes (186 with a space, newline or NUL), and does not start with \
         \"__memring:\""
    )]
    InvalidKey,
    /// The value exceeds the owner's item size. The key's old value is gone.
    #[error("the value is too large for the cache")]
    TooLarge,
    /// The item to be counted with is not a decimal number.
    #[error("the value is not a number")]
    NotANumber,
    /// The owner is down, unconfirmed or out of memory. A write may or may not have taken effect.
    #[error("the key's owner is unavailable")]
    Unavailable,
    /// The router's thread could not be started or has stopped, or the owner refused the command.
    #[error("cannot reach the router: {0}")]
    Io(#[from] std::io::Error),
}

impl Error {
    pub(super) fn setup(cause: impl std::fmt::Display) -> Self {
        Self::Setup(cause.to_string())
    }
}

/// What a read found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// The value.
    pub data: Vec<u8>,
    /// The number stored beside it, in which other languages' clients note its encoding.
    pub flags: u32,
    /// The time left, or `None` for no limit.
    pub ttl: Option<Duration>,
    /// The version to give to [`Client::cas`](super::Client::cas).
    pub cas: Cas,
}

/// Names one version of an item. A `Cas` stops matching when the item changes, or moves to another
/// member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cas(pub(super) u64);

/// How a compare-and-swap went.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CasOutcome {
    /// The value was stored.
    Stored,
    /// The item has changed since it was read.
    Changed,
    /// The key is absent.
    NotFound,
}

impl CasOutcome {
    pub(crate) fn is_stored(self) -> bool {
        self == Self::Stored
    }
}

/// A value to store. A reference to any string or bytes converts into one with no flags and no time
/// limit.
#[derive(Clone, Copy, Debug)]
pub struct Value<'a> {
    pub(super) data: &'a [u8],
    pub(super) flags: u32,
    pub(super) ttl: Duration,
}

impl<'a> Value<'a> {
    /// A value with no flags and no time limit.
    pub fn new<T: AsRef<[u8]> + ?Sized>(data: &'a T) -> Self {
        Self {
            data: data.as_ref(),
            flags: 0,
            ttl: Duration::ZERO,
        }
    }

    /// Sets [`Item::flags`].
    pub fn flags(self, flags: u32) -> Self {
        Self { flags, ..self }
    }

    /// Expires the item after `ttl`, rounded up to a second. The time may exceed 30 days; zero
    /// means no limit.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }
}

impl<'a, T: AsRef<[u8]> + ?Sized> From<&'a T> for Value<'a> {
    fn from(data: &'a T) -> Self {
        Self::new(data)
    }
}
