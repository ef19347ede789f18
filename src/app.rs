//! The `memring` command: reads its settings, and wires the other modules together.

mod addresses;
mod adopt;
mod check;
mod config;
mod credentials;
mod explain;
mod figures;
mod hot_keys;
mod invocation;
mod keeper;
mod keys;
mod list;
mod listeners;
mod logging;
mod memcached_address;
mod output;
mod overview;
mod parsers;
mod plan;
mod pools;
mod proxy;
mod reload;
mod source;
mod startup;
mod status;
mod svg;
mod top;
mod watch;
mod webhook;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::config::FileLists;
use self::invocation::{Invocation, InvocationError};
use self::output::{UsageError, print};
use self::reload::Reloader;
use crate::yaml;

/// As for `grep`: 1 is an answer, 2 a mistake in the call, and 3 a failure.
const NOT_FOUND: u8 = 1;
const USAGE: u8 = 2;
const FAILURE: u8 = 3;

/// A memcached router for Kubernetes that scales without losing hits
#[derive(Parser)]
#[command(
    name = "memring",
    version,
    after_help = "Exit codes: 0 success; 1 not found or not healthy; 2 wrong usage; 3 failure"
)]
struct Cli {
    #[command(subcommand)]
    command: CliCommand,
}

#[derive(Subcommand)]
enum CliCommand {
    /// Route memcached requests to the members that own their keys
    Proxy(Box<proxy::ProxyArgs>),
    /// Hand a memcached's keys over when the ring changes
    Keeper(Box<keeper::KeeperArgs>),
    /// Add the sidecar to new pods; the chart runs this on Kubernetes before 1.36
    Webhook(webhook::WebhookArgs),
    /// Print a key's value, through a proxy
    Get(keys::GetArgs),
    /// Store a value, through a proxy
    Set(keys::SetArgs),
    /// Delete a key, through a proxy
    Delete(keys::GetArgs),
    /// List the keys of the whole cache, through a proxy
    Keys(list::KeysArgs),
    /// Name the member that owns a key
    Locate(keys::LocateArgs),
    /// Show what is wrong and why, what applications get, and how each member is doing
    Status(status::StatusArgs),
    /// Show live which members, prefixes, keys and clients have the load
    Top(top::TopArgs),
    /// Show the requests that pass a proxy, without their values
    Watch(watch::WatchArgs),
    /// Say why a key is missing, or could be stale
    Explain(explain::ExplainArgs),
    /// Show what a change in the number of members would move
    Plan(Box<plan::PlanArgs>),
    /// Find out how a running cache's keys are placed, and print the settings that match
    Adopt(Box<adopt::AdoptArgs>),
    /// Round-trip a key to every member, through a proxy
    Check(check::CheckArgs),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn command() -> clap::Command {
    Cli::command().mut_subcommands(config::with_variables)
}

/// A subcommand with all its settings.
struct ParsedCommand {
    command: CliCommand,
    lists: FileLists,
    /// `None` without a config file, or if that is a pipe, which can be read only once.
    reloader: Option<Reloader>,
}

/// Reads the settings. Exits if the arguments are wrong, or ask for help.
fn parse() -> Result<ParsedCommand, yaml::Error> {
    let invocation = Invocation::new(command(), std::env::args_os().collect());
    let file = invocation.config_path().cloned().map(yaml::Watch::open);
    let text = file.as_ref().map(yaml::Watch::text).transpose()?;

    let settings = match invocation.parse(text) {
        Ok(settings) => settings,
        Err(InvocationError::File(error)) => return Err(error),
        Err(InvocationError::Arguments(error)) => error.exit(),
    };
    let cli = Cli::from_arg_matches(&settings.matches).unwrap_or_else(|error| error.exit());

    let reloader = file
        .filter(|file| file.path().is_file())
        .map(|file| Reloader::new(invocation, file, &settings.matches));
    Ok(ParsedCommand {
        command: cli.command,
        lists: settings.lists,
        reloader,
    })
}

/// Returns `false` for a negative answer: the key was not found, or the cache is not healthy.
async fn run(parsed: ParsedCommand) -> anyhow::Result<bool> {
    match parsed.command {
        CliCommand::Get(args) => return keys::get(args).await,
        CliCommand::Set(args) => return keys::set(args).await,
        CliCommand::Delete(args) => return keys::delete(args).await,
        CliCommand::Keys(args) => return list::run(args).await,
        CliCommand::Locate(args) => return keys::locate(args).await,
        CliCommand::Status(args) => return status::run(args).await,
        CliCommand::Explain(args) => return explain::run(args).await,
        CliCommand::Adopt(args) => return adopt::run(*args).await,
        CliCommand::Check(args) => return check::run(args).await,

        CliCommand::Proxy(args) => proxy::run(*args, parsed.lists, parsed.reloader).await?,
        CliCommand::Keeper(args) => keeper::run(*args, parsed.lists).await?,
        CliCommand::Webhook(args) => webhook::run(args).await?,
        CliCommand::Top(args) => top::run(args).await?,
        CliCommand::Watch(args) => watch::run(args).await?,
        CliCommand::Plan(args) => plan::run(*args).await?,
        CliCommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command(), "memring", &mut script);
            print(script)?;
        }
    }
    Ok(true)
}

fn parse_and_run() -> anyhow::Result<bool> {
    let parsed = parse().map_err(UsageError::new)?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;

    let result = runtime.block_on(run(parsed));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Whether the reader of standard output has gone, as `head` does. Errors from a socket have a
/// context, so their chain is longer.
fn is_closed_output(error: &anyhow::Error) -> bool {
    let kind = error.downcast_ref::<io::Error>().map(io::Error::kind);
    kind == Some(io::ErrorKind::BrokenPipe) && error.chain().len() == 1
}

/// Runs the `memring` command.
pub fn main() -> ExitCode {
    match parse_and_run() {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => NOT_FOUND.into(),
        Err(error) if is_closed_output(&error) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "memring: {error:#}");
            if error.is::<UsageError>() {
                USAGE.into()
            } else {
                FAILURE.into()
            }
        }
    }
}
