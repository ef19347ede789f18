//! What three replicas cost, beside an unreplicated cache in the same run. `docs/performance.md`
//! has the method.

#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[path = "../generator/mod.rs"]
mod generator;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use clap::Parser;
use tempfile::NamedTempFile;

use self::generator::options::Options;
use self::generator::rounds::ratio_quartiles;
use self::generator::{Protocol, Sample, Target, median, pin};
use self::support::proxy::isolated;
use self::support::relay::{Mode, Relay};
use self::support::zones::NAMES;
use self::support::{Cache, Connection, Process, Proxy, Zones, eventually, free_address};

/// The proxies' zone. It is not the home, so that a local read and a write go to different zones.
const ZONE: usize = 1;
const DELAY: Duration = Duration::from_millis(10);

struct Peer {
    address: SocketAddr,
    process: Process,
    _config: NamedTempFile,
}

/// Starts memcached's proxy, which reads in its own zone first, and writes to all zones at once.
fn start_memcached_proxy(program: &Path, zones: &Zones) -> Peer {
    let pool = |(zone, cache): (&&str, &Cache)| {
        let backends: String = cache
            .pods
            .iter()
            .map(|pod| format!("'{}', ", pod.address))
            .collect();
        format!("{zone} = {{backends = {{{backends}}}, options = {{iothread = false}}}}, ")
    };
    let script = format!(
        "local_zone('{}')
         pools{{set_zones = {{{}}}}}
         routes{{
           cmap = {{get = route_zfailover{{children = 'set_zones', miss = true}}}},
           default = route_allsync{{children = 'set_zones'}},
         }}",
        NAMES[ZONE],
        NAMES
            .iter()
            .zip(&zones.caches)
            .map(pool)
            .collect::<String>()
    );
    let config = NamedTempFile::new().unwrap();
    let address = free_address();
    let user = support::run(Command::new("id").arg("-un"));
    std::fs::write(&config, script).unwrap();
    let routes = format!(
        "proxy_config=routelib,proxy_arg={}",
        config.path().display()
    );
    let arguments = [
        "-u",
        user.trim(),
        "-t",
        "1",
        "-l",
        &address.to_string(),
        "-o",
        &routes,
    ];
    let process = Process::spawn(Command::new(program).args(arguments));
    eventually("memcached's proxy listens", || {
        TcpStream::connect(address).is_ok()
    });
    Peer {
        address,
        process,
        _config: config,
    }
}

/// Starts another build's proxy on the same replicas.
fn start_baseline(binary: &str, zones: &Zones) -> Proxy {
    let mut command = isolated(binary);
    command.arg("proxy").args(zones.flags(ZONE));
    Proxy::spawn(&mut command, free_address()).ready()
}

fn compare_cpu(options: &Options) {
    let mut plain = Cache::kept(3, 3);
    let zones = Zones::start(3, 3);
    let unreplicated = plain.proxy(&[]);
    let replicated = zones.proxy(ZONE, &[]);
    let peer = options
        .memcached_proxy
        .as_ref()
        .map(|program| start_memcached_proxy(program, &zones));
    let baselines: Vec<_> = options
        .baseline
        .iter()
        .map(|binary| start_baseline(binary, &zones))
        .collect();
    let mut targets = vec![
        (
            "memring, unreplicated",
            unreplicated.address,
            &unreplicated.process,
        ),
        (
            "memring, 3 replicas",
            replicated.address,
            &replicated.process,
        ),
    ];
    for (name, proxy) in options.baseline.iter().zip(&baselines) {
        targets.push((name, proxy.address, &proxy.process));
    }
    targets.extend(
        peer.iter()
            .map(|peer| ("memcached's proxy, 3 zones", peer.address, &peer.process)),
    );
    for &(_, address, process) in &targets {
        pin(process.id(), "0");
        generator::fill(address);
    }
    let caches = zones.caches.iter().chain([&plain]);
    let members: Vec<_> = caches
        .flat_map(|cache| (0..3).map(|index| &cache.memcached(index).process))
        .collect();
    println!(
        "| Load | Through | Proxy CPU, µs | To unreplicated (quartiles) | Members' CPU, µs | \
         Requests/s | p99, µs |"
    );
    println!("|{}", " --- |".repeat(7));
    for load in options.rounds.loads(&[generator::SETS]) {
        let count = options.passes * options.rounds.count;
        let samples = options
            .rounds
            .run(count, &targets, |&(_, address, process), span| {
                let target = Target {
                    address: address.into(),
                    proxy: Some(process),
                    members: members.clone(),
                };
                generator::measure(&target, load, Protocol::Text, span)
            });
        for ((name, ..), own) in targets.iter().zip(&samples) {
            let of = |field: fn(&Sample) -> f64| median(own.iter().map(field));
            let [low, ratio, high] = ratio_quartiles(own, &samples[0], |s| s.proxy_cpu);
            let [cpu, members, rate, p99] = [
                of(|s| s.proxy_cpu),
                of(|s| s.member_cpu),
                of(|s| s.per_second),
                of(|s| s.latency[1]),
            ];
            println!(
                "| {} | {name} | {cpu:.2} | {ratio:.2} ({low:.2}-{high:.2}) | {members:.2} | \
                 {rate:.0} | {p99:.0} |",
                load.name
            );
        }
    }
}

/// The median time of a `request`, which may use the cas of the key `k` as `CAS`.
fn latency(address: SocketAddr, request: &str) -> f64 {
    let mut client = Connection::new(address);
    median((0..21).map(|_| {
        assert_eq!(client.set("k", "1"), "STORED");
        std::thread::sleep(6 * DELAY);
        let request = request.replace(
            "CAS",
            &client.send("gets k\r\n").hits().unwrap()[0].cas.to_string(),
        );
        // The proxy passes that hit on to the other zones, and a relay delays one reply at a time.
        std::thread::sleep(6 * DELAY);
        let began = Instant::now();
        let reply = client.ask(&request);
        let took = began.elapsed().as_secs_f64();
        assert!(
            ["HD", "STORED", "DELETED", "2"].contains(&&reply[..]),
            "{request}: {reply}"
        );
        took
    }))
}

/// Every member answers late, so the time of a request counts its round trips.
fn count_round_trips(options: &Options) {
    let delayed = |_| {
        let mut cache = Cache::plain(1, 1);
        let relay = Relay::start(cache.pods[0].address);
        cache.pods[0].address = relay.address;
        cache.announce(&[0], &[]);
        (cache, relay)
    };
    let (caches, relays): (Vec<_>, Vec<_>) = (0..3).map(delayed).unzip();
    let zones = Zones::of(caches, None);
    let proxy = zones.proxy(ZONE, &[]);
    let peer = options
        .memcached_proxy
        .as_ref()
        .map(|it| start_memcached_proxy(it, &zones));
    for relay in &relays {
        relay.set(Mode::Delay(DELAY));
    }
    let one = latency(relays[ZONE].address, "mg k");
    println!("\n| Request | Round trips, memring | memcached's proxy |\n| --- | --- | --- |");
    for request in [
        "mg k",
        "set k 0 0 1\r\n2",
        "delete k",
        "incr k 1",
        "append k 0 0 1\r\n2",
        "cas k 0 0 1 CAS\r\n2",
    ] {
        // A cas is one member's, so it cannot succeed in all of the peer's zones.
        let other = match &peer {
            Some(peer) if !request.contains("CAS") => {
                format!("{:.1}", latency(peer.address, request) / one)
            }
            _ => "-".into(),
        };
        let verb = request.split(' ').next().unwrap();
        let own = latency(proxy.address, request) / one;
        println!("| {verb} | {own:.1} | {other} |");
    }
}

fn main() {
    let options = Options::parse();
    pin(std::process::id(), "1");
    compare_cpu(&options);
    count_round_trips(&options);
}
