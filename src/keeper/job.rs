//! Does the work that a record calls for on the keeper's own memcached.
//!
//! There is one job at a time. With a handoff in its record, a job takes the handoff from the first
//! purge to the settle. Without one, it only cleans up.
//!
//! The driver and the job share a [`Work`], which decides what comes next. The driver sets its
//! [`Stage`] and reads its progress, through [`RunningJob`]. The job's own task, in `runner`, asks
//! it for one task after the other and performs each.

mod runner;

use std::sync::{Arc, Mutex};

use tokio::task::JoinSet;

use super::context::JobContext;
use crate::clock;
use crate::handoff::{Job, Machine, Stage, Work};
use crate::sync::lock;
use crate::time::Time;

/// Further items of abandoned handoffs are left to expire.
const MAX_OLD_ITEMS: usize = 1024;

/// The driver's handle on a job. Dropping the handle stops the job.
pub struct RunningJob {
    id: u64,
    work: Arc<Mutex<Work>>,
    /// The gates, journals and tallies that earlier jobs have left, and that a later one must
    /// delete.
    old_items: Vec<String>,
    _task: JoinSet<()>,
}

impl RunningJob {
    /// Starts `job`, and stops the `previous` one.
    pub fn start(job: Job, previous: Option<Self>, context: Arc<JobContext>) -> Self {
        let mut old_items = Vec::new();
        let mut has_leftovers = true;
        if let Some(previous) = previous {
            old_items = previous.items();
            has_leftovers = lock(&previous.work).has_leftovers();
        } else if let Some(epoch) = job.record.decided() {
            // An earlier process may have stopped between its release and its clean-up.
            old_items.push(epoch.id.gate_key());
        }

        // Only a job without a handoff deletes those items. Any other passes them on.
        let mut to_delete = Vec::new();
        if job.record.handoff.is_none() {
            to_delete = std::mem::take(&mut old_items);
        }

        let work = Arc::new(Mutex::new(Work::new(&job, has_leftovers, clock::now())));
        let mut task = JoinSet::new();
        task.spawn(runner::run(job.record, to_delete, work.clone(), context));
        Self {
            id: job.id,
            work,
            old_items,
            _task: task,
        }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// The keys of what this job and the abandoned ones before it have stored, the latest first.
    fn items(&self) -> Vec<String> {
        let mut items = match &lock(&self.work).journal_reader {
            Some(reader) => reader.item_keys(),
            None => Vec::new(),
        };
        items.extend_from_slice(&self.old_items);
        items.truncate(MAX_OLD_ITEMS);
        items
    }

    /// Tells the job which stage the machine wants, and when the copying must end.
    pub fn steer(&self, stage: &Stage, deadline: Time) {
        let mut work = lock(&self.work);
        work.set_stage(stage, clock::now());
        work.deadline = deadline;
    }

    /// Tells the machine how far the job has got, and whose copies can be served.
    pub fn report(&self, machine: &mut Machine, now: Time) {
        let work = lock(&self.work);
        machine.handle_progress(self.id, work.progress(now));
        machine.handle_delivered(self.id, work.delivered());
    }
}
