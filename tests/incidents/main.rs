//! Stages incidents against real processes and a real Prometheus. Each test asserts what an
//! operator is told: the alert, the dashboard's panel, the line in the log, and the problem in
//! `status`.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../support/mod.rs"]
mod support;

mod applications;
mod exporter;
mod keepers;
mod members;
mod prometheus;
mod routine;

use std::thread::sleep;
use std::time::Duration;

use crate::support::{Background, Proxy, numbered};

/// An application waits this long between two requests.
const PACE: Duration = Duration::from_millis(5);
const KEYS: usize = 3000;

fn keys() -> Vec<String> {
    numbered("item", KEYS)
}

/// An application that reads the `keys` in turn, ten at a time.
fn reader(proxy: &Proxy, keys: Vec<String>) -> Background {
    let mut client = proxy.connect();
    let mut turns = (0..keys.len()).step_by(10).cycle();
    Background::repeat(move || {
        let first = turns.next().unwrap();
        client.get_all(&keys[first..keys.len().min(first + 10)]);
        sleep(PACE);
    })
}

/// Stores the [`keys`], and keeps reading them.
fn application(proxy: &Proxy) -> Background {
    proxy.connect().store(&keys(), "value");
    reader(proxy, keys())
}

fn exit_code(proxy: &Proxy, arguments: &[&str]) -> i32 {
    let output = proxy.command(arguments).output().unwrap();
    output.status.code().unwrap()
}
