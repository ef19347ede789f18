//! Lists the applications' keys in a member, from memcached's key dump.

use std::io;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::Memcached;
use super::heat::{self, CopyOrder, Heat};
use crate::handoff::{self, Expiry, Version};
use crate::keeper::key_sets::key_filter;
use crate::keeper::key_sets::spool::Spool;
use crate::net::crawler::{self, DumpEntry, Walk};
use crate::net::{Connection, Endpoint};

const TIMEOUT: Duration = Duration::from_secs(60);
const REMOTE_TIMEOUT: Duration = Duration::from_secs(5);
const SPOOL_MEMORY: usize = 4 << 20;
/// Listing the keys may take the time until the deadline, divided by this.
const LISTING_SHARE: u32 = 3;
/// How long a thorough list waits for items that are in use. A throttled proxy holds them for some
/// tenths of a second.
const PATIENCE: Duration = Duration::from_secs(1);

/// How hard a list tries to have every key. The efforts differ only on memcached 1.6.18.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// A few keys may be passed over.
    Quick,
    /// The list takes a moment longer if that may find more keys.
    Thorough,
    /// No key that exists throughout the call is missed.
    Exact,
}

/// The result of [`list`].
pub struct ListedKeys {
    /// The keys, in the order in which to copy them.
    pub keys: Spool,
    /// An estimate of the wanted keys that there was no time to list.
    pub unlisted: u64,
}

/// Lists the keys for which `wanted` gives an order, and tells `on_listed` the version of each.
/// The list is cut short where that is needed to leave most of `time_left` for copying.
pub async fn list(
    memcached: &Memcached,
    effort: Effort,
    time_left: Duration,
    wanted: impl Fn(&[u8]) -> Option<CopyOrder>,
    on_listed: impl FnMut(&[u8], Version),
) -> io::Result<ListedKeys> {
    let connection = memcached.connect(TIMEOUT).await?;
    let dump = KeyDump::plan(connection, &memcached.endpoint, effort).await?;
    dump.spool(time_left, wanted, on_listed).await
}

/// Lists the `wanted` keys of any member, the coldest first, however long that takes.
pub async fn list_at(
    member: &Endpoint,
    effort: Effort,
    wanted: impl Fn(&[u8]) -> bool,
) -> io::Result<Spool> {
    let connection = member.connect(REMOTE_TIMEOUT).await?;
    let dump = KeyDump::plan(connection, member, effort).await?;
    let order = |key: &[u8]| wanted(key).then_some(CopyOrder::ColdestFirst);
    let listed = dump.spool(Duration::MAX, order, |_, _| {}).await?;
    Ok(listed.keys)
}

/// Tells `on_listed` the version of each `wanted` key, and keeps no list.
pub async fn versions(
    memcached: &Memcached,
    effort: Effort,
    wanted: impl Fn(&[u8]) -> bool,
    mut on_listed: impl FnMut(&[u8], Version),
) -> io::Result<()> {
    let connection = memcached.connect(TIMEOUT).await?;
    let dump = KeyDump::plan(connection, &memcached.endpoint, effort).await?;
    let select = |key: &[u8]| wanted(key).then_some(());
    let take = |entry: &DumpEntry, ()| {
        on_listed(entry.key, version_of(entry));
        Ok(())
    };
    dump.walk(Duration::MAX, select, take).await?;
    Ok(())
}

/// One listing of a member's keys, about to begin.
struct KeyDump<'a> {
    member: &'a Endpoint,
    walk: Walk,
    patience: Duration,
    /// How many items the member has.
    items: u64,
    /// memcached's time, in seconds since 1970.
    now: u64,
}

/// How far a walk got before its time was up.
struct WalkedPart {
    entries: u64,
}

impl<'a> KeyDump<'a> {
    async fn plan(
        mut connection: Connection,
        member: &'a Endpoint,
        effort: Effort,
    ) -> io::Result<Self> {
        let [items, now] = connection.counters(["curr_items", "time"]).await?;
        let walk = match effort {
            Effort::Exact => Walk::Hash,
            Effort::Quick | Effort::Thorough => crawler::harmless_walk(&mut connection).await?,
        };
        let patience = match effort {
            Effort::Thorough => PATIENCE,
            Effort::Quick | Effort::Exact => Duration::ZERO,
        };
        Ok(Self {
            member,
            walk,
            patience,
            items,
            now,
        })
    }

    async fn spool(
        &self,
        time_left: Duration,
        wanted: impl Fn(&[u8]) -> Option<CopyOrder>,
        mut on_listed: impl FnMut(&[u8], Version),
    ) -> io::Result<ListedKeys> {
        let mut keys = Spool::new(SPOOL_MEMORY);
        keys.rank_by(heat::usual_rank);
        let take = |entry: &DumpEntry, order| {
            on_listed(entry.key, version_of(entry));
            keys.push_to(Heat::of(order, entry, self.now).queue(), entry.key)
        };

        let mut unlisted = 0;
        if let Some(WalkedPart { entries }) = self.walk(time_left, wanted, take).await? {
            // The items that were not seen are taken to have the same share of wanted keys.
            let unseen = self.items.saturating_sub(entries);
            let scaled = unseen.saturating_mul(keys.len());
            unlisted = scaled.checked_div(entries).unwrap_or(unseen);
        }
        Ok(ListedKeys { keys, unlisted })
    }

    /// Gives `take` each entry that `select` picks. Returns `None` if the walk got to its end.
    async fn walk<T>(
        &self,
        time_left: Duration,
        select: impl Fn(&[u8]) -> Option<T>,
        mut take: impl FnMut(&DumpEntry, T) -> io::Result<()>,
    ) -> io::Result<Option<WalkedPart>> {
        // A walk of the LRU is repeated, and then meets most keys again.
        let mut seen = (self.walk == Walk::Lru).then(|| key_filter::for_keys(self.items));
        let mut entries = 0;
        let first_entry = Notify::new();
        let each = |entry: &DumpEntry, is_repeated: bool| {
            if entries == 0 {
                first_entry.notify_one();
            }
            entries += 1;

            if !handoff::is_application_key(entry.key) {
                return Ok(false);
            }
            let Some(selected) = select(entry.key) else {
                return Ok(false);
            };
            // The filter can mistake a key for one that it has seen, so the first walk only fills
            // it.
            let was_seen = seen.as_mut().is_some_and(|seen| seen.insert(entry.key));
            if was_seen && is_repeated {
                return Ok(false);
            }
            take(entry, selected)?;
            Ok(true)
        };

        let listing = crawler::list(self.member, self.walk, Duration::MAX, self.patience, each);
        tokio::select! {
            result = listing => result.map(|()| None),
            () = until_time_is_up(time_left, &first_entry) => Ok(Some(WalkedPart { entries })),
        }
    }
}

/// Returns when a listing has used its share of `time_left`. The share runs from the first entry.
/// Waiting for a busy crawler does not count, since without a list nothing could be copied.
async fn until_time_is_up(time_left: Duration, first_entry: &Notify) {
    let began = Instant::now();
    if timeout(time_left, first_entry.notified()).await.is_ok() {
        sleep(time_left.saturating_sub(began.elapsed()) / LISTING_SHARE).await;
    }
}

fn version_of(entry: &DumpEntry) -> Version {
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

#[cfg(test)]
mod tests {
    use super::*;

    const TIME_LEFT: Duration = Duration::from_secs(12);

    #[tokio::test(start_paused = true)]
    async fn a_listing_gets_a_third_of_the_time_that_is_left_at_its_first_entry() {
        let began = Instant::now();
        let first_entry = Notify::new();
        let busy_crawler = async {
            sleep(Duration::from_secs(3)).await;
            first_entry.notify_one();
        };
        tokio::join!(busy_crawler, until_time_is_up(TIME_LEFT, &first_entry));
        assert_eq!(began.elapsed(), Duration::from_secs(6));
    }

    #[tokio::test(start_paused = true)]
    async fn a_busy_crawler_is_awaited_until_the_deadline() {
        let began = Instant::now();
        until_time_is_up(TIME_LEFT, &Notify::new()).await;
        assert_eq!(began.elapsed(), TIME_LEFT);
    }
}
