//! The flags that describe pools. They fill the types of [`crate::pools`], which checks them.

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::PossibleValue;
use clap::{Args, ValueEnum};

use super::config::{FileLists, parse_list};
use super::credentials::CredentialsArgs;
use super::output::UsageError;
use super::parsers;
use crate::discovery::{Family, Host, HostAndPort, Service};
use crate::engine::Settings;
use crate::pools::{OldCacheSpec, PlacementSpec, PoolSpec, PoolsSpec, ReplicaSpec, SourceSpec};
use crate::ring::{Hash, HashTag, Scheme};

/// The ids of the flags that name the members. Only one of them may be given.
pub const SOURCE_FLAGS: [&str; 6] = [
    "service",
    "members_file",
    "member",
    "dns",
    "config_endpoint",
    "replicas",
];

/// All of a proxy's pools. A change of the config file can alter these settings while it runs.
#[derive(Args)]
pub struct PoolsArgs {
    /// How long a member may make no progress before it counts as down
    #[arg(long, value_name = "DURATION", value_parser = parsers::duration)]
    #[arg(default_value = humantime::format_duration(Settings::DEFAULT_TIMEOUT).to_string())]
    timeout: Duration,
    /// Further pools, as a YAML list. Each has a name, prefixes, and its own source, placement,
    /// timeout and member-* keys
    #[arg(long, value_name = "YAML")]
    pools: Option<String>,
    /// Where this proxy runs. It reads from the replica of that zone
    #[arg(long)]
    zone: Option<String>,
    #[command(flatten)]
    members: MembersArgs,
    #[command(flatten)]
    placement: PlacementArgs,
    #[command(flatten)]
    old: OldCacheArgs,
    #[command(flatten)]
    credentials: CredentialsArgs,
}

impl PoolsArgs {
    /// Describes the pools. A list in a flag or a variable replaces the one in the file.
    pub fn spec(&self, file: FileLists) -> Result<PoolsSpec, UsageError> {
        let named = match &self.pools {
            Some(text) => parse_list(text).map_err(UsageError::new)?,
            None => file.pools,
        };
        let default = PoolSpec {
            placement: self.placement.spec(),
            credentials: self.credentials.spec(),
            timeout: Some(self.timeout),
            old: self.old.spec(),
            ..self.members.spec(file.replicas)?
        };

        Ok(PoolsSpec {
            default,
            named,
            zone: self.zone.clone(),
        })
    }
}

/// A cache's members: one source, or one for each replica.
#[derive(Args)]
pub struct MembersArgs {
    #[command(flatten)]
    source: SourceArgs,
    /// Whole copies of the cache, as a YAML list. Each has a zone and a source, and may be a
    /// standby
    #[arg(long, value_name = "YAML")]
    replicas: Option<String>,
}

impl MembersArgs {
    /// Describes a pool that has these members, and no other settings.
    pub fn spec(&self, file_replicas: Option<Vec<ReplicaSpec>>) -> Result<PoolSpec, UsageError> {
        let replicas = match &self.replicas {
            Some(text) => Some(parse_list(text).map_err(UsageError::new)?),
            None => file_replicas,
        };
        Ok(PoolSpec {
            source: self.source.spec(),
            replicas,
            ..PoolSpec::default()
        })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Members (give one source)")]
pub struct SourceArgs {
    /// A Kubernetes Service, watched in-cluster or through KUBECONFIG
    #[arg(long, value_name = "[NAMESPACE/]NAME")]
    service: Option<Service>,
    /// A YAML list of members, reloaded when it changes
    #[arg(long, value_name = "FILE")]
    members_file: Option<PathBuf>,
    /// A member, with :WEIGHT after it if that is not 1; repeat the flag or separate with commas
    #[arg(long, value_name = "NAME=HOST:PORT", value_delimiter = ',')]
    member: Vec<Host>,
    /// SRV records, or with a port address records, refreshed in the background
    #[arg(long, value_name = "NAME[:PORT]")]
    dns: Option<String>,
    /// The configuration endpoint of ElastiCache, or the discovery endpoint of Memorystore
    #[arg(long, value_name = "HOST:PORT")]
    config_endpoint: Option<HostAndPort>,
    /// The Service's port, by name or number [default: its only port, or 11211]
    #[arg(long, value_name = "NAME")]
    port_name: Option<String>,
    /// The address to use of a dual-stack pod
    #[arg(long, value_name = "FAMILY", default_value = "ipv4")]
    ip_family: Family,
    /// Watch the Service's core/v1 Endpoints instead of its EndpointSlices
    #[arg(long)]
    endpoints: bool,
    /// The server for --dns [default: from /etc/resolv.conf]
    #[arg(long, value_name = "IP:PORT")]
    dns_server: Option<SocketAddr>,
}

impl SourceArgs {
    pub fn spec(&self) -> SourceSpec {
        SourceSpec {
            service: self.service.clone(),
            members_file: self.members_file.clone(),
            members: self.member.clone(),
            dns: self.dns.clone(),
            config_endpoint: self.config_endpoint.clone(),
            port_name: self.port_name.clone(),
            ip_family: Some(self.ip_family),
            endpoints: Some(self.endpoints),
            dns_server: self.dns_server,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Placement (the same on every proxy and keeper)")]
pub struct PlacementArgs {
    /// How keys map to members
    #[arg(long, value_name = "SCHEME", default_value = "memring")]
    placement: Scheme,
    /// The hash of keys [default: the placement's own]
    #[arg(long)]
    hash: Option<Hash>,
    /// Virtual nodes per unit of weight, for the memring placement [default: 16384]
    #[arg(long, value_name = "N", value_parser = parsers::virtual_nodes)]
    virtual_nodes: Option<u32>,
    /// Hash only the part of a key between these two characters, such as "{}", or with
    /// "after:N" what follows its first N bytes
    #[arg(long, value_name = "CHARS")]
    hash_tag: Option<HashTag>,
}

impl PlacementArgs {
    pub fn spec(&self) -> PlacementSpec {
        PlacementSpec {
            scheme: Some(self.placement),
            hash: self.hash,
            virtual_nodes: self.virtual_nodes,
            hash_tag: self.hash_tag,
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Moving in from another cache (the same on every proxy and keeper)")]
pub struct OldCacheArgs {
    /// A member of that cache, as for --member. The keepers move its keys to the members of the
    /// source, and back if there are none
    #[arg(long, value_name = "NAME=HOST:PORT", value_delimiter = ',')]
    old_member: Vec<Host>,
    /// That cache's --placement
    #[arg(long, value_name = "SCHEME", hide_possible_values = true)]
    old_placement: Option<Scheme>,
    /// Its --hash
    #[arg(long, value_name = "HASH", hide_possible_values = true)]
    old_hash: Option<Hash>,
    /// Its --hash-tag
    #[arg(long, value_name = "CHARS")]
    old_hash_tag: Option<HashTag>,
}

impl OldCacheArgs {
    pub fn spec(&self) -> OldCacheSpec {
        OldCacheSpec {
            members: self.old_member.clone(),
            placement: PlacementSpec {
                scheme: self.old_placement,
                hash: self.old_hash,
                virtual_nodes: None,
                hash_tag: self.old_hash_tag,
            },
        }
    }
}

impl ValueEnum for Scheme {
    fn value_variants<'a>() -> &'a [Self] {
        &Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()).help(self.description()))
    }
}

impl ValueEnum for Hash {
    fn value_variants<'a>() -> &'a [Self] {
        &Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()))
    }
}

impl ValueEnum for Family {
    fn value_variants<'a>() -> &'a [Self] {
        &[Self::Ipv4, Self::Ipv6]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        let name = match self {
            Self::Ipv4 => "ipv4",
            Self::Ipv6 => "ipv6",
        };
        Some(PossibleValue::new(name))
    }
}
