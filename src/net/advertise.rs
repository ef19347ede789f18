//! Names the proxy as the only node of the cache, to a client that asks with `config get cluster`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::clock;
use crate::protocol::cluster::{ClusterConfig, Node};

/// What the proxy answers to `config get cluster`.
#[derive(Clone)]
pub struct Advertised {
    /// The time of the proxy's start. A proxy that replaces this one at another address then has a
    /// later version.
    version: u64,
    address: Option<(String, u16)>,
    /// The ports on which the proxy is reached at 127.0.0.1.
    loopback_ports: Vec<u16>,
}

impl Advertised {
    /// Without a host and port, each client is told the address that it has connected to.
    pub fn new(address: Option<(String, u16)>) -> Self {
        Self {
            version: clock::unix().as_secs(),
            address,
            loopback_ports: Vec::new(),
        }
    }

    pub fn with_loopback_ports(self, loopback_ports: Vec<u16>) -> Self {
        Self {
            loopback_ports,
            ..self
        }
    }

    /// ElastiCache's form has room only for IPv4, and some clients take nothing else. So a client
    /// whose `localhost` is ::1 is told of the other loopback address, if that works too.
    fn ip_for(&self, local: SocketAddr) -> IpAddr {
        let ip = local.ip().to_canonical();
        if ip.is_ipv6() && ip.is_loopback() && self.loopback_ports.contains(&local.port()) {
            return Ipv4Addr::LOCALHOST.into();
        }
        ip
    }

    /// The answer for a client that has connected to `local`. A client of a Unix socket has no such
    /// address, and may be told of no node.
    pub(super) fn cluster(&self, local: Option<SocketAddr>) -> ClusterConfig {
        let local = local.map(|local| (self.ip_for(local).to_string(), local.port()));
        let mut nodes = Vec::new();
        if let Some((host, port)) = self.address.clone().or(local) {
            // Some clients read only the host, and others only the address.
            let ip = host.clone();
            nodes.push(Node { host, ip, port });
        }
        ClusterConfig {
            version: self.version,
            nodes,
        }
    }
}
