//! The `memring` command: reads its settings, and wires the other modules together.

mod args;
mod check;
mod config;
mod credentials;
mod hot_keys;
mod invocation;
mod keeper;
mod keys;
mod list;
mod listeners;
mod logging;
mod output;
mod plan;
mod pools;
mod proxy;
mod reload;
mod replicas;
mod startup;
mod status;
mod svg;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use self::invocation::Invocation;
use self::output::{Usage, print};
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
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Route memcached requests to the members that own their keys
    Proxy(proxy::ProxyArgs),
    /// Hand a memcached's keys over when the ring changes
    Keeper(keeper::KeeperArgs),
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
    /// Show the members, their shares, health and hit rates, the handoff and the hot keys
    Status(status::StatusArgs),
    /// Show what a change in the number of members would move
    Plan(plan::PlanArgs),
    /// Round-trip a key to every member, through a proxy
    Check(check::CheckArgs),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn command() -> clap::Command {
    Cli::command().mut_subcommands(config::with_variables)
}

/// The reloader is there if a config file is, unless that is a pipe, which can be read only once.
fn parse() -> Result<(Cli, Option<Reloader>), yaml::Error> {
    let invocation = Invocation::new(command(), std::env::args_os().collect());
    let file = invocation.config_path().cloned().map(yaml::Watch::open);
    let matches = invocation
        .parse(file.as_ref().map(yaml::Watch::text).transpose()?)?
        .unwrap_or_else(|error| error.exit());
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    Ok((
        cli,
        file.filter(|file| file.path().is_file())
            .map(|file| Reloader::new(invocation, file, &matches)),
    ))
}

async fn run(command: Command, reloader: Option<Reloader>) -> anyhow::Result<ExitCode> {
    let found = match command {
        Command::Proxy(args) => proxy::run(args, reloader).await.map(|()| true),
        Command::Keeper(args) => keeper::run(args).await.map(|()| true),
        Command::Get(args) => keys::get(args).await,
        Command::Set(args) => keys::set(args).await,
        Command::Delete(args) => keys::delete(args).await,
        Command::Keys(args) => list::run(args).await,
        Command::Locate(args) => keys::locate(args).await,
        Command::Status(args) => status::run(args).await,
        Command::Plan(args) => plan::run(args).await.map(|()| true),
        Command::Check(args) => check::run(args).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut self::command(), "memring", &mut script);
            print(script).map(|()| true)
        }
    };
    Ok(if found? {
        ExitCode::SUCCESS
    } else {
        NOT_FOUND.into()
    })
}

/// Runs the `memring` command.
pub fn main() -> ExitCode {
    let result = parse()
        .map_err(|error| anyhow::Error::from(Usage::new(error)))
        .and_then(|(cli, reloader)| {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let result = runtime.block_on(run(cli.command, reloader));
            // A name lookup that hangs must not hold up the exit.
            runtime.shutdown_background();
            result
        });
    result.unwrap_or_else(|error| {
        if error
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
            && error.chain().len() == 1
        {
            return ExitCode::SUCCESS;
        }
        let _ = writeln!(io::stderr(), "memring: {error:#}");
        ExitCode::from(if error.is::<Usage>() { USAGE } else { FAILURE })
    })
}
