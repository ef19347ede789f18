//! The operation that runs for as long as a keeper's engine has its replicas. It reports members
//! that have lost their keys, gives the keeper its job, and exchanges the receipts.

use std::collections::BTreeMap;
use std::mem;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::set::ReplicaSet;
use crate::engine::inflight::{MemberRequest, Offer, Operation};
use crate::engine::pool::Response;
use crate::engine::pools::Pools;
use crate::handoff::{MemberId, View};
use crate::protocol::MetaLine;
use crate::replication::{Missed, Repair, RepairLink, Trust, receipt_key};
use crate::time::Time;

const STEP_INTERVAL: Duration = Duration::from_millis(50);
const RECEIPT_INTERVAL: Duration = Duration::from_millis(250);
/// In seconds. A keeper stores its receipt again and again until the mark is cleared.
const RECEIPT_TTL: u8 = 10;
/// A member that has not served for this long may come back empty, or never.
const ABSENCE_TIME: Duration = Duration::from_secs(1);
/// Replicas that lose members together are reported in turn, so that the last one stays trusted.
const ABSENCE_STAGGER: Duration = Duration::from_millis(250);

/// A member that does not serve its keys.
#[derive(Clone, Copy)]
enum Absence {
    Unreported { since: Time },
    Reported,
}

pub struct Repairer {
    set: Weak<ReplicaSet>,
    /// The keeper's own replica.
    replica: usize,
    link: Arc<RepairLink>,
    repair: Repair,
    /// By replica, and by the keys that the member has.
    absences: BTreeMap<(usize, Missed), Absence>,
}

impl Repairer {
    pub fn new(set: &Rc<ReplicaSet>, replica: usize, link: Arc<RepairLink>) -> Self {
        Self {
            set: Rc::downgrade(set),
            replica,
            repair: Repair::new(link.member.clone()),
            link,
            absences: BTreeMap::new(),
        }
    }

    pub async fn run(mut self, operation: Operation) {
        let mut next_exchange = Time::LONG_AGO;
        while let Some(set) = self.set.upgrade() {
            let now = operation.now();
            set.trust_mut().handle_use(now);
            self.report_absent_members(&set, &mut operation.pools(), now);
            self.report_lost_keys(&mut set.trust_mut(), now);
            self.update_job(&set, &operation.pools(), now);

            if now >= next_exchange
                && let Some(receipt) = self.own_receipt()
            {
                next_exchange = now + RECEIPT_INTERVAL;
                if self.exchange_receipts(&operation, &set, receipt).await {
                    let now = operation.now();
                    self.repair
                        .clear_mark(&mut set.trust_mut(), self.replica, now);
                }
            }
            drop(set);
            operation.sleep_until(now + STEP_INTERVAL).await;
        }
    }

    /// Without these reports, a replica that loses a member while nobody writes would stay trusted,
    /// and lack its keys.
    fn report_absent_members(&mut self, set: &ReplicaSet, pools: &mut Pools, now: Time) {
        let earlier = mem::take(&mut self.absences);
        let mut trust = set.trust_mut();
        if trust.is_cut_off() {
            return;
        }
        for replica in set.replicas() {
            let Some(pool) = pools.get_mut(set.pool(replica)) else {
                continue;
            };
            let patience = ABSENCE_TIME + ABSENCE_STAGGER * replica as u32;
            for (member, missed) in absent_members(pool.view()) {
                pool.update_view(now, |view| view.read_record(member, now));
                let known = earlier.get(&(replica, missed)).copied();
                let mut absence = known.unwrap_or(Absence::Unreported { since: now });
                if let Absence::Unreported { since } = absence
                    && now >= since + patience
                    && trust.report(replica, missed, now)
                {
                    absence = Absence::Reported;
                }
                self.absences.insert((replica, missed), absence);
            }
        }
    }

    /// Reports that the keeper's own memcached has lost keys. That is tried until it is allowed.
    fn report_lost_keys(&self, trust: &mut Trust, now: Time) {
        if !self.link.has_lost_keys.swap(false, Relaxed) {
            return;
        }
        for missed in self.repair.own_shares() {
            if !trust.report(self.replica, missed, now) {
                self.link.has_lost_keys.store(true, Relaxed);
                return;
            }
        }
    }

    fn update_job(&mut self, set: &ReplicaSet, pools: &Pools, now: Time) {
        let status = set.status(self.replica);
        if status.is_some_and(|replica| replica.is_standby) {
            // Some proxies may not know of a standby, and so skip it without saying so.
            set.trust_mut().report(self.replica, Missed::All, now);
        } else if let Some(pool) = pools.get(set.pool(self.replica))
            && let Some((ring, _)) = pool.view().ring()
            && let Some(epoch) = pool.view().epoch()
        {
            self.repair
                .step(&set.trust(), self.replica, ring, epoch, now);
        }
        let job = self.repair.job().filter(|job| !job.is_empty());
        self.link.set_job(job.cloned());
    }

    /// `None` unless there is a job, and the keeper has finished it.
    fn own_receipt(&self) -> Option<String> {
        if self.repair.job().is_none() || self.link.job().is_some() {
            return None;
        }
        self.repair.receipt()
    }

    /// Stores the keeper's receipt, and returns whether every member has the same. A receipt that
    /// cannot be stored or read just now is looked for again in the next exchange.
    async fn exchange_receipts(
        &self,
        operation: &Operation,
        set: &ReplicaSet,
        receipt: String,
    ) -> bool {
        let pool = set.pool(self.replica);
        let own = MetaLine::set(receipt_key(&self.link.member), receipt.len()).exptime(RECEIPT_TTL);
        let store = MemberRequest::meta(&own).with_body(receipt.as_bytes());
        operation.offer(pool, store, |_| ());

        let mut offers = Vec::new();
        for member in self.repair.members() {
            let line = MetaLine::get(receipt_key(member)).return_value();
            let read = |response: Response| Some(response.hit()?.value?.to_vec());
            offers.push(operation.offer(pool, MemberRequest::meta(&line), read));
        }
        for offer in offers {
            let Offer::Sent(found) = offer else {
                return false;
            };
            if found.await.as_deref() != Some(receipt.as_bytes()) {
                return false;
            }
        }
        true
    }
}

/// The members of the keepers' ring that do not serve their keys, each with those keys.
fn absent_members(view: &View) -> Vec<(MemberId, Missed)> {
    let mut absent = Vec::new();
    let (Some((ring, ids)), Some(_)) = (view.ring(), view.epoch()) else {
        return absent;
    };
    for (&id, member) in ids.iter().zip(ring.roster().identities()) {
        if !view.is_holding(id) {
            absent.push((id, Missed::share(ring.roster().digest(), &member.name)));
        }
    }
    absent
}
