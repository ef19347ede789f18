//! Writes the items that steer a handoff, and tells how each write ended.

use std::io;

use tokio::sync::Mutex;

use crate::handoff::{self, PADDED_SIZE, Published, RECORD_KEY, RecordWrite, Serial, ZoneList};
use crate::net::{Connection, figures, refusal};
use crate::protocol::{Code, Expect, MetaLine, MetaVerb, StoreMode};
use crate::stats::{Counter, Counters, Figures, OWN_KEYS, Overhead};

/// memcached never evicts an item that was stored with a TTL within its `temp_ttl`, even after a
/// `touch`. So an item is pinned by storing it with this TTL, and touching it to its real one.
const PINNING_TTL: u32 = 2;

/// Held while `temp_ttl` is on. Another connection's store would turn it off too soon.
static TEMP_TTL: Mutex<()> = Mutex::const_new(());

/// How the keeper's items are kept from being evicted. Safety does not rest on that: it only saves
/// repairs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pinning {
    /// `temp_ttl` is on only for the moment of the store, so that applications' items stay
    /// evictable.
    Briefly,
    /// The operator has set `temp_ttl`.
    Always,
    /// The memcached cannot pin items, or it is another keeper's.
    Never,
}

/// When a store takes effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreCondition {
    Always,
    Absent,
    Cas(u64),
}

/// One of memring's own items, and how to store it.
#[derive(Clone, Copy, Debug)]
pub struct ControlItem<'a> {
    pub key: &'a str,
    /// The value before it is [padded].
    pub value: &'a [u8],
    /// Seconds, or zero for no limit.
    pub ttl: u32,
    pub flags: u32,
    pub condition: StoreCondition,
}

impl<'a> ControlItem<'a> {
    /// An item without client flags, which replaces whatever the key holds.
    pub fn new(key: &'a str, value: &'a [u8], ttl: u32) -> Self {
        Self {
            key,
            value,
            ttl,
            flags: 0,
            condition: StoreCondition::Always,
        }
    }
}

/// Pads a value with spaces, so that all the keeper's items fall in one or two slab classes. Each
/// class that is ever used keeps a page of memcached's memory.
pub fn padded(key: &str, value: &[u8]) -> Vec<u8> {
    let mut padded = value.to_vec();
    for size in [PADDED_SIZE, 4 * PADDED_SIZE] {
        if key.len() + value.len() <= size {
            padded.resize(size - key.len(), b' ');
            break;
        }
    }
    padded
}

/// Returns whether the item was stored. If memcached had no memory for it, the key may have lost
/// its old value too.
pub async fn store(
    connection: &mut Connection,
    pinning: Pinning,
    item: ControlItem<'_>,
) -> io::Result<bool> {
    let toggles = pinning == Pinning::Briefly;
    let pins = pinning != Pinning::Never;
    let value = padded(item.key, item.value);
    let first_ttl = if pins { PINNING_TTL } else { item.ttl };
    let line = MetaLine::set(item.key, value.len())
        .flags(item.flags)
        .exptime(first_ttl);
    let line = match item.condition {
        StoreCondition::Always => line,
        StoreCondition::Absent => line.mode(StoreMode::Add),
        StoreCondition::Cas(cas) => line.if_cas(cas),
    };

    // All commands go in one write, so that a pause of the keeper cannot leave `temp_ttl` on.
    let _temp_ttl;
    if toggles {
        _temp_ttl = TEMP_TTL.lock().await;
        connection.push(format!("lru temp_ttl {PINNING_TTL}"), None);
    }
    connection.push(line, Some(&value));
    if toggles {
        connection.push("lru temp_ttl -1", None);
    }
    if pins {
        connection.push(format!("touch {} {}", item.key, item.ttl), None);
    }

    if toggles {
        connection.ok().await?;
    }
    let reply = connection.reply(Expect::Meta(MetaVerb::Set)).await?;
    if reply.code() == Code::ClientError {
        return Err(refusal(reply.line));
    }
    let stored = reply.code() == Code::Done;
    if toggles {
        connection.ok().await?;
    }
    if pins {
        // If the item is gone again, the keeper's next turn finds that.
        connection.reply(Expect::Touched).await?;
    }
    Ok(stored)
}

/// Adds what a successful [`store`] without a condition does to memcached's counters.
pub fn count_store(pinning: Pinning, counters: &mut Counters) {
    counters[Counter::CmdSet] += 1;
    counters[Counter::TotalItems] += 1;
    if pinning != Pinning::Never {
        counters[Counter::CmdTouch] += 1;
        counters[Counter::TouchHits] += 1;
    }
}

/// Writes a record by compare-and-swap, and returns whether it was stored. The record is padded to
/// `size`, which grows with it.
pub async fn write_record(
    connection: &mut Connection,
    pinning: Pinning,
    write: &RecordWrite,
    zones: Option<&ZoneList>,
    size: &mut usize,
) -> io::Result<bool> {
    // The serial changes first. Whoever finds it unchanged may conclude that the record is too.
    if write.sets_serial {
        connection.push(Serial::write_command(write.serial), None);
        connection.ok().await?;
    }

    let mut value = handoff::encode(&Published {
        record: write.record.clone(),
        serial: write.serial,
        zones: zones.cloned(),
    });
    *size = value.len().max(*size);
    value.resize(*size, b' ');

    let item = ControlItem {
        key: RECORD_KEY,
        value: &value,
        ttl: 0,
        flags: write.serial.map_or(0, Serial::as_flags),
        condition: match write.cas {
            Some(cas) => StoreCondition::Cas(cas),
            None => StoreCondition::Absent,
        },
    };
    store(connection, pinning, item).await
}

/// Removes the serial and the items that an earlier keeper has left.
pub async fn withdraw_record(connection: &mut Connection) -> io::Result<()> {
    connection.push(Serial::write_command(None), None);
    connection.ok().await?;
    for key in OWN_KEYS {
        connection.push(MetaLine::delete(key), None);
        connection.meta(MetaVerb::Delete).await?;
    }
    Ok(())
}

/// What memcached says of an item without counting a use of it.
#[derive(Clone, Copy)]
pub struct ItemDetails {
    pub cas: u64,
    pub size: u64,
}

/// Reads the reply to [`MetaLine::debug`]. Returns `None` if there is no such item.
pub async fn read_details(connection: &mut Connection) -> io::Result<Option<ItemDetails>> {
    let reply = connection.reply(Expect::Debug).await?;
    match reply.code() {
        Code::Debug => Ok(Some(ItemDetails {
            cas: reply.cas(),
            size: reply.item_size(),
        })),
        code if code.is_error() => Err(refusal(reply.line)),
        _ => Ok(None),
    }
}

/// Counts the applications' items in memcached.
pub async fn count_keys(connection: &mut Connection) -> io::Result<u64> {
    let (stats, own_items) = figures::read_general(connection).await?;
    Ok(Figures::new(&stats, &own_items, &Overhead::default()).items)
}
