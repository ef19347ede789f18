//! Runs random ring changes and faults, and checks that no read is stale and that the cache
//! settles.

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use super::cluster::SimulatedCache;
use super::history::{ClientHistory, Cost};
use super::world::{ModelPod, PODS, World};
use crate::engine::Settings;
use crate::handoff::{Epoch, Published, Rule};
use crate::membership::Status;
use crate::ring::{Hash, Placement, Ring, Roster, Scheme};
use crate::rules;

/// A proxy with this lag never hears of a change.
const NEVER_TOLD: Duration = Duration::from_secs(1000);
/// Under this time-out a request can outlast its lease.
const LONG_TIMEOUT: Duration = Duration::from_secs(10);
const QUIET_PROXIES: usize = 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Faults {
    None,
    /// What a healthy cache has every day: flushes, evictions, and keepers that are throttled.
    Routine,
    All,
}

/// A placement that is cheap to build, and also moves keys between members that stay.
pub fn modulo() -> Placement {
    Placement {
        hash: Hash::Xxh3,
        ..Placement::of(Scheme::Modulo)
    }
}

/// Six ring changes, close enough to overlap, and then a quiet time in which the cache must settle.
fn run(seed: u64, faults: Faults) -> ClientHistory {
    run_with_quiet_proxies(seed, faults, 0)
}

/// A quiet proxy has so few requests that most of them find their lease lapsed.
fn run_with_quiet_proxies(seed: u64, faults: Faults, count: usize) -> ClientHistory {
    let mut cluster = SimulatedCache::start(seed, 0, modulo());
    let mut timeouts = [Settings::DEFAULT_TIMEOUT, LONG_TIMEOUT, LONG_TIMEOUT];
    cluster.world.random.shuffle(&mut timeouts);
    let lags = [Duration::ZERO, cluster.world.span(5000), NEVER_TOLD];
    for (lag, timeout) in lags.into_iter().zip(timeouts) {
        cluster.add_proxy(lag, timeout);
    }
    for lag in lags.into_iter().cycle().take(count) {
        cluster.add_proxy(lag, Settings::DEFAULT_TIMEOUT);
        cluster.proxies.last_mut().unwrap().steps_per_operation = 30;
    }

    for _ in 0..6 {
        let count = cluster.world.random.usize(2..=PODS);
        cluster.world.announce(count);
        for _ in 0..cluster.world.random.usize(1..4) {
            let span = cluster.world.span(2500);
            cluster.run_for(span);
            if faults == Faults::All && cluster.world.random.bool() {
                cluster.inject_fault();
            }
            if faults != Faults::None && cluster.world.random.bool() {
                cluster.inject_routine();
            }
        }
        if cluster.world.random.u8(..4) == 0 {
            cluster.proxies[1].restart(&mut cluster.world);
        }
    }

    let quiet_seconds = if faults == Faults::All { 32 } else { 14 };
    cluster.run_for(Duration::from_secs(quiet_seconds));
    if rules::all_hold() {
        assert_settled(&cluster.world, seed);
    }
    cluster.world.history
}

fn pods_of(roster: &Roster) -> String {
    roster
        .identities()
        .map(|identity| identity.address.port().to_string())
        .collect()
}

/// Each pod's record, for the message of a failed assertion.
fn describe(world: &World) -> String {
    let epoch = |epoch: &Epoch| format!("{} of {}", epoch.id.number, pods_of(&epoch.roster));
    let line = |pod: &ModelPod| {
        let stored = pod
            .memcached
            .as_ref()
            .and_then(|memcached| memcached.items.record.as_ref());
        let record = stored.map(|(Published { record, .. }, _)| {
            let ring = record.ring.as_ref().map(epoch);
            let handoff = record
                .handoff
                .as_ref()
                .map(|handoff| (epoch(&handoff.to), handoff.phase));
            format!("{:?} in {ring:?}, handoff {handoff:?}", record.standing)
        });
        format!(
            "{}: {record:?}, lost: {}\n",
            pod.identity.name,
            pod.is_lost()
        )
    };
    world.pods.iter().map(line).collect()
}

fn assert_settled(world: &World, seed: u64) {
    let wanted = Arc::new(Roster::new(
        world.placement,
        world.listing(Duration::ZERO).with(Status::Ready).cloned(),
    ));
    let ring = Ring::new(wanted.clone());
    let context = format!(
        "seed {seed} does not settle on {}:\n{}",
        pods_of(&wanted),
        describe(world)
    );

    for identity in wanted.identities() {
        let memcached = world.pods[world.pod(identity)].memcached.as_ref().unwrap();
        let (Published { record, .. }, _) = memcached.items.record.as_ref().unwrap();
        assert!(record.is_holding(), "{context}");
        assert!(record.handoff.is_none(), "{context}");
        assert!(record.ring.as_ref().unwrap().roster == wanted, "{context}");

        if world.dumps_miss_keys {
            continue;
        }
        for (key, item) in &memcached.items.values {
            // A write that failed may have arrived after the purge.
            let late = world.history.failed.contains(&item.text().parse().unwrap());
            assert!(
                late || ring.owner_identity(key) == Some(identity),
                "seed {seed}: {identity} still has key {key:?}"
            );
        }
    }
}

/// Breaks each rule in turn, and searches `count` seeds for a violation. Each search starts at a
/// seed that has shown the fault before, and goes on from there if the code has changed since.
pub fn assert_each_rule_is_needed(
    searches: &[(impl Any + Copy + Debug, u64)],
    count: u64,
    is_violated: impl Fn(u64) -> bool,
) {
    for &(rule, first) in searches {
        rules::break_rule(rule);
        let seed = (first..first + count).find(|&seed| is_violated(seed));
        println!("without {rule:?}, the first violation is in seed {seed:?}");
        assert!(seed.is_some(), "no seed shows that {rule:?} is needed");
    }
}

/// `MEMRING_SEEDS` asks for a longer search.
pub fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("MEMRING_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

#[test]
fn no_read_is_stale_whatever_fails() {
    for seed in seeds(150) {
        let history = run(seed, Faults::All);
        assert!(
            history.stale.is_empty(),
            "seed {seed}: {} hits, {:?}",
            history.hits,
            history.stale
        );
        assert!(
            history.hits > 500,
            "seed {seed}: {} hits, {:?}",
            history.hits,
            history.stale
        );
    }
}

/// No read was stale, no key was lost, and no request failed.
#[track_caller]
fn assert_unharmed(history: &ClientHistory, seed: u64) {
    let Cost { lost, errors, .. } = history.cost();
    assert_eq!(history.stale, [""; 0], "seed {seed}");
    assert_eq!(lost, 0, "seed {seed}");
    assert_eq!(errors, 0, "seed {seed}");
}

#[test]
fn without_faults_no_key_is_lost_and_no_write_refused() {
    for seed in seeds(50) {
        let history = run(seed, Faults::None);
        assert_unharmed(&history, seed);
    }
}

#[test]
fn flushes_evictions_and_throttling_refuse_no_write() {
    for seed in seeds(50) {
        let history = run(seed, Faults::Routine);
        assert_eq!(history.stale, [""; 0], "seed {seed}");
        assert_eq!(history.cost().errors, 0, "seed {seed}");
    }
}

#[test]
fn without_faults_quiet_proxies_lose_no_key_and_are_refused_no_write() {
    // In seeds 4 and 20 a gate refuses one proxy twice, seconds apart.
    for seed in seeds(40) {
        let history = run_with_quiet_proxies(seed, Faults::None, QUIET_PROXIES);
        assert_unharmed(&history, seed);
    }
}

#[test]
fn quiet_proxies_read_nothing_stale_whatever_fails() {
    for seed in seeds(40) {
        let history = run_with_quiet_proxies(seed, Faults::All, QUIET_PROXIES);
        assert_eq!(history.stale, [""; 0], "seed {seed}");
    }
}

#[test]
fn breaking_a_rule_for_lapsed_leases_gives_a_stale_read() {
    let searches = [(Rule::RecordGuard, 13), (Rule::LateJournal, 166)];
    assert_each_rule_is_needed(&searches, 400, |seed| {
        let history = run_with_quiet_proxies(seed, Faults::All, QUIET_PROXIES);
        !history.stale.is_empty()
    });
}

#[test]
fn the_keys_of_a_pod_that_is_deleted_by_force_are_back_within_five_seconds() {
    for seed in 0..30 {
        let mut cluster = SimulatedCache::start(
            seed,
            0,
            Placement {
                virtual_nodes: 64,
                ..Placement::default()
            },
        );
        for lag in [Duration::ZERO, NEVER_TOLD] {
            cluster.add_proxy(lag, Settings::DEFAULT_TIMEOUT);
        }
        cluster.run_for(Duration::from_secs(1));

        let world = &mut cluster.world;
        let mut listing = world.listing(Duration::ZERO).clone();
        listing.members.retain(|(member, status)| {
            *status == Status::Ready && world.pod(&member.identity) != 0
        });
        world.listings.push((world.now, listing));
        // The pod's keeper and memcached live on for a moment, or not at all.
        cluster.run_for(Duration::from_secs(seed % 3));
        cluster.world.pods[0].kill();

        cluster.run_for(Duration::from_secs(5));
        let errors = cluster.world.history.cost().errors;
        cluster.run_for(Duration::from_secs(5));
        let history = &cluster.world.history;
        assert!(errors > 0, "seed {seed}");
        assert_eq!(history.cost().errors, errors, "seed {seed}");
        assert!(history.stale.is_empty(), "seed {seed}");
    }
}

#[test]
fn breaking_any_rule_in_the_shipped_code_gives_a_stale_read() {
    use Rule::*;
    let searches = [
        (Journal, 0),
        (Tally, 36),
        (Mend, 36),
        (Purge, 18),
        (LeaseWait, 5),
        (Deadline, 7),
        (Guard, 91),
        (DoneMarker, 104),
        (Awaited, 120),
        (Refusal, 83),
        (Serial, 167),
    ];
    assert_each_rule_is_needed(&searches, 2000, |seed| {
        !run(seed, Faults::All).stale.is_empty()
    });
}
