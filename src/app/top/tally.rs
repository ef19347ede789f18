//! Adds a sample of the requests up by key prefix, by key and by client.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use serde::Serialize;
use tokio::time::Instant;

use crate::admin::watch::RequestLine;
use crate::app::figures::HIDDEN;
use crate::engine::traffic::RequestOutcome;
use crate::protocol::Verb;

/// The command shares the sidecar's memory limit. With more requests, the span is cut short.
const MAX_SAMPLED: usize = 16_000;
const NO_PREFIX: &str = "(no prefix)";
/// Just after the start, a shorter span would make wild rates.
const MIN_SPAN: Duration = Duration::from_millis(100);

/// The sampled requests of the last seconds, the oldest first.
pub struct Sample {
    span: Duration,
    /// Since when the sample has had every line.
    began: Instant,
    requests: VecDeque<(Instant, RequestLine)>,
    lost: u64,
}

/// The load that one prefix, key or client makes.
#[derive(Clone, Default, Serialize)]
pub struct Load {
    pub name: String,
    pub requests_per_second: f64,
    pub hit_rate: Option<f64>,
    pub errors_per_second: f64,
    pub bytes_per_second: f64,
    /// The size of the largest value that was seen.
    pub largest: usize,
    /// For a key, the member that was last asked for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
}

/// Each list has the greatest first.
#[derive(Serialize)]
pub struct Tally {
    /// The length of the time that the lists cover.
    pub seconds: f64,
    /// The lines that were lost since the last tally, so that its rates are too low.
    pub lost: u64,
    pub prefixes: Vec<Load>,
    pub hottest_keys: Vec<Load>,
    pub largest_keys: Vec<Load>,
    pub clients: Vec<Load>,
}

/// The weights of the requests that belong to one [`Load`].
#[derive(Default)]
struct Sums<'a> {
    lines: usize,
    requests: f64,
    reads: f64,
    hits: f64,
    errors: f64,
    bytes: f64,
    largest: usize,
    member: Option<&'a str>,
}

impl<'a> Sums<'a> {
    fn add(&mut self, request: &'a RequestLine) {
        let weight = request.weight.unwrap_or(1.0);
        self.lines += 1;
        self.requests += weight;
        if Verb::named(&request.command).is_some_and(Verb::is_retrieval) {
            self.reads += weight;
        }
        if request.outcome == RequestOutcome::Hit.name() {
            self.hits += weight;
        }
        if request.outcome == RequestOutcome::Error.name() {
            self.errors += weight;
        }
        let size = request.size.unwrap_or(0);
        self.bytes += weight * size as f64;
        self.largest = self.largest.max(size);
        self.member = request.member.as_deref().or(self.member);
    }

    /// A single line of great weight shows only that its key was lucky to be picked.
    fn is_certain(&self) -> bool {
        self.lines > 2 || self.requests == self.lines as f64
    }

    fn load(&self, name: &str, seconds: f64) -> Load {
        Load {
            name: name.into(),
            requests_per_second: self.requests / seconds,
            hit_rate: (self.reads > 0.0).then(|| self.hits / self.reads),
            errors_per_second: self.errors / seconds,
            bytes_per_second: self.bytes / seconds,
            largest: self.largest,
            member: None,
        }
    }
}

impl Sample {
    pub fn new(span: Duration, now: Instant) -> Self {
        Self {
            span,
            began: now,
            requests: VecDeque::new(),
            lost: 0,
        }
    }

    pub fn add(&mut self, request: RequestLine, now: Instant) {
        if self.requests.len() == MAX_SAMPLED
            && let Some((arrived, _)) = self.requests.pop_front()
        {
            self.began = arrived;
        }
        self.requests.push_back((now, request));
    }

    pub fn add_lost(&mut self, count: u64) {
        self.lost += count;
    }

    /// Each list has up to `rows` entries.
    pub fn tally(&mut self, rows: usize, now: Instant) -> Tally {
        self.requests
            .retain(|(arrived, _)| now.duration_since(*arrived) <= self.span);
        let span = now.duration_since(self.began).clamp(MIN_SPAN, self.span);
        let seconds = span.as_secs_f64();

        let mut prefixes = HashMap::<&str, Sums>::new();
        let mut keys = HashMap::<&str, Sums>::new();
        let mut clients = HashMap::<&str, Sums>::new();
        for (_, request) in &self.requests {
            clients.entry(&request.client).or_default().add(request);
            match request.key.as_deref() {
                Some("") => {}
                Some(key) => {
                    prefixes.entry(prefix_of(key)).or_default().add(request);
                    keys.entry(key).or_default().add(request);
                }
                None => prefixes.entry(HIDDEN).or_default().add(request),
            }
        }

        let load_of = |(name, sums): (&&str, &Sums)| sums.load(name, seconds);
        let load_of_key = |(name, sums): (&&str, &Sums)| Load {
            member: sums.member.map(Into::into),
            ..sums.load(name, seconds)
        };
        let by_rate = |load: &Load| load.requests_per_second;
        let hot = keys.iter().filter(|(_, sums)| sums.is_certain());
        let sized = keys.iter().filter(|(_, sums)| sums.largest > 0);
        Tally {
            seconds,
            prefixes: greatest(prefixes.iter().map(load_of), by_rate, rows),
            hottest_keys: greatest(hot.map(load_of_key), by_rate, rows),
            largest_keys: greatest(sized.map(load_of_key), |it| it.largest as f64, rows),
            clients: greatest(clients.iter().map(load_of), by_rate, rows),
            lost: std::mem::take(&mut self.lost),
        }
    }
}

fn greatest(loads: impl Iterator<Item = Load>, by: fn(&Load) -> f64, rows: usize) -> Vec<Load> {
    let mut loads: Vec<_> = loads.collect();
    loads.sort_by(|a, b| by(b).total_cmp(&by(a)).then_with(|| a.name.cmp(&b.name)));
    loads.truncate(rows);
    loads
}

/// The key up to the separator that ends its first word. Some frameworks put a version before that.
fn prefix_of(key: &str) -> &str {
    let Some(word) = key.find(char::is_alphabetic) else {
        return NO_PREFIX;
    };
    for separators in [[':', '/', '|'], ['_', '-', '.']] {
        if let Some(length) = key[word..].find(separators) {
            return &key[..=word + length];
        }
    }
    NO_PREFIX
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_with_the_first_word() {
        for (key, prefix) in [
            ("user:1:name", "user:"),
            ("user_profile:1", "user_profile:"),
            (":1:views.home:7", ":1:views.home:"),
            ("views/users/1", "views/"),
            ("session-8f3a", "session-"),
            ("8f3a77c1", NO_PREFIX),
            ("17:4", NO_PREFIX),
        ] {
            assert_eq!(prefix_of(key), prefix);
        }
    }
}
