//! The short form of the history check; `tests/long` has the full one.

use std::time::{Duration, Instant};

use crate::support::chaos::{self, Findings};
use crate::support::history::{Effect, Operation, violations, violations_beyond};

#[test]
#[ignore = "`make stress` runs it"]
fn no_stale_read_through_ring_changes_and_faults() {
    let more = |findings: &Findings| findings.changes() < 10 || findings.flushes == 0;
    let findings = chaos::run(1, chaos::Kind::Kept, more, drop);
    println!("{}", findings.summary());
    findings.assert_fresh_and_warm();
    assert!(findings.epochs.len() >= 3);
}

#[test]
#[ignore = "`make stress` runs it"]
fn no_stale_read_with_two_pools_tls_and_a_password() {
    let findings = chaos::run(
        2,
        chaos::Kind::TwoPoolsWithTls,
        |so_far| so_far.changes() < 10,
        drop,
    );
    println!("{}", findings.summary());
    findings.assert_fresh_and_warm();
    assert!(findings.epochs.len() >= 3);
}

#[test]
#[ignore = "`make stress` runs it"]
fn a_near_cache_keeps_its_bound_and_its_own_proxys_writes() {
    let findings = chaos::run(
        3,
        chaos::Kind::NearCache,
        |so_far| so_far.changes() < 8,
        drop,
    );
    println!(
        "{}; {} at half the bound",
        findings.summary(),
        findings.violations_of_half
    );
    assert_eq!(findings.violations, [""; 0]);
    assert!(
        findings.violations_of_half > 0,
        "the check would not notice"
    );
    assert!(findings.faults > 0, "the check would not notice");
}

#[test]
#[ignore = "`make stress` runs it"]
fn the_checker_fails_without_keepers() {
    let findings = chaos::run(1, chaos::Kind::Plain, |so_far| so_far.changes() < 3, drop);
    println!("{}", findings.summary());
    for kind in ["stale after store", "revived after delete", "increments"] {
        assert!(
            findings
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
        may_lag: false,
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
fn the_checker_lets_a_read_lag_only_through_another_proxy_and_if_no_swap_rests_on_it() {
    let is_allowed = |may_lag, proxy| {
        let writes = [
            operation(1, Effect::Store { read_at: None }, None),
            operation(2, Effect::Delete, None),
        ];
        let read = Operation {
            may_lag,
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
