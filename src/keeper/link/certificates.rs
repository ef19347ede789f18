//! Has memcached read its certificate again when the keeper's copy changes. It never does so by itself.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;
use tracing::{debug, info, warn};

use super::port::Port;
use crate::clock;
use crate::keeper::memcached::MAX_IDLE_TIME;
use crate::net::Endpoint;
use crate::security::TlsServer;
use crate::time::Throttle;

const TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// Returns at once if the keeper has no certificate.
pub async fn renew(port: Arc<Port>, memcached: Endpoint) {
    let Some(server) = &port.server else { return };
    loop {
        let Err(error) = follow(server, &memcached).await;
        debug!(%error, "cannot tell memcached of new certificates");
        sleep(RETRY_DELAY).await;
    }
}

/// The connection is kept open, since after a change of CA no new one could be made until memcached has been told.
async fn follow(server: &TlsServer, memcached: &Endpoint) -> io::Result<Infallible> {
    let mut connection = memcached.connect(TIMEOUT).await?;
    let mut warnings = Throttle::default();
    // The files may have changed while the keeper was away, so memcached is told at the start too.
    let mut told = None;
    loop {
        let config = server.config();
        if told.as_ref().is_some_and(|told| Arc::ptr_eq(told, &config)) {
            connection.push("mn", None).line().await?;
        } else if let reply = connection
            .push("refresh_certs", None)
            .line()
            .await?
            .escape_ascii()
            .to_string()
            && reply != "OK"
        {
            if warnings.allows(&reply, clock::now()) {
                warn!(reply, "memcached cannot read its new certificate");
            }
            // Its error can have several lines. It may now take no new connection, so this one is brought back in step.
            connection.push("mn", None);
            while connection.line().await? != b"MN" {}
        } else if told.replace(config).is_some() {
            info!("memcached has read its new certificate");
        }
        sleep(MAX_IDLE_TIME).await;
    }
}
