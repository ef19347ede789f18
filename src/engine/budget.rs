//! How one thread's share of the memory cap is spent.
//!
//! Large values may fill five eighths of the cap. The rest is for small requests, so that these are
//! served whatever other clients do, and for the moment in which a value is held twice as it passes
//! from one buffer to the next.

use super::settings::Settings;
use crate::buffer;

/// Every client may have this many small requests in flight, unless memory is tight.
pub const BASIC_WINDOW: usize = 128;
/// What is set aside for each request in flight: its bookkeeping, and a reply so small that it
/// always has room.
const COST_IN_FLIGHT: usize = 1 << 10;
/// Requests and replies up to this size may use the part of the cap that large values may not.
pub const SMALL: usize = 16 << 10;
/// The most that a driver reads from a member at once, unless one reply is larger.
pub const MAX_READ_SIZE: usize = 256 << 10;
/// The most that a reply has beyond its value.
pub const MAX_REPLY_LINE: usize = 400;

#[derive(Clone, Copy, Debug)]
pub struct Budget {
    pub limit: usize,
    pub max_value_size: usize,
}

impl Budget {
    pub fn of(settings: &Settings) -> Self {
        Self {
            limit: settings.memory_limit,
            max_value_size: settings.max_value_size,
        }
    }

    /// Whether the value in a reply of `size` bytes is within the limit.
    pub fn allows_reply(self, size: usize) -> bool {
        size <= self.max_value_size + MAX_REPLY_LINE
    }

    pub fn has_room(self, size: usize) -> bool {
        self.has_room_beside(size, 0)
    }

    /// Whether `size` fits once `other` bytes have been taken too.
    fn has_room_beside(self, size: usize, other: usize) -> bool {
        let eighths = if size <= SMALL { 7 } else { 5 };
        buffer::used() + other + buffer::capacity_for(size) <= self.limit / 8 * eighths
    }

    /// Whether a reply will find room when it comes, by which time its member's read buffer counts
    /// too.
    pub fn will_have_room(self, size: usize) -> bool {
        self.has_room_beside(size, MAX_READ_SIZE)
    }

    /// Whether over half of the cap is spent, so that each client gets only the least.
    fn is_tight(self, in_flight: usize) -> bool {
        buffer::used() + in_flight * COST_IN_FLIGHT > self.limit / 2
    }

    /// The bytes of replies that may wait for one client, beyond the one that it is to read next.
    pub fn quota(self) -> usize {
        if self.is_tight(0) {
            SMALL
        } else {
            self.limit / 16
        }
    }

    /// The memory for all key lists together.
    pub fn for_key_lists(self) -> usize {
        self.limit / 8 * 3
    }

    /// Whether `size` can be spent on something optional, such as a key list, without making memory
    /// tight for others.
    pub fn can_spare(self, size: usize) -> bool {
        buffer::used() + size <= self.optional_limit()
    }

    /// The use of memory up to which more [can be spared](Self::can_spare).
    fn optional_limit(self) -> usize {
        self.limit / 16 * 7
    }

    /// The requests that a client may have in flight, if their replies are about `reply_size`. It
    /// has `own` of the engine's `in_flight` now.
    pub fn window(self, reply_size: usize, own: usize, in_flight: usize) -> usize {
        if self.is_tight(in_flight) {
            return 1;
        }
        let by_size = self.limit / 8 / reply_size.max(COST_IN_FLIGHT);
        // Deep batches share a quarter of the cap, and never make memory tight for others.
        let spare = self.optional_limit().saturating_sub(buffer::used());
        let allowed = spare.min(self.limit / 4) / COST_IN_FLIGHT;
        let by_count = BASIC_WINDOW.max(own + allowed.saturating_sub(in_flight));
        by_size.min(by_count).max(1)
    }
}
