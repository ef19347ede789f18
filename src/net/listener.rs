//! TCP and Unix listeners.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::{fmt, fs, io};

use mio::net::{TcpListener, UnixListener};
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};

use super::address::{AddressError, TcpAddress};
use super::socket::Socket;

/// Where a proxy listens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp(TcpAddress),
    Unix(PathBuf),
}

impl FromStr for Address {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        if let Some(path) = text.strip_prefix("unix:") {
            return Ok(Self::Unix(path.into()));
        }
        if text.starts_with('/') {
            return Ok(Self::Unix(text.into()));
        }
        text.parse()
            .map(Self::Tcp)
            .map_err(|error| AddressError::NeitherTcpNorUnix(Box::new(error)))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(f),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

/// A listening socket. A Unix socket's file is removed when this is dropped.
pub enum Listener {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// Listens on `address`. `all` has every address of the proxy, so that `localhost` does not
    /// repeat one of them.
    pub fn bind(address: &Address, all: &[Address]) -> io::Result<Vec<Self>> {
        match address {
            Address::Tcp(address) => {
                let mut others = Vec::new();
                for other in all {
                    if let Address::Tcp(other) = other {
                        others.push(*other);
                    }
                }
                let listeners = address.bind(&others)?;
                Ok(listeners
                    .into_iter()
                    .map(|listener| Self::Tcp(TcpListener::from_std(listener)))
                    .collect())
            }
            Address::Unix(path) => {
                remove_if_abandoned(path)?;
                Ok(vec![Self::Unix(UnixListener::bind(path)?, path.clone())])
            }
        }
    }

    pub fn address(&self) -> io::Result<Address> {
        match self {
            Self::Tcp(listener) => Ok(Address::Tcp(TcpAddress::Socket(listener.local_addr()?))),
            Self::Unix(_, path) => Ok(Address::Unix(path.clone())),
        }
    }

    pub(super) fn register(&self, registry: &Registry, token: Token) -> io::Result<()> {
        let fd = match self {
            Self::Tcp(listener) => listener.as_raw_fd(),
            Self::Unix(listener, _) => listener.as_raw_fd(),
        };
        registry.register(&mut SourceFd(&fd), token, Interest::READABLE)
    }

    /// Returns the new socket, and the address of its peer unless it is a Unix socket.
    pub(super) fn accept(&self) -> io::Result<(Socket, Option<SocketAddr>)> {
        match self {
            Self::Tcp(listener) => {
                let (stream, peer) = listener.accept()?;
                // This fails only on a connection that is already gone, which the first read finds
                // out.
                let _ = stream.set_nodelay(true);
                Ok((stream.into(), Some(peer)))
            }
            Self::Unix(listener, _) => Ok((listener.accept()?.0.into(), None)),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            let _ = fs::remove_file(path);
        }
    }
}

/// Removes a socket that nothing listens on. Any other file is somebody's, and stays.
fn remove_if_abandoned(path: &Path) -> io::Result<()> {
    let is_socket =
        fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket
        && let Err(error) = UnixStream::connect(path)
        && error.kind() == io::ErrorKind::ConnectionRefused
    {
        fs::remove_file(path)?;
    }
    Ok(())
}
