//! Finds out what no request shows of a proxy's members: whether their keepers are alive, whether
//! an address leads to several memcached, and whether a memcached has restarted.
//!
//! There may be hundreds of proxies, so each asks little. The results go to the members' metrics.

mod addresses;
mod keepers;
mod restarts;

use crate::net::Inspector;
use crate::pools::PoolList;

/// Never returns.
pub async fn run(pools: PoolList, inspector: Inspector) {
    tokio::join!(
        keepers::run(pools.clone(), inspector),
        addresses::run(pools.clone()),
        restarts::run(pools),
    );
}
