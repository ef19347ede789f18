//! Puts the config file's pools in force whenever it changes.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::ffi::OsString;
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

type Values = BTreeMap<String, Vec<OsString>>;

pub struct Reloader {
    invocation: Invocation,
    file: yaml::Watch,
    /// The settings that only a restart changes, as they were at the start.
    fixed: Values,
}

impl Reloader {
    /// `matches` came from `file` as it is now.
    pub fn new(invocation: Invocation, file: yaml::Watch, matches: &ArgMatches) -> Self {
        Self {
            invocation,
            file,
            fixed: matches
                .subcommand()
                .map(|(_, matches)| fixed_values(matches))
                .unwrap_or_default(),
        }
    }

    pub async fn run(
        mut self,
        pools: &mut PoolSet,
        proxy: &Proxy,
        problem: &watch::Sender<Option<String>>,
    ) -> Infallible {
        let mut retry_at = None;
        loop {
            sleep(POLL_INTERVAL).await;
            if !self.file.has_changed().await && retry_at.is_none_or(|at| Instant::now() < at) {
                continue;
            }
            let result = self.reload(pools, proxy).await;
            // A Secret or a cache that the config names can arrive after it.
            retry_at = result
                .as_ref()
                .is_err_and(|error| error.is::<OpenError>())
                .then(|| Instant::now() + jitter(RETRY_DELAY));
            let message = result.err().map(|error| error.to_string());
            match (problem.send_replace(message.clone()), message) {
                (_, None) => info!("reloaded the config file"),
                (before, Some(problem)) if before.as_ref() != Some(&problem) => {
                    error!(problem, "the last good config stays in force")
                }
                _ => {}
            }
        }
    }

    async fn reload(&self, pools: &mut PoolSet, proxy: &Proxy) -> anyhow::Result<()> {
        let in_file = |cause: &dyn std::fmt::Display| yaml::Error::content(self.file.path(), cause);
        // A file that is being written in place is empty for a moment. That must not send keys to another pool.
        if self.file.text()?.trim().is_empty() {
            return Err(in_file(&"the file is empty: write `{}` if that is meant").into());
        }
        let mut settings = match self.invocation.parse(Some(self.file.text()?)) {
            Ok(settings) => settings,
            Err(InvocationError::File(error)) => return Err(error.into()),
            Err(InvocationError::Arguments(error)) => return Err(in_file(&error).into()),
        };
        let (_, matches) = settings.matches.remove_subcommand().unwrap_or_default();
        let spec = PoolsArgs::from_arg_matches(&matches)?.spec(settings.lists)?;
        let configs = spec.configs().map_err(|error| in_file(&error))?;
        pools.apply(configs, proxy).await?;
        let now = fixed_values(&matches);
        let changed = now
            .keys()
            .chain(self.fixed.keys())
            .filter(|&id| now.get(id) != self.fixed.get(id));
        for key in BTreeSet::from_iter(changed) {
            warn!(
                key = key.replace('_', "-"),
                "this setting has changed, and takes effect only at a restart"
            );
        }
        Ok(())
    }
}

fn fixed_values(matches: &ArgMatches) -> Values {
    let reloaded = PoolsArgs::augment_args(Command::new("pools"));
    // The ids of groups of flags start with a capital.
    let is_fixed = |id: &&str| {
        id.starts_with(char::is_lowercase) && reloaded.get_arguments().all(|arg| arg.get_id() != id)
    };
    let ids = matches.ids().map(|id| id.as_str()).filter(is_fixed);
    ids.map(|id| {
        (
            id.into(),
            matches
                .get_raw(id)
                .into_iter()
                .flatten()
                .map(Into::into)
                .collect(),
        )
    })
    .collect()
}
