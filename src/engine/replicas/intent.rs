//! Stores and removes a write's [intent](crate::replication::intent).

use crate::engine::event::{PoolId, PoolMember};
use crate::engine::inflight::Requester;
use crate::engine::pool::Response;
use crate::engine::pool::pipeline::Answer;
use crate::handoff::{Access, Route, Rule};
use crate::protocol::Code;
use crate::protocol::{Expect, MetaVerb, Query};
use crate::replication::intent;
use crate::time::Time;

pub struct Intent {
    pub member: PoolMember,
    slot: u16,
    /// Otherwise the slot may be another write's.
    is_stored: bool,
}

impl Intent {
    /// It goes ahead of the write on the same connection, so the member never has the write without it.
    pub fn store(
        pool: PoolId,
        key: &[u8],
        slot: u16,
        requester: &mut Requester,
        now: Time,
    ) -> Option<Self> {
        let Route::Send(grant) = requester
            .pools
            .get_mut(pool)?
            .route(key, Access::Write, now)
        else {
            return None;
        };
        let member = PoolMember {
            pool,
            member: grant.member,
        };
        let line = format!("ms {} {} ME T{}", intent::key(slot), key.len(), intent::TTL);
        let query = Query::line(line.as_bytes(), Expect::Meta(MetaVerb::Set));
        (Rule::Intent.holds() && requester.store_at(member, &query, key)).then_some(Self {
            member,
            slot,
            is_stored: false,
        })
    }

    /// Returns whether the response is to the intent. Unlike the write's own requests, that names no key.
    pub fn handle_response(&mut self, response: &Response) -> bool {
        let is_own = response.query.key.is_empty();
        self.is_stored |=
            is_own && matches!(response.answer, Answer::Reply(reply) if reply.code() == Code::Done);
        is_own
    }

    pub fn remove(self, requester: &mut Requester) {
        if self.is_stored {
            remove(self.member, self.slot, requester);
        }
    }
}

/// If this fails, the keeper copies a key that needed no copying.
pub fn remove(member: PoolMember, slot: u16, requester: &mut Requester) {
    let line = format!("md {}", intent::key(slot));
    requester.send_unawaited(
        member,
        &Query::line(line.as_bytes(), Expect::Meta(MetaVerb::Delete)),
        None,
    );
}
