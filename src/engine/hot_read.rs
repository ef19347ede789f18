//! The operation that reads a hot key from a copy on another member. If there is no copy to use, it
//! reads the owner and makes one.

use std::sync::Arc;

use super::event::PoolMember;
use super::hot::copy::{self, COPY_TTL, copy_key};
use super::hot::{MemberLoads, RecentWrites};
use super::inflight::{MemberRequest, Offer, Operation, ReplyUse};
use super::pool::Response;
use super::saved::{SavedQuery, SavedReply};
use super::traffic::ErrorReason;
use crate::buffer::Buffer;
use crate::protocol::words::Line;
use crate::protocol::{Expect, Query};
use crate::time::{Time, WallClock};

pub struct HotRead {
    pub query: SavedQuery,
    /// The member that holds the copy.
    pub holder: PoolMember,
    pub writes: Arc<RecentWrites>,
    pub loads: MemberLoads,
}

impl HotRead {
    pub async fn run(self, operation: Operation) {
        if let Some(hit) = self.read_copy(&operation).await {
            operation.answer(&self.query, hit);
            return;
        }
        let asked = operation.now();
        let reply = self.read_owner(&operation).await;
        self.store_copy(&operation, &reply, asked);
        operation.answer(&self.query, reply);
    }

    async fn read_copy(&self, operation: &Operation) -> Option<SavedReply> {
        let name = copy_key(self.query.key());
        let request = MemberRequest::new(Query::get(&name)).reply_for(ReplyUse::Caller);
        let query = self.query.clone();
        let writes = self.writes.clone();
        let clock = operation.wall_clock();
        let read = move |response: Response| usable_copy(response, query.key(), &writes, clock);
        operation.send_to(self.holder, request, read)?.await
    }

    async fn read_owner(&self, operation: &Operation) -> SavedReply {
        let Some(pool) = operation.pools().routes().find(self.query.key()) else {
            return SavedReply::Failed(ErrorReason::NoPool);
        };
        let request = MemberRequest::new(self.query.get()).reply_for(ReplyUse::Caller);
        let loads = self.loads.clone();
        let read = move |response: Response| {
            loads.add(response.member);
            SavedReply::new(response)
        };
        match operation.offer(pool, request, read) {
            Offer::Sent(reply) => reply.await,
            // The session sends the read again, and holds it as it does any other.
            Offer::Held => SavedReply::Unconfirmed { won: false },
            Offer::Unavailable => {
                SavedReply::Failed(operation.pools().why_unavailable(self.query.key()))
            }
        }
    }

    /// Makes a copy if the owner's `reply`, which it was `asked` for at that time, is a hit.
    fn store_copy(&self, operation: &Operation, reply: &SavedReply, asked: Time) {
        let Some(hit) = reply.reply() else {
            return;
        };
        let Some(value) = hit.value else {
            return;
        };
        // A copy could not show that its item is invalidated, or is being refreshed.
        if hit.is_marked() {
            return;
        }

        let copy = copy::make(value, asked, &self.writes, operation.wall_clock());
        let mut line = Vec::new();
        line.word(b"set")
            .word(&copy_key(self.query.key()))
            .number(b"", hit.flags())
            .number(b"", COPY_TTL)
            .number(b"", copy.len());
        let request = MemberRequest::new(Query::line(&line, Expect::Stored));
        // A copy that is refused is only a miss for the next read.
        operation.send_unawaited_to(self.holder, request.with_body(copy.bytes()));
    }
}

/// The hit for the client, if the response has a copy of `key` that may be used.
fn usable_copy(
    response: Response,
    key: &[u8],
    writes: &RecentWrites,
    clock: WallClock,
) -> Option<SavedReply> {
    let hit = response.hit()?;
    let mut value = Buffer::default();
    value.put(copy::accept(key, hit.value?, writes, response.now, clock)?);

    let latency = response.latency_micros();
    response.stats.counts.copy_hit(latency);
    Some(SavedReply::CopyHit {
        flags: hit.flags(),
        value,
    })
}
