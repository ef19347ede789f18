//! What a keeper shares with the engine through which it repairs its member.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};

use super::repair::RepairJob;
use crate::sync::lock;

#[derive(Debug, Default)]
pub struct RepairLink {
    pub member: String,
    /// The keeper sets this when its member has lost keys.
    pub has_lost_keys: AtomicBool,
    job: Mutex<Option<Arc<RepairJob>>>,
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
        lock(&self.job)
            .clone()
            .filter(|job| job.id != self.finished.load(Relaxed))
    }

    pub fn set_job(&self, job: Option<Arc<RepairJob>>) {
        *lock(&self.job) = job;
    }

    pub fn finish(&self, job: &RepairJob) {
        self.finished.store(job.id, Relaxed);
    }
}
