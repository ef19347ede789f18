//! A model of the keeper around the real [`Machine`]. Each of its actions takes a step, so faults
//! fall between them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::job::ModelJob;
use super::memcached::StoredPulse;
use super::world::{KeeperPort, STEP, World};
use crate::handoff::{Machine, Observation, Phase, RecordWrite};
use crate::membership::Identity;
use crate::time::Time;

pub struct ModelKeeper {
    pod: usize,
    /// How late the keeper hears of each listing.
    lag: Duration,
    machine: Machine,
    /// Writes that were decided on and have not arrived.
    writes: Vec<RecordWrite>,
    job: Option<ModelJob>,
    /// When the machine was last stepped.
    looked: Time,
    /// Observations of slow members, until they arrive.
    under_way: BTreeMap<Identity, Observation>,
}

/// What the keeper of pod `by` sees of `pod`.
fn observe(world: &mut World, by: usize, pod: usize) -> Observation {
    let now = world.now;
    let apart = world.are_apart(by, pod);
    let seen = &world.pods[pod];
    let identity = seen.identity.clone();
    let keeper_listens = seen.keeper.is_some();
    // A firewall between two pods may refuse connections too.
    let refused = if apart {
        pod.is_multiple_of(2)
    } else {
        seen.memcached.is_none()
    };
    let pulse_from_port = match &seen.keeper {
        Some(port) if now >= seen.keeper_paused_until => Some(port.pulse.clone()),
        _ => None,
    };

    let Some(memcached) = world.reach(by, pod) else {
        return Observation::silent(refused, now, now);
    };
    let pulse = match &memcached.items.pulse {
        Some(stored) if now < stored.expiry => Some(stored.pulse.clone()),
        _ => pulse_from_port,
    };
    Observation {
        pulse,
        keeper_listens,
        ..Observation::of(&identity, memcached.reading(), now, now)
    }
}

impl ModelKeeper {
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
            let Some(memcached) = world.reach(self.pod, pod) else {
                continue;
            };
            let stored = memcached.write_record(&write);
            if pod == self.pod {
                self.machine.handle_written(&write, stored, now);
            }
        }

        if world.memcached(self.pod).is_none() {
            if world.pods[self.pod].memcached.is_none() {
                world.port(self.pod).opening = None;
            }
            return;
        }

        let handoff = self.machine.record().and_then(|own| own.handoff.as_ref());
        let has_voted = handoff.is_some_and(|handoff| handoff.phase > Phase::Copying);
        let is_missing = world.memcached(self.pod).unwrap().items.record.is_none();
        let is_due = now.since(self.looked) >= 10 * STEP;
        if wrote || is_missing || has_voted || is_due {
            self.look(world);
        }
        if let Some(job) = &mut self.job {
            job.step(world);
        }
    }

    /// One turn of the driver: feeds the machine, steps it, and passes on what it has decided.
    fn look(&mut self, world: &mut World) {
        let now = world.now;
        self.looked = now;
        self.machine
            .handle_departure(world.pods[self.pod].departure);
        self.machine
            .handle_listing(Some(world.listing(self.lag).clone()), false);
        self.observe_peers(world);
        if let Some(job) = &self.job {
            self.machine.handle_progress(job.id, job.work.progress(now));
            self.machine.handle_delivered(job.id, job.work.delivered());
        }

        let reading = world.memcached(self.pod).unwrap().reading();
        self.writes = self
            .machine
            .step(reading, now, now, now.since(Time::START).as_secs());
        self.store_pulse(world);
        self.steer_job(world);
    }

    fn observe_peers(&mut self, world: &mut World) {
        let now = world.now;
        for identity in self.machine.watched() {
            // A peer is skipped now and then, so that the observations are of different ages.
            if world.random.u8(..3) > 0 && !self.under_way.contains_key(identity) {
                let pod = world.pod(identity);
                // A reading takes two round trips.
                let answered = now + 2 * world.pods[pod].delay;
                let observation = Observation {
                    answered,
                    ..observe(world, self.pod, pod)
                };
                self.under_way.insert(identity.clone(), observation);
            }
        }

        let arrived = self
            .under_way
            .extract_if(.., |_, observation| observation.answered <= now);
        for (identity, observation) in arrived {
            self.machine.handle_observation(&identity, observation);
        }
    }

    fn store_pulse(&self, world: &mut World) {
        let now = world.now;
        let port = world.port(self.pod);
        self.machine.fill_pulse(&mut port.pulse, now);
        let pulse = StoredPulse {
            pulse: port.pulse.clone(),
            expiry: now + Duration::from_secs(3),
        };
        let memcached = world.memcached(self.pod).unwrap();
        memcached.store(
            |items| items.pulse = Some(pulse),
            |items| items.pulse = None,
        );
    }

    fn steer_job(&mut self, world: &mut World) {
        let running = self.job.as_ref().map(|running| running.id);
        if let Some(job) = self.machine.job()
            && running != Some(job.id)
        {
            world.port(self.pod).opening = None;
            self.job = Some(ModelJob::start(&job, self.job.take(), self.pod, world));
        }

        if let Some(job) = &mut self.job {
            job.work.set_stage(self.machine.stage(), world.now);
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
