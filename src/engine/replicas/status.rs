//! Puts what a thread knows of the marks into the replicas' status and the log.

use std::collections::BTreeSet;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use tracing::{info, warn};

use crate::engine::pool_status::{PoolStatus, ReplicaStatus};
use crate::replication::{MarkList, Missed, Stage, Trust};
use crate::sync::lock;
use crate::time::Time;

pub fn report(trust: &Trust, replica: usize, pool: &PoolStatus, now: Time) {
    let Some(status) = &pool.replica else {
        return;
    };
    let is_trusted;
    let is_home;
    let mut untrusted = BTreeSet::new();
    if let Some(lease) = trust.lease(now) {
        let list = &lease.list;
        let mut marks = list.marks_of(replica);
        is_trusted = marks.all(|mark| mark.stage == Stage::Returning);
        is_home = (0..=replica).find(|&it| !list.is_wholly_marked(it)) == Some(replica);
        if !is_trusted {
            untrusted = members_where(pool, |share| is_unread(list, replica, share));
        }
    } else {
        is_trusted = trust.zones().is_trusted(replica, now);
        is_home = trust
            .home_of_all(now)
            .is_some_and(|it| it.replica == replica);
        if !is_trusted {
            untrusted = members_where(pool, |_| true);
        }
    }

    status.is_home.store(is_home, Relaxed);
    status.trusts_members.store(trust.uses_list(), Relaxed);
    report_trust(pool, status, is_trusted, untrusted);
}

fn is_unread(list: &MarkList, replica: usize, share: Missed) -> bool {
    let mark = list.covering(replica, share);
    mark.is_some_and(|mark| mark.stage != Stage::Returning)
}

/// The names of the pool's members whose share `is_wanted`.
fn members_where(pool: &PoolStatus, is_wanted: impl Fn(Missed) -> bool) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    if let Some(status) = pool.ring() {
        let digest = status.ring.roster().digest();
        for member in status.ring.roster().identities() {
            if is_wanted(Missed::share(digest, &member.name)) {
                names.insert(member.name.clone());
            }
        }
    }
    names
}

fn report_trust(
    pool: &PoolStatus,
    status: &ReplicaStatus,
    is_trusted: bool,
    members: BTreeSet<String>,
) {
    let zone = &status.zone;
    let earlier = mem::replace(&mut *lock(&status.untrusted), members.clone());
    let was_trusted = status.is_trusted.swap(is_trusted, Relaxed);
    if is_trusted && !was_trusted {
        info!(pool = pool.name, zone, "replica is trusted");
    }
    let has_more = status.trusts_members.load(Relaxed) && !members.is_subset(&earlier);
    if !is_trusted && (was_trusted || has_more) {
        warn!(
            pool = pool.name,
            zone,
            ?members,
            "replica is not trusted, so these members are not read"
        );
    }
}
