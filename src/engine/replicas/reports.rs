//! Adds the applications' [reads](crate::stats::ReportedReads) and
//! [writes](crate::stats::ReportedWrites) to the counts in the members.

use super::set::ReplicaSet;
use crate::engine::event::PoolMember;
use crate::engine::inflight::{MemberRequest, Operation};
use crate::engine::pool::Pool;
use crate::protocol::MetaLine;
use crate::stats::{READ_COUNT_KEYS, WRITE_COUNTERS, write_count_key};
use crate::time::Time;

/// Reports to all members of the set that are up.
pub fn report_all_reads(operation: &Operation, set: &ReplicaSet) {
    for member in members_up(operation, set) {
        report_reads(operation, member);
    }
}

/// Counts that are lost on the way are missing from `stats`, and nowhere else.
pub fn report_reads(operation: &Operation, member: PoolMember) {
    let pools = operation.pools();
    let pool = pools.get(member.pool);
    let counts = pool.and_then(|pool| pool.members.take_unreported_reads(member.member));
    drop(pools);
    for (key, count) in READ_COUNT_KEYS.into_iter().zip(counts.unwrap_or_default()) {
        add(operation, member, key, count);
    }
}

/// Any member can take the writes, so the time picks one. While none is up, they are kept.
pub fn report_writes(operation: &Operation, set: &ReplicaSet) {
    let members = members_up(operation, set);
    let micros = operation.now().micros_since(Time::START) as usize;
    let Some(index) = micros.checked_rem(members.len()) else {
        return;
    };
    let counts = set.take_unreported_writes();
    for counter in WRITE_COUNTERS {
        add(
            operation,
            members[index],
            &write_count_key(counter),
            counts[counter] as u64,
        );
    }
}

fn members_up(operation: &Operation, set: &ReplicaSet) -> Vec<PoolMember> {
    let mut members = Vec::new();
    for pool in set.pools() {
        let up = operation.pools().get(pool).map(Pool::members_up);
        members.extend(up.unwrap_or_default());
    }
    members
}

fn add(operation: &Operation, member: PoolMember, key: &str, count: u64) {
    if count > 0 {
        let line = MetaLine::arithmetic(key).delta(count).or_create(count, 0);
        operation.send_unawaited_to(member, MemberRequest::meta(&line));
    }
}
