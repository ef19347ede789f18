//! The settings of a proxy's pools. They are the ones that a change of the config file can alter while it runs.

use std::time::Duration;

use clap::{ArgMatches, Args, Command, FromArgMatches};

use super::args::{self, PlacementArgs};
use super::config::Table;
use super::credentials::MemberArgs;
use super::output::Usage;
use super::replicas::{self, MembersArgs};
use crate::engine::Settings;
use crate::pools::{self, DEFAULT_POOL, PoolConfig};

/// What the default pool has as flags, and every other one as keys.
#[derive(Args)]
struct CommonArgs {
    #[command(flatten)]
    members: MembersArgs,
    #[command(flatten)]
    placement: PlacementArgs,
    #[command(flatten)]
    member: MemberArgs,
}

impl CommonArgs {
    /// One pool, or one for each replica.
    fn configs(
        self,
        name: &str,
        prefixes: &[String],
        timeout: Duration,
        zone: Option<&str>,
    ) -> Result<Vec<PoolConfig>, Usage> {
        let placement = self.placement.placement()?;
        let credentials = self.member.credentials()?;
        let config = |(replica, source)| {
            let name = name.into();
            let prefixes = prefixes.into();
            let credentials = credentials.clone();
            PoolConfig {
                name,
                prefixes,
                replica,
                source,
                placement,
                timeout,
                credentials,
            }
        };
        Ok(self.members.pools(zone)?.into_iter().map(config).collect())
    }
}

#[derive(Args)]
pub struct PoolsArgs {
    /// How long a member may make no progress before it counts as down
    #[arg(long, value_name = "DURATION", default_value = humantime::format_duration(Settings::DEFAULT_TIMEOUT).to_string(), value_parser = args::duration)]
    timeout: Duration,
    /// Further pools, as a YAML list. Each has a name, prefixes, and its own source, placement, timeout and member-* keys
    #[arg(long, value_name = "YAML")]
    pools: Option<String>,
    /// Where this proxy runs. It reads from the replica of that zone
    #[arg(long)]
    zone: Option<String>,
    #[command(flatten)]
    default: CommonArgs,
}

/// One item of `pools`.
#[derive(Args)]
struct PoolArgs {
    #[arg(long)]
    name: Option<String>,
    #[arg(long)]
    prefixes: Vec<String>,
    #[arg(long, value_parser = args::duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    common: CommonArgs,
}

fn configs_of(
    rows: &[ArgMatches],
    default_timeout: Duration,
    zone: Option<&str>,
) -> Result<Vec<PoolConfig>, Usage> {
    let configs = |row| {
        let PoolArgs {
            name,
            prefixes,
            timeout,
            common,
        } = PoolArgs::from_arg_matches(row).map_err(Usage::new)?;
        let name = name.ok_or_else(|| Usage::new("a pool needs a name"))?;
        common.configs(&name, &prefixes, timeout.unwrap_or(default_timeout), zone)
    };
    let caches = rows.iter().map(configs).collect::<Result<Vec<_>, _>>()?;
    let firsts = caches.iter().filter_map(|configs| configs.first());
    pools::check(firsts.map(|config| (&*config.name, &config.prefixes[..]))).map_err(Usage::new)?;
    Ok(caches.concat())
}

pub fn table() -> Table {
    let check = |rows: &[ArgMatches]| configs_of(rows, Settings::DEFAULT_TIMEOUT, None).map(drop);
    let row = PoolArgs::augment_args(Command::new("pool"));
    Table {
        id: "pools",
        first_key: "name",
        row,
        tables: vec![replicas::table()],
        check,
    }
}

impl PoolsArgs {
    /// The default pool comes first. It is left out if it has no source, and there are others.
    pub fn configs(self) -> Result<Vec<PoolConfig>, Usage> {
        let rows = self
            .pools
            .map(|text| table().parse(&text))
            .transpose()
            .map_err(Usage::new)?;
        // The variable is empty in a pod whose zone Kubernetes does not tell.
        let zone = self.zone.as_deref().filter(|zone| !zone.is_empty());
        let mut configs = configs_of(&rows.unwrap_or_default(), self.timeout, zone)?;
        if configs.is_empty() || self.default.members.is_given()? {
            configs.splice(
                ..0,
                self.default
                    .configs(DEFAULT_POOL, &[], self.timeout, zone)?,
            );
        }
        Ok(configs)
    }
}
