//! The item that says when a delayed flush will take effect, which memcached does not tell.
//!
//! A member that restarts before then has forgotten the flush, and would keep the keys that it is
//! refilled with. So its keeper reads this item at the other replicas, and repeats the flush.

use crate::protocol::{MAX_RELATIVE_TTL, MetaLine};

const KEY: &str = "__memring:flush";

/// Stores the item, which is empty, for a flush in so many `seconds`. The flush takes the item too.
pub fn store_line(seconds: u64) -> MetaLine {
    MetaLine::set(KEY, 0).exptime(seconds.clamp(1, MAX_RELATIVE_TTL))
}

/// Asks for the seconds that are left.
pub fn read_line() -> MetaLine {
    MetaLine::get(KEY).return_time_left()
}
