//! The address of a keeper's memcached, which may be a name that comes to lead elsewhere.

use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use anyhow::anyhow;
use tokio::net::lookup_host;
use tokio::time::sleep;
use tracing::debug;

use super::parsers;
use crate::net::AddressError;

const RESOLVE_INTERVAL: Duration = Duration::from_secs(5);

/// The value of `--memcached`.
#[derive(Clone)]
pub struct MemcachedAddress {
    pub given: String,
    pub resolved: SocketAddr,
}

impl FromStr for MemcachedAddress {
    type Err = AddressError;

    fn from_str(text: &str) -> Result<Self, AddressError> {
        Ok(Self {
            given: text.into(),
            resolved: parsers::socket_address(text)?,
        })
    }
}

impl MemcachedAddress {
    /// Returns once the name no longer leads to the address that it had at the start. The memcached
    /// that it leads to then is another member, and needs a keeper that starts afresh.
    pub async fn moved(&self) -> anyhow::Error {
        let Self { given, resolved } = self;
        if given.parse::<SocketAddr>().is_ok() || given.starts_with("localhost:") {
            return std::future::pending().await;
        }
        loop {
            sleep(RESOLVE_INTERVAL).await;
            match lookup_host(given).await.map(Vec::from_iter) {
                Ok(addresses) if addresses.contains(resolved) => {}
                Ok(_) => return anyhow!("{given} is no longer at {resolved}: restart this keeper"),
                Err(error) => debug!(%error, "cannot resolve --memcached, so it stays as it is"),
            }
        }
    }
}
