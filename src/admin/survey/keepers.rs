//! Looks for the members' keepers, one after the other.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::engine::PoolId;
use crate::net::Inspector;
use crate::pools::{PoolList, RunningPool};

const INTERVAL: Duration = Duration::from_secs(1);
/// While nothing changes, one member of each pool is asked for its keeper at a time. After a
/// change, this many are, since keepers often die together.
const ALARMED_BATCH: usize = 32;
const ALARM_TIME: Duration = Duration::from_secs(5);

/// Where the search for one pool's keepers stands.
struct Rotation {
    next: usize,
    /// The members whose last look has found no pulse.
    missing: usize,
    alarmed_until: Instant,
}

impl Rotation {
    fn ask(&mut self, pool: &RunningPool, inspector: &Inspector) {
        let members = pool.members();
        let missing = members
            .iter()
            .filter(|(_, it)| it.missed_pulses.load(Relaxed) > 0);
        let missing = missing.count();
        if missing != self.missing {
            self.missing = missing;
            self.alarmed_until = Instant::now() + ALARM_TIME;
        }

        let is_alarmed = Instant::now() < self.alarmed_until;
        let count = members
            .len()
            .min(if is_alarmed { ALARMED_BATCH } else { 1 });
        let mut batch = Vec::new();
        for _ in 0..count {
            self.next = (self.next + 1) % members.len();
            batch.push(members[self.next].0.clone());
        }
        inspector.check_pulses(pool.status.id, batch);
    }
}

/// Never returns.
pub async fn run(pools: PoolList, inspector: Inspector) {
    let mut rotations = BTreeMap::<PoolId, Rotation>::new();
    loop {
        sleep(INTERVAL).await;
        let mut pools = pools.get();
        pools.retain(|pool| pool.status.ring().is_some_and(|it| it.epoch.is_some()));
        rotations.retain(|id, _| pools.iter().any(|pool| pool.status.id == *id));
        for pool in &pools {
            let rotation = rotations.entry(pool.status.id).or_insert(Rotation {
                next: fastrand::usize(..1 << 16),
                missing: 0,
                alarmed_until: Instant::now(),
            });
            rotation.ask(pool, &inspector);
        }
    }
}
