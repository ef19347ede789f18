//! Decides what is done when sessions wait for memory: who is evicted, and who may go first.

use std::time::Duration;

use crate::buffer;
use crate::engine::budget::Budget;
use crate::engine::completion::SessionId;

/// A client that holds memory which others wait for is evicted after this long without progress.
const EVICTION_TIMEOUT: Duration = Duration::from_secs(1);
/// Small requests and replies can leave less of the cap than one large value needs. Rather than
/// close a client, the engine then exceeds the cap by up to this much, for one value at a time.
/// memcached's largest item has this size by default.
pub const OVERDRAFT: usize = 1 << 20;

/// A session that holds memory until its client finishes a request, or reads its replies.
#[derive(Clone, Copy)]
pub struct Holder {
    pub id: SessionId,
    pub bytes: usize,
    pub stuck_for: Duration,
}

/// A session that cannot free its memory until it gets more. It holds the start of a request and
/// waits for room for the rest, or it holds later replies and waits for room for the next.
#[derive(Clone, Copy)]
pub struct RoomWaiter {
    pub id: SessionId,
    pub bytes: usize,
    /// The size of the buffer that the session needs.
    pub wanted: usize,
}

/// What to do about a [`Shortage`].
pub enum Remedy {
    /// Close one client, which holds `bytes`.
    Evict {
        id: SessionId,
        bytes: usize,
        reason: &'static str,
    },
    /// The sessions get their room from the part of the cap that large values may not usually take.
    GiveRoom(Vec<SessionId>),
}

/// Who holds the memory at one moment.
#[derive(Default)]
pub struct Shortage {
    holders: Vec<Holder>,
    waiters: Vec<RoomWaiter>,
    /// The bytes of sessions that have room for a whole request or reply, and will free it without
    /// needing more.
    under_way: usize,
}

impl Shortage {
    pub fn add_holder(&mut self, holder: Holder) {
        self.holders.push(holder);
    }

    pub fn add_waiter(&mut self, waiter: RoomWaiter) {
        self.waiters.push(waiter);
    }

    /// Counts the `bytes` of a session that has room for a whole request or reply.
    pub fn add_under_way(&mut self, bytes: usize) {
        self.under_way += bytes;
    }

    /// Returns `None` if waiting is enough, for now.
    pub fn remedy(mut self, budget: Budget) -> Option<Remedy> {
        let waiting: usize = self.waiters.iter().map(|waiter| waiter.bytes).sum();
        let holding: usize = self.holders.iter().map(|holder| holder.bytes).sum();
        // With less than this in the waiters' hands, the largest value finds room once the others
        // are done.
        let is_crowded = waiting > budget.limit / 4;
        if (is_crowded || holding >= budget.limit / 8)
            && let Some(Holder { id, bytes, .. }) = self.most_to_blame()
        {
            return Some(Remedy::Evict {
                id,
                bytes,
                reason: "it neither finished its request nor read its replies",
            });
        }
        if is_crowded {
            self.unblock_waiters(waiting, budget)
        } else {
            None
        }
    }

    /// The stuck client that holds the most, unless that is little beside what another holds.
    fn most_to_blame(&self) -> Option<Holder> {
        let most = self.holders.iter().map(|holder| holder.bytes).max()?;
        let stuck = self
            .holders
            .iter()
            .filter(|holder| holder.stuck_for >= EVICTION_TIMEOUT);
        let largest = stuck.max_by_key(|holder| holder.bytes)?;
        if largest.bytes * 2 < most {
            return None;
        }
        Some(*largest)
    }

    /// Lets the waiters go on a few at a time, since they may be waiting for each other. Together
    /// they hold `waiting` bytes.
    fn unblock_waiters(&mut self, waiting: usize, budget: Budget) -> Option<Remedy> {
        self.waiters.sort_by_key(|waiter| waiter.wanted);
        let mut chosen = Vec::new();
        let mut given = 0;
        for waiter in &self.waiters {
            let size = buffer::capacity_for(waiter.wanted);
            let is_enough = self.under_way + given >= budget.limit / 16;
            let fits = buffer::used() + given + size <= budget.limit;
            if is_enough || !fits {
                break;
            }
            chosen.push(waiter.id);
            given += size;
        }
        if !chosen.is_empty() {
            return Some(Remedy::GiveRoom(chosen));
        }

        // Whatever else is in use will be freed, which helps unless the waiters alone leave no
        // room.
        let first = self.waiters.first()?;
        let size = buffer::capacity_for(first.wanted);
        if self.under_way > 0 || waiting + size <= budget.limit / 16 * 15 {
            return None;
        }
        if buffer::used() + size <= budget.limit + OVERDRAFT {
            return Some(Remedy::GiveRoom(vec![first.id]));
        }
        let RoomWaiter { id, bytes, .. } =
            *self.waiters.iter().max_by_key(|waiter| waiter.bytes)?;
        Some(Remedy::Evict {
            id,
            bytes,
            reason: "unfinished requests fill --memory-limit, and none has room for its value",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::buffer::Reservation;

    const MIB: usize = 1 << 20;

    /// The remedy if two sessions hold 14 MiB of a cap of 16, and each needs `wanted` bytes more.
    fn remedy_for(wanted: usize) -> Option<Remedy> {
        let _used = Reservation::new(14 * MIB);
        let mut shortage = Shortage::default();
        for (id, bytes) in [(0, 6 * MIB), (1, 8 * MIB)] {
            shortage.add_waiter(RoomWaiter { id, bytes, wanted });
        }
        shortage.remedy(Budget {
            limit: 16 * MIB,
            max_value_size: 4 * MIB,
        })
    }

    #[test]
    fn a_waiter_is_closed_only_if_the_overdraft_makes_no_room() {
        assert!(matches!(remedy_for(2 * MIB), Some(Remedy::GiveRoom(ids)) if ids == [0]));
        assert!(matches!(remedy_for(3 * MIB), Some(Remedy::GiveRoom(ids)) if ids == [0]));
        assert!(matches!(
            remedy_for(4 * MIB),
            Some(Remedy::Evict { id: 1, .. })
        ));
    }
}
