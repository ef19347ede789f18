//! Where a keeper listens for the others.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use anyhow::Context;
use tokio::net::TcpListener;

use crate::keeper::settings::KeeperSettings;

pub struct HandoffListener {
    pub socket: TcpListener,
    pub port: u16,
    /// The address that the others must connect to, unless that is the member's.
    pub remote_ip: Option<IpAddr>,
}

impl HandoffListener {
    /// Listens for the keeper of the member at `member`.
    pub async fn bind(member: SocketAddr, settings: &KeeperSettings) -> anyhow::Result<Self> {
        // A keeper that reaches its memcached by another address than the others do is beside it,
        // and may be behind a forwarded port.
        let is_remote = settings.memcached.address == member && !is_local(member.ip());
        let ip = match settings.handoff_ip {
            Some(ip) => ip,
            None if is_remote => own_ip_towards(member)?,
            None => member.ip(),
        };

        let address = SocketAddr::new(ip, settings.handoff_port);
        let socket = TcpListener::bind(address).await.with_context(|| {
            format!("cannot listen for handoffs on {address}: set --handoff-listen")
        })?;
        Ok(Self {
            port: socket.local_addr()?.port(),
            remote_ip: (is_remote && !ip.is_unspecified()).then_some(ip),
            socket,
        })
    }
}

fn is_local(ip: IpAddr) -> bool {
    let bound = UdpSocket::bind((ip, 0));
    !bound.is_err_and(|error| error.kind() == ErrorKind::AddrNotAvailable)
}

/// The address from which this host reaches `member`. Connecting a UDP socket sends nothing.
fn own_ip_towards(member: SocketAddr) -> anyhow::Result<IpAddr> {
    let any = match member {
        SocketAddr::V4(_) => IpAddr::from(Ipv4Addr::UNSPECIFIED),
        SocketAddr::V6(_) => IpAddr::from(Ipv6Addr::UNSPECIFIED),
    };
    let socket = UdpSocket::bind((any, 0))?;
    let connected = socket.connect(member);
    connected.context("cannot find this keeper's own address: set --handoff-listen")?;
    Ok(socket.local_addr()?.ip())
}
