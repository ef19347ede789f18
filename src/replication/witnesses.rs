//! The lists of marks that all members have shown one thread, and the lease that they add up to.
//!
//! A list counts when a majority has shown it. Any two majorities share a witness, so nobody acts
//! on an earlier list once a majority has had a later one for longer than a lease.

use std::collections::BTreeMap;
use std::mem;
use std::rc::Rc;

use super::electorate::{Electorate, Voters, WitnessId};
use super::mark_list::MarkList;
use super::rule::ReplicaRule;
use super::timing::MARK_LEASE;
use super::witness::{ListCommand, ListReading, ListReply, ListWitness};
use crate::time::Time;

/// The right to act on a list.
#[derive(Clone, Debug)]
pub struct ListLease {
    pub list: Rc<MarkList>,
    id: u64,
    /// When this thread first had a lease on the list.
    pub since: Time,
    /// A majority has shown the list at this time or later.
    pub asked: Time,
}

impl ListLease {
    #[inline]
    pub fn end(&self) -> Time {
        if ReplicaRule::MarkLease.holds() {
            self.asked + MARK_LEASE
        } else {
            Time::NEVER
        }
    }
}

/// A reading that is due.
pub struct ListPoll {
    pub witness: WitnessId,
    /// A change to make just before the reading.
    pub command: Option<ListCommand>,
}

#[derive(Debug, Default)]
pub struct Witnesses {
    electorate: Electorate,
    witnesses: BTreeMap<WitnessId, ListWitness>,
    /// The last lease, which may have ended.
    lease: Option<ListLease>,
}

impl Witnesses {
    pub fn set_voters(&mut self, replicas: Vec<Voters>) {
        let mut earlier = mem::take(&mut self.witnesses);
        for (replica, voters) in replicas.iter().enumerate() {
            for &member in &voters.all {
                let id = WitnessId { replica, member };
                self.witnesses
                    .insert(id, earlier.remove(&id).unwrap_or_default());
            }
        }
        self.electorate = Electorate { replicas };
    }

    #[inline]
    pub fn lease(&self, now: Time) -> Option<&ListLease> {
        self.lease.as_ref().filter(|lease| now < lease.end())
    }

    /// The last lease, even if it has ended.
    #[inline]
    pub fn last_lease(&self) -> Option<&ListLease> {
        self.lease.as_ref()
    }

    /// Whether so many witnesses are down that waiting for them is of no use.
    pub fn is_cut_off(&self) -> bool {
        let is_up = |id| self.down_since(id).is_none();
        !self.electorate.is_majority_in_force(is_up)
    }

    pub fn down_since(&self, id: WitnessId) -> Option<Time> {
        self.witnesses.get(&id)?.down_since
    }

    pub fn ring_size(&self, replica: usize) -> usize {
        let voters = self.electorate.replicas.get(replica);
        voters.map_or(0, |voters| voters.ring.len())
    }

    pub fn count(&self) -> usize {
        self.witnesses.len()
    }

    /// Whether some member has lately shown a report. Only some polls ask for that.
    pub fn has_keeper(&self, now: Time) -> bool {
        self.readings(now).any(|(_, it)| it.report.is_some())
    }

    /// The readings whose leases last.
    pub(super) fn readings(&self, now: Time) -> impl Iterator<Item = (WitnessId, &ListReading)> {
        let witnesses = self.witnesses.iter();
        witnesses.filter_map(move |(&id, witness)| Some((id, witness.recent(now)?)))
    }

    fn vote(&self, id: WitnessId, now: Time) -> Option<&ListReading> {
        let reading = self.witnesses.get(&id)?.recent(now)?;
        reading.may_vote.then_some(reading)
    }

    /// Whether a majority of the members that hold keys has lately given a reading that `agrees`.
    pub(super) fn has_majority(&self, now: Time, agrees: impl Fn(&ListReading) -> bool) -> bool {
        self.electorate
            .is_majority_in_force(|id| self.vote(id, now).is_some_and(&agrees))
    }

    /// Whether so many members still have a list that the last one with a majority is among them.
    pub(super) fn has_kept_list(&self, now: Time) -> bool {
        let has_list = |id| self.vote(id, now).is_some_and(|it| it.list.is_some());
        self.electorate.is_half_in_force(has_list)
    }

    /// Whether nobody can act on an earlier list than the leased one any more.
    pub fn has_stood(&self, now: Time) -> bool {
        let Some(lease) = self.lease(now) else {
            return false;
        };
        let has_stood = |reading: &ListReading| reading.id == lease.id && reading.has_stood();
        self.electorate
            .is_majority(|id| self.vote(id, now).is_some_and(has_stood))
    }

    // Changes. Each is made under the cas of the reading that it rests on.

    /// Has `next` stored where the leased list has stood. The others get it when it has a majority.
    pub(super) fn propose_step(&mut self, next: MarkList, now: Time) {
        if let Some(id) = self.lease(now).map(|lease| lease.id) {
            self.propose(next, now, |reading| reading.id == id && reading.has_stood());
        }
    }

    /// Has `next` stored in place of the leased list. It must allow no more than that does.
    pub(super) fn propose_narrower(&mut self, next: MarkList, now: Time) {
        if let Some(id) = self.lease(now).map(|lease| lease.id) {
            self.propose(next, now, |reading| reading.id == id);
        }
    }

    pub(super) fn propose(
        &mut self,
        next: MarkList,
        now: Time,
        is_replaced: impl Fn(&ListReading) -> bool,
    ) {
        let next = Rc::new(next);
        for witness in self.witnesses.values_mut() {
            if let Some(reading) = witness.recent(now)
                && let Some(version) = reading.version
                && is_replaced(reading)
            {
                witness.proposal = Some(ListCommand::Replace(version, next.clone()));
            }
        }
    }

    /// Adds the polls of all witnesses that have none running.
    pub(super) fn poll_all(&mut self, is_keeper: bool, polls: &mut Vec<ListPoll>, now: Time) {
        self.poll(is_keeper, polls, now, |_| true);
    }

    /// Adds the polls that store something, which do not wait for the next round.
    pub(super) fn poll_changes(&mut self, is_keeper: bool, polls: &mut Vec<ListPoll>, now: Time) {
        self.poll(is_keeper, polls, now, Option::is_some);
    }

    /// Whether some witness that is up is waiting to be given a list.
    pub(super) fn has_changes(&self, is_keeper: bool, now: Time) -> bool {
        let lease = self.lease(now);
        let mut witnesses = self.witnesses.values();
        witnesses.any(|it| !it.is_being_polled && command(it, lease, is_keeper, now).is_some())
    }

    fn poll(
        &mut self,
        is_keeper: bool,
        polls: &mut Vec<ListPoll>,
        now: Time,
        is_due: impl Fn(&Option<ListCommand>) -> bool,
    ) {
        let lease = self.lease(now).cloned();
        for (&id, witness) in &mut self.witnesses {
            let command = command(witness, lease.as_ref(), is_keeper, now);
            if !witness.is_being_polled && is_due(&command) {
                witness.is_being_polled = true;
                witness.proposal = None;
                polls.push(ListPoll {
                    witness: id,
                    command,
                });
            }
        }
    }

    /// Takes the result of a poll. `asked` is no later than when the poll was sent.
    pub(super) fn handle_reply(&mut self, id: WitnessId, reply: ListReply, asked: Time, now: Time) {
        if let Some(witness) = self.witnesses.get_mut(&id) {
            witness.handle_reply(reply, asked, now);
        }
        if let Some(lease) = self.lease_with(id, now) {
            self.lease = Some(lease);
        }
    }

    /// The latest lease that the reading of the witness `id` is part of.
    fn lease_with(&self, id: WitnessId, now: Time) -> Option<ListLease> {
        let reading = self.vote(id, now)?;
        let list = reading.list.clone()?;
        let is_shown_since = |asked: Time| {
            let agrees = |other: &ListReading| other.id == reading.id && other.asked >= asked;
            self.electorate
                .is_majority(|id| self.vote(id, now).is_some_and(agrees))
        };
        let mut times: Vec<_> = self.readings(now).map(|(_, it)| it.asked).collect();
        times.sort_unstable();
        times.dedup();
        let asked = times.into_iter().rfind(|&asked| is_shown_since(asked))?;

        let same = self.lease.as_ref().filter(|lease| lease.id == reading.id);
        Some(ListLease {
            list,
            id: reading.id,
            since: same.map_or(now, |lease| lease.since),
            asked: same.map_or(asked, |lease| lease.asked.max(asked)),
        })
    }
}

/// What the next poll of `witness` is to store.
///
/// Whoever has a lease puts a lost list back, so a flush or an eviction interrupts nothing. That
/// can undo one step at most, since a second comes only after the lease has ended.
fn command(
    witness: &ListWitness,
    lease: Option<&ListLease>,
    is_keeper: bool,
    now: Time,
) -> Option<ListCommand> {
    if witness.down_since.is_some() {
        return None;
    }
    if witness.proposal.is_some() {
        return witness.proposal.clone();
    }
    let reading = witness.recent(now)?;
    let Some(version) = reading.version else {
        return (is_keeper || lease.is_some()).then_some(ListCommand::AddBlank);
    };
    let lease = lease?;
    let is_behind = match &reading.list {
        Some(list) => is_keeper && reading.id != lease.id && list.number <= lease.list.number,
        None => true,
    };
    is_behind.then(|| ListCommand::Replace(version, lease.list.clone()))
}
