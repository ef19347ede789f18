//! Adds the applications' reads to the [counts](crate::stats::ReportedReads) in each member.

use super::set::ReplicaSet;
use crate::engine::event::PoolMember;
use crate::engine::inflight::{MemberRequest, Operation};
use crate::engine::pool::Pool;
use crate::protocol::MetaLine;
use crate::stats::READ_COUNT_KEYS;

/// Reports to all members of the set that are up.
pub fn report_all_reads(operation: &Operation, set: &ReplicaSet) {
    for pool in set.pools() {
        let members = operation.pools().get(pool).map(Pool::members_up);
        for member in members.unwrap_or_default() {
            report_reads(operation, member);
        }
    }
}

/// Counts that are lost on the way are missing from `stats`, and nowhere else.
pub fn report_reads(operation: &Operation, member: PoolMember) {
    let pools = operation.pools();
    let pool = pools.get(member.pool);
    let counts = pool.and_then(|pool| pool.members.take_unreported_reads(member.member));
    drop(pools);
    for (key, count) in READ_COUNT_KEYS.into_iter().zip(counts.unwrap_or_default()) {
        if count > 0 {
            let line = MetaLine::arithmetic(key).delta(count).or_create(count, 0);
            operation.send_unawaited_to(member, MemberRequest::meta(&line));
        }
    }
}
