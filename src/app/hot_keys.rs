//! The proxy's flags that trade freshness for hot keys.

use std::time::Duration;

use clap::Args;

use super::output::Usage;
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
    /// Spread reads of hot keys so that no member gets more than this times the mean; they may be 1-2 s stale
    #[arg(long, value_name = "FACTOR", value_parser = load_factor)]
    bounded_load: Option<f64>,
    /// Apply --bounded-load only to keys with this prefix; repeat the flag or separate with commas
    #[arg(long, value_name = "PREFIX", value_delimiter = ',')]
    bounded_load_prefix: Vec<String>,
}

fn load_factor(text: &str) -> Result<f64, ValueError> {
    text.parse()
        .ok()
        .filter(|&factor| factor > 1.0 && factor <= 100.0)
        .ok_or(ValueError::Expected(
            "a number above 1 and up to 100, such as 1.25",
        ))
}

impl HotKeyArgs {
    pub fn settings(&self, threads: usize) -> Result<Option<HotSettings>, Usage> {
        let size = self.near_cache_size.unwrap_or(DEFAULT_NEAR_CACHE_SIZE) / threads;
        if self.bounded_load.is_none() && !self.bounded_load_prefix.is_empty() {
            return Err(Usage::new("--bounded-load-prefix needs --bounded-load"));
        } else if self.near_cache.is_none()
            && (self.near_cache_size.is_some() || !self.near_cache_prefix.is_empty())
        {
            return Err(Usage::new(
                "--near-cache-prefix and --near-cache-size need --near-cache",
            ));
        } else if size < MIN_NEAR_CACHE_SIZE_PER_THREAD {
            return Err(Usage::new(
                "--near-cache-size must be at least 64KiB per thread",
            ));
        }
        Ok(HotSettings::new(
            self.bounded_load.map(|factor| BoundedLoad {
                factor,
                prefixes: self.bounded_load_prefix.clone(),
            }),
            self.near_cache.map(|max_age| NearCacheSettings {
                max_age,
                prefixes: self.near_cache_prefix.clone(),
                size,
            }),
        ))
    }
}
