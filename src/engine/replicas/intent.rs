//! Stores and removes a write's [intent](crate::replication::intent).

use crate::engine::event::{PoolId, PoolMember};
use crate::engine::inflight::{MemberRequest, Operation, Pending};
use crate::engine::pool::Response;
use crate::handoff::{Access, Route};
use crate::protocol::{Code, MetaLine, StoreMode};
use crate::replication::ReplicaRule;
use crate::replication::intent;

pub struct Intent {
    member: PoolMember,
    slot: u16,
    /// If the intent was not stored, its slot is another write's.
    is_stored: Pending<bool>,
}

impl Intent {
    /// Names `key` in a slot at its owner in `pool`. The write follows on the same connection, so
    /// it takes no further round trip. `None` if the write cannot be sent now either.
    pub fn store(operation: &Operation, pool: PoolId, key: &[u8], slot: u16) -> Option<Self> {
        if !ReplicaRule::Intent.holds() {
            return None;
        }
        let now = operation.now();
        let route = operation
            .pools()
            .get_mut(pool)?
            .route(key, Access::Write, now);
        let Route::Send(grant) = route else {
            return None;
        };
        let member = PoolMember {
            pool,
            member: grant.member,
        };

        let line = MetaLine::set(intent::key(slot), key.len())
            .mode(StoreMode::Add)
            .exptime(intent::TTL);
        let request = MemberRequest::meta(&line).with_body(key);
        let read = |response: Response| response.code() == Some(Code::Done);
        Some(Self {
            member,
            slot,
            is_stored: operation.send_to(member, request, read)?,
        })
    }

    pub fn pool(&self) -> PoolId {
        self.member.pool
    }

    pub async fn remove(self, operation: &Operation) {
        if self.is_stored.await {
            clear_slot(operation, self.member, self.slot);
        }
    }
}

/// If this fails, the keeper copies a key that needed no copying.
pub fn clear_slot(operation: &Operation, member: PoolMember, slot: u16) {
    let line = MetaLine::delete(intent::key(slot));
    operation.send_unawaited_to(member, MemberRequest::meta(&line));
}
