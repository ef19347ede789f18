//! The proxy's flags that trade freshness for hot keys.

use std::time::Duration;

use clap::Args;

use super::output::UsageError;
use super::parsers::{self, ValueError};
use crate::engine::{BoundedLoad, HotSettings, NearCacheSettings};

const DEFAULT_NEAR_CACHE_SIZE: usize = 16 << 20;
const MIN_NEAR_CACHE_SIZE_PER_THREAD: usize = 64 << 10;

#[derive(Args)]
#[command(next_help_heading = "Hot keys (both let reads be stale)")]
pub struct HotKeyArgs {
    /// Keep hot values in this proxy for up to this long, such as 1s
    #[arg(long, value_name = "DURATION", value_parser = parsers::duration)]
    near_cache: Option<Duration>,
    /// Apply --near-cache only to keys with this prefix; repeat the flag or separate with commas
    #[arg(long, value_name = "PREFIX", value_delimiter = ',')]
    near_cache_prefix: Vec<String>,
    /// The cap on the near cache's memory, on top of --memory-limit [default: 16MiB]
    #[arg(long, value_name = "SIZE", value_parser = parsers::size)]
    near_cache_size: Option<usize>,
    /// Let the near cache also answer reads that return a cas: gets, and all binary reads
    #[arg(long)]
    near_cache_cas: bool,
    /// Spread reads of hot keys so that no member gets more than this times the mean; they may be
    /// 1-2 s stale
    #[arg(long, value_name = "FACTOR", value_parser = load_factor)]
    bounded_load: Option<f64>,
    /// Apply --bounded-load only to keys with this prefix; repeat the flag or separate with commas
    #[arg(long, value_name = "PREFIX", value_delimiter = ',')]
    bounded_load_prefix: Vec<String>,
}

fn load_factor(text: &str) -> Result<f64, ValueError> {
    match text.parse() {
        Ok(factor) if factor > 1.0 && factor <= 100.0 => Ok(factor),
        _ => Err(ValueError::Expected(
            "a number above 1 and up to 100, such as 1.25",
        )),
    }
}

impl HotKeyArgs {
    /// The settings for each of `threads` threads.
    pub fn settings(&self, threads: usize) -> Result<Option<HotSettings>, UsageError> {
        Ok(HotSettings::new(
            self.bounded_load()?,
            self.near_cache(threads)?,
        ))
    }

    fn bounded_load(&self) -> Result<Option<BoundedLoad>, UsageError> {
        let prefixes = self.bounded_load_prefix.clone();
        if self.bounded_load.is_none() && !prefixes.is_empty() {
            return Err(UsageError::new(
                "--bounded-load-prefix needs --bounded-load",
            ));
        }
        Ok(self
            .bounded_load
            .map(|factor| BoundedLoad { factor, prefixes }))
    }

    fn near_cache(&self, threads: usize) -> Result<Option<NearCacheSettings>, UsageError> {
        let prefixes = self.near_cache_prefix.clone();
        let has_options =
            self.near_cache_size.is_some() || !prefixes.is_empty() || self.near_cache_cas;
        if has_options && self.near_cache.is_none() {
            return Err(UsageError::new(
                "--near-cache-prefix, --near-cache-size and --near-cache-cas need --near-cache",
            ));
        }

        let size = self.near_cache_size.unwrap_or(DEFAULT_NEAR_CACHE_SIZE) / threads;
        if size < MIN_NEAR_CACHE_SIZE_PER_THREAD {
            return Err(UsageError::new(
                "--near-cache-size must be at least 64KiB per thread",
            ));
        }

        Ok(self.near_cache.map(|max_age| NearCacheSettings {
            max_age,
            prefixes,
            size,
            serves_cas: self.near_cache_cas,
        }))
    }
}
