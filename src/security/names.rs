//! The names that the members' certificates must have.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Mutex;

use rustls::pki_types::ServerName;

use crate::membership::{Identity, MAX_MEMBERS};
use crate::sync::lock;

/// The host name of each member's address. Discovery fills this in, since rings and records have
/// only addresses.
#[derive(Debug, Default)]
pub struct HostNames(Mutex<Names>);

#[derive(Debug, Default)]
struct Names {
    common: Option<ServerName<'static>>,
    by_address: BTreeMap<SocketAddr, ServerName<'static>>,
}

fn parse(host: &str) -> Option<ServerName<'static>> {
    ServerName::try_from(host.trim_end_matches('.').to_owned()).ok()
}

impl HostNames {
    /// Sets the name of a source whose members all have the same.
    pub fn set_common(&self, host: &str) {
        lock(&self.0).common = parse(host);
    }

    /// Adds the host of each address. Earlier names are kept while there is room, because a member
    /// stays on the ring for a while after it is dropped.
    pub fn add<'a>(&self, hosts: impl IntoIterator<Item = (SocketAddr, &'a str)>) {
        let by_address = &mut lock(&self.0).by_address;
        if by_address.len() > 2 * MAX_MEMBERS {
            by_address.clear();
        }
        for (address, host) in hosts {
            by_address.insert(address, parse(host).unwrap_or(address.ip().into()));
        }
    }

    /// The name of the member at `address`. Without one, its certificate must have the IP address.
    pub(super) fn of(&self, address: SocketAddr) -> ServerName<'static> {
        let names = lock(&self.0);
        match names.common.as_ref().or(names.by_address.get(&address)) {
            Some(name) => name.clone(),
            None => address.ip().into(),
        }
    }

    /// The host name of `member`. In a source with a common name, that is what DNS calls the pod.
    pub fn host_of(&self, member: &Identity) -> Option<String> {
        let names = lock(&self.0);
        if let Some(common) = &names.common {
            let (pod, _port) = member.name.split_once(':').unwrap_or((&member.name, ""));
            return Some(format!("{pod}.{}", common.to_str()));
        }
        match names.by_address.get(&member.address)? {
            ServerName::DnsName(name) => Some(name.as_ref().into()),
            _ => None,
        }
    }

    /// Every name that some member has.
    pub(super) fn all(&self) -> Vec<ServerName<'static>> {
        let names = lock(&self.0);
        match &names.common {
            Some(common) => vec![common.clone()],
            None => names.by_address.values().cloned().collect(),
        }
    }
}
