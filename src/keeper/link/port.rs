//! Both ends of a connection to a keeper's port. With TLS or a password, it admits only keepers of the same cache.
//!
//! With TLS, each side shows its member's server certificate. With a password, the connecting side then sends
//! `login USER PASSWORD` lines, each answered by `+` or `-`. A keeper that has no password accepts any.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tracing::{debug, warn};

use super::transfer::{ACK, MAX_HELLO_LENGTH};
use crate::clock;
use crate::keeper::status::KeeperStatus;
use crate::net::{Connector, Credentials, Stream, start_tls, tcp};
use crate::security::{
    ClientCheck, FileError, HostNames, KeyPair, TlsClient, TlsServer, name_cause,
};
use crate::sync::lock;
use crate::time::Throttle;

const HELLO_TIMEOUT: Duration = Duration::from_secs(5);
const LOGIN: &[u8] = b"login ";
const REFUSED: u8 = b'-';
const MAX_LOGINS: usize = 8;
/// The first byte of a TLS handshake. No line of the keepers starts with it.
const HANDSHAKE: u8 = 0x16;

/// A running cache goes through these in turn. Keepers of neighbouring stages work together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsStage {
    /// Accept both, and connect in plain text.
    Offer,
    /// Accept both, and connect with TLS.
    Use,
    Require,
}

pub struct PortSettings {
    pub credentials: Credentials,
    /// The member's server certificate. It is needed with TLS.
    pub own: Option<KeyPair>,
    pub tls_stage: TlsStage,
    pub is_password_optional: bool,
}

pub struct Port {
    /// For every member's memcached, this keeper's own included.
    pub connector: Connector,
    /// What that was opened with.
    pub credentials: Credentials,
    pub server: Option<TlsServer>,
    client: Option<TlsClient>,
    needs_tls: bool,
    is_password_optional: bool,
    warnings: Mutex<Throttle>,
}

type Accepted = (BufReader<Box<dyn Stream>>, Vec<u8>);

fn refusal(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::PermissionDenied, cause)
}

impl Port {
    pub fn open(
        PortSettings {
            mut credentials,
            own,
            tls_stage,
            is_password_optional,
        }: PortSettings,
    ) -> Result<Self, FileError> {
        let names = std::sync::Arc::<HostNames>::default();
        let mut server = None;
        let mut client = None;
        if let Some((tls, own)) = credentials.tls.as_ref().zip(own.as_ref()) {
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
        if tls_stage == TlsStage::Offer {
            credentials.tls = None;
            client = None;
        }
        let connector = Connector::open(&credentials, names)?;
        let needs_tls = server.is_some() && tls_stage == TlsStage::Require;
        Ok(Self {
            connector,
            credentials,
            server,
            client,
            needs_tls,
            is_password_optional,
            warnings: Mutex::default(),
        })
    }

    /// Reads the files again if they have changed.
    pub fn refresh(&self) {
        self.connector.refresh();
        self.client.iter().for_each(TlsClient::refresh);
        self.server.iter().for_each(|server| _ = server.config());
    }

    /// Connects to the keeper of `member`, which listens on `port`.
    pub async fn connect(
        &self,
        member: SocketAddr,
        port: u16,
        timeout: Duration,
    ) -> io::Result<Box<dyn Stream>> {
        let stream = tcp::connect((member.ip(), port).into(), timeout).await?;
        let mut stream = start_tls(stream, self.client.as_ref(), member, timeout).await?;
        let Some(users) = self.connector.users() else {
            return Ok(stream);
        };
        for token in users.tokens().take(MAX_LOGINS) {
            tcp::send(&mut stream, &[LOGIN, token, b"\n"].concat()).await?;
            if tcp::within(timeout, stream.read_u8())
                .await
                .map_err(name_cause)?
                == ACK
            {
                return Ok(stream);
            }
        }
        Err(refusal(
            "its keeper refused every password in the auth file",
        ))
    }

    /// Returns the stream, read through a buffer of `capacity`, and its first line. It is `None` if the other side is
    /// refused, or has nothing to say.
    pub async fn accept(
        &self,
        stream: TcpStream,
        capacity: usize,
        status: &KeeperStatus,
    ) -> Option<Accepted> {
        let peer = stream.peer_addr().ok()?;
        match tcp::within(HELLO_TIMEOUT, self.admit(stream, capacity))
            .await
            .map_err(name_cause)
        {
            Ok(accepted) => return Some(accepted),
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                status.connections_refused.fetch_add(1, Relaxed);
                if lock(&self.warnings).allows(&error.to_string(), clock::now()) {
                    warn!(%peer, reason = %error, "refused a connection to the handoff port");
                }
            }
            Err(error) => {
                debug!(%peer, %error, "a connection to the handoff port ended before its first line")
            }
        }
        None
    }

    async fn admit(&self, stream: TcpStream, capacity: usize) -> io::Result<Accepted> {
        stream.set_nodelay(true)?;
        let mut first = [0];
        if stream.peek(&mut first).await? == 0 {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        let stream: Box<dyn Stream> = match (&self.server, first == [HANDSHAKE]) {
            (Some(server), true) => {
                Box::new(TlsAcceptor::from(server.config()).accept(stream).await?)
            }
            (None, true) => {
                return Err(refusal(
                    "it speaks TLS, and this keeper has no --member-tls-ca",
                ));
            }
            _ if self.needs_tls => return Err(refusal("it does not speak TLS")),
            _ => Box::new(stream),
        };
        let mut stream = BufReader::with_capacity(capacity, stream);
        let users = self.connector.users();
        let mut is_admitted = users.is_none() || self.is_password_optional;
        let mut has_failed = false;
        for _ in 0..=MAX_LOGINS {
            let mut line = Vec::new();
            let read = (&mut stream)
                .take(MAX_HELLO_LENGTH)
                .read_until(b'\n', &mut line)
                .await;
            let Some(token) = line
                .strip_prefix(LOGIN)
                .and_then(|rest| rest.strip_suffix(b"\n"))
            else {
                return match read {
                    _ if has_failed => break,
                    Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
                    Ok(_) if is_admitted => Ok((stream, line)),
                    Ok(_) => Err(refusal("it gave no password")),
                    Err(error) => Err(error),
                };
            };
            is_admitted = users.as_ref().is_none_or(|users| users.admits_token(token));
            has_failed = !is_admitted;
            tcp::send(&mut stream, &[if is_admitted { ACK } else { REFUSED }]).await?;
        }
        Err(refusal("it gave a wrong password"))
    }
}
