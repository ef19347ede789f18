//! A queue of small ids, in which each id stands at most once.

use std::collections::VecDeque;

/// Ids in the order of their first push. Its memory grows with the largest id.
#[derive(Debug, Default)]
pub struct IdQueue {
    order: VecDeque<usize>,
    /// Indexed by id.
    is_queued: Vec<bool>,
}

impl IdQueue {
    #[inline]
    pub fn len(&self) -> usize {
        self.order.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    /// Does nothing if `id` is in the queue already.
    #[inline]
    pub fn push(&mut self, id: usize) {
        if id >= self.is_queued.len() {
            self.is_queued.resize(id + 1, false);
        }
        if !self.is_queued[id] {
            self.is_queued[id] = true;
            self.order.push_back(id);
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<usize> {
        let id = self.order.pop_front()?;
        self.is_queued[id] = false;
        Some(id)
    }
}
