//! TCP addresses to listen on and to connect to, where `localhost` means both loopback addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, io};

use socket2::{Domain, Socket, Type};
use tokio::net::TcpStream;
use tracing::info;

use super::tcp;

/// How many connections may wait to be accepted. The kernel lowers this to its own limit.
const BACKLOG: i32 = 4096;
const LOOPBACKS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::LOCALHOST),
    IpAddr::V6(Ipv6Addr::LOCALHOST),
];

#[derive(Debug, thiserror::Error)]
pub enum AddressError {
    #[error("expected HOST:PORT ({0})")]
    Invalid(io::Error),
    #[error("the host has no address")]
    NoAddress,
    #[error("{0}, or unix:PATH")]
    NeitherTcpNorUnix(Box<Self>),
}

/// A `HOST:PORT` that the user has given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TcpAddress {
    Socket(SocketAddr),
    /// A port on both loopback addresses. A pod's hosts file gives `localhost` two addresses, and
    /// some clients try only the first.
    Localhost(u16),
}

impl FromStr for TcpAddress {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if let Some(port) = text.strip_prefix("localhost:")
            && let Ok(port) = port.parse()
        {
            return Ok(Self::Localhost(port));
        }
        let addresses = text.to_socket_addrs().map_err(AddressError::Invalid)?;
        addresses
            .min()
            .map(Self::Socket)
            .ok_or(AddressError::NoAddress)
    }
}

impl fmt::Display for TcpAddress {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Socket(address) => address.fmt(f),
            Self::Localhost(port) => write!(f, "localhost:{port}"),
        }
    }
}

impl TcpAddress {
    /// The address for a use that needs a single one.
    pub fn first(self) -> SocketAddr {
        match self {
            Self::Socket(address) => address,
            Self::Localhost(port) => (Ipv4Addr::LOCALHOST, port).into(),
        }
    }

    /// Opens non-blocking listeners, leaving out a family that the host lacks. `localhost` also
    /// leaves out what `others` name.
    pub fn bind(self, others: &[Self]) -> io::Result<Vec<TcpListener>> {
        match self {
            Self::Socket(address) => Ok(vec![listen_on(address)?]),
            Self::Localhost(port) => listen_on_loopbacks(port, others),
        }
    }

    /// Connects to whatever listens here. A listener on every address is reached over loopback.
    pub async fn connect(self, timeout: Duration) -> io::Result<TcpStream> {
        if let Self::Socket(address) = self
            && !address.ip().is_unspecified()
        {
            return tcp::connect(address, timeout).await;
        }
        let [first, second] = LOOPBACKS.map(|ip| SocketAddr::new(ip, self.first().port()));
        match tcp::connect(first, timeout).await {
            Ok(stream) => Ok(stream),
            Err(error) => tcp::connect(second, timeout).await.map_err(|_| error),
        }
    }
}

/// Opens a non-blocking listener. On a host without IPv6, `[::]` stands for every IPv4 address.
pub fn listen_on(address: SocketAddr) -> io::Result<TcpListener> {
    match listen(address) {
        Err(error) if address.ip() == Ipv6Addr::UNSPECIFIED && lacks_family(&error) => {
            listen((Ipv4Addr::UNSPECIFIED, address.port()).into())
        }
        result => result,
    }
}

fn listen_on_loopbacks(mut port: u16, others: &[TcpAddress]) -> io::Result<Vec<TcpListener>> {
    let mut listeners = Vec::new();
    let mut missing = None;
    for ip in LOOPBACKS {
        if others.contains(&TcpAddress::Socket((ip, port).into())) {
            continue;
        }
        match listen((ip, port).into()) {
            Ok(listener) => {
                // Port 0 asks for any, and both must have the same.
                port = listener.local_addr()?.port();
                listeners.push(listener);
            }
            Err(error) if lacks_family(&error) => {
                info!(%ip, "not listening on a loopback address that this host lacks");
                missing = Some(error);
            }
            // Clients that try this address first would reach whatever holds it.
            Err(error) => return Err(io::Error::new(error.kind(), format!("{ip}: {error}"))),
        }
    }
    match missing {
        Some(error) if listeners.is_empty() => Err(error),
        _ => Ok(listeners),
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.ip() == Ipv6Addr::UNSPECIFIED {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Whether `error` says that the host has no IPv4, or no IPv6.
fn lacks_family(error: &io::Error) -> bool {
    use rustix::io::Errno;
    matches!(
        Errno::from_io_error(error),
        Some(Errno::ADDRNOTAVAIL | Errno::AFNOSUPPORT | Errno::PROTONOSUPPORT)
    )
}
