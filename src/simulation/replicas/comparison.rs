//! A replicated cache and a plain one under the same load and the same fault. The replicated one
//! must never be worse.

use std::collections::BTreeSet;
use std::time::Duration;

use super::clients::Load;
use super::history::ClientAction;
use super::zones::Zones;
use crate::simulation::history::KEYS;
use crate::simulation::tests::seeds;
use crate::simulation::world::STEP;
use crate::time::Time;

const SECOND: Duration = Duration::from_secs(1);

/// Runs `fault` in `zone` of a replicated cache, and in a plain cache. Returns the replicated one.
fn compare(seed: u64, zone: usize, fault: impl Fn(&mut Zones, usize)) -> Zones {
    let run = |mut zones: Zones, zone| {
        zones.load = Load::CountsAndLocks;
        zones.run_for(SECOND / 2);
        fault(&mut zones, zone);
        assert_eq!(zones.history.violations, [""; 0], "seed {seed}");
        assert!(zones.history.hits > 100, "seed {seed}");
        zones
    };
    let plain = run(Zones::start(seed, 1, &[]), 0).history;
    let replicated = run(Zones::start(seed, 3, &[false; 3]), zone);

    let own = &replicated.history;
    let figures = [own, &plain].map(|it| (it.misses, it.absences, it.errors.len()));
    // A stall fails whatever is in flight, and it is chance whether that is a read or a write.
    let [own_failures, plain_failures] = figures.map(|(misses, _, errors)| misses + errors as u64);
    assert!(plain_failures > 0, "seed {seed}: the fault had no effect");
    assert!(own_failures <= plain_failures, "seed {seed}: {figures:?}");
    assert!(own.misses <= plain.misses, "seed {seed}: {figures:?}");
    assert!(own.absences <= plain.absences, "seed {seed}: {figures:?}");
    replicated
}

/// The pod of a zone's member with this `index`.
fn pod_of(zones: &Zones, zone: usize, index: usize) -> usize {
    let pods: BTreeSet<_> = KEYS.map(|key| zones.owner(zone, key)).collect();
    pods.into_iter().nth(index).unwrap()
}

fn keys_of(zones: &Zones, zone: usize, index: usize) -> BTreeSet<u8> {
    let pod = pod_of(zones, zone, index);
    KEYS.filter(|&key| zones.owner(zone, key) == pod).collect()
}

#[test]
fn a_member_that_stalls_troubles_only_its_own_keys_and_is_back_within_two_seconds() {
    for seed in seeds(9) {
        let zone = seed as usize % 3;
        let stall = Duration::from_millis(600 + seed % 4 * 200);
        let zones = compare(seed, zone, |zones, zone| {
            for _ in 0..2 {
                zones.clusters[zone].world.pods[1].frozen_until = zones.now() + stall;
                zones.run_for(stall + 2 * SECOND);
                assert!(!zones.trusted().contains(&false), "seed {seed}");
            }
        });
        let history = &zones.history;
        assert_eq!((history.misses, history.absences), (0, 0), "seed {seed}");
        assert!(
            history.troubled.is_subset(&keys_of(&zones, zone, 1)),
            "seed {seed}"
        );
    }
}

#[test]
fn a_proxy_that_cannot_reach_a_member_takes_it_from_nobody_else() {
    for seed in seeds(3) {
        let zones = compare(seed, seed as usize % 3, |zones, zone| {
            zones.proxies[2].process.cut.insert((zone, 1), Time::NEVER);
            let is_marked = |zones: &Zones| zones.trusted().contains(&false);
            assert!(!zones.run_until(8 * SECOND, is_marked), "seed {seed}");
        });
        assert_eq!(
            (zones.history.misses, zones.history.absences),
            (0, 0),
            "seed {seed}"
        );
    }
}

#[test]
fn after_the_loss_of_any_two_pods_only_their_common_keys_suffer_and_fail_at_once() {
    let pairs = [(0, 1), (0, 2), (1, 2)].map(|zones| (0..9).map(move |pods| (zones, pods)));
    for (seed, ((first, second), pods)) in (0..).zip(pairs.into_iter().flatten()) {
        let lost = [(first, pods / 3), (second, pods % 3)];
        let mut zones = compare(seed, first, |zones, _| {
            for (zone, index) in lost {
                let zone = zone.min(zones.clusters.len() - 1);
                zones.kill(zone, pod_of(zones, zone, index), Time::NEVER);
            }
            zones.run_for(2 * SECOND);
        });
        zones.history.troubled.clear();
        zones.history.slowest_write = Duration::ZERO;
        zones.run_for(2 * SECOND);

        let [one, other] = lost.map(|(zone, index)| keys_of(&zones, zone, index));
        let history = &zones.history;
        assert!(history.troubled.is_subset(&(&one & &other)), "{lost:?}");
        assert!(history.slowest_write < SECOND / 2, "{lost:?}");
        assert_eq!((history.misses, history.absences), (0, 0), "{lost:?}");
        assert_eq!(history.violations, [""; 0], "{lost:?}");
    }
}

#[test]
fn the_first_write_of_a_new_proxy_waits_for_no_lease_to_pass() {
    for seed in seeds(5) {
        let mut zones = Zones::start(seed, 3, &[false; 3]);
        zones.restart_proxy(0);
        assert!(
            zones.run_until(SECOND, Zones::trusts_members),
            "seed {seed}"
        );
        zones.history.slowest_write = Duration::ZERO;
        let request = zones
            .history
            .begin(KEYS.start, ClientAction::Set, zones.now());
        zones.proxies[0].send(0, request);
        zones.run_for(SECOND);
        assert!(zones.history.errors.is_empty(), "seed {seed}");
        let took = zones.history.slowest_write;
        assert!((STEP..=15 * STEP).contains(&took), "seed {seed}: {took:?}");
    }
}
