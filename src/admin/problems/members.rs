//! The problems of members that answer, but late.

use std::time::Duration;

use super::{Finding, Problem, ProblemKind, latency_text};
use crate::admin::window::{MemberCounts, Recent};
use crate::engine::STALL_THRESHOLD;

/// A member's stalls are a problem once it has had this many, for this part of the time.
const MIN_STALLS: u64 = 3;
const MIN_STALLED_PART: f64 = 0.05;
/// A member is slow if its median is this long, and this many times that of the usual member.
const MIN_SLOW_MEDIAN: Duration = Duration::from_millis(10);
const SLOW_FACTOR: u32 = 10;
/// A median of fewer replies says too little.
const MIN_REPLIES: u64 = 10;

/// Takes the members of one pool that are up, each with its label. `is_stalling` says whether a
/// member's stalls are a problem already, which they remain until it has had none for a while.
pub fn find(
    members: &[(String, MemberCounts)],
    recent: &Recent,
    is_stalling: impl Fn(&str) -> bool,
) -> Vec<Problem> {
    let mut medians: Vec<_> = members.iter().filter_map(|(_, it)| median(it)).collect();
    medians.sort();
    let usual = medians.get(medians.len().saturating_sub(1) / 2);

    let mut problems = Vec::new();
    for (subject, counts) in members {
        let part = counts.stalled.div_duration_f64(recent.span);
        let has_begun = counts.stalls >= MIN_STALLS && part >= MIN_STALLED_PART;
        if has_begun || (counts.stalls > 0 && is_stalling(subject)) {
            problems.push(stalls(subject, counts, recent));
        } else if let (Some(median), Some(&usual)) = (median(counts), usual)
            && median >= MIN_SLOW_MEDIAN.max(usual * SLOW_FACTOR)
        {
            problems.push(slow(subject, median, usual));
        }
    }
    problems
}

fn median(counts: &MemberCounts) -> Option<Duration> {
    if counts.latencies.count() < MIN_REPLIES {
        return None;
    }
    counts.latencies.quantile(0.5)
}

fn stalls(subject: &str, counts: &MemberCounts, recent: &Recent) -> Problem {
    let finding = Finding {
        kind: ProblemKind::MemberStalls,
        subject,
        summary: format!(
            "{subject} stalls: it was silent for over {} ms {} times in {} s, for {} in all",
            STALL_THRESHOLD.as_millis(),
            counts.stalls,
            recent.span.as_secs(),
            latency_text(counts.stalled),
        ),
        cause: "Its memcached is throttled, swapping or overloaded, or the link loses packets",
        remedy: "Raise or remove its CPU limit and check its node, or delete the pod to move it",
    };
    finding.into()
}

fn slow(subject: &str, median: Duration, usual: Duration) -> Problem {
    let finding = Finding {
        kind: ProblemKind::MemberSlow,
        subject,
        summary: format!(
            "{subject} is slow: it answers in {}, and the other members in {}",
            latency_text(median),
            latency_text(usual)
        ),
        cause: "It is far away or overloaded, or has hot or large keys",
        remedy: "Look for such keys with `memring top`, and check its node and its link",
    };
    finding.into()
}
