//! Compares the zones in the members' records with those in this process's settings.

use std::collections::BTreeMap;

use tracing::{error, info};

use crate::engine::pool_status::PoolStatus;
use crate::handoff::{MemberId, View, ZoneList};
use crate::sync::lock;

#[derive(Default)]
pub struct ZoneCheck {
    /// `None` if the pool is no replica.
    own: Option<ZoneList>,
    /// What each member's last record has said.
    recorded: BTreeMap<MemberId, ZoneList>,
    is_outdated: bool,
}

impl ZoneCheck {
    /// Whether a request through this process could be stale, or make others' reads stale.
    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.is_outdated
    }

    pub(super) fn set_own(&mut self, zones: Option<ZoneList>) {
        self.own = zones;
    }

    pub(super) fn handle_record(&mut self, member: MemberId, zones: Option<ZoneList>) {
        match zones {
            Some(zones) => self.recorded.insert(member, zones),
            None => self.recorded.remove(&member),
        };
    }

    /// Whether some member's record lets proxies go on that do not write to `zone`.
    pub fn tolerates_ignoring(&self, zone: &str) -> bool {
        let mut recorded = self.recorded.values();
        recorded.any(|zones| zones.active.iter().all(|active| active != zone))
    }

    /// Follows each change of the settings, of a record or of the ring.
    pub(super) fn update(&mut self, view: &View, status: &PoolStatus) {
        self.recorded.retain(|&member, _| view.is_wanted(member));
        let on_ring = view.ring().map_or(&[][..], |(_, members)| members);
        let recorded = self.recorded.iter().filter(|(id, _)| on_ring.contains(id));
        let mut conflicts = recorded.filter_map(|(_, it)| it.conflict_with(self.own.as_ref()));
        let conflict = conflicts.next();
        if self.is_outdated == conflict.is_some() {
            return;
        }
        self.is_outdated = conflict.is_some();

        let mut reported = lock(&status.outdated);
        match (&conflict, &*reported) {
            (Some(reason), None) => error!(
                pool = status.name,
                reason,
                "refusing all requests: restart this process with the cache's present settings"
            ),
            (None, Some(_)) => info!(pool = status.name, "the settings fit the cache again"),
            _ => {}
        }
        *reported = conflict;
    }
}
