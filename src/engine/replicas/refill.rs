//! Fills a key in one replica, unless that has it. It follows a miss there, or is part of a repair.

use std::pin::pin;

use super::fill::{FILL_TIMEOUT, Fill, FillResult};
use super::placeholder::{self, Placed, Token};
use super::set::ReplicaSet;
use crate::engine::inflight::{Offer, Operation};
use crate::protocol::StoreMode;
use crate::replication::Home;

pub async fn run(
    operation: &Operation,
    set: &ReplicaSet,
    replica: usize,
    key: &[u8],
) -> FillResult {
    let deadline = operation.now() + FILL_TIMEOUT;
    let preparation = pin!(async {
        let token = take_token(operation, set, replica, key).await?;
        let home = other_home(operation, set, replica, key).await?;
        Ok((token, home))
    });
    match operation.timeout_at(deadline, preparation).await {
        Some(Ok((token, home))) => {
            let fill = Fill {
                operation,
                set,
                key,
                home,
            };
            fill.run(&[token], None).await
        }
        Some(Err(result)) => result,
        None => FillResult::Failed,
    }
}

/// Adds a placeholder. The error is the refill's result, if that ends here.
async fn take_token(
    operation: &Operation,
    set: &ReplicaSet,
    replica: usize,
    key: &[u8],
) -> Result<Token, FillResult> {
    let placed = loop {
        other_home(operation, set, replica, key).await?;
        match placeholder::offer(operation, set.pool(replica), key, StoreMode::Add) {
            Offer::Sent(placed) => break placed.await,
            Offer::Held => operation.wait_for_change().await,
            Offer::Unavailable => return Err(FillResult::Failed),
        }
    };
    match placed {
        Placed::Stored { cas } => Ok(Token { replica, cas }),
        Placed::KeyPresent => Err(FillResult::Needless),
        Placed::Refused | Placed::Unknown => Err(FillResult::Failed),
    }
}

/// Waits for a home to copy from. A `replica` that is the home itself needs no refill.
async fn other_home(
    operation: &Operation,
    set: &ReplicaSet,
    replica: usize,
    key: &[u8],
) -> Result<Home, FillResult> {
    loop {
        let home = set.home(key, operation.now());
        match home {
            Some(home) if home.replica == replica => return Err(FillResult::Needless),
            Some(home) => return Ok(home),
            None if set.expects_home(key, operation.now()) => operation.wait_for_change().await,
            None => return Err(FillResult::Failed),
        }
    }
}
