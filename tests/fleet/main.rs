//! The promises in a fleet. The sidecars have the default `--timeout`, so this runs with the
//! machine to itself.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

use self::support::fleet::{Fleet, Report};

fn through_the_changes(fleet: &mut Fleet) -> Report {
    fleet.change_the_ring();
    let report = fleet.take_report();
    println!("{}", report.summary());
    assert!(report.faults > 0);
    assert!(report.writes > 0);
    report
}

#[test]
fn healthy_sidecars_see_no_miss_error_or_stale_read_while_one_is_always_sick() {
    // The fleet outlives the assertions, so that a failure prints its processes' logs.
    let mut fleet = Fleet::start(true);
    let report = through_the_changes(&mut fleet);
    assert!(report.rate.percent() >= 99.9, "{}", report.missed_keys());
    assert_eq!(report.errors, 0);
    assert_eq!(report.stale, 0);
}

#[test]
fn without_keepers_the_same_load_notices_lost_keys() {
    let report = through_the_changes(&mut Fleet::start(false));
    assert!(report.rate.percent() < 90.0);
}
