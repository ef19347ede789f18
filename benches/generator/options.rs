//! `make bench` gives all benchmarks the same arguments. Each uses those that apply to it.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Parser;

use super::rounds::Rounds;

#[derive(Parser)]
pub struct Options {
    /// A memcached that was built with its proxy
    #[arg(long, value_name = "PATH")]
    pub memcached_proxy: Option<PathBuf>,
    /// Another build of memring, to compare this one with; it may be repeated
    #[arg(long, value_name = "PATH")]
    pub baseline: Vec<String>,
    /// Plot the whole system's CPU per request
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
    /// Also count the system calls of each request; it needs perf, and the right to trace
    #[arg(long)]
    pub count_calls: bool,
    /// How often the peers go through all loads, each time with new processes
    #[arg(long, default_value = "6")]
    pub passes: usize,
    #[command(flatten)]
    pub rounds: Rounds,
    #[arg(long, hide = true, num_args = 2)]
    pub relay: Vec<SocketAddr>,
    #[arg(long, hide = true)]
    pub relay_path: Option<PathBuf>,
    /// Cargo passes it.
    #[arg(long, hide = true)]
    bench: bool,
}
