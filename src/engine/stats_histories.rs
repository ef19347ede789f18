//! What a proxy remembers of its members' counters from one `stats` to the next.

use super::event::PoolId;
use crate::membership::Identity;
use crate::protocol::StatsGroup;
use crate::stats::CounterHistory;

pub type MemberKey = (PoolId, Identity);

/// All of a proxy's threads share these, since a client's next call may come to any of them. They
/// are empty until somebody asks for `stats`.
#[derive(Default)]
pub struct StatsHistories {
    general: CounterHistory<MemberKey>,
    items: CounterHistory<MemberKey>,
    slabs: CounterHistory<MemberKey>,
}

impl StatsHistories {
    /// `None` for a group that has no counters.
    pub fn of(&mut self, group: StatsGroup) -> Option<&mut CounterHistory<MemberKey>> {
        match group {
            StatsGroup::General => Some(&mut self.general),
            StatsGroup::Items => Some(&mut self.items),
            StatsGroup::Slabs => Some(&mut self.slabs),
            StatsGroup::Settings | StatsGroup::Sizes => None,
        }
    }

    /// The general `stats` have just shown that every member was reset, through another proxy.
    pub fn handle_reset_of_all(&mut self) {
        self.general.forget_the_past();
        self.items = CounterHistory::default();
        self.slabs = CounterHistory::default();
    }
}
