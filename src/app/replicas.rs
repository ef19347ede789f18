//! The settings of a cache's replicas, which proxies and keepers share.

use clap::{ArgMatches, Args, Command, FromArgMatches};

use super::args::SourceArgs;
use super::config::Table;
use super::output::Usage;
use crate::discovery::Source;
use crate::pools::{self, ReplicaConfig};

/// One item of `replicas`.
#[derive(Args)]
struct RowArgs {
    #[arg(long)]
    zone: Option<String>,
    #[arg(long)]
    standby: bool,
    #[command(flatten)]
    source: SourceArgs,
}

fn replicas_of(
    rows: &[ArgMatches],
    outer: Option<&SourceArgs>,
    own_zone: Option<&str>,
) -> Result<Vec<(ReplicaConfig, Source)>, Usage> {
    let replica = |row| {
        let RowArgs {
            zone,
            standby,
            source,
        } = RowArgs::from_arg_matches(row).map_err(Usage::new)?;
        let source = outer.into_iter().fold(source, SourceArgs::inheriting);
        let zone = zone.ok_or_else(|| Usage::new("a replica needs a zone"))?;
        Ok((
            ReplicaConfig {
                is_local: own_zone == Some(&zone),
                zone,
                is_standby: standby,
            },
            source.required()?,
        ))
    };
    let replicas = rows.iter().map(replica).collect::<Result<Vec<_>, _>>()?;
    pools::check_each_replica(&replicas).map_err(Usage::new)?;
    Ok(replicas)
}

pub fn table() -> Table {
    let (row, check) = (
        RowArgs::augment_args(Command::new("replica")),
        |rows: &_| replicas_of(rows, None, None).map(drop),
    );
    Table {
        id: "replicas",
        first_key: "zone",
        row,
        tables: Vec::new(),
        check,
    }
}

/// A cache's members: one source, or one for each replica.
#[derive(Args, Clone)]
pub struct MembersArgs {
    #[command(flatten)]
    source: SourceArgs,
    /// Whole copies of the cache, as a YAML list. Each has a zone and a source, and may be a standby
    #[arg(long, value_name = "YAML")]
    replicas: Option<String>,
}

impl MembersArgs {
    pub fn is_given(&self) -> Result<bool, Usage> {
        Ok(self.replicas.is_some() || self.source.clone().optional()?.is_some())
    }

    /// One item for each pool.
    pub fn pools(
        self,
        own_zone: Option<&str>,
    ) -> Result<Vec<(Option<ReplicaConfig>, Source)>, Usage> {
        let Some(text) = self.replicas else {
            return Ok(vec![(None, self.source.required()?)]);
        };
        if self.source.clone().optional()?.is_some() {
            return Err(Usage::new(
                "give either replicas or a source, MEMRING_* variables included: each replica has its own",
            ));
        }
        let replicas = replicas_of(
            &table().parse(&text).map_err(Usage::new)?,
            Some(&self.source),
            own_zone,
        )?;
        pools::check_replicas(&replicas).map_err(Usage::new)?;
        Ok(replicas
            .into_iter()
            .map(|(replica, source)| (Some(replica), source))
            .collect())
    }
}
