//! Tells memcached to read its certificate again when the keeper's copy of it changes.
//!
//! memcached never does so by itself.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;
use tracing::{debug, info, warn};

use super::port::Port;
use crate::clock;
use crate::keeper::memcached::MAX_IDLE_TIME;
use crate::keeper::status::KeeperStatus;
use crate::net::{Connection, Endpoint};
use crate::security::{KeyPair, TlsServer};
use crate::time::Throttle;

const TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_secs(1);
const NO_OP: &str = "mn";
const NO_OP_REPLY: &[u8] = b"MN";

/// Keeps memcached on the latest certificate. Returns at once if the keeper has no certificate.
pub async fn renew(port: Arc<Port>, memcached: Endpoint, status: Arc<KeeperStatus>) {
    let Some((server, own)) = port.server.as_ref().zip(port.own.as_ref()) else {
        return;
    };
    loop {
        let Err(error) = follow(server, own, &memcached, &status).await;
        debug!(%error, "cannot tell memcached of new certificates");
        sleep(RETRY_DELAY).await;
    }
}

/// Keeps one connection open. After a change of CA, no new one could be made until memcached has
/// been told.
async fn follow(
    server: &TlsServer,
    own: &KeyPair,
    memcached: &Endpoint,
    status: &KeeperStatus,
) -> io::Result<Infallible> {
    let mut connection = memcached.connect(TIMEOUT).await?;
    let mut warnings = Throttle::default();
    // The files may have changed while the keeper was away, so memcached is told at the start too.
    let mut told = None;
    loop {
        let config = server.config();
        if told.as_ref().is_some_and(|told| Arc::ptr_eq(told, &config)) {
            // A command that does nothing keeps the connection from counting as idle.
            connection.push(NO_OP, None).line().await?;
        } else if let Some(reply) = ask_to_refresh(&mut connection).await? {
            if warnings.allows(&reply, clock::now()) {
                warn!(reply, "memcached cannot read its new certificate");
            }
            skip_rest_of_error(&mut connection).await?;
        } else {
            let is_outdated = shows_another(memcached, own).await;
            status.certificate_outdated.store(is_outdated, Relaxed);
            if is_outdated {
                warn!(
                    "memcached still shows its old certificate, as it does when the new one has \
                     another type of key: restart the cache before the old one expires"
                );
            } else if told.is_some() {
                info!("memcached has read its new certificate");
            }
            told = Some(config);
        }
        sleep(MAX_IDLE_TIME).await;
    }
}

/// Whether memcached shows another certificate than `own`. OpenSSL keeps one for each type of key,
/// and prefers some types to others.
async fn shows_another(memcached: &Endpoint, own: &KeyPair) -> bool {
    match memcached.certificate(TIMEOUT).await {
        Ok(shown) => shown.and_then(|shown| own.has_certificate(&shown)) == Some(false),
        // Whoever needs a new connection meets the same fault, and reports it.
        Err(error) => {
            debug!(%error, "cannot see memcached's certificate");
            false
        }
    }
}

/// Returns the first line of memcached's error, if it has one.
async fn ask_to_refresh(connection: &mut Connection) -> io::Result<Option<String>> {
    let line = connection.push("refresh_certs", None).line().await?;
    if line == b"OK" {
        return Ok(None);
    }
    Ok(Some(line.escape_ascii().to_string()))
}

/// Brings the connection back in step after an error of several lines. memcached may now take no
/// new connection.
async fn skip_rest_of_error(connection: &mut Connection) -> io::Result<()> {
    connection.push(NO_OP, None);
    while connection.line().await? != NO_OP_REPLY {}
    Ok(())
}
