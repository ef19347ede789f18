//! The keepers' side of format 2: which keys a member must check before its mark can return.
//!
//! A mark for one member is repaired by that member's keeper alone. For a mark on a whole replica,
//! each of its keepers checks its own member.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::keeper_report::RepairState;
use super::mark::Missed;
use super::mark_list::{ListedMark, NoteBook, Stage};
use super::repair_job::{OwnMember, RepairJob};
use super::rule::ReplicaRule;
use super::trust::Trust;
use crate::handoff::EpochId;
use crate::time::Time;

/// One try at repairing a mark. It ends if the mark or the ring changes, or keys are lost.
#[derive(Debug)]
struct MarkAttempt {
    mark: ListedMark,
    epoch: EpochId,
    /// `None` until the notes have been read.
    job: Option<Arc<RepairJob>>,
    /// The job is for all the keys that the member should have.
    refills: bool,
    is_finished: bool,
}

#[derive(Debug, Default)]
pub struct MemberRepair {
    attempt: Option<MarkAttempt>,
    has_lost_keys: bool,
    has_seen_list: bool,
}

impl MemberRepair {
    pub fn handle_loss(&mut self) {
        self.has_lost_keys = true;
        self.attempt = None;
    }

    /// Ends the attempt when the list has left force. Returns whether keys are still missing.
    pub fn abandon(&mut self) -> bool {
        self.attempt = None;
        std::mem::take(&mut self.has_lost_keys)
    }

    /// Begins or ends an attempt. Returns the notes that must be read for it, if there are any.
    pub fn step(
        &mut self,
        trust: &Trust,
        replica: usize,
        own: &OwnMember,
        now: Time,
    ) -> Option<NoteBook> {
        let list = &trust.lease(now)?.list;
        let (share, epoch) = own.share().zip(own.epoch())?;
        let mark = list.covering(replica, share);
        // A keeper that starts under a mark cannot tell whether its memcached is a new one.
        self.has_lost_keys |= !self.has_seen_list && mark.is_some_and(|mark| mark.keys == share);
        self.has_seen_list = true;

        self.attempt
            .take_if(|attempt| Some(&attempt.mark) != mark || attempt.epoch != epoch);
        // Until the list has stood, some writes may still skip the member.
        let is_quiet = trust.witnesses().has_stood(now) || !ReplicaRule::RepairWait.holds();
        let mark = mark.filter(|mark| mark.stage == Stage::Checking)?;
        if self.attempt.is_some() || !is_quiet {
            return None;
        }

        self.attempt = Some(MarkAttempt {
            mark: mark.clone(),
            epoch,
            job: None,
            refills: self.has_lost_keys,
            is_finished: false,
        });
        let notes = mark.notes.filter(|_| !self.has_lost_keys);
        if notes.is_none() {
            self.handle_notes(None, own);
        }
        notes
    }

    /// Takes the `keys` that the notes name, or `None` if some notes are lost.
    pub fn handle_notes(&mut self, keys: Option<BTreeSet<Vec<u8>>>, own: &OwnMember) {
        let Some(attempt) = &mut self.attempt else {
            return;
        };
        let mut missed: BTreeSet<Missed> = attempt.mark.missed.clone();
        if attempt.refills {
            missed.extend(own.share());
        }
        let job = match keys {
            _ if !ReplicaRule::Repair.holds() => own.job(BTreeSet::new()),
            Some(keys) => own.job(missed).map(|job| job.only(keys)),
            None => own.job(missed),
        };
        attempt.job = job.map(Arc::new);
    }

    pub fn job(&self) -> Option<&Arc<RepairJob>> {
        self.attempt.as_ref()?.job.as_ref()
    }

    pub fn handle_job_done(&mut self) {
        if let Some(attempt) = &mut self.attempt {
            attempt.is_finished = true;
            self.has_lost_keys &= !attempt.refills;
        }
    }

    pub fn state(&self) -> RepairState {
        let finished = self.attempt.as_ref().filter(|it| it.is_finished);
        RepairState {
            has_lost_keys: self.has_lost_keys,
            finished: finished.map(|attempt| (attempt.epoch, attempt.mark.since)),
        }
    }
}
