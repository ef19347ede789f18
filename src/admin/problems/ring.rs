//! The problems that a report of `/ring` shows.

use super::{Finding, Problem, ProblemKind};
use crate::admin::report::{MemberReport, PoolReport, RingReport};

pub fn find(report: &RingReport) -> Vec<Problem> {
    let mut problems = Vec::new();
    for pool in report.pools() {
        problems.extend(no_ring(pool));
        problems.extend(outdated_settings(pool));
        for member in &pool.members {
            problems.extend(member_down(pool, member));
            problems.extend(several_servers(pool, member));
        }
        problems.extend(not_trusted(pool));
        problems.extend(dead_keepers(pool));
        problems.extend(discovery_failing(pool));
    }
    problems.extend(report.config_error.as_deref().map(config_broken));
    problems
}

fn no_ring(pool: &PoolReport) -> Option<Problem> {
    if !pool.members.is_empty() {
        return None;
    }
    let subject = &pool.label();
    let (cause, remedy) = match &pool.discovery.error {
        Some(error) => (error.as_str(), "Let discovery work again"),
        None => (
            "Discovery lists no member that is ready",
            "Start the cache's pods, and check that the Service or the list of members names them",
        ),
    };
    let finding = Finding {
        kind: ProblemKind::NoRing,
        subject,
        summary: format!("{subject} has no members, so it can serve no request"),
        cause,
        remedy,
    };
    Some(finding.into())
}

fn outdated_settings(pool: &PoolReport) -> Option<Problem> {
    let subject = &pool.label();
    let finding = Finding {
        kind: ProblemKind::OutdatedSettings,
        subject,
        summary: format!("this proxy has outdated settings, and refuses all requests to {subject}"),
        cause: pool.outdated.as_ref()?,
        remedy: "Restart it with the cache's present list of zones",
    };
    Some(finding.into())
}

fn member_down(pool: &PoolReport, member: &MemberReport) -> Option<Problem> {
    if member.up != Some(false) {
        return None;
    }
    let subject = &pool.label_of(&member.member.identity);
    let fault = member.cause.as_deref().unwrap_or("it has not answered");
    let finding = Finding {
        kind: ProblemKind::MemberDown,
        subject,
        summary: format!("{subject} is down: {fault}"),
        cause: "Its memcached has stopped or hangs, or cannot be reached with these settings",
        remedy: "Bring it back, or delete its pod so that the others take its keys over",
    };
    Some(finding.into())
}

fn several_servers(pool: &PoolReport, member: &MemberReport) -> Option<Problem> {
    if !member.several_servers {
        return None;
    }
    let identity = &member.member.identity;
    let subject = &pool.label_of(identity);
    let finding = Finding {
        kind: ProblemKind::SeveralServers,
        subject,
        summary: format!(
            "the address {} of {subject} leads to several memcached, so reads miss or are stale",
            identity.address
        ),
        cause: "It belongs to a load balancer, such as a Service that is not headless",
        remedy: "Name each memcached by itself: use --service, or --dns with a headless Service",
    };
    Some(finding.into())
}

fn not_trusted(pool: &PoolReport) -> Option<Problem> {
    let replica = pool.replica.as_ref()?;
    if replica.trusted || replica.standby {
        return None;
    }
    let subject = &pool.label();
    let summary = if replica.format == 2 && !replica.untrusted.is_empty() {
        format!(
            "{} in {subject} cannot be read",
            replica.untrusted.join(", ")
        )
    } else {
        format!("{subject} cannot be read")
    };
    let finding = Finding {
        kind: ProblemKind::NotTrusted,
        subject,
        summary,
        cause: "It may have missed writes: members are away, or are being repaired",
        remedy: "Bring back the members that are down. Their keepers then repair them",
    };
    Some(finding.into())
}

fn dead_keepers(pool: &PoolReport) -> Vec<Problem> {
    let cause = "A keeper has exited, hangs, or cannot reach its memcached";
    let remedy = "Read the keeper's log, and restart it before the cache is scaled or restarted";
    // A member that is down says nothing of its keeper.
    let members_up = pool.members.iter().filter(|it| it.up != Some(false));
    let (dead, alive): (Vec<_>, Vec<_>) = members_up.partition(|it| it.keeper_up == Some(false));

    if pool.awaits_keepers || (!dead.is_empty() && alive.is_empty()) {
        let subject = &pool.label();
        let effect = if pool.awaits_keepers {
            "this proxy cannot learn the ring, and all requests fail"
        } else {
            "its ring cannot change"
        };
        let finding = Finding {
            kind: ProblemKind::NoKeepers,
            subject,
            summary: format!("no keeper of {subject} is running, so {effect}"),
            cause,
            remedy,
        };
        return vec![finding.into()];
    }

    let mut problems = Vec::new();
    for member in dead {
        let subject = &pool.label_of(&member.member.identity);
        let finding = Finding {
            kind: ProblemKind::KeeperDown,
            subject,
            summary: format!("the keeper of {subject} is down, so scaling would lose its keys"),
            cause,
            remedy,
        };
        problems.push(finding.into());
    }
    problems
}

fn discovery_failing(pool: &PoolReport) -> Option<Problem> {
    // Without members, the error is shown as the cause of that.
    if pool.members.is_empty() {
        return None;
    }
    let subject = &pool.label();
    let finding = Finding {
        kind: ProblemKind::DiscoveryFailing,
        subject,
        summary: format!("the members of {subject} cannot be listed, so the last ring serves"),
        cause: pool.discovery.error.as_ref()?,
        remedy: "Let discovery work again before the cache is scaled",
    };
    Some(finding.into())
}

fn config_broken(error: &str) -> Problem {
    let finding = Finding {
        kind: ProblemKind::ConfigBroken,
        subject: "the config file",
        summary: "the config file's latest content is not in force".into(),
        cause: error,
        remedy: "Correct the file. The last good settings serve until then",
    };
    finding.into()
}
