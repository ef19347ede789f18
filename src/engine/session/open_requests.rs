//! Counts a client's requests that have been sent and have no final reply, so that later requests
//! for the same key can keep their order.

use std::collections::{HashMap, VecDeque};

use super::slot::Slot;
use crate::engine::event::Lane;

/// With more slots than this, a search through them for each request would take too long.
const MAX_SEARCHED: usize = 32;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct OpenCount {
    /// The requests that [read](Slot::reads).
    pub reads: u32,
    /// The requests that [write](Slot::writes).
    pub writes: u32,
}

impl OpenCount {
    #[inline(always)]
    fn add(&mut self, slot: &Slot) {
        self.reads += u32::from(slot.reads());
        self.writes += u32::from(slot.writes());
    }

    #[inline(always)]
    fn remove(&mut self, slot: &Slot) {
        self.reads -= u32::from(slot.reads());
        self.writes -= u32::from(slot.writes());
    }
}

#[derive(Default)]
pub struct OpenRequests {
    total: OpenCount,
    /// A bit for each lane that the open reads may have taken.
    lanes: u8,
    /// By the hash of the key. Only a deep batch that mixes reads and writes needs this.
    #[expect(clippy::box_collection, reason = "an idle session must be small")]
    by_key: Option<Box<HashMap<u64, OpenCount>>>,
}

impl OpenRequests {
    #[inline(always)]
    pub fn total(&self) -> OpenCount {
        self.total
    }

    /// Notes the lane of a read that is about to be added. Returns whether others are in use.
    #[inline(always)]
    pub fn add_lane(&mut self, lane: Lane) -> bool {
        let bit = 1 << lane as u8;
        if self.total.reads == 0 {
            self.lanes = 0;
        }
        self.lanes |= bit;
        self.lanes != bit
    }

    #[inline(always)]
    pub(super) fn add(&mut self, slot: &Slot) {
        self.total.add(slot);
        if self.by_key.is_some() {
            self.update_key(slot, OpenCount::add);
        }
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, slot: &Slot) {
        self.total.remove(slot);
        if self.by_key.is_some() {
            self.update_key(slot, OpenCount::remove);
        }
    }

    #[inline(never)]
    fn update_key(&mut self, slot: &Slot, update: fn(&mut OpenCount, &Slot)) {
        let Some(by_key) = &mut self.by_key else {
            return;
        };
        let count = by_key.entry(slot.hash).or_default();
        update(count, slot);
        if *count == OpenCount::default() {
            by_key.remove(&slot.hash);
        }
        if by_key.is_empty() {
            self.by_key = None;
        }
    }

    /// The open requests for the key with `hash`. `slots` are all that the client has.
    #[inline(never)]
    pub(super) fn of_key(&mut self, hash: u64, slots: &VecDeque<Slot>) -> OpenCount {
        if self.by_key.is_none() && slots.len() > MAX_SEARCHED {
            let mut by_key = HashMap::<u64, OpenCount>::new();
            for slot in slots.iter().filter(|slot| slot.effect.is_some()) {
                by_key.entry(slot.hash).or_default().add(slot);
            }
            self.by_key = Some(Box::new(by_key));
        }
        if let Some(by_key) = &self.by_key {
            return by_key.get(&hash).copied().unwrap_or_default();
        }

        let mut count = OpenCount::default();
        for slot in slots.iter().filter(|slot| slot.hash == hash) {
            count.add(slot);
        }
        count
    }
}
