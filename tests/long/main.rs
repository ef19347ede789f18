//! The full history check and the soak.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use self::support::Connection;
use self::support::chaos::{self, Footprint};

#[test]
fn history() {
    let run = |seed| {
        chaos::run(
            seed,
            chaos::Kind::Kept,
            |so_far| so_far.changes() < 60,
            drop,
        )
    };
    let runs = [1, 2, 3, 4].map(|seed| std::thread::spawn(move || run(seed)));
    let runs = runs.map(|run| run.join().unwrap());
    for findings in &runs {
        println!("{}", findings.summary());
    }
    for findings in &runs {
        findings.assert_fresh_and_warm();
    }
}

#[test]
fn history_in_a_large_ring() {
    let findings = chaos::run(
        6,
        chaos::Kind::LargeRing,
        |so_far| so_far.changes() < 30,
        drop,
    );
    println!("{}", findings.summary());
    findings.assert_fresh_and_warm();
    assert!(findings.epochs.len() >= 8);
}

/// Large values, a request that is never finished, and replies that are never read.
fn misbehave(proxy: SocketAddr) {
    let key = format!("large{}", fastrand::u8(..8));
    let value = fastrand::alphabetic().to_string().repeat(200_000);
    let mut connection = Connection::new(proxy);
    connection.set(&key, &value);
    if let Some(found) = connection.get(&key) {
        assert_eq!(found.len(), value.len());
        assert!(
            found.trim_start_matches(&found[..1]).is_empty(),
            "two values are mixed"
        );
    }
    connection.send(format!("get {key}\r\n").repeat(20));
    Connection::new(proxy).send("set unfinished 0 0 100000\r\nabc");
}

#[test]
fn soak() {
    let started = Instant::now();
    let findings = chaos::run(
        5,
        chaos::Kind::Kept,
        |_| started.elapsed() < Duration::from_secs(600),
        misbehave,
    );
    println!("{}", findings.summary());
    findings.assert_fresh_and_warm();

    let quarters = findings.footprints.chunks(findings.changes().div_ceil(4));
    let medians: Vec<_> = quarters.map(median).collect();
    println!("the medians of the quarters: {medians:?}");
    let first = medians[0];
    let last = medians[medians.len() - 1];
    assert!(last.resident_bytes < first.resident_bytes + (4 << 20));
    assert!(last.descriptors <= first.descriptors + 4);
}

fn median(samples: &[Footprint]) -> Footprint {
    let median_of = |field: fn(&Footprint) -> usize| {
        let mut values: Vec<_> = samples.iter().map(field).collect();
        values.sort_unstable();
        values[values.len() / 2]
    };
    Footprint {
        resident_bytes: median_of(|sample| sample.resident_bytes),
        descriptors: median_of(|sample| sample.descriptors),
    }
}
