//! What a handoff and its keepers cost among many members.

use std::collections::HashMap;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::generator::median;
use crate::support::chaos::StopOnDrop;
use crate::support::{Cache, Process, Proxy, Setup, numbered, run};

/// A keeper says that it is warming for its first ten seconds.
const LONGER_THAN_THE_WARMING: Duration = Duration::from_secs(12);
const KEYS: usize = 20_000;
const IDLE_TIME: Duration = Duration::from_secs(10);
const READ_INTERVAL: Duration = Duration::from_millis(500);
/// This many proxies read a key of nearly every member each time, and so keep all their leases. The
/// others read one key. If all were busy, that alone would take two cores with 100 members.
const BUSY_PROXIES: usize = 3;

/// The bytes that each process has received on the TCP connections that it has open.
fn bytes_received() -> HashMap<u32, u64> {
    let mut totals = HashMap::new();
    for line in
        run(Command::new("ss").args(["--tcp", "--info", "--numeric", "--processes", "--oneline"]))
            .lines()
    {
        let number = |name| {
            line.split_once(name)?
                .1
                .split([' ', ','])
                .next()?
                .parse::<u64>()
                .ok()
        };
        if let Some((pid, bytes)) = number("pid=").zip(number("bytes_received:")) {
            *totals.entry(pid as u32).or_default() += bytes;
        }
    }
    totals
}

/// Reads keys that do not exist, so that nearly all that the proxy receives from members is the
/// handoff's. Returns the time of the slowest read, and the bytes that it has sent.
fn read_until(stop: &AtomicBool, proxy: &Proxy, keys: usize) -> (Duration, u64) {
    let request = format!(
        "get{}\r\n",
        (0..keys)
            .map(|index| format!(" none:{index}"))
            .collect::<String>()
    );
    let mut client = proxy.connect();
    let mut slowest = Duration::ZERO;
    let mut sent = 0;
    while !stop.load(Ordering::Relaxed) {
        sleep(READ_INTERVAL.mul_f64(0.5 + fastrand::f64()));
        let began = Instant::now();
        assert_eq!(client.send(&request).hits().unwrap(), []);
        slowest = slowest.max(began.elapsed());
        sent += request.len() as u64;
    }
    (slowest, sent)
}

/// The seconds of CPU that each of the first keepers has used.
fn keeper_cpu(cache: &Cache, members: usize) -> Vec<f64> {
    (0..members)
        .map(|index| cache.keeper(index).cpu().as_secs_f64())
        .collect()
}

/// What the median keeper has used since [`keeper_cpu`] gave `before`.
fn median_cpu_since(cache: &Cache, before: &[f64]) -> f64 {
    let after = keeper_cpu(cache, before.len());
    median(
        after
            .iter()
            .zip(before)
            .map(|(after, before)| after - before),
    )
}

/// The share of a core that an idle keeper takes.
fn idle_cpu(cache: &Cache, members: usize) -> f64 {
    sleep(LONGER_THAN_THE_WARMING);
    let before = keeper_cpu(cache, members);
    sleep(IDLE_TIME);
    median_cpu_since(cache, &before) / IDLE_TIME.as_secs_f64()
}

/// One member joins the others.
pub fn scale_out(members: usize, proxies: usize) {
    let setup = Setup {
        memcached: &["-c", "2048"],
        ..Setup::kept()
    };
    let mut cache = Cache::with(members + 1, members, setup);
    let proxies: Vec<_> = (0..proxies)
        .map(|_| cache.proxy(&["--timeout", "5s"]))
        .collect();
    let keys = numbered("key", KEYS);
    proxies[0].connect().store(&keys, &"v".repeat(100));
    let idle = idle_cpu(&cache, members);

    let stop = &AtomicBool::new(false);
    let logs = |cache: &Cache| cache.logged("handoff finished");
    let finished = logs(&cache);
    let bytes_before = bytes_received();
    let cpu_before = keeper_cpu(&cache, members);
    let (took, reads) = thread::scope(|scope| {
        let guard = StopOnDrop(stop);
        let read = |(index, proxy)| {
            scope.spawn(move || {
                read_until(
                    stop,
                    proxy,
                    if index < BUSY_PROXIES { 3 * members } else { 1 },
                )
            })
        };
        let readers: Vec<_> = proxies.iter().enumerate().map(read).collect();
        let began = Instant::now();
        cache.scale(members + 1);
        // The admin port would add its own bytes and work.
        while logs(&cache) <= finished + members {
            assert!(
                began.elapsed() < Duration::from_secs(60),
                "the handoff does not end"
            );
            sleep(Duration::from_millis(50));
        }
        let took = began.elapsed();
        sleep(2 * READ_INTERVAL);
        drop(guard);
        (
            took,
            readers
                .into_iter()
                .map(|reader| reader.join().unwrap())
                .collect::<Vec<_>>(),
        )
    });
    let cpu = median_cpu_since(&cache, &cpu_before);
    let bytes_after = bytes_received();
    let kilobytes =
        |process: &Process| (bytes_after[&process.id()] - bytes_before[&process.id()]) as f64 / 1e3;
    let by_proxy = proxies
        .iter()
        .zip(&reads)
        .map(|(proxy, (_, sent))| kilobytes(&proxy.process) - *sent as f64 / 1e3);
    let by_keeper = median((0..members).map(|index| kilobytes(cache.keeper(index))));
    cache.settle(&[&proxies[0]]);
    println!(
        "{members} members, {} proxies: an idle keeper takes {:.2}% of a core; \
         the handoff {took:.1?}, the slowest read {:.0?}; a proxy reads at most {:.0} kB; \
         a keeper reads {by_keeper:.0} kB in {:.0} ms of CPU; {} of {KEYS} keys are lost",
        proxies.len(),
        100.0 * idle,
        reads.iter().map(|(slowest, _)| slowest).max().unwrap(),
        by_proxy.fold(0.0, f64::max),
        1e3 * cpu,
        KEYS - proxies[0].connect().get_all(&keys).len()
    );
}
