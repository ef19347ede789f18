//! The item in which a write names its key at the home, until its copies have been dealt with.
//!
//! A proxy can die after the home has the write and before the copies are invalidated. Nobody was
//! told of that write, so no read is stale, but the copies would differ for good. The home's keeper
//! finds the intent, and copies the key anew.

use std::time::Duration;

use crate::handoff::RESERVED_PREFIX;

/// All proxies share a member's slots. A write whose slot is taken goes without an intent, which
/// matters only if its proxy then dies.
pub const SLOTS: u16 = 1024;
/// In seconds. An intent must outlast a time in which another replica is the home.
pub const TTL: u16 = 3600;
/// No write is acknowledged after this long, so an intent that is older has been abandoned.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(3);

pub fn key(slot: u16) -> String {
    [RESERVED_PREFIX, "intent:", itoa::Buffer::new().format(slot)].concat()
}
