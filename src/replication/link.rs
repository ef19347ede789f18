//! What a keeper shares with the engine through which it repairs its member.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use super::repair_job::RepairJob;
use crate::sync::lock;

#[derive(Debug, Default)]
pub struct RepairLink {
    /// The name of the keeper's member.
    pub member: String,
    /// The keeper sets this when its member has lost keys.
    pub has_lost_keys: AtomicBool,
    job: Mutex<Option<Arc<RepairJob>>>,
    /// The id of the last job that the keeper has finished.
    finished: AtomicU64,
}

impl RepairLink {
    pub fn new(member: String) -> Self {
        Self {
            member,
            ..Self::default()
        }
    }

    /// The job that the keeper has yet to finish.
    pub fn job(&self) -> Option<Arc<RepairJob>> {
        let job = lock(&self.job).clone()?;
        let is_finished = job.id == self.finished.load(Relaxed);
        (!is_finished).then_some(job)
    }

    pub fn set_job(&self, job: Option<Arc<RepairJob>>) {
        *lock(&self.job) = job;
    }

    pub fn finish(&self, job: &RepairJob) {
        self.finished.store(job.id, Relaxed);
    }
}
