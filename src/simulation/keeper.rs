//! A model of `crate::keeper` around the real machine. Each of its actions takes a step, so faults fall between them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::job::RunningJob;
use super::world::{KeeperPort, Pod, STEP, World};
use crate::handoff::{Machine, Observation, Phase, Write};
use crate::membership::Identity;
use crate::time::Time;

pub struct Keeper {
    pod: usize,
    lag: Duration,
    machine: Machine,
    /// Writes that were decided on and have not arrived.
    writes: Vec<Write>,
    job: Option<RunningJob>,
    looked: Time,
    /// Observations of slow members, until they arrive.
    under_way: BTreeMap<Identity, Observation>,
}

/// What the keeper of pod `by` sees of `pod`.
fn observe(world: &mut World, by: usize, pod: usize) -> Observation {
    let now = world.now;
    let apart = world.are_apart(by, pod);
    let Pod {
        identity,
        keeper,
        keeper_paused_until,
        ..
    } = &world.pods[pod];
    let identity = identity.clone();
    let keeper_listens = keeper.is_some();
    // A firewall between two pods may refuse connections too.
    let refused = if apart {
        pod.is_multiple_of(2)
    } else {
        world.pods[pod].memcached.is_none()
    };
    let answer = keeper
        .as_ref()
        .filter(|_| now >= *keeper_paused_until)
        .map(|keeper| keeper.pulse.clone());
    match world.memcached(pod).filter(|_| !apart) {
        None => Observation::silent(refused, now, now),
        Some(memcached) => Observation {
            pulse: memcached
                .items
                .pulse
                .clone()
                .filter(|(_, expiry)| now < *expiry)
                .map(|(pulse, _)| pulse)
                .or(answer),
            keeper_listens,
            ..Observation::of(&identity, memcached.reading(), now, now)
        },
    }
}

impl Keeper {
    pub fn new(pod: usize, world: &mut World) -> Self {
        let lag = world.span(if pod == 0 { 3000 } else { 200 });
        let machine = Machine::new(
            world.pods[pod].identity.clone(),
            world.placement,
            world.random.u64(..),
        );
        world.pods[pod].keeper = Some(KeeperPort::default());
        Self {
            pod,
            lag,
            machine,
            writes: Vec::new(),
            job: None,
            looked: Time::LONG_AGO,
            under_way: BTreeMap::new(),
        }
    }

    pub fn step(&mut self, world: &mut World) {
        let wrote = !self.writes.is_empty();
        let now = world.now;
        for write in self.writes.drain(..) {
            let pod = world.pod(&write.record.member);
            let apart = world.are_apart(self.pod, pod);
            let stored = world
                .memcached(pod)
                .filter(|_| !apart)
                .map(|memcached| memcached.write_record(&write));
            if let Some(stored) = stored.filter(|_| pod == self.pod) {
                self.machine.handle_written(&write, stored, now);
            }
        }
        if world.memcached(self.pod).is_none() {
            if world.pods[self.pod].memcached.is_none() {
                world.port(self.pod).opening = None;
            }
            return;
        }
        let phase = self
            .machine
            .record()
            .and_then(|record| Some(record.handoff.as_ref()?.phase));
        let is_missing = world.memcached(self.pod).unwrap().items.record.is_none();
        if wrote
            || is_missing
            || phase > Some(Phase::Copying)
            || now.since(self.looked) >= 10 * STEP
        {
            self.look(world);
        }
        if let Some(job) = &mut self.job {
            job.step(world);
        }
    }

    fn look(&mut self, world: &mut World) {
        let now = world.now;
        self.looked = now;
        self.machine
            .handle_departure(world.pods[self.pod].departure);
        self.machine
            .handle_listing(Some(world.listing(self.lag).clone()), false);
        for identity in Vec::from_iter(self.machine.watched().into_iter().cloned()) {
            // Sightings are of different ages.
            if world.random.u8(..3) > 0 && !self.under_way.contains_key(&identity) {
                let pod = world.pod(&identity);
                // A reading takes two round trips.
                let answered = now + 2 * world.pods[pod].delay;
                self.under_way.insert(
                    identity,
                    Observation {
                        answered,
                        ..observe(world, self.pod, pod)
                    },
                );
            }
        }
        for (identity, observation) in self
            .under_way
            .extract_if(.., |_, observation| observation.answered <= now)
        {
            self.machine.handle_observation(&identity, observation);
        }
        if let Some(job) = &self.job {
            self.machine.handle_progress(job.id, job.work.progress(now));
            self.machine.handle_delivered(job.id, job.work.delivered());
        }
        let reading = world.memcached(self.pod).unwrap().reading();
        self.writes = self
            .machine
            .step(reading, now, now, now.since(Time::START).as_secs());
        self.machine
            .fill_pulse(&mut world.port(self.pod).pulse, now);
        let pulse = (
            world.port(self.pod).pulse.clone(),
            now + Duration::from_secs(3),
        );
        let memcached = world.memcached(self.pod).unwrap();
        memcached.store(
            |items| items.pulse = Some(pulse),
            |items| items.pulse = None,
        );

        if let Some(job) = self
            .machine
            .job()
            .filter(|job| self.job.as_ref().is_none_or(|running| running.id != job.id))
        {
            world.port(self.pod).opening = None;
            self.job = Some(RunningJob::start(&job, self.job.take(), self.pod, world));
        }
        if let Some(job) = &mut self.job {
            job.work.set_stage(self.machine.stage(), now);
            job.work.deadline = self.machine.deadline();
            job.responsive = self
                .machine
                .pulses()
                .keys()
                .map(|peer| world.pod(peer))
                .collect();
        }
    }
}
