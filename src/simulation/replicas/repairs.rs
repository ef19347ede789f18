//! A model of `crate::keeper::repair` around a real engine: it lists keys, and decides nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::network::Process;
use crate::engine::{Call, CallReply, Settings, refill_sources};
use crate::replication::{RepairJob, RepairLink};
use crate::simulation::cluster::SimulatedCache;
use crate::simulation::world::ModelPod;

struct RunningRepair {
    job: Arc<RepairJob>,
    is_refilling: bool,
    unanswered: usize,
}

pub struct RepairKeeper {
    pub process: Process,
    pod: usize,
    life: u64,
    link: Arc<RepairLink>,
    running: Option<RunningRepair>,
    /// The id of the running batch's calls.
    batch: usize,
}

fn keys(pod: &ModelPod, job: &RepairJob) -> Vec<Vec<u8>> {
    if let Some(noted) = job.noted() {
        return noted.iter().cloned().collect();
    }
    pod.memcached
        .iter()
        .flat_map(|memcached| memcached.items.values.keys())
        .filter(|key| job.covers(key))
        .cloned()
        .collect()
}

impl RepairKeeper {
    pub fn new(zone: usize, pod: usize, is_standby: &[bool], clusters: &[SimulatedCache]) -> Self {
        let ModelPod { identity, life, .. } = &clusters[zone].world.pods[pod];
        let link = Arc::new(RepairLink::new(identity.name.clone()));
        let process = Process::new(
            zone,
            is_standby,
            &Settings {
                repair: Some(link.clone()),
                ..Settings::default()
            },
            clusters,
        );
        Self {
            process,
            pod,
            life: *life,
            link,
            running: None,
            batch: 0,
        }
    }

    pub fn step(&mut self, clusters: &mut [SimulatedCache]) {
        let pod = &clusters[self.process.zone].world.pods[self.pod];
        self.process.paused_until = pod.keeper_paused_until;
        if self.life != pod.life {
            self.life = pod.life;
            self.link.has_lost_keys.store(true, Relaxed);
        }
        if !self.process.step(clusters) {
            return;
        }
        self.take_replies();

        let Some(job) = self.link.job() else {
            self.running = None;
            return;
        };
        self.running.take_if(|running| running.job.id != job.id);
        let Some(running) = &self.running else {
            self.check(job, clusters);
            return;
        };
        if running.unanswered > 0 {
            return;
        }
        if running.is_refilling {
            self.running = None;
            self.link.finish(&job);
        } else {
            self.refill(job, clusters);
        }
    }

    /// A call that fails makes the repair start over.
    fn take_replies(&mut self) {
        for (batch, reply) in self.process.harness.finished_calls.drain(..) {
            if batch != self.batch {
                continue;
            }
            if reply == CallReply::Unavailable {
                self.running = None;
            }
            if let Some(running) = &mut self.running {
                running.unanswered -= 1;
            }
        }
    }

    fn check(&mut self, job: Arc<RepairJob>, clusters: &mut [SimulatedCache]) {
        let world = &mut clusters[self.process.zone].world;
        let record = world
            .memcached(self.pod)
            .and_then(|memcached| memcached.items.record.clone());
        if record.is_some_and(|(published, _)| job.fits(&published.record)) {
            let calls = keys(&world.pods[self.pod], &job)
                .into_iter()
                .map(Call::Check)
                .collect();
            self.call(job, false, calls, clusters);
        }
    }

    fn refill(&mut self, job: Arc<RepairJob>, clusters: &mut [SimulatedCache]) {
        let mut listed: Vec<_> = job.noted().into_iter().flatten().cloned().collect();
        if job.noted().is_none() {
            let pools: Vec<_> = self.process.pools.iter().map(|pool| &**pool).collect();
            for (zone, member) in refill_sources(&pools) {
                let world = &clusters[zone].world;
                listed.extend(keys(&world.pods[world.pod(&member)], &job));
            }
        }
        let calls = listed.into_iter().map(Call::Refill).collect();
        self.call(job, true, calls, clusters);
    }

    fn call(
        &mut self,
        job: Arc<RepairJob>,
        is_refilling: bool,
        calls: Vec<Call>,
        clusters: &[SimulatedCache],
    ) {
        self.batch += 1;
        self.running = Some(RunningRepair {
            job,
            is_refilling,
            unanswered: calls.len(),
        });
        let engine = &mut self.process.harness.engine;
        for call in calls {
            engine.handle_call(self.batch, call, clusters[0].world.now);
        }
    }
}
