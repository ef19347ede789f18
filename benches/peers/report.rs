//! The samples of all passes, and a table for each load.

use crate::generator::rounds::mean_ratio;
use crate::generator::{Sample, median};
use crate::rig::{BASELINE, MEMRING, TWEMPROXY};

pub const TLS: &str = "memring, TLS to members";

/// Each load's title and results, in the order in which they were first measured.
#[derive(Default)]
pub struct Report(pub Vec<(String, Results)>);

impl Report {
    /// Adds one pass's `samples` of the targets with these `names`.
    pub fn add<'a>(
        &mut self,
        title: &str,
        names: impl Iterator<Item = &'a str>,
        samples: Vec<Vec<Sample>>,
    ) {
        let Some((_, results)) = self.0.iter_mut().find(|(other, _)| other == title) else {
            let results = Results(names.map(String::from).zip(samples).collect());
            self.0.push((title.into(), results));
            return;
        };
        for ((_, all), new) in results.0.iter_mut().zip(samples) {
            all.extend(new);
        }
    }
}

/// Each target's samples, by its name.
pub struct Results(Vec<(String, Vec<Sample>)>);

/// The ratio of the whole run, and those of its first and its second half.
fn ratio(own: &[Sample], others: &[Sample], field: fn(&Sample) -> f64) -> String {
    let half = own.len() / 2;
    let [all, first, second] = [0..own.len(), 0..half, half..own.len()]
        .map(|rounds| mean_ratio(&own[rounds.clone()], &others[rounds], field));
    format!("{all:.2} ({first:.2}, {second:.2})")
}

impl Results {
    fn of(&self, name: &str) -> Option<&[Sample]> {
        self.0
            .iter()
            .find(|(other, _)| other == name)
            .map(|(_, samples)| &samples[..])
    }

    pub fn print(&self) {
        let twemproxy = self.of(TWEMPROXY).unwrap();
        println!(
            "| Through | Proxy CPU, µs | To twemproxy (halves) | Members' CPU, µs | \
             Whole system to twemproxy's | Wake-ups, proxy and members | Hits | Requests/s | \
             p50, µs | p99 | p99.9 |\n|{}",
            " --- |".repeat(11)
        );
        for (name, samples) in &self.0 {
            let of = |field: &dyn Fn(&Sample) -> f64| median(samples.iter().map(field));
            let [proxy, system] = [|s: &Sample| s.proxy_cpu, Sample::system_cpu]
                .map(|field| ratio(samples, twemproxy, field));
            let [p50, p99, p999] = [0, 1, 2].map(|index| of(&|sample| sample.latency[index]));
            let [wakeups, member_wakeups] = [0, 1].map(|index| of(&|sample| sample.wakeups[index]));
            let cpu = of(&|s| s.proxy_cpu);
            let members = of(&|s| s.member_cpu);
            let hits = of(&|s| 100.0 * s.hit_ratio);
            let rate = of(&|s| s.per_second);
            println!(
                "| {name} | {cpu:.2} | {proxy} | {members:.2} | {system} | \
                 {wakeups:.2}, {member_wakeups:.2} | {hits:.0}% | {rate:.0} | {p50:.0} | \
                 {p99:.0} | {p999:.0} |"
            );
        }
        let baselines = self.0.iter().filter(|(name, _)| name.starts_with(BASELINE));
        for (name, other) in baselines
            .map(|(name, _)| (MEMRING, &name[..]))
            .chain([(TLS, MEMRING)])
        {
            let Some((own, others)) = self.of(name).zip(self.of(other)) else {
                continue;
            };
            let fields = [
                |s: &Sample| s.proxy_cpu,
                |s: &Sample| s.member_cpu,
                Sample::system_cpu,
                |s: &Sample| s.per_second,
            ];
            let [proxy, members, system, rate] = fields.map(|field| ratio(own, others, field));
            println!(
                "\n{name} to {other}: proxy {proxy}, members {members}, system {system}, \
                 requests a second {rate}"
            );
        }
    }

    /// The whole system's CPU, as ratios to twemproxy's. Of memcached's two set-ups, only the
    /// cheaper is named.
    pub fn bars(&self) -> Vec<(String, f64)> {
        let twemproxy = self.of(TWEMPROXY).unwrap();
        let mut bars = Vec::<(String, f64)>::new();
        for (name, samples) in self
            .0
            .iter()
            .filter(|(name, _)| !name.starts_with(BASELINE))
        {
            let name = name.trim_end_matches(", I/O thread");
            let ratio = mean_ratio(samples, twemproxy, Sample::system_cpu);
            match bars.iter_mut().find(|(other, _)| other == name) {
                Some((_, other)) => *other = ratio.min(*other),
                None => bars.push((name.into(), ratio)),
            }
        }
        bars
    }
}
