//! Flags that several commands share.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use clap::builder::PossibleValue;
use clap::{Args, ValueEnum};
use serde::de::DeserializeOwned;
use tokio::net::UnixStream;

use super::output::Usage;
use crate::admin::{self, MemberFigures, RingReport};
use crate::discovery::{
    Family, Host, HostAndPort, NotOneSource, Selection, Service, Source, Sources,
};
use crate::net::{Address, AddressError, Connection, TcpAddress};
use crate::ring::{Hash, HashTag, Placement, Scheme};
use crate::security::{Login, UserFile, Users};

/// The ids of the flags of which exactly one is given.
pub const SOURCES: [&str; 6] = [
    "service",
    "members_file",
    "member",
    "dns",
    "config_endpoint",
    "replicas",
];

#[derive(Args, Clone)]
#[command(next_help_heading = "Members (give one source)")]
pub struct SourceArgs {
    /// A Kubernetes Service, watched in-cluster or through KUBECONFIG
    #[arg(long, value_name = "[NAMESPACE/]NAME")]
    service: Option<Service>,
    /// A YAML list of members, reloaded when it changes
    #[arg(long, value_name = "FILE")]
    members_file: Option<PathBuf>,
    /// A member; repeat the flag or separate with commas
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
    /// A replica takes the options of discovery that it does not set itself.
    pub fn inheriting(self, outer: &Self) -> Self {
        Self {
            port_name: self.port_name.or(outer.port_name.clone()),
            ip_family: if self.ip_family == Family::Ipv4 {
                outer.ip_family
            } else {
                self.ip_family
            },
            endpoints: self.endpoints || outer.endpoints,
            dns_server: self.dns_server.or(outer.dns_server),
            ..self
        }
    }

    pub fn optional(self) -> Result<Option<Source>, Usage> {
        let selection = Selection {
            port: self.port_name,
            family: self.ip_family,
        };
        let endpoints = self.endpoints;
        let service = self.service.map(|service| Service {
            selection,
            endpoints,
            ..service
        });
        let file = self.members_file;
        let members = self.member;
        match (Sources {
            service,
            file,
            members,
            dns: self.dns,
            dns_server: self.dns_server,
            config_endpoint: self.config_endpoint,
        })
        .only()
        {
            Ok(source) => Ok(Some(source)),
            Err(NotOneSource::None) => Ok(None),
            Err(NotOneSource::Several) => Err(Usage::new(
                "give only one of --service, --members-file, --member, --dns and --config-endpoint, MEMRING_* variables included",
            )),
        }
    }

    pub fn required(self) -> Result<Source, Usage> {
        self.optional()?.ok_or_else(|| {
            Usage::new("name the members with --service, --members-file, --member, --dns or --config-endpoint")
        })
    }
}

#[derive(Args)]
#[command(next_help_heading = "Placement (the same on every proxy and keeper)")]
pub struct PlacementArgs {
    /// How keys map to members
    #[arg(long, value_name = "SCHEME", default_value = "memring")]
    placement: Scheme,
    /// The hash of keys [default: xxh3; fnv1a_64 for twemproxy and modulo; md5 for libmemcached]
    #[arg(long)]
    hash: Option<Hash>,
    /// Virtual nodes per unit of weight, for the memring placement [default: 16384]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=65536))]
    virtual_nodes: Option<u32>,
    /// Hash only the part of a key between these two characters, such as "{}"
    #[arg(long, value_name = "CHARS")]
    hash_tag: Option<HashTag>,
}

impl PlacementArgs {
    pub fn placement(&self) -> Result<Placement, Usage> {
        Placement::new(self.placement, self.hash, self.virtual_nodes, self.hash_tag)
            .map_err(Usage::new)
    }
}

impl ValueEnum for Scheme {
    fn value_variants<'a>() -> &'a [Self] {
        &Self::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()).help(match self {
            Self::Memring => "Virtual nodes, with even shares and constant-time lookup",
            Self::Twemproxy => "twemproxy's `distribution: ketama`",
            Self::Libmemcached => {
                "libmemcached's weighted ketama; name each member HOST:PORT as the client did"
            }
            Self::Modulo => "twemproxy's `distribution: modula`",
        }))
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
        Some(PossibleValue::new(match self {
            Self::Ipv4 => "ipv4",
            Self::Ipv6 => "ipv6",
        }))
    }
}

/// Where a command finds a running proxy's data port. In the sidecar, the proxy's own variable says.
#[derive(Args)]
pub struct ProxyAddress {
    /// The proxy's address
    #[arg(
        long,
        value_name = "ADDRESS",
        value_delimiter = ',',
        default_value = "localhost:11211"
    )]
    listen: Vec<Address>,
    /// A file of user:password lines, for a proxy that wants a password
    #[arg(long, value_name = "FILE")]
    auth_file: Option<PathBuf>,
}

impl ProxyAddress {
    pub fn address(&self) -> Result<&Address, Usage> {
        self.listen
            .first()
            .ok_or_else(|| Usage::new("--listen needs an address"))
    }

    pub fn users(&self) -> Result<Option<Arc<Users>>, Usage> {
        Ok(self
            .auth_file
            .as_deref()
            .map(UserFile::open)
            .transpose()
            .map_err(Usage::new)?
            .map(|file| file.get()))
    }

    pub async fn connect(&self, timeout: Duration) -> anyhow::Result<Connection> {
        let address = self.address()?;
        let connection = match address {
            Address::Tcp(address) => address
                .connect(timeout)
                .await
                .map(|stream| Connection::new(stream, timeout)),
            Address::Unix(path) => UnixStream::connect(path)
                .await
                .map(|stream| Connection::new(stream, timeout)),
        };
        let mut connection = connection.with_context(|| {
            format!("cannot connect to {address}: is a proxy running, and is --listen right?")
        })?;
        if let Some(users) = self.users()? {
            connection
                .log_in(Login::new(users))
                .await
                .with_context(|| format!("cannot log in to {address}"))?;
        }
        Ok(connection)
    }
}

#[derive(Args)]
pub struct AdminAddress {
    /// The admin port of a proxy or a keeper
    #[arg(long, value_name = "ADDRESS", default_value = "localhost:11290")]
    admin: TcpAddress,
}

impl AdminAddress {
    pub async fn report(&self) -> anyhow::Result<RingReport> {
        self.get("ring").await
    }

    pub async fn member_figures(&self) -> anyhow::Result<MemberFigures> {
        self.get("members").await
    }

    async fn get<T: DeserializeOwned>(&self, what: &str) -> anyhow::Result<T> {
        let address = self.admin;
        let answer = async {
            anyhow::Ok(serde_json::from_slice(
                &admin::get(address, &format!("/{what}")).await?,
            )?)
        };
        let question = "is a proxy running, and is --admin right?";
        answer
            .await
            .with_context(|| format!("cannot read the {what} from {address}: {question}"))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum ValueError {
    #[error("{0}; write it like 400ms or 2m")]
    NotADuration(humantime::DurationError),
    #[error("expected {0}")]
    Expected(&'static str),
}

pub fn socket_address(text: &str) -> Result<SocketAddr, AddressError> {
    text.parse().map(TcpAddress::first)
}

pub fn duration(text: &str) -> Result<Duration, ValueError> {
    let duration = humantime::parse_duration(text).map_err(ValueError::NotADuration)?;
    let sensible = Duration::from_millis(1)..=Duration::from_secs(24 * 3600);
    sensible
        .contains(&duration)
        .then_some(duration)
        .ok_or(ValueError::Expected("between 1ms and 24h"))
}

pub fn size(text: &str) -> Result<usize, ValueError> {
    let size: bytesize::ByteSize = text
        .parse()
        .map_err(|_| ValueError::Expected("a size such as 64MiB"))?;
    usize::try_from(size.as_u64())
        .ok()
        .filter(|&bytes| bytes <= 1 << 40)
        .ok_or(ValueError::Expected("at most 1TiB"))
}
