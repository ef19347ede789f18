//! Finds the address at which others reach this keeper's memcached.
//!
//! The name alone does not say: a new pod can have the name of one that is still listed, or still
//! running.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tracing::warn;

use crate::discovery::Discovery;
use crate::keeper::memcached::record_reader::RecordReader;
use crate::keeper::settings::KeeperSettings;
use crate::membership::Identity;
use crate::net::Endpoint;

const READ_TIMEOUT: Duration = Duration::from_millis(500);
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// The pause between searches while the keeper has an identity that discovery contradicts.
const RECHECK_DELAY: Duration = Duration::from_secs(1);
/// The pause while nothing contradicts the identity. A new listing ends any pause.
const SETTLED_DELAY: Duration = Duration::from_secs(3600);
const WARN_AFTER: Duration = Duration::from_secs(10);

/// Sends this member's identity to `found`, now and whenever it changes. An address is this
/// member's if the keeper's own pulse, with `token`, can be read there.
pub async fn find(
    settings: KeeperSettings,
    token: u64,
    mut discovery: Discovery,
    found: watch::Sender<Option<Identity>>,
) {
    let began = Instant::now();
    let mut has_warned = false;
    loop {
        let current = found.borrow().clone();
        let listing = discovery.listings.borrow_and_update().clone();
        let listing = listing.unwrap_or_default();
        let mut candidates: Vec<_> = listing.identities().cloned().collect();
        if current.is_none() {
            // A restarted keeper carries on even if discovery is away, or no longer lists it.
            candidates.extend(recorded_identity(&settings.memcached).await);
        }
        candidates.retain(|identity| identity.name == settings.name);

        let is_settled = current
            .as_ref()
            .is_some_and(|me| candidates.is_empty() || candidates.contains(me));
        if !is_settled {
            for candidate in candidates {
                let endpoint = settings.memcached.connector.endpoint(candidate.address);
                if token_at(endpoint).await == Some(token) {
                    found.send_replace(Some(candidate));
                    break;
                }
            }
        }

        if found.borrow().is_none() && !has_warned && began.elapsed() >= WARN_AFTER {
            has_warned = true;
            warn!(
                name = settings.name,
                "no member of this name leads to this keeper's memcached: \
                 check --name and --memcached"
            );
        }

        let pause = if is_settled {
            SETTLED_DELAY
        } else if current.is_some() {
            RECHECK_DELAY
        } else {
            RETRY_DELAY
        };
        if let Ok(Err(_discovery_has_ended)) = timeout(pause, discovery.listings.changed()).await {
            return;
        }
    }
}

/// The member that the record in `memcached` names.
async fn recorded_identity(memcached: &Endpoint) -> Option<Identity> {
    let mut reader = RecordReader::new(memcached.clone(), READ_TIMEOUT);
    let (reading, _pulse) = reader.read().await.ok()?;
    let (published, _cas) = reading.item?;
    Some(published?.record.member)
}

/// The token of the pulse in `memcached`.
async fn token_at(memcached: Endpoint) -> Option<u64> {
    let mut reader = RecordReader::new(memcached, READ_TIMEOUT);
    let (_reading, pulse) = reader.read().await.ok()?;
    Some(pulse?.token)
}
