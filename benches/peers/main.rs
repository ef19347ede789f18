//! memring beside its peers, interleaved in one run. `docs/performance.md` has the method.

#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod calls;
#[path = "../generator/mod.rs"]
mod generator;
mod plot;
mod relay;
mod report;
mod rig;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::Parser;

use self::generator::rounds::Rounds;
use self::generator::shapes::{self, Shape, Traffic};
use self::generator::{Protocol, Sample, Target, drive, pin};
use self::report::{Results, TLS};
use self::rig::{MEMBER_MEGABYTES, Rig};
use self::support::{Secrets, Setup, memring};

const NEAR_CACHE: &str = "memring, near cache";
const NEAR_CACHE_AGE: Duration = Duration::from_secs(1);

#[derive(Parser)]
struct Options {
    /// A memcached that was built with its proxy
    #[arg(long, value_name = "PATH")]
    memcached_proxy: Option<PathBuf>,
    /// Another build of memring, to compare this one with; it may be repeated
    #[arg(long, value_name = "PATH")]
    baseline: Vec<String>,
    /// Plot the whole system's CPU per request
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Also count the system calls of each request; it needs perf, and the right to trace
    #[arg(long)]
    count_calls: bool,
    #[command(flatten)]
    rounds: Rounds,
    #[arg(long, hide = true, num_args = 2)]
    relay: Vec<SocketAddr>,
    #[arg(long, hide = true)]
    relay_path: Option<PathBuf>,
    /// Cargo passes it.
    #[arg(long, hide = true)]
    bench: bool,
}

/// The machine's CPU time so far, and the part of it that a hypervisor gave to others.
fn ticks() -> (f64, f64) {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> = stat
        .split_whitespace()
        .skip(1)
        .take(8)
        .map(|ticks| ticks.parse().unwrap())
        .collect();
    (ticks.iter().sum(), ticks[7])
}

fn compare<'a, T>(
    title: &str,
    targets: &[(&'a str, T)],
    rounds: &Rounds,
    measure: impl FnMut(&(&'a str, T), Duration) -> Sample,
) -> Results<'a> {
    let before = ticks();
    let samples = rounds.run(targets, measure);
    let after = ticks();
    println!(
        "\n### {title} ({:.0}% of the CPU stolen)\n",
        100.0 * (after.1 - before.1) / (after.0 - before.0)
    );
    let results = Results(targets.iter().map(|(name, _)| *name).zip(samples).collect());
    results.print();
    results
}

/// Returns the bars for TCP, if that was measured.
fn compare_on(shape: Shape, options: &Options) -> Option<Vec<(String, f64)>> {
    let titles = [(false, "TCP"), (true, "Unix socket")]
        .map(|(is_unix, name)| (is_unix, format!("{}, {name}", shape.name)));
    let titles: Vec<_> = titles
        .into_iter()
        .filter(|(_, title)| options.rounds.includes(title))
        .collect();
    if titles.is_empty() {
        return None;
    }
    let mut rig = Rig::with_all_peers(options);
    let mut traffic = Traffic::new(shape);
    let mut bars = None;
    if shape.name == shapes::READ_HEAVY.name {
        rig.add_memring(
            NEAR_CACHE,
            &mut memring(),
            &["--near-cache", &format!("{}ms", NEAR_CACHE_AGE.as_millis())],
        );
    }
    // The first fill gives each size its pages, and the second makes the keys more recent than the
    // filler.
    shape.fill(rig.peers[rig.peers.len() - 1].tcp);
    for member in rig.members() {
        shape.stuff(member, MEMBER_MEGABYTES << 20);
    }
    for peer in &rig.peers {
        shape.fill(peer.tcp);
    }
    for (is_unix, title) in titles {
        let targets: Vec<_> = rig
            .peers
            .iter()
            .map(|peer| (&peer.name[..], rig.target(peer, is_unix)))
            .collect();
        let results = compare(&title, &targets, &options.rounds, |(name, target), span| {
            // A round must be as long as a value lives, or it would count more fills than its
            // share.
            let span = if *name == NEAR_CACHE {
                span.max(NEAR_CACHE_AGE)
            } else {
                span
            };
            drive(target, shape.clients, traffic.restarted(), span)
        });
        if options.count_calls {
            for (name, target) in &targets {
                calls::print(name, target, |span| {
                    drive(target, shape.clients, traffic.restarted(), span)
                });
            }
        }
        if !is_unix {
            bars = Some(results.bars());
        }
    }
    bars
}

/// Loads that each stress one thing, in all three protocols and with TLS.
fn compare_on_plain_loads(options: &Options) {
    let rig = Rig::with_all_peers(options);
    // The same members cannot take both, so TLS has a cache of its own.
    let mut protected = Rig::new(Setup {
        secrets: Some(&Arc::new(Secrets::any())),
        ..Setup::kept()
    });
    protected.add_memring(TLS, &mut memring(), &[]);
    let peers = || {
        [&rig, &protected]
            .into_iter()
            .flat_map(|rig| rig.peers.iter().map(move |peer| (rig, peer)))
    };
    for (_, peer) in peers() {
        generator::fill(peer.tcp);
    }
    for load in options.rounds.loads(&[]) {
        let mut targets: Vec<_> = peers()
            .map(|(rig, peer)| (&peer.name[..], (rig.target(peer, false), Protocol::Text)))
            .collect();
        if load.keys == 1 && load.sets == 0 {
            let others = [
                ("memring, meta", Protocol::Meta),
                ("memring, binary", Protocol::Binary),
            ];
            targets.extend(
                others.map(|(name, protocol)| (name, (rig.target(&rig.peers[0], false), protocol))),
            );
        }
        let members = vec![&rig.cache.memcached(0).process];
        let direct = Target {
            address: rig.members()[0].into(),
            proxy: None,
            members,
        };
        targets.push(("direct", (direct, Protocol::Text)));
        compare(
            load.name,
            &targets,
            &options.rounds,
            |(_, (target, protocol)), span| generator::measure(target, load, *protocol, span),
        );
        if options.count_calls {
            for (name, (target, protocol)) in &targets {
                calls::print(name, target, |span| {
                    generator::measure(target, load, *protocol, span)
                });
            }
        }
    }
    println!();
    for (_, peer) in peers() {
        println!(
            "{}: peak resident memory {:.1} MiB",
            peer.name,
            peer.process.memory("VmHWM") as f64 / 1048576.0
        );
    }
}

fn main() {
    let options = Options::parse();
    if let (&[listen, member], Some(path)) = (&options.relay[..], &options.relay_path) {
        relay::run(listen, path, member);
    }
    pin(std::process::id(), "1");
    let bars: Vec<_> = shapes::ALL
        .into_iter()
        .filter_map(|shape| Some((shape.name, compare_on(shape, &options)?)))
        .collect();
    if options.rounds.loads(&[]).next().is_some() {
        compare_on_plain_loads(&options);
    }
    if let Some(path) = options.svg {
        std::fs::write(path, plot::draw(&bars)).unwrap();
    }
}
