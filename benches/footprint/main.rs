//! What a proxy costs at rest and at size, and how fast a keeper copies. Arguments choose sections
//! by name.

#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../generator/mod.rs"]
mod generator;
mod large;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use self::generator::{Load, Protocol, Sample, Target, median, pin};
use self::support::nutcracker::Nutcracker;
use self::support::process::allow_many_descriptors;
use self::support::{
    Cache, Connection, Memcached, Process, Proxy, eventually, free_address, memring,
};

const MIB: f64 = 1048576.0;

fn idle() {
    let mut cache = Cache::kept(10, 10);
    let proxy = cache.proxy(&[]);
    sleep(Duration::from_secs(2));
    let processes = [&proxy.process, cache.pods[0].keeper.as_ref().unwrap()];
    let before = processes.map(|process| process.cpu());
    sleep(Duration::from_secs(20));
    for ((name, process), before) in ["proxy", "keeper"].iter().zip(processes).zip(before) {
        let cpu = (process.cpu() - before).as_secs_f64() / 20.0 * 100.0;
        println!(
            "idle {name} with 10 members from a file: {:.1} MiB, {cpu:.3}% of a core",
            process.memory("VmRSS") as f64 / MIB
        );
    }
    let resident = proxy.process.memory("VmRSS");
    let mut clients = Vec::new();
    for _ in 0..10_000 {
        let mut client = proxy.connect();
        assert_eq!(client.get("a"), None);
        clients.push(client.0.into_inner());
    }
    println!(
        "each of {} idle clients: {} bytes",
        clients.len(),
        (proxy.process.memory("VmRSS") - resident) / clients.len()
    );
}

/// From the start of the process to the first reply that needs the ring. Every member is the same
/// memcached.
fn start() {
    let member = Memcached::start(&["-c", "8192"]);
    for count in [3, 10, 100, 1000] {
        let members: Vec<_> = (0..count)
            .map(|index| format!("cache-{index}={}", member.address))
            .collect();
        let run = |_| {
            let address = free_address();
            let started = Instant::now();
            let proxy = Proxy::spawn(
                memring().args(["proxy", "--member", &members.join(",")]),
                address,
            );
            let mut connection = std::iter::repeat_with(|| Connection::open(address))
                .find_map(Result::ok)
                .unwrap();
            let listening = started.elapsed();
            assert_eq!(connection.set("a", "1"), "STORED");
            [
                listening.as_secs_f64() * 1e3,
                started.elapsed().as_secs_f64() * 1e3,
                proxy.process.memory("VmHWM") as f64 / MIB,
            ]
        };
        let runs: Vec<_> = (0..9).map(run).collect();
        let [listening, serving, peak] =
            [0, 1, 2].map(|index| median(runs.iter().map(|run| run[index])));
        println!(
            "{count} members: listening after {listening:.1} ms, serving after {serving:.1} ms, \
             peak {peak:.1} MiB"
        );
    }
}

/// Prints the second proxy's figures as ratios to the first's.
fn compare(what: &str, proxies: [(SocketAddr, &Process); 2], load: &Load) {
    for &(address, _) in &proxies {
        generator::fill(address);
    }
    let measure = |(address, process): (SocketAddr, &Process)| {
        let target = Target {
            address: address.into(),
            proxy: Some(process),
            members: Vec::new(),
        };
        generator::measure(&target, load, Protocol::Text, Duration::from_millis(200))
    };
    let rounds: Vec<_> = (0..21).map(|_| proxies.map(measure)).collect();
    let ratio = |field: fn(&Sample) -> f64| {
        median(
            rounds
                .iter()
                .map(|[first, second]| field(second) / field(first)),
        )
    };
    println!(
        "{what}, {}: {:.2} x the CPU per request, {:.2} x the throughput",
        load.name,
        ratio(|s| s.proxy_cpu),
        ratio(|s| s.per_second)
    );
}

fn parts(proxy: &Proxy) -> (SocketAddr, &Process) {
    (proxy.address, &proxy.process)
}

fn pinned(what: &str, mut caches: [Cache; 2], loads: &[Load]) {
    let proxies = caches.each_mut().map(|cache| cache.proxy(&[]));
    for proxy in &proxies {
        pin(proxy.process.id(), "0");
    }
    for load in loads {
        compare(what, proxies.each_ref().map(parts), load);
    }
}

fn members() {
    pin(std::process::id(), "1");
    let mut caches = [Cache::plain(3, 3), Cache::plain(100, 100)];
    let proxies = caches.each_mut().map(|cache| cache.proxy(&[]));
    let peers = caches.each_ref().map(|cache| {
        let servers = cache
            .pods
            .iter()
            .map(|pod| format!("{0}:1 {0}", pod.address));
        Nutcracker::start(&[], &servers.collect::<Vec<_>>())
    });
    let proxies = proxies.each_ref().map(parts);
    let peers = peers.each_ref().map(|peer| (peer.address, &peer.process));
    for (_, process) in proxies.iter().chain(&peers) {
        pin(process.id(), "0");
    }
    for load in [generator::SINGLE, generator::MANY] {
        compare("100 members against 3", proxies, &load);
        compare("twemproxy, 100 members against 3", peers, &load);
        compare(
            "100 members, against twemproxy",
            [peers[1], proxies[1]],
            &load,
        );
    }
}

fn keepers() {
    pin(std::process::id(), "1");
    pinned(
        "with keepers against without",
        [Cache::plain(3, 3), Cache::kept(3, 3)],
        &[generator::SINGLE, generator::PIPELINED],
    );
}

fn threads() {
    let mut cache = Cache::kept(3, 3);
    let proxies = [&cache.proxy(&[]), &cache.proxy(&["--threads", "2"])];
    for load in &[generator::MANY, generator::PIPELINED] {
        compare(
            "2 threads against 1, nothing pinned",
            proxies.map(parts),
            load,
        );
    }
}

/// One member gives all its keys to another.
fn handoff() {
    for count in [100_000, 300_000, 1_000_000] {
        let mut cache = Cache::kept(2, 1);
        let proxy = cache.proxy(&[]);
        let keys = support::numbered("key", count);
        proxy.connect().store(&keys, &"v".repeat(100));
        cache.announce(&[1], &[0]);
        cache.settle(&[&proxy]);
        let lost = count - proxy.connect().get_all(&keys).len();
        assert!(lost <= count / 1000, "{lost} keys were lost");
        let keeper = cache.pods[0].keeper.as_ref().unwrap();
        eventually("the old owner has finished", || {
            keeper.log().contains("handoff finished")
        });
        let seconds = |message| {
            let log = keeper.log();
            let line = log.lines().rfind(|line| line.contains(message)).unwrap();
            let (_, seconds) = line.rsplit_once("seconds=").unwrap();
            seconds.parse::<f64>().unwrap()
        };
        let copy = seconds("copied the moving keys");
        let whole = seconds("handoff finished");
        let peak = keeper.memory("VmHWM") as f64 / MIB;
        println!(
            "{count} keys: copied in {copy:.2} s, {:.0} a second; whole handoff {whole:.2} s; \
             keeper's peak {peak:.1} MiB; {lost} lost",
            count as f64 / copy
        );
    }
}

fn main() {
    allow_many_descriptors();
    let chosen: Vec<_> = std::env::args()
        .skip(1)
        .filter(|argument| argument != "--bench")
        .collect();
    let sections: [(&str, fn()); 8] = [
        ("idle", idle),
        ("start", start),
        ("handoff", handoff),
        ("scale-10", || large::scale_out(10, 50)),
        ("scale-100", || large::scale_out(100, 50)),
        ("threads", threads),
        ("members", members),
        ("keepers", keepers),
    ];
    for (name, section) in sections {
        if chosen.is_empty() || chosen.iter().any(|chosen| chosen == name) {
            section();
        }
    }
}
