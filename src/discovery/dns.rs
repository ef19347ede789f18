//! Members from DNS: the targets of SRV records, or else the addresses of a name.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures::future::try_join_all;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::proto::rr::{Name, RData};
use tokio::time::sleep;

use super::endpoints::DEFAULT_PORT;
use super::error::SourceError;
use super::reporter::Reporter;
use crate::membership::{Identity, Listing, Member, Status};
use crate::time::jitter;

const REFRESH_INTERVAL: Duration = Duration::from_secs(4);

/// A name to look up, and the resolver to ask.
pub(super) struct DnsQuery {
    resolver: TokioResolver,
    name: Name,
    /// With a port, only address records are asked for.
    port: Option<u16>,
}

impl DnsQuery {
    /// `text` is `NAME` or `NAME:PORT`. Without a `server`, the system's resolvers are asked.
    pub fn new(text: &str, server: Option<SocketAddr>) -> Result<Self, SourceError> {
        let invalid = |why: &dyn std::fmt::Display| SourceError::InvalidDnsName {
            name: text.into(),
            cause: why.to_string(),
        };
        let (name, port) = match text.rsplit_once(':') {
            Some((name, port)) => (name, Some(port.parse().map_err(|why| invalid(&why))?)),
            None => (text, None),
        };
        let name = Name::from_str_relaxed(name).map_err(|why| invalid(&why))?;
        let builder = match server {
            Some(address) => {
                let mut server = NameServerConfig::udp_and_tcp(address.ip());
                for connection in &mut server.connections {
                    connection.port = address.port();
                }
                let config = ResolverConfig::from_name_servers(vec![server]);
                Ok(TokioResolver::builder_with_config(
                    config,
                    Default::default(),
                ))
            }
            None => TokioResolver::builder_tokio(),
        };
        let resolver = builder.and_then(|builder| builder.build());
        Ok(Self {
            resolver: resolver.map_err(|why| SourceError::NoResolver(why.to_string()))?,
            name,
            port,
        })
    }

    async fn members(&self) -> Result<Vec<Identity>, NetError> {
        self.resolver.clear_cache();
        if self.port.is_none()
            && let Some(members) = self.srv_members().await?
        {
            return Ok(members);
        }

        let port = self.port.unwrap_or(DEFAULT_PORT);
        let mut members = Vec::new();
        for ip in self.addresses(&self.name).await? {
            let address = SocketAddr::new(ip, port);
            members.push(Identity {
                name: address.to_string(),
                address,
            });
        }
        Ok(members)
    }

    /// The targets of the name's SRV records, or `None` if it has no such records.
    async fn srv_members(&self) -> Result<Option<Vec<Identity>>, NetError> {
        let lookup = match self.resolver.srv_lookup(self.name.clone()).await {
            Ok(lookup) => lookup,
            Err(error) if error.is_no_records_found() => return Ok(None),
            Err(error) => return Err(error),
        };
        let mut targets = Vec::new();
        for record in lookup.answers() {
            if let RData::SRV(service) = &record.data {
                targets.push(self.target(&record.name, &service.target, service.port));
            }
        }
        let members = try_join_all(targets).await?;
        Ok(Some(members.into_iter().flatten().collect()))
    }

    /// The addresses of `name`. They are of one family, so that a dual-stack member counts once.
    async fn addresses(&self, name: &Name) -> Result<Vec<IpAddr>, NetError> {
        let lookup = self.resolver.lookup_ip(name.clone()).await?;
        let mut addresses: Vec<_> = lookup.iter().collect();
        let any_v4 = addresses.iter().any(IpAddr::is_ipv4);
        addresses.retain(|address| address.is_ipv4() == any_v4);
        Ok(addresses)
    }

    /// The member that one SRV record names. A pod of a headless Service gets the name that
    /// `--service` would give it.
    async fn target(
        &self,
        service: &Name,
        target: &Name,
        port: u16,
    ) -> Result<Option<Identity>, NetError> {
        let full = target.to_lowercase().to_ascii();
        let host = match full.split_once('.') {
            Some((label, _)) if target.base_name().zone_of(service) => label,
            _ => full.trim_end_matches('.'),
        };
        let name = if port == DEFAULT_PORT {
            host.into()
        } else {
            format!("{host}:{port}")
        };
        let lowest = self.addresses(target).await?.into_iter().min();
        Ok(lowest.map(|ip| Identity {
            name,
            address: (ip, port).into(),
        }))
    }
}

pub(super) async fn watch(query: DnsQuery, reporter: Reporter) {
    // A certificate is for the name that the user gave, without an SRV name's service and protocol.
    let name = query.name.to_ascii();
    let labels: Vec<_> = name
        .split('.')
        .skip_while(|label| label.starts_with('_'))
        .collect();
    reporter.names.set_common(&labels.join("."));

    loop {
        match query.members().await {
            Ok(identities) => {
                let ready = |identity| {
                    let member = Member {
                        identity,
                        weight: 1,
                    };
                    (member, Status::Ready)
                };
                reporter.publish(Listing::new(identities.into_iter().map(ready)));
                reporter.confirm();
            }
            Err(error) if error.is_no_records_found() => {
                reporter.fail(format!("DNS has no records for {}", query.name));
            }
            Err(error) => reporter.fail(format!("cannot look up {}: {error}", query.name)),
        }
        sleep(jitter(REFRESH_INTERVAL)).await;
    }
}
