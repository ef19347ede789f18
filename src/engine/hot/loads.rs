//! Counts each member's recent reads, and finds one that has room for more.

use crate::handoff::{MemberId, View};

/// The counts are halved after this many reads per member, so that they follow the traffic.
const WINDOW: u64 = 512;
/// The most slots of the ring to search for a member with room.
const MAX_WALK: usize = 4096;

#[derive(Default)]
pub(super) struct Loads {
    /// Indexed by [`MemberId`].
    reads: Vec<u64>,
    total: u64,
    /// A revision of the view, and the total weight of its ring.
    weight: Option<(u64, u64)>,
}

impl Loads {
    pub fn add(&mut self, member: MemberId) {
        self.reads.resize(self.reads.len().max(member + 1), 0);
        self.reads[member] += 1;
        self.total += 1;
        if self.total > WINDOW * self.reads.len() as u64 {
            self.reads.iter_mut().for_each(|reads| *reads /= 2);
            self.total = self.reads.iter().sum();
        }
    }

    /// The first member after `key` on the ring that is up, and has less than `factor` times its share of the reads.
    pub fn first_with_room(&mut self, key: &[u8], factor: f64, view: &View) -> Option<MemberId> {
        let (ring, members) = view.ring()?;
        self.weight
            .take_if(|(revision, _)| *revision != view.revision());
        let (_, total_weight) = *self
            .weight
            .get_or_insert_with(|| (view.revision(), ring.roster().total_weight()));
        let limit_per_weight = factor * (self.total + 1) as f64 / total_weight as f64;
        let has_room = |&index: &usize| {
            let reads = self.reads.get(members[index]).copied().unwrap_or(0);
            (reads as f64) < limit_per_weight * f64::from(ring.roster().members[index].weight)
                && view.is_up(members[index])
        };
        ring.walk(key)
            .take(MAX_WALK)
            .find(has_room)
            .map(|index| members[index])
    }
}
