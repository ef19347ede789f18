//! Joins a proxy's view of each member with what the member says of itself.

use serde::Serialize;

use crate::admin::{MemberFigures, MemberRates, PoolReport};
use crate::app::overview::Overview;
use crate::membership::Member;

/// One member's line in the table, and its object in the JSON.
#[derive(Serialize)]
pub struct MemberRow {
    #[serde(flatten)]
    pub member: Member,
    /// A member that is still joining has no share.
    pub share: Option<f64>,
    pub up: bool,
    /// Why the member is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cause: Option<String>,
    /// What this proxy has lately asked of the member.
    pub recent: Option<MemberRates>,
    #[serde(flatten)]
    pub figures: Option<MemberFigures>,
}

/// A pool with the rows of its members.
pub struct PoolRows<'a> {
    pub report: &'a PoolReport,
    pub rows: Vec<MemberRow>,
}

impl<'a> PoolRows<'a> {
    /// Gives the rows of every pool, in the order of the report.
    pub fn of_all(overview: &'a Overview) -> Vec<Self> {
        let pools = overview.report.pools().iter();
        pools.map(|pool| Self::of(pool, overview)).collect()
    }

    fn of(pool: &'a PoolReport, overview: &Overview) -> Self {
        let mut rows = Vec::new();
        for (member, report) in pool.all_members() {
            let address = member.identity.address;
            let figures = overview.figures.get(&address).cloned();
            let activity = overview.activity.as_ref();
            let is_up_for_proxy = report.and_then(|report| report.up);
            rows.push(MemberRow {
                member: member.clone(),
                share: report.map(|report| report.share),
                up: is_up_for_proxy.unwrap_or(figures.is_some()),
                cause: report.and_then(|report| report.cause.clone()),
                recent: activity
                    .and_then(|it| it.member(&pool.pool, address))
                    .cloned(),
                figures,
            });
        }
        Self { report: pool, rows }
    }

    /// The number of items on the members that have answered.
    pub fn items(&self) -> u64 {
        let figures = self.rows.iter().filter_map(|row| row.figures.as_ref());
        figures.map(|figures| figures.items).sum()
    }
}
