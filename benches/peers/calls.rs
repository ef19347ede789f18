//! Counts system calls with `perf`. That slows each call, so it is done apart from the timed
//! rounds.

use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::generator::{Sample, Target};
use crate::support::Process;

const SPAN: Duration = Duration::from_secs(1);
const ATTACH_TIME: Duration = Duration::from_millis(400);
const ALL: &str = "raw_syscalls:sys_enter";
/// Reads, writes and polls.
const KINDS: [&[&str]; 3] = [
    &["read", "readv", "recvfrom"],
    &["write", "writev", "sendto", "sendmsg"],
    &["epoll_wait", "epoll_pwait"],
];

fn event(call: &&str) -> String {
    format!("syscalls:sys_enter_{call}")
}

struct Counter(Process);

impl Counter {
    fn attach(processes: &[&Process]) -> Self {
        let ids = processes
            .iter()
            .map(|process| process.id().to_string())
            .collect::<Vec<_>>()
            .join(",");
        let events = KINDS
            .concat()
            .iter()
            .map(event)
            .chain([ALL.into()])
            .collect::<Vec<_>>()
            .join(",");
        Self(Process::spawn(
            Command::new("perf").args(["stat", "-x", ",", "-e", &events, "-p", &ids]),
        ))
    }

    /// The calls per request: all, and then each kind.
    fn finish(mut self, requests: f64) -> String {
        self.0.signal(Signal::INT);
        self.0.wait();
        let log = self.0.log();
        let count = |event: &str| {
            let line = log
                .lines()
                .find(|line| line.split(',').nth(2) == Some(event));
            let count = line.and_then(|line| line.split(',').next()?.parse::<f64>().ok());
            count.unwrap_or_else(|| panic!("perf did not count {event}")) / requests
        };
        let [reads, writes, polls] =
            KINDS.map(|calls| calls.iter().map(|call| count(&event(call))).sum::<f64>());
        format!("{:.2} ({reads:.2}, {writes:.2}, {polls:.2})", count(ALL))
    }
}

/// Prints the calls that `measure` causes in the target's proxy and in its members.
pub fn print(load: &str, name: &str, target: &Target, measure: impl FnOnce(Duration) -> Sample) {
    let Some(proxy) = target.proxy else { return };
    let counters = [Counter::attach(&[proxy]), Counter::attach(&target.members)];
    sleep(ATTACH_TIME);
    let requests = measure(SPAN).per_second * SPAN.as_secs_f64();
    let [proxy, members] = counters.map(|counter| counter.finish(requests));
    println!(
        "- {load}, {name}: system calls per request (reads, writes, polls): proxy {proxy}, \
         members {members}"
    );
}
