//! The operation for an `mg` with `N` or `R`, which asks for the right to refresh an item that is
//! missing or about to expire.
//!
//! Only the home can give that right, so the request is a write. But some clients send every read
//! in this form, and a nearer copy mostly shows that the item needs no refresh.

use super::placeholder;
use super::read::note_hit;
use super::refill;
use super::set::SetInUse;
use super::write;
use super::write_request::WriteRequest;
use crate::engine::inflight::{MemberRequest, Offer, Operation, ReplyUse};
use crate::engine::pool::Response;
use crate::engine::saved::{SavedQuery, SavedReply};
use crate::protocol::reply::{Reply, TimeLeft};
use crate::protocol::{Code, Expect, MetaVerb, Query};

/// Whether a copy's reply could show that `query` would change nothing.
pub fn may_be_needless(query: &Query) -> bool {
    let can_compare_expiry = query.refresh_threshold().is_none() || query.returns_time_left();
    query.expect == Expect::Meta(MetaVerb::Get)
        && placeholder::shows_in_reply_to(query)
        && !query.sets_expiry()
        && can_compare_expiry
}

pub async fn run(operation: Operation, set: SetInUse, query: SavedQuery) {
    let has_missed = match read_copy(&operation, &set, &query.get()).await {
        Some(CopyReply::Usable(hit)) => return operation.answer(&query, hit),
        Some(CopyReply::Miss) => true,
        None => false,
    };
    let request = WriteRequest::new(&query.get(), None);
    let has_left_item_alone = write::run(&operation, &set, request).await;
    if has_missed
        && has_left_item_alone
        && let Some(local) = set.local()
    {
        refill::run(&operation, &set, local, query.key()).await;
    }
}

enum CopyReply {
    /// A hit that is fresh, and needs no refresh.
    Usable(SavedReply),
    Miss,
}

/// Asks the nearest copy. `None` if its reply is of no use.
async fn read_copy(operation: &Operation, set: &SetInUse, query: &Query<'_>) -> Option<CopyReply> {
    let now = operation.now();
    let replica = set.nearest_trusted(query.key, now)?;
    if set.first_trusted(query.key, now) == Some(replica) {
        return None;
    }

    let threshold = query.refresh_threshold();
    let read = move |response: Response| {
        if response.code() == Some(Code::Miss) {
            return Some(CopyReply::Miss);
        }
        let is_usable = needs_no_refresh(&response.reply()?, threshold);
        is_usable.then(|| CopyReply::Usable(SavedReply::new(response)))
    };
    let plain = Query {
        line: &query.plain_line(),
        ..*query
    };
    let request = MemberRequest::new(plain).reply_for(ReplyUse::Caller);
    match operation.offer(set.pool(replica), request, read) {
        Offer::Sent(reply) => {
            let reply = reply.await;
            if let Some(CopyReply::Usable(_)) = reply {
                note_hit(set, replica, query, operation.now());
            }
            reply
        }
        Offer::Held | Offer::Unavailable => None,
    }
}

/// Whether `reply` is a hit on an item that has more seconds left than the `threshold`.
fn needs_no_refresh(reply: &Reply, threshold: Option<i64>) -> bool {
    if !matches!(reply.code(), Code::Done | Code::Value) || placeholder::is_in(reply) {
        return false;
    }
    match (reply.time_left(), threshold) {
        (Some(TimeLeft::Seconds(left)), Some(threshold)) => i64::from(left) > threshold,
        _ => true,
    }
}
