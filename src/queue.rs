//! A queue of small ids, in which each id stands at most once.

use std::collections::VecDeque;
use std::mem;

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

    #[inline]
    pub fn push(&mut self, id: usize) {
        if id >= self.is_queued.len() {
            self.is_queued.resize(id + 1, false);
        }
        if !mem::replace(&mut self.is_queued[id], true) {
            self.order.push_back(id);
        }
    }

    #[inline]
    pub fn pop(&mut self) -> Option<usize> {
        self.order
            .pop_front()
            .inspect(|&id| self.is_queued[id] = false)
    }
}
