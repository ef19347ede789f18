//! Reads a member's [`Figures`] from its memcached.

use std::io;

use super::connection::Connection;
use crate::handoff;
use crate::protocol::Code;
use crate::protocol::{Expect, MetaVerb};
use crate::stats::{
    Figures, OVERHEAD_KEY, OWN_KEYS, Overhead, OwnItem, Stats, number, pinned_hits,
};

pub async fn read(connection: &mut Connection) -> io::Result<Figures> {
    let overhead = read_own::<Overhead>(connection, OVERHEAD_KEY)
        .await?
        .unwrap_or_default();
    let items = connection
        .push("stats items", None)
        .reply(Expect::Stats)
        .await?;
    let overhead = overhead.catch_up(&pinned_hits(items.stats()));
    let (stats, own_items) = read_general(connection).await?;
    let is_valid = overhead.is_valid(|name| number(&stats, name));
    Ok(Figures::new(
        &stats,
        &own_items,
        &if is_valid {
            overhead
        } else {
            Overhead::default()
        },
    ))
}

/// One of [`OWN_KEYS`], if this release can read it. Its absence does not count as a miss.
pub async fn read_own<T: serde::de::DeserializeOwned>(
    connection: &mut Connection,
    key: &str,
) -> io::Result<Option<T>> {
    if connection
        .push(format!("me {key}"), None)
        .reply(Expect::Debug)
        .await?
        .code()
        != Code::Debug
    {
        return Ok(None);
    }
    let reply = connection
        .push(format!("mg {key} v"), None)
        .meta(MetaVerb::Get)
        .await?;
    Ok(reply.value.and_then(|value| handoff::decode(value).ok()))
}

/// `stats`, and the keeper's items that they include.
pub async fn read_general(connection: &mut Connection) -> io::Result<(Stats, Vec<OwnItem>)> {
    OWN_KEYS
        .iter()
        .for_each(|key| _ = connection.push(format!("me {key}"), None));
    connection.push("stats", None);
    let mut own_items = Vec::new();
    for _ in OWN_KEYS {
        own_items.extend(OwnItem::parse(&connection.reply(Expect::Debug).await?));
    }
    Ok((connection.stats_reply().await?, own_items))
}
