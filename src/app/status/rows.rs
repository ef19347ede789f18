//! Joins a proxy's view of each member with what the member says of itself.

use futures::future::join_all;
use serde::Serialize;

use crate::admin::{self, FiguresByAddress, MemberFigures, PoolReport, RingReport};
use crate::app::addresses::AdminAddress;
use crate::membership::Member;
use crate::net::Connector;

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
    #[serde(flatten)]
    pub figures: Option<MemberFigures>,
}

/// A pool with the rows of its members.
pub struct PoolRows<'a> {
    pub report: &'a PoolReport,
    pub rows: Vec<MemberRow>,
}

impl<'a> PoolRows<'a> {
    /// Gives the rows of every pool in `report`, in the same order.
    pub async fn of_all(report: &'a RingReport, admin: &AdminAddress) -> anyhow::Result<Vec<Self>> {
        // Members with TLS or a password are asked through the proxy, which has the credentials.
        let mut from_proxy = FiguresByAddress::new();
        if report.pools().iter().any(PoolReport::is_protected) {
            from_proxy = admin.member_figures().await?;
        }

        let pools = report.pools().iter();
        Ok(join_all(pools.map(|pool| Self::of(pool, &from_proxy))).await)
    }

    async fn of(pool: &'a PoolReport, from_proxy: &FiguresByAddress) -> Self {
        let all_figures = if pool.is_protected() {
            from_proxy.clone()
        } else {
            admin::ask_all(pool, &Connector::default()).await
        };

        let mut rows = Vec::new();
        for (member, report) in pool.all_members() {
            let figures = all_figures.get(&member.identity.address).cloned();
            let is_up_for_proxy = report.and_then(|report| report.up);
            rows.push(MemberRow {
                member: member.clone(),
                share: report.map(|report| report.share),
                up: is_up_for_proxy.unwrap_or(figures.is_some()),
                cause: report.and_then(|report| report.cause.clone()),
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

    /// Whether the pool has members, and all are up. A replica must also be trusted, unless it is a
    /// standby.
    pub fn is_healthy(&self) -> bool {
        if let Some(replica) = &self.report.replica
            && !replica.trusted
            && !replica.standby
        {
            return false;
        }
        self.report.outdated.is_none()
            && !self.rows.is_empty()
            && self.rows.iter().all(|row| row.up)
    }
}
