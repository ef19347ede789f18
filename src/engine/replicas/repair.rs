//! The operation that runs for as long as a keeper's engine has its replicas. It reports members that have lost their
//! keys, gives the keeper its job, and exchanges the receipts.

use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::lookup::send_meta;
use super::set::ReplicaSet;
use crate::engine::inflight::{Context, Requester, Step, Task};
use crate::engine::pool::Response;
use crate::engine::pools::Pools;
use crate::handoff::{MemberId, View};
use crate::protocol::MetaVerb;
use crate::protocol::words::Line;
use crate::replication::{Missed, Repair, RepairLink, receipt_key};
use crate::time::Time;

const STEP_INTERVAL: Duration = Duration::from_millis(50);
const RECEIPT_INTERVAL: Duration = Duration::from_millis(250);
/// A member that has not served for this long may come back empty, or never.
const ABSENCE_TIME: Duration = Duration::from_secs(1);
/// Replicas that lose members together are reported in turn, so that the last one stays trusted.
const ABSENCE_STAGGER: Duration = Duration::from_millis(250);

pub struct Repairer {
    set: Weak<ReplicaSet>,
    replica: usize,
    link: Arc<RepairLink>,
    repair: Repair,
    /// The shares that are not served, by replica: since when, or `None` once that has been reported.
    absent: BTreeMap<(usize, Missed), Option<Time>>,
    /// While receipts are being read: the one that is looked for, and how many members have yet to show it.
    counting: Option<(String, usize)>,
    counted_at: Time,
}

impl Repairer {
    pub fn new(set: &Rc<ReplicaSet>, replica: usize, link: Arc<RepairLink>) -> Self {
        let set = Rc::downgrade(set);
        let repair = Repair::new(link.member.clone());
        Self {
            set,
            replica,
            link,
            repair,
            absent: BTreeMap::new(),
            counting: None,
            counted_at: Time::LONG_AGO,
        }
    }

    /// Without this, a replica that loses a member while nobody writes would stay trusted, and lack its keys.
    fn report_losses(&mut self, set: &ReplicaSet, pools: &mut Pools, now: Time) {
        let mut trust = set.trust_mut();
        let mut earlier = std::mem::take(&mut self.absent);
        for replica in set.replicas() {
            let Some(pool) = pools
                .get_mut(set.pool(replica))
                .filter(|_| !trust.is_cut_off())
            else {
                continue;
            };
            for (id, missed) in absent_shares(pool.view()) {
                pool.update_view(now, |view| view.read_record(id, now));
                let since = earlier.remove(&(replica, missed)).unwrap_or(Some(now));
                let due = |since: Time| since + ABSENCE_TIME + ABSENCE_STAGGER * replica as u32;
                let is_unreported =
                    |&since: &Time| now < due(since) || !trust.report(replica, missed, now);
                self.absent
                    .insert((replica, missed), since.filter(is_unreported));
            }
        }
        if self.link.has_lost_keys.swap(false, Relaxed) {
            let is_reported = self
                .repair
                .own_shares()
                .all(|missed| trust.report(self.replica, missed, now));
            self.link.has_lost_keys.fetch_or(!is_reported, Relaxed);
        }
    }

    /// Stores the keeper's receipt, and reads every member's. One that cannot be stored or read is missing from the count.
    fn exchange_receipts(&mut self, set: &ReplicaSet, receipt: String, requester: &mut Requester) {
        let pool = set.pool(self.replica);
        let own = receipt_key(&self.link.member);
        send_meta(
            requester,
            pool,
            MetaVerb::Set,
            own.as_bytes(),
            Some(receipt.as_bytes()),
            |line| line.word(b"T10"),
        );
        for key in self.repair.members().map(receipt_key) {
            send_meta(
                requester,
                pool,
                MetaVerb::Get,
                key.as_bytes(),
                None,
                |line| line.word(b"v"),
            );
        }
        self.counting = Some((receipt, self.repair.members().count()));
    }
}

/// The members of the keepers' ring that do not serve their keys.
fn absent_shares(view: &View) -> Vec<(MemberId, Missed)> {
    let Some((ring, ids)) = view.ring().filter(|_| view.epoch().is_some()) else {
        return Vec::new();
    };
    let absent = ids
        .iter()
        .zip(ring.roster().identities())
        .filter(|(id, _)| !view.is_holding(**id));
    absent
        .map(|(&id, member)| (id, Missed::share(ring.roster().digest(), &member.name)))
        .collect()
}

impl Task for Repairer {
    fn advance(&mut self, requester: &mut Requester, context: &mut Context) -> Step {
        let (Some(set), now) = (self.set.upgrade(), context.now) else {
            return Step::Done;
        };
        if let Some((_, 0)) = self.counting.take() {
            self.repair
                .handle_receipts(&mut set.trust_mut(), self.replica, now);
        }
        set.trust_mut().handle_use(now);
        self.report_losses(&set, requester.pools, now);
        let view = requester
            .pools
            .get(set.pool(self.replica))
            .map(|pool| pool.view());
        if set
            .status(self.replica)
            .is_some_and(|replica| replica.is_standby)
        {
            // Some proxies may not know of this replica, and so skip it without saying so.
            set.trust_mut().report(self.replica, Missed::All, now);
        } else if let Some(((ring, _), epoch)) = view.and_then(|view| view.ring().zip(view.epoch()))
        {
            self.repair
                .step(&set.trust(), self.replica, ring, epoch, now);
        }
        self.link
            .set_job(self.repair.job().filter(|job| !job.is_empty()).cloned());
        let is_finished = self.repair.job().is_some() && self.link.job().is_none();
        if let Some(receipt) = self
            .repair
            .receipt()
            .filter(|_| is_finished && now >= self.counted_at + RECEIPT_INTERVAL)
        {
            self.counted_at = now;
            self.exchange_receipts(&set, receipt, requester);
        }
        Step::Sleep(now + STEP_INTERVAL)
    }

    fn handle_response(&mut self, response: Response, _: &mut Context) {
        if let Some((receipt, left)) = &mut self.counting {
            *left -= usize::from(
                response
                    .hit()
                    .is_some_and(|hit| hit.value == Some(receipt.as_bytes())),
            );
        }
    }
}
