//! Samples the keys of a member, and only reads.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::time::Duration;

use super::connector::Endpoint;
use super::crawler::{self, DumpEntry, Walk};
use crate::handoff::is_application_key;

const TIMEOUT: Duration = Duration::from_secs(5);
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);
/// So many keys count as recent if the member has them, however old some are.
pub const MIN_RECENT_KEYS: usize = 50;
/// A key that has been idle for longer may be of no use to anybody.
const IN_USE_SECONDS: u64 = 3600;
/// A walk of the hash table meets keys in random order, so its beginning is enough.
const MAX_ENTRIES: usize = 200_000;

/// A cache also has keys that an earlier list of servers or a fail-over has left behind. Nobody
/// reads those, so the recent keys show the placement that is in force.
#[derive(Default)]
pub struct KeySample {
    /// The most recently used keys, but no more than half of all.
    pub recent: Vec<Vec<u8>>,
    /// A random choice of the keys that have been used in the last hour.
    pub in_use: Vec<Vec<u8>>,
}

impl KeySample {
    /// Takes up to `count` keys of each kind.
    pub async fn take(member: &Endpoint, count: usize) -> io::Result<Self> {
        let mut connection = member.connect(TIMEOUT).await?;
        let walk = crawler::harmless_walk(&mut connection).await?;
        let [now] = connection.counters(["time"]).await?;

        let mut recent = Highest::new(count);
        let mut in_use = Highest::new(count);
        let mut random = fastrand::Rng::new();
        let mut entries = 0;
        let take = |entry: DumpEntry| {
            if is_application_key(entry.key) {
                // The time of the last use is in seconds. The cas orders the writes within one.
                let last_use = entry.number(b"la=");
                recent.add((last_use, entry.number(b"cas=")), entry.key);
                if now.saturating_sub(last_use) <= IN_USE_SECONDS {
                    in_use.add(random.u64(..), entry.key);
                }
                entries += 1;
            }
            if walk == Walk::Hash && entries == MAX_ENTRIES {
                return Err(io::ErrorKind::Interrupted.into());
            }
            Ok(())
        };
        match crawler::dump(member, walk, BUSY_TIMEOUT, take).await {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }

        let mut recent = recent.into_keys();
        recent.truncate((entries / 2).max(MIN_RECENT_KEYS));
        Ok(Self {
            recent,
            in_use: in_use.into_keys(),
        })
    }
}

/// Keeps the keys with the highest ranks.
struct Highest<R> {
    count: usize,
    keys: BinaryHeap<Reverse<(R, Vec<u8>)>>,
}

impl<R: Ord> Highest<R> {
    fn new(count: usize) -> Self {
        Self {
            count,
            keys: BinaryHeap::new(),
        }
    }

    fn add(&mut self, rank: R, key: &[u8]) {
        self.keys.push(Reverse((rank, key.to_vec())));
        if self.keys.len() > self.count {
            self.keys.pop();
        }
    }

    /// The highest comes first.
    fn into_keys(self) -> Vec<Vec<u8>> {
        let ranked = self.keys.into_sorted_vec().into_iter();
        ranked.map(|Reverse((_, key))| key).collect()
    }
}
