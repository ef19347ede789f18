//! The operation by which a proxy marks a member in the keepers' place, if they are all dead. It
//! runs while a write waits for a member that should have been marked by now.

use std::rc::Rc;
use std::time::Duration;

use super::set::ReplicaSet;
use super::unreachable::MemberAbsences;
use crate::engine::inflight::Operation;
use crate::replication::{FormatSwitch, Marker, Reconciler};

const STEP_INTERVAL: Duration = Duration::from_millis(25);
/// By this time the polls have brought the report of any keeper that is alive.
const LISTENING_TIME: Duration = Duration::from_millis(300);

pub async fn run(operation: Operation, set: Rc<ReplicaSet>) {
    let began = operation.now();
    let mut absences = MemberAbsences::default();
    let mut reconciler = Reconciler::new(&fastrand::u64(..).to_string(), 0);
    let mut switch = FormatSwitch::default();
    let mut marker = Marker::new(0);
    while set.trust().misses_keepers(operation.now()) {
        let now = operation.now();
        let unreachable = absences.find_unreachable(&set, &operation.pools(), now);
        let epochs = set.epochs(&operation.pools());
        {
            let mut trust = set.trust_mut();
            trust.handle_wait(now);
            let may_act = now >= began + LISTENING_TIME && !trust.witnesses().has_keeper(now);
            if may_act && reconciler.step(&mut trust, now) {
                // The keepers may have died before they had deleted the marks of format 1.
                if trust.uses_list() {
                    switch.step(&mut trust, now);
                }
                marker.stand_in(&mut trust, unreachable, &epochs, now);
            }
        }
        operation.sleep_until(now + STEP_INTERVAL).await;
    }
    set.is_standing_in.set(false);
}
