//! Lists a member's keys, and purges those of the keeper's own.

use std::io;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::Memcached;
use super::batch::Batch;
use crate::handoff::{self, Expiry, Version};
use crate::keeper::key_sets::key_filter;
use crate::keeper::key_sets::spool::Spool;
use crate::net::crawler::{self, Entry, Walk};
use crate::net::{Connection, Endpoint};

const TIMEOUT: Duration = Duration::from_secs(60);
const REMOTE_TIMEOUT: Duration = Duration::from_secs(5);
const SPOOL_MEMORY: usize = 4 << 20;
const MAX_PURGES: usize = 4;
const DELETES_PER_BATCH: usize = 1024;
/// A key's idleness is the logarithm of its idle seconds, up to this.
const MAX_IDLENESS: u8 = 14;
/// Listing the keys may take the time until the deadline, divided by this.
const LISTING_SHARE: u32 = 3;
/// How long a thorough list waits for items that are in use. A throttled proxy holds them for some tenths of a second.
const PATIENCE: Duration = Duration::from_secs(1);

/// How hard a list tries to have every key. They differ only on memcached 1.6.18.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    Quick,
    /// It takes a moment longer if that may find more keys.
    Thorough,
    /// No key that exists throughout the call is missed.
    Exact,
}

/// The order in which keys are listed. A new owner evicts first what it stored first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// For a member that is empty: the coldest first, so that its LRU ends up as the old owner's.
    ColdestFirst,
    /// For a member that may be full: first the keys that have been read, the coldest first. The others follow, the
    /// newest first, for as long as it takes them.
    ReadFirst,
}

/// What decides a key's place in either order. It fits in the byte that names a spool's queue.
#[derive(Clone, Copy, Debug)]
struct Class {
    order: Order,
    /// memcached does not record every use of an item that is read, so the two kinds are kept apart.
    was_read: bool,
    idleness: u8,
}

impl Class {
    fn of(order: Order, entry: &Entry, now: u64) -> Self {
        let idleness = now
            .saturating_sub(entry.number(b"la="))
            .saturating_add(1)
            .ilog2()
            .min(MAX_IDLENESS.into()) as u8;
        Self {
            order,
            was_read: entry.detail(b"fetch=") == Some(b"yes"),
            idleness,
        }
    }

    fn pack(self) -> u8 {
        self.idleness << 2 | u8::from(self.was_read) << 1 | u8::from(self.order == Order::ReadFirst)
    }

    fn unpack(queue: u8) -> Self {
        let order = if queue & 1 == 1 {
            Order::ReadFirst
        } else {
            Order::ColdestFirst
        };
        Self {
            order,
            was_read: queue & 2 == 2,
            idleness: queue >> 2,
        }
    }
}

fn usual_rank(queue: u8) -> u8 {
    let Class {
        order,
        was_read,
        idleness,
    } = Class::unpack(queue);
    match (order, was_read) {
        (Order::ColdestFirst, false) | (Order::ReadFirst, true) => MAX_IDLENESS - idleness,
        (Order::ColdestFirst, true) => 2 * MAX_IDLENESS + 1 - idleness,
        (Order::ReadFirst, false) => MAX_IDLENESS + 1 + idleness,
    }
}

/// Ranks a [`list`] for a copy that will not get to its end.
pub fn hottest_first(queue: u8) -> u8 {
    let Class {
        was_read, idleness, ..
    } = Class::unpack(queue);
    if was_read {
        idleness
    } else {
        MAX_IDLENESS + 1 + idleness
    }
}

/// Lists the keys for which `wanted` gives an order. It stops early enough to leave most of `time_left` for copying,
/// and then also estimates how many keys it did not get to. `listed` is told the version of each key in the list.
pub async fn list(
    memcached: &Memcached,
    effort: Effort,
    time_left: Duration,
    wanted: impl Fn(&[u8]) -> Option<Order>,
    listed: impl FnMut(&[u8], Version),
) -> io::Result<(Spool, u64)> {
    list_over(
        memcached.connect(TIMEOUT).await?,
        &memcached.endpoint,
        effort,
        time_left,
        wanted,
        listed,
    )
    .await
}

/// Like [`list`], for any member and without a limit on the time.
pub async fn list_at(
    member: &Endpoint,
    effort: Effort,
    wanted: impl Fn(&[u8]) -> Option<Order>,
) -> io::Result<Spool> {
    let connection = member.connect(REMOTE_TIMEOUT).await?;
    let (keys, _) = list_over(connection, member, effort, Duration::MAX, wanted, |_, _| {}).await?;
    Ok(keys)
}

async fn list_over(
    mut connection: Connection,
    member: &Endpoint,
    effort: Effort,
    time_left: Duration,
    wanted: impl Fn(&[u8]) -> Option<Order>,
    mut listed: impl FnMut(&[u8], Version),
) -> io::Result<(Spool, u64)> {
    let [items, now] = connection.counters(["curr_items", "time"]).await?;
    let walk = if effort == Effort::Exact {
        Walk::Hash
    } else {
        crawler::harmless_walk(&mut connection).await?
    };
    let patience = if effort == Effort::Thorough {
        PATIENCE
    } else {
        Duration::ZERO
    };
    let mut seen = (walk == Walk::Lru).then(|| key_filter::for_keys(items));
    let mut keys = Spool::new(SPOOL_MEMORY);
    let mut entries = 0;
    keys.rank_by(usual_rank);
    let began = Instant::now();
    let first_entry = Notify::new();
    // The time runs from the first key. Waiting for a busy crawler does not count, since without a list nothing could
    // be copied.
    let time_up = async {
        if timeout(time_left, first_entry.notified()).await.is_ok() {
            sleep(time_left.saturating_sub(began.elapsed()) / LISTING_SHARE).await;
        }
    };
    let each = |entry: &Entry, is_repeated: bool| {
        if entries == 0 {
            first_entry.notify_one();
        }
        entries += 1;
        let is_movable = handoff::is_application_key(entry.key);
        let Some(order) = is_movable.then(|| wanted(entry.key)).flatten() else {
            return Ok(false);
        };
        // The filter can mistake a key for one that it has seen, so the first walk does not ask it.
        if seen.as_mut().is_some_and(|seen| seen.insert(entry.key)) && is_repeated {
            return Ok(false);
        }
        listed(entry.key, version_of(entry));
        keys.push_to(Class::of(order, entry, now).pack(), entry.key)
            .map(|()| true)
    };
    let is_whole = tokio::select! {
        result = crawler::list(member, walk, Duration::MAX, patience, each) => result.map(|()| true)?,
        () = time_up => false,
    };
    let unseen = if is_whole {
        0
    } else {
        items.saturating_sub(entries)
    };
    let unlisted = unseen
        .saturating_mul(keys.len())
        .checked_div(entries)
        .unwrap_or(unseen);
    Ok((keys, unlisted))
}

fn version_of(entry: &Entry) -> Version {
    let expiry = if entry.detail(b"exp=") == Some(b"-1") {
        Expiry::Never
    } else {
        Expiry::At(entry.number(b"exp="))
    };
    Version {
        cas: entry.number(b"cas="),
        expiry,
    }
}

/// Deletes the keys that are not to be kept, and tells `count` of them as it goes.
///
/// A walk of the LRU passes over a few keys, so a purge that is not `exact` is repeated until it finds none.
pub async fn purge(
    memcached: &Memcached,
    exact: bool,
    keep: impl Fn(&[u8]) -> bool,
    mut count: impl FnMut(u64),
) -> io::Result<()> {
    let effort = if exact { Effort::Exact } else { Effort::Quick };
    for _ in 0..MAX_PURGES {
        let unwanted = |key: &[u8]| (!keep(key)).then_some(Order::ColdestFirst);
        let (mut keys, _) = list(memcached, effort, Duration::MAX, unwanted, |_, _| {}).await?;
        let mut batch = Batch::connect(memcached, TIMEOUT).await?;
        let mut deleted = 0;
        while keys.len() > 0 {
            keys.pop_some(DELETES_PER_BATCH)?
                .iter()
                .for_each(|key| batch.delete(key));
            let confirmed = batch.run().await?;
            count(confirmed.deleted);
            deleted += confirmed.deleted;
        }
        if exact || deleted == 0 || crawler::harmless_walk(batch.connection()).await? == Walk::Hash
        {
            break;
        }
    }
    Ok(())
}
