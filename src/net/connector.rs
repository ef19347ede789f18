//! Opens connections to a pool's members, with its TLS settings and its password.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::{CertificateDer, ServerName};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::connection::{Connection, Stream};
use super::tcp;
use crate::security::{
    FileError, HostNames, KeyPair, LoginExchange, TlsClient, UserFile, Users, name_cause,
};

/// What a pool's members are reached with.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    pub tls: Option<TlsSettings>,
    pub auth_file: Option<PathBuf>,
}

/// How to speak TLS to the members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TlsSettings {
    pub ca: PathBuf,
    /// The client certificate, for members that want one.
    pub own: Option<KeyPair>,
    /// The name that every member's certificate must have, in place of discovery's names.
    pub name: Option<ServerName<'static>>,
    /// Takes the place of the port in each member's address.
    pub port: Option<NonZeroU16>,
}

/// [`Credentials`] whose files have been read. The default is plain text, with no password.
#[derive(Clone, Default)]
pub struct Connector {
    tls: Option<Arc<TlsClient>>,
    tls_port: Option<NonZeroU16>,
    users: Option<Arc<UserFile>>,
    pub names: Arc<HostNames>,
}

impl Connector {
    pub fn open(
        Credentials { tls, auth_file }: &Credentials,
        names: Arc<HostNames>,
    ) -> Result<Self, FileError> {
        let mut connector = Self {
            names,
            ..Self::default()
        };
        if let Some(tls) = tls {
            let names = connector.names.clone();
            let client = TlsClient::open(&tls.ca, tls.own.as_ref(), tls.name.clone(), names)?;
            connector.tls = Some(Arc::new(client));
            connector.tls_port = tls.port;
        }
        if let Some(path) = auth_file {
            connector.users = Some(Arc::new(UserFile::open(path)?));
        }
        Ok(connector)
    }

    pub fn tls(&self) -> Option<&TlsClient> {
        self.tls.as_deref()
    }

    pub fn users(&self) -> Option<Arc<Users>> {
        self.users.as_deref().map(UserFile::get)
    }

    /// Reads the files again if they have changed.
    pub fn refresh(&self) {
        if let Some(tls) = &self.tls {
            tls.refresh();
        }
        if let Some(users) = &self.users {
            users.get();
        }
    }

    /// Where to connect to reach `member`.
    pub(super) fn socket_address(&self, member: SocketAddr) -> SocketAddr {
        match self.tls_port {
            Some(port) => SocketAddr::new(member.ip(), port.get()),
            None => SocketAddr::new(member.ip(), member.port()),
        }
    }

    pub fn endpoint(&self, address: SocketAddr) -> Endpoint {
        Endpoint {
            address,
            connector: self.clone(),
        }
    }
}

/// One member, and the way to reach it.
#[derive(Clone)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub connector: Connector,
}

impl Endpoint {
    /// Opens a connection that is ready for commands.
    pub async fn connect(&self, timeout: Duration) -> io::Result<Connection> {
        let stream = self.open_stream(timeout).await?;
        let mut connection =
            Connection::new(stream, timeout).with_tls(self.connector.tls.is_some());
        if let Some(users) = self.connector.users() {
            connection.log_in(LoginExchange::new(users)).await?;
        }
        Ok(connection)
    }

    /// Replaces the socket of a `connection` that owes no reply.
    pub async fn reconnect(&self, connection: &mut Connection) -> io::Result<()> {
        connection.move_to(self.connect(connection.timeout()).await?);
        Ok(())
    }

    /// The certificate that the member shows, or `None` without TLS.
    pub async fn certificate(
        &self,
        timeout: Duration,
    ) -> io::Result<Option<CertificateDer<'static>>> {
        let Some(tls) = self.connector.tls() else {
            return Ok(None);
        };
        let stream = tcp::connect(self.connector.socket_address(self.address), timeout).await?;
        let (config, name) = tls.for_member(self.address);
        let stream = tcp::within(timeout, TlsConnector::from(config).connect(name, stream)).await?;
        let (_, session) = stream.get_ref();
        Ok(session.peer_certificates().and_then(<[_]>::first).cloned())
    }

    /// Opens a socket, with TLS if that is set, and gives no password on it.
    pub(super) async fn open_stream(&self, timeout: Duration) -> io::Result<Box<dyn Stream>> {
        let stream = tcp::connect(self.connector.socket_address(self.address), timeout).await?;
        start_tls(stream, self.connector.tls(), self.address, timeout).await
    }
}

/// Makes the handshake on `stream`, or returns it as it is if there is no `tls`. The other side's
/// certificate must be that of `member`.
pub async fn start_tls(
    stream: TcpStream,
    tls: Option<&TlsClient>,
    member: SocketAddr,
    timeout: Duration,
) -> io::Result<Box<dyn Stream>> {
    let Some(tls) = tls else {
        return Ok(Box::new(stream));
    };
    let (config, name) = tls.for_member(member);
    match tcp::within(timeout, TlsConnector::from(config).connect(name, stream)).await {
        Ok(stream) => Ok(Box::new(stream)),
        Err(error) if error.kind() == ErrorKind::TimedOut => Err(no_handshake()),
        Err(error) => Err(name_cause(error)),
    }
}

/// The error for a handshake that has timed out. A memcached without TLS takes the handshake for a
/// command, and may wait for the end of its line.
pub(super) fn no_handshake() -> io::Error {
    io::Error::new(
        ErrorKind::TimedOut,
        "did not answer the TLS handshake in time: is it running with -Z?",
    )
}
