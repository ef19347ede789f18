//! The problems that a proxy's own clients have.

use std::time::Duration;

use super::{FLUSH_REMEDY, Finding, Problem, ProblemKind, latency_text};
use crate::admin::window::Recent;
use crate::engine::traffic::{ErrorReason, Trace};

const THIS_PROXY: &str = "this proxy";
/// Requests are slow if a twentieth of them take longer than this, which is where a bucket ends.
const SLOW_LATENCY: Duration = Duration::from_micros(131_072);
const MIN_COMMANDS: u64 = 100;
/// The proxy's pauses are a problem if they add up to this.
const MIN_PAUSED: Duration = Duration::from_secs(1);

/// `count` requests have failed for `reason`, of which `example` is one.
pub fn failing(reason: ErrorReason, count: u64, example: Option<&Trace>) -> Problem {
    let requests = if count == 1 {
        "request has"
    } else {
        "requests have"
    };
    let mut summary = format!("{count} {requests} failed with {}", reason.name());
    if let Some(trace) = example {
        summary += &format!(", such as {} from {}", trace.verb.name(), trace.client);
        if let Some(member) = trace.member.as_ref().filter(|_| reason.is_of_member()) {
            summary += &format!(" to {member}");
        }
        if let Some(size) = trace.size {
            summary += &format!(" with {size} bytes");
        }
        if let Some(message) = &trace.message {
            summary += &format!(": {message}");
        }
    }

    let mut cause = cause_of(reason).to_string();
    if borrows_out_of_memory(reason) {
        cause += ". Reads miss, and writes get \"out of memory\", though no memory is short";
    }
    let finding = Finding {
        kind: ProblemKind::RequestsFailing,
        subject: reason.name(),
        summary,
        cause: &cause,
        remedy: remedy_for(reason),
    };
    finding.into()
}

fn borrows_out_of_memory(reason: ErrorReason) -> bool {
    matches!(
        reason,
        ErrorReason::NoRing
            | ErrorReason::MemberDown
            | ErrorReason::NotServing
            | ErrorReason::NoMetaCommands
            | ErrorReason::Replicas
            | ErrorReason::OutdatedSettings
            | ErrorReason::NoPool
            | ErrorReason::ReservedKey
    )
}

fn cause_of(reason: ErrorReason) -> &'static str {
    match reason {
        ErrorReason::NoRing => "The ring has no members",
        ErrorReason::MemberDown => "A member was down, or its connection broke",
        ErrorReason::NotServing => {
            "A member answers, but its keeper has not confirmed in time that it has these keys"
        }
        ErrorReason::Replicas => "Too few of the members that hold these keys can be used",
        ErrorReason::OutdatedSettings => "The cache has other zones than this proxy's settings",
        ErrorReason::NoPool => "The keys match no pool's prefix, and there is no default pool",
        ErrorReason::ReservedKey => "An application uses keys that begin with __memring:",
        ErrorReason::TooLarge => "An application's values exceed the limit for one item",
        ErrorReason::ProxyMemory => "Replies have found no room under this proxy's memory cap",
        ErrorReason::OutOfMemory => "memcached itself has found no memory for an item of this size",
        ErrorReason::MemberError => "memcached has answered with an error",
        ErrorReason::NoMetaCommands => {
            "A member answers ERROR to mg, as memcached 1.5 does. Clients of the binary and the \
             meta protocol need the commands mg and ms, and so do the settings for hot keys"
        }
        ErrorReason::BadRequest => {
            "An application sends commands that are unknown, malformed or unfit for their item"
        }
        ErrorReason::Forbidden => "An application sends a command that the settings forbid",
    }
}

fn remedy_for(reason: ErrorReason) -> &'static str {
    match reason {
        ErrorReason::NoRing => "Give the cache ready members",
        ErrorReason::MemberDown | ErrorReason::Replicas => "Bring back the members that are down",
        ErrorReason::NotServing => "Check that every keeper runs, and read their logs",
        ErrorReason::OutdatedSettings => "Restart the proxy with the cache's present settings",
        ErrorReason::NoPool => "Add a pool for them. `memring watch --errors` shows the keys",
        ErrorReason::TooLarge => {
            "`memring watch --errors` shows the keys. Shrink their values, or raise memcached's \
             -I, and for values over 16 MiB also the proxy's --memory-limit"
        }
        ErrorReason::NoMetaCommands => {
            "Upgrade the members to memcached 1.6, or set the client to the text protocol"
        }
        ErrorReason::ProxyMemory => "Raise --memory-limit",
        ErrorReason::OutOfMemory => "Give that member more memory, and do not run it with -M",
        ErrorReason::MemberError => "Read that member's log",
        ErrorReason::ReservedKey | ErrorReason::BadRequest | ErrorReason::Forbidden => {
            "Correct the application. `memring watch --errors` shows each such request"
        }
    }
}

/// This proxy has passed `count` flushes on, of which `last` is one of the latest.
pub fn flushed(count: u64, last: &Trace) -> Problem {
    let mut summary = format!(
        "the client {} of this proxy has sent flush_all",
        last.client
    );
    if count > 1 {
        summary += &format!(", which makes {count} flushes");
    }
    let finding = Finding {
        kind: ProblemKind::Flushed,
        subject: "the cache",
        summary,
        cause: "That empties the cache for every application, at once or after the delay it names",
        remedy: FLUSH_REMEDY,
    };
    finding.into()
}

pub fn hits_falling(usual: f64, now: f64) -> Problem {
    let finding = Finding {
        kind: ProblemKind::HitsFalling,
        subject: THIS_PROXY,
        summary: format!(
            "the hit rate has fallen from {:.0}% to {:.0}%",
            usual * 100.0,
            now * 100.0
        ),
        cause: "Keys were lost, flushed or evicted, or the application reads new ones",
        remedy: "Find the prefix that misses with `memring top`, and `memring explain` one key",
    };
    finding.into()
}

/// The problems that the recent counts show by themselves.
pub fn find(recent: &Recent) -> Vec<Problem> {
    let mut problems = Vec::new();
    problems.extend(paused(recent));
    problems.extend(slow(recent));
    for (index, &count) in recent.refused_clients.iter().enumerate() {
        if count > 0 {
            problems.push(refused(REFUSALS[index], count));
        }
    }
    problems
}

fn paused(recent: &Recent) -> Option<Problem> {
    if recent.paused < MIN_PAUSED {
        return None;
    }
    let finding = Finding {
        kind: ProblemKind::ProxyPaused,
        subject: THIS_PROXY,
        summary: format!(
            "this proxy has not run for {} of the last {} s",
            latency_text(recent.paused),
            recent.span.as_secs()
        ),
        cause: "It was throttled or stopped, or its node is short of CPU",
        remedy: "Raise its CPU request, and remove any CPU limit",
    };
    Some(finding.into())
}

fn slow(recent: &Recent) -> Option<Problem> {
    let latencies = recent.traffic.all_latencies();
    let slow = latencies.count_over(SLOW_LATENCY);
    if 20 * slow < latencies.count() || latencies.count() < MIN_COMMANDS {
        return None;
    }
    let finding = Finding {
        kind: ProblemKind::RequestsSlow,
        subject: THIS_PROXY,
        summary: format!(
            "{}% of the requests take over {}",
            100 * slow / latencies.count(),
            latency_text(SLOW_LATENCY)
        ),
        cause: "Requests wait in this proxy, on the network or at members",
        remedy: "`memring watch --slower-than 100ms` shows which they are, and where they wait",
    };
    Some(finding.into())
}

/// A way in which the proxy turns a client away.
#[derive(Clone, Copy)]
struct Refusal {
    subject: &'static str,
    cause: &'static str,
    remedy: &'static str,
}

/// In the order of [`Recent::refused_clients`].
const REFUSALS: [Refusal; 3] = [
    Refusal {
        subject: "connections",
        cause: "The proxy has as many clients as it may have",
        remedy: "Raise --max-connections or the limit on open files, or look for a leak",
    },
    Refusal {
        subject: "credentials",
        cause: "They gave a wrong password, or their TLS handshake failed",
        remedy: "Give them the present credentials. The log says what was wrong",
    },
    Refusal {
        subject: "memory",
        cause: "They were stuck, and held memory that other clients waited for",
        remedy: "Find the client that does not read its replies, or raise --memory-limit",
    },
];

fn refused(refusal: Refusal, count: u64) -> Problem {
    let finding = Finding {
        kind: ProblemKind::ClientsRefused,
        subject: refusal.subject,
        summary: format!("clients were refused or closed ({count} lately)"),
        cause: refusal.cause,
        remedy: refusal.remedy,
    };
    finding.into()
}
