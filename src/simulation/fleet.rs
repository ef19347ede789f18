//! Tests that faults are contained: in a fleet of proxies of which one is always sick, only the
//! sick party pays.

use std::sync::Arc;
use std::time::Duration;

use super::cluster::SimulatedCache;
use super::history::{Cost, KEYS, KeyLetter};
use super::tests::{modulo, seeds};
use super::world::STEP;
use crate::engine::Settings;
use crate::membership::Member;
use crate::ring::{Placement, Roster};
use crate::time::Time;

const PROXIES: usize = 24;
/// A read waits only while the keepers release and settle, and never for a permit to expire.
const LONGEST_READ: Duration = Duration::from_millis(450);
/// A write also waits for a sick proxy's permit and a mend, but not for so long that it fails.
const LONGEST_WRITE: Duration = Duration::from_millis(1900);
const LONGEST_CHANGE: Duration = Duration::from_secs(60);

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn consistent() -> Placement {
    Placement {
        virtual_nodes: 64,
        ..Placement::default()
    }
}

/// A cache with many proxies, of which one falls sick as soon as the last has recovered.
struct Fleet {
    cluster: SimulatedCache,
    seed: u64,
    /// When the next proxy falls sick.
    next_fault: Time,
    /// The next proxy that is between a write and its note is killed, which leaves a gap.
    is_gap_due: bool,
}

impl Fleet {
    /// Starts with `members` on the ring. Half of the keys are from then on only read.
    fn start(seed: u64, placement: Placement, members: &[usize]) -> Self {
        let mut fleet = Self {
            cluster: SimulatedCache::start(seed, 0, placement),
            seed,
            next_fault: Time::NEVER,
            is_gap_due: false,
        };
        fleet.change(members, &[]);
        for _ in 0..PROXIES {
            let lag = fleet.cluster.world.span(2000);
            fleet.cluster.add_proxy(lag, Settings::DEFAULT_TIMEOUT);
        }
        fleet.run_for(seconds(1));
        let first_frozen = KEYS.start + KEYS.len() as u8 / 2;
        for key in (first_frozen..KEYS.end).rev() {
            while !fleet.cluster.world.history.is_present(key) {
                fleet.step();
            }
            fleet.cluster.world.history.frozen = key..KEYS.end;
        }
        fleet.next_fault = fleet.cluster.world.now;
        fleet.cluster.world.history.costs.clear();
        fleet
    }

    /// Pauses, kills or cuts off a proxy. A killed one starts again, with no knowledge of the ring.
    fn make_a_proxy_sick(&mut self) {
        let world = &mut self.cluster.world;
        let until = world.now + Duration::from_millis(100) + world.span(3000);
        let proxy = &mut self.cluster.proxies[world.random.usize(..PROXIES)];
        match world.random.u8(..3) {
            0 => proxy.paused_until = until,
            1 => proxy.cut_off(world.random.usize(..world.pods.len()), until),
            _ => proxy.restart(world),
        }
        // A proxy takes up to a second to try a member again.
        proxy.sick_until = until + seconds(2);
        self.next_fault = until;
    }

    fn kill_a_proxy_before_its_note(&mut self) {
        let world = &mut self.cluster.world;
        let mut proxies = self.cluster.proxies.iter_mut();
        if let Some(proxy) = proxies.find(|proxy| proxy.is_between_write_and_note()) {
            proxy.restart(world);
            proxy.sick_until = world.now + seconds(2);
            self.is_gap_due = false;
        }
    }

    fn step(&mut self) {
        if self.is_gap_due {
            self.kill_a_proxy_before_its_note();
        }
        if self.cluster.world.now >= self.next_fault {
            self.make_a_proxy_sick();
        }
        self.cluster.step();
    }

    fn run_for(&mut self, span: Duration) {
        for _ in 0..span.as_millis() / STEP.as_millis() {
            self.step();
        }
    }

    fn roster(&self, members: &[usize]) -> Arc<Roster> {
        let world = &self.cluster.world;
        let member = |&pod: &usize| Member {
            identity: world.pods[pod].identity.clone(),
            weight: 1,
        };
        Arc::new(Roster::new(world.placement, members.iter().map(member)))
    }

    fn has_settled(&self, pod: usize, roster: &Arc<Roster>) -> bool {
        let memcached = self.cluster.world.pods[pod].memcached.as_ref();
        let Some((published, _)) = memcached.and_then(|memcached| memcached.items.record.as_ref())
        else {
            return false;
        };
        let record = &published.record;
        record.is_holding()
            && record
                .ring
                .as_ref()
                .is_some_and(|ring| ring.roster == *roster)
    }

    /// Runs until `pod` serves a ring of `members`, and calls `each_step` meanwhile.
    #[track_caller]
    fn await_ring(
        &mut self,
        pod: usize,
        members: &[usize],
        mut each_step: impl FnMut(&mut SimulatedCache),
    ) {
        let roster = self.roster(members);
        let began = self.cluster.world.now;
        while !self.has_settled(pod, &roster) {
            assert!(
                self.cluster.world.now < began + LONGEST_CHANGE,
                "seed {}: {members:?} never settle",
                self.seed
            );
            each_step(&mut self.cluster);
            self.step();
        }
    }

    /// Announces a listing, and runs until all its ready members have settled.
    #[track_caller]
    fn change(&mut self, ready: &[usize], leaving: &[usize]) {
        self.cluster.world.list(ready, leaving);
        for &pod in ready {
            self.await_ring(pod, ready, |_| {});
        }
        self.run_for(seconds(1));
    }

    fn set_dump_time(&mut self, time: Duration) {
        for pod in &mut self.cluster.world.pods {
            pod.dump_time = time;
        }
    }

    fn kill(&mut self, pod: usize) {
        self.cluster.world.pods[pod].kill();
    }

    /// The keys that `pod` owns in none of the `rings`.
    fn keys_apart_from(&mut self, pod: usize, rings: &[&[usize]]) -> Vec<KeyLetter> {
        let mut keys: Vec<_> = KEYS.collect();
        for members in rings {
            let roster = self.roster(members);
            let ring = self.cluster.world.ring(&roster);
            keys.retain(|&key| {
                ring.owner_identity(&[key]) != Some(&self.cluster.world.pods[pod].identity)
            });
        }
        keys
    }

    #[track_caller]
    fn assert_unharmed(&self, keys: impl IntoIterator<Item = KeyLetter>, longest_read: Duration) {
        let history = &self.cluster.world.history;
        let cost @ Cost {
            lost,
            errors,
            slowest_read,
            slowest_write,
        } = history.cost_of(keys);
        let context = format!("seed {}: {cost:?}", self.seed);
        assert_eq!(lost, 0, "{context}");
        assert_eq!(errors, 0, "{context}");
        assert!(slowest_read >= STEP, "{context}");
        assert!(slowest_read <= longest_read, "{context}");
        assert!(slowest_write <= LONGEST_WRITE, "{context}");
        assert_eq!(history.stale, [""; 0], "seed {}", self.seed);
    }

    /// How often the most copied of these keys has been sent, among those that nobody writes.
    fn most_copies(&self, keys: impl IntoIterator<Item = KeyLetter>) -> u32 {
        let world = &self.cluster.world;
        let frozen = keys
            .into_iter()
            .filter(|key| world.history.frozen.contains(key));
        frozen
            .filter_map(|key| world.copies.get(&[key][..]).copied())
            .max()
            .unwrap_or(0)
    }
}

#[test]
fn a_sick_proxy_costs_the_others_no_key_no_write_and_no_second_copy() {
    let mut mends = 0;
    for seed in seeds(16) {
        let mut fleet = Fleet::start(seed, modulo(), &[0, 1, 2]);
        let dump_time = fleet.cluster.world.span(1000);
        fleet.set_dump_time(dump_time);
        for (ready, leaving) in [
            (&[0, 1, 2, 3, 4, 5][..], &[][..]),
            (&[0, 1], &[2, 3, 4, 5]),
            (&[1, 2], &[0]),
        ] {
            fleet.cluster.world.copies.clear();
            fleet.is_gap_due = true;
            fleet.change(ready, leaving);
            fleet.assert_unharmed(KEYS, LONGEST_READ);
            assert!(fleet.most_copies(KEYS) <= 1, "seed {seed}");
        }
        mends += fleet.cluster.world.mends;
    }
    assert!(mends > 0, "no proxy left a gap in a journal");
}

#[test]
fn gaps_that_come_faster_than_they_are_mended_cost_no_key_and_let_the_handoff_end() {
    for seed in seeds(4) {
        let mut fleet = Fleet::start(seed, modulo(), &[0, 1, 2]);
        for pod in 0..3 {
            fleet.cluster.world.pods[pod].dump_time = seconds(2 + pod as u64);
        }
        fleet.cluster.world.list(&[0, 1, 2, 3], &[]);
        fleet.await_ring(3, &[0, 1, 2, 3], |SimulatedCache { world, .. }| {
            for memcached in world.pods.iter_mut().flat_map(|pod| &mut pod.memcached) {
                memcached.items.notes.clear();
            }
        });
        fleet.run_for(seconds(1));
        let history = &fleet.cluster.world.history;
        assert!(
            history.cost().lost == 0,
            "seed {seed}: {:?}",
            history.cost()
        );
        assert!(
            history.stale.is_empty(),
            "seed {seed}: {:?}",
            history.cost()
        );
        assert!(fleet.cluster.world.mends >= 6, "seed {seed}");
        assert!(fleet.most_copies(KEYS) <= 1, "seed {seed}");
    }
}

#[test]
fn a_slow_member_delays_only_its_own_keys_and_loses_none() {
    let before: &[usize] = &[0, 1, 2];
    let after: &[usize] = &[0, 1, 2, 3, 4];
    for seed in seeds(8) {
        let mut fleet = Fleet::start(seed, modulo(), before);
        let slow = 1 + 2 * (seed as usize % 2);
        fleet.cluster.world.pods[slow].delay = Duration::from_millis(280);
        fleet.change(after, &[]);
        let others = fleet.keys_apart_from(slow, &[before, after]);
        fleet.assert_unharmed(others, LONGEST_READ + Duration::from_millis(300));
        let cost = fleet.cluster.world.history.cost();
        assert!(cost.lost == 0, "seed {seed}: {cost:?}");
        assert!(cost.errors == 0, "seed {seed}: {cost:?}");
    }
}

#[test]
fn a_member_that_crashes_during_a_change_is_waited_for_by_its_own_keys_alone() {
    let before: &[usize] = &[0, 1, 2, 3];
    let after: &[usize] = &[0, 1, 4];
    for seed in seeds(12) {
        let placement = if seed % 2 == 0 {
            modulo()
        } else {
            consistent()
        };
        let mut fleet = Fleet::start(seed, placement, before);
        fleet.cluster.world.list(&[0, 1, 2, 4], &[3]);
        let span = fleet.cluster.world.span(2000);
        fleet.run_for(span);
        fleet.kill(2);
        fleet.run_for(seconds(2));
        fleet.change(after, &[3]);
        let others = fleet.keys_apart_from(2, &[before]);
        fleet.assert_unharmed(others, LONGEST_READ);
    }
}

#[test]
fn a_member_that_is_being_stopped_hands_over_to_those_that_are_there() {
    let before: &[usize] = &[0, 1, 2, 3];
    let after: &[usize] = &[0, 1, 2];
    for seed in seeds(9) {
        let mut fleet = Fleet::start(seed, consistent(), before);
        match seed % 3 {
            0 => fleet.kill(1),
            1 => fleet.cluster.world.pods[1].frozen_until = Time::NEVER,
            _ => fleet.cluster.world.pods[1].cut_off_until = Time::NEVER,
        }
        fleet.cluster.world.pods[3].departure = Some(fleet.cluster.world.now + seconds(12));
        fleet.run_for(seconds(15));
        fleet.kill(3);
        fleet.run_for(seconds(2));
        let others = fleet.keys_apart_from(1, &[before, after]);
        fleet.assert_unharmed(others, LONGEST_READ);
    }
}

#[test]
fn a_second_member_that_is_being_stopped_hands_over_although_a_joiner_is_waiting() {
    let rings: [&[usize]; 3] = [&[0, 1, 2, 3, 4], &[0, 1, 2, 3], &[0, 1, 2]];
    for seed in seeds(3) {
        let mut fleet = Fleet::start(seed, consistent(), rings[0]);
        fleet.kill(1);
        fleet.cluster.world.list(&[0, 1, 2, 3, 4, 5], &[]);
        for leaver in [4, 3] {
            fleet.cluster.world.pods[leaver].departure =
                Some(fleet.cluster.world.now + seconds(12));
            fleet.run_for(seconds(15));
            fleet.kill(leaver);
        }
        fleet.run_for(seconds(2));
        let others = fleet.keys_apart_from(1, &rings);
        fleet.assert_unharmed(others, LONGEST_READ);
    }
}

#[test]
fn a_departure_does_not_begin_again_for_a_keeper_that_is_given_up_near_its_deadline() {
    let before: &[usize] = &[0, 1, 2, 3];
    let after: &[usize] = &[0, 1, 2];
    for seed in seeds(3) {
        let mut fleet = Fleet::start(seed, consistent(), before);
        fleet.set_dump_time(seconds(2));
        // A paused keeper counts as dead after 13 s.
        fleet.cluster.world.pods[1].keeper_paused_until = Time::NEVER;
        fleet.run_for(seconds(2));
        fleet.cluster.world.pods[3].departure = Some(fleet.cluster.world.now + seconds(12));
        fleet.run_for(seconds(14));
        fleet.kill(3);
        fleet.run_for(seconds(1));
        let others = fleet.keys_apart_from(1, &[before, after]);
        assert_eq!(
            fleet.cluster.world.history.cost_of(others).lost,
            0,
            "seed {seed}"
        );
    }
}

#[test]
fn a_member_that_comes_and_goes_does_not_keep_another_from_joining() {
    for seed in seeds(4) {
        let mut fleet = Fleet::start(seed, consistent(), &[0, 1, 2]);
        fleet.set_dump_time(seconds(4));
        let mut next_change = fleet.cluster.world.now;
        let mut is_listed = false;
        fleet.await_ring(3, &[0, 1, 2, 3], |SimulatedCache { world, .. }| {
            if world.now >= next_change {
                next_change = world.now + seconds(4);
                is_listed = !is_listed;
                let ready: &[usize] = if is_listed {
                    &[0, 1, 2, 3, 4]
                } else {
                    &[0, 1, 2, 3]
                };
                world.list(ready, &[]);
            }
        });
        fleet.assert_unharmed(KEYS, LONGEST_READ);
    }
}

#[test]
fn a_memcached_that_keeps_restarting_does_not_keep_a_long_copy_from_ending() {
    let before: &[usize] = &[0, 1, 2, 3];
    let after: &[usize] = &[0, 1, 2, 4];
    for seed in seeds(8) {
        let mut fleet = Fleet::start(seed, consistent(), before);
        // A member that is away for over 1.5 s loses its record too.
        let bad = [1, 3, 4, 1][seed as usize % 4];
        let away = Duration::from_millis(if seed % 4 == 3 { 1800 } else { 300 });
        fleet.set_dump_time(seconds(8));
        fleet.cluster.world.list(after, &[3]);
        let mut next_restart = fleet.cluster.world.now + seconds(4);
        fleet.await_ring(0, after, |SimulatedCache { world, .. }| {
            if world.now >= next_restart {
                next_restart = world.now + seconds(7);
                let pod = &mut world.pods[bad];
                pod.restart_memcached(world.now + away);
                pod.dump_time = Duration::ZERO;
            }
        });
        fleet.run_for(seconds(1));
        let others = fleet.keys_apart_from(bad, &[before, after]);
        assert!(
            fleet.most_copies(others.clone()) <= 1,
            "seed {seed}: the healthy members began again"
        );
        fleet.assert_unharmed(others, LONGEST_READ);
    }
}
