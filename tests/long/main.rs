//! The full history check and the soak.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use self::support::{Connection, chaos};

#[test]
fn history() {
    let outcomes = std::thread::scope(|scope| {
        [1, 2, 3, 4]
            .map(|seed| {
                scope.spawn(move || {
                    chaos::run(seed, chaos::Kind::Kept, |changes| changes < 60, drop)
                })
            })
            .map(|run| run.join().unwrap())
    });
    outcomes
        .iter()
        .for_each(|outcome| println!("{}", outcome.summary()));
    outcomes
        .iter()
        .for_each(chaos::Outcome::assert_fresh_and_warm);
}

#[test]
fn history_in_a_large_ring() {
    let outcome = chaos::run(6, chaos::Kind::LargeRing, |changes| changes < 30, drop);
    println!("{}", outcome.summary());
    outcome.assert_fresh_and_warm();
    assert!(outcome.epochs.len() >= 8);
}

/// Large values, a request that is never finished, and replies that are never read.
fn misbehave(proxy: SocketAddr) {
    let key = format!("large{}", fastrand::u8(..8));
    let value = fastrand::alphabetic().to_string().repeat(200_000);
    let mut connection = Connection::new(proxy);
    connection.set(&key, &value);
    assert!(connection.get(&key).is_none_or(
        |found| found.len() == value.len() && found.trim_start_matches(&found[..1]).is_empty()
    ));
    connection.send(format!("get {key}\r\n").repeat(20));
    Connection::new(proxy).send("set unfinished 0 0 100000\r\nabc");
}

#[test]
fn soak() {
    let started = Instant::now();
    let outcome = chaos::run(
        5,
        chaos::Kind::Kept,
        |_| started.elapsed() < Duration::from_secs(600),
        misbehave,
    );
    println!("{}", outcome.summary());
    outcome.assert_fresh_and_warm();
    let quarters = outcome
        .footprints
        .chunks(outcome.footprints.len().div_ceil(4))
        .map(|samples| {
            let (mut memory, mut descriptors): (Vec<_>, Vec<_>) = samples.iter().copied().unzip();
            memory.sort_unstable();
            descriptors.sort_unstable();
            (
                memory[samples.len() / 2] >> 10,
                descriptors[samples.len() / 2],
            )
        });
    let quarters: Vec<_> = quarters.collect();
    println!("median resident KiB and descriptors in each quarter: {quarters:?}");
    let first = quarters[0];
    let last = quarters[quarters.len() - 1];
    assert!(last.0 < first.0 + 4096);
    assert!(last.1 <= first.1 + 4);
}
