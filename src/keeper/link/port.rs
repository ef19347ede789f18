//! Both ends of a connection to a keeper's port.
//!
//! With TLS or a password, the port admits only keepers of the same cache. With TLS, each side
//! shows its member's server certificate. The [`login`] comes after that.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use super::login::{self, permission_denied};
use crate::clock;
use crate::keeper::status::KeeperStatus;
use crate::net::{Connector, Credentials, Stream, start_tls, tcp};
use crate::security::{
    ClientCheck, FileError, HostNames, KeyPair, TlsClient, TlsServer, name_cause,
};
use crate::sync::lock;
use crate::time::Throttle;

/// The time in which a connection must get as far as its first line.
const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
/// The size of the buffer for the first lines. Later reads are larger, and so pass it by.
const HELLO_READ_SIZE: usize = 256;
/// The first byte of a TLS handshake. No line of the keepers starts with it.
const HANDSHAKE: u8 = 0x16;

/// The stages through which a running cache turns TLS on. Keepers of neighbouring stages work
/// together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsStage {
    /// Accept TLS and plain text, and connect in plain text.
    Offer,
    /// Accept TLS and plain text, and connect with TLS.
    Use,
    /// Accept only TLS, and connect with it.
    Require,
}

/// What a [`Port`] is opened with.
pub struct PortSettings {
    pub credentials: Credentials,
    /// The member's server certificate, which TLS needs.
    pub own: Option<KeyPair>,
    pub tls_stage: TlsStage,
    /// Whether a keeper that gives no password is admitted, while the cache is being given one.
    pub is_password_optional: bool,
}

/// The certificates and passwords with which a keeper makes and accepts connections.
pub struct Port {
    /// Reaches every member's memcached, this keeper's own included.
    pub connector: Connector,
    /// What `connector` was opened with.
    pub credentials: Credentials,
    /// The files of the member's certificate.
    pub(super) own: Option<KeyPair>,
    pub(super) server: Option<TlsServer>,
    client: Option<TlsClient>,
    needs_tls: bool,
    is_password_optional: bool,
    warnings: Mutex<Throttle>,
}

/// A connection from a keeper that has been admitted.
pub struct Accepted {
    pub stream: BufReader<Box<dyn Stream>>,
    /// The first line after any logins, not yet decoded.
    pub first_line: Vec<u8>,
}

impl Port {
    pub fn open(settings: PortSettings) -> Result<Self, FileError> {
        let mut credentials = settings.credentials;
        let names = Arc::<HostNames>::default();
        let mut server = None;
        let mut client = None;
        if let Some(tls) = &credentials.tls
            && let Some(own) = &settings.own
        {
            let check = ClientCheck::Member {
                ca: tls.ca.clone(),
                name: tls.name.clone(),
                names: names.clone(),
            };
            server = Some(TlsServer::open(own, check)?);
            client = Some(TlsClient::open(
                &tls.ca,
                Some(own),
                tls.name.clone(),
                names.clone(),
            )?);
        }
        if settings.tls_stage == TlsStage::Offer {
            credentials.tls = None;
            client = None;
        }

        Ok(Self {
            connector: Connector::open(&credentials, names)?,
            credentials,
            needs_tls: server.is_some() && settings.tls_stage == TlsStage::Require,
            own: settings.own,
            server,
            client,
            is_password_optional: settings.is_password_optional,
            warnings: Mutex::default(),
        })
    }

    /// Reads the files again if they have changed.
    pub fn refresh(&self) {
        self.connector.refresh();
        if let Some(client) = &self.client {
            client.refresh();
        }
        if let Some(server) = &self.server {
            // Asking for the configuration makes the server look at its files.
            server.config();
        }
    }

    /// Connects to the keeper of `member`, which listens at `keeper`.
    pub async fn connect(
        &self,
        member: SocketAddr,
        keeper: SocketAddr,
        timeout: Duration,
    ) -> io::Result<Box<dyn Stream>> {
        let stream = tcp::connect(keeper, timeout).await?;
        let mut stream = start_tls(stream, self.client.as_ref(), member, timeout).await?;
        if let Some(users) = self.connector.users() {
            login::log_in(&mut stream, &users, timeout).await?;
        }
        Ok(stream)
    }

    /// Returns `None` if the other side is refused, or has nothing to say.
    pub async fn accept(&self, stream: TcpStream, status: &KeeperStatus) -> Option<Accepted> {
        let peer = stream.peer_addr().ok()?;
        let error = match tcp::within(HELLO_TIMEOUT, self.admit(stream)).await {
            Ok(accepted) => return Some(accepted),
            Err(error) => name_cause(error),
        };

        if error.kind() == ErrorKind::PermissionDenied {
            status.connections_refused.fetch_add(1, Relaxed);
            if lock(&self.warnings).allows(&error.to_string(), clock::now()) {
                warn!(%peer, reason = %error, "refused a connection to the handoff port");
            }
        } else {
            debug!(%peer, %error, "a connection to the handoff port ended before its first line");
        }
        None
    }

    async fn admit(&self, stream: TcpStream) -> io::Result<Accepted> {
        stream.set_nodelay(true)?;
        let stream = self.accept_tls(stream).await?;
        let mut stream = BufReader::with_capacity(HELLO_READ_SIZE, stream);

        let users = self.connector.users();
        let needs_password = users.is_some() && !self.is_password_optional;
        let admits = |token: &[u8]| users.as_ref().is_none_or(|users| users.admits_token(token));
        let first_line = login::read_first_line(&mut stream, needs_password, admits).await?;
        Ok(Accepted { stream, first_line })
    }

    /// Answers the TLS handshake, if the other side begins with one.
    async fn accept_tls(&self, stream: TcpStream) -> io::Result<Box<dyn Stream>> {
        let mut first = [0];
        if stream.peek(&mut first).await? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }

        if first != [HANDSHAKE] {
            if self.needs_tls {
                return Err(permission_denied("it does not speak TLS"));
            }
            return Ok(Box::new(stream));
        }

        let Some(server) = &self.server else {
            return Err(permission_denied(
                "it speaks TLS, and this keeper has no --member-tls-ca",
            ));
        };
        let stream = TlsAcceptor::from(server.config()).accept(stream).await?;
        Ok(Box::new(stream))
    }
}
