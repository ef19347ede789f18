//! What `memring top` shows, as lines and tables of text.

use std::net::SocketAddr;

use bytesize::ByteSize;

use super::tally::{Load, Tally};
use crate::admin::MemberRates;
use crate::admin::problems::{Severity, without_controls};
use crate::app::figures::{self, MEMBER_RATE_HEADER, UNKNOWN, percent, rate};
use crate::app::output::table;
use crate::app::overview::Overview;

pub struct MemberRow<'a> {
    pub name: String,
    pub address: SocketAddr,
    pub is_up: bool,
    pub recent: Option<&'a MemberRates>,
}

/// The members that are in trouble come first, and then the busiest.
pub fn member_rows(overview: &Overview) -> Vec<MemberRow<'_>> {
    let mut rows = Vec::new();
    for pool in overview.report.pools() {
        for member in &pool.members {
            let identity = &member.member.identity;
            let activity = overview.activity.as_ref();
            rows.push(MemberRow {
                name: pool.label_of(identity),
                address: identity.address,
                is_up: member.up == Some(true),
                recent: activity.and_then(|it| it.member(&pool.pool, identity.address)),
            });
        }
    }
    rows.sort_by_key(|row| {
        let is_well = overview.problems.iter().all(|it| it.subject != row.name);
        let rate = row.recent.map_or(0.0, |it| it.rates.requests_per_second);
        (is_well, -(rate as i64))
    });
    rows
}

pub struct Table {
    pub header: Vec<&'static str>,
    /// The first cell of each row is a name, and the others are short.
    pub rows: Vec<Vec<String>>,
}

impl Table {
    fn new(header: &[&'static str], rows: Vec<Vec<String>>) -> Self {
        let clean = |row: Vec<String>| row.iter().map(|cell| without_controls(cell)).collect();
        Self {
            header: header.into(),
            rows: rows.into_iter().map(clean).collect(),
        }
    }

    fn of_members(overview: &Overview) -> Self {
        let mut rows = Vec::new();
        for member in member_rows(overview) {
            let health = if member.is_up { "up" } else { "down" };
            let figures = overview.figures.get(&member.address);
            let used = figures.map(|it| it.bytes as f64 / it.limit_bytes.max(1) as f64);
            let mut cells = vec![member.name, health.into()];
            cells.extend(figures::member_rate_cells(member.recent));
            cells.push(percent(used));
            rows.push(cells);
        }
        let header = [&["MEMBER", "HEALTH"][..], &MEMBER_RATE_HEADER, &["FULL"]].concat();
        Self::new(&header, rows)
    }

    fn of_loads(name: &'static str, loads: &[Load]) -> Self {
        let cells = |load: &Load| {
            vec![
                load.name.clone(),
                rate(load.requests_per_second),
                percent(load.hit_rate),
                rate(load.errors_per_second),
                ByteSize(load.bytes_per_second as u64).to_string(),
            ]
        };
        let header = [name, "REQ/S", "HITS", "ERR/S", "BYTES/S"];
        Self::new(&header, loads.iter().map(cells).collect())
    }

    fn of_keys(name: &'static str, loads: &[Load]) -> Self {
        let cells = |load: &Load| {
            vec![
                load.name.clone(),
                rate(load.requests_per_second),
                ByteSize(load.largest as u64).to_string(),
                load.member.clone().unwrap_or(UNKNOWN.into()),
            ]
        };
        let header = [name, "REQ/S", "SIZE", "MEMBER"];
        Self::new(&header, loads.iter().map(cells).collect())
    }
}

/// One refresh.
pub struct Frame {
    pub summary: String,
    pub problems: Vec<(Severity, String)>,
    pub members: Table,
    /// The prefixes, the hottest keys, the clients and the largest keys.
    pub loads: [Table; 4],
    /// What the tables of loads rest on.
    pub footnote: String,
}

impl Frame {
    pub fn new(overview: &Overview, tally: &Tally) -> Self {
        let activity = overview.activity.as_ref();
        let problems = overview.problems.iter();
        let mut footnote = format!(
            "prefixes, keys and clients cover the last {:.0} s",
            tally.seconds
        );
        if tally.lost > 0 {
            footnote += &format!(", of which {} lines were lost", tally.lost);
        }
        Self {
            summary: activity.map_or(String::new(), |it| figures::client_line(&it.recent)),
            problems: problems
                .map(|it| (it.severity, figures::headline(it)))
                .collect(),
            members: Table::of_members(overview),
            loads: [
                Table::of_loads("PREFIX", &tally.prefixes),
                Table::of_keys("HOTTEST KEY", &tally.hottest_keys),
                Table::of_loads("CLIENT", &tally.clients),
                Table::of_keys("LARGEST KEY", &tally.largest_keys),
            ],
            footnote,
        }
    }

    pub fn text(&self) -> String {
        let mut text = format!("{}\n", self.summary);
        for (_, headline) in &self.problems {
            text += &format!("{headline}\n");
        }
        for part in [&self.members].into_iter().chain(&self.loads) {
            text.push('\n');
            text += &table(&part.header, part.rows.clone());
        }
        text + &format!("\n{}\n", self.footnote)
    }
}
