//! Puts the config file's pools in force whenever it changes.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::ffi::OsString;
use std::fmt::Display;
use std::time::Duration;

use clap::{ArgMatches, Args, Command, FromArgMatches};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tracing::{error, info, warn};

use super::invocation::{Invocation, InvocationError};
use super::pools::PoolsArgs;
use crate::net::Proxy;
use crate::pools::{OpenError, PoolSet};
use crate::time::jitter;
use crate::yaml;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_DELAY: Duration = Duration::from_secs(5);

/// The values of flags as they were written, by the flags' ids.
type RawValues = BTreeMap<String, Vec<OsString>>;

/// Watches the config file of a running proxy.
pub struct Reloader {
    invocation: Invocation,
    file: yaml::Watch,
    /// The settings that only a restart changes, as they were at the start.
    fixed: RawValues,
}

impl Reloader {
    /// `matches` must have come from `file` as it is now.
    pub fn new(invocation: Invocation, file: yaml::Watch, matches: &ArgMatches) -> Self {
        let fixed = match matches.subcommand() {
            Some((_, matches)) => fixed_values(matches),
            None => RawValues::new(),
        };
        Self {
            invocation,
            file,
            fixed,
        }
    }

    /// Keeps `pools` in step with the file. `config_error` says why its content is not in force.
    pub async fn run(
        mut self,
        pools: &mut PoolSet,
        proxy: &Proxy,
        config_error: &watch::Sender<Option<String>>,
    ) -> Infallible {
        let mut retry_at = None;
        loop {
            sleep(POLL_INTERVAL).await;
            let has_changed = self.file.has_changed().await;
            let is_retry_due = retry_at.is_some_and(|at| Instant::now() >= at);
            if !has_changed && !is_retry_due {
                continue;
            }

            retry_at = None;
            let Err(error) = self.reload(pools, proxy).await else {
                config_error.send_replace(None);
                info!("reloaded the config file");
                continue;
            };

            // A Secret or a cache that the config names can arrive after it.
            if error.is::<OpenError>() {
                retry_at = Some(Instant::now() + jitter(RETRY_DELAY));
            }
            let problem = error.to_string();
            let before = config_error.send_replace(Some(problem.clone()));
            if before.as_ref() != Some(&problem) {
                error!(problem, "the last good config stays in force");
            }
        }
    }

    async fn reload(&self, pools: &mut PoolSet, proxy: &Proxy) -> anyhow::Result<()> {
        let text = self.file.text()?;
        // A file that is being written in place is empty for a moment. That must not send keys to
        // another pool.
        if text.trim().is_empty() {
            return Err(self.in_file("the file is empty: write `{}` if that is meant"));
        }

        let mut settings = match self.invocation.parse(Some(text)) {
            Ok(settings) => settings,
            Err(InvocationError::File(error)) => return Err(error.into()),
            Err(InvocationError::Arguments(error)) => return Err(self.in_file(error)),
        };
        let (_, matches) = settings.matches.remove_subcommand().unwrap_or_default();
        let spec = PoolsArgs::from_arg_matches(&matches)?.spec(settings.lists)?;
        let configs = spec.configs().map_err(|error| self.in_file(error))?;

        pools.apply(configs, proxy).await?;
        self.warn_of_fixed_changes(&fixed_values(&matches));
        Ok(())
    }

    fn in_file(&self, cause: impl Display) -> anyhow::Error {
        yaml::Error::content(self.file.path(), cause).into()
    }

    fn warn_of_fixed_changes(&self, now: &RawValues) {
        let ids: BTreeSet<_> = now.keys().chain(self.fixed.keys()).collect();
        for id in ids {
            if now.get(id) != self.fixed.get(id) {
                warn!(
                    key = id.replace('_', "-"),
                    "this setting has changed, and takes effect only at a restart"
                );
            }
        }
    }
}

/// The values of the flags that a reload does not apply.
fn fixed_values(matches: &ArgMatches) -> RawValues {
    let reloaded = PoolsArgs::augment_args(Command::new("pools"));

    let mut fixed = RawValues::new();
    for id in matches.ids() {
        // clap names a group of flags after its struct, so only a flag's id starts in lower case.
        let is_flag = id.as_str().starts_with(char::is_lowercase);
        let is_reloaded = reloaded.get_arguments().any(|arg| arg.get_id() == id);
        if is_flag && !is_reloaded {
            let values = matches.get_raw(id.as_str()).unwrap_or_default();
            fixed.insert(id.to_string(), values.map(Into::into).collect());
        }
    }
    fixed
}
