//! The short form of the history check; `tests/long` has the full one.

use std::time::{Duration, Instant};

use crate::support::chaos;
use crate::support::history::{Effect, Operation, violations, violations_beyond};

#[test]
fn no_stale_read_through_ring_changes_and_faults() {
    let outcome = chaos::run(1, chaos::Kind::Kept, |changes| changes < 10, drop);
    println!("{}", outcome.summary());
    outcome.assert_fresh_and_warm();
    assert!(outcome.epochs.len() >= 3);
    assert!(outcome.flushes > 0);
}

#[test]
fn nor_with_two_pools_tls_and_a_password() {
    let outcome = chaos::run(
        2,
        chaos::Kind::TwoPoolsWithTls,
        |changes| changes < 10,
        drop,
    );
    println!("{}", outcome.summary());
    outcome.assert_fresh_and_warm();
    assert!(outcome.epochs.len() >= 3);
}

#[test]
fn a_near_cache_keeps_its_bound_and_its_own_proxys_writes() {
    let outcome = chaos::run(3, chaos::Kind::NearCache, |changes| changes < 8, drop);
    println!(
        "{}; {} at half the bound",
        outcome.summary(),
        outcome.violations_of_half
    );
    assert_eq!(outcome.violations, [""; 0]);
    assert!(outcome.violations_of_half > 0, "the check would not notice");
    assert!(outcome.faults > 0, "the check would not notice");
}

#[test]
fn the_checker_fails_without_keepers() {
    let outcome = chaos::run(1, chaos::Kind::Plain, |changes| changes < 3, drop);
    println!("{}", outcome.summary());
    for kind in ["stale after store", "revived after delete", "increments"] {
        assert!(
            outcome
                .violations
                .iter()
                .any(|violation| violation.contains(kind)),
            "none is {kind}"
        );
    }
}

fn operation(id: u64, effect: Effect, saw: Option<&str>) -> Operation {
    let began = Instant::now();
    let saw = saw.map(Into::into);
    Operation {
        id,
        key: 0,
        effect,
        began,
        ended: Some(Instant::now()),
        saw,
        proxy: None,
        is_plain_read: false,
    }
}

#[test]
fn the_checker_finds_an_increment_that_was_applied_twice() {
    let log = |result| {
        [
            operation(1, Effect::Store { read_at: None }, None),
            operation(2, Effect::Increment, Some(result)),
        ]
    };
    assert_eq!(violations(&log("1000001")), [""; 0]);
    assert_eq!(
        violations(&log("1000002")),
        ["k0 read as 1000002: a write was applied twice"]
    );
}

#[test]
fn the_checker_lets_only_a_plain_read_through_another_proxy_lag() {
    let is_allowed = |is_plain_read, proxy| {
        let writes = [
            operation(1, Effect::Store { read_at: None }, None),
            operation(2, Effect::Delete, None),
        ];
        let read = Operation {
            is_plain_read,
            proxy,
            ..operation(0, Effect::None, Some("1000000"))
        };
        violations_beyond(Duration::from_secs(3600), &[&writes[..], &[read]].concat()).is_empty()
    };
    let other = Some(([127, 0, 0, 1], 1).into());
    assert_eq!(
        [
            is_allowed(true, other),
            is_allowed(false, other),
            is_allowed(true, None)
        ],
        [true, false, false]
    );
}
