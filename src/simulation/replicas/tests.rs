use std::collections::BTreeSet;
use std::time::Duration;

use super::clients::Load;
use super::zones::Zones;
use crate::membership::Listing;
use crate::replication::ReplicaRule;
use crate::rules;
use crate::simulation::history::KEYS;
use crate::simulation::tests::{assert_each_rule_is_needed, seeds};
use crate::simulation::world::PODS;
use crate::time::Time;

const SECOND: Duration = Duration::from_secs(1);
const ALL_FAULTS: &[fn(&mut Zones)] = &[
    Zones::inject_partition,
    Zones::inject_partition,
    Zones::inject_loss,
    Zones::inject_loss,
    Zones::inject_jitter,
    Zones::inject_disputed_member,
];

/// Faults that overlap each other and the scaling of any zone, and then a quiet time.
fn run(seed: u64, count: usize, faults: &[fn(&mut Zones)]) -> Zones {
    let mut zones = Zones::start(seed, count, &vec![false; count]);
    zones.load = Load::Everything;
    go_through_faults(zones, faults)
}

fn run_in_format_1(seed: u64) -> Zones {
    let mut zones = Zones::start(seed, 3, &[false; 3]);
    zones.restart_proxy_in_format_1(1);
    zones.run_for(2 * SECOND);
    zones.load = Load::Everything;
    go_through_faults(zones, ALL_FAULTS)
}

/// One proxy has so few requests that most of them find its lease on the marks ended.
fn run_with_quiet_proxy(seed: u64) -> Zones {
    let mut zones = Zones::start(seed, 3, &[false; 3]);
    zones.load = Load::Everything;
    zones.proxies[seed as usize % 3].quiet_until = Time::NEVER;
    go_through_faults(zones, ALL_FAULTS)
}

fn go_through_faults(mut zones: Zones, faults: &[fn(&mut Zones)]) -> Zones {
    for _ in 0..8 {
        for zone in 0..zones.clusters.len() {
            if zones.random.u8(..8) == 0 {
                zones.clusters[zone]
                    .world
                    .announce(zones.random.usize(2..=PODS));
            }
        }
        let inject = zones.random.choice(faults).unwrap();
        inject(&mut zones);
        let span = zones.span(4000);
        zones.run_for(span);
    }
    zones.run_for(6 * SECOND);
    zones
}

fn assert_fresh_and_settled(mut zones: Zones, seed: u64) {
    zones.load = Load::None;
    let has_settled = (0..30).any(|_| {
        zones.run_for(SECOND);
        !zones.trusted().contains(&false)
    });
    zones.run_for(9 * SECOND);
    assert_eq!(zones.history.violations, [""; 0], "seed {seed}");
    assert!(
        has_settled,
        "seed {seed}: {:?}, {} hits",
        zones.trusted(),
        zones.history.hits
    );
    assert!(
        zones.history.hits > 200,
        "seed {seed}: {:?}, {} hits",
        zones.trusted(),
        zones.history.hits
    );
    assert_eq!(differences(&zones), Vec::<Vec<_>>::new(), "seed {seed}");
}

/// The copies of each key that has two values.
fn differences(zones: &Zones) -> Vec<Vec<Option<&str>>> {
    KEYS.map(|key| zones.copies(key))
        .filter(|copies| copies.iter().flatten().collect::<BTreeSet<_>>().len() > 1)
        .collect()
}

#[test]
fn three_replicas_are_fresh_and_end_up_equal_whatever_fails() {
    for seed in seeds(40) {
        assert_fresh_and_settled(run(seed, 3, ALL_FAULTS), seed);
    }
}

#[test]
fn a_quiet_proxy_is_fresh_whatever_fails() {
    for seed in seeds(15) {
        assert_fresh_and_settled(run_with_quiet_proxy(seed), seed);
    }
}

#[test]
fn a_quiet_proxy_is_stale_if_it_does_not_check_its_early_reads() {
    assert_each_rule_is_needed(&[(ReplicaRule::EarlyRead, 26)], 200, |seed| {
        !run_with_quiet_proxy(seed).history.violations.is_empty()
    });
}

#[test]
fn three_replicas_are_fresh_and_end_up_equal_while_the_format_changes() {
    let faults = [
        ALL_FAULTS,
        &[Zones::inject_format_change; 3].map(|it| it as fn(&mut Zones)),
    ]
    .concat();
    for seed in seeds(20) {
        assert_fresh_and_settled(run(seed, 3, &faults), seed);
    }
}

#[test]
fn three_replicas_are_fresh_and_end_up_equal_in_format_1() {
    // In seed 80 a proxy that has a standby could skip two zones, which then agree. In seed 113 a
    // zone is refilled from one that a flush is waiting to skip.
    for seed in seeds(15).chain([80, 113]) {
        assert_fresh_and_settled(run_in_format_1(seed), seed);
    }
}

#[test]
fn two_replicas_are_fresh_and_end_up_equal_through_partitions_or_through_crashes() {
    // In seed 38 the first zone scales while the second is cut off.
    for seed in seeds(20).chain([38]) {
        assert_fresh_and_settled(
            run(
                seed,
                2,
                &[[Zones::inject_partition, Zones::inject_loss][seed as usize % 2]],
            ),
            seed,
        );
    }
}

#[test]
fn scaling_every_replica_loses_no_key_and_refuses_no_write() {
    for seed in seeds(8) {
        let mut zones = Zones::start(seed, 3, &[false; 3]);
        zones.load = Load::ReadsAndSets;
        for count in [5, 2, 4] {
            for cluster in &mut zones.clusters {
                cluster.world.announce(count);
            }
            zones.run_for(5 * SECOND);
        }
        assert_eq!(
            (zones.history.misses, zones.history.errors.len()),
            (0, 0),
            "seed {seed}"
        );
        assert_fresh_and_settled(zones, seed);
    }
}

#[test]
fn each_zone_in_turn_can_be_lost_with_its_keys_never_read() {
    for seed in seeds(6) {
        let mut zones = Zones::start(seed, 3, &[false; 3]);
        let pods = if seed % 2 == 0 { PODS } else { 1 };
        for zone in 0..3 {
            let until = zones.now() + 3 * SECOND;
            for pod in 0..pods {
                zones.kill(zone, pod, until);
            }
            zones.run_for(14 * SECOND);
        }
        assert!(
            KEYS.flat_map(|key| zones.copies(key))
                .all(|copy| copy.is_some()),
            "seed {seed}"
        );
        zones.load = Load::Reads;
        zones.run_for(SECOND);
        assert_eq!(zones.history.misses, 0, "seed {seed}");
        assert_fresh_and_settled(zones, seed);
    }
}

#[test]
fn a_cut_between_two_of_three_zones_costs_no_key() {
    for seed in seeds(6) {
        let mut zones = Zones::start(seed, 3, &[false; 3]);
        let zone = seed as usize % 3;
        zones.separate(zone, (zone + 1) % 3, zones.now() + 10 * SECOND);
        zones.run_for(20 * SECOND);
        assert!(
            KEYS.flat_map(|key| zones.copies(key))
                .all(|copy| copy.is_some()),
            "seed {seed}"
        );
        assert_eq!(zones.trusted(), [true; 3], "seed {seed}");
    }
}

#[test]
fn writes_go_on_within_a_second_of_losing_a_zone() {
    for seed in seeds(9) {
        let mut zones = Zones::start(seed, 3, &[false; 3]);
        zones.load = Load::ReadsAndSets;
        zones.run_for(SECOND);
        let lost = zones.now();
        for pod in 0..PODS {
            zones.kill(seed as usize % 3, pod, Time::NEVER);
        }
        zones.run_for(5 * SECOND);
        let history = &zones.history;
        assert!(
            history
                .errors
                .iter()
                .all(|&began| began < lost + SECOND / 4),
            "seed {seed}: {:?}",
            history.errors
        );
        assert!(
            history.slowest_write < SECOND,
            "seed {seed}: {:?}",
            history.slowest_write
        );
        assert!(history.violations.is_empty(), "seed {seed}");
        assert!(history.hits > 1000, "seed {seed}");
    }
}

#[test]
fn the_second_of_two_zones_goes_on_once_discovery_has_dropped_the_first() {
    for seed in seeds(4) {
        let mut zones = Zones::start(seed, 2, &[false; 2]);
        for pod in 0..PODS {
            zones.kill(0, pod, Time::NEVER);
        }
        zones.run_for(2 * SECOND);
        zones.load = Load::ReadsAndSets;
        zones.run_for(2 * SECOND);
        assert!(zones.history.hits == 0, "seed {seed}");
        assert!(!zones.history.errors.is_empty(), "seed {seed}");
        let now = zones.now();
        zones.clusters[0]
            .world
            .listings
            .push((now, Listing::default()));
        zones.run_for(2 * SECOND);
        let before = (zones.history.misses, zones.history.errors.len());
        zones.run_for(2 * SECOND);
        assert_eq!(
            (zones.history.misses, zones.history.errors.len()),
            before,
            "seed {seed}"
        );
        assert!(zones.history.violations.is_empty(), "seed {seed}");
        assert!(zones.history.hits > 0, "seed {seed}");
    }
}

#[test]
fn a_zone_is_added_and_removed_while_proxies_restart_one_by_one() {
    for seed in seeds(4) {
        let mut zones = Zones::start(seed, 3, &[false; 2]);
        zones.load = Load::ReadsAndSets;
        let standby = &[false, false, true][..];
        let active = &[false; 3][..];
        let without = &[false; 2][..];
        for (is_standby, trusted) in [(standby, 2), (active, 3), (standby, 2), (without, 2)] {
            zones.is_standby = is_standby.into();
            // The keepers of a zone that is left out go on as they were.
            for zone in 0..is_standby.len() {
                zones.reconfigure_keepers(zone);
            }
            for zone in 0..3 {
                zones.run_for(2 * SECOND);
                zones.restart_proxy(zone);
            }
            zones.run_for(2 * SECOND);
            assert_eq!(
                zones
                    .trusted()
                    .iter()
                    .filter(|&&is_trusted| is_trusted)
                    .count(),
                trusted,
                "seed {seed}"
            );
        }
        assert_eq!(
            (zones.history.misses, zones.history.errors.len()),
            (0, 0),
            "seed {seed}"
        );
        assert_fresh_and_settled(zones, seed);
    }
}

#[test]
fn copies_end_up_equal_after_proxies_die_in_mid_write_but_only_with_intents() {
    let kill_writers = |seed| {
        let mut zones = Zones::start(seed, 3, &[false; 3]);
        zones.load = Load::Everything;
        let span = SECOND + zones.span(500);
        zones.run_for(span);
        zones.load = Load::None;
        for zone in 0..3 {
            zones.restart_proxy(zone);
        }
        zones.run_for(10 * SECOND);
        !differences(&zones).is_empty()
    };
    assert_eq!(seeds(10).find(|&seed| kill_writers(seed)), None);
    rules::break_rule(ReplicaRule::Intent);
    assert!((0..10).any(kill_writers));
}

#[test]
fn breaking_any_rule_in_the_shipped_code_gives_a_violation() {
    use ReplicaRule::*;
    let is_violated = |zones: Zones| !zones.history.violations.is_empty();
    let searches = [
        (Invalidation, 0),
        (Token, 0),
        (EarlyToken, 0),
        (SecondChange, 0),
        (MarkLease, 0),
        (MarkWait, 0),
        (Majority, 0),
        (SecondFlush, 0),
        (RestoreWait, 5),
    ];
    assert_each_rule_is_needed(&searches, 60, |seed| is_violated(run(seed, 3, ALL_FAULTS)));
}

#[test]
fn breaking_any_rule_for_skipping_a_member_gives_a_violation() {
    use ReplicaRule::*;
    let searches = [(Stages, 0), (Note, 0), (Repair, 0), (RepairWait, 21)];
    assert_each_rule_is_needed(&searches, 60, |seed| {
        let zones = run(seed, 3, &[Zones::inject_disputed_member]);
        !zones.history.violations.is_empty()
    });
}

#[test]
fn breaking_any_rule_of_format_1_gives_a_violation() {
    use ReplicaRule::*;
    let searches = [
        (MarkLease, 0),
        (MarkWait, 0),
        (Majority, 0),
        (Repair, 0),
        (MarkAppend, 0),
    ];
    assert_each_rule_is_needed(&searches, 150, |seed| {
        !run_in_format_1(seed).history.violations.is_empty()
    });
}
