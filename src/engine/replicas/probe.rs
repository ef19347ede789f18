//! Reads the cas of a copy, under which a write can then replace that copy.

use crate::engine::event::PoolId;
use crate::engine::inflight::{MemberRequest, Offer, Operation, Pending};
use crate::engine::pool::Response;
use crate::handoff::MemberId;
use crate::protocol::reply::TimeLeft;
use crate::protocol::{Code, MetaLine};

/// A copy, or a placeholder, as a probe has found it.
#[derive(Clone, Copy)]
pub struct ProbedCopy {
    pub member: MemberId,
    pub cas: u64,
    /// `None` if the copy never expires.
    pub seconds_left: Option<u64>,
    /// The member had stored the copy before the probe was sent. So its cas is as good a token for
    /// a read of the home that was sent together with the probe as for one that was sent later.
    pub is_older_than_probe: bool,
}

/// The result is `None` if there is no copy that could be replaced.
pub fn offer(
    operation: &Operation,
    pool: PoolId,
    key: &[u8],
) -> Offer<Pending<Option<ProbedCopy>>> {
    let known = highest_known_cas(operation, pool, key);
    let line = MetaLine::get(key).return_cas().return_time_left().no_bump();
    let read = move |response: Response| read_copy(&response, known);
    operation.offer(pool, MemberRequest::meta(&line), read)
}

/// Like [`offer`], but waits while the probe is held, and for its result.
pub async fn ask(operation: &Operation, pool: PoolId, key: &[u8]) -> Option<ProbedCopy> {
    loop {
        match offer(operation, pool, key) {
            Offer::Sent(copy) => return copy.await,
            Offer::Held => operation.wait_for_change().await,
            Offer::Unavailable => return None,
        }
    }
}

/// The key's owner, and the highest cas that it is known to have given out.
fn highest_known_cas(operation: &Operation, pool: PoolId, key: &[u8]) -> Option<(MemberId, u64)> {
    let pools = operation.pools();
    let pool = pools.get(pool)?;
    let (ring, members) = pool.view().ring()?;
    let owner = members[ring.owner(key)?];
    Some((owner, pool.members.highest_cas(owner)?))
}

fn read_copy(response: &Response, known: Option<(MemberId, u64)>) -> Option<ProbedCopy> {
    let reply = response.reply()?;
    if reply.code() != Code::Done || reply.is_marked() {
        return None;
    }
    let member = response.member.member;
    Some(ProbedCopy {
        member,
        cas: response.salted(reply.cas()),
        seconds_left: reply.time_left().and_then(TimeLeft::seconds),
        is_older_than_probe: known
            .is_some_and(|(owner, highest)| owner == member && reply.cas() <= highest),
    })
}
