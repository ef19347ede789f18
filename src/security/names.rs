//! The names that the members' certificates must have.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Mutex;

use rustls::pki_types::ServerName;

use crate::membership::MAX_MEMBERS;
use crate::sync::lock;

/// Discovery fills this in, since rings and records have only addresses.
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
    /// For a source whose members all have one name.
    pub fn set_common(&self, host: &str) {
        lock(&self.0).common = parse(host);
    }

    /// Earlier names are kept while there is room, because a member stays on the ring for a while after it is dropped.
    pub fn add<'a>(&self, hosts: impl IntoIterator<Item = (SocketAddr, &'a str)>) {
        let by_address = &mut lock(&self.0).by_address;
        if by_address.len() > 2 * MAX_MEMBERS {
            by_address.clear();
        }
        by_address.extend(
            hosts
                .into_iter()
                .map(|(address, host)| (address, parse(host).unwrap_or(address.ip().into()))),
        );
    }

    pub(super) fn of(&self, address: SocketAddr) -> ServerName<'static> {
        let names = lock(&self.0);
        names
            .common
            .as_ref()
            .or(names.by_address.get(&address))
            .cloned()
            .unwrap_or(address.ip().into())
    }

    pub(super) fn all(&self) -> Vec<ServerName<'static>> {
        let names = lock(&self.0);
        names.common.clone().map_or_else(
            || names.by_address.values().cloned().collect(),
            |common| vec![common],
        )
    }
}
