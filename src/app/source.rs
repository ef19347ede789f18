//! Asks a source for its members once, for the commands that do not follow it.

use std::time::Duration;

use anyhow::{bail, ensure};
use tokio::time::{Instant, sleep};

use super::output::UsageError;
use crate::discovery::Source;
use crate::membership::{Member, Status};
use crate::net::Connector;

const TIMEOUT: Duration = Duration::from_secs(15);

/// The members of `source` that are ready now.
pub async fn ready_members(source: Source, connector: &Connector) -> anyhow::Result<Vec<Member>> {
    let opened = source.open(connector).await;
    let (discovery, watch) = opened.map_err(UsageError::new)?;
    tokio::spawn(watch);

    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(listing) = discovery.listing() {
            let ready: Vec<_> = listing.with(Status::Ready).cloned().collect();
            ensure!(!ready.is_empty(), "the source has no ready members");
            return Ok(ready);
        }
        if let Some(error) = discovery.health().error {
            bail!(error);
        }

        ensure!(Instant::now() <= deadline, "the source did not answer");
        sleep(Duration::from_millis(10)).await;
    }
}
