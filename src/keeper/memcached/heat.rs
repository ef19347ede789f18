//! The order in which listed keys are copied. A new owner evicts first what it stored first.
//!
//! Keys of the same [`Heat`] share one queue of a spool, and a rank orders the queues.

use crate::net::crawler::DumpEntry;

/// A key's idleness is the logarithm of its idle seconds, up to this.
const MAX_IDLENESS: u8 = 14;
/// The ranks from here on follow those of any idleness.
const SECOND_HALF: u8 = MAX_IDLENESS + 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyOrder {
    /// For a member that is empty: the coldest first, so that its LRU ends up as the old owner's.
    ColdestFirst,
    /// For a member that may be full: first the keys that have been read, the coldest first. The
    /// others follow, the newest first, for as long as the member takes them.
    ReadFirst,
}

/// What decides a key's place in the copy. All of it fits in the byte that names a spool's queue.
#[derive(Clone, Copy, Debug)]
pub struct Heat {
    order: CopyOrder,
    /// memcached does not record every use of an item that is read. So the idleness of read items
    /// cannot be compared with that of unread ones.
    was_read: bool,
    idleness: u8,
}

impl Heat {
    /// `now` is memcached's time, in seconds since 1970.
    pub fn of(order: CopyOrder, entry: &DumpEntry, now: u64) -> Self {
        let idle_seconds = now.saturating_sub(entry.number(b"la="));
        let idleness = idle_seconds.saturating_add(1).ilog2();
        Self {
            order,
            was_read: entry.detail(b"fetch=") == Some(b"yes"),
            idleness: idleness.min(MAX_IDLENESS.into()) as u8,
        }
    }

    pub fn queue(self) -> u8 {
        let is_read_first = self.order == CopyOrder::ReadFirst;
        self.idleness << 2 | u8::from(self.was_read) << 1 | u8::from(is_read_first)
    }

    fn of_queue(queue: u8) -> Self {
        let order = if queue & 1 == 1 {
            CopyOrder::ReadFirst
        } else {
            CopyOrder::ColdestFirst
        };
        Self {
            order,
            was_read: queue & 2 == 2,
            idleness: queue >> 2,
        }
    }
}

/// Ranks the queues as their [`CopyOrder`] says.
pub fn usual_rank(queue: u8) -> u8 {
    let heat = Heat::of_queue(queue);
    let coldest_first = MAX_IDLENESS - heat.idleness;
    match heat.order {
        CopyOrder::ColdestFirst if heat.was_read => SECOND_HALF + coldest_first,
        CopyOrder::ColdestFirst => coldest_first,
        CopyOrder::ReadFirst if heat.was_read => coldest_first,
        CopyOrder::ReadFirst => SECOND_HALF + heat.idleness,
    }
}

/// Ranks the queues for a copy that will not get to its end.
pub fn hottest_first(queue: u8) -> u8 {
    let heat = Heat::of_queue(queue);
    if heat.was_read {
        heat.idleness
    } else {
        SECOND_HALF + heat.idleness
    }
}
