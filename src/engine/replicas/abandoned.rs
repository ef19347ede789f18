//! The operation by which a keeper finishes the writes that proxies have abandoned at
//! its member. It runs for as long as the keeper's engine has its replicas.

use std::ops::Range;
use std::rc::{Rc, Weak};
use std::time::Duration;

use tracing::info;

use super::intent::clear_slot;
use super::notes::read_key;
use super::resync;
use super::set::ReplicaSet;
use crate::engine::event::PoolMember;
use crate::engine::inflight::{MemberRequest, Operation};
use crate::engine::pool::Response;
use crate::protocol::MetaLine;
use crate::replication::intent::{self, SLOTS, WRITE_TIMEOUT};

/// At this pace the keeper looks at all slots in four seconds.
const SLOTS_PER_ROUND: u16 = 64;
const ROUND_INTERVAL: Duration = Duration::from_millis(250);

pub struct AbandonedWrites {
    set: Weak<ReplicaSet>,
    /// The keeper's own replica.
    replica: usize,
    /// The name of the keeper's own member.
    member: String,
}

impl AbandonedWrites {
    pub fn new(set: &Rc<ReplicaSet>, replica: usize, member: String) -> Self {
        Self {
            set: Rc::downgrade(set),
            replica,
            member,
        }
    }

    pub async fn run(self, operation: Operation) {
        let mut first_slot = 0;
        while let Some(set) = self.set.upgrade() {
            let next_round = operation.now() + ROUND_INTERVAL;
            if let Some(member) = self.own_member(&operation, &set) {
                let slots = first_slot..first_slot + SLOTS_PER_ROUND;
                first_slot = slots.end % SLOTS;
                for slot in find_abandoned(&operation, member, slots).await {
                    self.finish_write(&operation, &set, slot).await;
                }
            }
            drop(set);
            operation.sleep_until(next_round).await;
        }
    }

    /// The keeper's member, as long as that is up.
    fn own_member(&self, operation: &Operation, set: &ReplicaSet) -> Option<PoolMember> {
        let pool = set.pool(self.replica);
        let pools = operation.pools();
        let view = pools.get(pool)?.view();
        for (member, identity) in view.members() {
            if identity.name == self.member && view.is_up(member) {
                return Some(PoolMember { pool, member });
            }
        }
        None
    }

    /// Copies the key whose intent is in `slot` from its home. If that fails and the result is
    /// `None`, the intent stays for the next time that its slot is looked at.
    async fn finish_write(&self, operation: &Operation, set: &ReplicaSet, slot: u16) -> Option<()> {
        let member = self.own_member(operation, set)?;
        let line = MetaLine::get(intent::key(slot)).no_bump().return_value();
        let key = operation
            .send_to(member, MemberRequest::meta(&line), read_key)?
            .await?;

        let home = set.home(&key, operation.now())?;
        if !resync::run(operation, set, &key, home).await {
            return None;
        }
        info!("finished a write that its proxy had abandoned");
        clear_slot(operation, member, slot);
        Some(())
    }
}

/// The `slots` whose intent is so old that its write must have given up.
async fn find_abandoned(operation: &Operation, member: PoolMember, slots: Range<u16>) -> Vec<u16> {
    let mut ages = Vec::new();
    for slot in slots {
        // Unlike a get, `me` leaves the member's hit rate alone.
        let line = MetaLine::debug(intent::key(slot));
        let read_age = |response: Response| response.hit()?.idle_seconds();
        if let Some(age) = operation.send_to(member, MemberRequest::meta(&line), read_age) {
            ages.push((slot, age));
        }
    }
    let mut abandoned = Vec::new();
    for (slot, age) in ages {
        if age.await.is_some_and(|age| age > WRITE_TIMEOUT.as_secs()) {
            abandoned.push(slot);
        }
    }
    abandoned
}
