//! What is known of one request when it has ended. A trace never has a value.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::outcome::{ErrorReason, RequestOutcome};
use crate::protocol::Verb;
use crate::time::Time;

/// Tells one client's connection from the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientName {
    Tcp(SocketAddr),
    /// A client of a Unix socket has no address, so these are numbered as they come.
    Unix(u64),
}

impl fmt::Display for ClientName {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(address) => {
                SocketAddr::new(address.ip().to_canonical(), address.port()).fmt(f)
            }
            Self::Unix(number) => write!(f, "unix:{number}"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Trace {
    pub ended: Time,
    pub client: ClientName,
    pub verb: Verb,
    /// The key is empty if the command has none, or could not be parsed.
    pub key: Vec<u8>,
    pub outcome: RequestOutcome,
    pub reason: Option<ErrorReason>,
    /// The text of an error reply.
    pub message: Option<String>,
    /// The size of the value that was read or written.
    pub size: Option<usize>,
    /// The member that has taken longest to answer. `None` if no member was asked.
    pub member: Option<Arc<str>>,
    /// The time in which the proxy had not decided yet to send the request, or was paused.
    pub held: Duration,
    /// The time from that decision until the member's socket took the request.
    pub queued: Duration,
    /// The time from then until the reply, which includes the network's.
    pub at_member: Duration,
    /// In a sample, the number of requests that this one stands for.
    pub weight: f64,
}

impl Trace {
    pub fn total(&self) -> Duration {
        self.held + self.queued + self.at_member
    }
}

/// Which requests a watcher wants. They must meet every condition.
#[derive(Clone, Debug, Default)]
pub struct TraceFilter {
    pub prefix: Vec<u8>,
    /// An empty list stands for all verbs.
    pub verbs: Vec<Verb>,
    pub only_errors: bool,
    pub min_latency: Duration,
    /// The watcher wants a sample of a bounded rate, and not every request.
    pub is_sample: bool,
}

/// What a filter needs to know of a request. A whole trace is made only for one that passes.
pub(super) struct Candidate<'a> {
    pub verb: Verb,
    pub key: &'a [u8],
    pub outcome: RequestOutcome,
    pub size: Option<usize>,
    pub latency: Duration,
}

impl TraceFilter {
    pub(super) fn admits(&self, request: &Candidate) -> bool {
        request.latency >= self.min_latency
            && (!self.only_errors || request.outcome == RequestOutcome::Error)
            && (self.verbs.is_empty() || self.verbs.contains(&request.verb))
            && request.key.starts_with(&self.prefix)
    }

    pub fn admits_trace(&self, trace: &Trace) -> bool {
        self.admits(&Candidate {
            verb: trace.verb,
            key: &trace.key,
            outcome: trace.outcome,
            size: trace.size,
            latency: trace.total(),
        })
    }
}
