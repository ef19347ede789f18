//! A model of `crate::keeper::repair` around a real engine: it lists keys, and decides nothing.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::network::Process;
use crate::engine::{Call, CallReply, Settings};
use crate::replication::{RepairJob, RepairLink};
use crate::simulation::cluster::Cluster;
use crate::simulation::world::Pod;

struct Running {
    job: Arc<RepairJob>,
    is_checked: bool,
    unanswered: usize,
}

pub struct Keeper {
    pub process: Process,
    pod: usize,
    life: u64,
    link: Arc<RepairLink>,
    running: Option<Running>,
    /// The id of the running batch's calls.
    batch: usize,
}

fn keys(pod: &Pod, job: &RepairJob) -> Vec<Vec<u8>> {
    pod.memcached
        .iter()
        .flat_map(|memcached| memcached.items.values.keys())
        .filter(|key| job.covers(key))
        .cloned()
        .collect()
}

impl Keeper {
    pub fn new(zone: usize, pod: usize, is_standby: &[bool], clusters: &[Cluster]) -> Self {
        let Pod { identity, life, .. } = &clusters[zone].world.pods[pod];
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

    pub fn step(&mut self, clusters: &mut [Cluster]) {
        let pod = &clusters[self.process.zone].world.pods[self.pod];
        self.process.paused_until = pod.keeper_paused_until;
        self.link.has_lost_keys.fetch_or(
            std::mem::replace(&mut self.life, pod.life) != pod.life,
            Relaxed,
        );
        if !self.process.step(clusters) {
            return;
        }
        for (_, reply) in self
            .process
            .harness
            .finished_calls
            .drain(..)
            .filter(|&(id, _)| id == self.batch)
        {
            self.running.take_if(|_| reply == CallReply::Unavailable);
            self.running
                .iter_mut()
                .for_each(|running| running.unanswered -= 1);
        }
        let Some(job) = self.link.job() else {
            return self.running = None;
        };
        match self
            .running
            .take_if(|running| running.job.id != job.id || running.unanswered == 0)
        {
            None if self.running.is_some() => {}
            Some(Running {
                job: done,
                is_checked: true,
                ..
            }) if done.id == job.id => self.link.finish(&job),
            Some(Running { job: checked, .. }) if checked.id == job.id => {
                self.refill(job, clusters)
            }
            _ => self.check(job, clusters),
        }
    }

    fn check(&mut self, job: Arc<RepairJob>, clusters: &mut [Cluster]) {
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

    fn refill(&mut self, job: Arc<RepairJob>, clusters: &mut [Cluster]) {
        let replicas = self.process.pools.iter().flat_map(|pool| &pool.replica);
        let source = replicas
            .zip(&*clusters)
            .find(|(replica, _)| replica.is_trusted.load(Relaxed));
        let pods = source
            .into_iter()
            .flat_map(|(_, cluster)| &cluster.world.pods);
        let calls = pods
            .flat_map(|pod| keys(pod, &job))
            .map(Call::Refill)
            .collect();
        self.call(job, true, calls, clusters);
    }

    fn call(
        &mut self,
        job: Arc<RepairJob>,
        is_checked: bool,
        calls: Vec<Call>,
        clusters: &[Cluster],
    ) {
        self.batch += 1;
        self.running = Some(Running {
            job,
            is_checked,
            unanswered: calls.len(),
        });
        calls.into_iter().for_each(|call| {
            self.process
                .harness
                .engine
                .handle_call(self.batch, call, clusters[0].world.now)
        });
    }
}
