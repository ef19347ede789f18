//! Follows the members of a cache in Kubernetes, a file, DNS or a managed cache.

mod config_endpoint;
mod dns;
mod endpoints;
mod error;
mod file;
mod hosts;
mod kubernetes;
mod moving;
mod reporter;

use std::net::SocketAddr;
use std::path::PathBuf;

use futures::FutureExt;
use futures::future::{BoxFuture, join3};

pub use self::endpoints::{Family, Selection};
pub use self::error::SourceError;
pub use self::hosts::{Host, HostAndPort};
pub use self::kubernetes::Service;
pub use self::moving::Follower;
use self::reporter::Reporter;
pub use self::reporter::{Discovery, Health};
use crate::net::Connector;

/// Where a pool's members are found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    Service(Service),
    File(PathBuf),
    Members(Vec<Host>),
    Dns {
        name: String,
        server: Option<SocketAddr>,
    },
    ConfigEndpoint(HostAndPort),
    /// The members of a cache that is being replaced, and the source of those that replace them.
    Moving {
        old: Vec<Host>,
        new: Box<Source>,
        follower: Follower,
    },
}

/// The sources that a user has named, of which there must be exactly one.
#[derive(Debug)]
pub struct Sources {
    pub service: Option<Service>,
    pub file: Option<PathBuf>,
    pub members: Vec<Host>,
    pub dns: Option<String>,
    pub dns_server: Option<SocketAddr>,
    pub config_endpoint: Option<HostAndPort>,
}

/// Why [`Sources`] are not a single source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotOneSource {
    None,
    Several,
}

impl Sources {
    pub fn only(self) -> Result<Source, NotOneSource> {
        let sources = [
            self.service.map(Source::Service),
            self.file.map(Source::File),
            (!self.members.is_empty()).then_some(Source::Members(self.members)),
            self.dns.map(|name| Source::Dns {
                name,
                server: self.dns_server,
            }),
            self.config_endpoint.map(Source::ConfigEndpoint),
        ];
        let mut sources = sources.into_iter().flatten();
        let source = sources.next().ok_or(NotOneSource::None)?;
        if sources.next().is_some() {
            return Err(NotOneSource::Several);
        }
        Ok(source)
    }
}

impl Source {
    /// Whether discovery asks a member, and so needs the members' TLS settings and password.
    pub fn uses_credentials(&self) -> bool {
        match self {
            Self::ConfigEndpoint(_) => true,
            Self::Moving { new, .. } => new.uses_credentials(),
            _ => false,
        }
    }

    /// Starts to follow the source. Fails only where a retry could not help. The returned future
    /// keeps the listing current, and never ends.
    pub async fn open(
        self,
        connector: &Connector,
    ) -> Result<(Discovery, BoxFuture<'static, ()>), SourceError> {
        let (reporter, discovery) = Reporter::channel(connector.names.clone());
        let task = match self {
            Self::Service(service) => {
                let client = kubernetes::connect().await?;
                let host = format!("{}.{}.svc", service.name, service.namespace(&client));
                reporter.names.set_common(&host);
                kubernetes::watch(client, service, reporter).boxed()
            }
            Self::File(path) => file::watch(file::MembersFile::open(path)?, reporter).boxed(),
            Self::Members(hosts) => hosts::watch(hosts::checked(hosts)?, reporter).boxed(),
            Self::ConfigEndpoint(endpoint) => {
                config_endpoint::watch(endpoint, connector.clone(), reporter).boxed()
            }
            Self::Dns { name, server } => {
                dns::watch(dns::DnsQuery::new(&name, server)?, reporter).boxed()
            }
            Self::Moving { old, new, follower } => {
                let (old, old_task) = Box::pin(Self::Members(old).open(connector)).await?;
                let (new, new_task) = Box::pin(new.open(connector)).await?;
                let task = moving::watch(old, new, follower, reporter);
                join3(old_task, new_task, task).map(drop).boxed()
            }
        };
        Ok((discovery, task))
    }
}
