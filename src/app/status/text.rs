//! The status as text for people.

use bytesize::ByteSize;

use super::rows::{MemberRow, PoolRows};
use crate::admin::{MemberFigures, PoolReport, ReplicaReport, RingReport};
use crate::app::figures::{self, HIDDEN, MEMBER_RATE_HEADER, UNKNOWN, percent};
use crate::app::output::table;
use crate::app::overview::Overview;

const MEMBER_HEADER: [&str; 4] = ["MEMBER", "ADDRESS", "SHARE", "HEALTH"];
const CONTENT_HEADER: [&str; 8] = [
    "MEMBER",
    "ITEMS",
    "SIZE",
    "LIFETIME HITS",
    "EVICTIONS",
    "EVICTED AT",
    "CONNS",
    "KEEPER",
];

pub fn render(overview: &Overview, pools: &[PoolRows]) -> String {
    let report = &overview.report;
    let mut text = String::new();
    if overview.problems.is_empty() {
        text += "no problems\n\n";
    }
    for problem in &overview.problems {
        text += &figures::paragraph(problem);
        text.push('\n');
    }
    if let Some(activity) = &overview.activity {
        text += &figures::client_line(&activity.recent);
        text += "\n\n";
    }

    for (index, pool) in pools.iter().enumerate() {
        if index > 0 {
            text.push('\n');
        }
        if report.has_named_pools() {
            text += &title_line(pool.report);
        }
        if let Some(replica) = &pool.report.replica {
            text += &replica_line(replica, pool, pools);
        }
        text += &render_pool(pool);
    }

    if !report.hot_keys.is_empty() {
        text.push('\n');
        text += &hot_key_table(report);
    }
    text
}

fn title_line(pool: &PoolReport) -> String {
    let keys = if pool.prefixes.is_empty() {
        "all other keys".into()
    } else {
        pool.prefixes.join(" ")
    };
    format!("pool {}: {keys}\n", pool.pool)
}

/// Describes `pool` as a replica. Its warmth compares its items with those of the fullest replica
/// of the same cache.
fn replica_line(replica: &ReplicaReport, pool: &PoolRows, all_pools: &[PoolRows]) -> String {
    let mut most_items = 0;
    let mut is_any_local = false;
    for other in all_pools {
        if other.report.pool == pool.report.pool
            && let Some(other_replica) = &other.report.replica
        {
            most_items = most_items.max(other.items());
            is_any_local |= other_replica.local;
        }
    }

    let mut facts = String::from(if replica.trusted {
        "trusted"
    } else {
        "not trusted"
    });
    if replica.format == 2 && !replica.untrusted.is_empty() {
        facts += &format!(" for {:?}", replica.untrusted);
    }
    if replica.standby {
        facts += ", standby";
    }
    if replica.home {
        facts += ", home";
    }
    if replica.local {
        facts += ", local";
    }
    if !is_any_local {
        facts += ", remote (this proxy has no zone with a replica)";
    }

    let warmth = (most_items > 0).then(|| pool.items() as f64 / most_items as f64);
    format!(
        "zone {}: {facts}, warmth {}\n",
        replica.zone,
        percent(warmth)
    )
}

fn render_pool(pool: &PoolRows) -> String {
    let report = pool.report;
    let mut text = ring_line(report);
    if let Some(handoff) = &report.handoff {
        let phase = format!("{:?}", handoff.phase).to_lowercase();
        text += &format!("handoff to {} members: {phase}\n", handoff.members.len());
    }
    if pool.rows.is_empty() {
        return text;
    }

    let header = [&MEMBER_HEADER[..], &MEMBER_RATE_HEADER].concat();
    text.push('\n');
    text += &table(&header, pool.rows.iter().map(member_cells));
    text.push('\n');
    text += &table(
        &CONTENT_HEADER,
        pool.rows.iter().map(|row| content_cells(report, row)),
    );
    text
}

fn ring_line(pool: &PoolReport) -> String {
    let (Some(digest), Some(placement)) = (&pool.digest, pool.placement) else {
        return "no ring is in force\n".into();
    };

    let count = pool.members.len();
    let with = if pool.keepers { "with" } else { "without" };
    let tls = if pool.tls { ", TLS" } else { "" };
    let password = if pool.password { ", password" } else { "" };
    format!(
        "ring {digest}: {count} members, placement {placement}, {with} keepers{tls}{password}\n"
    )
}

/// How this proxy sees the member.
fn member_cells(row: &MemberRow) -> Vec<String> {
    let identity = &row.member.identity;
    let share = match row.share {
        Some(_) => percent(row.share),
        None => "joining".into(),
    };
    let health = if row.up { "up" } else { "down" };

    let mut cells = vec![
        identity.name.clone(),
        identity.address.to_string(),
        share,
        health.into(),
    ];
    cells.extend(figures::member_rate_cells(row.recent.as_ref()));
    cells
}

/// What the member says of itself.
fn content_cells(pool: &PoolReport, row: &MemberRow) -> Vec<String> {
    let mut cells = vec![row.member.identity.name.clone()];
    cells.extend(figure_cells(row.figures.as_ref()));
    cells.push(keeper_cell(pool, row));
    cells
}

fn figure_cells(figures: Option<&MemberFigures>) -> [String; 6] {
    let Some(figures) = figures else {
        return [UNKNOWN; 6].map(String::from);
    };

    let size = format!(
        "{} of {}",
        ByteSize(figures.bytes),
        ByteSize(figures.limit_bytes)
    );
    let evicted_at = match figures.evicted_age_seconds {
        Some(seconds) => format!("{seconds} s idle"),
        None => UNKNOWN.into(),
    };
    [
        figures.items.to_string(),
        size,
        percent(figures.hit_rate),
        figures.evictions.to_string(),
        evicted_at,
        figures.connections.to_string(),
    ]
}

fn keeper_cell(pool: &PoolReport, row: &MemberRow) -> String {
    let figures = row.figures.as_ref();
    match figures.and_then(|figures| figures.keeper.as_ref()) {
        Some(keeper) if pool.handoff.is_some() => format!(
            "{} moved, {} left, {} s",
            keeper.keys_moved, keeper.keys_left, keeper.handoff_seconds
        ),
        Some(_) => "idle".into(),
        None if pool.keepers && figures.is_some() => "missing".into(),
        None => UNKNOWN.into(),
    }
}

fn hot_key_table(report: &RingReport) -> String {
    let mut rows = Vec::new();
    for hot in &report.hot_keys {
        let key = hot.key.clone().unwrap_or(HIDDEN.into());
        let mut owner = hot.member.clone();
        if report.has_named_pools() {
            owner += &format!(" in {}", hot.pool);
        }
        rows.push(vec![key, format!("{:.0}", hot.reads_per_second), owner]);
    }
    table(&["HOT KEY", "READS/S", "OWNER"], rows)
}
