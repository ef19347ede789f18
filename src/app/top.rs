//! `memring top`: a live view of the members, and of the keys and clients that make the load.

mod screen;
mod tables;
mod tally;

use std::convert::Infallible;
use std::io::IsTerminal;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, bail};
use clap::Args;
use serde_json::json;
use tokio::time::{Instant, sleep};

use self::screen::Screen;
use self::tables::Frame;
use self::tally::{Sample, Tally};
use super::addresses::AdminAddress;
use super::output::{print, print_json};
use super::overview::{Inspection, Overview};
use super::parsers;
use crate::admin::LineStream;
use crate::admin::watch::{self, WatchLine};
use crate::engine::traffic::TraceFilter;
use crate::sync::lock;

/// The keys, prefixes and clients are those of this span, or of one refresh if that is longer.
const MIN_SPAN: Duration = Duration::from_secs(5);

#[derive(Args)]
pub struct TopArgs {
    /// Watch for one interval, print the tables, and exit
    #[arg(long)]
    once: bool,
    /// Print JSON, one line each time
    #[arg(long)]
    json: bool,
    /// The time between two refreshes
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = parsers::duration)]
    interval: Duration,
    /// The most prefixes, keys and clients to list
    #[arg(long, value_name = "N", default_value = "10")]
    rows: u8,
    #[command(flatten)]
    admin: AdminAddress,
}

/// Adds the proxy's lines to the `sample`, for as long as they come.
async fn collect(mut stream: LineStream, sample: &Mutex<Sample>) -> anyhow::Result<Infallible> {
    while let Some(lines) = stream.next().await.context("the proxy has gone")? {
        let mut sample = lock(sample);
        for line in lines {
            match line {
                WatchLine::Request(request) => sample.add(*request, Instant::now()),
                WatchLine::Lost { lost } => sample.add_lost(lost),
            }
        }
    }
    bail!("the proxy has gone")
}

fn as_json(overview: &Overview, tally: &Tally) -> serde_json::Result<serde_json::Value> {
    let mut members = Vec::new();
    for row in tables::member_rows(overview) {
        members.push(json!({
            "name": row.name,
            "address": row.address,
            "up": row.is_up,
            "recent": row.recent,
        }));
    }
    let mut json = serde_json::to_value(tally)?;
    json["problems"] = serde_json::to_value(&overview.problems)?;
    json["recent"] = serde_json::to_value(overview.activity.as_ref().map(|it| &it.recent))?;
    json["members"] = members.into();
    Ok(json)
}

async fn print_refreshes(args: &TopArgs, sample: &Mutex<Sample>) -> anyhow::Result<()> {
    let mut inspection = Inspection::new(args.admin);
    loop {
        sleep(args.interval).await;
        let overview = inspection.overview().await?;
        let tally = lock(sample).tally(args.rows.into(), Instant::now());
        if args.json {
            print_json(&as_json(&overview, &tally)?)?;
        } else {
            print(Frame::new(&overview, &tally).text())?;
        }
        if args.once {
            return Ok(());
        }
    }
}

async fn show_on_screen(args: &TopArgs, sample: &Mutex<Sample>) -> anyhow::Result<()> {
    let mut inspection = Inspection::new(args.admin);
    let screen = Screen::open()?;
    let refreshes = async {
        loop {
            let overview = inspection.overview().await?;
            let tally = lock(sample).tally(args.rows.into(), Instant::now());
            screen.show(Frame::new(&overview, &tally))?;
            sleep(args.interval).await;
        }
    };
    tokio::select! {
        result = refreshes => result,
        result = screen.until_quit() => result,
    }
}

pub async fn run(args: TopArgs) -> anyhow::Result<()> {
    let filter = TraceFilter {
        is_sample: true,
        ..TraceFilter::default()
    };
    let stream = args
        .admin
        .lines(&watch::path_for("/watch", &filter))
        .await?;
    let sample = Mutex::new(Sample::new(args.interval.max(MIN_SPAN), Instant::now()));

    let is_live = !args.once && !args.json && std::io::stdout().is_terminal();
    tokio::select! {
        Err(error) = collect(stream, &sample) => Err(error),
        result = show_on_screen(&args, &sample), if is_live => result,
        result = print_refreshes(&args, &sample), if !is_live => result,
    }
}
