//! Reads a member's [`Figures`] from its memcached.

use std::io;

use super::connection::Connection;
use crate::handoff;
use crate::protocol::{Code, Expect, MetaLine, MetaVerb};
use crate::stats::{
    Counters, Figures, OVERHEAD_KEY, OWN_KEYS, Overhead, OwnItem, READ_COUNT_KEYS, ReadCountValues,
    Stats, WRITE_COUNTERS, number, parse_count, pinned_hits, write_count_key,
};

/// Reads the member's `stats`, and takes memring's own items and commands out of them.
pub async fn read(connection: &mut Connection) -> io::Result<Figures> {
    let stored: Option<Overhead> = read_own(connection, OVERHEAD_KEY).await?;
    connection.push("stats items", None);
    let items = connection.reply(Expect::Stats).await?;
    let mut overhead = stored
        .unwrap_or_default()
        .catch_up(&pinned_hits(items.stats()));

    let (stats, own_items) = read_general(connection).await?;
    if !overhead.is_valid(|name| number(&stats, name)) {
        overhead = Overhead::default();
    }
    Ok(Figures::new(&stats, &own_items, &overhead))
}

/// Reads one of [`OWN_KEYS`], if it exists and this release can decode it. `me` looks for the item
/// first, so that its absence does not count as a miss.
pub async fn read_own<T: serde::de::DeserializeOwned>(
    connection: &mut Connection,
    key: &str,
) -> io::Result<Option<T>> {
    connection.push(MetaLine::debug(key), None);
    if connection.reply(Expect::Debug).await?.code() != Code::Debug {
        return Ok(None);
    }

    connection.push(MetaLine::get(key).return_value(), None);
    let reply = connection.meta(MetaVerb::Get).await?;
    Ok(reply.value.and_then(|value| handoff::decode(value).ok()))
}

/// Reads the hits and the misses that proxies have reported to a member of a replica.
pub async fn read_reported(connection: &mut Connection) -> io::Result<ReadCountValues> {
    for key in READ_COUNT_KEYS {
        connection.push(MetaLine::get(key).return_value(), None);
    }
    let mut counts = ReadCountValues::default();
    for count in &mut counts {
        *count = parse_count(connection.meta(MetaVerb::Get).await?.value);
    }
    Ok(counts)
}

/// Reads the writes that proxies have reported to a member of a replica.
pub async fn read_reported_writes(connection: &mut Connection) -> io::Result<Counters> {
    for counter in WRITE_COUNTERS {
        connection.push(MetaLine::get(write_count_key(counter)).return_value(), None);
    }
    let mut counts = Counters::default();
    for counter in WRITE_COUNTERS {
        counts[counter] = parse_count(connection.meta(MetaVerb::Get).await?.value);
    }
    Ok(counts)
}

/// Reads `stats`, and the keeper's items that they include.
pub async fn read_general(connection: &mut Connection) -> io::Result<(Stats, Vec<OwnItem>)> {
    for key in OWN_KEYS {
        connection.push(MetaLine::debug(key), None);
    }
    connection.push("stats", None);

    let mut own_items = Vec::new();
    for _ in OWN_KEYS {
        let reply = connection.reply(Expect::Debug).await?;
        if let Some(item) = OwnItem::parse(&reply) {
            own_items.push(item);
        }
    }
    Ok((connection.stats_reply().await?, own_items))
}
