//! Tells the operator which members a change of the ring is waiting for, and what that costs.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tracing::{info, warn};

use crate::clock;
use crate::handoff::{Machine, Stage};
use crate::keeper::status::KeeperStatus;
use crate::keeper::status::losses::Loss;
use crate::membership::Identity;
use crate::time::Time;

/// A switch that has not begun this long after the last whole second of a member's time will not come.
const LAST_CHANCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Blockers {
    members: Vec<Identity>,
    /// Since when this member has had under a second left.
    out_of_time_since: Option<Time>,
    has_reported_loss: bool,
}

impl Blockers {
    pub fn follow(&mut self, machine: &Machine, status: &KeeperStatus, is_out_of_time: bool) {
        let members = machine.blockers();
        for &member in &members {
            if !self.members.contains(member) {
                warn!(%member, "scaling waits for a member that does not answer: bring it back, or delete its pod");
            }
        }
        if members.is_empty() && !self.members.is_empty() {
            info!("scaling no longer waits for any member");
        }
        self.members = members.into_iter().cloned().collect();
        status.blockers.store(self.members.len() as u64, Relaxed);

        if !is_out_of_time || self.has_reported_loss || self.members.is_empty() {
            return;
        }
        let now = clock::now();
        let since = *self.out_of_time_since.get_or_insert(now);
        let state = status.state();
        if now.since(since) >= LAST_CHANCE && *machine.stage() == Stage::Copy && state.serves() {
            self.has_reported_loss = true;
            status.losses.report(
                Loss::Deadline,
                state.figures.map_or(0, |figures| figures.items),
            );
        }
    }
}
