//! Lets a flush succeed without the members that are down, once they are marked.

use std::collections::BTreeSet;

use super::notes;
use super::set::ReplicaSet;
use crate::engine::event::PoolMember;
use crate::engine::inflight::Operation;
use crate::engine::pools::Pools;
use crate::replication::intent::WRITE_TIMEOUT;
use crate::replication::{Missed, Skip};

/// Returns `true` at a moment when a flush may be acknowledged although it has `missed` these
/// members of the set. Their repair will then check all their keys.
pub async fn skip_for_flush(
    operation: &Operation,
    set: &ReplicaSet,
    missed: &[PoolMember],
) -> bool {
    let mut shares = BTreeSet::new();
    for &member in missed {
        if let Some(replica) = set.replica_of(member.pool) {
            shares.insert((replica, share_of(member, &operation.pools())));
        }
    }
    let is_reached = |&replica: &usize| shares.iter().all(|&(other, _)| other != replica);
    let quorum = set.trust().quorum().clone();
    let reached: Vec<_> = quorum.active().filter(is_reached).collect();
    if !quorum.is_enough_for_write(is_reached) {
        return false;
    }

    let deadline = operation.now() + WRITE_TIMEOUT;
    let mut spoiled = Vec::new();
    while operation.now() < deadline {
        let mut may_skip_all = true;
        let mut to_spoil = None;
        for &(replica, share) in &shares {
            let skip = set
                .trust_mut()
                .request_share_skip(replica, share, operation.now());
            match skip {
                Skip::Allowed { notes: Some(id) } if !spoiled.contains(&id) => to_spoil = Some(id),
                Skip::Allowed { .. } => {}
                Skip::NotYet => may_skip_all = false,
            }
        }
        if may_skip_all && to_spoil.is_none() {
            return true;
        }

        // A repair needs the counters of all other members, so it is enough to spoil one.
        let member = any_member(set, &reached, &operation.pools());
        if let Some((id, member)) = to_spoil.zip(member)
            && notes::spoil(operation, member, id).await
        {
            spoiled.push(id);
        } else {
            operation.wait_for_change().await;
        }
    }
    false
}

fn share_of(member: PoolMember, pools: &Pools) -> Missed {
    let ring = pools.get(member.pool).and_then(|pool| pool.view().ring());
    if let Some((ring, ids)) = ring
        && let Some(index) = ids.iter().position(|&id| id == member.member)
    {
        let roster = ring.roster();
        return Missed::share(roster.digest(), &roster.members[index].identity.name);
    }
    Missed::All
}

fn any_member(set: &ReplicaSet, replicas: &[usize], pools: &Pools) -> Option<PoolMember> {
    pools.get(set.pool(*replicas.first()?))?.members_up().pop()
}
