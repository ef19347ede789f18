//! Asks a memcached for a key dump, at a moment when that cannot block it.
//!
//! memcached has one crawler, which keeps its lock while a dump's reader lags. A second request
//! then gets no `BUSY`: it stalls a worker thread, and every connection on it.

use std::io;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode;
use tokio::time::sleep;
use tracing::debug;

use super::connection::{Connection, refusal};
use super::connector::Endpoint;
use crate::protocol::words::{self, Words};
use crate::time::Backoff;

/// The crawler is silent while it passes over empty buckets, or waits for the hash table to grow.
const TIMEOUT: Duration = Duration::from_secs(60);
/// memcached starts to grow its hash table within a second of the need, unless that is turned off.
const GROWTH_TIMEOUT: Duration = Duration::from_secs(2);
/// A dump of this many items fits in the buffers on its way, so it never waits for its reader.
const FEW_ITEMS: u64 = 300;
/// The LRU is walked no more often than this, unless the caller has patience left.
const MAX_WALKS: usize = 4;
/// The pause before a walk that looks for items which were in use during the last one.
const IN_USE_DELAY: Duration = Duration::from_millis(50);

/// How the crawler goes through the items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Walk {
    /// Misses no key. memcached 1.6.18 holds an item lock while the reader lags.
    Hash,
    /// Blocks nothing, but passes over a few of the items that are used meanwhile, and all that a
    /// reply still holds.
    Lru,
}

/// What a dump says of an item.
pub struct DumpEntry<'a> {
    pub key: &'a [u8],
    /// The item's line in the dump, without its ending.
    pub line: &'a [u8],
}

impl<'a> DumpEntry<'a> {
    /// Returns `None` if `line` is not an item's. `key` is room for the decoded key.
    pub fn parse(line: &'a [u8], key: &'a mut Vec<u8>) -> Option<Self> {
        key.clear();
        key.extend(percent_decode(Words(line).next()?.strip_prefix(b"key=")?));
        Some(Self { key, line })
    }

    /// What follows `name`, such as `exp=`, on the line.
    pub fn detail(&self, name: &[u8]) -> Option<&[u8]> {
        Words(self.line)
            .skip(1)
            .find_map(|word| word.strip_prefix(name))
    }

    /// A [detail](Self::detail) as a number, or zero if it is none.
    pub fn number(&self, name: &[u8]) -> u64 {
        self.detail(name).and_then(words::digits).unwrap_or(0)
    }
}

/// The most complete walk that cannot stall the member, even if this process is paused meanwhile.
pub async fn harmless_walk(connection: &mut Connection) -> io::Result<Walk> {
    let stats = connection.stats("stats").await?;
    let version = stats.get("version").map_or("", String::as_str);
    let numbers = version.split(|c: char| !c.is_ascii_digit()).take(3);
    let version: Vec<u32> = numbers.map_while(|number| number.parse().ok()).collect();
    // Earlier versions may not know the walk of the hash table.
    if version.len() == 3 && version[..] < [1, 6, 18][..] {
        return Ok(Walk::Lru);
    }
    let holds_a_lock = version == [1, 6, 18];
    let items = stats
        .get("curr_items")
        .and_then(|items| items.parse::<u64>().ok());
    let is_large = items.is_some_and(|items| items > FEW_ITEMS);
    if holds_a_lock && is_large {
        Ok(Walk::Lru)
    } else {
        Ok(Walk::Hash)
    }
}

/// Gives `each` the items that exist throughout the call, and tells it whether this is a repeated
/// walk. `each` returns whether the item was new to it. A walk of the LRU is repeated while it
/// finds new items that are not recent. Until `patience` has run out, it is also repeated while it
/// passes over items.
///
/// `each` must not wait for memcached, which may hold a lock meanwhile.
pub async fn list(
    member: &Endpoint,
    walk: Walk,
    busy_timeout: Duration,
    patience: Duration,
    mut each: impl FnMut(&DumpEntry, bool) -> io::Result<bool>,
) -> io::Result<()> {
    if walk == Walk::Hash {
        let visit = |entry: DumpEntry| each(&entry, false).map(drop);
        return dump(member, walk, busy_timeout, visit).await;
    }

    let mut newest_cas = 0;
    let mut has_met_all = false;
    let began = Instant::now();
    for round in 0.. {
        let is_repeat = round > 0;
        let mut missed = 0;
        let visit = |entry: DumpEntry| {
            if each(&entry, is_repeat)? {
                let cas = entry.number(b"cas=");
                if !is_repeat {
                    newest_cas = newest_cas.max(cas);
                }
                // A key with a later cas was most likely written since the first walk. A busy cache
                // always has more of those.
                if cas <= newest_cas {
                    missed += 1u64;
                }
            }
            Ok(())
        };

        if has_met_all || patience.is_zero() {
            dump(member, walk, busy_timeout, visit).await?;
        } else {
            let before = Census::take(member).await?;
            dump(member, walk, busy_timeout, visit).await?;
            has_met_all = Census::take(member).await?.passed_over_since(before) == 0;
        }
        debug!(round, missed, has_met_all, "walked the LRU");

        let is_settled = is_repeat && missed == 0;
        let is_patient = began.elapsed() < patience;
        let is_done = if is_patient {
            is_settled && has_met_all
        } else {
            is_settled || round + 1 >= MAX_WALKS
        };
        if is_done {
            break;
        }
        if is_repeat && is_patient {
            sleep(IN_USE_DELAY).await;
        }
    }
    Ok(())
}

/// How many items a member has, and how many its crawler has ever looked at. Both count expired
/// items too.
#[derive(Clone, Copy)]
struct Census {
    items: u64,
    checked: u64,
}

impl Census {
    async fn take(member: &Endpoint) -> io::Result<Self> {
        let mut connection = member.connect(TIMEOUT).await?;
        let names = ["curr_items", "crawler_items_checked"];
        let [items, checked] = connection.counters(names).await?;
        Ok(Self { items, checked })
    }

    /// How many items the crawler has not looked at since the census `before`.
    fn passed_over_since(self, before: Self) -> u64 {
        let checked = self.checked.saturating_sub(before.checked);
        self.items.min(before.items).saturating_sub(checked)
    }
}

/// Gives `each` the items of one dump. Waits up to `busy_timeout` for the crawler to be free.
pub(super) async fn dump(
    member: &Endpoint,
    walk: Walk,
    busy_timeout: Duration,
    mut each: impl FnMut(DumpEntry) -> io::Result<()>,
) -> io::Result<()> {
    let mut backoff = Backoff::new(Duration::from_millis(10), Duration::from_millis(500));
    let began = Instant::now();
    while began.elapsed() < busy_timeout {
        let mut connection = member.connect(TIMEOUT).await?;
        let awaits_growth = walk == Walk::Hash
            && began.elapsed() < GROWTH_TIMEOUT
            && is_about_to_grow(&mut connection).await?;
        if !awaits_growth && !is_dumping(&mut connection).await? {
            let command = match walk {
                Walk::Hash => "lru_crawler metadump hash",
                Walk::Lru => "lru_crawler metadump all",
            };
            connection.push(command, None);
            if read(Unfinished(Some(connection)), &mut each).await? {
                return Ok(());
            }
        }
        sleep(backoff.next_delay()).await;
    }
    Err(io::Error::other("its crawler is busy with another dump"))
}

/// Whether the hash table has too many items. memcached 1.6.18 deadlocks if a dump of that table
/// begins just as it begins to grow.
async fn is_about_to_grow(connection: &mut Connection) -> io::Result<bool> {
    let [items, power] = connection
        .counters(["curr_items", "hash_power_level"])
        .await?;
    Ok(items > (3 << power.min(32)) / 2)
}

/// Whether the crawler is serving another dump. memcached's own crawl for expired items is no
/// obstacle: it answers `BUSY`, and then makes way.
async fn is_dumping(connection: &mut Connection) -> io::Result<bool> {
    match connection.stats("stats").await?.get("lru_crawler_running") {
        Some(running) if running == "0" => return Ok(false),
        Some(_) => {}
        None => {
            return Err(io::Error::other(
                "it has no crawler: remove -o no_lru_crawler",
            ));
        }
    }
    let mut has_reader = false;
    let look = |line: &[u8]| has_reader |= line.ends_with(b":state conn_watch");
    connection.list_lines("stats conns", b"STAT ", look).await?;
    Ok(has_reader)
}

/// Reads a dump that has been asked for. Returns `false` if the crawler was busy.
async fn read(
    mut unfinished: Unfinished,
    each: &mut impl FnMut(DumpEntry) -> io::Result<()>,
) -> io::Result<bool> {
    let mut key = Vec::new();
    while let Some(connection) = &mut unfinished.0 {
        let line = connection.line().await?;
        if let Some(entry) = DumpEntry::parse(line, &mut key) {
            each(entry)?;
            continue;
        }
        let result = match Words(line).next().unwrap_or_default() {
            b"OK" => continue,
            b"END" => Ok(true),
            word if word == b"BUSY" || line.starts_with(b"ERROR locked") => Ok(false),
            _ => Err(refusal(line)),
        };
        unfinished.0 = None;
        return result;
    }
    Ok(false)
}

/// The connection of a dump that has not ended. If the dump is given up, a task reads it to its
/// end: when the reader of an LRU walk leaves, memcached 1.6.18 releases locks that its crawler
/// does not hold.
struct Unfinished(Option<Connection>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(connection) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(skip_rest(connection));
        }
    }
}

async fn skip_rest(mut connection: Connection) {
    while let Ok(line) = connection.line().await {
        if !line.starts_with(b"key=") {
            break;
        }
    }
}
