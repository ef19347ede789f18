//! The key lists that an engine's sessions have asked for, and the memory that each may use.
//!
//! A key list can be of any length and needs connections of its own, so the driver runs it.

use super::budget::Budget;
use super::completion::RequestId;
use super::event::Event;
use crate::buffer::Reservation;
use crate::protocol::KeyList;

const MIN_MEMORY: usize = 128 << 10;

pub struct KeyLists {
    is_allowed: bool,
    budget: Budget,
    running: Vec<(RequestId, Reservation)>,
}

impl KeyLists {
    pub fn new(is_allowed: bool, budget: Budget) -> Self {
        Self {
            is_allowed,
            budget,
            running: Vec::new(),
        }
    }

    pub fn is_allowed(&self) -> bool {
        self.is_allowed
    }

    /// Returns `None` if there is no memory for it now. Each list takes half of what the others
    /// have left.
    pub fn start(&mut self, request: RequestId, list: KeyList) -> Option<Event> {
        let mut left = self.budget.for_key_lists();
        for (_, reservation) in &self.running {
            left -= reservation.bytes();
        }
        let mut memory = left / 2;
        while memory >= MIN_MEMORY && !self.budget.can_spare(memory) {
            memory /= 2;
        }
        if memory < MIN_MEMORY {
            return None;
        }

        self.running.push((request, Reservation::new(memory)));
        Some(Event::ListKeys {
            request,
            list,
            memory,
        })
    }

    pub fn finish(&mut self, request: RequestId) {
        self.running.retain(|(other, _)| *other != request);
    }
}
