//! Counts each member's recent reads, and finds one that has room for more.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use crate::engine::event::{PoolId, PoolMember};
use crate::handoff::{MemberId, View};

/// The counts are halved after this many reads per member, so that they follow the traffic.
const WINDOW: u64 = 512;
/// The most slots of the ring to search for a member with room.
const MAX_WALK: usize = 4096;

/// The counts of all pools. A clone shares them, so that an operation can add its reads.
#[derive(Clone, Default)]
pub struct MemberLoads(Rc<RefCell<BTreeMap<PoolId, PoolLoads>>>);

impl MemberLoads {
    pub fn add(&self, PoolMember { pool, member }: PoolMember) {
        self.0.borrow_mut().entry(pool).or_default().add(member);
    }

    /// The first member after `key` on the ring that is up, and has less than `factor` times its
    /// share of the reads.
    pub fn first_with_room(
        &self,
        pool: PoolId,
        view: &View,
        key: &[u8],
        factor: f64,
    ) -> Option<MemberId> {
        let mut pools = self.0.borrow_mut();
        pools
            .entry(pool)
            .or_default()
            .first_with_room(view, key, factor)
    }

    pub fn clear(&self) {
        self.0.borrow_mut().clear();
    }
}

#[derive(Default)]
struct PoolLoads {
    /// Indexed by [`MemberId`].
    reads: Vec<u64>,
    total: u64,
    /// The ring's total weight, as of the view's `revision`.
    total_weight: u64,
    revision: Option<u64>,
}

impl PoolLoads {
    fn add(&mut self, member: MemberId) {
        if member >= self.reads.len() {
            self.reads.resize(member + 1, 0);
        }
        self.reads[member] += 1;
        self.total += 1;
        if self.total > WINDOW * self.reads.len() as u64 {
            for reads in &mut self.reads {
                *reads /= 2;
            }
            self.total = self.reads.iter().sum();
        }
    }

    fn first_with_room(&mut self, view: &View, key: &[u8], factor: f64) -> Option<MemberId> {
        let (ring, members) = view.ring()?;
        let roster = ring.roster();
        if self.revision != Some(view.revision()) {
            self.revision = Some(view.revision());
            self.total_weight = roster.total_weight();
        }

        let limit_per_weight = factor * (self.total + 1) as f64 / self.total_weight as f64;
        for index in ring.walk(key).take(MAX_WALK) {
            let member = members[index];
            let reads = self.reads.get(member).copied().unwrap_or(0);
            let limit = limit_per_weight * f64::from(roster.members[index].weight);
            if (reads as f64) < limit && view.is_up(member) {
                return Some(member);
            }
        }
        None
    }
}
