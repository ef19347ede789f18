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

/// A switch will not come any more if it has not begun this long after a member's last second.
const LAST_CHANCE: Duration = Duration::from_secs(2);

/// The members that do not answer, and without which the handoff cannot go on.
#[derive(Default)]
pub struct Blockers {
    members: Vec<Identity>,
    /// Since when this member has had under a second left.
    out_of_time_since: Option<Time>,
    has_reported_loss: bool,
}

impl Blockers {
    /// `is_out_of_time` says that this member is being stopped, and has under a second left.
    pub fn follow(&mut self, machine: &Machine, status: &KeeperStatus, is_out_of_time: bool) {
        let members = machine.blockers();
        for &member in &members {
            if !self.members.contains(member) {
                warn!(
                    %member,
                    "scaling waits for a member that does not answer, or has no keeper: \
                     bring it back, or delete its pod"
                );
            }
        }
        if members.is_empty() && !self.members.is_empty() {
            info!("scaling no longer waits for any member");
        }
        self.members = members.into_iter().cloned().collect();
        status.blockers.store(self.members.len() as u64, Relaxed);

        if is_out_of_time && !self.members.is_empty() && !self.has_reported_loss {
            self.report_if_hopeless(machine, status);
        }
    }

    /// Reports all the member's keys as lost once it is clear that it will stop without a switch.
    fn report_if_hopeless(&mut self, machine: &Machine, status: &KeeperStatus) {
        let now = clock::now();
        let since = *self.out_of_time_since.get_or_insert(now);
        let is_hopeless = now.since(since) >= LAST_CHANCE && *machine.stage() == Stage::Copy;
        let state = status.state();
        if is_hopeless && state.serves() {
            self.has_reported_loss = true;
            let keys = state.figures.map_or(0, |figures| figures.items);
            status.losses.report(Loss::Deadline, keys);
        }
    }
}
