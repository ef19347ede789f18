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
/// The address of a member whose host has never resolved. Nothing listens here, but the member
/// keeps its keys, so that proxies still agree.
const NOWHERE: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

/// A member as the user names it. Its address may have a host name in it.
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
    let has_bad_character = name.chars().any(|c| c.is_control() || c.is_whitespace());
    if name.is_empty() || name.len() > MAX_NAME_LENGTH || has_bad_character {
        return Err(SourceError::InvalidName(name.into()));
    }
    Ok(name.into())
}

fn check_address(address: &str) -> Result<String, SourceError> {
    match port_of(address) {
        Some(1..) => Ok(address.into()),
        Some(0) | None => Err(SourceError::InvalidAddress(address.into())),
    }
}

/// The port of `IP:PORT` or `HOST:PORT`, or `None` if `address` has neither form.
fn port_of(address: &str) -> Option<u16> {
    if let Ok(address) = address.parse::<SocketAddr>() {
        return Some(address.port());
    }
    let (host, port) = address.rsplit_once(':')?;
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    if host.is_empty() || !host.chars().all(is_allowed) {
        return None;
    }
    port.parse().ok()
}

/// A `HOST:PORT` that has been checked, and not resolved.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostAndPort {
    /// An IPv6 address has no brackets here.
    pub host: String,
    pub port: u16,
}

impl FromStr for HostAndPort {
    type Err = SourceError;

    fn from_str(text: &str) -> Result<Self, SourceError> {
        check_address(text)?;
        let invalid = || SourceError::InvalidAddress(text.into());
        let (host, port) = text.rsplit_once(':').ok_or_else(invalid)?;
        Ok(Self {
            host: host.trim_matches(['[', ']']).into(),
            port: port.parse().map_err(|_| invalid())?,
        })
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

    /// The `HOST:PORT` as the user has spelled it.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// The member's entry in a listing, once its host has resolved to `address`.
    fn listed_at(&self, address: SocketAddr) -> (Member, Status) {
        let member = Member {
            identity: Identity {
                name: self.name.clone(),
                address,
            },
            weight: self.weight,
        };
        let status = if self.leaving {
            Status::Leaving
        } else {
            Status::Ready
        };
        (member, status)
    }
}

impl FromStr for Host {
    type Err = SourceError;

    fn from_str(text: &str) -> Result<Self, SourceError> {
        let (name, rest) = text.rsplit_once('=').ok_or(SourceError::InvalidMember)?;
        if let Some((address, weight)) = rest.rsplit_once(':')
            && port_of(address).is_some()
            && let Ok(weight @ 1..) = weight.parse()
        {
            let host = Self::new(name, address)?;
            return Ok(Self { weight, ..host });
        }
        Self::new(name, rest)
    }
}

/// Refuses too many members, and two of one name.
pub(super) fn checked(hosts: Vec<Host>) -> Result<Vec<Host>, SourceError> {
    if hosts.len() > MAX_MEMBERS {
        return Err(SourceError::TooManyMembers(hosts.len()));
    }
    let mut names = HashSet::new();
    for host in &hosts {
        if !names.insert(&host.name) {
            return Err(SourceError::DuplicateName(host.name.clone()));
        }
    }
    Ok(hosts)
}

/// Resolves the members' hosts.
#[derive(Default)]
pub(super) struct Resolver {
    /// What each `HOST:PORT` last resolved to, for the times when DNS fails.
    addresses: HashMap<String, SocketAddr>,
}

impl Resolver {
    /// Returns the listing, and the problem if some host did not resolve. Each address's host is
    /// added to `names`.
    pub async fn resolve(
        &mut self,
        hosts: &[Host],
        names: &HostNames,
    ) -> (Listing, Option<String>) {
        let lookups = join_all(hosts.iter().map(|host| lookup_host(host.address.as_str()))).await;
        let previous = std::mem::take(&mut self.addresses);
        let mut problem = None;
        let mut members = Vec::new();
        for (host, lookup) in hosts.iter().zip(lookups) {
            let found = match lookup {
                // The lowest address is taken, so that every proxy and keeper picks the same.
                Ok(addresses) => addresses.min(),
                Err(error) => {
                    let Host { name, address, .. } = host;
                    problem = Some(format!(
                        "cannot resolve {address} for member {name}: {error}"
                    ));
                    None
                }
            };
            let last_known = previous.get(&host.address).copied();
            let address = found.or(last_known).unwrap_or(NOWHERE);
            self.addresses.insert(host.address.clone(), address);
            members.push(host.listed_at(address));
        }

        let hosts_by_address = self.addresses.iter().filter_map(|(text, &address)| {
            let (host, _port) = text.rsplit_once(':')?;
            Some((address, host))
        });
        names.add(hosts_by_address);
        (Listing::new(members), problem)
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
