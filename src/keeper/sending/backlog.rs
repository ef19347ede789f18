//! The moving keys that have been written since they were last copied.

use std::collections::{HashSet, VecDeque};
use std::io;
use std::sync::Arc;

use crate::keeper::key_sets::spool::Spool;

/// Beyond this many bytes, keys go to a spool. A key that is written again is then copied again.
const MEMORY: usize = 4 << 20;
/// The memory that a key takes beyond its own bytes.
const KEY_OVERHEAD: usize = 80;

/// A queue of keys, which has each only once for as long as they fit in memory.
pub struct Backlog {
    order: VecDeque<Arc<[u8]>>,
    /// The same keys as in `order`.
    keys: HashSet<Arc<[u8]>>,
    /// The memory that those keys take.
    bytes: usize,
    overflow: Spool,
}

impl Default for Backlog {
    fn default() -> Self {
        Self {
            order: VecDeque::new(),
            keys: HashSet::new(),
            bytes: 0,
            overflow: Spool::new(MEMORY / 4),
        }
    }
}

impl Backlog {
    pub fn len(&self) -> u64 {
        self.order.len() as u64 + self.overflow.len()
    }

    /// Whether keys should be taken out soon, before they overflow.
    pub fn is_crowded(&self) -> bool {
        self.bytes > MEMORY / 2
    }

    pub fn push(&mut self, key: &[u8]) -> io::Result<()> {
        if self.keys.contains(key) {
            return Ok(());
        }
        if self.bytes >= MEMORY {
            return self.overflow.push(key);
        }

        let key = Arc::<[u8]>::from(key);
        self.bytes += KEY_OVERHEAD + key.len();
        self.keys.insert(key.clone());
        self.order.push_back(key);
        Ok(())
    }

    pub fn take(&mut self, most: usize) -> io::Result<Vec<Vec<u8>>> {
        let mut taken = self.overflow.pop_some(most)?;
        let from_memory = self.order.len().min(most - taken.len());
        for key in self.order.drain(..from_memory) {
            self.bytes -= KEY_OVERHEAD + key.len();
            self.keys.remove(&key);
            taken.push(key.to_vec());
        }
        Ok(taken)
    }
}
