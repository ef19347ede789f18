//! Gathers what a proxy, its members and their keepers say, for the commands that show or judge it.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::sleep;

use super::addresses::AdminAddress;
use crate::admin::problems::{self, Problem, ProblemKind, Severity};
use crate::admin::{self, Activity, FiguresByAddress, PoolReport, RingReport};
use crate::clock;
use crate::net::Connector;

/// A flush takes the keepers' pulses, which are back within this time.
const PULSE_RETURN_TIME: Duration = Duration::from_millis(300);

/// The state of a cache at one moment.
pub struct Overview {
    /// What the members have said just now is more recent than what the proxy knows, and has been
    /// put in its place.
    pub report: RingReport,
    pub figures: FiguresByAddress,
    /// `None` if the admin port is a keeper's.
    pub activity: Option<Activity>,
    /// The most important is first.
    pub problems: Vec<Problem>,
}

impl Overview {
    /// Whether no part of the cache has stopped working.
    pub fn is_healthy(&self) -> bool {
        let mut problems = self.problems.iter();
        problems.all(|problem| problem.severity != Severity::Critical)
    }
}

/// Makes overviews of one cache.
pub struct Inspection {
    admin: AdminAddress,
    /// The addresses that lead to several memcached. Finding them takes many connections, so it is
    /// done only for the first overview.
    several_servers: Option<BTreeSet<SocketAddr>>,
}

impl Inspection {
    pub fn new(admin: AdminAddress) -> Self {
        Self {
            admin,
            several_servers: None,
        }
    }

    pub async fn overview(&mut self) -> anyhow::Result<Overview> {
        let mut report = self.admin.report().await?;
        let activity = self.admin.activity().await?;
        let mut figures = self.figures(&report).await?;
        if lacks_a_pulse(&report, &figures) {
            sleep(PULSE_RETURN_TIME).await;
            figures = self.figures(&report).await?;
        }
        if self.several_servers.is_none() {
            self.several_servers = Some(find_several_servers(&report, &figures).await);
        }

        for pool in report.pools_mut() {
            self.update(pool, &figures);
        }
        let problems = problems_of(&report, &figures, activity.as_ref());
        Ok(Overview {
            report,
            figures,
            activity,
            problems,
        })
    }

    async fn figures(&self, report: &RingReport) -> anyhow::Result<FiguresByAddress> {
        // Members with TLS or a password are asked through the proxy, which has the credentials.
        if report.pools().iter().any(PoolReport::is_protected) {
            return self.admin.member_figures().await;
        }
        let connector = Connector::default();
        let pools = report.pools().iter();
        let by_pool = join_all(pools.map(|pool| admin::ask_all(pool, &connector))).await;
        Ok(by_pool.into_iter().flatten().collect())
    }

    fn update(&self, pool: &mut PoolReport, figures: &FiguresByAddress) {
        for member in &mut pool.members {
            let address = member.member.identity.address;
            let figures = figures.get(&address);
            member.up.get_or_insert(figures.is_some());
            if let Some(figures) = figures
                && pool.keepers
            {
                member.keeper_up = Some(figures.keeper.is_some());
            }
            if let Some(found) = &self.several_servers {
                member.several_servers |= found.contains(&address);
            }
        }
    }
}

fn lacks_a_pulse(report: &RingReport, figures: &FiguresByAddress) -> bool {
    let pools = report.pools().iter().filter(|pool| pool.keepers);
    let members = pools.flat_map(|pool| &pool.members);
    let mut figures = members.filter_map(|it| figures.get(&it.member.identity.address));
    figures.any(|figures| figures.keeper.is_none())
}

/// Only the proxy can probe the members of a protected pool, and does so by itself.
async fn find_several_servers(
    report: &RingReport,
    figures: &FiguresByAddress,
) -> BTreeSet<SocketAddr> {
    let mut endpoints = Vec::new();
    for pool in report.pools().iter().filter(|pool| !pool.is_protected()) {
        for member in &pool.members {
            let address = member.member.identity.address;
            if figures.contains_key(&address) {
                endpoints.push(Connector::default().endpoint(address));
            }
        }
    }
    admin::find_several_servers(endpoints).await
}

/// The report has the last word on what it shows, and the proxy knows since when.
fn problems_of(
    report: &RingReport,
    figures: &FiguresByAddress,
    activity: Option<&Activity>,
) -> Vec<Problem> {
    let from_proxy = activity.map_or(&[][..], |activity| &activity.problems);
    let mut all = problems::ring::find(report);
    for problem in &mut all {
        let same = from_proxy.iter().find(|other| other.is_same(problem));
        problem.since = same.and_then(|same| same.since);
    }

    let is_of_ring = |problem: &&Problem| problem.known_kind().is_some_and(ProblemKind::is_of_ring);
    all.extend(from_proxy.iter().filter(|it| !is_of_ring(it)).cloned());
    for pool in report.pools() {
        for problem in problems::keepers::find(pool, figures, clock::unix().as_secs()) {
            add_keepers_problem(problem, &mut all);
        }
    }
    all.sort_by_key(|problem| (problem.severity, problem.known_kind()));
    all
}

/// The proxy may have seen the same event. It knows more of a flush, and a keeper more of a loss.
fn add_keepers_problem(problem: Problem, all: &mut Vec<Problem>) {
    let is_flush = problem.known_kind() == Some(ProblemKind::Flushed);
    let is_same = |other: &Problem| other.is_same(&problem);
    let is_flush_of_all = |other: &Problem| other.kind == problem.kind && other.pool.is_none();
    if is_flush
        && all
            .iter()
            .any(|other| is_same(other) || is_flush_of_all(other))
    {
        return;
    }
    all.retain(|other| !is_same(other));
    all.push(problem);
}
