//! Decides what is done when sessions wait for memory: who is evicted, and who may go first.

use std::time::Duration;

use crate::engine::budget::Budget;
use crate::engine::completion::SessionId;

/// A client that holds memory which others wait for is evicted after this long without progress.
const EVICTION_TIMEOUT: Duration = Duration::from_secs(1);

/// A session that holds memory until its client finishes a request, or reads its replies.
#[derive(Clone, Copy)]
pub struct Holder {
    pub id: SessionId,
    pub bytes: usize,
    pub stuck_for: Duration,
}

/// A session that holds the start of a request, and waits for room for the rest.
#[derive(Clone, Copy)]
pub struct Waiter {
    pub id: SessionId,
    pub bytes: usize,
    /// The size of the buffer that it needs.
    pub wanted: usize,
}

pub enum Remedy {
    Evict {
        id: SessionId,
        bytes: usize,
        reason: &'static str,
    },
    /// The session gets its room from the part of the cap that large values may not usually take.
    GiveRoom(SessionId),
}

/// Who holds the memory at one moment.
#[derive(Default)]
pub struct Shortage {
    pub holders: Vec<Holder>,
    pub waiters: Vec<Waiter>,
    /// Some session has room for a large request, and will free it without needing more.
    pub has_large_request: bool,
}

impl Shortage {
    pub fn remedy(&self, budget: Budget) -> Option<Remedy> {
        let waiting: usize = self.waiters.iter().map(|waiter| waiter.bytes).sum();
        let holding: usize = self.holders.iter().map(|holder| holder.bytes).sum();
        // With less than this in the waiters' hands, the largest value finds room once the others are done.
        let is_crowded = waiting > budget.limit / 4;
        if (is_crowded || holding >= budget.limit / 8)
            && let Some(Holder { id, bytes, .. }) = self.most_to_blame()
        {
            return Some(Remedy::Evict { id, bytes, reason: "it neither finished its request nor read its replies" });
        }
        if is_crowded && !self.has_large_request { self.unblock_waiters(waiting, budget) } else { None }
    }

    /// The stuck client that holds the most, unless that is little beside what another holds.
    fn most_to_blame(&self) -> Option<Holder> {
        let most = self.holders.iter().map(|holder| holder.bytes).max()?;
        let stuck = self.holders.iter().filter(|holder| holder.stuck_for >= EVICTION_TIMEOUT);
        let largest = stuck.max_by_key(|holder| holder.bytes)?;
        (largest.bytes * 2 >= most).then_some(*largest)
    }

    /// The waiters may be waiting for each other, so they go on one at a time.
    fn unblock_waiters(&self, waiting: usize, budget: Budget) -> Option<Remedy> {
        let smallest = self.waiters.iter().min_by_key(|waiter| waiter.wanted)?;
        if budget.fits_whole_cap(smallest.wanted) {
            return Some(Remedy::GiveRoom(smallest.id));
        }
        if waiting + smallest.wanted <= budget.limit / 16 * 15 {
            return None;
        }
        let Waiter { id, bytes, .. } = *self.waiters.iter().max_by_key(|waiter| waiter.bytes)?;
        Some(Remedy::Evict { id, bytes, reason: "unfinished requests fill --memory-limit, and none has room to end" })
    }
}
