//! `memring status`: what is wrong, what applications get, and how each member is doing.

mod rows;
mod text;

use std::io::IsTerminal;
use std::time::Duration;

use clap::Args;

use self::rows::PoolRows;
use super::addresses::AdminAddress;
use super::output::{print, print_json};
use super::overview::{Inspection, Overview};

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

/// The JSON of `/ring`, with the problems and the recent rates, and with the rows in place of each
/// pool's members.
fn as_json(overview: &Overview, pools: &[PoolRows]) -> serde_json::Result<serde_json::Value> {
    let report = &overview.report;
    let mut json = serde_json::to_value(report)?;
    json["problems"] = serde_json::to_value(&overview.problems)?;
    json["recent"] = serde_json::to_value(overview.activity.as_ref().map(|it| &it.recent))?;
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

fn show(overview: &Overview, args: &StatusArgs) -> anyhow::Result<()> {
    let pools = PoolRows::of_all(overview);
    if args.json {
        return print_json(&as_json(overview, &pools)?);
    }
    let mut text = text::render(overview, &pools);
    if args.watch && std::io::stdout().is_terminal() {
        text.insert_str(0, CLEAR_SCREEN);
    }
    print(text)
}

/// Returns whether the cache is healthy.
pub async fn run(args: StatusArgs) -> anyhow::Result<bool> {
    let mut inspection = Inspection::new(args.admin);
    loop {
        let overview = inspection.overview().await?;
        show(&overview, &args)?;
        if !args.watch {
            return Ok(overview.is_healthy());
        }
        tokio::time::sleep(WATCH_INTERVAL).await;
    }
}
