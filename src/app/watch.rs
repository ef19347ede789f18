//! `memring watch`: the requests that pass a proxy, as they end.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::time::Duration;

use anyhow::Context;
use bytesize::ByteSize;
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use super::addresses::AdminAddress;
use super::figures::{HIDDEN, UNKNOWN};
use super::output::{UsageError, print};
use super::parsers;
use crate::admin::problems::without_controls;
use crate::admin::watch::{self, RequestLine, WatchLine};
use crate::engine::traffic::TraceFilter;
use crate::protocol::{Verb, key};

const HEADER: [&str; 10] = [
    "TIME (UTC)",
    "CLIENT",
    "COMMAND",
    "OUTCOME",
    "SIZE",
    "HELD",
    "QUEUED",
    "AT MEMBER",
    "MEMBER",
    "KEY",
];

#[derive(Args)]
pub struct WatchArgs {
    /// Show only keys that begin with this
    #[arg(long)]
    prefix: Option<OsString>,
    /// Show only these commands, in any protocol; repeat the flag or separate with commas
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = verb_parser())]
    command: Vec<Verb>,
    /// Show only requests that fail
    #[arg(long)]
    errors: bool,
    /// Show only requests that take at least this long
    #[arg(long, value_name = "DURATION", value_parser = parsers::duration)]
    slower_than: Option<Duration>,
    /// Show the latest requests that the proxy has logged for its --slow-request, and exit
    #[arg(long)]
    slow_log: bool,
    /// Exit after this many requests
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Print JSON, one line for each request
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminAddress,
}

fn verb_parser() -> impl TypedValueParser<Value = Verb> {
    PossibleValuesParser::new(Verb::ALL.map(Verb::name))
        .map(|name| Verb::named(&name).unwrap_or(Verb::Other))
}

impl WatchArgs {
    fn path(&self) -> Result<String, UsageError> {
        let filter = TraceFilter {
            prefix: self.prefix.clone().unwrap_or_default().into_vec(),
            verbs: self.command.clone(),
            only_errors: self.errors,
            min_latency: self.slower_than.unwrap_or_default(),
            is_sample: false,
        };
        if filter.prefix.len() > key::MAX_LENGTH {
            return Err(UsageError::new("--prefix is longer than any key"));
        }
        let route = if self.slow_log { "/slow" } else { "/watch" };
        Ok(watch::path_for(route, &filter))
    }
}

/// Lines come one by one, so the columns have fixed widths.
fn columns(cells: [&str; 10]) -> String {
    let [
        time,
        client,
        command,
        outcome,
        size,
        held,
        queued,
        at_member,
        member,
        key,
    ] = cells;
    let line = format!(
        "{time:<12}  {client:<15}  {command:<9}  {outcome:<10}  {size:>9}  {held:>9}  {queued:>9}  \
         {at_member:>9}  {member:<10}  {key}"
    );
    without_controls(line.trim_end()) + "\n"
}

fn request_text(line: &RequestLine) -> String {
    let time = line.time.get(11..23).unwrap_or(&line.time);
    let size = line.size.map(|size| ByteSize(size as u64).to_string());
    let [held, queued, at_member] =
        [line.held_ms, line.queued_ms, line.member_ms].map(|millis| format!("{millis:.2} ms"));
    let member = match &line.member {
        Some(member) => member,
        None if line.near_cache => "near cache",
        None => UNKNOWN,
    };

    let mut key = match line.key.as_deref() {
        Some("") => UNKNOWN.to_string(),
        Some(key) => key.into(),
        None => HIDDEN.into(),
    };
    match (&line.reason, &line.message) {
        (Some(reason), Some(message)) => key += &format!("  ({reason}: {message})"),
        (Some(reason), None) => key += &format!("  ({reason})"),
        (None, _) => {}
    }
    columns([
        time,
        &line.client,
        &line.command,
        &line.outcome,
        size.as_deref().unwrap_or(UNKNOWN),
        &held,
        &queued,
        &at_member,
        member,
        &key,
    ])
}

fn render(line: &WatchLine, is_json: bool) -> anyhow::Result<String> {
    Ok(match line {
        _ if is_json => serde_json::to_string(line)? + "\n",
        WatchLine::Request(line) => request_text(line),
        WatchLine::Lost { lost } => {
            format!("... {lost} requests were lost, since they came faster than they were read\n")
        }
    })
}

pub async fn run(args: WatchArgs) -> anyhow::Result<()> {
    let mut stream = args.admin.lines(&args.path()?).await?;
    // The header also tells a script that no request will be missed from now on.
    if args.json {
        eprintln!("watching");
    } else {
        print(columns(HEADER))?;
    }

    let mut left = args.count.unwrap_or(u64::MAX);
    while left > 0
        && let Some(lines) = stream.next().await.context("the proxy has gone")?
    {
        let mut text = String::new();
        for line in lines {
            if left > 0 {
                text += &render(&line, args.json)?;
                left -= u64::from(matches!(line, WatchLine::Request(_)));
            }
        }
        print(text)?;
    }
    Ok(())
}
