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

    /// Returns `None` if there is no memory for it now. Each list takes half of what the others have left.
    pub fn start(&mut self, request: RequestId, list: KeyList) -> Option<Event> {
        let taken: usize = self
            .running
            .iter()
            .map(|(_, reservation)| reservation.bytes())
            .sum();
        let halves =
            std::iter::successors(Some((self.budget.for_key_lists() - taken) / 2), |share| {
                Some(share / 2)
            });
        let memory = halves
            .take_while(|&share| share >= MIN_MEMORY)
            .find(|&share| self.budget.can_spare(share))?;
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
