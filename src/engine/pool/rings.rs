//! Gets the rings that a member's record names, without building any on this thread.

use std::sync::Arc;

use crate::handoff::{Claim, KnownEpochs, Published};
use crate::ring::{Ring, RingCache, Roster};

/// Turns records into claims, and keeps track of the rings that are being built for them.
pub(super) struct RingLoader {
    pub epochs: KnownEpochs,
    cache: RingCache,
    /// The rosters whose rings have been asked for.
    building: Vec<Arc<Roster>>,
    /// The cache keeps a ring only while somebody holds it. A record can name two rings, so the
    /// first waits here for the second.
    built: Vec<Arc<Ring>>,
}

impl RingLoader {
    pub fn new(cache: RingCache) -> Self {
        Self {
            epochs: KnownEpochs::default(),
            cache,
            building: Vec::new(),
            built: Vec::new(),
        }
    }

    /// Returns `None` until the record's rings are built. Each missing ring is passed to `build`
    /// once.
    pub fn claim(
        &mut self,
        record: &Published,
        mut build: impl FnMut(Arc<Roster>),
    ) -> Option<Claim> {
        self.epochs.learn(&record.record);
        Claim::new(record, |roster| {
            let ring = self.cache.find(roster);
            if ring.is_none() && !self.building.contains(roster) {
                self.building.push(roster.clone());
                build(roster.clone());
            }
            ring
        })
    }

    pub fn handle_ring(&mut self, ring: Arc<Ring>) {
        self.building.retain(|roster| roster != ring.roster());
        self.built.push(ring);
    }

    /// Lets go of the new rings. To be called once the records that waited for them have been
    /// offered again.
    pub fn release_built(&mut self) {
        if self.building.is_empty() {
            self.built.clear();
        }
    }
}
