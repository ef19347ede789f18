//! Gives a member the [delayed flush](delayed_flush) that the sources of its refill are awaiting.

use std::io;
use std::time::Duration;

use tracing::info;

use crate::net::Endpoint;
use crate::protocol::reply::TimeLeft;
use crate::protocol::{Broadcast, MetaVerb};
use crate::replication::delayed_flush;

const TIMEOUT: Duration = Duration::from_secs(5);

pub async fn inherit(own: &Endpoint, sources: &[Endpoint]) -> io::Result<()> {
    let mut pending = None;
    for source in sources {
        pending = pending.max(seconds_left(source).await?);
    }
    let Some(seconds) = pending else {
        return Ok(());
    };
    if seconds_left(own).await?.is_some() {
        return Ok(());
    }

    let delay = i32::try_from(seconds).unwrap_or(i32::MAX);
    let mut flush = Vec::new();
    Broadcast::Flush { delay }.put_line(&mut flush);
    let mut connection = own.connect(TIMEOUT).await?;
    connection.push(flush, None).ok().await?;
    info!(seconds, "repeating a delayed flush that this member lacked");

    // Without the item, the member merely cannot pass the flush on to a further one.
    let store = connection.push(delayed_flush::store_line(seconds), Some(b""));
    store.meta(MetaVerb::Set).await.map(drop)
}

async fn seconds_left(member: &Endpoint) -> io::Result<Option<u64>> {
    let mut connection = member.connect(TIMEOUT).await?;
    connection.push(delayed_flush::read_line(), None);
    let reply = connection.meta(MetaVerb::Get).await?;
    Ok(reply.time_left().and_then(TimeLeft::seconds))
}
