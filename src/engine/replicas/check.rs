//! The operation by which a repair checks one key. The copy is deleted unless it is known to be
//! fresh.

use super::invalidation::is_deleted;
use super::lookup::{Found, count_same, look_up_all};
use super::set::ReplicaSet;
use crate::engine::event::CallReply;
use crate::engine::inflight::{MemberRequest, Offer, Operation};
use crate::protocol::MetaLine;
use crate::time::Time;

enum CopyVerdict {
    Keep,
    Delete,
    /// Checking again later may tell more. Deleting in every doubt would let one bad link empty a
    /// member.
    Undecided,
}

/// Returns `Done` if it has deleted the copy in `replica`, `NotStored` if that may stay, and
/// `Unavailable` if it cannot tell yet.
pub async fn run(
    operation: &Operation,
    set: &ReplicaSet,
    replica: usize,
    key: &[u8],
    max_value_size: usize,
) -> CallReply {
    let began = operation.now();
    let trusted = set
        .first_trusted(key, began)
        .filter(|&other| other != replica);
    // The marks are read again soon, and may then show a holder to compare the copy with.
    if trusted.is_none() && set.trust().uses_list() && set.expects_home(key, began) {
        return CallReply::Unavailable;
    }
    let mut asked = vec![replica];
    match trusted {
        Some(trusted) => asked.push(trusted),
        None => asked.extend(set.trust().quorum().active().filter(|&it| it != replica)),
    }
    let mut evidence = Evidence {
        found: look_up_all(operation, set, &asked, key).await,
        trusted,
        others: Vec::new(),
        max_value_size,
    };
    // A trusted holder may merely have evicted the key. In format 1 the others prove nothing, since
    // a proxy of an earlier release that has a standby may have skipped two of three replicas.
    let is_lacked = matches!(evidence.found[..], [Found::Item(_), Found::Nothing]);
    if is_lacked && trusted.is_some() && set.trust().uses_list() {
        let is_unasked = |other: &usize| !asked.contains(other);
        let others: Vec<_> = set.trust().quorum().active().filter(is_unasked).collect();
        evidence.others = look_up_all(operation, set, &others, key).await;
    }

    let delete = MetaLine::delete(key);
    loop {
        match evidence.judge(set, operation.now()) {
            CopyVerdict::Keep => return CallReply::NotStored,
            CopyVerdict::Undecided => return CallReply::Unavailable,
            CopyVerdict::Delete => {}
        }
        match operation.offer(set.pool(replica), MemberRequest::meta(&delete), is_deleted) {
            Offer::Sent(is_gone) => {
                if is_gone.await {
                    return CallReply::Done;
                }
                return CallReply::Unavailable;
            }
            Offer::Held => operation.wait_for_change().await,
            Offer::Unavailable => return CallReply::Unavailable,
        }
    }
}

/// What the replicas have under the key.
struct Evidence {
    /// The copy that is being checked comes first.
    found: Vec<Found>,
    /// The replica that the copy is compared with. Without one, enough active replicas must agree.
    trusted: Option<usize>,
    /// What the remaining replicas have, if the trusted one lacks the key.
    others: Vec<Found>,
    max_value_size: usize,
}

impl Evidence {
    fn judge(&self, set: &ReplicaSet, now: Time) -> CopyVerdict {
        let copy = match self.found.first() {
            Some(Found::Nothing) => return CopyVerdict::Keep,
            Some(Found::Unknown) | None => return CopyVerdict::Undecided,
            _ if self.is_short_of_memory() => return CopyVerdict::Undecided,
            Some(Found::Placeholder { .. } | Found::NoRoom { .. }) => return CopyVerdict::Delete,
            Some(Found::Item(copy)) => copy,
        };

        let trust = set.trust();
        let quorum = trust.quorum();
        let same = count_same(&self.found, copy);
        let is_answer = |found: &&Found| !matches!(found, Found::Unknown);
        let answers = self.found.iter().filter(is_answer).count();
        let is_agreed = 1 + count_same(&self.others, copy) >= quorum.for_read();
        match self.trusted {
            Some(_) if answers < 2 => CopyVerdict::Undecided,
            Some(_) if same == 2 => CopyVerdict::Keep,
            Some(_) if is_agreed => CopyVerdict::Keep,
            Some(_) => CopyVerdict::Delete,
            None if same >= quorum.for_read() => CopyVerdict::Keep,
            None if trust.is_informed(now) && answers >= quorum.for_write() => CopyVerdict::Delete,
            None => CopyVerdict::Undecided,
        }
    }

    /// Whether a value has found no room although it is within the limit, and so may later.
    fn is_short_of_memory(&self) -> bool {
        self.found.iter().any(|found| match found {
            Found::NoRoom { size } => *size <= self.max_value_size,
            _ => false,
        })
    }
}
