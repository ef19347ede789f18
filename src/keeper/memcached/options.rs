//! The options of the keeper's memcached, and those with which it cannot keep its promises.

use std::collections::HashSet;
use std::io;
use std::time::Duration;

use tokio::time::sleep;
use tracing::{error, info};

use super::control::Pinning;
use crate::net::{Endpoint, Mismatch, diagnose};
use crate::protocol::reply::Garbled;
use crate::stats::Stats;

const TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_DELAY: Duration = Duration::from_millis(50);
const REFUSED_RETRY_DELAY: Duration = Duration::from_millis(500);
const MAX_LOGGED_ERRORS: usize = 8;
const OLDEST_VERSION: [u32; 3] = [1, 6, 18];

/// An option of memcached that rules a keeper out.
struct RuledOut {
    /// The line of `stats settings` that shows the option, and its value then.
    setting: &'static str,
    value: &'static str,
    option: &'static str,
    reason: &'static str,
}

const RULED_OUT: [RuledOut; 4] = [
    RuledOut {
        setting: "cas_enabled",
        value: "no",
        option: "-C",
        reason: "records change by compare-and-swap",
    },
    RuledOut {
        setting: "dump_enabled",
        value: "no",
        option: "-X",
        reason: "moving keys are found in its key dump",
    },
    RuledOut {
        setting: "lru_crawler",
        value: "no",
        option: "-o no_lru_crawler (or no_modern)",
        reason: "moving keys are found by its crawler",
    },
    RuledOut {
        setting: "evictions",
        value: "off",
        option: "-M",
        reason: "once it is full, it takes neither the record nor any copy",
    },
];

/// Why a memcached cannot be kept.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unsupported {
    #[error(
        "a keeper cannot work with a memcached that was started with {option}, \
         because {reason}: remove that option"
    )]
    Option {
        option: &'static str,
        reason: &'static str,
    },
    #[error("a keeper cannot work with memcached {0:?}: upgrade it to 1.6.18 or later")]
    Version(String),
    #[error(
        "a keeper cannot work with a memcached that was started with -Y \
         unless it has the password: set --member-auth-file"
    )]
    NoPassword,
    #[error("a keeper cannot work with a memcached that {0}")]
    Mismatch(Mismatch),
    #[error("--memcached is not a memcached")]
    Foreign,
}

/// The options of a memcached that a keeper must adapt to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemcachedOptions {
    pub max_item_size: usize,
    pub pinning: Pinning,
}

impl MemcachedOptions {
    /// Reads the options, and waits for as long as memcached does not answer.
    pub async fn inspect(memcached: &Endpoint) -> Result<Self, Unsupported> {
        let address = memcached.address;
        let mut logged = HashSet::new();
        loop {
            let error = match read_stats(memcached).await {
                Ok((general, settings)) => return Self::from_stats(&general, &settings),
                Err(error) => error,
            };
            let cause = error.get_ref().and_then(|inner| inner.downcast_ref());
            if cause == Some(&Garbled::Unauthenticated) {
                return Err(Unsupported::NoPassword);
            }

            let is_new = logged.len() < MAX_LOGGED_ERRORS && logged.insert(error.to_string());
            if error.kind() == io::ErrorKind::PermissionDenied {
                // The file with the certificate or the password may yet be mended.
                if is_new {
                    error!(%address, %error, "cannot use this keeper's memcached");
                }
                sleep(REFUSED_RETRY_DELAY).await;
                continue;
            }

            if is_new {
                info!(%address, %error, "waiting for memcached");
            }
            if let Some(mismatch) = diagnose(memcached).await {
                return Err(Unsupported::Mismatch(mismatch));
            }
            sleep(RETRY_DELAY).await;
        }
    }

    fn from_stats(general: &Stats, settings: &Stats) -> Result<Self, Unsupported> {
        let setting = |name| settings.get(name).map(String::as_str);
        let max_item_size = setting("item_size_max")
            .and_then(|size| size.parse().ok())
            .ok_or(Unsupported::Foreign)?;

        let version = general.get("version").ok_or(Unsupported::Foreign)?;
        if is_too_old(version) {
            return Err(Unsupported::Version(version.clone()));
        }
        for rule in RULED_OUT {
            if setting(rule.setting) == Some(rule.value) {
                return Err(Unsupported::Option {
                    option: rule.option,
                    reason: rule.reason,
                });
            }
        }
        if !matches!(setting("memory_file"), None | Some("" | "(null)")) {
            return Err(Unsupported::Option {
                option: "-e",
                reason: "after a restart it would serve old values",
            });
        }

        let pinning = if setting("temp_lru") == Some("yes") {
            Pinning::Always
        } else if setting("lru_maintainer_thread") == Some("yes") {
            Pinning::Briefly
        } else {
            Pinning::Never
        };
        Ok(Self {
            max_item_size,
            pinning,
        })
    }
}

/// A version without three numbers passes, since a build from a source archive calls itself
/// UNKNOWN.
fn is_too_old(version: &str) -> bool {
    let numbers: Vec<u32> = version
        .split(|character: char| !character.is_ascii_digit())
        .map_while(|digits| digits.parse().ok())
        .collect();
    numbers.len() >= 3 && numbers[..] < OLDEST_VERSION[..]
}

/// Returns the general statistics, and the settings.
async fn read_stats(memcached: &Endpoint) -> io::Result<(Stats, Stats)> {
    let mut connection = memcached.connect(TIMEOUT).await?;
    let general = connection.stats("stats").await?;
    let settings = connection.stats("stats settings").await?;
    Ok((general, settings))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_release_before_the_oldest_is_refused_by_its_number() {
        let inspect = |version: &str| {
            let general = Stats::from([("version".into(), version.into())]);
            let settings = Stats::from([("item_size_max".into(), "1048576".into())]);
            MemcachedOptions::from_stats(&general, &settings).map(drop)
        };
        assert_eq!(inspect("1.6.9"), Err(Unsupported::Version("1.6.9".into())));
        assert_eq!(
            ["1.6.18", "1.6.45_3_g2d51e36", "1.7.0", "UNKNOWN"].map(inspect),
            [const { Ok(()) }; 4]
        );
    }
}
