//! `/watch`: a stream of the requests that pass a proxy, with one line of JSON for each.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hyper::body::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};

use super::activity::millis;
use super::http::{HttpAnswer, QueryString};
use crate::clock;
use crate::engine::traffic::{RequestOutcome, SharedTraffic, Subscription, Trace, TraceFilter};
use crate::protocol::Verb;

/// Local and remote callers each have this many places, so that neither can shut the other out, and
/// the probes still find a connection.
const MAX_WATCHERS: usize = 4;
/// This many requests may wait for one watcher, in at most 2 MiB.
const QUEUE_LENGTH: usize = 4096;
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Writing an empty line this often shows when a watcher has gone.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
const LINES_PER_CHUNK: usize = 256;

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum WatchLine {
    Request(Box<RequestLine>),
    /// So many requests were left out, because the watcher did not keep up.
    Lost {
        lost: u64,
    },
}

/// One request. The commands read this back, also from other releases.
#[derive(Clone, Serialize, Deserialize)]
pub struct RequestLine {
    /// When the request ended, in RFC 3339.
    pub time: String,
    pub client: String,
    pub command: String,
    /// The key, escaped. It is empty if the command has none, and `None` if it is hidden.
    pub key: Option<String>,
    pub outcome: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub message: Option<String>,
    pub size: Option<usize>,
    pub member: Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub near_cache: bool,
    pub total_ms: f64,
    pub held_ms: f64,
    pub queued_ms: f64,
    pub member_ms: f64,
    /// In a sample, the number of requests that this one stands for, unless that is one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<f64>,
}

impl RequestLine {
    pub(super) fn new(trace: &Trace, shows_keys: bool) -> Self {
        let ended = SystemTime::UNIX_EPOCH + clock::wall_clock().unix(trace.ended);
        let is_shown = shows_keys || trace.key.is_empty();
        Self {
            time: humantime::format_rfc3339_millis(ended).to_string(),
            client: trace.client.to_string(),
            command: trace.verb.name().into(),
            key: is_shown.then(|| trace.key.escape_ascii().to_string()),
            outcome: trace.outcome.name().into(),
            reason: trace.reason.map(|reason| reason.name().into()),
            message: trace.message.clone(),
            size: trace.size,
            member: trace.member.as_deref().map(Into::into),
            near_cache: trace.outcome == RequestOutcome::Hit && trace.member.is_none(),
            total_ms: millis(trace.total()),
            held_ms: millis(trace.held),
            queued_ms: millis(trace.queued),
            member_ms: millis(trace.at_member),
            weight: (trace.weight > 1.0).then_some(trace.weight),
        }
    }
}

/// The path that asks for the requests which pass `filter`.
pub fn path_for(route: &str, filter: &TraceFilter) -> String {
    let verbs: Vec<_> = filter.verbs.iter().map(|verb| verb.name()).collect();
    let micros = filter.min_latency.as_micros().to_string();
    let query = QueryString::of(&[
        ("prefix", &filter.prefix),
        ("command", verbs.join(",").as_bytes()),
        ("errors", filter.only_errors.to_string().as_bytes()),
        ("min_micros", micros.as_bytes()),
        ("sample", filter.is_sample.to_string().as_bytes()),
    ]);
    format!("{route}?{query}")
}

/// The filter in a `query`, or the answer that refuses it.
pub(super) fn filter_in(query: &QueryString, shows_keys: bool) -> Result<TraceFilter, HttpAnswer> {
    let mut filter = TraceFilter::default();
    for (name, value) in query.pairs() {
        let text = String::from_utf8_lossy(&value);
        let refusal = || HttpAnswer::bad_request(&format!("cannot use {name:?} = {text:?}"));
        match name {
            "prefix" => filter.prefix.clone_from(&value),
            "command" => {
                for word in text.split_terminator(',') {
                    filter.verbs.push(Verb::named(word).ok_or_else(refusal)?);
                }
            }
            "errors" => filter.only_errors = text.parse().map_err(|_| refusal())?,
            "min_micros" => {
                filter.min_latency = Duration::from_micros(text.parse().map_err(|_| refusal())?);
            }
            "sample" => filter.is_sample = text.parse().map_err(|_| refusal())?,
            _ => return Err(refusal()),
        }
    }
    filter.verbs.sort();
    filter.verbs.dedup();
    // With a prefix, a key could be guessed byte by byte.
    if !shows_keys && !filter.prefix.is_empty() {
        return Err(HttpAnswer::KEYS_HIDDEN);
    }
    Ok(filter)
}

/// The places for watchers.
pub struct WatchPlaces {
    local: Arc<Semaphore>,
    remote: Arc<Semaphore>,
}

impl WatchPlaces {
    pub fn new() -> Self {
        Self {
            local: Arc::new(Semaphore::new(MAX_WATCHERS)),
            remote: Arc::new(Semaphore::new(MAX_WATCHERS)),
        }
    }

    pub fn take(&self, is_local: bool) -> Result<OwnedSemaphorePermit, HttpAnswer> {
        let places = if is_local { &self.local } else { &self.remote };
        places.clone().try_acquire_owned().map_err(|_| {
            HttpAnswer::unavailable(&format!("{MAX_WATCHERS} others are watching this proxy"))
        })
    }
}

struct Watch {
    subscription: Subscription,
    shows_keys: bool,
    _place: OwnedSemaphorePermit,
}

impl Watch {
    /// The next lines, or an empty one if there have been none for a while.
    async fn next_chunk(&mut self) -> Bytes {
        let began = Instant::now();
        // The probes share this thread, and must get their turn however many requests there are.
        tokio::task::yield_now().await;
        loop {
            let mut lines = Vec::new();
            for trace in self.subscription.take_traces().take(LINES_PER_CHUNK) {
                let line = RequestLine::new(&trace, self.shows_keys);
                lines.push(WatchLine::Request(Box::new(line)));
            }
            let lost = self.subscription.take_lost();
            if lost > 0 {
                lines.push(WatchLine::Lost { lost });
            }
            if !lines.is_empty() {
                return encode(&lines).into();
            }
            if began.elapsed() >= HEARTBEAT_INTERVAL {
                return "\n".into();
            }
            sleep(POLL_INTERVAL).await;
        }
    }
}

pub(super) fn encode(lines: &[WatchLine]) -> String {
    let mut text = String::new();
    for line in lines {
        text += &serde_json::to_string(line).unwrap_or_default();
        text.push('\n');
    }
    text
}

pub(super) fn stream(
    traffic: &SharedTraffic,
    filter: TraceFilter,
    shows_keys: bool,
    place: OwnedSemaphorePermit,
) -> HttpAnswer {
    let watch = Watch {
        subscription: traffic.watch(filter, QUEUE_LENGTH),
        shows_keys,
        _place: place,
    };
    HttpAnswer::lines(futures::stream::unfold(watch, |mut watch| async {
        Some((watch.next_chunk().await, watch))
    }))
}
