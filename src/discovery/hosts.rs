//! Members that the user names, whose hosts are resolved in the background.

use std::collections::{HashMap, HashSet};
use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;

use futures::future::join_all;
use serde::{Deserialize, Deserializer, de};
use tokio::net::lookup_host;
use tokio::time::sleep;

use super::error::{MAX_NAME_LENGTH, SourceError};
use super::reporter::Reporter;
use crate::membership::{Identity, Listing, MAX_MEMBERS, Member, Status};
use crate::security::HostNames;
use crate::time::jitter;

pub(super) const RESOLVE_INTERVAL: Duration = Duration::from_secs(10);
/// The address of a member whose host has never resolved. Nothing listens here, but the member keeps its keys, so that
/// proxies still agree.
const NOWHERE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a member with a name and an address")]
pub struct Host {
    #[serde(deserialize_with = "name")]
    name: String,
    #[serde(deserialize_with = "address")]
    address: String,
    #[serde(default = "one", deserialize_with = "weight")]
    weight: u32,
    #[serde(default)]
    leaving: bool,
}

fn one() -> u32 {
    1
}

fn name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    check_name(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    check_address(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

fn weight<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u32, D::Error> {
    std::num::NonZeroU32::deserialize(deserializer).map(u32::from)
}

fn check_name(name: &str) -> Result<String, SourceError> {
    // White space would be invisible, and would move the member's keys.
    if name.is_empty()
        || name.len() > MAX_NAME_LENGTH
        || name.chars().any(|c| c.is_control() || c.is_whitespace())
    {
        return Err(SourceError::InvalidName(name.into()));
    }
    Ok(name.into())
}

fn check_address(address: &str) -> Result<String, SourceError> {
    let is_host = |host: &str| {
        !host.is_empty()
            && host
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
    };
    let named = address
        .rsplit_once(':')
        .filter(|(host, _)| is_host(host))
        .and_then(|(_, port)| port.parse().ok());
    match address
        .parse::<SocketAddr>()
        .ok()
        .map(|address| address.port())
        .or(named)
    {
        Some(1..) => Ok(address.into()),
        _ => Err(SourceError::InvalidAddress(address.into())),
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostAndPort {
    /// An IPv6 address has no brackets here.
    pub host: String,
    pub port: u16,
}

impl FromStr for HostAndPort {
    type Err = SourceError;

    fn from_str(text: &str) -> Result<Self, SourceError> {
        let checked = check_address(text)?;
        let parse = |(host, port): (&str, &str)| {
            Some(Self {
                host: host.trim_matches(['[', ']']).into(),
                port: port.parse().ok()?,
            })
        };
        checked
            .rsplit_once(':')
            .and_then(parse)
            .ok_or(SourceError::InvalidAddress(text.into()))
    }
}

impl From<HostAndPort> for (String, u16) {
    fn from(HostAndPort { host, port }: HostAndPort) -> Self {
        (host, port)
    }
}

impl Host {
    pub fn new(name: &str, address: &str) -> Result<Self, SourceError> {
        Ok(Self {
            name: check_name(name)?,
            address: check_address(address)?,
            weight: 1,
            leaving: false,
        })
    }
}

impl FromStr for Host {
    type Err = SourceError;

    fn from_str(text: &str) -> Result<Self, SourceError> {
        let (name, address) = text.rsplit_once('=').ok_or(SourceError::InvalidMember)?;
        Self::new(name, address)
    }
}

pub(super) fn checked(hosts: Vec<Host>) -> Result<Vec<Host>, SourceError> {
    if hosts.len() > MAX_MEMBERS {
        return Err(SourceError::TooManyMembers(hosts.len()));
    }
    let mut names = HashSet::new();
    match hosts.iter().find(|host| !names.insert(&host.name)) {
        Some(host) => Err(SourceError::DuplicateName(host.name.clone())),
        None => Ok(hosts),
    }
}

/// Remembers each host's last address, for the times when DNS fails.
#[derive(Default)]
pub(super) struct Resolver(HashMap<String, SocketAddr>);

impl Resolver {
    /// The listing, and a host that did not resolve.
    pub async fn resolve(
        &mut self,
        hosts: &[Host],
        names: &HostNames,
    ) -> (Listing, Option<String>) {
        let lookups = join_all(hosts.iter().map(|host| lookup_host(host.address.as_str()))).await;
        let previous = std::mem::take(&mut self.0);
        let mut problem = None;
        let members = hosts.iter().zip(lookups).map(|(host, lookup)| {
            // The lowest address, so that every proxy and keeper picks the same.
            let address = lookup.map(Iterator::min).unwrap_or_else(|error| {
                problem = Some(format!(
                    "cannot resolve {} for member {}: {error}",
                    host.address, host.name
                ));
                None
            });
            let address = address
                .or(previous.get(&host.address).copied())
                .unwrap_or(NOWHERE);
            self.0.insert(host.address.clone(), address);
            let member = Member {
                identity: Identity {
                    name: host.name.clone(),
                    address,
                },
                weight: host.weight,
            };
            (
                member,
                if host.leaving {
                    Status::Leaving
                } else {
                    Status::Ready
                },
            )
        });
        let listing = Listing::new(members);
        names.add(
            self.0
                .iter()
                .filter_map(|(host, &address)| Some((address, host.rsplit_once(':')?.0))),
        );
        (listing, problem)
    }
}

pub(super) async fn watch(hosts: Vec<Host>, reporter: Reporter) {
    let mut resolver = Resolver::default();
    loop {
        let (listing, problem) = resolver.resolve(&hosts, &reporter.names).await;
        let pause = if problem.is_some() {
            RESOLVE_INTERVAL / 10
        } else {
            RESOLVE_INTERVAL
        };
        reporter.publish(listing);
        reporter.report(problem);
        sleep(jitter(pause)).await;
    }
}
