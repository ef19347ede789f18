//! Copies a key from the home to other replicas: read the home, and store the value under a token.
//!
//! The tokens are taken before the home is read. A write that this read misses therefore replaces
//! the placeholder, or the copy, before it is acknowledged. So a fill never brings an old value
//! back.

use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures::future::join_all;

use super::lookup::{Found, FoundItem, Lookup};
use super::placeholder::{self, Token};
use super::set::ReplicaSet;
use crate::buffer::Buffer;
use crate::engine::event::CallReply;
use crate::engine::inflight::{MemberRequest, Operation};
use crate::engine::pool::Response;
use crate::protocol::{Code, MetaLine, exptime_after};
use crate::replication::Home;
use crate::replication::ReplicaRule;
use crate::replication::placeholder::TTL;

/// A fill gives up after this long, when its placeholders have expired.
pub const FILL_TIMEOUT: Duration = Duration::from_secs(TTL as u64);

/// A value that a write has just stored at the home.
pub struct WrittenValue {
    pub cas: u64,
    pub value: Buffer,
}

/// How a fill has ended. For several replicas, the greatest stands for all.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum FillResult {
    /// The replica has the key already, a later write will fill it, or there is nothing to copy.
    Needless,
    Stored,
    /// The replica is left without the key, until a read or a repair fills it.
    Failed,
}

impl From<FillResult> for CallReply {
    fn from(result: FillResult) -> Self {
        match result {
            FillResult::Needless => Self::NotStored,
            FillResult::Stored => Self::Done,
            FillResult::Failed => Self::Unavailable,
        }
    }
}

pub struct Fill<'a> {
    pub operation: &'a Operation,
    pub set: &'a ReplicaSet,
    pub key: &'a [u8],
    pub home: Home,
}

impl Fill<'_> {
    /// Fills the replicas of the `tokens`. A value that was just `written` is not read back, unless
    /// another write has replaced it.
    pub async fn run(&self, tokens: &[Token], written: Option<WrittenValue>) -> FillResult {
        if tokens.is_empty() {
            return FillResult::Needless;
        }
        let deadline = self.operation.now() + FILL_TIMEOUT;
        let original = self
            .operation
            .timeout_at(deadline, pin!(self.read_home(written)))
            .await;
        let original = original.unwrap_or(Found::Unknown);

        // Each further read of such an item would change its cas. The placeholders stay, and so
        // keep other fills from reading it for a while.
        if original.item().is_some_and(|item| item.awaits_refresh) {
            return FillResult::Needless;
        }

        let fill_one = async |token: &Token| {
            let result = pin!(self.replace_placeholder(*token, &original));
            let result = self.operation.timeout_at(deadline, result).await;
            self.count(token.replica, result.unwrap_or(FillResult::Failed))
        };
        let results = join_all(tokens.iter().map(fill_one)).await;
        results.into_iter().max().unwrap_or(FillResult::Needless)
    }

    async fn read_home(&self, written: Option<WrittenValue>) -> Found {
        // If the home had changed before the tokens were taken, the new home could have a write
        // that this one lacks, and that has not spoiled the tokens. A later change does no harm.
        if !self.set.trust().is_still(self.home, self.operation.now()) {
            return Found::Unknown;
        }
        let lookup = || Lookup::new(self.operation, self.set.pool(self.home.replica), self.key);
        let Some(written) = written else {
            return lookup().with_value().await;
        };
        match lookup().without_value().await {
            Found::Item(item) if item.cas == written.cas => Found::Item(FoundItem {
                value: written.value,
                ..item
            }),
            Found::Item(_) => {
                drop(written);
                lookup().with_value().await
            }
            other => other,
        }
    }

    /// Puts a copy of the `original` in the placeholder's place, or else deletes the placeholder.
    async fn replace_placeholder(&self, token: Token, original: &Found) -> FillResult {
        // A copy gets a second less than its original, so the original must have two.
        if let Some(item) = original.item()
            && item.seconds_left.is_none_or(|seconds| seconds > 1)
        {
            return self.store_copy(token, item).await;
        }
        let pool = self.set.pool(token.replica);
        let is_reached = placeholder::delete(self.operation, pool, self.key, token.cas).await;
        if is_reached && original.is_complete() {
            FillResult::Needless
        } else {
            FillResult::Failed
        }
    }

    async fn store_copy(&self, token: Token, item: &FoundItem) -> FillResult {
        // Members' clocks tick at different moments, and a copy must not outlive its original.
        let seconds = item.seconds_left.map_or(0, |seconds| seconds - 1);
        let unix_time = || self.operation.wall_clock().unix(self.operation.now());
        let mut line = MetaLine::set_copy(self.key, item.value.len(), item.has_encoded_key)
            .flags(item.flags)
            .exptime(exptime_after(seconds, unix_time));
        if ReplicaRule::Token.holds() {
            line = line.if_cas(token.cas);
        }

        let pool = self.set.pool(token.replica);
        let request = MemberRequest::meta(&line).with_body(item.value.bytes());
        let result = self.operation.ask(pool, request, read_result).await;
        result.unwrap_or(FillResult::Failed)
    }

    fn count(&self, replica: usize, result: FillResult) -> FillResult {
        if result == FillResult::Failed
            && let Some(status) = self.set.status(replica)
        {
            status.failed_fills.fetch_add(1, Relaxed);
        }
        result
    }
}

fn read_result(response: Response) -> FillResult {
    match response.code() {
        Some(Code::Done) => FillResult::Stored,
        // A later write has taken the placeholder, and fills the key itself.
        Some(code) if !code.is_error() => FillResult::Needless,
        _ => FillResult::Failed,
    }
}
