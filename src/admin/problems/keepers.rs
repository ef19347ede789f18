//! The problems that keepers report in their pulses.

use std::time::Duration;

use super::{CRASH_REMEDY, FLUSH_REMEDY, Finding, Problem, ProblemKind};
use crate::admin::members::{FiguresByAddress, KeeperFigures};
use crate::admin::report::PoolReport;
use crate::handoff::RecentLoss;
use crate::keeper::Loss;

/// A loss or a flush is shown for this many seconds, in which the cache is still refilling.
pub const EVENT_SECONDS: u64 = 600;
const STUCK_SECONDS: u64 = 600;

/// `now` is in seconds since 1970.
pub fn find(pool: &PoolReport, figures: &FiguresByAddress, now: u64) -> Vec<Problem> {
    let mut keepers = Vec::new();
    for (member, _) in pool.all_members() {
        let figures = figures.get(&member.identity.address);
        if let Some(keeper) = figures.and_then(|figures| figures.keeper.as_ref()) {
            keepers.push((&member.identity.name, keeper));
        }
    }
    let is_recent = |at: u64| now.saturating_sub(at) <= EVENT_SECONDS;

    let mut problems = Vec::new();
    let flushes = keepers.iter().filter_map(|(_, keeper)| keeper.last_flush);
    if let Some(at) = flushes.max().filter(|at| is_recent(*at)) {
        problems.push(flushed(pool, at, now));
    }
    for (name, keeper) in &keepers {
        if let Some(loss) = keeper.last_loss.as_ref().filter(|loss| is_recent(loss.at)) {
            problems.push(keys_lost(
                pool,
                loss.member.as_ref().unwrap_or(name),
                loss,
                now,
            ));
        }
    }
    let slowest = keepers
        .iter()
        .max_by_key(|(_, it)| (it.keys_left, it.handoff_seconds));
    if let Some((name, keeper)) = slowest
        && keeper.handoff_seconds > STUCK_SECONDS
    {
        problems.push(handoff_stuck(pool, name, keeper, now));
    }
    problems
}

fn age(at: u64, now: u64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(now.saturating_sub(at)))
}

fn flushed(pool: &PoolReport, at: u64, now: u64) -> Problem {
    let subject = &pool.cache_label();
    let finding = Finding {
        kind: ProblemKind::Flushed,
        subject,
        summary: format!("{subject} was last sent flush_all {} ago", age(at, now)),
        cause: "A client has emptied it. The alert MemringFlushed names its pod, and its \
                sidecar's status and log name the client",
        remedy: FLUSH_REMEDY,
    };
    Problem {
        pool: Some(pool.pool.clone()),
        since: Some(at),
        ..finding.into()
    }
}

fn keys_lost(pool: &PoolReport, member: &str, loss: &RecentLoss, now: u64) -> Problem {
    let subject = &pool.label_of_name(member);
    let known = Loss::ALL.into_iter().find(|it| it.reason() == loss.reason);
    let mut cause = format!("The reason is \"{}\"", loss.reason);
    if let Some(known) = known {
        cause += &format!(": {}", known.explanation());
    }
    let remedy = match known {
        Some(Loss::Crashed) => CRASH_REMEDY,
        Some(Loss::Departed | Loss::Deadline) => {
            "Give the pods a longer grace period, or raise --copy-rate. The keys will refill"
        }
        _ => "Read the keepers' logs. The keys will refill",
    };
    let finding = Finding {
        kind: ProblemKind::KeysLost,
        subject,
        summary: format!(
            "about {} keys were lost, the last at {subject} {} ago",
            loss.keys,
            age(loss.at, now)
        ),
        cause: &cause,
        remedy,
    };
    Problem {
        pool: Some(pool.pool.clone()),
        since: Some(loss.at),
        ..finding.into()
    }
}

fn handoff_stuck(pool: &PoolReport, member: &str, keeper: &KeeperFigures, now: u64) -> Problem {
    let subject = &pool.label();
    let finding = Finding {
        kind: ProblemKind::HandoffStuck,
        subject,
        summary: format!(
            "a handoff of {subject} has run for over ten minutes; {member} has {} keys left",
            keeper.keys_left
        ),
        cause: "It waits for a member that does not answer, or copies too slowly",
        remedy: "Read the keepers' logs, which name such a member, or raise --copy-rate",
    };
    Problem {
        since: Some(now.saturating_sub(keeper.handoff_seconds)),
        ..finding.into()
    }
}
