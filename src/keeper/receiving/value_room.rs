//! The cap on memory for the values that are arriving in the inbox, from all senders together.

use std::io;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Values up to this size have a share of their own, so that they never queue behind larger ones.
const MAX_ORDINARY_SIZE: usize = 1 << 20;
const ORDINARY_SHARE: usize = 8 << 20;
/// With room for two of the largest values, one slow sender holds nobody up.
const LARGE_VALUES: usize = 2;

/// The bytes that arriving values may take. Each permit of a semaphore is one byte.
pub struct ValueRoom {
    ordinary: Arc<Semaphore>,
    large: Arc<Semaphore>,
    max_item_size: usize,
}

/// The room for one value, which is given back on drop.
pub struct ReservedRoom(OwnedSemaphorePermit);

impl ValueRoom {
    pub fn new(max_item_size: usize) -> Self {
        let large_share = max_item_size
            .saturating_mul(LARGE_VALUES)
            .min(Semaphore::MAX_PERMITS);
        Self {
            ordinary: Arc::new(Semaphore::new(ORDINARY_SHARE)),
            large: Arc::new(Semaphore::new(large_share)),
            max_item_size,
        }
    }

    /// Whether a value of this size is within memcached's limit on items.
    pub fn can_hold(&self, size: usize) -> bool {
        size <= self.max_item_size
    }

    /// Waits for room, in the order of the calls. `size` must pass [`Self::can_hold`].
    pub async fn take(&self, size: u32) -> io::Result<ReservedRoom> {
        let share = if size as usize <= MAX_ORDINARY_SIZE {
            &self.ordinary
        } else {
            &self.large
        };
        let permit = share.clone().acquire_many_owned(size).await;
        permit.map(ReservedRoom).map_err(io::Error::other)
    }
}

impl ReservedRoom {
    /// Whether this room's share has run out. The first value in the queue is given whatever is
    /// free, so the share is empty whenever any value waits.
    pub fn is_wanted(&self) -> bool {
        self.0.semaphore().available_permits() == 0
    }
}
