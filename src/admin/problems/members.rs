//! The problems that a proxy sees in its members over time: late answers, and lost keys.

use super::{CRASH_REMEDY, Finding, Problem, ProblemKind, latency_text};
use crate::admin::report::PoolReport;
use crate::admin::window::{MemberCounts, Recent};
use crate::engine::{STALL_THRESHOLD, Silences};
use crate::membership::Identity;

/// A member's stalls are a problem once it has had this many, for this part of the time.
const MIN_STALLS: u64 = 3;
const MIN_STALLED_PART: f64 = 0.05;
/// A member is slow once it has had this many delays, for this part of the time, and its mean is
/// this many times that of another member.
const MIN_DELAYS: u64 = 10;
const MIN_DELAYED_PART: f64 = 0.1;
const SLOW_FACTOR: u32 = 10;
/// A proxy that has not run for this part of the time cannot tell whose the delays are.
const MAX_PAUSED_PART: f64 = 0.02;

/// What the proxy has lately seen of one member.
pub struct Observed {
    pub label: String,
    pub counts: MemberCounts,
    pub is_up: bool,
    /// The member's stalls are a problem already. They remain one until there have been none for a
    /// while, even if some are so long that it counts as down.
    pub is_stalling: bool,
}

/// Takes the members of one pool.
pub fn find(members: &[Observed], recent: &Recent) -> Vec<Problem> {
    let mut problems = Vec::new();
    for member in members {
        let Silences { count, time } = member.counts.stalls;
        let has_begun = count >= MIN_STALLS && recent.part(time) >= MIN_STALLED_PART;
        if has_begun || (count > 0 && member.is_stalling) {
            problems.push(stalls(&member.label, &member.counts, recent));
        } else if member.is_up && recent.part(recent.paused) < MAX_PAUSED_PART {
            problems.extend(slow(member, members, recent));
        }
    }
    problems
}

fn stalls(subject: &str, counts: &MemberCounts, recent: &Recent) -> Problem {
    let finding = Finding {
        kind: ProblemKind::MemberStalls,
        subject,
        summary: format!(
            "{subject} stalls: it was silent for over {} ms {} times in {} s, for {} in all",
            STALL_THRESHOLD.as_millis(),
            counts.stalls.count,
            recent.span.as_secs(),
            latency_text(counts.stalls.time),
        ),
        cause: "Its memcached is throttled, swapping or overloaded, or the link loses packets",
        remedy: "Raise or remove its CPU limit and check its node, or delete the pod to move it",
    };
    finding.into()
}

/// A CPU limit makes silences that are just too short for stalls, and leaves most replies fast. So
/// the means are compared.
fn slow(member: &Observed, all: &[Observed], recent: &Recent) -> Option<Problem> {
    let Silences { count, time } = member.counts.delays;
    if count < MIN_DELAYS || recent.part(time) < MIN_DELAYED_PART {
        return None;
    }
    // A member with far fewer replies may only have been lucky.
    let latencies = member.counts.latencies;
    let all = all.iter().map(|other| other.counts.latencies);
    let comparable = all.filter(|other| other.count() >= MIN_DELAYS.max(latencies.count() / 10));
    let fastest = comparable.filter_map(|other| other.mean()).min()?;
    let mean = latencies
        .mean()
        .filter(|mean| *mean >= fastest * SLOW_FACTOR)?;

    let subject = &member.label;
    let finding = Finding {
        kind: ProblemKind::MemberSlow,
        subject,
        summary: format!(
            "{subject} is slow: it answers in {} on average, and another member in {}",
            latency_text(mean),
            latency_text(fastest)
        ),
        cause: "It is throttled by a CPU limit, overloaded or far away, or has hot or large keys",
        remedy: "Remove its CPU limit, check its node, and look for such keys with `memring top`",
    };
    Some(finding.into())
}

/// `event` says what the `member` has done.
pub fn lost(pool: &PoolReport, member: &Identity, event: &str) -> Problem {
    let subject = &pool.label_of(member);
    let finding = Finding {
        kind: ProblemKind::KeysLost,
        subject,
        summary: format!("{subject} {event}, so all its keys were lost"),
        cause: "Its memcached has crashed or was killed, or its node was lost",
        remedy: CRASH_REMEDY,
    };
    Problem {
        pool: Some(pool.pool.clone()),
        ..finding.into()
    }
}
