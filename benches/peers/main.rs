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

use std::sync::Arc;
use std::time::Duration;

use clap::Parser;

use self::generator::options::Options;
use self::generator::shapes::{self, Shape, Traffic};
use self::generator::{Protocol, Sample, Target, drive, pin};
use self::report::{Report, TLS};
use self::rig::{MEMBER_MEGABYTES, Rig, TWEMPROXY};
use self::support::{Secrets, Setup, memring};

const NEAR_CACHE: &str = "memring, near cache";
const NEAR_CACHE_AGE: Duration = Duration::from_secs(1);
const NEAR_CACHE_ROUNDS: usize = 2;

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

/// One pass through all loads.
struct Pass<'a> {
    options: &'a Options,
    report: &'a mut Report,
    /// What needs no repeating is measured only in the last pass.
    is_last: bool,
}

impl Pass<'_> {
    fn compare<T>(
        &mut self,
        title: &str,
        rounds: usize,
        targets: &[(&str, T)],
        mut measure: impl FnMut(&T, Duration) -> Sample,
    ) {
        let measure = |(_, target): &(&str, T), span| measure(target, span);
        let samples = self.options.rounds.run(rounds, targets, measure);
        let names = targets.iter().map(|(name, _)| *name);
        self.report.add(title, names, samples);
    }

    fn counts_calls(&self) -> bool {
        self.is_last && self.options.count_calls
    }
}

fn compare_on(shape: Shape, pass: &mut Pass) {
    let mut titles = Vec::new();
    for (is_unix, name) in [(false, "TCP"), (true, "Unix socket")] {
        let title = format!("{}, {name}", shape.name);
        if pass.options.rounds.includes(&title) {
            titles.push((is_unix, title));
        }
    }
    if titles.is_empty() {
        return;
    }
    let mut rig = Rig::with_all_peers(pass.options);
    let mut traffic = Traffic::new(shape);
    let has_near_cache = shape.name == shapes::READ_HEAVY.name;
    if has_near_cache {
        let age = format!("{}ms", NEAR_CACHE_AGE.as_millis());
        rig.add_memring(NEAR_CACHE, &mut memring(), &["--near-cache", &age]);
    }
    // The first fill gives each size its pages, and the second makes the keys more recent than the
    // filler.
    shape.fill(rig.peers[0].tcp);
    for member in rig.members() {
        shape.stuff(member, MEMBER_MEGABYTES << 20);
    }
    for peer in &rig.peers {
        shape.fill(peer.tcp);
    }

    let mut measure =
        |target: &Target, span| drive(target, shape.clients, traffic.restarted(), span);
    for (is_unix, title) in titles {
        let targets_where = |is_wanted: fn(&str) -> bool| -> Vec<_> {
            let peers = rig.peers.iter().filter(|peer| is_wanted(&peer.name));
            let targets = peers.map(|peer| (&peer.name[..], rig.target(peer, is_unix)));
            targets.collect()
        };
        let targets = targets_where(|name| name != NEAR_CACHE);
        pass.compare(&title, pass.options.rounds.count, &targets, &mut measure);
        if pass.counts_calls() && !is_unix {
            for (name, target) in &targets {
                calls::print(&title, name, target, |span| measure(target, span));
            }
        }

        // A round must be as long as a value lives, or it would count more fills than its share.
        if has_near_cache {
            let targets = targets_where(|name| [NEAR_CACHE, TWEMPROXY].contains(&name));
            let title = format!("{title}, with the near cache");
            pass.compare(&title, NEAR_CACHE_ROUNDS, &targets, |target, _| {
                measure(target, NEAR_CACHE_AGE)
            });
        }
    }
}

/// Loads that each stress one thing, in all three protocols and with TLS.
fn compare_on_plain_loads(pass: &mut Pass) {
    let options = pass.options;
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
        let measure = |(target, protocol): &(Target, Protocol), span| {
            generator::measure(target, load, *protocol, span)
        };
        pass.compare(load.name, options.rounds.count, &targets, measure);
        if pass.counts_calls() {
            for (name, target) in &targets {
                calls::print(load.name, name, &target.0, |span| measure(target, span));
            }
        }
    }
    for (_, peer) in peers().filter(|_| pass.is_last) {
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

    // The machine keeps a state for seconds or minutes, and each process has a ratio of its own. So
    // a load's rounds are spread over the whole run, and over many processes.
    let mut report = Report::default();
    let (total_before, stolen_before) = ticks();
    for number in 1..=options.passes {
        eprintln!("pass {number} of {}", options.passes);
        let mut pass = Pass {
            options: &options,
            report: &mut report,
            is_last: number == options.passes,
        };
        for shape in shapes::ALL {
            compare_on(shape, &mut pass);
        }
        if options.rounds.loads(&[]).next().is_some() {
            compare_on_plain_loads(&mut pass);
        }
    }
    let (total, stolen) = ticks();
    let share = (stolen - stolen_before) / (total - total_before);
    println!("\n{:.0}% of the CPU was stolen.", 100.0 * share);

    let mut bars = Vec::new();
    for (title, results) in &report.0 {
        println!("\n### {title}\n");
        results.print();
        if let Some(shape) = title.strip_suffix(", TCP") {
            bars.push((shape, results.bars()));
        } else if let Some((_, shape_bars)) = bars.last_mut()
            && title.contains(", TCP")
        {
            shape_bars.extend(
                results
                    .bars()
                    .into_iter()
                    .filter(|(name, _)| name == NEAR_CACHE),
            );
        }
    }
    if let Some(path) = options.svg {
        std::fs::write(path, plot::draw(&bars)).unwrap();
    }
}
