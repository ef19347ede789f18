//! `memring status`: the ring as a proxy sees it, and what each member says of itself.

use std::io::IsTerminal;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use futures::future::join_all;
use serde::Serialize;

use super::addresses::AdminAddress;
use super::output::{print, print_json, table};
use crate::admin::{
    self, Inside, MemberFigures, MemberReport, PoolReport, ReplicaReport, RingReport,
};
use crate::membership::Member;
use crate::net::Connector;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct StatusArgs {
    /// Show it again every second
    #[arg(long)]
    watch: bool,
    /// Print JSON, one line each time
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminAddress,
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    member: Member,
    /// `None` for a member that is still joining.
    share: Option<f64>,
    up: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<String>,
    #[serde(flatten)]
    inside: Option<Inside>,
}

/// The members of a pool with TLS or a password are asked through the proxy, which has the credentials.
async fn rows(report: &RingReport, admin: &AdminAddress) -> anyhow::Result<Vec<Vec<Row>>> {
    let is_protected = |pool: &PoolReport| pool.tls || pool.password;
    let protected = if report.pools().iter().any(is_protected) {
        admin.member_figures().await?
    } else {
        MemberFigures::new()
    };
    let rows_of = async |pool: &PoolReport| {
        let figures = if is_protected(pool) {
            protected.clone()
        } else {
            admin::ask_all(pool, &Connector::default()).await
        };
        let row = |(member, report): (&Member, Option<&MemberReport>)| {
            let inside = figures.get(&member.identity.address).cloned();
            let up = report
                .and_then(|report| report.up)
                .unwrap_or(inside.is_some());
            let share = report.map(|report| report.share);
            let cause = report.and_then(|report| report.cause.clone());
            Row {
                member: member.clone(),
                share,
                up,
                cause,
                inside,
            }
        };
        pool.all_members().map(row).collect()
    };
    Ok(join_all(report.pools().iter().map(|pool| rows_of(pool))).await)
}

fn percent(part: Option<f64>) -> String {
    part.map_or("-".into(), |part| format!("{:.1}%", part * 100.0))
}

fn render_pool(report: &PoolReport, rows: &[Row]) -> String {
    let mut text = match (&report.digest, report.placement) {
        (Some(digest), Some(placement)) => {
            let keepers = if report.keepers {
                "with keepers"
            } else {
                "without keepers"
            };
            let tls = if report.tls { ", TLS" } else { "" };
            let password = if report.password { ", password" } else { "" };
            format!(
                "ring {digest}: {} members, placement {placement}, {keepers}{tls}{password}\n",
                report.members.len()
            )
        }
        _ => "no ring is in force\n".into(),
    };
    if let Some(handoff) = &report.handoff {
        text += &format!(
            "handoff to {} members: {:?}\n",
            handoff.members.len(),
            handoff.phase
        )
        .to_lowercase();
    }
    if let Some(error) = &report.discovery.error {
        text += &format!("discovery: {error}\n");
    }
    let cells = rows.iter().map(
        |Row {
             member,
             share,
             up,
             inside,
             ..
         }| {
            let keeper = match inside.as_ref().and_then(|inside| inside.keeper.as_ref()) {
                Some(p) if report.handoff.is_some() => {
                    format!(
                        "{} moved, {} left, {} s",
                        p.keys_moved, p.keys_left, p.handoff_seconds
                    )
                }
                Some(_) => "idle".into(),
                None => (if report.keepers { "missing" } else { "-" }).into(),
            };
            let figure = |show: fn(&Inside) -> Option<String>| {
                inside.as_ref().and_then(show).unwrap_or("-".into())
            };
            vec![
                member.identity.name.clone(),
                member.identity.address.to_string(),
                share.map_or("joining".into(), |share| percent(Some(share))),
                (if *up { "up" } else { "down" }).into(),
                figure(|inside| Some(inside.items.to_string())),
                figure(|inside| {
                    Some(format!(
                        "{} of {}",
                        ByteSize(inside.bytes),
                        ByteSize(inside.limit_bytes)
                    ))
                }),
                percent(inside.as_ref().and_then(|inside| inside.hit_rate)),
                figure(|inside| Some(inside.evictions.to_string())),
                figure(|inside| Some(format!("{} s idle", inside.evicted_age_seconds?))),
                figure(|inside| Some(inside.connections.to_string())),
                keeper,
            ]
        },
    );
    let header = [
        "MEMBER",
        "ADDRESS",
        "SHARE",
        "HEALTH",
        "ITEMS",
        "SIZE",
        "HIT RATE",
        "EVICTIONS",
        "EVICTED AT",
        "CONNS",
        "KEEPER",
    ];
    text += &format!("\n{}", table(&header, cells));
    for Row { member, cause, .. } in rows {
        text.extend(cause.iter().map(|cause| {
            format!(
                "{} is down: {}\n",
                member.identity.name,
                cause.replace(char::is_control, " ")
            )
        }));
    }
    text
}

/// Its warmth is its part of the items that the fullest of `all` has.
fn render_replica(
    replica: &ReplicaReport,
    rows: &[Row],
    all: &[(&PoolReport, &Vec<Row>)],
) -> String {
    let items = |rows: &[Row]| {
        rows.iter()
            .filter_map(|row| row.inside.as_ref())
            .map(|inside| inside.items)
            .sum::<u64>()
    };
    let most = all
        .iter()
        .map(|(_, rows)| items(rows))
        .max()
        .filter(|&most| most > 0);
    let has_local = all
        .iter()
        .any(|(pool, _)| pool.replica.as_ref().is_some_and(|replica| replica.local));
    let facts = [
        (
            true,
            if replica.trusted {
                "trusted"
            } else {
                "not trusted"
            },
        ),
        (replica.standby, "standby"),
        (replica.home, "home"),
        (replica.local, "local"),
        (!has_local, "remote (this proxy has no zone with a replica)"),
    ];
    let facts = Vec::from_iter(
        facts
            .iter()
            .filter(|(holds, _)| *holds)
            .map(|(_, fact)| *fact),
    )
    .join(", ");
    format!(
        "zone {}: {facts}, warmth {}\n",
        replica.zone,
        percent(most.map(|most| items(rows) as f64 / most as f64))
    )
}

fn render(report: &RingReport, rows: &[Vec<Row>]) -> String {
    let has_pools = report.has_named_pools();
    let caches = || report.pools().iter().zip(rows);
    let pools = caches().map(|(pool, rows)| {
        let keys = if pool.prefixes.is_empty() {
            "all other keys".into()
        } else {
            pool.prefixes.join(" ")
        };
        let title = if has_pools {
            format!("pool {}: {keys}\n", pool.pool)
        } else {
            String::new()
        };
        let replicas = Vec::from_iter(caches().filter(|(other, _)| other.pool == pool.pool));
        let replica = pool
            .replica
            .as_ref()
            .map(|replica| render_replica(replica, rows, &replicas));
        title + &replica.unwrap_or_default() + &render_pool(pool, rows)
    });
    let mut text = String::from_iter(
        report
            .config_error
            .iter()
            .map(|error| format!("config: {error}\n")),
    );
    text += &Vec::from_iter(pools).join("\n");
    if !report.hot_keys.is_empty() {
        let cells = report.hot_keys.iter().map(|hot| {
            vec![
                hot.key.clone().unwrap_or("(hidden)".into()),
                format!("{:.0}", hot.reads_per_second),
                if has_pools {
                    format!("{} in {}", hot.member, hot.pool)
                } else {
                    hot.member.clone()
                },
            ]
        });
        text += &format!("\n{}", table(&["HOT KEY", "READS/S", "OWNER"], cells));
    }
    text
}

/// Returns whether every pool has members, all are up, and every replica is trusted.
async fn show(args: &StatusArgs) -> anyhow::Result<bool> {
    let report = args.admin.report().await?;
    let rows = rows(&report, &args.admin).await?;
    if args.json {
        let mut json = serde_json::to_value(&report)?;
        for (index, (pool, rows)) in report.pools().iter().zip(&rows).enumerate() {
            if pool.prefixes.is_empty() && report.first_replica(index) == index {
                json["members"] = serde_json::to_value(rows)?;
            }
            if let Some(members) = json.pointer_mut(&format!("/pools/{index}/members")) {
                *members = serde_json::to_value(rows)?;
            }
        }
        print_json(&json)?;
    } else {
        let clear = if args.watch && std::io::stdout().is_terminal() {
            "\x1b[H\x1b[2J"
        } else {
            ""
        };
        print(format!("{clear}{}", render(&report, &rows)))?;
    }
    let are_trusted = report
        .pools()
        .iter()
        .flat_map(|pool| &pool.replica)
        .all(|replica| replica.trusted || replica.standby);
    Ok(are_trusted
        && rows
            .iter()
            .all(|rows| !rows.is_empty() && rows.iter().all(|row| row.up)))
}

pub async fn run(args: StatusArgs) -> anyhow::Result<bool> {
    loop {
        let healthy = show(&args).await?;
        if !args.watch {
            return Ok(healthy);
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}
