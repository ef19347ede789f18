//! The start and the end of a keeper whose member belongs to the old cache of a move.
//!
//! That member was there before memring, and may outlast it. So its keeper must not delete its keys
//! by a mistake in the settings, and must leave nothing behind that would mislead later proxies.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::memcached::control;
use super::memcached::record_reader::RecordReader;
use super::settings::KeeperSettings;
use super::status::{KeeperStatus, LINGER};
use crate::discovery::Discovery;
use crate::handoff::Record;
use crate::membership::{Identity, Listing};
use crate::net::Connector;
use crate::net::key_sample::KeySample;
use crate::ring::{Placement, Ring, Roster};

const TIMEOUT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const SAMPLE_SIZE: usize = 500;
/// Fewer keys say little, and their loss costs little.
const MIN_SAMPLE_SIZE: usize = 20;
/// A wrong placement gives a member at most about half of the keys that it has.
const MIN_OWNED_SHARE: f64 = 0.75;
/// After SIGTERM, the removal of the new cache may take this long to show in discovery.
const NOTICE: Duration = Duration::from_secs(5);

/// Fails if the member has never had a keeper, and has keys that this one would delete.
pub(super) async fn check(
    settings: &KeeperSettings,
    old_placement: Placement,
    mut discovery: Discovery,
) -> anyhow::Result<()> {
    let mut reader = RecordReader::new(settings.memcached.clone(), TIMEOUT);
    if reader.serial().await?.is_some() {
        return Ok(());
    }
    let sample = KeySample::take(&settings.memcached, SAMPLE_SIZE).await;
    let keys = sample.context("cannot sample this member's keys")?.recent;
    if keys.len() < MIN_SAMPLE_SIZE {
        return Ok(());
    }
    let listing = discovery.listings.wait_for(Option::is_some).await?.clone();
    let listing = listing.unwrap_or_default();

    if let Some(other) = member_of_other_ring(&listing, &settings.port.connector).await {
        bail!(
            "{other} belongs to a cache that has a ring of its own, so this member's keys would be \
             deleted and not moved. Start the new members afresh, all with --old-member. If these \
             keys may go, send this member flush_all"
        );
    }

    let old = listing.members.iter().map(|(member, _)| member);
    let old = old.filter(|member| listing.old.contains(&member.identity));
    let roster = Roster::new(old_placement, old.cloned());
    roster.check()?;
    let ring = Ring::new(Arc::new(roster));
    let is_own = |key: &&Vec<u8>| {
        let owner = ring.owner_identity(key);
        owner.is_some_and(|owner| owner.name == settings.name)
    };
    let owned = keys.iter().filter(is_own).count();
    ensure!(
        owned as f64 >= MIN_OWNED_SHARE * keys.len() as f64,
        "--old-member and --old-placement give this member only {owned} of {} of its recent keys, \
         and the rest would be deleted. Take the settings from `memring adopt`",
        keys.len()
    );
    Ok(())
}

/// A new member that has a ring without any old member, or is about to.
async fn member_of_other_ring<'a>(
    listing: &'a Listing,
    connector: &Connector,
) -> Option<&'a Identity> {
    for member in listing.identities().filter(|it| !listing.old.contains(it)) {
        // A new member that cannot be read is still starting, and has no ring.
        let Ok(Some(record)) = read_record(member, connector).await else {
            continue;
        };
        let next_ring = record.handoff.map(|handoff| handoff.to);
        if let Some(epoch) = record.ring.or(next_ring)
            && !epoch.roster.identities().any(|it| listing.old.contains(it))
        {
            return Some(member);
        }
    }
    None
}

async fn read_record(member: &Identity, connector: &Connector) -> io::Result<Option<Record>> {
    let mut reader = RecordReader::new(connector.endpoint(member.address), TIMEOUT);
    let (reading, _pulse) = reader.read().await?;
    let published = reading.item.and_then(|(published, _cas)| published);
    Ok(published.map(|published| published.record))
}

/// Waits, after SIGTERM, for as long as the keeper is needed. If the new cache is being removed
/// too, its keys must come back first. Returns whether they have, so that the move is over.
pub async fn until_needless(
    mut discovery: Discovery,
    status: &KeeperStatus,
    drain_timeout: Duration,
) -> bool {
    let is_gone =
        |listing: &Option<Listing>| listing.as_ref().is_some_and(|it| it.is_new_cache_gone);
    let removal = timeout(NOTICE, discovery.listings.wait_for(is_gone)).await;
    if !removal.is_ok_and(|found| found.is_ok()) {
        return false;
    }

    info!("the new cache is being removed, so this keeper stays until the keys are back");
    let is_back = || {
        let state = status.state();
        let Some(record) = &state.record else {
            return true;
        };
        record.ring.is_none() || (record.handoff.is_none() && state.serves())
    };
    let return_of_keys = async {
        while !is_back() {
            sleep(POLL_INTERVAL).await;
        }
        sleep(LINGER).await;
    };
    let is_over = timeout(drain_timeout, return_of_keys).await.is_ok();
    if !is_over {
        warn!("the keys did not come back within --drain-timeout: see docs/runbooks.md#no-keepers");
    }
    is_over
}

/// Makes the old members plain ones again. Each keeper does so for all, since one record that was
/// left would keep proxies from the members without one.
pub async fn withdraw_records(discovery: &Discovery, connector: &Connector) {
    for member in discovery.listing().unwrap_or_default().old {
        let withdrawal = async {
            let mut connection = connector.endpoint(member.address).connect(TIMEOUT).await?;
            control::withdraw_record(&mut connection).await
        };
        if let Err(error) = withdrawal.await {
            warn!(%member, %error, "cannot remove memring's items from an old member");
        }
    }
    info!("the old members are plain memcached again");
}
