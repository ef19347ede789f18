//! Deletes the keys that the keeper's own memcached must not hold.

use std::io;
use std::time::Duration;

use super::Memcached;
use super::batch::WriteBatch;
use super::dump::{self, Effort};
use super::heat::CopyOrder;
use crate::net::crawler::{self, Walk};

const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_PASSES: usize = 4;
const DELETES_PER_BATCH: usize = 1024;

/// Deletes all keys but those to `keep`, and tells `count` how many as it goes.
///
/// An `exact` purge misses no key. Any other may walk the LRU, which passes over a few keys, and is
/// then repeated until it finds none.
pub async fn run(
    memcached: &Memcached,
    exact: bool,
    keep: impl Fn(&[u8]) -> bool,
    mut count: impl FnMut(u64),
) -> io::Result<()> {
    let effort = if exact { Effort::Exact } else { Effort::Quick };
    for _ in 0..MAX_PASSES {
        let unwanted = |key: &[u8]| (!keep(key)).then_some(CopyOrder::ColdestFirst);
        let mut listed = dump::list(memcached, effort, Duration::MAX, unwanted, |_, _| {}).await?;

        let mut batch = WriteBatch::connect(memcached, TIMEOUT).await?;
        let mut deleted = 0;
        while !listed.keys.is_empty() {
            for key in listed.keys.pop_some(DELETES_PER_BATCH)? {
                batch.delete(&key);
            }
            let confirmed = batch.run().await?;
            count(confirmed.deleted);
            deleted += confirmed.deleted;
        }

        if exact || deleted == 0 {
            break;
        }
        if crawler::harmless_walk(batch.connection()).await? == Walk::Hash {
            break;
        }
    }
    Ok(())
}
