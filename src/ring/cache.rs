//! Shares built rings between threads.

use std::sync::{Arc, Mutex, Weak};

use super::lookup::Ring;
use super::roster::Roster;
use crate::sync::lock;

/// The rings that are in use, so that each is built and held once however many threads and records
/// name it.
#[derive(Clone, Default)]
pub struct RingCache(Arc<Mutex<Vec<Weak<Ring>>>>);

impl RingCache {
    pub fn find(&self, roster: &Roster) -> Option<Arc<Ring>> {
        let rings = lock(&self.0);
        rings
            .iter()
            .filter_map(Weak::upgrade)
            .find(|ring| **ring.roster() == *roster)
    }

    /// Finds the ring or builds it. A build may take milliseconds, so this is never called on the
    /// data path.
    pub fn build(&self, roster: &Arc<Roster>) -> Arc<Ring> {
        if let Some(ring) = self.find(roster) {
            return ring;
        }
        let ring = Arc::new(Ring::new(roster.clone()));
        let mut rings = lock(&self.0);
        rings.retain(|ring| ring.strong_count() > 0);
        rings.push(Arc::downgrade(&ring));
        ring
    }
}
