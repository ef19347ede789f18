//! Finds out what is wrong with a member that takes connections: why it answers nothing, or that
//! its address leads to several memcached.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use rustls::{ClientConfig, RootCertStore};
use tokio::io::AsyncReadExt;
use tokio_rustls::TlsConnector;

use super::connection::Connection;
use super::connector::Endpoint;
use super::tcp;
use crate::handoff::PULSE_KEY;
use crate::protocol::{Expect, MetaLine, MetaVerb};
use crate::security::provider;

const TIMEOUT: Duration = Duration::from_secs(1);
/// With so many new connections, a balancer that picks one of two servers at random is missed once
/// in 256 times.
const PROBE_CONNECTIONS: usize = 8;
const BINARY_NOOP: &[u8; 24] = b"\x80\x0a\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
const BINARY_RESPONSE: u8 = 0x81;
/// Padded to the length of a binary header, so that a member which expects one closes at once.
const TEXT_VERSION: &[u8; 24] = b"version               \r\n";

/// A way in which a member was started that does not fit the settings for reaching it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Mismatch {
    #[error(
        "was started with -B binary or -S, so it cannot speak text: \
         remove that option, and use -Y for a password"
    )]
    BinaryOnly,
    #[error("speaks TLS (memcached -Z): set member-tls-ca")]
    Tls,
}

/// Tries the member in each protocol. No password is sent, and with TLS set, nothing in plain text
/// either.
pub async fn diagnose(member: &Endpoint) -> Option<Mismatch> {
    if let Ok(Some(BINARY_RESPONSE)) = first_byte(member, BINARY_NOOP).await {
        return match first_byte(member, TEXT_VERSION).await {
            Ok(None) => Some(Mismatch::BinaryOnly),
            Ok(Some(_)) | Err(_) => None,
        };
    }
    if member.connector.tls().is_none() && shows_certificate(member).await.unwrap_or(false) {
        return Some(Mismatch::Tls);
    }
    None
}

/// The first byte of the reply to `request`, or `None` if the member closes the connection without
/// one.
async fn first_byte(member: &Endpoint, request: &[u8]) -> io::Result<Option<u8>> {
    let mut stream = member.open_stream(TIMEOUT).await?;
    tcp::send(&mut stream, request).await?;
    tcp::within(TIMEOUT, async { Ok(stream.read_u8().await.ok()) }).await
}

/// Begins a handshake that trusts nobody, and so must fail at the certificate.
async fn shows_certificate(member: &Endpoint) -> io::Result<bool> {
    let config = ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map_err(io::Error::other)?
        .with_root_certificates(RootCertStore::empty())
        .with_no_client_auth();
    let stream = tcp::connect(member.address, TIMEOUT).await?;
    let handshake =
        TlsConnector::from(Arc::new(config)).connect(member.address.ip().into(), stream);
    let error = tcp::within(TIMEOUT, handshake).await.err();
    let cause = error
        .as_ref()
        .and_then(|error| error.get_ref()?.downcast_ref());
    Ok(matches!(cause, Some(rustls::Error::InvalidCertificate(_))))
}

/// Whether connections to the member's address reach different memcached.
pub async fn has_several_servers(member: &Endpoint) -> io::Result<bool> {
    if is_serverless(member).await? {
        return Ok(false);
    }
    // A `stats reset` at the wrong moment looks the same, so the finding must repeat.
    Ok(reaches_another_server(member).await? && reaches_another_server(member).await?)
}

/// A serverless cache has many servers with the same keys. It knows the meta commands, except for
/// `me`, which would show their state.
async fn is_serverless(member: &Endpoint) -> io::Result<bool> {
    let mut connection = member.connect(TIMEOUT).await?;
    connection.push(MetaLine::debug(PULSE_KEY), None);
    if !connection.reply(Expect::Debug).await?.is_error() {
        return Ok(false);
    }
    connection.push(MetaLine::get(PULSE_KEY), None);
    let reply = connection.reply(Expect::Meta(MetaVerb::Get)).await?;
    Ok(!reply.is_error())
}

/// Asks one connection and new ones in turn. In containers all memcached may have the same pid, but
/// only a single one shows a count of bytes that never falls.
async fn reaches_another_server(member: &Endpoint) -> io::Result<bool> {
    let mut first = member.connect(TIMEOUT).await?;
    let mut last = read_marks(&mut first).await?;
    for _ in 0..PROBE_CONNECTIONS {
        let mut new = member.connect(TIMEOUT).await?;
        for connection in [&mut new, &mut first] {
            let marks = read_marks(connection).await?;
            if marks.pid != last.pid || marks.bytes_read < last.bytes_read {
                return Ok(true);
            }
            last = marks;
        }
    }
    Ok(false)
}

struct ServerMarks {
    pid: u64,
    bytes_read: u64,
}

async fn read_marks(connection: &mut Connection) -> io::Result<ServerMarks> {
    let [pid, bytes_read] = connection.counters(["pid", "bytes_read"]).await?;
    Ok(ServerMarks { pid, bytes_read })
}
