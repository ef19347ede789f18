//! Finds the address at which others reach this keeper's memcached.
//!
//! The name alone does not say: a new pod can have the name of one that is still listed, or still running.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout};
use tracing::warn;

use crate::discovery::Discovery;
use crate::keeper::memcached::record_reader::RecordReader;
use crate::keeper::settings::Settings;
use crate::membership::Identity;

const READ_TIMEOUT: Duration = Duration::from_millis(500);
const RETRY_DELAY: Duration = Duration::from_millis(100);
const WARN_AFTER: Duration = Duration::from_secs(10);

/// Sends this member's identity to `found`, now and whenever it changes. An address is this member's if the keeper's
/// own pulse, with `token`, can be read there.
pub async fn find(
    settings: Settings,
    token: u64,
    mut discovery: Discovery,
    found: watch::Sender<Option<Identity>>,
) {
    let mut warn_at = Some(Instant::now() + WARN_AFTER);
    loop {
        let current = found.borrow().clone();
        let listing = discovery
            .listings
            .borrow_and_update()
            .clone()
            .unwrap_or_default();
        let mut candidates: Vec<_> = listing.identities().cloned().collect();
        if current.is_none() {
            // A restarted keeper carries on even if discovery is away, or no longer lists it.
            let own = RecordReader::new(settings.memcached.clone(), READ_TIMEOUT)
                .read()
                .await
                .ok()
                .and_then(|(own, _)| own.item?.0);
            candidates.extend(own.map(|published| published.record.member));
        }
        candidates.retain(|identity| identity.name == settings.name);
        let settled = current
            .as_ref()
            .is_some_and(|me| candidates.is_empty() || candidates.contains(me));
        for candidate in candidates.into_iter().filter(|_| !settled) {
            let pulse = RecordReader::new(
                settings.memcached.connector.endpoint(candidate.address),
                READ_TIMEOUT,
            )
            .read()
            .await
            .ok()
            .and_then(|(_, pulse)| pulse);
            if pulse.is_some_and(|pulse| pulse.token == token) {
                found.send_replace(Some(candidate));
                break;
            }
        }
        if found.borrow().is_none() && warn_at.take_if(|at| *at <= Instant::now()).is_some() {
            warn!(
                name = settings.name,
                "no member of this name leads to this keeper's memcached: check --name and --memcached"
            );
        }
        let pause = match current {
            _ if settled => Duration::from_secs(3600),
            Some(_) => 10 * RETRY_DELAY,
            None => RETRY_DELAY,
        };
        if let Ok(Err(_)) = timeout(pause, discovery.listings.changed()).await {
            return;
        }
    }
}
