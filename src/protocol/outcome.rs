//! How a request ended, and the lines that tell a client of a failure.

use super::reply::Reply;

pub const TOO_LARGE: &[u8] = b"SERVER_ERROR object too large for cache\r\n";
/// The reply to a write that has failed. libmemcached, folsom and PHP's memcache give up on their
/// only server after any other `SERVER_ERROR`.
pub const UNAVAILABLE: &[u8] = b"SERVER_ERROR out of memory storing object\r\n";
pub const UNAVAILABLE_READ: &[u8] = b"SERVER_ERROR a member of the cache is unavailable\r\n";
pub const INCOMPLETE_BROADCAST: &[u8] =
    b"SERVER_ERROR not every member of the cache could be reached\r\n";
pub const END: &[u8] = b"END\r\n";

/// How a request ended, before that is put in its client's protocol.
#[derive(Clone, Copy, Debug)]
pub enum Outcome<'a> {
    /// A member's reply, and the salt for the cas values in it.
    Reply { reply: Reply<'a>, salt: u64 },
    /// A classic retrieval did not find the key.
    Miss,
    /// No owner gave a reply that can be trusted.
    Unavailable(Failure),
}

/// How a client is told that a key is unavailable. The variants are ordered by severity, and a
/// multi-get reports the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Failure {
    /// The read is answered as a miss.
    #[default]
    Miss,
    /// The read is answered with an error.
    Read,
    /// The write is answered with an error, and may or may not have taken effect.
    Write,
}

impl Failure {
    /// The last line of a classic retrieval whose keys fared no worse than this.
    pub fn ending(self) -> &'static [u8] {
        match self {
            Self::Miss => END,
            Self::Read => UNAVAILABLE_READ,
            Self::Write => UNAVAILABLE,
        }
    }
}

/// What a copy of an item has to answer a read with.
#[derive(Clone, Copy)]
pub struct CopiedItem<'a> {
    pub flags: u64,
    /// Zero if the copy has none. It then answers no read that returns a cas.
    pub cas: u64,
    pub value: &'a [u8],
}
