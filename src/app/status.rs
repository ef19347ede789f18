//! `memring status`: the ring as a proxy sees it, and what each member says of itself.

mod rows;
mod text;

use std::io::IsTerminal;
use std::time::Duration;

use clap::Args;

use self::rows::PoolRows;
use super::addresses::AdminAddress;
use super::output::{print, print_json};
use crate::admin::RingReport;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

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

/// The JSON of `/ring`, with the rows in place of each pool's members.
fn as_json(report: &RingReport, pools: &[PoolRows]) -> serde_json::Result<serde_json::Value> {
    let mut json = serde_json::to_value(report)?;
    for (index, pool) in pools.iter().enumerate() {
        let rows = serde_json::to_value(&pool.rows)?;

        // The fields at the top are those of the default pool, or of its first replica.
        if pool.report.prefixes.is_empty() && report.first_replica(index) == index {
            json["members"] = rows.clone();
        }
        if let Some(members) = json.pointer_mut(&format!("/pools/{index}/members")) {
            *members = rows;
        }
    }
    Ok(json)
}

/// Prints the status once, and returns whether every pool is healthy.
async fn show(args: &StatusArgs) -> anyhow::Result<bool> {
    let report = args.admin.report().await?;
    let pools = PoolRows::of_all(&report, &args.admin).await?;

    if args.json {
        print_json(&as_json(&report, &pools)?)?;
    } else {
        let mut text = text::render(&report, &pools);
        if args.watch && std::io::stdout().is_terminal() {
            text.insert_str(0, CLEAR_SCREEN);
        }
        print(text)?;
    }
    Ok(pools.iter().all(PoolRows::is_healthy))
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
