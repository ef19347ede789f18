//! Writes the items that steer a handoff, and tells how each write ended.

use std::io;

use futures::future::OptionFuture;
use tokio::sync::Mutex;

use crate::handoff::{self, PADDED_SIZE, Published, RECORD_KEY, Serial, Write};
use crate::net::{Connection, figures, refusal};
use crate::protocol::Code;
use crate::protocol::{Expect, MetaVerb};
use crate::stats::{Counter, Counters, Figures, OWN_KEYS, Overhead};

/// memcached never evicts an item that was stored with a TTL within its `temp_ttl`, even after a `touch`.
const PINNING_TTL: u32 = 2;

/// How the keeper's items are kept from being evicted. Safety does not rest on it: it only saves repairs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pinning {
    /// `temp_ttl` is on only for the moment of the store, so that applications' items stay evictable.
    Briefly,
    /// The operator has set `temp_ttl`.
    Always,
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    None,
    Absent,
    Cas(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Item<'a> {
    pub key: &'a str,
    /// Spaces may be added to it.
    pub value: &'a [u8],
    /// Zero for no limit.
    pub ttl: u32,
    pub condition: Condition,
}

/// Pads a value with spaces, so that all the keeper's items fall in one or two slab classes. Each class that is ever
/// used keeps a page of memcached's memory.
pub fn padded(key: &str, value: &[u8]) -> Vec<u8> {
    let size = [PADDED_SIZE, 4 * PADDED_SIZE]
        .into_iter()
        .find(|&size| size >= key.len() + value.len());
    let mut padded = value.to_vec();
    padded.resize(size.map_or(value.len(), |size| size - key.len()), b' ');
    padded
}

/// Returns whether it was stored. If memcached had no memory for it, the key may have lost its old value too.
pub async fn store(
    connection: &mut Connection,
    pinning: Pinning,
    item: Item<'_>,
) -> io::Result<bool> {
    store_with_flags(connection, pinning, item, 0).await
}

async fn store_with_flags(
    connection: &mut Connection,
    pinning: Pinning,
    item: Item<'_>,
    flags: u32,
) -> io::Result<bool> {
    let Item {
        key,
        value,
        ttl,
        condition,
    } = item;
    let value = &padded(key, value);
    let condition = match condition {
        Condition::None => String::new(),
        Condition::Absent => " ME".into(),
        Condition::Cas(cas) => format!(" C{cas}"),
    };
    let toggles = pinning == Pinning::Briefly;
    let touches = pinning != Pinning::Never;
    // Another connection's store would turn the setting off under this one.
    static TOGGLE: Mutex<()> = Mutex::const_new(());
    let _toggle = OptionFuture::from(toggles.then(|| TOGGLE.lock())).await;
    if toggles {
        connection.push(format!("lru temp_ttl {PINNING_TTL}"), None);
    }
    let first_ttl = if touches { PINNING_TTL } else { ttl };
    connection.push(
        format!("ms {key} {} F{flags} T{first_ttl}{condition}", value.len()),
        Some(value),
    );
    if toggles {
        connection.push("lru temp_ttl -1", None);
    }
    if touches {
        connection.push(format!("touch {key} {ttl}"), None);
    }

    if toggles {
        connection.ok().await?;
    }
    let reply = connection.reply(Expect::Meta(MetaVerb::Set)).await?;
    let stored = match reply.code() {
        Code::ClientError => return Err(refusal(reply.line)),
        code => code == Code::Done,
    };
    if toggles {
        connection.ok().await?;
    }
    if touches {
        // If the item is gone again, the keeper's next turn finds that.
        connection.reply(Expect::Touched).await?;
    }
    Ok(stored)
}

/// Adds what a successful [`store`] without a condition does to memcached's counters.
pub fn count_store(pinning: Pinning, counters: &mut Counters) {
    let touch: &[_] = if pinning == Pinning::Never {
        &[]
    } else {
        &[Counter::CmdTouch, Counter::TouchHits]
    };
    [Counter::CmdSet, Counter::TotalItems]
        .iter()
        .chain(touch)
        .for_each(|&counter| counters[counter] += 1);
}

/// Returns whether the record was stored. It is padded to `size`, which grows with it.
pub async fn write_record(
    connection: &mut Connection,
    pinning: Pinning,
    write: &Write,
    size: &mut usize,
) -> io::Result<bool> {
    if write.sets_serial {
        connection
            .push(Serial::write_command(write.serial), None)
            .ok()
            .await?;
    }
    let mut value = handoff::encode(&Published {
        record: write.record.clone(),
        serial: write.serial,
    });
    *size = value.len().max(*size);
    value.resize(*size, b' ');
    let condition = write.cas.map_or(Condition::Absent, Condition::Cas);
    let item = Item {
        key: RECORD_KEY,
        value: &value,
        ttl: 0,
        condition,
    };
    store_with_flags(
        connection,
        pinning,
        item,
        write.serial.map_or(0, Serial::as_flags),
    )
    .await
}

/// Removes the serial and the items that an earlier keeper has left.
pub async fn withdraw_record(connection: &mut Connection) -> io::Result<()> {
    connection
        .push(Serial::write_command(None), None)
        .ok()
        .await?;
    for key in OWN_KEYS {
        connection
            .push(format!("md {key}"), None)
            .meta(MetaVerb::Delete)
            .await?;
    }
    Ok(())
}

/// The applications' items in memcached.
pub async fn count_keys(connection: &mut Connection) -> io::Result<u64> {
    let (stats, own_items) = figures::read_general(connection).await?;
    Ok(Figures::new(&stats, &own_items, &Overhead::default()).items)
}
