//! How long healthy sidecars' reads take while the ring changes, beside the same fleet at rest.

#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../tests/support/mod.rs"]
mod support;

use std::thread::sleep;
use std::time::Duration;

use self::support::fleet::Fleet;

const RUNS: usize = 5;
/// About as long as the changes take, so that both have as many reads.
const REST: Duration = Duration::from_secs(25);

fn main() {
    println!(
        "| Run | p99.9 at rest | In the changes | Ratio | Slowest at rest | In the changes | \
         Ratio | Hits | Errors | Stale |"
    );
    println!("|{}", " --- |".repeat(10));
    for run in 1..=RUNS {
        let mut fleet = Fleet::start(true);
        sleep(REST);
        let rest = fleet.take_report();
        fleet.change_the_ring();
        let changes = fleet.take_report();
        let [rare, slowest] = [0.999, 1.0].map(|share| {
            let before = rest.read_time(share);
            let during = changes.read_time(share);
            format!(
                "{before:.1?} | {during:.1?} | {:.1}",
                during.div_duration_f64(before)
            )
        });
        let hits = changes.rate.percent();
        let errors = changes.errors;
        let stale = changes.stale;
        println!("| {run} | {rare} | {slowest} | {hits:.3}% | {errors} | {stale} |");
    }
}
