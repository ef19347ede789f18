//! The options of the keeper's memcached, and those with which it cannot keep its promises.

pub mod batch;
pub mod control;
pub mod dump;
pub mod record_reader;

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::{error, info};

use self::control::Pinning;
use crate::net::{Connection, Endpoint, Meter, Mismatch, diagnose};
use crate::protocol::reply::Garbled;
use crate::stats::Stats;

/// With `-o idle_timeout`, memcached may have closed a connection that has been idle for longer.
pub const MAX_IDLE_TIME: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_DELAY: Duration = Duration::from_millis(50);
const REFUSED_RETRY_DELAY: Duration = Duration::from_millis(500);
const MAX_LOGGED_ERRORS: usize = 8;
const OLDEST_VERSION: [u32; 3] = [1, 6, 18];

/// A setting, its value that rules a keeper out, the option that sets it, and the reason.
const RULED_OUT: [(&str, &str, &str, &str); 4] = [
    (
        "cas_enabled",
        "no",
        "-C",
        "records change by compare-and-swap",
    ),
    (
        "dump_enabled",
        "no",
        "-X",
        "moving keys are found in its key dump",
    ),
    (
        "lru_crawler",
        "no",
        "-o no_lru_crawler (or no_modern)",
        "moving keys are found by its crawler",
    ),
    (
        "evictions",
        "off",
        "-M",
        "once it is full, it takes neither the record nor any copy",
    ),
];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unsupported {
    #[error(
        "a keeper cannot work with a memcached that was started with {option}, because {reason}: remove that option"
    )]
    Option {
        option: &'static str,
        reason: &'static str,
    },
    #[error("a keeper cannot work with memcached {0:?}: upgrade it to 1.6.18 or later")]
    Version(String),
    #[error(
        "a keeper cannot work with a memcached that was started with -Y unless it has the password: set --member-auth-file"
    )]
    NoPassword,
    #[error("a keeper cannot work with a memcached that {0}")]
    Mismatch(Mismatch),
    #[error("--memcached is not a memcached")]
    Foreign,
}

#[derive(Clone)]
pub struct Memcached {
    pub endpoint: Endpoint,
    pub options: Options,
    pub meter: Arc<Meter>,
}

impl Memcached {
    pub async fn connect(&self, timeout: Duration) -> io::Result<Connection> {
        Ok(self
            .endpoint
            .connect(timeout)
            .await?
            .metered(self.meter.clone()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Options {
    pub max_item_size: usize,
    pub pinning: Pinning,
}

impl Options {
    /// Waits until memcached answers.
    pub async fn inspect(memcached: &Endpoint) -> Result<Self, Unsupported> {
        let mut logged = HashSet::new();
        loop {
            let error = match read_stats(memcached).await {
                Ok((general, settings)) => return Self::from_stats(&general, &settings),
                Err(error) => error,
            };
            let is_new = logged.len() < MAX_LOGGED_ERRORS && logged.insert(error.to_string());
            if error.get_ref().and_then(|inner| inner.downcast_ref())
                == Some(&Garbled::Unauthenticated)
            {
                return Err(Unsupported::NoPassword);
            } else if error.kind() == io::ErrorKind::PermissionDenied {
                // The files may yet be mended.
                is_new.then(|| error!(address = %memcached.address, %error, "cannot use this keeper's memcached"));
                sleep(REFUSED_RETRY_DELAY).await;
                continue;
            }
            is_new.then(|| info!(address = %memcached.address, %error, "waiting for memcached"));
            match diagnose(memcached).await {
                Some(mismatch) => return Err(Unsupported::Mismatch(mismatch)),
                None => sleep(RETRY_DELAY).await,
            }
        }
    }

    fn from_stats(general: &Stats, settings: &Stats) -> Result<Self, Unsupported> {
        let setting = |name| settings.get(name).map(String::as_str);
        let max_item_size = setting("item_size_max")
            .and_then(|size| size.parse().ok())
            .ok_or(Unsupported::Foreign)?;
        let version = general.get("version").ok_or(Unsupported::Foreign)?;
        let numbers: Vec<u32> = version
            .split(|c: char| !c.is_ascii_digit())
            .map_while(|n| n.parse().ok())
            .collect();
        // A build from a source archive calls itself UNKNOWN.
        if numbers.len() >= 3 && numbers[..] < OLDEST_VERSION[..] {
            return Err(Unsupported::Version(version.clone()));
        }
        if let Some(&(.., option, reason)) = RULED_OUT
            .iter()
            .find(|(name, value, ..)| setting(name) == Some(value))
        {
            return Err(Unsupported::Option { option, reason });
        }
        if setting("memory_file").is_some_and(|path| !path.is_empty() && path != "(null)") {
            return Err(Unsupported::Option {
                option: "-e",
                reason: "after a restart it would serve old values",
            });
        }
        let pinning = match (setting("lru_maintainer_thread"), setting("temp_lru")) {
            (_, Some("yes")) => Pinning::Always,
            (Some("yes"), _) => Pinning::Briefly,
            _ => Pinning::Never,
        };
        Ok(Self {
            max_item_size,
            pinning,
        })
    }
}

async fn read_stats(memcached: &Endpoint) -> io::Result<(Stats, Stats)> {
    let mut connection = memcached.connect(TIMEOUT).await?;
    Ok((
        connection.stats("stats").await?,
        connection.stats("stats settings").await?,
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_before_the_oldest_is_refused_by_its_number() {
        let inspect = |version: &str| {
            let general = Stats::from([("version".into(), version.into())]);
            let settings = Stats::from([("item_size_max".into(), "1048576".into())]);
            Options::from_stats(&general, &settings).map(drop)
        };
        assert_eq!(inspect("1.6.9"), Err(Unsupported::Version("1.6.9".into())));
        assert_eq!(
            ["1.6.18", "1.6.45_3_g2d51e36", "1.7.0", "UNKNOWN"].map(inspect),
            [const { Ok(()) }; 4]
        );
    }
}
